"""Reads a log on Spark, with one pass over the files and one shuffle by auction.

Code for the executors comes first in this file, and then code for the driver. Each reading task
shuffles its rows by auction, and sends its row counts to one extra partition. A Spark accumulator
is not used for the counts, because it would count a retried task twice.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, Ints, mix_bits, order_by, run_lengths
from reservekit.core.errors import InputError, ReservekitError
from reservekit.logs.engines.spark.catalog import CatalogSource, with_batches
from reservekit.logs.engines.spark.cluster import (
    Cluster,
    FrameCluster,
    Parts,
    RddCluster,
    Work,
    errors_as_values,
    errors_raised,
)
from reservekit.logs.engines.spark.pieces import count_lines, divide, estimated_rows, for_executors
from reservekit.logs.engines.spark.sessions import ClassicSession, open_session
from reservekit.logs.formats.text import TextSource
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.identity.grouping import Grouping, make_digests_unique, reduce_until_settled
from reservekit.logs.parse.digests import digest_keys
from reservekit.logs.plan.period import empty_period_error
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.reduce.catalog import Catalog
from reservekit.logs.reduce.top_bids import reduce_whole_auctions, row_starts
from reservekit.logs.rows.check import Rows, check_block
from reservekit.logs.rows.stats import MOST_REJECTS_LISTED, ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.partitions import Partitions, rebatched, split_by_key
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auctions import NO_NAMES, UNNAMED, Auctions, Names
from reservekit.market.log import AuctionLog

T = TypeVar("T")

PARTITION_ROWS = 2**24
FAN_IN = 32
_MERGED_AT_ONCE = 8
_TASK_BYTES = 1e9
_ROWS_PER_PARTITION = 2**12
_MOST_ROWS_HELD = 2**22


def log_changed() -> InputError:
    return InputError(
        "the log changed while Spark was reading it", "Run again on files that are complete."
    )


@dataclass(frozen=True)
class Codebook:
    """Maps 64-bit hashes of segment and bidder names to the integer codes used for the whole log.

    The codes are known only after the log is read, so rows carry hashes through Spark's shuffle.
    """

    names: Names
    digests: dict[str, Digests]

    @staticmethod
    def of(names: Names) -> "Codebook":
        digests = _digests(names)
        for column, own in digests.items():
            if len(np.unique(own)) < len(own):
                raise InputError(
                    f"two {column} names have one 64-bit digest, so Spark cannot tell them apart",
                    "Use --engine local.",
                )
        return Codebook(names, digests)

    def with_codes(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Replace each hash of a segment or bidder name in the rows by its integer code."""
        for column, digests in self.digests.items():
            codes = np.arange(len(digests), dtype=np.int32)
            if column == "bidder":
                codes[-1] = UNNAMED
            found = frame[column].replace_strict(pl.Series(digests), pl.Series(codes), default=None)
            if found.has_nulls():
                raise log_changed()
            frame = frame.with_columns(found)
        return frame


def _digests(names: Names) -> dict[str, Digests]:
    """Return a hash of each segment and bidder name, and a last one for bids with no bidder."""
    segment: Digests = np.ones(names.segment_count, np.uint64)
    for column in names.segments:
        segment = mix_bits(segment) ^ digest_keys(column)
    return {"segment": segment, "bidder": digest_keys(names.bidders.extend_constant("", 1))}


@dataclass(frozen=True)
class TaskSummary:
    """What one Spark task read: its row counts, its segment and bidder names, and any error."""

    task: int
    stats: ReadStats
    names: Names
    error: ReservekitError | None


def read_pieces(
    plan: LogPlan, partitions: int, task: int, pieces: Sequence[FilePlan]
) -> Iterator[tuple[int, pl.DataFrame | ReservekitError | TaskSummary]]:
    """Read one Spark task's share of the files. Yield (partition, rows) pairs, then a summary."""
    catalog, stats = Catalog(plan.needs.by), ReadStats()

    def frames() -> Iterator[pl.DataFrame]:
        for rows, counted in _checked(plan, pieces):
            stats.add(counted)
            if len(rows):
                catalog.adopt(rows.names)
                part = _partition_of(plan, rows, partitions)
                digests = _digests(rows.names).items()
                coded = {name: own[rows.frame[name].to_numpy()] for name, own in digests}
                yield rows.frame.with_columns(**coded, partition=part)

    failure = None
    try:
        for frame in rebatched(frames(), min(partitions * _ROWS_PER_PARTITION, _MOST_ROWS_HELD)):
            yield from _by_partition(frame)
    except ReservekitError as error:
        failure = error
        # If this is a rerun after an executor was lost, nothing will read the summary.
        yield from ((part, error) for part in range(partitions))
    yield partitions, TaskSummary(task, stats, catalog.finish().names, failure)


