"""Reading a log on Spark: one pass over the files, and one shuffle by auction."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, Generic, NamedTuple, TypeVar

from reservekit.core.errors import ReservekitError
from reservekit.logs.engines.spark.catalog import CatalogSource, holding
from reservekit.logs.engines.spark.cluster import (
    Cluster,
    FrameCluster,
    Parts,
    Work,
    errors_as_values,
    errors_raised,
)
from reservekit.logs.engines.spark.pieces import count_lines, divide, estimated_rows, for_executors
from reservekit.logs.engines.spark.sessions import cluster_for_files, open_session
from reservekit.logs.engines.spark.stages import (
    Codebook,
    TaskSummary,
    log_changed,
    merge_summaries,
    read_pieces,
    reduce_parcels,
)
from reservekit.logs.formats.text import TextSource
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.identity.grouping import Grouping, settle_grouping
from reservekit.logs.identity.periods import with_periods
from reservekit.logs.plan.period import empty_period_error
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

PARTITION_ROWS = 2**24


T = TypeVar("T")

FAN_IN = 32
_MERGED_AT_ONCE = 8


@dataclass(frozen=True)
class _Partial(Generic[T]):
    """The result for some of the log, and how many auctions went into it."""

    value: T
    auctions: int


class SparkLog(AuctionLog):
    """`batches` holds `auctions` auctions, and `codebook` a broadcast."""

    def __init__(self, cluster: Cluster, batches: Parts, codebook: Any, auctions: int) -> None:
        self.names = codebook.value.names
        self._cluster, self._batches, self._codebook = cluster, batches, codebook
        self._auctions = auctions

    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        """A tree of merges. Its shape is fixed, so that no sum depends on which task is first."""
        level = self._batches
        work: Work = partial(_measure_partition, measure, merge, self._codebook)
        while level.size > FAN_IN:
            upwards = partial(_to_parents, FAN_IN, work)
            level = self._cluster.shuffle(level, upwards, math.ceil(level.size / FAN_IN))
            work = partial(_merge_children, merge)
        parts = errors_raised(part for _, part in self._cluster.run(level, work))
        whole = next(_merged(merge, parts), None)
        # Spark rebuilds a lost partition from the files, whatever they hold by then.
        if whole is None or whole.auctions != self._auctions:
            raise log_changed()
        return whole.value


_Numbered = tuple[int, _Partial[T] | ReservekitError]


def _measure_partition(
    measure: Callable[[Auctions], T],
    merge: Callable[[list[T]], T],
    codebook: Any,
    number: int,
    stored: Iterable[object],
) -> Iterator[_Numbered[T]]:
    parts = (
        _Partial(measure(batch.renamed(codebook.value.names)), len(batch))
        for batch in errors_raised(stored)
        if isinstance(batch, Auctions)
    )
    return ((number, part) for part in errors_as_values(_merged(merge, parts)))


def _to_parents(
    fan_in: int, work: Work, number: int, items: Iterator[Any]
) -> Iterator[tuple[int, object]]:
    return ((number // fan_in, result) for result in work(number, items))


def _merge_children(
    merge: Callable[[list[T]], T], number: int, children: Iterable[_Numbered[T]]
) -> Iterator[_Numbered[T]]:
    parts = errors_raised(part for _, part in sorted(children, key=itemgetter(0)))
    return ((number, part) for part in errors_as_values(_merged(merge, parts)))


def _merged(merge: Callable[[list[T]], T], parts: Iterable[_Partial[T]]) -> Iterator[_Partial[T]]:
    """One result for all the parts, or none if there are none."""
    values: list[T] = []
    auctions = 0
    for part in parts:
        if len(values) == _MERGED_AT_ONCE:
            values = [merge(values)]
        values.append(part.value)
        auctions += part.auctions
    if values:
        yield _Partial(merge(values), auctions)


def read_on_spark(plan: LogPlan, budget: Budget) -> tuple[SparkLog, ReadStats]:
    """Like `read_locally`. The budget is the driver's."""
    plan = with_periods(plan)
    table = plan.files[0].source.stored
    if isinstance(table, CatalogSource):
        frames = table.cluster()
        return _read(frames, plan, budget, partial(_table_parts, frames, table, plan))
    plan = for_executors(plan)
    cluster = cluster_for_files(open_session(plan.options, budget))
    return _read(cluster, plan, budget, partial(_file_parts, cluster, plan))


