"""The contract between a solver and the code that measures it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints
from reservekit.core.errors import require
from reservekit.core.reports.fitting import FitSections
from reservekit.core.warnings import Notice
from reservekit.market.auctions import Auctions
from reservekit.market.limits import Limits, Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy

P_co = TypeVar("P_co", bound=Policy, covariant=True)

FOLDS = 5
_THRESHOLDS = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1_000, 3_000, 10_000)


@dataclass(frozen=True)
class FitSpec:
    """What the seller asks of any solver."""

    seller_value: float = 0.0
    min_auctions: int = 1
    limits: Limits = field(default_factory=Limits)
    seed: int = 0

    def window(self, log: AuctionLog, segment: Ints, bidder: Ints | None = None) -> Window:
        """The reserves allowed in the table rows with these codes; `UNNAMED` is `*`."""
        keys = log.names.keys(segment, bidder) if self.limits.go_by_key else []
        return self.window_for(log, keys, log.lowest_floors[segment], segment)

    def window_for(
        self, log: AuctionLog, keys: list[pl.Series], floors: Floats, segment: Ints | None = None
    ) -> Window:
        """The same for rows with any keys. Without `segment`, `floors` allow for unsold values."""
        least = 0.0 if log.has_values else self.seller_value
        if log.has_values and segment is not None:
            floors = np.maximum(floors, log.lowest_values[segment])
        floors = np.maximum(floors, self.limits.minimums_for(keys, len(floors)))
        return self.limits.window(least, floors, self.limits.previous_for(keys, len(floors)))

    def require_sales_known(self, log: AuctionLog) -> None:
        """For a solver that replays each auction under its own floor, even if that was random."""
        require(
            log.random_floors is None or self.limits.min_sell_through == 0,
            "this fit cannot meet --min-sell-through under --random-floors",
            "Single and lazy reserves can, and so can pooled eager ones, which are the default.",
        )


@dataclass(frozen=True)
class Fit(Generic[P_co]):
    """A solver's answer. A solver with sections of its own for the report has a subclass.

    `table` is what the user is given to read, and `frames` holds further tables, by name.
    """

    policy: P_co
    table: pl.DataFrame
    sections: FitSections = field(default_factory=FitSections)
    notices: tuple[Notice, ...] = ()
    frames: Mapping[str, pl.DataFrame] = field(default_factory=dict)


def fold_of(seed: int, batch: Auctions) -> Ints:
    """Each auction's fold, for choosing how much evidence a row needs."""
    return batch.part(seed, "evidence", FOLDS)


def thresholds_for(auctions: int) -> list[int]:
    """What `--min-auctions auto` tries on so many auctions. The last leaves only the `*` row."""
    return [*(each for each in _THRESHOLDS if each <= auctions), auctions + 1]


def best_threshold(thresholds: list[int], earned: Floats) -> int:
    """The one that earns most. Of equals, the greatest."""
    return thresholds[np.flatnonzero(earned >= earned.max() * (1 - 1e-11))[-1]]


AnyFit = TypeVar("AnyFit", bound=Fit[Policy])
Solver = Callable[[AuctionLog, FitSpec], AnyFit]
