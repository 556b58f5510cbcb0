"""The contract between a solver and the code that measures it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.core.reports.fitting import FitSections
from reservekit.core.warnings import Notice
from reservekit.market.limits import Limits, Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy

P_co = TypeVar("P_co", bound=Policy, covariant=True)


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
        least, floors = self.seller_value, log.lowest_floors
        if log.has_values:
            least, floors = 0.0, np.maximum(floors, log.lowest_values)
        return self.limits.window(least, floors[segment], previous)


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


AnyFit = TypeVar("AnyFit", bound=Fit[Policy])
Solver = Callable[[AuctionLog, FitSpec], AnyFit]
