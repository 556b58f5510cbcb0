"""`simulate-fpa`."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import build_report
from reservekit.core.arrays import Floats
from reservekit.core.errors import InputError, quoted
from reservekit.core.progress import announce
from reservekit.core.warnings import Notice
from reservekit.jobs.options.first_price import (
    SimulateKeywords,
    SimulateOptions,
    require_no_reading,
    simulated_learner,
)
from reservekit.jobs.options.signature import options_from, settings_of
from reservekit.jobs.result import Result
from reservekit.jobs.steps.first_price import (
    LearnerOptions,
    by_key,
    first_price_notices,
    held_notice,
    is_given,
    unused_notice,
)
from reservekit.logs.formats.detect import Logs
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import Reading, read_log
from reservekit.market.auctions import UNNAMED, Names
from reservekit.market.log import check_memory
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.fit_warnings import thin_notice
from reservekit.measure.experiments.share_of_best import LearnerRevenue, bands
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.simulate.base_bids import BaseBids, UniformBids, logged_bids
from reservekit.solvers.first_price.simulate.bidders import Bidders
from reservekit.solvers.first_price.simulate.simulation import (
    Schedule,
    Simulated,
    SimulatedMarket,
    markets_at_once,
    simulate,
)

_HANDFUL = 5
_NO_NAMES = Names(pl.DataFrame(), pl.Series("bidder", [], pl.String))


@dataclass(frozen=True, eq=False)
class _Row:
    """One row of the table, and what is kept of its trials."""

    segment: int
    auctions: int
    reserve: float
    best_sell_through: float
    change_needed: Floats
    figures: dict[str, float]
    trace: dict[str, Floats]


def simulate_fpa(logs: Logs | None = None, **options: Unpack[SimulateKeywords]) -> Result:
    """Learn a first-price reserve against simulated bidders, over and over.

    Base bids are the log's top bids in each segment, or the paper's uniform ones. The table has
    each segment's median learned reserve over the trials.

    `frames["trace"]` has the `--by` columns, `round`, and the means over trials of `reserve`,
    `share_of_best` and `served_share_of_best`, each followed by its 95% band in `..._low` and
    `..._high`. `frames["learning"]` has the two shares in that form for all segments together.
    `frames["curve"]` has the true `revenue` an auction and `sell_through` at each `reserve`, for
    the whole log.
    """
    log_options = options_from(LogOptions, options, LearnerOptions, SimulateOptions)
    market = options_from(SimulateOptions, options, LogOptions, LearnerOptions)
    has_log = is_given(logs)
    learning = simulated_learner(options, None if has_log else log_options.price_scale)
    learner = learning.learner()
    learning.require_start_within_limits()
    reading, names = None, _NO_NAMES
    if logs is not None and has_log:
        reading = read_log(logs, log_options)
        names = reading.log.names
        bases, weights, sizes = _logged_markets(reading, market)
    else:
        require_no_reading(log_options)
        draws = market.bidders if market.response == "equilibrium" else 1
        bases = {UNNAMED: UniformBids(draws, log_options.price_scale)}
        weights, sizes = {UNNAMED: 1.0}, {UNNAMED: market.rounds * market.samples}

    rows, overall = [], LearnerRevenue.nothing(market.rounds, market.trials)
    for segment, bidders, run in _runs(names, bases, market, learning, log_options.seed):
        learned = LearnerRevenue(run.revenue, run.served, run.best_revenue, 1.0)
        rows.append(_row(segment, sizes[segment], bidders, run, learned))
        overall = overall.plus(learned, weights[segment])

    table = ReserveTable.from_codes(
        names,
        "first-price",
        np.array([row.segment for row in rows]),
        None,
        np.array([row.reserve for row in rows]),
        np.array([row.auctions for row in rows]),
    )
    whole, bidders = rows[-1], market.facing(bases[UNNAMED])
    report = build_report(
        "simulate-fpa",
        settings_of(reading.plan.options if reading else log_options, learning, market),
        {"input": reading.summary if reading else None},
        {
            "learning": {
                "response": market.response,
                "algorithm": learning.algorithm,
                "reserve": whole.reserve,
                "best_reserve": whole.figures["best_reserve"],
                **overall.section(),
                "reserves": by_key(names, _records(names, rows)).to_dicts(),
            }
        },
        notices=[
            _assumption(market, reading is not None),
            *(_log_notices(reading, rows, table) if reading else ()),
            held_notice(np.concatenate([row.change_needed for row in rows]), "trials"),
            unused_notice(options, learning.unused, f"--algorithm {learning.algorithm}"),
            unused_notice(options, market.unused, f"--response {market.response}"),
        ],
    )
    frames = {
        "trace": by_key(names, _trace(names, rows, market.rounds)),
        "learning": _NO_NAMES.frame(np.zeros(0, int), **overall.trace()),
        "curve": _curve(bidders, learner, whole),
    }
    if reading:
        frames["rejects"] = reading.rejects
    return Result(table.frame, report, None, frames)


def _logged_markets(
    reading: Reading, market: SimulateOptions
) -> tuple[dict[int, BaseBids], dict[int, float], dict[int, int]]:
    """Base bids, weights and sizes by segment. The whole log comes last, under `UNNAMED`.

    It weighs as much as the segments that use it for want of a row of their own.
    """
    log = reading.log
    check_memory(250 * market.rounds * log.names.segment_count, log.memory_limit, "the trace")
    logged = logged_bids(log)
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


def _runs(
    names: Names,
    bases: Mapping[int, BaseBids],
    market: SimulateOptions,
    learning: LearnerOptions,
    seed: int,
) -> Iterator[tuple[int, Bidders, Simulated]]:
    """Each segment's trials. Its chance depends only on the seed and its own keys."""

    def market_of(segment: int) -> SimulatedMarket:
        keys, base = [column[0] for column in names.keys(np.array([segment]))], bases[segment]
        random = np.random.default_rng([seed % 2**64, zlib.crc32(ascii(keys).encode())])
        return SimulatedMarket(
            market.facing(base), learning.initial_reserve or base.unit / 2, random
        )

    schedule, segments = Schedule(market.rounds, market.samples, market.trials), list(bases)
    for first in range(0, len(segments), at_once := markets_at_once(schedule)):
        announce("Simulating", first / len(segments))
        markets = [market_of(segment) for segment in segments[first : first + at_once]]
        for at, run in enumerate(simulate(markets, learning.learner(), schedule)):
            yield segments[first + at], markets[at].bidders, run


