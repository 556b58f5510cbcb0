"""Reading a log: files or data frames in, checked auctions out. Start at `read_log`.

The steps are to open the files (`look.py`), decide how to read them (`plan/`), parse and check the
rows (`rows/`), and build auctions (`reduce/`, `identity/`). The last two run locally or on Spark.
Then `meaning.py` finds the auction type and currency, and `doubts.py` looks for misreadings.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import polars as pl

from reservekit.core.errors import InputError, require
from reservekit.core.reports.shared import Input, PeriodRead
from reservekit.core.warnings import Notice
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.doubts import (
    Doubt,
    doubts_about,
    missing_bids,
    reading_notices,
    require_settled,
)
from reservekit.logs.engines.local import read_locally
from reservekit.logs.facts import LogFacts
from reservekit.logs.file_choice import FileChoice, containing_file
from reservekit.logs.formats.nested.late_keys import LateKeyError
from reservekit.logs.formats.source import panics_explained
from reservekit.logs.look import KeptLog, LogLook, Logs, look_at_log
from reservekit.logs.meaning import PriceRule, currency_of, findings, price_rule, sample_top_bids
from reservekit.logs.next_steps import (
    first_price_commands,
    first_price_doubt,
    second_price_notice,
    segments_to_use,
)
from reservekit.logs.options import AUTO, AuctionType, LogOptions, Period
from reservekit.logs.parse.column_names import split_names
from reservekit.logs.plan.period import empty_period_error
from reservekit.logs.plan.planner import empty_log_error, plan_log
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.reduce.selection import nothing_trimmed, trimmed, with_gaps_filled
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.search import catalog_table
from reservekit.market.auction_rule import rule_named
from reservekit.market.calendar import in_seconds, time_text
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import EVERY_BID, Needs
from reservekit.market.tally import with_random_floors

T = TypeVar("T")
_NOTHING = Needs()


@dataclass(frozen=True)
class Reading:
    """A log's auctions, with everything that was learned while reading them."""

    log: AuctionLog
    facts: LogFacts
    options: LogOptions
    files: Sequence[str]  # The names of the files that were parsed.
    stats: ReadStats
    auctions_read: int  # Before --sample and --trim.
    notices: tuple[Notice, ...]
    rule: PriceRule
    currency: str | None
    findings: tuple[str, ...]
    period: Period  # With `last-7d` turned into times.
    skipped_files: int = 0  # Those that lie outside the period.
    has_all_bids: bool = False
    new_auctions: int | None = None  # For a store: how many the files that were parsed added to it.
    unfit: Doubt | None = None  # Why a second-price fit would be wrong on this log.
    parsed: tuple[LogPlan, FileChoice] | None = None  # None if the auctions come from a store.

    @property
    def plan(self) -> LogPlan:
        """How the files were read. Use `facts` instead in code that may be given a ledger."""
        assert self.parsed is not None
        return self.parsed[0]

    @property
    def choice(self) -> FileChoice:
        assert self.parsed is not None
        return self.parsed[1]

    @property
    def has_bidders(self) -> bool:
        return self.log.names.bidder_count > 0

    @property
    def summary(self) -> Input:
        """The `input` section of a report."""
        found: Input = {
            "files": list(self.files),
            "rows": self.stats.rows,
            "rejected_rows": self.stats.rejected_rows,
            "filtered_rows": self.stats.filtered_rows,
            "bids": self.stats.bids,
            "auctions": self.log.count,
            "dropped_auctions": self.auctions_read - self.log.count,
            "bidders": self.log.names.bidder_count,
            "segments": int((self.log.segment_sizes > 0).sum()),
            "currency": self.currency,
            "prices": "cpm" if self.facts.is_cpm else "each",
            "preset": self.facts.preset_name,
            "auction_type": self.rule.kind,
            "ineligible_bids": self.stats.ineligible_bids,
            "floor_column": self.facts.floor_column,
            "time_column": self.facts.time_column if self.log.has_times else None,
            "unit_columns": list(self.facts.unit_columns),
            "auction_columns": list(self.facts.auction_columns),
            "value_column": self.facts.value_column,
            "random_floors": self.log.random_floors is not None,
            "period": self._period if self.log.has_times else None,
            "repeated_files": list(self.stats.repeated_files),
            "repeated_auctions": self.stats.repeated_auctions,
            "reused_ids": self.stats.reused_ids,
            "findings": list(self.findings),
        }
        if self.new_auctions is not None:
            found["new_auctions"] = self.new_auctions
        return found

    @property
    def _period(self) -> PeriodRead:
        since, until, _ = self.period
        first, last = in_seconds(np.array(self.log.time_span)).tolist()
        return {
            "start": time_text(first),
            "end": time_text(last),
            "since": time_text(since) if math.isfinite(since) else None,
            "until": time_text(until) if self.options.until is not None else None,
            "time_column": self.facts.time_column,
            "skipped_files": self.skipped_files,
            "repeated_files": list(self.stats.repeated_files),
        }

    def with_seller_value(self, seller_value: float) -> "Reading":
        """Use `seller_value` for each auction whose value if unsold is empty in the log."""
        return (
            replace(self, log=self.log.with_seller_value(seller_value))
            if self.facts.value_column
            else self
        )

    def with_random_floors(self, asked: bool) -> "Reading":
        """Mark the logged floors as randomly assigned, if `asked`. This needs a floor column."""
        may_lack_floors = self.options.given.get("floor_col") == AUTO
        if not asked or (may_lack_floors and not self.facts.has_floors):
            return self
        require(
            self.facts.has_floors,
            "--random-floors needs the floor that each auction got",
            "Name it with --floor-col.",
        )
        return replace(self, log=with_random_floors(self.log))

    def require_second_price(self) -> None:
        """Raise an error if fitting second-price reserves to this log would mislead."""
        if self.unfit is not None:
            raise self.unfit.error

    @property
    def rejects(self) -> pl.DataFrame:
        return self.stats.reject_table


