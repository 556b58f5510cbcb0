"""The `sample-size` command: how many auctions it takes to fit a good reserve."""

import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.verdicts import baseline_name
from reservekit.core.arrays import Floats, Ints, generator, round_total, run_starts, sum_by
from reservekit.core.errors import UsageError
from reservekit.core.progress import announce
from reservekit.core.reports.planning import (
    AuctionsNeeded,
    BoundReport,
    SampleSizeReport,
    WorstCase,
)
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import SampleSizeOptions
from reservekit.jobs.result import Result
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import Reading, read_log
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally
from reservekit.measure.diagnostics.assumptions import censored_notice
from reservekit.measure.diagnostics.fit_warnings import THIN, outlier_notice
from reservekit.measure.sample_size import (
    MOST_AUCTIONS,
    auctions_needed,
    learning_curve,
    shortfall_bound,
)
from reservekit.solvers.exact import solve_single
from reservekit.solvers.sweep import Terms, open_window, sweep

_COMMAND = "sample-size"
_MOST_IN_MARKET = 50_000
_MARKETS_AT_ONCE = 20
_BYTES_PER_FIT = 64
_POINTS = ("needed_q05", "needed_q50", "needed_q95")


@job(SampleSizeOptions)
def sample_size(options: SampleSizeOptions) -> Result:
    """Say how many auctions it takes to fit one reserve well, in the worst case and on a log.

    `max_value` is the highest possible bid. It defaults to the log's highest, or to 1 with no log.
    `auctions` defaults to the size of the log.

    Returns
    -------
    Result
        `report["bound"]` has `epsilon`, the most revenue per auction that a fit on `auctions` is
        likely to miss. Give either to get the other. Without a log, that is also the table.

        With a log, `table` has a row for each segment, and `*` for the whole log: `auctions`,
        `best_lift`, the 5%, 50% and 95% points of the auctions needed to beat no reserve for the
        first time (`needed_q05`, `needed_q50`, `needed_q95`), and `break_even`, from which a fit
        beats it on average. A count beyond `length` is null.

        `frames["curve"]` then has the `by` columns and, for each `history` (auctions fitted on):
        `revenue` per auction, as the mean over sequences, with `revenue_low` and `revenue_high` (5%
        and 95% points); `baseline` and `best` in the same units; `share_of_best`; `beats_baseline`,
        a share of the sequences; `reserve_mean` and `reserve_sd`.

    Examples
    --------
    >>> import reservekit
    >>> needed = reservekit.sample_size(epsilon=0.1).report["bound"]["auctions"]
    >>> round(reservekit.sample_size(auctions=needed).report["bound"]["epsilon"], 3)
    0.1
    """
    if options.logs is not None:
        return _from_log(read_log(options.logs, LogOptions.within(options)), options)
    if options.auctions is None and options.epsilon is None:
        raise UsageError(
            "sample-size needs a log, --auctions or --epsilon",
            "For example: reservekit sample-size --auctions 5000 --max-value 10",
        )
    bound = _bound(options, 1, 1.0)
    settings = {name: getattr(options, name) for name in bound}
    notices = [_vacuous_notice(bound)]
    report: BoundReport = {**heading(_COMMAND, settings, notices), "bound": bound}
    return Result(pl.DataFrame([bound]), public_report(report))


def _bound(options: SampleSizeOptions, auctions: int, max_value: float) -> WorstCase:
    """Bound the revenue that a fit can miss. The two numbers are used if `options` lacks them."""
    max_value, auctions = float(options.max_value or max_value), int(options.auctions or auctions)
    if options.epsilon is not None:
        if (needed := auctions_needed(options.epsilon, options.delta, max_value)) is None:
            raise UsageError(
                f"--epsilon {options.epsilon:g} would need over {MOST_AUCTIONS:.0e} auctions",
                "It is a price, in the units of --max-value.",
            )
        auctions = needed
    delta = options.delta
    epsilon = options.epsilon or shortfall_bound(auctions, delta, max_value)
    return {"auctions": auctions, "epsilon": epsilon, "delta": delta, "max_value": max_value}


def _vacuous_notice(bound: WorstCase) -> Notice | None:
    if bound["epsilon"] < bound["max_value"]:
        return None
    return Notice(
        Code.VACUOUS_BOUND,
        "The bound is no less than the highest value, so it says nothing. It covers the worst "
        "market there could be; the learning curve of a log shows what a real one needs.",
    )


