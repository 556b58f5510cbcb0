"""Reads a log on Spark, with one pass over the files and one shuffle by auction."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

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
from reservekit.logs.engines.spark.stages import (
    Codebook,
    count_rows,
    log_changed,
    merge_summaries,
    read_pieces,
    reduce_partition,
)
from reservekit.logs.formats.text import TextSource
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.identity.grouping import Grouping, reduce_until_settled
from reservekit.logs.plan.period import empty_period_error
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

T = TypeVar("T")

PARTITION_ROWS = 2**24
FAN_IN = 32
_MERGED_AT_ONCE = 8


class SparkLog(AuctionLog):
    """A log whose batches of auctions stay on Spark's executors. `codebook` is a broadcast."""

    def __init__(self, cluster: Cluster, batches: Parts, codebook: Any, auctions: int) -> None:
        self.names = codebook.value.names
        self._cluster, self._batches, self._codebook = cluster, batches, codebook
        self._auctions = auctions

    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        """Measure every batch, and merge in a fixed tree so that task order changes no sum."""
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
    merge: Callable[[list[T]], T], results: Iterable[tuple[T, int]]
) -> Iterator[tuple[T, int]]:
    """Merge pairs of a result and its count of auctions. Yield one pair, or none for no input."""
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
    """Read a log on Spark. Return the plan that describes it, its auctions and its counts."""
    plan = plan.with_grouping_columns()
    cluster: Cluster | None = None
    try:
        if isinstance(table := plan.files[0].source.stored, CatalogSource):
            cluster = frames = table.cluster()
            return _read(cluster, plan, budget, *_table_parts(table, frames, plan))
        plan = for_executors(plan)
        session = open_session(plan.options, budget)
        cluster = (RddCluster if isinstance(session, ClassicSession) else FrameCluster)(session)
        return _read(cluster, plan, budget, *_file_parts(cluster, plan))
    except BaseException:
        if cluster is not None:
            cluster.close()
        raise


def _file_parts(cluster: Cluster, plan: LogPlan) -> tuple[Parts, int]:
    """Return the reading tasks for a log in files, and the number of partitions to shuffle to."""

    def count(ranges: list[TextSource]) -> list[int | None]:
        parts = cluster.spread(ranges)
        return cluster.run(parts, lambda _, own: map(count_lines, own), "Counting lines")

    tasks = divide(plan, cores := cluster.cores, count)
    rows = sum(estimated_rows(file.source) for file in plan.files)
    return cluster.spread(tasks), max(math.ceil(rows / PARTITION_ROWS), min(cores, len(tasks)))


def _table_parts(table: CatalogSource, cluster: FrameCluster, plan: LogPlan) -> tuple[Parts, int]:
    """Return the reading tasks for a catalog table, and the number of partitions to shuffle to."""
    [file] = plan.files
    table = table.during(plan.period, file.layout.time)
    if not (rows := cluster.query(table.frame.count, "Counting rows")):
        raise empty_period_error(plan.period)
    partitions = max(math.ceil(rows / PARTITION_ROWS), min(cluster.cores, rows // 2**16 + 1))
    return table.rows_for(file.source, file.request(0), cluster), partitions


def _read(
    cluster: Cluster, plan: LogPlan, budget: Budget, parts: Parts, partitions: int
) -> tuple[LogPlan, SparkLog, ReadStats]:
    sent = cluster.broadcast(plan)  # Functions that run on executors use this, and never `plan`.

    def read(task: int, items: Iterator[Any]) -> Iterator[object]:
        file = sent.value.files[0]
        if isinstance(file.source.stored, CatalogSource):
            items = iter([[replace(file, source=with_batches(file.source, task, items))]])
        return read_pieces(sent.value, partitions, task, next(items))

    def summarize(_: int, summaries: Iterator[Any]) -> Iterator[object]:
        return errors_as_values(merge_summaries(sent.value, summaries))

    shuffled = cluster.shuffle(parts, read, partitions + 1, reused=True)
    [(stats, names)] = cluster.run(shuffled, summarize, "Reading", only=partitions)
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

    def count(files: Sequence[FilePlan]) -> ReadStats:
        tasks, total = _file_parts(cluster, replace(plan, files=tuple(files)))[0], ReadStats()
        for each in cluster.run(
            tasks, lambda _, own: count_rows(sent.value, next(own)), "Counting copies"
        ):
            total.add(each)
        return total

    settled, kept = reduce_until_settled(plan, stats, names.bidder_count, attempt, count)
    cluster.done_with(shuffled)
    log = SparkLog(cluster, kept[0], codebook, kept[1])
    log.memory_limit, log.has_floors = budget.solver, settled.has_floors
    return settled, log, stats


def _with_counts_for_batches(_: int, items: Iterator[Any]) -> Iterator[object]:
    return (len(item) if isinstance(item, Auctions) else item for item in items)
