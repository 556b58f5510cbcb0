"""Simulated first-price bidders, and trials of a learner against them.

The *base bid* is an auction's highest bid when there is no reserve. As in Feng et al. (appendix A),
one bidder stands for all. Expected revenue is computed exactly, not sampled.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Floats, round_sig, run_starts
from reservekit.core.progress import announce
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.limits import Limits, Window
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.first_price.learners.learner import LEAST_PRICE, Learner
from reservekit.solvers.first_price.learners.paper import best_quantile
from reservekit.solvers.first_price.learners.state import Sample
from reservekit.solvers.first_price.options import BidderOptions, Schedule
from reservekit.solvers.sweep import TOLERANCE

_JUST_UNDER = 1 - 1e-12
"""A tolerance that lets a value equal to its reserve clear it, despite floating-point rounding."""

_MOST_DRAWS = 1_000_000
_MOST_TRIALS = 250


@dataclass(frozen=True)
class UniformBids:
    """The distribution of the highest of `draws` bids that are uniform from 0 to `unit`."""

    draws: int = 1
    unit: float = 1.0  # The price that the paper's step size and its epsilon take to be 1.

    @property
    def support(self) -> Floats:
        return np.arange(1, 2_001) * self.unit / 2_000

    def quantile(self, level: Floats) -> Floats:
        return self.unit * level ** (1 / self.draws)

    def tail(self, least: Floats, power: int) -> Floats:
        """Return the mean of (bid / least) ** power, counting bids below `least` as 0."""
        edge, order = np.minimum(least / self.unit, 1.0), self.draws + power
        return self.draws / order * (1 - edge**order) * edge**-power


@dataclass(frozen=True, eq=False)
class LoggedBids:
    """The distribution of a log's top bids: ascending prices with weights, where 0 is no bid."""

    prices: Floats
    weights: Floats

    @cached_property
    def _levels(self) -> Floats:
        running = np.cumsum(self.weights)
        return running / running[-1]

    @cached_property
    def unit(self) -> float:
        """The price scale: twice the median positive bid, which is 1 for bids uniform on 0-1."""
        unsold = self._levels[0] if self.prices[0] == 0 else 0.0
        return 2 * float(self.quantile(np.array([(1 + unsold) / 2 - 1e-12]))[0])

    @property
    def support(self) -> Floats:
        return self.prices[self.prices > 0]

    def quantile(self, level: Floats) -> Floats:
        return self.prices[np.searchsorted(self._levels, level, side="right")]

    def tail(self, least: Floats, power: int) -> Floats:
        """Return the mean of (bid / least) ** power, counting bids below `least` as 0."""
        made = self.prices > 0
        terms = np.log(self.weights[made] / self.weights.sum()) + power * np.log(self.support)
        sums = np.append(np.logaddexp.accumulate(terms[::-1])[::-1], -np.inf)
        return np.exp(sums[np.searchsorted(self.support, least)] - power * np.log(least))


BaseBids = UniformBids | LoggedBids


def logged_bids(log: AuctionLog) -> dict[int, LoggedBids]:
    """Return each segment's top bids, if it has any. The last key, `UNNAMED`, is the whole log."""
    tally = tally_log(log, _top_bids)
    parts = {}
    if log.names.by:
        starts = run_starts(tally.group)
        prices, weights = (np.split(each, starts[1:]) for each in (tally.price, tally.tops))
        segments = tally.group[starts].tolist()
        parts = dict(zip(segments, map(LoggedBids, prices, weights), strict=True))
        tally = tally.regrouped(np.zeros_like(tally.group))
    parts[UNNAMED] = LoggedBids(tally.price, tally.tops)
    return {segment: bids for segment, bids in parts.items() if bids.prices[-1] > 0}


def _top_bids(batch: Auctions) -> Tally:
    counts = batch.weight > 0
    weight = batch.weight[counts]
    return Tally.of(batch.segment[counts], batch.top[counts], weight, np.zeros(len(weight)))


