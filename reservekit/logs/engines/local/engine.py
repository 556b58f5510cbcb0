"""Reading a log on one machine.

The first attempt takes each auction's rows to be together, and reduces every block as it comes.
If any key then turns up twice, the log is read again through hash partitions.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import polars as pl

from reservekit.core.progress import announce
from reservekit.core.workers import map_in_order
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.source import Task
from reservekit.logs.parse.census import Census
from reservekit.logs.parse.rows import Rows, check_block
from reservekit.logs.plan import FilePlan, LogPlan
from reservekit.logs.reduce.catalog import Catalog
from reservekit.logs.reduce.repeated_ids import count_repeats, count_repeats_in, tell_apart
from reservekit.logs.reduce.top_bids import key_starts, reduce_rows, require_few_bidders, row_starts
from reservekit.logs.small_files import bundled, require_alike, second_look_on_failure
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.partitions import Partitions, gathered, grouped, split
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auctions import Auctions

T = TypeVar("T")

_EDGE_ROWS = 2**12


class _ScatteredError(Exception):
    """Some auction's rows are not together."""


def read_locally(plan: LogPlan, budget: Budget) -> tuple[StoredLog, Census]:
    if plan.layout.form != "bids":
        return _read_whole_auctions(plan, budget)
    try:
        return _read_grouped(plan, budget)
    except _ScatteredError:
        pass
    return _read_scattered(plan, budget)


def reduce_whole_auctions(plan: LogPlan, rows: Rows) -> Auctions:
    """For the forms in which each line is an auction, whatever its key."""
    return reduce_rows(plan, rows, row_starts(rows))


def _read_whole_auctions(plan: LogPlan, budget: Budget) -> tuple[StoredLog, Census]:
    catalog, census, log = _start(plan, budget)

    def reduce(rows: Rows) -> Auctions:
        return catalog.adopt(rows.names).auctions(reduce_whole_auctions(plan, rows))

    for auctions in each_block(plan, budget, census, reduce):
        log.add(auctions)
    final = catalog.finish()
    log.change(lambda _, batch: final.auctions(batch))
    log.close(final.names)
    if log.added and plan.layout.auction:
        census.repeated_keys = count_repeats_in(log)
    elif log.added:
        tell_apart(log)
    return log, census


def _read_grouped(plan: LogPlan, budget: Budget) -> tuple[StoredLog, Census]:
    catalog, census, log = _start(plan, budget)
    edges = Partitions(budget)

    def reduce(rows: Rows) -> tuple[Auctions | None, pl.DataFrame]:
        """A block's first and last auctions may go on in its neighbours, so they wait."""
        starts, recoding = key_starts(rows), catalog.adopt(rows.names)
        require_few_bidders(plan, rows, starts)
        if len(starts) <= 2:
            return None, recoding.rows(rows).frame
        first, last = int(starts[1]), int(starts[-1])
        inner = reduce_rows(plan, rows[first:last], starts[1:-1] - first)
        # An early sign, from an eighth of the auctions. All are checked at the end.
        if count_repeats(inner.digest[inner.digest < 2**61]):
            raise _ScatteredError
        outer = Rows(rows.frame[:first].vstack(rows.frame[last:]), rows.names)
        return recoding.auctions(inner), recoding.rows(outer).frame

    def outer_rows() -> Iterator[pl.DataFrame]:
        for inner, outer in each_block(plan, budget, census, reduce):
            if inner is not None:
                log.add(inner)
            yield _copied(outer)

    for rows in gathered(outer_rows(), _EDGE_ROWS):
        edges.add(split(rows))
    _add_partitions(plan, budget, log, catalog, edges)
    if log.added and count_repeats_in(log):
        raise _ScatteredError
    return log, census


def _copied(rows: pl.DataFrame) -> pl.DataFrame:
    """A slice, or texts taken from one, would hold the whole block in memory."""
    rows = rows.rechunk()
    return rows.with_columns(pl.col(pl.String) + "") if pl.String in rows.dtypes else rows


def _read_scattered(plan: LogPlan, budget: Budget) -> tuple[StoredLog, Census]:
    catalog, census, log = _start(plan, budget)
    partitions = Partitions(budget)
    for part in each_block(
        plan, budget, census, lambda rows: split(catalog.adopt(rows.names).rows(rows).frame)
    ):
        partitions.add(part)
    _add_partitions(plan, budget, log, catalog, partitions)
    return log, census


def _start(plan: LogPlan, budget: Budget) -> tuple[Catalog, Census, StoredLog]:
    return Catalog(plan.needs.by), Census(), StoredLog(budget, plan.has_floors)


def _add_partitions(
    plan: LogPlan, budget: Budget, log: StoredLog, catalog: Catalog, partitions: Partitions
) -> None:
    """Give the log its final codes, and then the auctions that lie in the partitions."""
    final = catalog.finish()
    log.change(lambda _, batch: final.auctions(batch))

    def reduce(load: tuple[Callable[[], pl.DataFrame], float]) -> tuple[Auctions, float]:
        rows, starts = grouped(final.rows(Rows(load[0](), catalog.pending)))
        return reduce_rows(plan, rows, starts).renamed(catalog.pending), load[1]

    for auctions, done in map_in_order(reduce, partitions.loads(), budget.workers):
        announce("Grouping bids", done)
        log.add(auctions)
    log.close(final.names)


def each_block(
    plan: LogPlan, budget: Budget, census: Census, work: Callable[[Rows], T]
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

    def run(item: tuple[FilePlan, Task[Block], float]) -> tuple[list[T], Census, float]:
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
