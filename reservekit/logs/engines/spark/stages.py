"""The work that executors do before and after the shuffle. Nothing here needs Spark.

A reading task sends its checked rows to the partitions, and a `TaskSummary` to one extra partition.
Counts travel as data because Spark keeps one copy of that, however often a task is run.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, Ints, mix_bits, order_by, run_lengths
from reservekit.core.errors import InputError, ReservekitError
from reservekit.logs.engines.spark.cluster import errors_raised
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.identity.grouping import Grouping, make_digests_unique
from reservekit.logs.parse.digests import digest_keys
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.reduce.catalog import Catalog
from reservekit.logs.reduce.top_bids import reduce_whole_auctions, row_starts
from reservekit.logs.rows.check import Rows, check_block
from reservekit.logs.rows.stats import MOST_REJECTS_LISTED, ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.partitions import Partitions, rebatched, split_by_key
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auctions import NO_NAMES, UNNAMED, Auctions, Names

_TASK_BYTES = 1e9
_ROWS_PER_PARTITION = 2**12
_MOST_ROWS_HELD = 2**22


def log_changed() -> InputError:
    return InputError(
        "the log changed while Spark was reading it", "Run again on files that are complete."
    )


@dataclass(frozen=True)
class Codebook:
    """A whole log's segments and bidders, with a 64-bit digest of each name.

    Final codes are known only after the log is read, so rows cross the shuffle with digests.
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
        """Return the rows with final codes in place of the digests of segments and bidders."""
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
    """Return the digests of segments and bidders by code. The last is for an `UNNAMED` bidder."""
    segment: Digests = np.ones(names.segment_count, np.uint64)
    for column in names.segments:
        segment = mix_bits(segment) ^ digest_keys(column)
    return {"segment": segment, "bidder": digest_keys(names.bidders.extend_constant("", 1))}


@dataclass(frozen=True)
class TaskSummary:
    """The counts and names that one reading task collected, and the error that ended it, if any."""

    task: int
    stats: ReadStats
    names: Names
    error: ReservekitError | None


def read_pieces(
    plan: LogPlan, partitions: int, task: int, pieces: Sequence[FilePlan]
) -> Iterator[tuple[int, pl.DataFrame | ReservekitError | TaskSummary]]:
    """Yield batches of checked rows with their partition numbers, and last the task's summary."""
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


def count_rows(plan: LogPlan, pieces: Sequence[FilePlan]) -> Iterator[ReadStats]:
    """Yield the counts of each block of some pieces, without keeping their rows."""
    return (stats for _, stats in _checked(plan, pieces))


def _checked(plan: LogPlan, pieces: Sequence[FilePlan]) -> Iterator[tuple[Rows, ReadStats]]:
    for piece in pieces:
        for task in piece.source.tasks(piece.request(_task_budget().block_rows)):
            yield check_block(plan, piece, task.parse())


def merge_summaries(
    plan: LogPlan, summaries: Iterable[TaskSummary]
) -> Iterator[tuple[ReadStats, Names]]:
    """Yield the counts and names of the whole log, or raise the error that comes first in it."""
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
    """Yield a partition's `Evidence`, and then its auctions, with final codes but no names."""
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
    """Return each row's partition, from a digest. Polars' own hash may differ between machines."""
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
