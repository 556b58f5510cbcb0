"""What every synthetic log shares: its names and its columns."""

from datetime import UTC, datetime

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints

DAY = 86_400
_START = int(datetime(2026, 1, 5, tzinfo=UTC).timestamp())


def numbered_names(prefix: str, count: int) -> pl.Series:
    """Names that sort as their numbers do."""
    numbers = pl.int_range(1, count + 1, eager=True).cast(pl.String).str.zfill(len(str(count)))
    return f"{prefix}_" + numbers


def one_row_a_bid(first: int, bids: Floats) -> pl.DataFrame:
    """A log from a matrix with a row for each auction and a column for each bidder."""
    auction, bidder = np.divmod(np.arange(bids.size), bids.shape[1])
    names = numbered_names("bidder", bids.shape[1])
    return pl.DataFrame(
        {"auction_id": first + auction, "bidder": names[bidder], "bid": bids.ravel()}
    )


def times(seconds: Ints) -> pl.Series:
    """From the midnight at which every log begins."""
    return pl.Series((_START + seconds) * 1000).cast(pl.Datetime("ms"))


def with_bids(rows: pl.DataFrame, bidder: pl.Series, bid: Floats, made: Flags) -> pl.DataFrame:
    """Both columns are empty in a row that only stands for an auction with no bid."""
    when = pl.when(pl.Series(made))
    return rows.with_columns(bidder=when.then(bidder), bid=when.then(pl.Series(bid)))
