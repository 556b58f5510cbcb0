"""The contract between a solver and the code that measures it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from reservekit.core.arrays import Ints
from reservekit.core.warnings import Notice
from reservekit.market.limits import Limits, Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy


@dataclass(frozen=True)
class FitSpec:
    """What the seller asks of any solver."""

    seller_value: float = 0.0
    min_auctions: int = 1
    limits: Limits = field(default_factory=Limits)
    seed: int = 0

    def window(self, log: AuctionLog, segment: Ints, bidder: Ints | None = None) -> Window:
        """The reserves allowed in the table rows with these codes; `UNNAMED` is `*`."""
        previous = None
        if self.limits.max_change is not None:
            previous = self.limits.previous_for(log.names.keys(segment, bidder), len(segment))
        return self.limits.window(self.seller_value, log.lowest_floors[segment], previous)


@dataclass(frozen=True)
class Fit:
    """A solver's answer.

    `table` is what the user is given to read. `details` holds sections for the report, and is
    merged into the standard ones key by key. `frames` holds further tables, by name.
    """

    policy: Policy
    table: pl.DataFrame
    details: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    frames: Mapping[str, pl.DataFrame] = field(default_factory=dict)


Solver = Callable[[AuctionLog, FitSpec], Fit]
