"""Finds a column by name, ignoring case and spacing, and explains what to do if it is missing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from reservekit.core.errors import (
    InputError,
    MissingColumnError,
    first_few,
    nearest,
    quoted,
    shell_word,
)
from reservekit.logs.formats.decoding import require_utf8_names
from reservekit.logs.formats.source import Source
from reservekit.logs.parse.column_names import BIDDER, flatten, folded
from reservekit.logs.parse.likely_columns import (
    Roles,
    is_called_price,
    is_row_counter,
    likely_columns,
    may_be_price,
)

Ranks = Sequence[Sequence[str]]

_MOST_LISTED = 30
_MOST_INSPECTED = 100
_OPTIONS = {
    "auction_id": "--auction-col",
    "bid": "--bid-col",
    "bidder": "--bidder-col",
    "top_bid": "--top-col",
    "second_bid": "--second-col",
}
_OF_PRICES = ("--bid-col", "--top-col", "--second-col")


def find_column(source: Source, ranks: Ranks, option: str) -> str | None:
    """Return the column whose name is earliest in `ranks`, or None. Nested ones come last."""
    flat = _best_match(source, _folded_names(source.flat_columns), ranks, option)
    return flat or _best_match(source, _folded_names(source.paths), ranks, option)


def _folded_names(columns: Iterable[str]) -> dict[str, str]:
    return {column: folded(column) for column in columns}


def _best_match(source: Source, called: dict[str, str], ranks: Ranks, option: str) -> str | None:
    """Return the column whose name comes first in `ranks`. Raise an error if two tie."""
    for names in ranks:
        if len(names) == 1 and names[0] in called:
            return names[0]
        wanted = {folded(name) for name in names}
        matches = [column for column, name in called.items() if name in wanted]
        if len(matches) > 1:
            raise InputError(
                f"{source.name} has both {quoted(matches[0])} and {quoted(matches[1])}, and either "
                "could be the column meant",
                f"Name one exactly with {option}.",
            )
        if matches:
            return matches[0]
    return None


@dataclass(frozen=True)
class ColumnFinder:
    """Looks up columns that the user did not name, by trying their usual names.

    If the bid column `bids` is nested, fields with several values per bid are ignored. A field of
    the bid, or of an object around it, also matches by its last key: `seat` finds `seatbid.seat`.
    """

    source: Source
    bids: str | None = None

    def column(self, ranks: Ranks, option: str) -> str | None:
        found = (_best_match(self.source, called, ranks, option) for called in self._name_tiers[:3])
        column = next(filter(None, found), None)
        return None if column and option in _OF_PRICES and self._is_bid_number(column) else column

    def _is_bid_number(self, column: str) -> bool:
        """Whether a column named like a bid is really a serial number, such as `Bid #`."""
        if "#" in column or "\u2116" in column:
            return True
        flat = self._name_tiers[0]
        if column not in flat or not any(is_called_price(name) for name in flat if name != column):
            return False
        return is_row_counter(self.source.head([column]).to_series())

    def all_of(self, names: Iterable[str], anywhere: bool = False) -> list[str]:
        """Return all columns with these names. With `anywhere`, `id` matches any `x.y.id`."""
        place = {folded(name): at for at, name in reversed(list(enumerate(names)))}
        found = [
            (tier, place[name], column)
            for tier, called in enumerate(self._name_tiers[: 4 if anywhere else 3])
            for column, name in called.items()
            if name in place
        ]
        return list(dict.fromkeys(column for _, _, column in sorted(found)))

    def any_of(self, names: Iterable[str], anywhere: bool = False) -> str | None:
        return next(iter(self.all_of(names, anywhere)), None)

    def each_of(self, names: Iterable[str]) -> tuple[str, ...]:
        """Return one column per name, or an empty tuple if any name has no column."""
        found = [self.any_of([name]) for name in names]
        return tuple(filter(None, found)) if all(found) else ()

    @cached_property
    def _name_tiers(self) -> list[dict[str, str]]:
        """Four maps from each column to the name it is matched by, in the order of search."""
        source = self.source
        holders = {path.steps[0] for path in source.paths.values()}
        bids = None if self.bids is None else source.path(self.bids)
        paths = {
            name: path
            for name, path in source.paths.items()
            if bids is None or path.lists == bids.lists[: len(path.lists)]
        }
        last = {name: folded(path.steps[-1]) for name, path in paths.items()}
        near = {
            name: last[name]
            for name, path in paths.items()
            if bids is None or path.steps[:-1] == bids.steps[: len(path.steps) - 1]
        }
        flat = [name for name in source.flat_columns if name not in holders]
        return [_folded_names(flat), _folded_names(paths), near, last]


def require_column(source: Source, name: str, option: str) -> str:
    """Return the column that the user named with `option`, or raise an error that suggests one."""
    if (column := find_column(source, [[name]], option)) is None:
        raise missing_column(source, name, f"Check {option}.")
    return column


def missing_column(source: Source, name: str, remedy: str, taken: Sequence[str] = ()) -> InputError:
    """Build the error for a missing column. It suggests a likely one that is not in `taken`."""
    columns = source.columns
    if name in _OPTIONS or not name.isascii():
        require_utf8_names(columns, source.name)
    others = set(map(folded, flatten(BIDDER))) if name == "bid" else set()
    free = [column for column in columns if column not in taken and folded(column) not in others]
    holders = (folded(name), folded(name) + "s")
    inside = [n for n, path in source.paths.items() if folded(path.steps[0]) in holders]
    ending = (column for column in free if folded(source.path(column).steps[-1]) == folded(name))
    near = next(ending, None) or nearest(name, [column[:100] for column in free])
    if source.no_header is not None:
        remedy, near = source.no_header, None
    elif name in _OPTIONS:
        head = _sample_rows(source)
        likely = likely_columns(head, next(iter(taken), None))
        remedy += _suggestion(likely, name, taken)
        if name in ("bid", "top_bid", "second_bid"):
            near = near if near and near in head and may_be_price(head.get_column(near)) else None
        elif [near] != likely.get(name):
            near = None
    cause = f"{source.name} has no column {quoted(name)}; it has {_listed(columns)}"
    if inside and name == "bid":
        holder, near = source.path(inside[0]).steps[0], None
        cause = f"in {source.name}, {quoted(holder)} holds objects and not prices"
        cause += f"; its paths are {_listed(inside)}"
        remedy = "Name one with --bid-col, or one per bidder. Or write one record per bid."
    return MissingColumnError(cause, remedy, name, near)


def _listed(columns: Sequence[str]) -> str:
    return first_few([quoted(column, 40) for column in columns], _MOST_LISTED)


def _sample_rows(source: Source) -> pl.DataFrame:
    """Return a file's first rows, leaving out nested fields that do not fit one flat table."""
    holders = {path.steps[0] for path in source.paths.values()}
    columns = sorted(source.columns, key=lambda name: -len(source.path(name).lists))
    spine = source.path(columns[0]).lists
    columns = [n for n in columns if (own := source.path(n).lists) == spine[: len(own)]]
    try:
        return source.head([name for name in columns if name not in holders][:_MOST_INSPECTED])
    except InputError:
        return pl.DataFrame()


def _suggestion(likely: Roles, missing: str, taken: Sequence[str]) -> str:
    """Return advice such as "try --bid-col price" from the `likely` columns, or "" if none."""
    is_whole = "top_bid" in likely and missing != "bidder"
    if not (missing in likely or is_whole) or len(taken) > 1:
        return ""
    words = [
        f"{option} {shell_word(column)}"
        for role, option in _OPTIONS.items()
        for column in likely.get(role, ())
        if is_whole or not (folded(column) == folded(role) or column in taken)
    ]
    lead = " By what the columns hold,"
    if list(likely) == ["top_bid"]:
        lead = " If each row is a whole auction and has only its top bid,"
    elif len(likely.get("bid", ())) > 1:
        lead = " With a column for each bidder, --bid-col repeats, so"
    return f"{lead} try {' '.join(words)}" if words else ""
