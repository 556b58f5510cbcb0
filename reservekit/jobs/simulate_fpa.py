"""The `simulate-fpa` command, which runs a first-price learner against simulated bidders."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.verdicts import lifts_in_words, response_in_words
from reservekit.core.arrays import Floats, Ints, generator
from reservekit.core.errors import InputError, require
from reservekit.core.options import flag
from reservekit.core.reports.first_price import SimulatedRow, SimulationReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import SimulateOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.currency import with_constant, with_currency
from reservekit.jobs.steps.first_price import (
    by_key,
    floored_notice,
    learner_of,
    require_start_within_limits,
    unused_notice,
)
from reservekit.live.options import TunerOptions
from reservekit.live.tuning.rehearsal import market_section, revenue_at, run_trial, slot_tables
from reservekit.live.tuning.tuner import Tuner
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import Reading, read_log
from reservekit.market.auctions import NO_NAMES, UNNAMED, Names
from reservekit.market.log import check_memory
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.fit_warnings import thin_notice
from reservekit.measure.learning_curves import LearnerRevenue, bands
from reservekit.solvers.first_price.learners.learner import Learner, held_notice
from reservekit.solvers.first_price.options import LIVE_SCHEDULES, BidderOptions, Schedule
from reservekit.solvers.first_price.publisher import RECIPES, Publisher, Recipe
from reservekit.solvers.first_price.simulation import (
    BaseBids,
    Bidders,
    LoggedBids,
    SimulatedMarket,
    UniformBids,
    lift_by_response,
    logged_bids,
    simulate,
)

_TRIALS, _HANDFUL = 3, 5


@job(SimulateOptions)
def simulate_fpa(given: SimulateOptions) -> Result:
    """Run repeated trials of a first-price reserve learner against simulated bidders.

    Bids before any reaction to a floor are drawn from the log's top bids, or are uniform with no
    log. With `market`, the method of `tune_fpa` runs on a synthetic publisher instead.

    Returns
    -------
    Result
        `table` has each segment's median learned reserve over the trials, and the
        `assumed_response`. `report["learning"]` says how near the best revenue the learner came.

        `frames["trace"]` has the `by` columns, `round`, and the means over trials of `reserve`,
        `share_of_best` and `served_share_of_best`, each followed by its 95% band in `..._low` and
        `..._high`. `frames["learning"]` has the two shares in that form for all segments together.
        `frames["curve"]` has the true `revenue` per auction and `sell_through` at each `reserve`,
        for the whole log.

        With `market`, the frames `trace` and `learning` are both for the whole publisher, and add
        the `lift` over its starting floor.

    Examples
    --------
    >>> import reservekit
    >>> trace = reservekit.simulate_fpa(response="perfect", rounds=20, trials=5).frames["trace"]
    >>> trace["share_of_best"][-1] > trace["share_of_best"][0]
    True
    """
    if given.market is not None:
        return _rehearse(given)
    for name in ("slots", "control_share"):
        require(getattr(given, name) is None, f"{flag(name)} needs --market")
    options = _as_in_the_paper(given)
    learner = learner_of(options)
    require_start_within_limits(options)
    reading, names, logged = None, NO_NAMES, None
    if options.logs is not None:
        reading = read_log(options.logs, LogOptions.within(options), assumed="first-price")
        names, logged = reading.log.names, logged_bids(reading.log)
        bases, weights, sizes = _logged_markets(reading, logged, options)
    else:
        _require_no_reading(options)
        draws = options.bidders if options.response == "equilibrium" else 1
        bases = {UNNAMED: UniformBids(draws, options.price_scale)}
        weights, sizes = {UNNAMED: 1.0}, {UNNAMED: options.rounds * options.samples}

    rows, traces, needed = [], [], []
    overall = LearnerRevenue.nothing(options.rounds, options.trials)
    markets = [_market(names, segment, base, options) for segment, base in bases.items()]
    runs = simulate(markets, learner, Schedule.within(options))
    for segment, run in zip(bases, runs, strict=True):
        learned = LearnerRevenue(run.revenue, run.served, run.best_revenue, 1.0)
        overall = overall.plus(learned, weights[segment])
        rows.append(run.figures())
        cuts = {} if run.quantile is None else bands("quantile", run.quantile)
        traces.append(_trace(run.reserve, learned) | cuts)
        needed.append(run.change_needed)

    codes, whole = np.array(list(bases)), rows[-1]
    figures = {name: np.array([row[name] for row in rows]) for name in whole}
    auctions, reserves = np.array([sizes[code] for code in bases]), figures["reserve"]
    table = ReserveTable.from_codes(names, "first-price", codes, None, reserves, auctions)
    by_segment, lifts, notices = dict(zip(bases, reserves, strict=True)), None, []
    if reading and logged:
        lifts = lift_by_response(logged, by_segment, options, learner.seller_value)
        outlier = _outlier_notice(markets, auctions, figures["best_reserve"])
        notices = [*reading.notices, floored_notice(reading), outlier, thin_notice(table, None)]
    notices = [
        _assumption_notice(options, lifts),
        *notices,
        held_notice(np.concatenate(needed), "trials"),
        unused_notice(given, options.unused_by_algorithm, options.algorithm_flags),
        unused_notice(given, options.unused_by_response, f"--response {options.response}"),
    ]
    records = by_key(names, names.frame(codes, **figures)).to_dicts()
    report: SimulationReport = {
        **heading("simulate-fpa", options.values(), notices),
        "input": reading.summary if reading else None,
        "lift_by_response": lifts,
        "learning": {
            "response": options.response,
            "response_parameters": options.response_parameters,
            "algorithm": options.algorithm,
            "reserve": whole["reserve"],
            "best_reserve": whole["best_reserve"],
            "market": None,
            **overall.section(),
            "reserves": cast(list[SimulatedRow], records),
        },
    }
    trace = {name: np.concatenate([each[name] for each in traces]) for name in traces[0]}
    frames = {
        "trace": by_key(names, names.frame(codes.repeat(options.rounds), **trace)),
        "learning": NO_NAMES.frame(np.zeros(0, int), **overall.trace()),
        "curve": _curve(markets[-1].bidders, learner, whole),
    }
    currency = reading.currency if reading else options.to_currency and options.to_currency.upper()
    if reading:
        frames["rejects"] = reading.rejects
    frame = with_currency(table.frame, currency)
    frame = with_constant(frame, "assumed_response", options.response)
    return Result(frame, public_report(report), None, frames)


def _as_in_the_paper(options: SimulateOptions) -> SimulateOptions:
    """Default to Feng et al.'s setup: old rounds never fade. With no log, use its price limits."""
    defaults = {} if options.algorithm == "auto" else {"half_life": math.inf}
    if options.logs is None:
        least, most = options.price_scale / 10, options.price_scale * 5
        defaults |= {"min_reserve": least} if least < options.max_reserve else {}
        defaults |= {"max_reserve": most} if most > options.min_reserve else {}
    return options.changed(**defaults | options.given)


