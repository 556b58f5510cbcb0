"""Runs the live tuner on a synthetic publisher, and compares its floors with the best possible."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, generator
from reservekit.core.progress import announce
from reservekit.core.reports.first_price import Rehearsal
from reservekit.live.arms.assignment import Arms
from reservekit.live.tuning.matching import match_log
from reservekit.live.tuning.safeguards import Status, Watch
from reservekit.live.tuning.totals import PROBES
from reservekit.live.tuning.tuner import Tuner
from reservekit.market.arm_labels import ARMS
from reservekit.market.auctions import ANY, NO_NAMES, UNNAMED, Auctions, Names
from reservekit.market.log import AuctionLog, MemoryLog
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.first_price.publisher import Day, Publisher

_LEAST_LIFT = 0.005
"""The smallest attainable lift of which the share that was attained is worth reporting."""


def slot_names(publisher: Publisher) -> Names:
    """Name a synthetic publisher's ad slots as segments. With one slot there is no key column."""
    if (slots := publisher.recipe.slots) == 1:
        return NO_NAMES
    keys = [f"slot-{number:0{len(str(slots))}}" for number in range(1, slots + 1)]
    return Names(pl.DataFrame({"slot": keys}), NO_NAMES.bidders)


@dataclass(frozen=True, eq=False)
class TunerTrial:
    """One simulated tuning's results. Revenues are pairs: at learned reserves, at test floors."""

    revenue: Floats  # (rounds + 1, 2): the expected revenue per auction, over all slots.
    by_slot: Floats  # (slots, 2): the same for each slot, averaged over the rounds.
    reserves: Floats  # (rounds + 1, slots): the learned reserves.
    watch: Watch  # The spillover watch after the last round.


def run_trial(publisher: Publisher, tuner: Tuner, seed: int, trial: int, trials: int) -> TunerTrial:
    """Simulate one experiment, in which the tuner sets a publisher's floors and learns daily."""
    names, recipe, demand = slot_names(publisher), publisher.recipe, 1.0
    keys, random = pl.DataFrame(dict.fromkeys(names.by, ANY)), generator(seed, 1, trial)
    experiment = tuner.start({}, keys, np.array([recipe.start]))
    revenue, reserves, by_slot = [], [], np.zeros((recipe.slots, 2))
    for number in range(recipe.rounds + 1):
        announce("Rehearsing", (trial + number / (recipe.rounds + 1)) / trials)
        arms = experiment.arms.take(rows := experiment.rows_for(names))
        reserves.append(experiment.best_reserves[rows])
        floors = np.column_stack([reserves[-1], arms.floors[:, PROBES]])
        best, *probes = publisher.usual_revenue(floors, demand).T
        own = np.column_stack([best, np.mean(probes, axis=0)])
        revenue.append(publisher.traffic @ own)
        if number < recipe.rounds:
            by_slot += own / recipe.rounds
            log = _traffic(publisher, names, arms, Day(publisher.prices_on(number), demand), random)
            matched = match_log(log, experiment, experiment.tables(experiment.round), 0.0, False)
            experiment, _ = tuner.advance(experiment, matched, str(number))
            mean_floor = float(publisher.traffic @ arms.floors @ arms.shares)
            demand = publisher.demand_after(demand, mean_floor)
    return TunerTrial(np.array(revenue), by_slot, np.array(reserves), experiment.watch)


def _traffic(
    publisher: Publisher, names: Names, arms: Arms, day: Day, random: np.random.Generator
) -> AuctionLog:
    count = publisher.recipe.auctions
    slot = np.arange(publisher.recipe.slots).repeat(random.multinomial(count, publisher.traffic))
    floor = arms.floors[slot, random.choice(len(ARMS), count, p=arms.shares / arms.shares.sum())]
    auctions = Auctions(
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
    return (
        MemoryLog(auctions).with_seller_value(0.0)
        if publisher.fallback.any()
        else MemoryLog(auctions)
    )


def revenue_at(publisher: Publisher, floors: Floats) -> Floats:
    """Return each slot's revenue per auction in each round, if `floors` never changed."""
    demands = [1.0]
    for _ in range(publisher.recipe.rounds):
        demands.append(publisher.demand_after(demands[-1], float(publisher.traffic @ floors)))
    known = {each: publisher.usual_revenue(floors[:, None], each)[:, 0] for each in set(demands)}
    return np.array([known[each] for each in demands])


def market_section(
    name: str, publisher: Publisher, trials: list[TunerTrial], start: Floats, best: Floats
) -> Rehearsal:
    """Summarise the trials for the report, given revenue at the starting and the best floors."""
    chosen, served = np.mean([trial.revenue for trial in trials], axis=0).T
    lifts = [float(each[:-1].sum() / start[:-1].sum() - 1) for each in (best, served)]
    attainable, final = (float(each[-1] / start[-1] - 1) for each in (best, chosen))
    return {
        "name": name,
        "slots": publisher.recipe.slots,
        "attainable_lift": attainable,
        "served_lift": lifts[1],
        "final_lift": final,
        "served_share_of_lift": lifts[1] / lifts[0] if attainable > _LEAST_LIFT else None,
        "final_share_of_lift": final / attainable if attainable > _LEAST_LIFT else None,
        "collapsed": float(np.mean([t.reserves[-1] < publisher.best_floors / 10 for t in trials])),
        "alarms": float(np.mean([trial.watch.fall is not None for trial in trials])),
        "holds": float(np.mean([trial.watch.status == Status.HOLDING for trial in trials])),
    }


def slot_tables(
    publisher: Publisher, trials: list[TunerTrial], best: Floats
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return two tables with a row per ad slot: its learned reserve, and its report figures."""
    names, recipe = slot_names(publisher), publisher.recipe
    slot = np.arange(recipe.slots) if names.by else np.array([UNNAMED])
    reserve = np.quantile([trial.reserves[-1] for trial in trials], 0.5, axis=0, method="lower")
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