def _checked(plan: LogPlan, pieces: Sequence[FilePlan]) -> Iterator[tuple[Rows, ReadStats]]:
    for piece in pieces:
        for task in piece.source.tasks(piece.request(_task_budget().block_rows)):
            yield check_block(plan, piece, task.parse())


def merge_summaries(
    plan: LogPlan, summaries: Iterable[TaskSummary]
) -> Iterator[tuple[ReadStats, Names]]:
    """Combine all Spark tasks' row counts and key values, or raise the log's earliest error."""
    catalog = Catalog(plan.needs.by)
    by_task: dict[int, tuple[ReadStats, ReservekitError | None]] = {}
    for summary in summaries:
        catalog.adopt(summary.names)
        by_task[summary.task] = summary.stats, summary.error
        room = MOST_REJECTS_LISTED  # Only the log's first bad rows are kept.
        for task in sorted(by_task) if summary.stats.rejects else ():
            del (rejects := by_task[task][0].rejects)[room:]
            room -= len(rejects)
    total = ReadStats()
    for _, (stats, error) in sorted(by_task.items()):
        total.add(stats)
        if error is not None:
            raise error
    yield total, catalog.finish().names


def reduce_partition(
    grouping: Grouping,
    codebook: Codebook,
    memory_limit: float,
    batches: Iterable[pl.DataFrame | ReservekitError],
) -> Iterator[Auctions | Evidence]:
    """Group a partition's rows into auctions. Yield statistics for warnings, then the auctions."""
    plan, budget = grouping.plan, _task_budget()
    log, waiting, whole = StoredLog(budget, plan.has_floors), Partitions(budget), Evidence()
    log.memory_limit = memory_limit
    for frame in rebatched(errors_raised(batches), budget.block_rows):
        waiting.add(split_by_key(codebook.with_codes(frame)))
    for load, _ in waiting.loads():
        auctions, evidence = _reduce(grouping, Rows(load(), codebook.names))
        whole.add(evidence)
        if auctions is not None:
            log.add(auctions.renamed(NO_NAMES))
    if log.added and not plan.layout.auction:
        make_digests_unique(log)
    yield whole
    yield from log.each(lambda batch: batch)


def _reduce(grouping: Grouping, rows: Rows) -> tuple[Auctions | None, Evidence]:
    with suppress(InputError):
        auctions, evidence = grouping.apply(rows)
        if auctions is not None:
            return auctions, evidence
    # Rows arrive in any order, and the line that an error names depends on the order.
    return grouping.apply(rows[order_by(rows.frame["origin"].to_numpy())])


def _partition_of(plan: LogPlan, rows: Rows, partitions: int) -> Ints:
    """Pick each row's partition by a stable hash of its auction. Polars' hash varies by machine."""
    if plan.layout.auction:
        digest = digest_keys(rows.frame["key"])
    else:
        sizes = run_lengths(row_starts(rows), len(rows))
        digest = np.repeat(reduce_whole_auctions(plan, rows).digest, sizes)
    return ((digest >> np.uint64(32)) * np.uint64(partitions) >> np.uint64(32)).astype(np.int32)


def _by_partition(frame: pl.DataFrame) -> Iterator[tuple[int, pl.DataFrame]]:
    parts = frame.partition_by("partition", as_dict=True, include_key=False)
    return ((part, rows) for (part,), rows in parts.items())


def _task_budget() -> Budget:
    """Return the memory budget of one task, which spills to the executor's own scratch folder."""
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
    return Budget(_TASK_BYTES, folder or None, most_workers=1)


