"""Simulated bidders: how the base bid responds to a reserve.

As in Feng et al. (appendix A), one bidder stands for all. Expected revenue is exact, not sampled.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, round_sig
from reservekit.market.limits import Limits, Window
from reservekit.solvers.first_price.learners.learner import LEAST_PRICE
from reservekit.solvers.first_price.options import BidderOptions
from reservekit.solvers.first_price.simulate.base_bids import BaseBids
from reservekit.solvers.sweep import TOLERANCE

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
