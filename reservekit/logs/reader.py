"""The one reader: files or a frame in, a log of auctions out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags
from reservekit.core.errors import InputError, require
from reservekit.core.reports.shared import Input, PeriodRead
from reservekit.core.warnings import Code, Notice
from reservekit.logs.columns.layout import expected_names
from reservekit.logs.doubts import Doubt, doubts_about, missing_bids, reading_notices
from reservekit.logs.engines.local import read_locally
from reservekit.logs.file_choice import FileChoice, containing_file
from reservekit.logs.formats.source import Source, panics_explained
from reservekit.logs.identity.grouping import without_copied_files
from reservekit.logs.look import Logs, open_sources
from reservekit.logs.meaning import PriceRule, currency_of, findings, price_rule, sample_top_bids
from reservekit.logs.next_steps import first_price_commands, first_price_doubt
from reservekit.logs.options import AUTO, AuctionType, LogOptions
from reservekit.logs.plan.period import empty_period_error, narrowed
from reservekit.logs.plan.planner import empty_log_error
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.reduce.selection import nothing_trimmed, trimmed, with_gaps_filled
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.rows.totals import with_totals_found
from reservekit.logs.second_look import (
    LateKeyError,
    NoUserError,
    SeveralSalesError,
    TotalRowError,
    UnlikeFilesError,
)
from reservekit.logs.small_files import plan_by_kind
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.search import catalog_table
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import in_seconds, time_text
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Needs
from reservekit.market.tally import with_random_floors

_NOTHING = Needs()
_SPARK_UNUSED = Notice(
    Code.SPARK_UNUSED,
    "The log was read on this machine. --spark-master and --spark-conf need --engine spark.",
)

_Engine = Callable[[LogPlan, Budget], tuple[AuctionLog, ReadStats]]


@dataclass(frozen=True)
class Reading:
    """A log, and what was learned in reading it. `read` counts auctions before any were dropped."""

    log: AuctionLog
    plan: LogPlan
    census: ReadStats
    read: int
    notices: tuple[Notice, ...]
    rule: PriceRule
    currency: str | None
    choice: FileChoice
    findings: tuple[str, ...] = ()
    unfit: Doubt | None = None

    @property
    def has_bidders(self) -> bool:
        return self.log.names.bidder_count > 0

    @property
    def has_all_bids(self) -> bool:
        return self.plan.needs.all_bids

    @property
    def summary(self) -> Input:
        return {
            **self.census.section([file.source.name for file in self.plan.files]),
            "bids": self.census.bids,
            "auctions": self.log.count,
            "dropped_auctions": self.read - self.log.count,
            "bidders": self.log.names.bidder_count,
            "segments": int((self.log.segment_sizes > 0).sum()),
            "currency": self.currency,
            "preset": preset.name if (preset := self.plan.layout.preset) else None,
            "auction_type": self.rule.kind,
            "ineligible_bids": self.census.ineligible_bids,
            "floor_column": self.plan.floor_column,
            "time_column": self.plan.time_column if self.log.has_times else None,
            "unit_columns": list(self.plan.layout.unit),
            "auction_columns": list(self.plan.layout.auction),
            "value_column": self.plan.layout.value,
            "random_floors": self.log.random_floors is not None,
            "period": self._period if self.log.has_times else None,
            "repeated_files": list(self.census.identity.repeated_files),
            "repeated_auctions": self.census.identity.repeated_auctions,
            "reused_ids": self.census.identity.reused_ids,
            "findings": [*self.census.identity.findings, *self.findings],
        }

    @property
    def _period(self) -> PeriodRead:
        (since, until, _), choice = self.plan.period, self.choice
        first, last = in_seconds(np.array(self.log.time_span)).tolist()
        copies = list(self.census.identity.repeated_files)
        names = [*(file.source.name for file in self.plan.files), *copies]
        read = {containing_file(name, choice.days) or name for name in names}
        return {
            "start": time_text(first),
            "end": time_text(last),
            "since": time_text(since) if math.isfinite(since) else None,
            "until": time_text(until) if self.plan.options.until is not None else None,
            "time_column": self.plan.time_column,
            "skipped_files": max(choice.found - len(read), 0),
            "repeated_files": copies,
        }

    def valued(self, seller_value: float) -> "Reading":
        """Where a value column was read, with the seller value in its gaps."""
        return replace(self, log=self.log.valued(seller_value)) if self.plan.layout.value else self

    def with_random_floors(self, asked: bool) -> "Reading":
        """As `--random-floors` asks. Given `--floor-col auto`, it waits for floors to appear."""
        if not asked or (
            self.plan.options.given.get("floor_col") == AUTO and not self.plan.has_floors
        ):
            return self
        require(
            self.plan.has_floors,
            "--random-floors needs the floor that each auction got",
            "Name it with --floor-col.",
        )
        return replace(self, log=with_random_floors(self.log))

    def require_second_price(self) -> None:
        """Refuse a log on which a second-price fit would be wrong. A replay only warns of it."""
        if self.unfit is not None:
            raise self.unfit.error

    @property
    def rejects(self) -> pl.DataFrame:
        return self.census.reject_table


def read_log(
    logs: Logs,
    options: LogOptions,
    needs: Needs = _NOTHING,
    wishes: Needs = _NOTHING,
    assumed: AuctionType = "second-price",
    either_kind: bool = False,
    only_looks: bool = False,
) -> Reading:
    """Read and check a whole log.

    A log without what `needs` names is refused. All bids are kept if `wishes` asks for them and
    the log has them. `assumed` is the kind of auction that the caller is for, and another brings a
    warning unless the caller suits `either_kind`. A doubt about what the log means is an error,
    and for a caller that `only_looks`, a warning.
    """
    budget = Budget.of(options.memory_limit, options.temp_dir)
    engine = _choose_engine(logs, options)
    choice = FileChoice(options, options.period)
    with panics_explained():
        plan, log, census = _read(logs, choice, needs, wishes, lambda plan: engine(plan, budget))
    if census.rows == census.rejected_rows + census.filtered_rows:
        raise _nothing_left(plan, census)
    rule, (currency, dropped) = price_rule(plan, census, log, assumed), currency_of(plan, census)
    log.first_price = rule.kind == "first-price"
    log.has_units, log.has_times = plan.has_units, plan.has_times
    if log.has_times:
        log = with_gaps_filled(log, trusts_every_time=options.needs_every_time)
    if not (plan.period.is_open or plan.cuts_rows):
        log = log.during(plan.period.since, plan.period.until)
        if log.count == 0:
            raise empty_period_error(plan.period)
    doubts = list(doubts_about(plan, census, log, sample := sample_top_bids(log)))
    if not only_looks and (open_ := [doubt for doubt in doubts if not doubt.is_settled]):
        raise open_[0].error
    unfit = other = None
    if not either_kind and assumed == "second-price":
        unfit = missing_bids(plan, census, log, rule, sample)
        if log.first_price:
            unfit = first_price_doubt(rule, first_price_commands(logs, plan, census, log))
    elif not either_kind and not log.first_price:
        other = _second_price_notice(rule)
    found = [unfit.notice if unfit else other, *(doubt.notice for doubt in doubts), dropped]
    said = (*findings(plan, census, log), *choice.findings)
    lacks_rivals, read = unfit is None and not sample[1].any(), log.count
    notices = (*filter(None, found), *reading_notices(plan, census, log, lacks_rivals))
    if options.engine == "local" and (options.spark_master or options.spark_conf):
        notices += (_SPARK_UNUSED,)
    if options.sample < 1:
        log = log.where(partial(_sampled, options.seed, options.sample))
    if options.trim > 0:
        whole, log = log, trimmed(log, options.trim)
        if log.count == whole.count:
            notices += (nothing_trimmed(whole, options.trim),)
    if log.count == 0:
        raise empty_log_error([file.source for file in plan.files], "Raise --sample.")
    if plan.layout.weight is not None and not log.total(lambda batch: batch.weight.sum()) > 0:
        raise InputError("every auction has a weight of 0", "Check --weight-col.")
    return Reading(log, plan, census, read, notices, rule, currency, choice, said, unfit)


def _read(
    logs: Logs,
    choice: FileChoice,
    needs: Needs,
    wishes: Needs,
    engine: Callable[[LogPlan], tuple[AuctionLog, ReadStats]],
) -> tuple[LogPlan, AuctionLog, ReadStats]:
    """Each second look changes the plan so that it cannot be asked for again."""
    options = choice.options
    needs = Needs(by=options.by) | needs
    sources = _sources(logs, needs, choice)
    alone: set[str] = set()

    def planned(late: bool) -> LogPlan:
        return narrowed(plan_by_kind(sources, options, needs, wishes, late, alone), choice)

    try:
        plan = planned(late := False)
    except InputError:
        if all(source.complete for source in sources):
            raise
        plan = planned(late := True)
    while True:
        try:
            return without_copied_files(plan, engine)
        except LateKeyError:
            plan = planned(late := True)
        except UnlikeFilesError as error:
            # The first bundle may hold a plain mistake. After a second, no file is taken on trust.
            alone.update([source.name for source in sources] if alone else error.names)
            plan = planned(late)
        except SeveralSalesError:
            plan = plan.with_sales_apart()
        except NoUserError:
            plan = plan.without_guessed_users()
        except TotalRowError:
            plan = replace(plan, files=tuple(map(with_totals_found, plan.files)))


def _sources(logs: Logs, needs: Needs, choice: FileChoice) -> Sequence[Source]:
    options = choice.options
    if (table := catalog_table(logs, options.engine)) is None:
        return open_sources(logs, options, expected_names(options, needs), choice)
    from reservekit.logs.engines.spark.catalog import open_table

    return [open_table(table, options, Budget.of(options.memory_limit, options.temp_dir))]


def _second_price_notice(rule: PriceRule) -> Notice:
    return Notice(
        Code.SECOND_PRICE_LOG,
        f"This command is for first-price auctions, and these are second price, since "
        f"{rule.reason}. Fit reserves with optimize-single, or pass --auction-type first-price.",
    )


def _choose_engine(logs: Logs, options: LogOptions) -> _Engine:
    if options.engine == "local":
        return read_locally
    from reservekit.logs.engines.spark.engine import read_on_spark
    from reservekit.logs.engines.spark.requirements import require_spark

    require_spark(logs, options)
    return read_on_spark


def _sampled(seed: int, share: float, batch: Auctions) -> Flags:
    return batch.draw(seed, "sample") < share


def _nothing_left(plan: LogPlan, census: ReadStats) -> InputError:
    remedy = "Check that the export finished."
    if census.filtered_rows and plan.options.where is None:
        return empty_period_error(plan.period)
    if census.filtered_rows:
        remedy = f"No good row {'in the period ' * plan.cuts_rows}matches --where."
    elif census.rejects:
        remedy = f"Every row is bad. The first: {census.rejects[0][2]}."
    return empty_log_error([file.source for file in plan.files], remedy)
