"""What every synthetic log shares: its names and its columns."""

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats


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