@dataclass(frozen=True)
class Bidders:
    """Simulated first-price bidders, whose top bid responds to a reserve in one of five ways.

    perfect      a bid under the reserve rises to it, if the value allows (definition 2.3)
    epsilon      it rises to the reserve plus a uniform part of `epsilon` (definition C.6)
    mixture      it rises to the reserve, except in the share `unresponsive` of auctions
    equilibrium  every bid follows the equilibrium of `bidders` with uniform values (section 5.1)
    none         no bid changes

    The base bid is the share `shading` of the value. In equilibrium, `bidders` decides that share.
    """

    base: BaseBids
    options: BidderOptions

    def paid(self, reserve: Floats, shape: tuple[int, ...], random: np.random.Generator) -> Floats:
        """Draw random auctions at these reserves, and return each one's price, or 0 if unsold."""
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
        """Return each reserve's mean revenue per auction. Unsold ones earn `seller_value`."""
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
        """Return the allowed reserve with the highest expected revenue, and the lowest if tied.

        Revenue falls only where the reserve passes a bid or a value, so those are the candidates.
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


def lift_by_response(
    logged: Mapping[int, LoggedBids],
    reserves: Mapping[int, float],
    options: BidderOptions,
    seller_value: float,
) -> dict[str, float]:
    """Return the reserves' lift over no floor, with the assumed bidder response and with none.

    Both mappings are by segment, with the whole log under `UNNAMED`. A segment missing from
    `reserves` gets the whole log's reserve. A segment with no bid gains nothing.
    """
    segments = {code: bids for code, bids in logged.items() if code != UNNAMED} or logged

    def unfloored(bids: LoggedBids) -> float:
        return float(bids.weights @ np.where(bids.prices > 0, bids.prices, seller_value))

    def lift(response: str) -> float:
        responding, gain = BidderOptions.within(options).changed(response=response), 0.0
        for code, bids in segments.items():
            reserve = np.array([reserves.get(code, reserves[UNNAMED])])
            mean = Bidders(bids, responding).revenue(reserve, seller_value)[0]
            gain += float(mean * bids.weights.sum()) - unfloored(bids)
        # The means have eleven digits, so a table that changes nothing would not give 0.
        return round(gain / unfloored(logged[UNNAMED]), 10) + 0.0

    return {response: lift(response) for response in dict.fromkeys([options.response, "none"])}


@dataclass(frozen=True, eq=False)
class Simulated:
    """The reserves that a learner chose in one market, and their expected revenue per auction."""

    reserve: Floats  # (rounds + 1, trials), from the initial reserve to the learned one.
    revenue: Floats  # The revenue at each of those reserves.
    served: Floats  # (rounds, trials): the mean revenue at the two probes.
    best_reserve: float
    best_revenue: float
    change_needed: Floats  # `Learner.change_needed` for each trial, after the last round.
    quantile: Floats | None  # (rounds, trials), if the learner chose a quantile in each round.

    def figures(self) -> dict[str, float]:
        """Return the median learned reserve, and how the learner did against the best reserve."""
        best = self.best_revenue or np.nan
        return {
            "reserve": float(np.quantile(self.reserve[-1], 0.5, method="lower")),
            "initial_reserve": float(self.reserve[0, 0]),
            "best_reserve": self.best_reserve,
            "best_revenue": self.best_revenue,
            "share_of_best": float(self.revenue[:-1].mean() / best),
            "served_share_of_best": float(self.served.mean() / best),
        }


@dataclass(frozen=True, eq=False)
class SimulatedMarket:
    """One market to simulate. It has its own random generator, to keep it independent."""

    bidders: Bidders
    initial_reserve: float
    random: np.random.Generator


def simulate(
    markets: Sequence[SimulatedMarket], learner: Learner, schedule: Schedule
) -> Iterator[Simulated]:
    """Run the learner in each market. Like a seller, it sees only the floors and prices paid."""
    most_trials = max(min(_MOST_DRAWS // schedule.samples, _MOST_TRIALS), 1)
    for first in range(0, len(markets), at_once := max(most_trials // schedule.trials, 1)):
        announce("Simulating", first / len(markets))
        yield from _simulate_batch(markets[first : first + at_once], learner, schedule, most_trials)


def _simulate_batch(
    markets: Sequence[SimulatedMarket], learner: Learner, schedule: Schedule, most_trials: int
) -> Iterator[Simulated]:
    reserve = np.empty((len(markets), schedule.rounds + 1, schedule.trials))
    probes = np.empty((len(markets), schedule.rounds, schedule.trials, 2))
    needed = np.empty((len(markets), schedule.trials))
    chooses = learner.options.chooses_quantile
    cuts = np.empty((len(markets), schedule.rounds * chooses, schedule.trials))
    starts = np.array([(market.initial_reserve, market.bidders.base.unit) for market in markets])
    for first in range(0, schedule.trials, most_trials):
        count = min(most_trials, schedule.trials - first)
        trials, shape = slice(first, first + count), (count, 2, schedule.samples // 2)
        states = learner.start(*starts.repeat(count, axis=0).T)
        reserve[:, 0, trials] = states.reserve.reshape(-1, count)
        for number in range(schedule.rounds):
            floors = learner.probes(states)
            probes[:, number, trials] = by_market = floors.reshape(-1, count, 2)
            paid = [
                market.bidders.paid(own[..., None], shape, market.random)
                for market, own in zip(markets, by_market, strict=True)
            ]
            sample = Sample.of_draws(floors, np.concatenate(paid))
            if chooses:
                cuts[:, number, trials] = best_quantile(sample).reshape(-1, count)
            states = learner.step(states, sample, number=number + 1, rounds=schedule.rounds)
            reserve[:, number + 1, trials] = states.reserve.reshape(-1, count)
        needed[:, trials] = learner.change_needed(states).reshape(-1, count)
    value = learner.seller_value
    for at, bidders in enumerate(market.bidders for market in markets):
        best = bidders.best_reserve(learner.window, learner.limits, value)
        yield Simulated(
            reserve=reserve[at],
            revenue=bidders.revenue(reserve[at], value),
            served=bidders.revenue(probes[at], value).mean(axis=-1),
            best_reserve=best,
            best_revenue=float(bidders.revenue(np.array([best]), value)[0]),
            change_needed=needed[at],
            quantile=cuts[at] if chooses else None,
        )
