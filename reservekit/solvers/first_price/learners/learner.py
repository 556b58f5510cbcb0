"""One round of learning, for any of the algorithms: serve two probes, look, and move."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags, Floats
from reservekit.core.errors import require
from reservekit.core.warnings import Code, Notice
from reservekit.market.arm_labels import HIGH, LOW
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
"""The lower limit when there is none."""

_DIGITS = 3
_LAST_DIGIT = 10.0 ** (1 - _DIGITS)
_FARTHEST = 1e9
"""No reserve strays further than this factor from its unit, however long nothing sells."""


@dataclass(frozen=True)
class Learner:
    """An algorithm and its limits."""

    options: LearnerOptions = field(default_factory=LearnerOptions)
    seller_value: float = 0.0
    limits: Limits = field(default_factory=Limits)

    @cached_property
    def window(self) -> Window:
        """The least and greatest reserve. Probes are ratios, so a reserve of 0 is not allowed."""
        return self._window(np.zeros(1))

    @property
    def is_auto(self) -> bool:
        return self.options.algorithm == "auto"

    def require_room(self) -> None:
        require(
            self.window.low[0] < self.window.high[0],
            "the limits allow only one reserve, and an experiment needs two",
            "Widen --min-reserve and --max-reserve, or use a finer --tick or --ladder.",
        )

    def start(self, reserve: Floats, unit: Floats) -> SegmentStates:
        lanes = len(reserve)
        remembers = self.is_auto or self.options.models_demand
        trains = self.options.models_demand and self.options.demand_model.endswith("network")
        position = np.clip(reserve, self.window.low, self.window.high)
        width = paper.probe_width(self.options, position, unit)
        return SegmentStates(
            unit=unit,
            position=position,
            reserve=self.allowed(reserve),
            width=np.full(lanes, auto.C.widest) if self.is_auto else width,
            volatility=np.full(lanes, auto.CALM),
            network=paper.new_network(lanes) if trains else np.zeros((lanes, 0)),
            history=np.zeros((len(Field), lanes, SLOTS if remembers else 0, 2)),
        )

    def allowed(self, prices: Floats) -> Floats:
        """The nearest prices that the limits allow."""
        prices = np.minimum(np.maximum(prices, self.window.low), self.window.high)
        if not self._stepped:
            return prices
        down, up = self.limits.round_down(prices), self.limits.round_up(prices)
        return np.where(prices - down <= up - prices, down, up)

    def within_limits(self, lanes: SegmentStates) -> SegmentStates:
        """For lanes that were saved under other limits."""
        position = np.clip(lanes.position, self.window.low, self.window.high)
        width = (
            lanes.width if self.is_auto else paper.probe_width(self.options, position, lanes.unit)
        )
        return replace(lanes, position=position, reserve=self.allowed(lanes.reserve), width=width)

    def probes(self, lanes: SegmentStates) -> Floats:
        """(lanes, 2): the floors to serve next. They differ if the limits allow two prices."""
        position = lanes.position
        wanted = position[:, None] * (1 + lanes.width[:, None] * np.array([-1.0, 1.0]))
        floors = self._quotable(wanted)
        low, high = floors[:, LOW], floors[:, HIGH]
        if self._stepped and (same := low == high).any():
            below, above = self._neighbours(low)
            upward = ((position >= high) & (above > high)) | (below == low)
            return np.column_stack(
                [np.where(same & ~upward, below, low), np.where(same & upward, above, high)]
            )
        return floors

    def step(
        self,
        lanes: SegmentStates,
        sample: Sample,
        moves: Flags | bool = True,
        value: Floats | None = None,
        number: int = 1,
        rounds: int | None = None,
    ) -> SegmentStates:
        """Record a round, and move the lanes that may. `value` is each lane's own seller value.

        The schedule reads the round's `number`, and how many `rounds` there will be.
        """
        unsold = np.full(len(lanes.unit), self.seller_value) if value is None else value
        before, history = lanes, History(lanes.history)
        if lanes.history.size:
            ageing = np.full(len(lanes.unit), 1 / self.options.half_life)
            if self.is_auto:
                shift, volatility = auto.market_shift(history, sample, lanes.unit, lanes.volatility)
                ageing, lanes = ageing + shift, replace(lanes, volatility=volatility)
            history = history.after(sample, lanes.unit, ageing, prices=self.is_auto)
            network = (
                paper.trained_network(lanes.network, history)
                if lanes.network.size
                else lanes.network
            )
            lanes = replace(lanes, history=history.sums, network=network)
        if self.is_auto:
            low, high, _ = self._reach(lanes, unsold)
            centre = np.log(lanes.position / lanes.unit)
            move = auto.best_move(
                history,
                centre,
                lanes.volatility,
                unsold / lanes.position,
                np.log(low / lanes.position),
                np.log(high / lanes.position),
            )
            position = lanes.position * np.exp(move)
            width = auto.probe_width(history, centre + move)
            return self.moved(lanes, position, width, moves, unsold)
        pace = paper.step_size(self.options, number, rounds) * lanes.unit
        slope = self._slope(sample, self._sell_through(before, lanes, sample), unsold)
        lanes = self.moved(lanes, lanes.position + pace * slope, lanes.width, moves, unsold)
        return replace(lanes, width=paper.probe_width(self.options, lanes.position, lanes.unit))

    def moved(
        self,
        lanes: SegmentStates,
        position: Floats,
        width: Floats,
        moves: Flags | bool,
        value: Floats,
    ) -> SegmentStates:
        """With the lanes that may as near to these positions as one step and the limits allow."""
        low, high, window = self._reach(lanes, value)
        position = np.minimum(np.maximum(position, low), high)
        # Three digits would round away every move that so small a --max-change allows.
        creeps = not self._stepped and 0 < (self.limits.max_change or 0) < _LAST_DIGIT
        reserve = position if creeps else self._quotable(position)
        reserve = np.minimum(np.maximum(reserve, window.low), window.high)
        return replace(
            lanes,
            position=np.where(moves, position, lanes.position),
            reserve=np.where(moves, reserve, lanes.reserve),
            width=np.where(moves, width, lanes.width),
        )

    def placed(self, lanes: SegmentStates, prices: Floats) -> SegmentStates:
        """At these prices, however far off they are, and with probes that lie close."""
        prices = self._quotable(prices)
        width = np.minimum(lanes.width, auto.C.widest)
        return replace(lanes, position=prices, reserve=prices, width=width)

    def change_needed(self, lanes: SegmentStates) -> Floats:
        """The `max_change` that would free each lane that it holds fast, and 0 for the others.

        A lane is held when its position has come halfway to a price that is out of reach.
        """
        reserve = lanes.reserve
        if self.limits.max_change is None or not self._stepped:
            return np.zeros(len(reserve))
        window, (below, above) = self._next_window(lanes), self._neighbours(reserve)
        wanted = np.where(lanes.position < reserve, below, above)
        halfway = np.abs(lanes.position - reserve) >= np.abs(wanted - reserve) * (0.5 - 1e-9)
        held = halfway & ((wanted < window.low) | (wanted > window.high))
        return np.where(held, np.abs(wanted / reserve - 1), 0.0)

    def _sell_through(self, before: SegmentStates, after: SegmentStates, sample: Sample) -> Floats:
        """At each probe, as observed or as modelled.

        The paper's experiments fit the model `after` the round (section 5.2), and its theory
        `before` it (section 4.2). Until a lane has seen both probes, it has only what it observes.
        """
        if not self.options.models_demand:
            return sample.sell_through
        is_past = self.options.demand_model.startswith("past")
        lanes = before if is_past else after
        history, prices = History(lanes.history), sample.floors / lanes.unit[:, None]
        if lanes.network.size:
            modelled = paper.network_demand(lanes.network, prices)
        else:
            modelled = paper.logistic_demand(history, prices)
        if not is_past:
            return modelled
        has_past = history.auctions.sum(axis=1).min(axis=1, keepdims=True) > 0
        return np.where(has_past, modelled, sample.sell_through)

    def _slope(self, sample: Sample, sold: Floats, value: Floats) -> Floats:
        """The paper's estimate of the slope of revenue, with unsold items at the seller value."""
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

    def _reach(self, lanes: SegmentStates, value: Floats) -> tuple[Floats, Floats, Window]:
        """The least and greatest next position, and the window for the next reserve.

        No step more than doubles or halves a position, so that one freak bid cannot throw it.
        Towards a tick or rung that is out of reach it may go halfway, which leaves the reserve as
        it is, lets the probes look that way, and shows that the lane is held. A lane under its
        `value` must rise to it.
        """
        window = self._next_window(lanes)
        least, most = window.low, window.high
        if self.limits.max_change is not None and self._stepped:
            below, above = self._neighbours(least)[0], self._neighbours(most)[1]
            least = np.where(least >= lanes.reserve, (least + below) / 2, least)
            most = np.where(most <= lanes.reserve, (most + above) / 2, most)
        low = np.maximum(lanes.position / 2, lanes.unit / _FARTHEST)
        high = np.minimum(lanes.position * 2, lanes.unit * _FARTHEST)
        low, high = np.maximum(low, value), np.maximum(high, value)
        low, high = (np.minimum(np.maximum(end, least), most) for end in (low, high))
        return low, high, window

    def _next_window(self, lanes: SegmentStates) -> Window:
        if self.limits.max_change is None:
            return self.window
        return self._window(np.zeros(len(lanes.reserve)), lanes.reserve)

    def _neighbours(self, prices: Floats) -> tuple[Floats, Floats]:
        """The next tick or rung down and up from allowed prices, or the same at the limits."""
        below = np.maximum(self.limits.round_down(prices * (1 - 1e-9)), self.window.low)
        return below, np.minimum(self.limits.round_up(prices * (1 + 1e-9)), self.window.high)

    def _window(self, zeros: Floats, previous: Floats | None = None) -> Window:
        return self.limits.window(max(self.seller_value, LEAST_PRICE), zeros, previous)

    @property
    def _stepped(self) -> bool:
        return self.limits.tick is not None or bool(self.limits.ladder)

    def _quotable(self, prices: Floats) -> Floats:
        """Allowed prices on the tick or ladder, or else with few enough digits to survive a log."""
        if not self._stepped:
            places = _DIGITS - 1 - np.floor(np.log10(prices))
            up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
            # The nudge decides halves alike at every scale.
            prices = np.floor(prices * up / down + (0.5 + 1e-7)) * down / up
        return self.allowed(prices)


def held_notice(needed: Floats, what: str) -> Notice | None:
    """`held-by-max-change`, from `Learner.change_needed` for some segments or trials."""
    if not needed.any():
        return None
    enough = math.ceil(needed.max() * 1000 - 1e-9) / 1000
    return Notice(
        Code.HELD_BY_MAX_CHANGE,
        f"In {np.count_nonzero(needed):,} of {len(needed):,} {what} the reserve would move, but "
        "the next tick or rung is further off than --max-change allows, so it stays put. "
        f"--max-change {enough:.12g} would allow that step, as may a finer --tick or --ladder.",
    )
