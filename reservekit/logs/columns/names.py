"""Finding a column by name, whatever its case and spacing."""

import re
from collections.abc import Sequence

from reservekit.core.errors import InputError, MissingColumnError, nearest, quoted
from reservekit.logs.formats.source import Source

_MOST_LISTED = 30


def folded(name: str) -> str:
    """The name without case, spaces or punctuation: `Auction ID` is `auctionid`."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name


def find_column(source: Source, ranks: Sequence[Sequence[str]], option: str) -> str | None:
    """The column for the first rank of names that has one. An exact name wins within its rank."""
    columns = source.columns
    for names in ranks:
        if len(names) == 1 and names[0] in columns:
            return names[0]
        wanted = {folded(name) for name in names}
        matches = [column for column in columns if folded(column) in wanted]
        if len(matches) > 1:
            raise InputError(
                f"{source.name} has both {quoted(matches[0])} and {quoted(matches[1])}, and either "
                "could be the column meant",
                f"Name one exactly with {option}.",
            )
        if matches:
            return matches[0]
    return None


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
    return MissingColumnError(
        f"{source.name} has no column {quoted(name)}; it has {listed}{more}",
        remedy,
        name,
        nearest(name, [column[:100] for column in columns if column not in taken]),
    )