def _require_no_reading(options: SimulateOptions) -> None:
    for name, option in LogOptions.declared.items():
        if name in ("by", "where", "trim", "sample", "eligible", "rate") or name.endswith("_col"):
            require(getattr(options, name) == option.default, f"{flag(name)} needs a log")


def _logged_markets(
    reading: Reading, logged: Mapping[int, LoggedBids], options: SimulateOptions
) -> tuple[dict[int, BaseBids], dict[int, float], dict[int, int]]:
    """Return each segment's top bids, weight and auction count, as three dicts by segment id.

    The last id, `UNNAMED`, is the whole log. It takes the weight of the segments that are left out.
    """
    log = reading.log
    check_memory(250 * options.rounds * log.names.segment_count, log.memory_limit, "the trace")
    if UNNAMED not in logged:
        raise InputError("no auction in the log has a bid", "Check --bid-col or --top-col.")
    own = log.names.may_have_row(np.arange(log.names.segment_count))
    kept = {code: bids for code, bids in logged.items() if code == UNNAMED or own[code]}
    weights = {code: float(bids.weights.sum()) for code, bids in kept.items()}
    weights[UNNAMED] = sum(bids.weights.sum() for code, bids in logged.items() if code not in kept)
    if len(kept) == 1:
        weights[UNNAMED] = float(kept[UNNAMED].weights.sum())
    sizes = np.append(log.segment_sizes, log.count)
    return dict(kept), weights, {code: int(sizes[code]) for code in kept}


def _market(names: Names, code: int, base: BaseBids, options: SimulateOptions) -> SimulatedMarket:
    """Build a segment's simulated bidders. Their randomness depends only on the seed and keys."""
    keys = [column[0] for column in names.keys(np.array([code]))]
    random = generator(options.seed, zlib.crc32(ascii(keys).encode()))
    return SimulatedMarket(Bidders(base, options), options.initial_reserve or base.unit / 2, random)


