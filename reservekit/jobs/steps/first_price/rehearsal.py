"""`simulate-fpa --market`: trials of the live tuner on a synthetic publisher, and their report."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.arrays import Floats, generator
from reservekit.core.errors import require
from reservekit.core.progress import announce
from reservekit.core.reports.first_price import Rehearsal, SimulatedRow, SimulationReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import SimulateOptions, TunerSettings
from reservekit.jobs.result import Result
from reservekit.jobs.steps.first_price.assumptions import with_assumed_response
from reservekit.jobs.steps.first_price.learner import require_start_within_limits, unused_notice
from reservekit.jobs.steps.first_price.trial import BetweenRounds, slot_names, standings
from reservekit.jobs.steps.first_price.tuner_settings import tuner_of
from reservekit.market.auctions import UNNAMED
from reservekit.market.policies.table import ReserveTable
from reservekit.market.track_record import Status
from reservekit.measure.experiments.share_of_best import LearnerRevenue, bands
from reservekit.solvers.first_price.live.tuner import Tuner
from reservekit.solvers.first_price.options import LIVE_SCHEDULES, BidderOptions
from reservekit.solvers.first_price.simulate.publisher import RECIPES, Publisher, Recipe

_TRIALS = 3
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


def rehearse(given: SimulateOptions) -> Result:
    name, options, recipe = str(given.market), *_settled(given)
    require_start_within_limits(options)
    tuner = tuner_of(TunerSettings.within(options))
    publisher = Publisher.drawn(recipe, generator(options.seed, 0))
    trials = [_trial(publisher, tuner, options, number) for number in range(options.trials)]

    start = _held(publisher, np.full(recipe.slots, recipe.start))
    best, traffic = _held(publisher, publisher.best_floors), publisher.traffic
    chosen, served = np.array([trial.revenue for trial in trials]).T
    most = float((best[:-1] @ traffic).mean())
    # Where demand moves, each round is held against the best floors in the same round.
    level = most / (best @ traffic)[:, None]
    overall = LearnerRevenue(chosen * level, (served * level)[:-1], most, 1.0)
    guess = np.array([trial.guess for trial in trials]).T
    trace = pl.DataFrame(
        {
            "round": np.arange(1, recipe.rounds + 1),
            **bands("reserve", guess[:-1]),
            **overall.trace(),
            **bands("lift", (served / (start @ traffic)[:, None] - 1)[:-1]),
        },
        nan_to_null=True,
    )
    table, rows = _by_slot(publisher, trials, best[:-1].mean(axis=0))
    notices = [
        Notice(
            Code.ASSUMED_RESPONSE,
            f"These floors are for the synthetic market {name}, and say nothing of real slots.",
        ),
        unused_notice(given, options.unused_by_algorithm, options.algorithm_flags),
        unused_notice(given, [*BidderOptions.declared, "price_scale"], "--market"),
    ]
    report: SimulationReport = {
        **heading("simulate-fpa", options.values(), notices),
        "input": None,
        "lift_by_response": None,
        "learning": {
            "response": name,
            "response_parameters": {},
            "algorithm": options.algorithm,
            "reserve": float(np.quantile(guess[-1], 0.5, method="lower")),
            "best_reserve": float(traffic @ publisher.best_floors),
            "market": _section(name, publisher, trials, start @ traffic, best @ traffic),
            **overall.section(),
            "reserves": cast(list[SimulatedRow], rows.to_dicts()),
        },
    }
    frames = {"trace": trace, "learning": trace.select(pl.exclude("^reserve.*$"))}
    return Result(with_assumed_response(table, name), public_report(report), None, frames)


def _settled(given: SimulateOptions) -> tuple[SimulateOptions, Recipe]:
    """The market's own defaults, under the options that were given."""
    recipe = RECIPES[str(given.market)]
    require(given.slots is None or recipe.slots > 1, f"the market {given.market} has one slot")
    require(not given.seller_value, "--seller-value cannot go with --market, which sets its own")
    require(
        given.schedule in LIVE_SCHEDULES,
        f"--schedule {given.schedule} cannot go with --market, whose tuner knows no last round",
        "Use --schedule decaying.",
    )
    defaults = {
        "rounds": recipe.rounds,
        "samples": recipe.auctions,
        "trials": _TRIALS,
        "slots": recipe.slots if recipe.slots > 1 else None,
        "control_share": recipe.control_share,
        "initial_reserve": recipe.start,
    }
    options = given.changed(**defaults | {k: v for k, v in given.given.items() if v is not None})
    return options, replace(
        recipe,
        rounds=options.rounds,
        auctions=options.samples,
        slots=options.slots or 1,
        start=options.initial_reserve or recipe.start,
    )


def _trial(publisher: Publisher, tuner: Tuner, options: SimulateOptions, number: int) -> _Trial:
    revenue, guess, by_slot = [], [], np.zeros((publisher.recipe.slots, 2))
    for at, standing in enumerate(standings(publisher, tuner, generator(options.seed, 1, number))):
        announce("Rehearsing", (number + at / (options.rounds + 1)) / options.trials)
        own = standing.revenues(publisher)
        revenue.append(publisher.traffic @ own)
        guess.append(publisher.traffic @ standing.guess)
        by_slot += own * (at < options.rounds) / options.rounds
    return _Trial(np.array(revenue), by_slot, np.array(guess), standing)


def _held(publisher: Publisher, floors: Floats) -> Floats:
    """(rounds + 1, slots): revenue an auction if these floors were served throughout."""
    demands = [1.0]
    for _ in range(publisher.recipe.rounds):
        demands.append(publisher.demand_after(demands[-1], float(publisher.traffic @ floors)))
    known = {each: publisher.usual_revenue(floors[:, None], each)[:, 0] for each in set(demands)}
    return np.array([known[each] for each in demands])


def _section(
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


def _by_slot(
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
