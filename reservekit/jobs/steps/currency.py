"""Writing a log's currency into a table, and checking a table's currency against a log."""

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.errors import InputError
from reservekit.core.warnings import Code, Notice
from reservekit.logs.parse.column_names import CURRENCY, folded
from reservekit.market.log import is_currency


def with_constant(table: pl.DataFrame, name: str, value: str | int) -> pl.DataFrame:
    """Add a last column with this value in every row, unless the table has one of that name."""
    if name in table.columns:
        return table
    kind = pl.String if isinstance(value, str) else pl.Int64
    return table.with_columns(pl.lit(value, kind).alias(name))


def with_currency(table: pl.DataFrame, currency: str | None) -> pl.DataFrame:
    """Add a last column that names the currency, if it is known and the name is free."""
    return with_constant(table, "currency", str(currency)) if is_currency(currency) else table


def require_one_currency(name: str, own: str | None, logged: str | None) -> None:
    """Refuse a table or experiment whose reserves are not in the currency of the bids."""
    if is_currency(own) and is_currency(logged) and own != logged:
        raise InputError(
            f"{name} is in {own}, and the log is in {logged}",
            f"Convert the log with --to-currency {own} --rate {logged}=X, where X is what one "
            f"{logged} is worth in {own}.",
        )


def currencies_in(rows: pl.DataFrame) -> set[str]:
    """The currency codes that occur in these rows, if they have a column of them."""
    names = set(map(folded, CURRENCY))
    column = next((each for each in rows if folded(each.name) in names), None)
    if column is None or column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return set()
    codes = without_name(column).unique().cast(pl.String).str.strip_chars().str.to_uppercase()
    return set(filter(is_currency, codes))


def unconverted_notice(name: str, own: str | None, met: set[str]) -> Notice | None:
    """Warn that reserves were written, unconverted, on rows in other currencies."""
    if own is None or not (others := sorted(met - {own})):
        return None
    return Notice(
        Code.OTHER_CURRENCY,
        f"{name} is in {own}, and some rows are in {', '.join(others[:5])}. Every reserve was "
        f"written in {own}, unconverted.",
    )
