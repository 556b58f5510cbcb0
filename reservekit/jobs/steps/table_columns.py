"""Columns that say something of a whole table."""

import polars as pl


def with_constant(table: pl.DataFrame, name: str, value: str | int) -> pl.DataFrame:
    """With a last column that has this value in every row, unless a key has that name."""
    if name in table.columns:
        return table
    kind = pl.String if isinstance(value, str) else pl.Int64
    return table.with_columns(pl.lit(value, kind).alias(name))
