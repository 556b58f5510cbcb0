"""Reading a log on one machine.

The first attempt takes each auction's rows to be together, and reduces every block as it comes.
If any key then turns up twice, the log is read again through hash partitions. There it is settled
which rows with one key are copies, and which are separate auctions.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import polars as pl

from reservekit.core.errors import InputError
from reservekit.core.progress import announce
from reservekit.core.workers import map_in_order
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.source import Task
from reservekit.logs.identity.copies import alike_in_sums, price_sums
from reservekit.logs.identity.dividers import BY_LINE
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.identity.grouping import Grouping, rows_kept, runs_of, settle_grouping
from reservekit.logs.identity.periods import period_changes_early, with_periods
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.reduce.catalog import Catalog, Recoding
from reservekit.logs.reduce.repeated_ids import count_repeats, count_repeats_in, make_digests_unique
from reservekit.logs.reduce.top_bids import (
    group_by_key,
    key_starts,
    reduce_rows,
    require_few_bidders,
    row_starts,
)
from reservekit.logs.rows.check import Rows, check_block
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.small_files import bundled, require_alike, second_look_on_failure
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.partitions import Partitions, rebatched, split_by_key
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auctions import NO_NAMES, Auctions

T = TypeVar("T")

_EDGE_ROWS = 2**12


class _ScatteredError(Exception):
    """Some key's rows are not together, or are not plainly one auction."""


def read_locally(plan: LogPlan, budget: Budget) -> tuple[StoredLog, ReadStats]:
    thorough = with_periods(plan)
    with suppress(_ScatteredError):
        if plan.layout.form != "bids":
            return _read_whole_auctions(plan, budget)
        if not period_changes_early(thorough):
            return _read_grouped(plan, budget)
    return _read_scattered(thorough, budget)


def reduce_whole_auctions(plan: LogPlan, rows: Rows) -> Auctions:
    """For the forms in which each line is an auction, whatever its key."""
    return reduce_rows(plan, rows, row_starts(rows))


def _read_whole_auctions(plan: LogPlan, budget: Budget) -> tuple[StoredLog, ReadStats]:
    catalog, census, log = _start(plan, budget)
    evidence, has_key = Evidence(), bool(plan.layout.auction)

    def reduce(rows: Rows) -> tuple[Auctions, pl.DataFrame | None]:
        sums = None if has_key or len(plan.files) == 1 else price_sums(rows)
        return catalog.adopt(rows.names).auctions(reduce_whole_auctions(plan, rows)), sums

    for auctions, sums in each_block(plan, budget, census, reduce):
        log.add(auctions)
        if sums is not None:
            evidence.note("sums", sums)
    final = catalog.finish()
    log.change(lambda _, batch: final.auctions(batch))
    log.close(final.names)
    if evidence.tables and alike_in_sums(evidence.table("sums")):
        raise _ScatteredError
    if log.added and not has_key:
        make_digests_unique(log)
    elif log.added and count_repeats_in(log):
        raise _ScatteredError
    return log, census


def _read_grouped(plan: LogPlan, budget: Budget) -> tuple[StoredLog, ReadStats]:
    catalog, census, log = _start(plan, budget)
    edges, ruling = Partitions(budget), Grouping.of(plan)
    # An id that comes again further down its file ends this attempt in any case.
    ruling = replace(ruling, unused=tuple(each for each in ruling.unused if each.words != BY_LINE))

    def reduce(rows: Rows) -> tuple[Auctions | None, pl.DataFrame]:
        """A block's first and last auctions may go on in its neighbours, so they wait.

        So do those that lie in two files or two periods.
        """
        starts, recoding = key_starts(rows), catalog.adopt(rows.names)
        waits = ruling.in_question(rows, starts)
        if waits is None:
            require_few_bidders(plan, rows, starts)
        if len(starts) <= 2 or (waits is not None and waits[1:-1].all()):
            return None, recoding.rows(rows).frame
        if waits is None:
            first, last = int(starts[1]), int(starts[-1])
            inner = reduce_rows(plan, rows[first:last], starts[1:-1] - first)
            outer = Rows(rows.frame[:first].vstack(rows.frame[last:]), rows.names)
        else:
            waits[[0, -1]] = True
            inner = reduce_rows(plan, *runs_of(rows, starts, ~waits))
            outer, _ = runs_of(rows, starts, waits)
        # An early sign, from an eighth of the auctions. All are checked at the end.
        if count_repeats(inner.digest[inner.digest < 2**61]):
            raise _ScatteredError
        return recoding.auctions(inner), recoding.rows(outer).frame

    def outer_rows() -> Iterator[pl.DataFrame]:
        for inner, outer in each_block(plan, budget, census, reduce):
            if inner is not None:
                log.add(inner)
            yield _copied(outer)

    for rows in rebatched(outer_rows(), _EDGE_ROWS):
        edges.add(split_by_key(rows))
    final = catalog.finish()
    log.change(lambda _, batch: final.auctions(batch))
    evidence = _add_partitions(plan, budget, log, final, edges, ruling)
    try:  # Only some rows are in this evidence, so whatever it finds is looked into again.
        stands = ruling.next(plan, evidence, rows_kept(census), final.names.bidder_count) is None
    except InputError:
        stands = False
    if not stands or (log.added and count_repeats_in(log)):
        raise _ScatteredError
    return log, census