class KeptAuctions(KeptLog):
    """Auctions that were parsed earlier and kept, which `read_log` takes in place of files."""

    @property
    @abstractmethod
    def paths(self) -> Sequence[str]:
        """The logs that they came from, for suggested commands."""

    @abstractmethod
    def reading(self, options: LogOptions, needs: Needs, assumed: AuctionType) -> Reading:
        """Return the auctions of the options' period, before `--sample` and `--trim`."""


def read_log(
    logs: Logs,
    options: LogOptions,
    needs: Needs = _NOTHING,
    assumed: AuctionType = "second-price",
    either_kind: bool = False,
    only_looks: bool = False,
    prefer_all_bids: bool = False,
) -> Reading:
    """Read and check a whole log.

    A log that lacks what `needs` names is refused. With `prefer_all_bids`, every bid is kept if the
    log has them. `assumed` is the auction type that the caller expects, and a log of the other type
    gets a warning unless `either_kind` is set. A sign that the log was misread is an error, or with
    `only_looks` a warning.
    """
    if options.auction_type != AUTO and rule_named(options.auction_type).needs_all_bids:
        needs |= EVERY_BID
    needs = Needs(by=options.by) | needs
    if isinstance(logs, KeptAuctions):
        reading, logs = logs.reading(options, needs, assumed), logs.paths
    else:
        with panics_explained():
            look = open_log(logs, options, needs)
            plan, log, stats = plan_and_read(look, _run_engine, prefer_all_bids)
        reading = _interpret(plan, log, stats, look.choice, assumed)
    reading = _check(reading, logs, None if either_kind else assumed, only_looks)
    return _sample_and_trim(reading)


def peek_columns(
    logs: Logs, options: LogOptions, names: Collection[str]
) -> tuple[LogLook, list[str]]:
    """List the columns of a log's first file, to tell if an option like `a,b` names one or two."""
    columns: list[str] = []
    with panics_explained():
        look = open_log(logs, options, Needs(by=(*names, *split_names(names))), first_only=True)
        for file in look.files:
            columns = [*file.stored.columns, *file.source.columns]
            if not all(ColumnFinder(file.stored).any_of([n]) for n in split_names(names, columns)):
                columns += file.stored.with_late_keys(names).columns
    return look, columns


def open_log(logs: Logs, options: LogOptions, needs: Needs, first_only: bool = False) -> LogLook:
    """Open a log's files, or its table in Spark's catalog."""
    table, budget = None, Budget.of(options.memory_limit, options.temp_dir)
    if options.engine == "spark":
        from reservekit.logs.engines.spark.sessions import require_spark

        require_spark(logs, options)
        if (name := catalog_table(logs, options.engine)) is not None:
            from reservekit.logs.engines.spark.catalog import open_table

            table = open_table(name, options, budget)
    return look_at_log(logs, options, needs, table, first_only)


def plan_and_read(
    look: LogLook,
    read: Callable[[LogPlan], T],
    prefer_all_bids: bool = False,
    keeps_rows: bool = False,
) -> T:
    """Decide how to read a log, and `read` it.

    For speed, a JSON file's columns are taken from its first megabyte. If a needed key first
    appears after that, the log is read again.
    """
    try:
        plan = plan_log(look, prefer_all_bids, keeps_rows)
    except InputError:
        if all(file.stored.complete for file in look.files):
            raise
    else:
        with suppress(LateKeyError):
            return read(plan)
    return read(plan_log(look.with_late_keys(), prefer_all_bids, keeps_rows))