def _from_log(reading: Reading, options: SampleSizeOptions) -> Result:
    reading.require_second_price()
    log, seed = reading.log, reading.options.seed
    log.require_memory(_BYTES_PER_FIT * options.sequences * options.length, "this many --sequences")
    highest = log.fold(lambda batch: float(batch.top.max(initial=0.0)), lambda parts: max(parts))
    bound = _bound(options, log.count, highest)
    segments, left_out = _largest_segments(log, options.max_segments)
    revenues, rows, curves = partial(_revenues, options.seller_value), [], []
    for done, (segment, market) in enumerate(_samples(log, segments, seed)):
        announce("Drawing learning curves", done / (len(segments) + 1))
        shape, random = (options.length, options.sequences), generator(seed, segment + 1)
        found = learning_curve(market, revenues, options.seller_value, shape, random)
        curves.append(log.names.frame(np.full(options.length, segment), **found.curve()))
        size = log.count if segment == UNNAMED else log.segment_sizes[segment]
        lift = round_total(found.best / found.baseline) - 1 if found.baseline > 0 else math.nan
        counts = [math.nan if n is None else n for n in (*found.first_wins(), found.break_even())]
        rows.append((segment, size, round(lift, 10), *counts))

    codes, *columns = np.array(rows).T
    names = ("auctions", "best_lift", *_POINTS, "break_even")
    table = log.names.frame(codes.astype(np.int64), **dict(zip(names, columns, strict=True)))
    table = table.cast(dict.fromkeys(set(names) - {"best_lift"}, pl.Int64))
    whole = {name: table[name][0] for name in names[1:]}
    notices = [
        *reading.notices,
        censored_notice(log),
        outlier_notice(log, solve_single(log, FitSpec(options.seller_value)).policy),
        *_learning_notices(table, options, left_out, baseline_name(reading.summary)),
        _vacuous_notice(bound) if options.auctions or options.epsilon else None,
    ]
    shown = {"sequences": options.sequences, "length": options.length, **whole}
    report: SampleSizeReport = {
        **heading(_COMMAND, options.values(), notices),
        "input": reading.summary,
        "bound": bound,
        "learning": cast(AuctionsNeeded, shown),
    }
    frames = {"curve": pl.concat(curves), "rejects": reading.rejects}
    return Result(table, public_report(report), frames=frames)


def _largest_segments(log: AuctionLog, most: int) -> tuple[Ints, int]:
    """Return the ids of the `most` largest segments, in rising order, and a count of the rest."""
    if not log.names.by:
        return np.zeros(0, np.int64), 0
    count = log.names.segment_count
    weights = log.total(lambda batch: sum_by(batch.segment, batch.weight, count))
    codes = np.flatnonzero((weights > 0) & log.names.may_have_row(np.arange(count)))
    largest = np.argsort(-log.segment_sizes[codes], kind="stable")[:most]
    return np.sort(codes[largest]), len(codes) - len(largest)


def _samples(log: AuctionLog, segments: Ints, seed: int) -> Iterator[tuple[int, Auctions]]:
    """Yield (segment id, sample of auctions) for the whole log, and then for each segment."""
    log, count = log.where(lambda batch: batch.weight > 0), log.names.segment_count

    def drawn(share: Floats) -> Auctions:
        return log.where(
            lambda b: b.draw(seed, "learning", by_unit=False) < share[b.segment]
        ).collect()

    yield UNNAMED, drawn(np.full(count, _MOST_IN_MARKET / log.count))
    for first in range(0, len(segments), _MARKETS_AT_ONCE):
        some, share = segments[first : first + _MARKETS_AT_ONCE], np.zeros(count)
        share[some] = _MOST_IN_MARKET / log.segment_sizes[some]
        auctions = drawn(share)
        for rows in np.split(np.arange(len(auctions)), run_starts(auctions.segment)[1:]):
            yield int(auctions.segment[rows[0]]), auctions.take(rows)


def _revenues(seller_value: float, market: Auctions, reserves: Floats) -> Floats:
    """Return the auctions' total revenue at each reserve. `reserves` must be in rising order."""
    group, nothing = np.zeros(len(reserves), np.int64), np.zeros(len(reserves))
    sales = Tally.of_auctions(market, np.zeros(len(market), np.int64))
    tally = Tally.merge([sales, Tally(group, reserves, nothing, nothing)])
    swept = sweep(Terms.of_tally(tally, seller_value), open_window(1, reserves[0]))
    value = swept.value[np.searchsorted(swept.reserve, reserves)]
    return value + seller_value * market.weight.sum()


def _learning_notices(
    table: pl.DataFrame, options: SampleSizeOptions, left_out: int, baseline: str
) -> Iterator[Notice]:
    if left_out:
        yield Notice(
            Code.SEGMENTS_LEFT_OUT,
            f"Only the {options.max_segments:,} largest segments have a learning curve. Raise "
            f"--max-segments for the other {left_out:,}.",
        )
    if thin := int((table["auctions"] < max(options.length, THIN)).sum()):
        yield Notice(
            Code.THIN_SEGMENTS,
            f"{thin:,} of {table.height:,} rows rest on fewer than {max(options.length, THIN):,} "
            "auctions. Their fits are judged on the very auctions that they were drawn from, so "
            "they look better, and sooner, than they would on new ones.",
        )
    if late := table["break_even"].null_count():
        yield Notice(
            Code.NO_BREAK_EVEN,
            f"In {late:,} of {table.height:,} rows, a reserve fitted on {options.length:,} "
            f"auctions earns on average no more than {baseline}. Raise --length to see whether "
            "more would do; where best_lift is 0, no number will.",
        )