class _Reading(NamedTuple):
    """`pieces` gives the pieces of the log that one of the `parts` stands for."""

    parts: Parts
    pieces: Callable[[LogPlan, int, Iterator[Any]], Sequence[FilePlan]]
    partitions: int


def _file_parts(cluster: Cluster, plan: LogPlan) -> _Reading:
    cores = cluster.cores
    tasks = divide(
        plan, cores, lambda ranges: cluster.run(cluster.spread(ranges), _survey, "Counting lines")
    )
    rows = sum(estimated_rows(file.source) for file in plan.files)
    partitions = max(math.ceil(rows / PARTITION_ROWS), min(cores, len(tasks)))
    return _Reading(cluster.spread(tasks), _as_divided, partitions)


def _table_parts(cluster: FrameCluster, table: CatalogSource, plan: LogPlan) -> _Reading:
    [file] = plan.files
    table = table.during(plan.period, file.layout.time)
    rows = cluster.asked(table.frame.count, "Counting rows")
    if not rows:
        raise empty_period_error(plan.period)
    partitions = max(math.ceil(rows / PARTITION_ROWS), min(cluster.cores, rows // 2**16 + 1))
    return _Reading(table.rows_for(file.source, file.request(0), cluster), _as_sent, partitions)


def _read(
    cluster: Cluster, plan: LogPlan, budget: Budget, divided: Callable[[], _Reading]
) -> tuple[SparkLog, ReadStats]:
    try:
        (parts, pieces, partitions), sent_plan = divided(), cluster.broadcast(plan)
        read = partial(_read_task, sent_plan, pieces, partitions)
        shuffled = cluster.shuffle(parts, read, partitions + 1, reused=True)
        settle = partial(_settle_task, sent_plan)
        [(census, names)] = cluster.run(shuffled, settle, "Reading", only=partitions)

        codebook = cluster.broadcast(Codebook.of(names))

        def attempt(ruling: Grouping) -> tuple[tuple[Parts, int], Evidence]:
            reduce = partial(_reduce_task, sent_plan, ruling, codebook, budget.solver, partitions)
            batches, evidence, auctions = cluster.keep(shuffled, reduce), Evidence(), 0
            for item in cluster.run(batches, _count_task, "Grouping bids"):
                if isinstance(item, Evidence):
                    evidence.add(item)
                else:
                    auctions += item
            return (batches, auctions), evidence

        batches, auctions = settle_grouping(plan, census, names.bidder_count, attempt)
        cluster.done_with(shuffled)
    except BaseException:
        cluster.close()
        raise
    log = SparkLog(cluster, batches, codebook, auctions)
    log.memory_limit, log.has_floors = budget.solver, plan.has_floors
    return log, census


def _survey(_: int, ranges: Iterator[TextSource]) -> Iterator[int | None]:
    return map(count_lines, ranges)


def _as_divided(plan: LogPlan, task: int, items: Iterator[list[FilePlan]]) -> list[FilePlan]:
    return next(items)


def _as_sent(plan: LogPlan, task: int, batches: Iterator[Any]) -> list[FilePlan]:
    return [replace(file, source=holding(file.source, task, batches)) for file in plan.files]


def _read_task(
    plan: Any, pieces: Any, partitions: int, task: int, items: Iterator[Any]
) -> Iterator[object]:
    return read_pieces(plan.value, partitions, task, pieces(plan.value, task, items))


def _settle_task(plan: Any, _: int, accounts: Iterator[TaskSummary]) -> Iterator[object]:
    return errors_as_values(merge_summaries(plan.value, accounts))


def _reduce_task(
    plan: Any,
    ruling: Grouping,
    codebook: Any,
    memory_limit: float,
    partitions: int,
    number: int,
    items: Iterator[Any],
) -> Iterator[object]:
    parcels = (parcel for parcel in items if number < partitions)
    reduced = reduce_parcels(plan.value, ruling, codebook.value, memory_limit, parcels)
    return errors_as_values(reduced)


def _count_task(_: int, items: Iterator[Any]) -> Iterator[object]:
    """Each batch's count of auctions, and the evidence and errors as they are."""
    return (len(item) if isinstance(item, Auctions) else item for item in items)
