"""The size and shape of a synthetic market."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats
from reservekit.core.errors import require


@dataclass(frozen=True)
class MarketOptions:
    """`None` asks for the scenario's own value.

    `market_seed` fixes who the bidders and slots are and `seed` which auctions happen, so another
    `seed` gives fresh auctions from the same market.
    """

    auctions: int = 10_000
    bidders: int | None = None
    slots: int = 20
    bids_per_auction: float | None = None
    features: int = 10
    noise: float = 0.1
    mu: float | None = None
    sigma: float | None = None
    correlation: float = 0.0
    seed: int = 0
    market_seed: int = 0

    def __post_init__(self) -> None:
        require(self.auctions > 0, "--auctions must be at least 1")
        require(
            self.bidders is None or 0 < self.bidders <= 100_000, "--bidders must be 1 to 100,000"
        )
        require(0 < self.slots <= 10**7, "--slots must be 1 to 10,000,000")
        require(
            self.bids_per_auction is None or 0 < self.bids_per_auction < np.inf,
            "--bids-per-auction must be above 0",
        )
        require(0 < self.features <= 1000, "--features must be 1 to 1,000")
        require(0 <= self.noise <= 1e6, "--noise must be from 0 to 1,000,000")
        require(self.mu is None or abs(self.mu) <= 30, "--mu must be from -30 to 30")
        require(self.sigma is None or 0 <= self.sigma <= 10, "--sigma must be from 0 to 10")
        require(-1 <= self.correlation <= 1, "--correlation must be from -1 to 1")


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
