"""The intervals that `--confidence` adds: one for each reserve, and one for revenue.

A reserve fitted on n auctions errs by a multiple of n ** (-1 / 3), which the plain bootstrap gets
wrong (Coey et al., Theorem 2). So each reserve is refitted on many subsamples of m auctions, far
fewer than n, and the spread of those fits is scaled by (m / n) ** (1 / 3). The interval is
symmetric, which covers better than equal tails. If the log names users, m and n count users.

That rate needs top bids on both sides of the best reserve. With many bidders the best reserve often
lies under every top bid in the log, where no subsample can find it. So the interval also extends
down to any reserve that would be best had a few more sales been lost (three for a 95% interval).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Floats,
    Ints,
    expand_ranges,
    generator,
    order_by,
    round_sig,
    round_total,
    run_starts,
    sum_by,
)
from reservekit.core.progress import announce
from reservekit.market.auctions import ANY, UNNAMED, Auctions, Names
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.matching import match_rows
from reservekit.market.policies.policy import Policy
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally
from reservekit.measure.day_effects import day_margin
from reservekit.measure.replay import revenue_by_day
from reservekit.measure.sampling import bucket_sums, count_units, split_fold

LEAST_AUCTIONS = 30
_EXPONENT = 0.7
_MOST_DRAWN = 5_000
_MOST_POOLED = 50_000
_POOLED_AT_ONCE = 1_000_000
_DRAWN_AT_ONCE = 100_000
_BYTES_POOLED = 120
_DRAWS_OUTSIDE = 10
_LEAST_UNITS_DRAWN = 10
_FOLDS = 5
_DRAWS_IN_A_TAIL = 25

BestReserves = Callable[[Tally, Window, Floats | float], Floats]
"""Finds, for each group of a tally, the lowest reserve that earns within a slack of the best."""


@dataclass(frozen=True)
class _Pool:
    """A sample of the auctions behind each row of a reserve table, to draw subsamples from.

    Auctions are sorted by row, and one that cannot sell has weight 0. A user's auctions are drawn
    together: `starts` has the position of each user's first, and then the total length.
    """

    best: BestReserves
    window: Window
    row: Ints
    starts: Ints
    top: Floats
    second: Floats
    weight: Floats
    value: Floats | None = None

    def units(self, rows: Ints) -> tuple[Ints, Ints]:
        """Return for each table row its first user's index in `starts`, and its user count."""
        bounds = [np.searchsorted(self.row, rows, side) for side in ("left", "right")]
        first, end = np.searchsorted(self.starts, bounds)
        return first, end - first

    def fit(self, picked: Ints, group: Ints, rows: Ints, slack: Floats | float = 0) -> Floats:
        """Fit a reserve to each group of `picked` auctions. `rows` has each group's table row."""
        can_sell = self.weight[picked] > 0
        picked, group = picked[can_sell], group[can_sell]
        weight = None if (self.weight[picked] == 1).all() else self.weight[picked]
        value = None if self.value is None else self.value[picked]
        tally = Tally.of_sales(group, self.top[picked], self.second[picked], weight, value)
        return self.best(tally, Window(self.window.low[rows], self.window.high[rows]), slack)


