"""Runs the live tuner on a synthetic publisher, and compares its floors with the best possible."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, generator
from reservekit.core.progress import announce
from reservekit.core.reports.first_price import Rehearsal
from reservekit.jobs.options.first_price import SimulateOptions
from reservekit.live.arms.assignment import Arms
from reservekit.live.tuning.report import best_guesses
from reservekit.live.tuning.round import after_log, scored_log
from reservekit.live.tuning.safeguards import Status
from reservekit.live.tuning.state import Experiment
from reservekit.live.tuning.tuner import Tuner, serving_lanes
from reservekit.market.arm_labels import ARMS, HIGH, LOW
from reservekit.market.auctions import ANY, NO_NAMES, UNNAMED, Auctions, Names
from reservekit.market.log import AuctionLog, MemoryLog
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.first_price.simulate.publisher import Day, Publisher


@dataclass(frozen=True, eq=False)
class BetweenRounds:
    """An experiment between rounds. `arms` and `guess` are by slot."""

    experiment: Experiment
    arms: Arms
    guess: Floats
    demand: float

    def revenues(self, publisher: Publisher) -> Floats:
        """(slots, 2): a week's mean for an auction at the best guess, and at the probes."""
        floors = np.column_stack([self.guess, self.arms.floors[:, [LOW, HIGH]]])
        revenue = publisher.usual_revenue(floors, self.demand)
        return np.column_stack([revenue[:, 0], revenue[:, 1:].mean(axis=1)])


def slot_names(publisher: Publisher) -> Names:
    """One slot needs no key."""
    if (slots := publisher.recipe.slots) == 1:
        return NO_NAMES
    keys = [f"slot-{number:0{len(str(slots))}}" for number in range(1, slots + 1)]
    return Names(pl.DataFrame({"slot": keys}), NO_NAMES.bidders)


def standings(
    publisher: Publisher, tuner: Tuner, random: np.random.Generator
) -> Iterator[BetweenRounds]:
    """Before each round, and after the last."""
    names, recipe, demand = slot_names(publisher), publisher.recipe, 1.0
    keys = pl.DataFrame(dict.fromkeys(names.by, ANY))
    experiment = tuner.start({}, keys, np.array([recipe.start]))
    for number in range(recipe.rounds + 1):
        lanes = serving_lanes(experiment, names)
        arms = experiment.arms.take(lanes)
        yield BetweenRounds(experiment, arms, best_guesses(experiment)[lanes], demand)
        if number < recipe.rounds:
            auctions = _traffic(
                publisher, names, arms, Day(publisher.prices_on(number), demand), random
            )
            log: AuctionLog = MemoryLog(auctions)
            log = log if auctions.logged_value is None else log.valued(0.0)
            scored = scored_log(log, experiment, experiment.round, 0.0)
            experiment, _ = after_log(experiment, tuner, scored, str(number))
            mean_floor = float(publisher.traffic @ arms.floors @ arms.shares)
            demand = publisher.demand_after(demand, mean_floor)


def _traffic(
    publisher: Publisher, names: Names, arms: Arms, day: Day, random: np.random.Generator
) -> Auctions:
    count = publisher.recipe.auctions
    slot = np.arange(publisher.recipe.slots).repeat(random.multinomial(count, publisher.traffic))
    floor = arms.floors[slot, random.choice(len(ARMS), count, p=arms.shares / arms.shares.sum())]
    return Auctions(
        names=names,
        logged_key=pl.int_range(count, eager=True),
        digest=random.integers(2**64, size=count, dtype=np.uint64),
        segment=slot,
        winner=np.full(count, UNNAMED),
        top=publisher.paid(slot, floor, day, random),
        second=np.zeros(count),
        logged_floor=floor,
        logged_value=publisher.fallback[slot] if publisher.fallback.any() else None,
    )


_LEAST_LIFT = 0.005
"""A share of any less is noise."""


@dataclass(frozen=True, eq=False)
class _Trial:
    """`revenue` is (rounds + 1, 2) for the publisher, and `by_slot` (slots, 2) its mean while
    learning: at the best guess, and at the probes. `guess` is averaged over traffic."""

    revenue: Floats
    by_slot: Floats
    guess: Floats
    last: BetweenRounds


def run_trial(publisher: Publisher, tuner: Tuner, options: SimulateOptions, number: int) -> _Trial:
    revenue, guess, by_slot = [], [], np.zeros((publisher.recipe.slots, 2))
    for at, standing in enumerate(standings(publisher, tuner, generator(options.seed, 1, number))):
        announce("Rehearsing", (number + at / (options.rounds + 1)) / options.trials)
        own = standing.revenues(publisher)
        revenue.append(publisher.traffic @ own)
        guess.append(publisher.traffic @ standing.guess)
        by_slot += own * (at < options.rounds) / options.rounds
    return _Trial(np.array(revenue), by_slot, np.array(guess), standing)


def revenue_at(publisher: Publisher, floors: Floats) -> Floats:
    """(rounds + 1, slots): revenue an auction if these floors were served throughout."""
    demands = [1.0]
    for _ in range(publisher.recipe.rounds):
        demands.append(publisher.demand_after(demands[-1], float(publisher.traffic @ floors)))
    known = {each: publisher.usual_revenue(floors[:, None], each)[:, 0] for each in set(demands)}
    return np.array([known[each] for each in demands])


def market_section(
    name: str, publisher: Publisher, trials: list[_Trial], start: Floats, best: Floats
) -> Rehearsal:
    chosen, served = np.mean([trial.revenue for trial in trials], axis=0).T
    lifts = [float(each[:-1].sum() / start[:-1].sum() - 1) for each in (best, served)]
    attainable, final = (float(each[-1] / start[-1] - 1) for each in (best, chosen))
    ends = [trial.last for trial in trials]
    return {
        "name": name,
        "slots": publisher.recipe.slots,
        "attainable_lift": attainable,
        "served_lift": lifts[1],
        "final_lift": final,
        "served_share_of_lift": lifts[1] / lifts[0] if attainable > _LEAST_LIFT else None,
        "final_share_of_lift": final / attainable if attainable > _LEAST_LIFT else None,
        "collapsed": float(np.mean([end.guess < publisher.best_floors / 10 for end in ends])),
        "alarms": float(np.mean([end.experiment.watch.fall is not None for end in ends])),
        "holds": float(np.mean([end.experiment.watch.status == Status.HOLDING for end in ends])),
    }


def slot_tables(
    publisher: Publisher, trials: list[_Trial], best: Floats
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The table, and the report's rows."""
    names, recipe = slot_names(publisher), publisher.recipe
    slot = np.arange(recipe.slots) if names.by else np.array([UNNAMED])
    reserve = np.quantile([trial.last.guess for trial in trials], 0.5, axis=0, method="lower")
    auctions = np.rint(publisher.traffic * recipe.auctions * recipe.rounds).astype(np.int64)
    chosen, served = np.mean([trial.by_slot for trial in trials], axis=0).T
    rows = names.frame(
        slot,
        reserve=reserve,
        initial_reserve=np.full(recipe.slots, recipe.start),
        best_reserve=publisher.best_floors,
        best_revenue=best,
        share_of_best=chosen / best,
        served_share_of_best=served / best,
    )
    return ReserveTable.from_codes(names, "first-price", slot, None, reserve, auctions).frame, rows
