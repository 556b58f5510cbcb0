"""Finding a column by name, whatever its case and spacing."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from reservekit.core.errors import InputError, MissingColumnError, nearest, quoted, shell_word
from reservekit.core.frozen import frozen
from reservekit.logs.columns.content import likely_columns
from reservekit.logs.columns.spelling import folded
from reservekit.logs.columns.vocabulary import BIDDER
from reservekit.logs.formats.source import Source

Ranks = Sequence[Sequence[str]]

_MOST_LISTED = 30
_MOST_LOOKED_INTO = 100
_OPTIONS = {"auction_id": "--auction-col", "bid": "--bid-col", "bidder": "--bidder-col"}


def find_column(source: Source, ranks: Ranks, option: str) -> str | None:
    """The column for the first rank of names that has one. A column beats a path."""
    flat = _first(source, {name: name for name in source.flat_columns}, ranks, option)
    return flat or _first(source, {name: name for name in source.paths}, ranks, option)


def _first(source: Source, called: dict[str, str], ranks: Ranks, option: str) -> str | None:
    """`called` has the name that each column goes by. An exact name wins within its rank."""
    spelt = {column: folded(name) for column, name in called.items()}
    for names in ranks:
        if len(names) == 1 and names[0] in called:
            return names[0]
        wanted = {folded(name) for name in names}
        matches = [column for column, name in spelt.items() if name in wanted]
        if len(matches) > 1:
            raise InputError(
                f"{source.name} has both {quoted(matches[0])} and {quoted(matches[1])}, and either "
                "could be the column meant",
                f"Name one exactly with {option}.",
            )
        if matches:
            return matches[0]
    return None


@frozen
class Guesser:
    """Finds the columns that the user did not name, among those with one value for each bid.

    Where the `bids` are nested, the last step of a path beside or above them counts as a name.
    """

    source: Source
    bids: str | None = None

    def column(self, ranks: Ranks, option: str) -> str | None:
        found = (_first(self.source, called, ranks, option) for called in self._ways[:3])
        return next(filter(None, found), None)

    def all_of(self, names: Iterable[str], anywhere: bool = False) -> list[str]:
        """In the order of the names. With `anywhere`, the last step of any path counts."""
        place = {folded(name): at for at, name in reversed(list(enumerate(names)))}
        found = [
            (way, place[name], column)
            for way, spelt in enumerate(self._spelt[: 4 if anywhere else 3])
            for column, name in spelt.items()
            if name in place
        ]
        return list(dict.fromkeys(column for _, _, column in sorted(found)))

    def any_of(self, names: Iterable[str], anywhere: bool = False) -> str | None:
        return next(iter(self.all_of(names, anywhere)), None)

    @cached_property
    def _spelt(self) -> list[dict[str, str]]:
        return [{column: folded(name) for column, name in way.items()} for way in self._ways]

    @cached_property
    def _ways(self) -> list[dict[str, str]]:
        """Flat columns, whole paths, last steps near the bids, and last steps anywhere."""
        source = self.source
        holders = {path.steps[0] for path in source.paths.values()}
        bids = None if self.bids is None else source.path(self.bids)
        paths = {
            name: path
            for name, path in source.paths.items()
            if bids is None or path.lists == bids.lists[: len(path.lists)]
        }
        last = {name: path.steps[-1] for name, path in paths.items()}
        near = {
            name: last[name]
            for name, path in paths.items()
            if bids is None or path.steps[:-1] == bids.steps[: len(path.steps) - 1]
        }
        flat = {name: name for name in source.flat_columns if name not in holders}
        return [flat, {name: name for name in paths}, near, last]


def require_column(source: Source, name: str, option: str) -> str:
    """The column that the user named."""
    if (column := find_column(source, [[name]], option)) is None:
        raise missing_column(source, name, f"Check {option}.")
    return column


def missing_column(source: Source, name: str, remedy: str, taken: Sequence[str] = ()) -> InputError:
    """The columns that are `taken` for another part are not suggested."""
    columns = source.columns
    listed = ", ".join(quoted(column, 40) for column in columns[:_MOST_LISTED])
    more = f" and {len(columns) - _MOST_LISTED:,} more" if len(columns) > _MOST_LISTED else ""
    others = {folded(each) for rank in BIDDER for each in rank} if name == "bid" else set()
    free = [column for column in columns if column not in taken and folded(column) not in others]
    holders = (folded(name), folded(name) + "s")
    inside = [n for n, path in source.paths.items() if folded(path.steps[0]) in holders]
    ending = (column for column in free if folded(source.path(column).steps[-1]) == folded(name))
    near = next(ending, None) or nearest(name, [column[:100] for column in free])
    if source.no_header is not None:
        remedy, near = source.no_header, None
    elif name in _OPTIONS:
        remedy += _by_content(source, name, taken)
    cause = f"{source.name} has no column {quoted(name)}; it has {listed}{more}"
    if inside and name == "bid":
        holder, near = source.path(inside[0]).steps[0], None
        cause = (
            f"in {source.name}, {quoted(holder)} holds objects and not prices; its paths are "
            + ", ".join(quoted(each, 40) for each in inside[:_MOST_LISTED])
        )
        remedy = "Name one with --bid-col, or one for each bidder. Or write one record a bid."
    return MissingColumnError(cause, remedy, name, near)


def _by_content(source: Source, missing: str, taken: Sequence[str]) -> str:
    """A sentence with the options that the first rows suggest, or nothing."""
    holders = {path.steps[0] for path in source.paths.values()}
    columns = sorted(source.columns, key=lambda name: -len(source.path(name).lists))
    spine = source.path(columns[0]).lists
    columns = [n for n in columns if (own := source.path(n).lists) == spine[: len(own)]]
    try:
        head = source.head([name for name in columns if name not in holders][:_MOST_LOOKED_INTO])
        likely = likely_columns(head)
    except InputError:
        return ""
    if likely.get(missing, None) in (None, *taken):
        return ""
    roles = [role for role in _OPTIONS if role in likely and folded(likely[role]) != folded(role)]
    words = " ".join(f"{_OPTIONS[role]} {shell_word(likely[role])}" for role in roles)
    return f" By what the columns hold, try {words}"