def reserve_intervals(
    log: AuctionLog,
    table: ReserveTable,
    spec: FitSpec,
    best: BestReserves,
    level: float,
    *,
    every_bid: bool = False,
) -> tuple[Floats, Floats]:
    """Return a confidence interval for each row's best reserve, or NaN with too few auctions.

    `every_bid` says that a bidder's row was fitted on all of its bids, and not only on its wins.
    """
    segment, bidder = _codes(table, log.names)
    auctions = table.frame["auctions"].to_numpy()
    window = spec.window(log, segment, bidder)
    depth = np.where(bidder == UNNAMED, segment != UNNAMED, 2)
    enough = np.flatnonzero(auctions >= LEAST_AUCTIONS)
    drawn = np.minimum(np.ceil(auctions**_EXPONENT), _MOST_DRAWN).astype(np.int64)
    pooled = np.minimum(auctions, _MOST_POOLED)
    log.require_memory(_BYTES_POOLED * min(pooled[enough].sum(), _POOLED_AT_ONCE), "--confidence")
    draws = max(200, math.ceil(_DRAWS_OUTSIDE / (1 - level)))

    distance, plausible = np.zeros((2, len(auctions)))
    unit_size, planned = np.ones(len(auctions)), drawn[enough].sum()
    least = log.lowest_values[segment] if log.has_values else spec.seller_value
    missed_loss, done = -math.log(1 - level) * (table.reserves - least), 0
    for gathered in _chunks(enough, pooled, _POOLED_AT_ONCE):
        pool = _Pool(best, window, *_sample_rows(log, table, depth, gathered, spec.seed, every_bid))
        if log.has_units:
            units, sizes = pool.units(gathered)[1], np.bincount(pool.row, minlength=len(auctions))
            unit_size[gathered] = np.maximum(sizes[gathered], 1) / np.maximum(units, 1)
            cap = np.maximum(_MOST_DRAWN / unit_size, _LEAST_UNITS_DRAWN)
            units_drawn = np.ceil(np.minimum((auctions / unit_size) ** _EXPONENT, cap))
            drawn[gathered] = units_drawn[gathered]
            enough = np.setdiff1d(enough, gathered[units < LEAST_AUCTIONS])
            gathered = gathered[units >= LEAST_AUCTIONS]
        for some in _chunks(gathered, pooled, _DRAWN_AT_ONCE):
            plausible[some] = _lowest_plausible(pool, some, missed_loss)
        cost = np.ceil(drawn * unit_size).astype(int) * draws
        for some in _chunks(gathered, cost, _DRAWN_AT_ONCE):
            announce("Subsampling reserves", done / planned)
            fits = _subsample_fits(pool, some, drawn, draws, spec.seed)
            errors = np.abs(fits - table.reserves[some, None])
            distance[some] = np.quantile(errors, level, axis=1, method="higher")
            done += drawn[some].sum()

    shrinkage = np.cbrt((drawn * unit_size)[enough] / auctions[enough])
    margin = round_sig(distance[enough] * shrinkage, 3)
    low, high = np.full((2, len(auctions)), np.nan)
    low[enough] = spec.limits.round_down(round_sig(table.reserves[enough] - margin))
    low = np.minimum(low, plausible)
    high[enough] = spec.limits.round_up(round_sig(table.reserves[enough] + margin))
    most = min(spec.limits.ladder[-1:], default=np.inf)
    return np.maximum(low, window.low), np.minimum(high, np.minimum(window.high, most))


def _codes(table: ReserveTable, names: Names) -> tuple[Ints, Ints]:
    """Return the segment code and bidder code of each table row, with `UNNAMED` for `*`."""
    keys, count = table.key_frame, table.frame.height

    def code(known: pl.DataFrame) -> Ints:
        if known.width == 0 or known.height == 0 or known.columns[0] not in keys.columns:
            return np.full(count, UNNAMED)
        starred = (keys.get_column(known.columns[0]) == ANY).to_numpy()
        return np.where(starred, UNNAMED, match_rows(known, keys, count))

    return code(names.segments), code(names.bidders.alias("bidder").to_frame())


