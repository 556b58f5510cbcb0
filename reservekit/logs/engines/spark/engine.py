"""Reading a log on Spark: one pass over the files, and one shuffle by auction."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from reservekit.core.errors import ReservekitError
from reservekit.core.progress import announce
from reservekit.logs.engines.spark.cluster import Cluster
from reservekit.logs.engines.spark.failures import errors_as_values
from reservekit.logs.engines.spark.labels import Codebook
from reservekit.logs.engines.spark.log import SparkLog
from reservekit.logs.engines.spark.pieces import divide, estimated_rows, shared
from reservekit.logs.engines.spark.ranges import count_lines
from reservekit.logs.engines.spark.requirements import spark_settings
from reservekit.logs.engines.spark.stages import (
    Repeats,
    read_pieces,
    reduce_parcels,
    settle_accounts,
)
from reservekit.logs.parse.census import Census
from reservekit.logs.plan import FilePlan, LogPlan
from reservekit.logs.spill.memory import Budget
from reservekit.market.auctions import Auctions

PARTITION_ROWS = 2**24


def read_on_spark(plan: LogPlan, budget: Budget) -> tuple[SparkLog, Census]:
    """Like `read_locally`. The budget is the driver's."""
    plan = shared(plan)
    announce("Starting Spark")
    cluster = Cluster(spark_settings(plan.options), budget)
    try:
        return _read(cluster, plan, budget)
    except BaseException:
        cluster.close()
        raise


def _read(cluster: Cluster, plan: LogPlan, budget: Budget) -> tuple[SparkLog, Census]:
    cores = cluster.cores
    tasks = divide(
        plan,
        cores,
        lambda ranges: cluster.run(cluster.spread(ranges).map(count_lines), "Counting lines"),
    )
    rows = sum(estimated_rows(file.source) for file in plan.files)
    partitions = max(math.ceil(rows / PARTITION_ROWS), min(cores, len(tasks)))
    sent_plan = cluster.broadcast(plan)
    shuffled = (
        cluster.spread(list(enumerate(tasks)))
        .flatMap(partial(_read_task, sent_plan, partitions))
        .partitionBy(partitions + 1, int)
    )
    accounts = shuffled.mapPartitions(partial(_settle_task, sent_plan))
    [(census, names)] = cluster.run(accounts, "Reading", only=partitions)

    codebook = cluster.broadcast(Codebook.of(names))
    reduce = partial(_reduce_task, sent_plan, codebook, budget.solver, partitions)
    batches = cluster.persist(shuffled.mapPartitionsWithIndex(reduce))
    counts = cluster.run(batches.map(_count), "Grouping bids")
    census.repeated_keys = sum(repeats for _, repeats in counts)
    log = SparkLog(cluster, batches, codebook, sum(auctions for auctions, _ in counts))
    log.memory_limit, log.has_floors = budget.solver, plan.has_floors
    return log, census


def _read_task(plan: Any, partitions: int, task: tuple[int, list[FilePlan]]) -> Iterator[object]:
    return read_pieces(plan.value, partitions, *task)


def _settle_task(plan: Any, items: Iterable[tuple[int, Any]]) -> Iterator[object]:
    return errors_as_values(settle_accounts(plan.value, (account for _, account in items)))


def _reduce_task(
    plan: Any,
    codebook: Any,
    memory_limit: float,
    partitions: int,
    number: int,
    items: Iterable[tuple[int, Any]],
) -> Iterator[object]:
    parcels = (parcel for _, parcel in items if number < partitions)
    return errors_as_values(reduce_parcels(plan.value, codebook.value, memory_limit, parcels))


def _count(item: Auctions | Repeats | ReservekitError) -> tuple[int, int] | ReservekitError:
    """The auctions and the repeated keys that an item stands for."""
    if isinstance(item, ReservekitError):
        return item
    return (0, item.count) if isinstance(item, Repeats) else (len(item), 0)