def _row(
    segment: int, auctions: int, bidders: Bidders, run: Simulated, learned: LearnerRevenue
) -> _Row:
    figures = {
        "initial_reserve": run.reserve[0, 0],
        "best_reserve": run.best_reserve,
        "best_revenue": run.best_revenue,
        "share_of_best": run.share_of_best,
        "served_share_of_best": run.served_share_of_best,
    }
    trace = learned.trace()
    return _Row(
        segment=segment,
        auctions=auctions,
        reserve=float(np.quantile(run.reserve[-1], 0.5, method="lower")),
        best_sell_through=float(bidders.sell_through(np.array([run.best_reserve]))[0]),
        change_needed=run.change_needed,
        figures=figures,
        trace={"round": trace.pop("round"), **bands("reserve", run.reserve[:-1]), **trace},
    )


def _records(names: Names, rows: list[_Row]) -> pl.DataFrame:
    figures = {name: [float(row.figures[name]) for row in rows] for name in rows[0].figures}
    segments = np.array([row.segment for row in rows])
    return names.frame(segments, reserve=[row.reserve for row in rows], **figures)


def _trace(names: Names, rows: list[_Row], rounds: int) -> pl.DataFrame:
    columns = {name: np.concatenate([row.trace[name] for row in rows]) for name in rows[0].trace}
    return names.frame(np.repeat([row.segment for row in rows], rounds), **columns)


def _curve(bidders: Bidders, learner: Learner, row: _Row) -> pl.DataFrame:
    marks = (row.reserve, row.figures["best_reserve"], row.figures["initial_reserve"])
    reserve = np.union1d(np.linspace(0, 2 * max(marks), 201)[1:], marks)
    revenue = bidders.revenue(reserve, learner.seller_value)
    return pl.DataFrame(
        {"reserve": reserve, "revenue": revenue, "sell_through": bidders.sell_through(reserve)}
    )


def _assumption(market: SimulateOptions, has_log: bool) -> Notice:
    source = "the log's top bids" if has_log else "synthetic uniform bids"
    return Notice(
        "assumed-response",
        f"The result rests on the assumed response ({market.response}) of simulated bidders with "
        f"{source}. Real bidders may respond otherwise: tune-fpa measures them on live traffic.",
    )


def _log_notices(
    reading: Reading, rows: list[_Row], table: ReserveTable
) -> Iterator[Notice | None]:
    yield from first_price_notices(reading)
    layout = reading.plan.layout
    if (floor := layout.floor or layout.unused_floor) is not None:
        yield Notice(
            "censored",
            f"The bids were taken as made with no reserve, and column {quoted(floor)} suggests "
            "that one was in force. If so, keep only traffic that had none, with --where.",
        )
    for row in rows:
        sales = row.best_sell_through * row.auctions
        if 0 < sales < _HANDFUL + 0.5 and row.best_sell_through < 0.01:
            yield Notice(
                "outlier",
                f"A best reserve, {row.figures['best_reserve']:g}, sells only about {sales:.0f} "
                f"of {row.auctions:,} auctions, so a handful of bids decide it and every share "
                "of it. If they are mistakes, drop them with --trim 0.001 or --where.",
            )
            break
    if thin := thin_notice(table):
        yield replace(thin, message=thin.message.partition(" With ")[0])
