"""Reading a log on one machine.

In most logs each auction's rows are adjacent, so each block of rows becomes auctions as soon as it
is read. If they prove not to be, the log is read again and partitioned by a hash of auction key.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, Ints
from reservekit.core.errors import InputError
from reservekit.core.progress import announce
from reservekit.core.system import map_in_order
from reservekit.logs.formats.block import LINE_BITS, Block
from reservekit.logs.formats.source import Bundle, Task
from reservekit.logs.identity.copies import files_with_repeated_sums, price_sums
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.identity.grouping import (
    Grouping,
    make_digests_unique,
    reduce_until_settled,
    runs_of,
)
from reservekit.logs.plan.planner import plan_alone
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.reduce import top_bids
from reservekit.logs.reduce.catalog import Catalog, Recoding
from reservekit.logs.rows.check import Rows, check_block
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.partitions import Partitions, rebatched, split_by_key
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auctions import NO_NAMES, Auctions

T = TypeVar("T")
_Read = tuple[LogPlan, StoredLog, ReadStats]
_Checked = list[tuple[Rows, ReadStats]]

_EDGE_ROWS = 2**12
_MOST_IN_A_BUNDLE = 256
_LONG_RUN = 1000


class _ScatteredError(Exception):
    """Signals that the log must be read again, as a key's rows are scattered or ambiguous."""


def read_locally(plan: LogPlan, budget: Budget) -> _Read:
    """Read a log on this machine. Return the updated plan, the auctions and the row counts."""
    fuller = plan.with_grouping_columns()
    with suppress(_ScatteredError):
        if plan.layout.form != "bids":
            return _read_whole_auctions(plan, budget)
        if not any(map(_starts_with_reused_ids, fuller.files)):
            return _read_adjacent(plan, budget)
    return _read_partitioned(fuller, budget)


def _starts_with_reused_ids(file: FilePlan) -> bool:
    """Whether a file's first rows show the same auction id on two days or in two batches."""
    if not file.periods or file.template is not None:
        return False
    head = file.source.head([*file.layout.auction, *file.periods])
    flat = (column for column in head if not column.dtype.is_nested())
    rows = pl.DataFrame([column.alias(str(at)) for at, column in enumerate(flat)])
    return rows.n_unique() > rows.n_unique(rows.columns[: len(file.layout.auction)])


def _read_whole_auctions(plan: LogPlan, budget: Budget) -> _Read:
    """Read a log that has one row per auction."""
    catalog, stats, log = Catalog(plan.needs.by), ReadStats(), StoredLog(budget, plan.has_floors)
    evidence, has_key = Evidence(), bool(plan.layout.auction)

    def reduce(rows: Rows) -> tuple[Auctions, pl.DataFrame | None]:
        sums = None if has_key or len(plan.files) == 1 else price_sums(rows)
        return catalog.adopt(rows.names).auctions(top_bids.reduce_whole_auctions(plan, rows)), sums

    for auctions, sums in each_block(plan, plan.files, budget, stats, reduce):
        log.add(auctions)
        if sums is not None:
            evidence.note("sums", sums)
    final = catalog.finish()
    log.change(lambda _, batch: final.auctions(batch))
    log.close(final.names)
    if evidence.tables and files_with_repeated_sums(evidence.table("sums")):
        raise _ScatteredError
    if log.added and not has_key:
        make_digests_unique(log)
    elif log.added and _has_repeated_keys(log):
        raise _ScatteredError
    return plan, log, stats