def _trace(reserve: Floats, learned: LearnerRevenue) -> dict[str, Floats | Ints]:
    trace = learned.trace()
    return {"round": trace.pop("round"), **bands("reserve", reserve[:-1]), **trace}


def _curve(bidders: Bidders, learner: Learner, row: Mapping[str, float]) -> pl.DataFrame:
    points = (row["reserve"], row["best_reserve"], row["initial_reserve"])
    reserve = np.union1d(np.linspace(0, 2 * max(points), 201)[1:], points)
    revenue = bidders.revenue(reserve, learner.seller_value)
    sold = bidders.sell_through(reserve)
    return pl.DataFrame({"reserve": reserve, "revenue": revenue, "sell_through": sold})


def _assumption_notice(options: BidderOptions, lifts: Mapping[str, float] | None) -> Notice:
    """Return the warning that results depend on how bidders are assumed to react to floors."""
    assumed = response_in_words(options.response, options.response_parameters)
    source = "synthetic uniform bids" if lifts is None else "the log's top bids"
    stakes = "" if lifts is None else f"{lifts_in_words(options.response, lifts)}. "
    return Notice(
        Code.ASSUMED_RESPONSE,
        f"The result rests on the assumed response ({assumed}) of simulated bidders with {source}. "
        f"{stakes}Real bidders may respond otherwise: tune-fpa measures them on live traffic.",
    )


def _outlier_notice(markets: list[SimulatedMarket], sizes: Ints, best: Floats) -> Notice | None:
    for market, size, reserve in zip(markets, sizes, best, strict=True):
        share = market.bidders.sell_through(np.array([reserve]))[0]
        if 0 < (sales := share * size) < _HANDFUL + 0.5 and share < 0.01:
            return Notice(
                Code.OUTLIER,
                f"A best reserve, {reserve:g}, sells only about {sales:.0f} of {size:,} "
                "auctions, so a handful of bids decide it and every share of it. If they are "
                "mistakes, drop them with --trim 0.001 or --where.",
            )
    return None


def _rehearse(given: SimulateOptions) -> Result:
    """Run `simulate-fpa --market`, which tries the method of `tune-fpa` on a made-up publisher."""
    name, options, recipe = str(given.market), *_with_market_defaults(given)
    require_start_within_limits(options)
    tuner = Tuner(learner_of(options), TunerOptions.within(options))
    publisher, count = Publisher(recipe, generator(options.seed, 0)), options.trials
    trials = [run_trial(publisher, tuner, options.seed, n, count) for n in range(count)]

    start = revenue_at(publisher, np.full(recipe.slots, recipe.start))
    best, traffic = revenue_at(publisher, publisher.best_floors), publisher.traffic
    chosen, served = np.array([trial.revenue for trial in trials]).T
    most = float((best[:-1] @ traffic).mean())
    # Where demand moves, each round is compared with the best floors in the same round.
    level = most / (best @ traffic)[:, None]
    overall = LearnerRevenue(chosen * level, (served * level)[:-1], most, 1.0)
    learned_reserve = np.array([trial.reserves @ traffic for trial in trials]).T
    lift = bands("lift", (served / (start @ traffic)[:, None] - 1)[:-1])
    trace = pl.DataFrame(_trace(learned_reserve, overall) | lift, nan_to_null=True)
    table, rows = slot_tables(publisher, trials, best[:-1].mean(axis=0))
    caveat = f"These floors are for the synthetic market {name}, and say nothing of real slots."
    notices = [
        Notice(Code.ASSUMED_RESPONSE, caveat),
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
            "reserve": float(np.quantile(learned_reserve[-1], 0.5, method="lower")),
            "best_reserve": float(traffic @ publisher.best_floors),
            "market": market_section(name, publisher, trials, start @ traffic, best @ traffic),
            **overall.section(),
            "reserves": cast(list[SimulatedRow], rows.to_dicts()),
        },
    }
    frames = {"trace": trace, "learning": trace.select(pl.exclude("^reserve.*$"))}
    table = with_constant(table, "assumed_response", name)
    return Result(table, public_report(report), None, frames)


def _with_market_defaults(given: SimulateOptions) -> tuple[SimulateOptions, Recipe]:
    """Merge the user's options with the defaults of `--market`, and return both as updated."""
    recipe = RECIPES[str(given.market)]
    require(given.logs is None, "--market cannot go with a log, as it has its own bidders")
    _require_no_reading(given)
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
