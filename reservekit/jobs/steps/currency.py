"""Writing a log's currency into a table, and checking a table's currency against a log."""

import polars as pl

from reservekit.market.log import is_currency


def with_constant(table: pl.DataFrame, name: str, value: str | int) -> pl.DataFrame:
    """Add a last column with this value in every row, unless the table has one of that name."""
    if name in table.columns:
        return table
    kind = pl.String if isinstance(value, str) else pl.Int64
    return table.with_columns(pl.lit(value, kind).alias(name))


def with_currency(table: pl.DataFrame, currency: str | None) -> pl.DataFrame:
    """Add a `currency` column, unless the currency is unknown or the table has such a column."""
    return with_constant(table, "currency", str(currency)) if is_currency(currency) else table
