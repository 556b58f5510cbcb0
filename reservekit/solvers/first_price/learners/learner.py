"""The first-price learner: it tests two floors, sees what they earn, and moves the reserve."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags, Floats
from reservekit.core.warnings import Code, Notice
from reservekit.market.limits import Limits, Window
from reservekit.solvers.first_price.learners import auto, paper
from reservekit.solvers.first_price.learners.state import (
    SLOTS,
    Field,
    History,
    Sample,
    SegmentStates,
)
from reservekit.solvers.first_price.options import LearnerOptions

LEAST_PRICE = 1e-100
"""The smallest reserve that is allowed when the user sets no lower limit."""

_DIGITS = 3
_LAST_DIGIT = 10.0 ** (1 - _DIGITS)
_FARTHEST = 1e9
"""The largest factor by which a reserve may differ from its unit, however long nothing sells."""


@dataclass(frozen=True)
class Learner:
    """Runs any of the first-price algorithms on many segments, within the limits on reserves."""

    options: LearnerOptions = field(default_factory=LearnerOptions)
    seller_value: float = 0.0
    limits: Limits = field(default_factory=Limits)

    @cached_property
    def window(self) -> Window:
        """The lowest and highest allowed reserve. Both are positive, as moves are by ratios."""
        return self.limits.window(max(self.seller_value, LEAST_PRICE), np.zeros(1))

    @property
    def is_auto(self) -> bool:
        return self.options.algorithm == "auto"

    def start(self, reserve: Floats, unit: Floats) -> SegmentStates:
        count = len(reserve)
        remembers = self.is_auto or self.options.models_demand
        trains = self.options.models_demand and self.options.demand_model.endswith("network")
        position = np.clip(reserve, self.window.low, self.window.high)
        width = paper.probe_width(self.options, position, unit)
        return SegmentStates(
            unit=unit,
            position=position,
            reserve=self.allowed(reserve),
            width=np.full(count, auto.C.widest) if self.is_auto else width,
            volatility=np.full(count, auto.LEAST_VOLATILITY),
            network=paper.new_network(count) if trains else np.zeros((count, 0)),
            history=np.zeros((len(Field), count, SLOTS if remembers else 0, 2)),
        )

    def allowed(self, prices: Floats) -> Floats:
        """Return the nearest prices that the price limits and the tick or ladder allow."""
        prices = np.minimum(np.maximum(prices, self.window.low), self.window.high)
        if not self._has_price_grid:
            return prices
        down, up = self.limits.round_down(prices), self.limits.round_up(prices)
        return np.where(prices - down <= up - prices, down, up)

    def within_limits(self, states: SegmentStates) -> SegmentStates:
        """Fit saved reserves to the current price limits, which may have changed since."""
        position = np.clip(states.position, self.window.low, self.window.high)
        if not self.is_auto:
            states = replace(states, width=paper.probe_width(self.options, position, states.unit))
        return replace(states, position=position, reserve=self.allowed(states.reserve))

    def probes(self, states: SegmentStates) -> Floats:
        """Return each segment's next low and high floor, which differ if the limits allow it."""
        position = states.position
        wanted = position[:, None] * (1 + states.width[:, None] * np.array([-1.0, 1.0]))
        low, high = self._rounded(wanted).T
        if self._has_price_grid and (same := low == high).any():
            below, above = self._neighbours(low)
            upward = ((position >= high) & (above > high)) | (below == low)
            low, high = np.where(same & ~upward, below, low), np.where(same & upward, above, high)
        return np.column_stack([low, high])

    def apart(self, probes: Floats, least: Floats, most: Floats) -> Floats:
        """Separate probes, as (2, segments), that a bound has pushed onto one allowed price."""
        if not self._has_price_grid:
            return probes
        (low, high), (below, above) = probes, self._neighbours(probes[0])
        low = np.where((low == high) & (high == most), np.minimum(below, low), low)
        return np.array([low, np.where((low == high) & (low == least), above.clip(high), high)])

    def within_a_step(self, states: SegmentStates, origin: SegmentStates) -> SegmentStates:
        """Pull back any reserve that is further from its `origin` than one round may move it."""
        nothing = np.zeros(len(states.unit))
        (low, high), window = self._step_range(origin, nothing), self._next_window(origin)
        is_far = (states.position < low) | (states.position > high)
        is_far |= (states.reserve < window.low) | (states.reserve > window.high)
        near = self.moved(origin, states.position, states.width, True, nothing)
        return replace(
            states,
            position=np.where(is_far, near.position, states.position),
            reserve=np.where(is_far, near.reserve, states.reserve),
        )

    def step(
        self,
        states: SegmentStates,
        sample: Sample,
        moves: Flags | bool = True,
        value: Floats | None = None,
        number: int = 1,
        rounds: int | None = None,
    ) -> SegmentStates:
        """Learn from one round, and move the reserves of the segments flagged in `moves`.

        `value` overrides the seller value per segment. The step size of Feng et al.'s algorithms
        may depend on the round's `number`, and on how many `rounds` there will be.
        """
        unsold = np.full(len(states.unit), self.seller_value) if value is None else value
        before, history = states, History(states.history)
        if states.history.size:
            ageing = np.full(len(states.unit), 1 / self.options.half_life)
            if self.is_auto:
                shift, volatility = auto.market_shift(history, sample, states)
                ageing, states = ageing + shift, replace(states, volatility=volatility)
            history = history.after(sample, states.unit, ageing, prices=self.is_auto)
            states = replace(states, history=history.sums)
            if states.network.size:
                states = replace(states, network=paper.trained_network(states.network, history))
        if self.is_auto:
            down, up = (np.log(end / states.position) for end in self._step_range(states, unsold))
            centre, relative = np.log(states.position / states.unit), unsold / states.position
            move = auto.best_move(history, centre, states.volatility, relative, down, up)
            position = states.position * np.exp(move)
            width = auto.probe_width(history, centre + move)
            return self.moved(states, position, width, moves, unsold)
        pace = paper.step_size(self.options, number, rounds) * states.unit
        slope = self._slope(sample, self._sell_through(before, states, sample), unsold)
        states = self.moved(states, states.position + pace * slope, states.width, moves, unsold)
        return replace(states, width=paper.probe_width(self.options, states.position, states.unit))

    def moved(
        self,
        states: SegmentStates,
        position: Floats,
        width: Floats,
        moves: Flags | bool,
        value: Floats,
    ) -> SegmentStates:
        """Move the flagged segments' reserves as near to `position` as one round may."""
        (low, high), window = self._step_range(states, value), self._next_window(states)
        position = np.minimum(np.maximum(position, low), high)
        # With a tiny --max-change, rounding to three digits would undo every move.
        creeps = not self._has_price_grid and 0 < (self.limits.max_change or 0) < _LAST_DIGIT
        reserve = position if creeps else self._rounded(position)
        reserve = np.minimum(np.maximum(reserve, window.low), window.high)
        return replace(
            states,
            position=np.where(moves, position, states.position),
            reserve=np.where(moves, reserve, states.reserve),
            width=np.where(moves, width, states.width),
        )

    def reset_to(self, states: SegmentStates, prices: Floats) -> SegmentStates:
        """Set the reserves to `prices`, ignoring `max_change`, and test only floors nearby."""
        prices = self._rounded(prices)
        width = np.minimum(states.width, auto.C.widest)
        return replace(states, position=prices, reserve=prices, width=width)

    def change_needed(self, states: SegmentStates) -> Floats:
        """Return the `max_change` that each blocked segment would need, and 0 for the others.

        A segment is blocked when its unrounded reserve has come halfway to the next allowed price,
        but the move to that price is larger than `max_change`.
        """
        reserve = states.reserve
        if self.limits.max_change is None or not self._has_price_grid:
            return np.zeros(len(reserve))
        window, (below, above) = self._next_window(states), self._neighbours(reserve)
        wanted = np.where(states.position < reserve, below, above)
        halfway = np.abs(states.position - reserve) >= np.abs(wanted - reserve) * (0.5 - 1e-9)
        held = halfway & ((wanted < window.low) | (wanted > window.high))
        return np.where(held, np.abs(wanted / reserve - 1), 0.0)

    def _sell_through(self, before: SegmentStates, after: SegmentStates, sample: Sample) -> Floats:
        """Return the share sold at both tested floors, from the demand model if there is one.

        Feng et al.'s experiments fit the model `after` the round (section 5.2), and their theory
        fits it `before` (section 4.2). With no model or no past data, the observed share is used.
        """
        if not self.options.models_demand:
            return sample.sell_through
        is_past = self.options.demand_model.startswith("past")
        states = before if is_past else after
        history, prices = History(states.history), sample.floors / states.unit[:, None]
        if states.network.size:
            modelled = paper.network_demand(states.network, prices)
        else:
            modelled = paper.logistic_demand(history, prices)
        if not is_past:
            return modelled
        has_past = history.auctions.sum(axis=1).min(axis=1, keepdims=True) > 0
        return np.where(has_past, modelled, sample.sell_through)

    def _slope(self, sample: Sample, sold: Floats, value: Floats) -> Floats:
        """Estimate revenue's slope against the floor. An unsold auction earns `value`."""
        floors = sample.floors
        kept = -value * paper.slope(floors, sold) if value.any() else 0.0
        if self.options.algorithm == "naive":
            return paper.naive_slope(sample) + kept
        if self.options.algorithm.endswith("bid-truncation"):
            bidding = paper.bid_truncated_slope(sample)
        elif self.options.choose_quantile:
            bidding = paper.quantile_truncated_slope(sample, paper.best_quantile(sample))
        else:
            bidding = paper.quantile_truncated_slope(sample, self.options.quantile)
        return bidding + paper.demand_slope(floors, sold) + kept

    def _step_range(self, states: SegmentStates, value: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and highest unrounded reserve that each segment may move to next.

        A move at most doubles or halves it, so that one freak bid cannot move it far, but it must
        rise to the seller's `value`. If `max_change` blocks the next allowed price, the unrounded
        reserve may still go halfway. The real reserve then stays, and that side is tested.
        """
        window = self._next_window(states)
        least, most = window.low, window.high
        if self.limits.max_change is not None and self._has_price_grid:
            below, above = self._neighbours(least)[0], self._neighbours(most)[1]
            least = np.where(least >= states.reserve, (least + below) / 2, least)
            most = np.where(most <= states.reserve, (most + above) / 2, most)
        low = np.maximum(states.position / 2, states.unit / _FARTHEST)
        high = np.minimum(states.position * 2, states.unit * _FARTHEST)
        low, high = np.maximum(low, value), np.maximum(high, value)
        low, high = (np.minimum(np.maximum(end, least), most) for end in (low, high))
        return low, high

    def _next_window(self, states: SegmentStates) -> Window:
        if self.limits.max_change is None:
            return self.window
        least = max(self.seller_value, LEAST_PRICE)
        return self.limits.window(least, np.zeros(len(states.reserve)), states.reserve)

    def _neighbours(self, prices: Floats) -> tuple[Floats, Floats]:
        """Return the next tick or ladder price below and above each price, within the limits."""
        below = np.maximum(self.limits.round_down(prices * (1 - 1e-9)), self.window.low)
        return below, np.minimum(self.limits.round_up(prices * (1 + 1e-9)), self.window.high)

    @property
    def _has_price_grid(self) -> bool:
        return self.limits.tick is not None or bool(self.limits.ladder)

    def _rounded(self, prices: Floats) -> Floats:
        """Round to an allowed price. With no tick or ladder, keep three significant digits."""
        if not self._has_price_grid:
            places = _DIGITS - 1 - np.floor(np.log10(prices))
            up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
            # The 1e-7 makes halves round the same way at every scale of prices.
            prices = np.floor(prices * up / down + (0.5 + 1e-7)) * down / up
        return self.allowed(prices)


def held_notice(needed: Floats, what: str) -> Notice | None:
    """Warn if `--max-change` blocks a reserve. `needed` is the change each one needs, or 0."""
    if not needed.any():
        return None
    enough = math.ceil(needed.max() * 1000 - 1e-9) / 1000
    return Notice(
        Code.HELD_BY_MAX_CHANGE,
        f"In {np.count_nonzero(needed):,} of {len(needed):,} {what} the reserve would move, but "
        "the next allowed price is further off than --max-change allows, so it stays put. "
        f"--max-change {enough:.12g} would allow that step, as may a finer --tick or --ladder.",
    )