def _read_adjacent(plan: LogPlan, budget: Budget) -> _Read:
    """Read a log with one row per bid, assuming that each auction's rows are adjacent."""
    catalog, stats, log = Catalog(plan.needs.by), ReadStats(), StoredLog(budget, plan.has_floors)
    # An id that comes again further down its file ends this read in any case.
    edges, grouping = Partitions(budget), Grouping(plan, tries_lines=False)
    users_vary = False

    def reduce(rows: Rows) -> tuple[Auctions | None, pl.DataFrame]:
        """Build a block's auctions. Also return the rows whose auctions may be incomplete."""
        starts, recoding = top_bids.key_starts(rows), catalog.adopt(rows.names)
        waits = grouping.ambiguous_runs(rows, starts)
        if waits is None:
            top_bids.require_few_bidders(plan, rows, starts)
        if len(starts) <= 2 or (waits is not None and waits[1:-1].all()):
            return None, recoding.rows(rows).frame
        if waits is None:
            first, last = int(starts[1]), int(starts[-1])
            inner = rows[first:last], starts[1:-1] - first
            outer = Rows(rows.frame[:first].vstack(rows.frame[last:]), rows.names)
        else:
            waits[[0, -1]] = True
            inner, (outer, _) = runs_of(rows, starts, ~waits), runs_of(rows, starts, waits)
        if len(top_bids.runs_with_several_sales(plan, *inner)):
            raise _ScatteredError
        auctions = top_bids.reduce_rows(plan, *inner)
        # An early test on an eighth of the auctions. All are tested at the end.
        if count_repeats(auctions.digest[auctions.digest < 2**61]):
            raise _ScatteredError
        return recoding.auctions(auctions), recoding.rows(outer).frame

    def held_back() -> Iterator[pl.DataFrame]:
        nonlocal users_vary
        for auctions, rows in each_block(plan, plan.files, budget, stats, reduce):
            if auctions is not None:
                if plan.has_units and auctions.unit is None and not users_vary:
                    log.change(lambda _, batch: replace(batch, unit=None))
                    users_vary = True
                log.add(replace(auctions, unit=None) if users_vary else auctions)
            # A slice, or text taken from one, would hold the whole block in memory.
            rows = rows.rechunk()
            yield rows.with_columns(pl.col(pl.String) + "") if pl.String in rows.dtypes else rows

    for rows in rebatched(held_back(), _EDGE_ROWS):
        edges.add(split_by_key(rows))
    final = catalog.finish()
    log.change(lambda _, batch: final.auctions(batch))
    grouping = replace(grouping, drops_units=True) if users_vary else grouping
    evidence = _reduce_partitions(edges, grouping, final, log, budget)
    # This evidence covers only some rows, so anything that it finds is tested again on all.
    with suppress(InputError):
        is_right = grouping.revised(evidence, stats.kept_rows, final.names.bidder_count) is None
        if is_right and not (log.added and _has_repeated_keys(log)):
            return grouping.plan, log, stats
    raise _ScatteredError


def _read_partitioned(plan: LogPlan, budget: Budget) -> _Read:
    """Read a log whose rows may be in any order, and may include copies and reused ids."""
    catalog, stats, partitions = Catalog(plan.needs.by), ReadStats(), Partitions(budget)

    def split(rows: Rows) -> tuple[pl.DataFrame, Ints]:
        return split_by_key(catalog.adopt(rows.names).rows(rows).frame)

    for part in each_block(plan, plan.files, budget, stats, split):
        partitions.add(part)
    final = catalog.finish()

    def attempt(grouping: Grouping) -> tuple[StoredLog, Evidence]:
        log = StoredLog(budget, grouping.plan.has_floors)
        return log, _reduce_partitions(partitions, grouping, final, log, budget)

    def count(files: Sequence[FilePlan]) -> ReadStats:
        sum(each_block(plan, files, budget, counted := ReadStats(), len))
        return counted

    settled, log = reduce_until_settled(plan, stats, final.names.bidder_count, attempt, count)
    if log.added and not plan.layout.auction:
        make_digests_unique(log)
    return settled, log, stats


def _reduce_partitions(
    partitions: Partitions, grouping: Grouping, final: Recoding, log: StoredLog, budget: Budget
) -> Evidence:
    """Add the auctions in hash-partitioned rows to `log`. Return signs of copies or reused ids."""

    def reduce(
        load: tuple[Callable[[], pl.DataFrame], float],
    ) -> tuple[Auctions | None, Evidence, float]:
        return *grouping.apply(final.rows(Rows(load[0](), NO_NAMES))), load[1]

    whole = Evidence()
    for auctions, evidence, done in map_in_order(reduce, partitions.loads(), budget.workers):
        announce("Grouping bids", done)
        whole.add(evidence)
        if auctions is not None:
            log.add(auctions.renamed(NO_NAMES))
    log.close(final.names)
    return whole