def _copied(rows: pl.DataFrame) -> pl.DataFrame:
    """A slice, or texts taken from one, would hold the whole block in memory."""
    rows = rows.rechunk()
    return rows.with_columns(pl.col(pl.String) + "") if pl.String in rows.dtypes else rows


def _read_scattered(plan: LogPlan, budget: Budget) -> tuple[StoredLog, ReadStats]:
    catalog, census, _ = _start(plan, budget)
    partitions = Partitions(budget)
    for part in each_block(
        plan, budget, census, lambda rows: split_by_key(catalog.adopt(rows.names).rows(rows).frame)
    ):
        partitions.add(part)
    final = catalog.finish()

    def attempt(ruling: Grouping) -> tuple[StoredLog, Evidence]:
        log = StoredLog(budget, plan.has_floors)
        return log, _add_partitions(plan, budget, log, final, partitions, ruling)

    log = settle_grouping(plan, census, final.names.bidder_count, attempt)
    if log.added and not plan.layout.auction:
        make_digests_unique(log)
    return log, census


def _start(plan: LogPlan, budget: Budget) -> tuple[Catalog, ReadStats, StoredLog]:
    return Catalog(plan.needs.by), ReadStats(), StoredLog(budget, plan.has_floors)


def _add_partitions(
    plan: LogPlan,
    budget: Budget,
    log: StoredLog,
    final: Recoding,
    partitions: Partitions,
    ruling: Grouping,
) -> Evidence:
    """Add the auctions that lie in the partitions, with their `final` codes, and close the log."""

    def reduce(
        load: tuple[Callable[[], pl.DataFrame], float],
    ) -> tuple[Auctions | None, Evidence, float]:
        rows, starts = group_by_key(final.rows(Rows(load[0](), NO_NAMES)))
        return *ruling.reduce(plan, rows, starts), load[1]

    whole = Evidence()
    for auctions, evidence, done in map_in_order(reduce, partitions.loads(), budget.workers):
        announce("Grouping bids", done)
        whole.add(evidence)
        if auctions is not None:
            log.add(auctions.renamed(NO_NAMES))
    log.close(final.names)
    return whole


def each_block(
    plan: LogPlan, budget: Budget, census: ReadStats, work: Callable[[Rows], T]
) -> Iterator[T]:
    """The work's result for each block's checked rows, in order. Adds to the census."""
    total = sum(file.source.size for file in plan.files) or 1

    def tasks() -> Iterator[tuple[FilePlan, Task[Block], float]]:
        before = 0
        for file in bundled(plan.files, budget.block_rows // 2):
            with second_look_on_failure(file):
                for task in file.source.tasks(file.request(budget.block_rows)):
                    yield file, task, (before + task.done * file.source.size) / total
            before += file.source.size

    def run(item: tuple[FilePlan, Task[Block], float]) -> tuple[list[T], ReadStats, float]:
        file, task, done = item
        with second_look_on_failure(file):
            rows, counted = check_block(plan, file, block := task.parse())
            require_alike(plan, file, block, counted)
        del block
        return [work(rows)] if len(rows) else [], counted, done

    for results, counted, done in map_in_order(run, tasks(), budget.workers):
        announce("Reading", done)
        census.add(counted)
        yield from results
