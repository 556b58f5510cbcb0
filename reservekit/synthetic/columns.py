"""Builders for the name, time and bid columns that synthetic logs share."""

from datetime import UTC, datetime

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints

DAY = 86_400
_START = int(datetime(2026, 1, 5, tzinfo=UTC).timestamp())


def numbered_names(prefix: str, count: int) -> pl.Series:
    """Return names such as `slot_01`, padded with zeros so that they sort in numeric order."""
    numbers = pl.int_range(1, count + 1, eager=True).cast(pl.String).str.zfill(len(str(count)))
    return f"{prefix}_" + numbers


def times(seconds: Ints) -> pl.Series:
    """Turn seconds since the fixed midnight at which synthetic logs begin into timestamps."""
    return pl.Series((_START + seconds) * 1000).cast(pl.Datetime("ms"))


def bid_rows(auctions: pl.DataFrame, bidders: pl.Series, bids: Floats) -> pl.DataFrame:
    """Return one row per bid, from an (auctions, bidders) matrix in which 0 means no bid.

    An auction with no bid keeps one row, whose bidder and bid are null.
    """
    has_row = bids > 0
    has_row[~has_row.any(axis=1), 0] = True
    auction, bidder = np.nonzero(has_row)
    bid = bids[auction, bidder]
    return with_bids(auctions[auction], bidders[bidder], bid, bid > 0)


def with_bids(rows: pl.DataFrame, bidder: pl.Series, bid: Floats, made: Flags) -> pl.DataFrame:
    """Add `bidder` and `bid` columns to the rows. Both are null where the mask `made` is false."""
    when = pl.when(pl.Series(made))
    return rows.with_columns(bidder=when.then(bidder), bid=when.then(pl.Series(bid)))