def _chunks(rows: Ints, cost: Ints, budget: int) -> Iterator[Ints]:
    if len(rows):
        yield from np.split(rows, run_starts(np.cumsum(cost[rows]) // budget)[1:])


def _sample_rows(
    log: AuctionLog, table: ReserveTable, depth: Ints, wanted: Ints, seed: int, every_bid: bool
) -> tuple[Any, ...]:
    """Sample the auctions behind each `wanted` row of a reserve table, as arrays sorted by row.

    `depth` is 0 for the catch-all `*` row, 1 for a segment's row and 2 for a bidder's.
    """
    find, segmented = table.finder(log.names), bool(log.names.by)
    share = np.zeros(len(depth))
    share[wanted] = _MOST_POOLED / table.frame["auctions"].to_numpy()[wanted]
    depths = np.unique(depth[wanted]).tolist()

    def members(batch: Auctions) -> list[Floats]:
        draw, found = batch.draw(seed, "reserve-interval"), []
        nobody = np.full(len(batch), UNNAMED)
        for tier in depths:
            auction, top, second = np.arange(len(batch)), batch.top, batch.second
            bidder = batch.winner if tier == 2 else nobody
            if tier == 2 and every_bid:
                bids = batch.all_bids
                auction, bidder, top, second = bids.auction, bids.bidder, bids.price, bids.price * 0
            row = find(batch.segment[auction] if tier and segmented else nobody[auction], bidder)
            kept = np.flatnonzero((depth[row] == tier) & (draw[auction] < share[row]))
            auction, top = auction[kept], top[kept]
            floor = batch.floor[auction]
            weight = batch.weight[auction] * ((top > 0) & (top >= floor))
            second = np.maximum(second[kept], floor)
            value = [] if batch.logged_value is None else [batch.logged_value[auction]]
            found.append(np.array([row[kept], draw[auction], top, second, weight, *value]))
        return found

    columns = np.hstack(log.fold(members, lambda lists: [part for ps in lists for part in ps]))
    order = np.argsort(columns[1])
    if (np.diff(columns[1, order]) == 0).any():
        order = np.lexsort(columns[:0:-1])
    order = order[order_by(columns[0, order].astype(np.int64))]
    row = columns[0, order].astype(np.int64)
    starts = run_starts(row, columns[1, order]) if log.has_units else np.arange(len(row))
    return row, np.append(starts, len(row)), *(column[order] for column in columns[2:])


def _lowest_plausible(pool: _Pool, rows: Ints, missed_loss: Floats) -> Floats:
    """Return each row's lowest reserve whose revenue is within `missed_loss` of the best."""
    picked = np.arange(*np.searchsorted(pool.row, [rows[0], rows[-1] + 1]))
    picked = picked[np.isin(pool.row[picked], rows)]
    group, weight = np.searchsorted(rows, pool.row[picked]), pool.weight[picked]
    total, squares = (sum_by(group, each, len(rows)) for each in (weight, weight**2))
    return pool.fit(picked, group, rows, missed_loss[rows] * (squares / np.maximum(total, 1e-300)))


def _subsample_fits(pool: _Pool, rows: Ints, drawn: Ints, draws: int, seed: int) -> Floats:
    """Return each row's best reserve on each of `draws` random subsamples of its auctions."""
    random = generator(seed, int(rows[0]))
    first, units = pool.units(rows)
    unit_size = -((pool.starts[first] - pool.starts[first + units]) // units)
    own = np.repeat(np.arange(len(rows)), draws)
    sizes, fits = drawn[rows][own], []
    for subsamples in _chunks(np.arange(len(own)), sizes * unit_size[own], _DRAWN_AT_ONCE):
        group = np.repeat(np.arange(len(subsamples)), sizes[subsamples])
        member = own[subsamples][group]
        unit = first[member] + (random.random(len(group)) * units[member]).astype(int)
        of_draw, picked = expand_ranges(pool.starts[unit], pool.starts[unit + 1])
        fits.append(pool.fit(picked, group[of_draw], rows[own[subsamples]]))
    return np.concatenate(fits).reshape(len(rows), draws)


def revenue_interval(
    log: AuctionLog,
    policy: Policy,
    fit: Callable[[AuctionLog], Policy],
    seller_value: float,
    level: float,
    seed: int,
) -> tuple[float, float] | None:
    """Return a bootstrap interval for a fitted policy's expected revenue on a log of this size.

    When many reserves rest on few auctions, a replay of the training log overstates revenue, and a
    cross-validated replay understates it. So the first gives the upper end and the second the lower
    (Coey et al., Theorem 3). Differences between days widen both. Too small a log gives None.
    """
    if count_units(log, LEAST_AUCTIONS) < LEAST_AUCTIONS:
        return None

    def fold_of(batch: Auctions) -> Ints:
        return batch.part(seed, "revenue-interval", _FOLDS)

    fitted, by_fold = log.replay(policy), []
    for fold in range(_FOLDS):
        announce("Bootstrapping revenue", fold / _FOLDS)
        by_fold.append(log.replay(fit(split_fold(log, fold_of, fold)[0])))

    def revenues(batch: Auctions) -> list[Floats]:
        fold, out_of_fold = fold_of(batch), np.zeros(len(batch))
        for number, run in enumerate(by_fold):
            inside = fold == number
            out_of_fold[inside] = run(batch.take(inside)).revenue(seller_value)
        return [out_of_fold, fitted(batch).revenue(seller_value)]

    sums = bucket_sums(log, revenues, seed)
    tail, parts = (1 - level) / 2, sums.shape[1]
    random, means = generator(seed), []
    for _ in range(max(round(_DRAWS_IN_A_TAIL / tail / 1000), 1)):
        drawn = random.integers(parts, size=(1000, parts))
        weight, *earned = (row[drawn].sum(axis=1) for row in sums)
        means.append(np.array(earned) / weight)
    ends = np.quantile(np.hstack(means), [tail, 1 - tail], axis=1) * sums[0].sum()
    low, high = float(ends[0].min()), float(ends[1].max())
    if log.has_times:
        sampling = float(np.diff(ends[:, 1])[0]) / 2
        weights, totals = revenue_by_day(log, seller_value, policy)
        more = math.hypot(sampling, day_margin([(weights, totals)], level)) - sampling
        low, high = max(low - more, 0.0), high + more
    return round_total(low), round_total(high)
