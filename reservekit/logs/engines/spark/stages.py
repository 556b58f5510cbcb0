"""What executors do on each side of the shuffle. Nothing here needs Spark."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, Ints, mix_bits, order_by, run_lengths
from reservekit.core.errors import InputError, ReservekitError
from reservekit.logs.engines.local import reduce_whole_auctions
from reservekit.logs.engines.spark.cluster import errors_raised
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.identity.grouping import Grouping
from reservekit.logs.parse.digests import digest_keys
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.reduce.catalog import Catalog
from reservekit.logs.reduce.repeated_ids import make_digests_unique
from reservekit.logs.reduce.top_bids import group_by_key, row_starts
from reservekit.logs.rows.check import Rows, check_block
from reservekit.logs.rows.stats import MOST_REJECTS_LISTED, ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.partitions import Partitions, rebatched, split_by_key
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auctions import NO_NAMES, UNNAMED, Auctions, Names

_TASK_BYTES = 1e9
_PARCEL_ROWS = 2**12
_MOST_ROWS_HELD = 2**22


def log_changed() -> InputError:
    return InputError(
        "the log changed while Spark was reading it", "Run again on files that are complete."
    )


def with_digests(rows: Rows) -> pl.DataFrame:
    """The rows with digests in place of their block's codes."""
    return rows.frame.with_columns(
        pl.Series(column, digests[rows.frame[column].to_numpy()])
        for column, digests in _digests(rows.names).items()
    )


@dataclass(frozen=True)
class Codebook:
    """The names of a whole log, and for each column, their digests."""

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
        """The reverse of `with_digests`, to the final codes."""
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
    """By code. The last bidder's is that of no name, which `UNNAMED` so indexes."""
    segment: Digests = np.ones(names.segment_count, np.uint64)
    for column in names.segments:
        segment = mix_bits(segment) ^ digest_keys(column)
    return {"segment": segment, "bidder": digest_keys(names.bidders.extend_constant("", 1))}


@dataclass(frozen=True)
class TaskSummary:
    """What one reading task counted and named, up to its `error` if it met one."""

    task: int
    census: ReadStats
    names: Names
    error: ReservekitError | None


Parcel = pl.DataFrame | ReservekitError


def read_pieces(
    plan: LogPlan, partitions: int, task: int, pieces: Sequence[FilePlan]
) -> Iterator[tuple[int, Parcel | TaskSummary]]:
    """Each parcel of checked rows with its partition, and then the account."""
    catalog, census, budget = Catalog(plan.needs.by), ReadStats(), _task_budget()

    def frames() -> Iterator[pl.DataFrame]:
        for piece in pieces:
            for block in piece.source.tasks(piece.request(budget.block_rows)):
                rows, counted = check_block(plan, piece, block.parse())
                census.add(counted)
                if len(rows):
                    catalog.adopt(rows.names)
                    part = _partition_of(plan, rows, partitions)
                    yield with_digests(rows).with_columns(partition=pl.Series(part))

    failure = None
    try:
        for frame in rebatched(frames(), min(partitions * _PARCEL_ROWS, _MOST_ROWS_HELD)):
            yield from _parcels(frame)
    except ReservekitError as error:
        failure = error
        # A task that is run again after an executor is lost has no one to read its account.
        yield from ((part, error) for part in range(partitions))
    yield partitions, TaskSummary(task, census, catalog.finish().names, failure)


def merge_summaries(
    plan: LogPlan, accounts: Iterable[TaskSummary]
) -> Iterator[tuple[ReadStats, Names]]:
    """The census and names of the whole log, or the error that comes first in it."""
    catalog = Catalog(plan.needs.by)
    by_task: dict[int, tuple[ReadStats, ReservekitError | None]] = {}
    for account in accounts:
        catalog.adopt(account.names)
        by_task[account.task] = account.census, account.error
        if account.census.rejects:
            _forget_late_rejects(by_task[task][0] for task in sorted(by_task))
    total = ReadStats()
    for _, (census, error) in sorted(by_task.items()):
        total.add(census)
        if error is not None:
            raise error
    yield total, catalog.finish().names


def reduce_parcels(
    plan: LogPlan,
    ruling: Grouping,
    codebook: Codebook,
    memory_limit: float,
    parcels: Iterable[Parcel],
) -> Iterator[Auctions | Evidence]:
    """A partition's auctions. They have the final codes, and are stored without the names."""
    budget = _task_budget()
    log, waiting, whole = StoredLog(budget, plan.has_floors), Partitions(budget), Evidence()
    log.memory_limit = memory_limit
    for frame in rebatched(errors_raised(parcels), budget.block_rows):
        waiting.add(split_by_key(codebook.with_codes(frame)))
    for load, _ in waiting.loads():
        auctions, evidence = _reduce(plan, ruling, Rows(load(), codebook.names))
        whole.add(evidence)
        if auctions is not None:
            log.add(auctions.renamed(NO_NAMES))
    if log.added and not plan.layout.auction:
        make_digests_unique(log)
    yield whole
    yield from log.each(lambda batch: batch)


def _reduce(plan: LogPlan, ruling: Grouping, rows: Rows) -> tuple[Auctions | None, Evidence]:
    with suppress(InputError):
        auctions, evidence = ruling.reduce(plan, *group_by_key(rows))
        if auctions is not None:
            return auctions, evidence
    # Parcels arrive in any order, and the line that an error names depends on the order.
    return ruling.reduce(plan, *group_by_key(rows[order_by(rows.frame["origin"].to_numpy())]))


def _partition_of(plan: LogPlan, rows: Rows, partitions: int) -> Ints:
    """By the auction's digest, which unlike polars' hash is the same on every machine."""
    if plan.layout.auction:
        digest = digest_keys(rows.frame["key"])
    else:
        sizes = run_lengths(row_starts(rows), len(rows))
        digest = np.repeat(reduce_whole_auctions(plan, rows).digest, sizes)
    return ((digest >> np.uint64(32)) * np.uint64(partitions) >> np.uint64(32)).astype(np.int32)


def _parcels(frame: pl.DataFrame) -> Iterator[tuple[int, pl.DataFrame]]:
    parts = frame.partition_by("partition", as_dict=True, include_key=False)
    return ((part, rows) for (part,), rows in parts.items())


def _forget_late_rejects(censuses: Iterable[ReadStats]) -> None:
    room = MOST_REJECTS_LISTED
    for census in censuses:
        del census.rejects[room:]
        room -= len(census.rejects)


class _TaskBudget(Budget):
    @property
    def workers(self) -> int:
        return 1


def _task_budget() -> Budget:
    """One core's share, with what does not fit going to the executor's own scratch folder."""
    return _TaskBudget(_TASK_BYTES, os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or None)
