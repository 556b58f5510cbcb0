"""The live tuner on a synthetic publisher's traffic, beside what its floors truly earn."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats
from reservekit.jobs.steps.first_price.live_round import after_log, scored_log
from reservekit.jobs.steps.first_price.tuner_report import best_guesses
from reservekit.market.auctions import ANY, NO_NAMES, UNNAMED, Auctions, Names
from reservekit.market.experiment import ARMS, HIGH, LOW, Arms, Experiment
from reservekit.market.log import AuctionLog, MemoryLog
from reservekit.solvers.first_price.live.tuner import Tuner, serving_lanes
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
