"""The currency's way from a log into a table, and back."""

import polars as pl

from reservekit.core.errors import InputError
from reservekit.market.currency import is_currency


def with_currency(table: pl.DataFrame, currency: str | None) -> pl.DataFrame:
    """With a last column that names it, unless a key has that name."""
    if not is_currency(currency) or "currency" in table.columns:
        return table
    return table.with_columns(currency=pl.lit(currency, pl.String))


def require_one_currency(name: str, own: str | None, logged: str | None) -> None:
    """Refuse a table or experiment whose reserves are not in the currency of the bids."""
    if is_currency(own) and is_currency(logged) and own != logged:
        raise InputError(
            f"{name} is in {own}, and the log is in {logged}",
            f"Convert the log with --to-currency {own} --rate {logged}=X, where X is what one "
            f"{logged} is worth in {own}.",
        )
