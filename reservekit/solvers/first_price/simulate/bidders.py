"""Simulated bidders: the distribution of their top bid, and how that bid responds to a reserve.

The *base bid* is an auction's highest bid when there is no reserve. As in Feng et al. (appendix A),
one bidder stands for all. Expected revenue is computed exactly, not sampled.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from reservekit.core.arrays import Floats, round_sig, run_starts
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.limits import Limits, Window
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.first_price.learners.learner import LEAST_PRICE
from reservekit.solvers.first_price.options import BidderOptions
from reservekit.solvers.sweep import TOLERANCE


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


_JUST_UNDER = 1 - 1e-12
"""A value equal to its reserve clears, whatever the rounding of value = bid / shading."""


@dataclass(frozen=True)
class Bidders:
    """`shading` is the base bid as a share of the value; in equilibrium, `bidders` decides it.

    perfect      a bid under the reserve rises to it, if the value allows (definition 2.3)
    epsilon      it rises to the reserve and a uniform part of `epsilon` more (definition C.6)
    mixture      it rises to the reserve, except in the share `unresponsive` of auctions
    equilibrium  every bid follows the equilibrium of `bidders` with uniform values (section 5.1)
    none         no bid changes
    """

    base: BaseBids
    options: BidderOptions

    def paid(self, reserve: Floats, shape: tuple[int, ...], random: np.random.Generator) -> Floats:
        """What fresh auctions fetch at these reserves: 0 if unsold."""
        bid = self.base.quantile(random.random(shape))
        clears = bid >= reserve * (self._shading * _JUST_UNDER)
        if self.options.response == "equilibrium":
            value = np.maximum(bid / self._shading, reserve)
            lift = reserve / self.options.bidders * (reserve / value) ** (self.options.bidders - 1)
            return (bid + lift) * clears
        if self.options.response == "epsilon":
            raised = reserve + self._epsilon * random.random(shape)
            return np.where(bid >= reserve * _JUST_UNDER, bid, raised) * clears
        if self.options.response == "mixture":
            reacts = random.random(shape) >= self.options.unresponsive
            clears &= reacts | (bid >= reserve * _JUST_UNDER)
        return np.maximum(bid, reserve) * clears

    def sell_through(self, reserve: Floats) -> Floats:
        willing = self.base.tail(reserve * (self._shading * _JUST_UNDER), 0)
        if self.options.response != "mixture":
            return willing
        unraised = self.base.tail(reserve * _JUST_UNDER, 0)
        return willing + self.options.unresponsive * (unraised - willing)

    def revenue(self, reserve: Floats, seller_value: float = 0.0) -> Floats:
        """The mean for an auction at each positive reserve, with unsold items at their value."""
        sold = self.sell_through(reserve)
        if self.options.response == "equilibrium":
            least = reserve * (self._shading * _JUST_UNDER)
            lift = reserve / self.options.bidders * self.base.tail(least, 1 - self.options.bidders)
            earned = least * self.base.tail(least, 1) + lift
        else:
            least = reserve * _JUST_UNDER
            raised = reserve + (self._epsilon / 2 if self.options.response == "epsilon" else 0.0)
            earned = least * self.base.tail(least, 1) + raised * (sold - self.base.tail(least, 0))
        return round_sig((earned + seller_value * (1 - sold)).ravel(), 11).reshape(sold.shape)

    def best_reserve(self, window: Window, limits: Limits, seller_value: float = 0.0) -> float:
        """The lowest allowed reserve that earns most.

        Revenue falls only as the reserve passes a bid or a value, so those are the candidates.
        """
        bids = self.base.support
        edges = np.concatenate([bids, round_sig(bids / self._shading)])
        shut_out = limits.round_up(2 * edges[-1:])
        candidates = np.concatenate([limits.round_down(edges), shut_out])
        if window.low[0] > LEAST_PRICE:
            candidates = np.append(candidates, window.low)
        candidates = np.unique(np.clip(candidates, window.low, window.high))
        earned = self.revenue(candidates, seller_value)
        return float(candidates[np.argmax(earned >= earned.max() * (1 - TOLERANCE))])

    @property
    def _epsilon(self) -> float:
        return 0.05 * self.base.unit if self.options.epsilon is None else self.options.epsilon

    @property
    def _shading(self) -> float:
        if self.options.response == "equilibrium":
            return 1 - 1 / self.options.bidders
        return 1.0 if self.options.response == "none" else self.options.shading