class SparkLog(AuctionLog):
    """A log whose auctions stay on Spark's executors, and are processed there in batches."""

    def __init__(self, cluster: Cluster, batches: Parts, codebook: Any, auctions: int) -> None:
        self.names = codebook.value.names
        self._cluster, self._batches, self._codebook = cluster, batches, codebook
        self._auctions = auctions

    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        """Map `measure` over the batches and `merge` the results, in a fixed, repeatable order."""
        level, codebook = self._batches, self._codebook

        def measure_part(number: int, stored: Iterator[Any]) -> Iterator[object]:
            batches = (each for each in errors_raised(stored) if isinstance(each, Auctions))
            results = ((measure(each.renamed(codebook.value.names)), len(each)) for each in batches)
            return ((number, each) for each in errors_as_values(_merged(merge, results)))

        def merge_children(number: int, children: Iterator[Any]) -> Iterator[object]:
            results = errors_raised(each for _, each in sorted(children, key=itemgetter(0)))
            return ((number, each) for each in errors_as_values(_merged(merge, results)))

        work: Work = measure_part
        while level.size > FAN_IN:
            upwards = partial(_to_parents, FAN_IN, work)
            level = self._cluster.shuffle(level, upwards, math.ceil(level.size / FAN_IN))
            work = merge_children
        results = errors_raised(each for _, each in self._cluster.run(level, work))
        whole = next(_merged(merge, results), None)
        # Spark rebuilds a lost partition from the files, whatever they hold by then.
        if whole is None or whole[1] != self._auctions:
            raise log_changed()
        return whole[0]