def _run_engine(plan: LogPlan) -> tuple[LogPlan, AuctionLog, ReadStats]:
    budget = Budget.of(plan.options.memory_limit, plan.options.temp_dir)
    if plan.options.engine == "local":
        return read_locally(plan, budget)
    from reservekit.logs.engines.spark.engine import read_on_spark

    return read_on_spark(plan, budget)


def _interpret(
    plan: LogPlan, log: AuctionLog, stats: ReadStats, choice: FileChoice, assumed: AuctionType
) -> Reading:
    """Decide a log's auction type and currency, and keep the auctions in the requested period."""
    if stats.kept_rows == 0:
        raise _nothing_left(plan, stats)
    facts, (currency, notices) = LogFacts.of(plan), currency_of(plan, stats)
    rule = price_rule(facts, plan.options, stats, log, assumed)
    log.rule = rule_named(rule.kind)
    log.has_units, log.has_times = plan.has_units, plan.has_times
    if log.has_times:
        log = with_gaps_filled(log, trusts_every_time=plan.options.needs_every_time)
    if not (plan.period.is_open or plan.filters_rows_by_time):
        log = log.during(plan.period.since, plan.period.until)
        if log.count == 0:
            raise empty_period_error(plan.period)
    found = (*findings(plan, stats, log), *choice.findings)
    files = [file.source.name for file in plan.files]
    read = {containing_file(name, choice.kept) or name for name in (*files, *stats.repeated_files)}
    return Reading(
        log=log,
        facts=facts,
        options=plan.options,
        files=files,
        stats=stats,
        auctions_read=log.count,
        notices=notices,
        rule=rule,
        currency=currency,
        findings=found,
        period=plan.period,
        skipped_files=max(choice.found - len(read), 0),
        has_all_bids=plan.needs.all_bids,
        parsed=(plan, choice),
    )


def _check(reading: Reading, logs: Logs, wanted: AuctionType | None, only_looks: bool) -> Reading:
    """Add warnings to a log that has been read, or raise an error if it seems to be misread."""
    stats, log, rule = reading.stats, reading.log, reading.rule
    sample, plan = sample_top_bids(log), reading.plan if reading.parsed else None
    doubts = list(doubts_about(plan, stats, log, sample)) if plan else []
    if not only_looks:
        require_settled(doubts)
    unfit = None
    if wanted == "second-price" and log.first_price:
        by = segments_to_use(plan) if plan else reading.options.by
        commands = first_price_commands(logs, reading.options, by, reading.currency, log)
        unfit = first_price_doubt(rule, commands)
    elif wanted == "second-price":
        unfit = missing_bids(reading.facts, reading.options, stats, log, rule, sample)
    notices = [doubt.notice for doubt in (unfit, *doubts) if doubt]
    if wanted == "first-price" and not log.first_price:
        notices.insert(0, second_price_notice(rule))
    notices += reading.notices
    if plan:
        notices += reading_notices(plan, stats, log, lacks_rivals=not (unfit or sample[1].any()))
    return replace(reading, notices=tuple(notices), unfit=unfit)


def _sample_and_trim(reading: Reading) -> Reading:
    """Apply `--sample` and `--trim`, and refuse a log that has nothing left to learn from."""
    options, log, notices = reading.options, reading.log, reading.notices
    if options.sample < 1:
        seed, share = options.seed, options.sample
        log = log.where(lambda batch: batch.draw(seed, "sample") < share)
    if options.trim > 0:
        whole, log = log, trimmed(log, options.trim)
        if log.count == whole.count:
            notices += (nothing_trimmed(whole, options.trim),)
    if log.count == 0:
        raise empty_log_error(reading.files, "Raise --sample.")
    if (
        reading.facts.weight_column is not None
        and not log.total(lambda batch: batch.weight.sum()) > 0
    ):
        raise InputError("every auction has a weight of 0", "Check --weight-col.")
    return replace(reading, log=log, notices=notices)


def _nothing_left(plan: LogPlan, stats: ReadStats) -> InputError:
    remedy = "Check that the export finished."
    if stats.filtered_rows and plan.options.where is None:
        return empty_period_error(plan.period)
    if stats.filtered_rows:
        remedy = f"No good row {'in the period ' * plan.filters_rows_by_time}matches --where."
    elif stats.rejects:
        remedy = f"Every row is bad. The first: {stats.rejects[0][2]}."
    return empty_log_error([file.source.name for file in plan.files], remedy)