def each_block(
    plan: LogPlan,
    files: Sequence[FilePlan],
    budget: Budget,
    stats: ReadStats,
    work: Callable[[Rows], T],
) -> Iterator[T]:
    """Parse the files in parallel, and yield `work(rows)` for each block of rows in order."""
    total = sum(file.source.size for file in files) or 1

    def check(file: FilePlan, task: Task[Block]) -> _Checked:
        return [check_block(plan, file, task.parse())]

    def jobs() -> Iterator[tuple[Callable[[], _Checked], float]]:
        before = 0
        for bundle in _bundles(files, budget.block_rows // 2):
            size, file = sum(each.source.size for each in bundle), bundle[0]
            if file.template is not None:
                yield partial(_check_bundle, plan, bundle, budget.block_rows), before + size
            else:
                for task in file.source.tasks(file.request(budget.block_rows)):
                    yield partial(check, file, task), before + task.done * size
            before += size

    def run(job: tuple[Callable[[], _Checked], float]) -> tuple[list[T], list[ReadStats], float]:
        checked = job[0]()
        return [work(rows) for rows, _ in checked if len(rows)], [c for _, c in checked], job[1]

    for results, counts, done in map_in_order(run, jobs(), budget.workers):
        announce("Reading", done / total)
        for counted in counts:
            stats.add(counted)
        yield from results


def _bundles(files: Sequence[FilePlan], rows: int) -> Iterator[list[FilePlan]]:
    """Group consecutive small files that are read alike, up to about `rows` rows per group."""
    bundle: list[FilePlan] = []
    held = 0
    for file in files:
        is_full = file.template is None or held >= rows or len(bundle) == _MOST_IN_A_BUNDLE
        if bundle and (is_full or (file.template, file.day) != (bundle[0].template, bundle[0].day)):
            yield bundle
            bundle, held = [], 0
        bundle.append(file)
        held += file.source.small.rows if file.source.small else 0
    yield bundle


def _check_bundle(plan: LogPlan, files: Sequence[FilePlan], rows: int) -> _Checked:
    """Parse and check small files together, or one by one if they are written differently."""
    bundle = replace(files[0], source=Bundle.of([file.source for file in files]))
    with suppress(InputError):
        blocks = [task.parse() for task in bundle.source.tasks(bundle.request(rows))]
        checked = [check_block(plan, bundle, block) for block in blocks]
        # Bad rows, or times in other units, may mean that a file is written differently.
        suspects = {name for _, stats in checked for name, _, _ in stats.rejects}
        if (time := bundle.layout.time) and not (bundle.time.format or bundle.time.day):
            for block in blocks:
                odd = block.lines[bundle.time.in_other_units(block.frame.get_column(time))]
                suspects |= {files[at].source.name for at in np.unique(odd >> LINE_BITS)}
        own = (plan_alone(plan, file) for file in files if file.source.name in suspects)
        if all(_how_written(file) == _how_written(bundle) for file in own):
            return checked
    return [
        check_block(plan, file, task.parse())
        for file in map(partial(plan_alone, plan), files)
        for task in file.source.tasks(file.request(rows))
    ]


def _how_written(file: FilePlan) -> tuple[object, ...]:
    where = file.filter and file.filter.operands
    return file.layout.no_floor, file.styles, file.time, where, file.eligible


def count_repeats(values: Digests) -> int:
    """Count the values that equal an earlier one. The array may be overwritten."""
    # The stable sort merges rising runs, such as ids in order, in linear time.
    is_nearly_sorted = np.count_nonzero(values[1:] < values[:-1]) * _LONG_RUN < len(values)
    values.sort(kind="stable" if is_nearly_sorted else "quicksort")
    return int(np.count_nonzero(values[1:] == values[:-1]))


def _has_repeated_keys(log: StoredLog) -> bool:
    """Whether two auctions have the same key. A large log is tested in several passes."""
    passes = 2 ** max(0, math.ceil(math.log2(log.added * 48 / log.memory_limit)))
    mask = np.uint64(passes - 1)

    def keys_in_pass(number: int, batch: Auctions) -> Digests:
        values, key = batch.digest, batch.logged_key
        if isinstance(key, pl.Series) and key.dtype == pl.Int64:
            values = key.to_numpy().view(np.uint64)  # Ids often rise, and then they sort quickly.
        return values.compress(batch.digest & mask == number) if mask else values

    parts = (log.each(partial(keys_in_pass, number)) for number in range(passes))
    return any(count_repeats(np.concatenate(list(part))) for part in parts)