def _to_parents(fan_in: int, work: Work, number: int, items: Iterator[Any]) -> Iterator[object]:
    return ((number // fan_in, result) for result in work(number, items))


def _merged(
    merge: Callable[[list[T]], T], results: Iterator[tuple[T, int]]
) -> Iterator[tuple[T, int]]:
    """Merge (result, auction count) pairs into one, and yield it unless there were none."""
    values: list[T] = []
    auctions = 0
    for value, count in results:
        if len(values) == _MERGED_AT_ONCE:
            values = [merge(values)]
        values.append(value)
        auctions += count
    if values:
        yield merge(values), auctions


def read_on_spark(plan: LogPlan, budget: Budget) -> tuple[LogPlan, SparkLog, ReadStats]:
    """Read a log on Spark. Return the updated reading plan, the auctions and the row counts."""
    with _started(plan.with_grouping_columns(), budget) as (cluster, plan, parts, partitions):
        return _read(cluster, plan, budget, parts, partitions)


def rows_on_spark(plan: LogPlan, budget: Budget, stats: ReadStats) -> Iterator[Rows]:
    """Parse a log on Spark, and yield its rows on the driver, one small partition at a time."""
    with _started(plan, budget, budget.block_rows) as (cluster, plan, parts, partitions):
        shuffled, counted, names = _shuffled(cluster, cluster.broadcast(plan), parts, partitions)
        stats.add(counted)
        codebook = Codebook.of(names)
        for number in range(partitions):
            if frames := cluster.run(shuffled, lambda _, items: items, "Reading", only=number):
                frame = pl.concat(frames).sort("origin", maintain_order=True)
                yield Rows(codebook.with_codes(frame), names)
        cluster.done_with(shuffled)
        cluster.close()


@contextmanager
def _started(
    plan: LogPlan, budget: Budget, most_rows: int | None = None
) -> Iterator[tuple[Cluster, LogPlan, Parts, int]]:
    """Yield a cluster, the plan for its executors, the reading tasks and how many partitions."""
    cluster: Cluster | None = None
    most_rows = most_rows or PARTITION_ROWS
    try:
        if isinstance(table := plan.files[0].source.stored, CatalogSource):
            cluster = frames = table.cluster()
            yield cluster, plan, *_table_parts(table, frames, plan, most_rows)
        else:
            plan = for_executors(plan)
            session = open_session(plan.options, budget)
            cluster = (RddCluster if isinstance(session, ClassicSession) else FrameCluster)(session)
            yield cluster, plan, *_file_parts(cluster, plan, most_rows)
    except BaseException:
        if cluster is not None:
            cluster.close()
        raise


def _file_parts(cluster: Cluster, plan: LogPlan, most_rows: int) -> tuple[Parts, int]:
    """Return the reading tasks for a log in files, and the number of partitions to shuffle to."""

    def count(ranges: list[TextSource]) -> list[int | None]:
        parts = cluster.spread(ranges)
        return cluster.run(parts, lambda _, own: map(count_lines, own), "Counting lines")

    tasks = divide(plan, cores := cluster.cores, count)
    rows = sum(estimated_rows(file.source) for file in plan.files)
    return cluster.spread(tasks), max(math.ceil(rows / most_rows), min(cores, len(tasks)))


def _table_parts(
    table: CatalogSource, cluster: FrameCluster, plan: LogPlan, most_rows: int
) -> tuple[Parts, int]:
    """Return the reading tasks for a catalog table, and the number of partitions to shuffle to."""
    [file] = plan.files
    table = table.during(plan.period, file.layout.time)
    if not (rows := cluster.query(table.frame.count, "Counting rows")):
        raise empty_period_error(plan.period)
    partitions = max(math.ceil(rows / most_rows), min(cluster.cores, rows // 2**16 + 1))
    return table.rows_for(file.source, file.request(0), cluster), partitions


def _shuffled(
    cluster: Cluster, sent: Any, parts: Parts, partitions: int
) -> tuple[Parts, ReadStats, Names]:
    """Parse the log of the broadcast plan `sent`. Return its rows by auction, counts and names."""

    def read(task: int, items: Iterator[Any]) -> Iterator[object]:
        file = sent.value.files[0]
        if isinstance(file.source.stored, CatalogSource):
            items = iter([[replace(file, source=with_batches(file.source, task, items))]])
        return read_pieces(sent.value, partitions, task, next(items))

    def summarize(_: int, summaries: Iterator[Any]) -> Iterator[object]:
        return errors_as_values(merge_summaries(sent.value, summaries))

    shuffled = cluster.shuffle(parts, read, partitions + 1, reused=True)
    [(stats, names)] = cluster.run(shuffled, summarize, "Reading", only=partitions)
    return shuffled, stats, names


def _read(
    cluster: Cluster, plan: LogPlan, budget: Budget, parts: Parts, partitions: int
) -> tuple[LogPlan, SparkLog, ReadStats]:
    sent = cluster.broadcast(plan)  # Functions that run on executors use this, and never `plan`.
    shuffled, stats, names = _shuffled(cluster, sent, parts, partitions)
    codebook = cluster.broadcast(Codebook.of(names))

    def attempt(grouping: Grouping) -> tuple[tuple[Parts, int], Evidence]:
        sent_grouping = cluster.broadcast(grouping)

        def reduce(number: int, items: Iterator[Any]) -> Iterator[object]:
            rows = (each for each in items if number < partitions)
            reduced = reduce_partition(sent_grouping.value, codebook.value, budget.solver, rows)
            return errors_as_values(reduced)

        batches, evidence, auctions = cluster.keep(shuffled, reduce), Evidence(), 0
        for item in cluster.run(batches, _with_counts_for_batches, "Grouping bids"):
            if isinstance(item, Evidence):
                evidence.add(item)
            else:
                auctions += item
        return (batches, auctions), evidence

    def count_rows(_: int, items: Iterator[Any]) -> Iterator[ReadStats]:
        return (counts for _, counts in _checked(sent.value, next(items)))

    def count(files: Sequence[FilePlan]) -> ReadStats:
        tasks, total = (
            _file_parts(cluster, replace(plan, files=tuple(files)), PARTITION_ROWS)[0],
            ReadStats(),
        )
        for each in cluster.run(tasks, count_rows, "Counting copies"):
            total.add(each)
        return total

    settled, kept = reduce_until_settled(plan, stats, names.bidder_count, attempt, count)
    cluster.done_with(shuffled)
    log = SparkLog(cluster, kept[0], codebook, kept[1])
    log.memory_limit, log.has_floors = budget.solver, settled.has_floors
    return settled, log, stats


def _with_counts_for_batches(_: int, items: Iterator[Any]) -> Iterator[object]:
    return (len(item) if isinstance(item, Auctions) else item for item in items)
