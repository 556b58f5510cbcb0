"""Distributions of the base bid: an auction's highest bid when there is no reserve."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from reservekit.core.arrays import Floats, run_starts
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log


class BaseBids(Protocol):
    @property
    def unit(self) -> float:
        """The price that the paper's step size and its epsilon take to be 1."""

    @property
    def support(self) -> Floats:
        """Every positive base bid, or a fine grid of them."""

    def quantile(self, level: Floats) -> Floats: ...

    def tail(self, least: Floats, power: int) -> Floats:
        """The mean of (bid / least) ** power, with bids under `least` counted as 0."""


@dataclass(frozen=True)
class UniformBids:
    """The highest of `draws` bids that are uniform from 0 to `unit`."""

    draws: int = 1
    unit: float = 1.0

    @property
    def support(self) -> Floats:
        return np.arange(1, 2_001) * self.unit / 2_000

    def quantile(self, level: Floats) -> Floats:
        return self.unit * level ** (1 / self.draws)

    def tail(self, least: Floats, power: int) -> Floats:
        edge, order = np.minimum(least / self.unit, 1.0), self.draws + power
        return self.draws / order * (1 - edge**order) * edge**-power


@dataclass(frozen=True, eq=False)
class LoggedBids:
    """A log's top bids, rising, with their weights. 0 is an auction without a bid."""

    prices: Floats
    weights: Floats

    @cached_property
    def _levels(self) -> Floats:
        running = np.cumsum(self.weights)
        return running / running[-1]

    @cached_property
    def unit(self) -> float:
        """Twice the median of the bids that were made, which is 1 for the paper's uniform ones."""
        unsold = self._levels[0] if self.prices[0] == 0 else 0.0
        return 2 * float(self.quantile(np.array([(1 + unsold) / 2 - 1e-12]))[0])

    @property
    def support(self) -> Floats:
        return self.prices[self.prices > 0]

    def quantile(self, level: Floats) -> Floats:
        return self.prices[np.searchsorted(self._levels, level, side="right")]

    def tail(self, least: Floats, power: int) -> Floats:
        made = self.prices > 0
        terms = np.log(self.weights[made] / self.weights.sum()) + power * np.log(self.support)
        sums = np.append(np.logaddexp.accumulate(terms[::-1])[::-1], -np.inf)
        return np.exp(sums[np.searchsorted(self.support, least)] - power * np.log(least))


def logged_bids(log: AuctionLog) -> dict[int, LoggedBids]:
    """For each `--by` segment that has a bid, and last, under `UNNAMED`, for the whole log."""
    tally = tally_log(log, _top_bids)
    parts = {}
    if log.names.by:
        starts = run_starts(tally.group)
        prices, weights = (np.split(each, starts[1:]) for each in (tally.price, tally.tops))
        parts = dict(
            zip(tally.group[starts].tolist(), map(LoggedBids, prices, weights), strict=True)
        )
        tally = tally.regrouped(np.zeros_like(tally.group))
    parts[UNNAMED] = LoggedBids(tally.price, tally.tops)
    return {segment: bids for segment, bids in parts.items() if bids.prices[-1] > 0}


def _top_bids(batch: Auctions) -> Tally:
    counts = batch.weight > 0
    weight = batch.weight[counts]
    return Tally.of(batch.segment[counts], batch.top[counts], weight, np.zeros(len(weight)))
