"""What every optimiser does around its solver: read, fit, hold out, warn and guard."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import Report, build_report
from reservekit.artifacts.report.verdicts import baseline_name
from reservekit.core.errors import GuardrailError, UsageError, quoted
from reservekit.core.progress import announce
from reservekit.core.warnings import Notice
from reservekit.jobs.options.fitting import FitOptions
from reservekit.jobs.options.signature import options_from, settings_of
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves
from reservekit.logs.formats.detect import Logs
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import Reading, read_log
from reservekit.market.fit import Fit, FitSpec, Solver
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Needs, Policy
from reservekit.measure.diagnostics.fit_warnings import (
    censored_notice,
    lift_notices,
    thin_notice,
    untested_loss,
    untested_notice,
)
from reservekit.measure.diagnostics.outliers import outlier_notice
from reservekit.measure.diagnostics.unseen_levels import UnseenLevels
from reservekit.measure.inference.cross_validation import cross_validated
from reservekit.measure.inference.holdout import LEAST_AUCTIONS, Split, split_log
from reservekit.measure.replay.breakdown import breakdown
from reservekit.measure.replay.score import Score, score
from reservekit.solvers.revenue_curve import revenue_curve
from reservekit.solvers.shared.max_change import change_notice

_NOTHING = Needs()


@dataclass(frozen=True)
class Measured:
    """A fit on the whole log, its replay there, and the replay of a `blind` one on the holdout.

    `untested` is the share of revenue by which the fit may fall short of the blind one.
    """

    fit: Fit
    fitted: Score
    blind: Policy | None
    held: Score | None
    against_previous: Score | None
    notices: tuple[Notice | None, ...]
    untested: float = 0.0


@dataclass(frozen=True)
class Fitting:
    """A log that has been read, and what is asked of any fit on it."""

    command: str
    reading: Reading
    options: FitOptions
    spec: FitSpec
    previous: Loaded | None

    @staticmethod
    def start(
        command: str,
        logs: Logs,
        keywords: Mapping[str, Any],
        needs: Needs = _NOTHING,
        wishes: Needs = _NOTHING,
    ) -> "Fitting":
        """Check the `FitKeywords` and read the log. See `read_log` for `needs` and `wishes`."""
        log_options = options_from(LogOptions, keywords, FitOptions)
        options = options_from(FitOptions, keywords, LogOptions)
        previous = _load_previous(options, log_options)
        held_to = (
            previous.table("--max-change") if previous and options.max_change is not None else None
        )
        spec = options.spec(log_options.seed, held_to)
        spec.limits.window(spec.seller_value, np.zeros(0))
        needs |= previous.policy.needs if previous else _NOTHING
        return Fitting(command, read_log(logs, log_options, needs, wishes), options, spec, previous)

    @property
    def log(self) -> AuctionLog:
        return self.reading.log

    @property
    def settings(self) -> dict[str, Any]:
        return settings_of(self.reading.plan.options, self.options)

    @cached_property
    def split(self) -> Split | None:
        by_time = self.reading.plan.layout.time is not None
        return split_log(self.log, self.options.holdout, self.spec.seed, by_time)

    @property
    def notices(self) -> list[Notice | None]:
        """The warnings that hold whatever is fitted."""
        notices = [*self.reading.notices]
        if previous := self.previous:
            unseen = UnseenLevels.in_log(self.log, previous.policy)
            notices += [*previous.notices, *unseen.notices(f"auctions priced by {previous.name}")]
        if self.options.holdout > 0 and self.split is None:
            message = (
                f"The log is too small to hold out {LEAST_AUCTIONS} auctions, so the lift is "
                "measured on the fitted auctions alone and overstates what to expect."
            )
            notices.append(Notice("no-holdout", message))
        return [*notices, censored_notice(self.log, self.reading.plan.layout.unused_floor)]

    def solve(self, solver: Solver, log: AuctionLog) -> Fit:
        """Run a solver as the options ask, `--min-auctions auto` included."""
        if self.options.min_auctions == "auto":
            solver = cross_validated(solver)
        try:
            return solver(log, self.spec)
        except GuardrailError as refusal:
            sections = {
                "input": self.reading.summary,
                "guardrails": {"refused": True, "reason": refusal.cause},
            }
            refusal.report = build_report(
                self.command, self.settings, sections, notices=self.notices
            )
            raise

    def measure(self, solver: Solver, holdout_solver: Solver | None = None) -> Measured:
        """`holdout_solver` may skip work that only the report of the main fit needs."""
        seller_value = self.spec.seller_value
        announce("Fitting")
        fit = self.solve(solver, self.log)
        announce("Replaying")
        fitted = score(self.log, fit.policy, seller_value)
        outlier, untested = outlier_notice(self.log, fit.policy), 0.0
        blind = held = against_previous = None
        if self.split is not None:
            announce("Measuring on held-out auctions")
            blind = self.solve(holdout_solver or solver, self.split.training).policy
            held = score(self.split.held_out, blind, seller_value)
            departure = score(self.split.training, fit.policy, seller_value, blind)
            untested = untested_loss(departure, held, outlier is not None)
            if self.previous is not None:
                against_previous = score(
                    self.split.held_out, blind, seller_value, self.previous.policy
                )
        notices = (
            *fit.notices,
            change_notice(fit.policy, self.spec.limits),
            outlier,
            untested_notice(untested) if untested else None,
            *(
                each
                for each in lift_notices(fitted, held, baseline_name(self.settings))
                if not untested or each.code != "overfit"
            ),
            thin_notice(fit.policy, self.options.min_auctions),
        )
        return Measured(fit, fitted, blind, held, against_previous, notices, untested)

    def finish(
        self,
        measured: Measured,
        settings: Mapping[str, Any],
        *sections: Mapping[str, Any],
        notices: Iterable[Notice | None] = (),
        table: pl.DataFrame | None = None,
        model: dict[str, Any] | None = None,
        frames: Mapping[str, pl.DataFrame] | None = None,
    ) -> Result:
        """The result, with the job's own settings and sections, unless a guardrail refuses it."""
        fit = measured.fit
        report = build_report(
            self.command,
            {**self.settings, **settings},
            {"input": self.reading.summary},
            measured.fitted.sections(),
            {"holdout": self.holdout_section(measured.held, measured.against_previous)},
            fit.details,
            *sections,
            notices=[*self.notices, *measured.notices, *notices],
        )
        self._guard(measured, report)
        frames = {"rejects": self.reading.rejects, **fit.frames, **(frames or {})}
        if self.options.charts:
            frames = self._chart_frames(measured, frames)
        return Result(fit.table if table is None else table, report, model, frames)

    def _chart_frames(
        self, measured: Measured, frames: dict[str, pl.DataFrame]
    ) -> dict[str, pl.DataFrame]:
        """With `curve` and `breakdown`, the latter on the held-out auctions if there are any."""
        log, policy = self.log, measured.fit.policy
        if self.split is not None and measured.blind is not None:
            log, policy = self.split.held_out, measured.blind
        if "curve" not in frames:
            frames = {**frames, "curve": revenue_curve(self.log, self.spec.seller_value)}
        return {**frames, "breakdown": breakdown(log, policy, self.spec.seller_value)}

    def holdout_section(
        self, held: Score | None, against_previous: Score | None
    ) -> dict[str, Any] | None:
        """The report's `holdout`."""
        if self.split is None or held is None:
            return None
        section = self.split.section(held)
        if (paired := against_previous) is not None:
            section["against_previous"] = {
                "previous": paired.baseline.revenue,
                "lift": paired.lift,
                "lift_ci95": paired.lift_interval(),
            }
        return section

    def _guard(self, measured: Measured, report: Report) -> None:
        cause = self._short_of_sales(measured.fitted) or self._short_of_lift(measured)
        if cause is not None or self.options.require_lift is not None:
            report.setdefault("guardrails", {}).update(refused=cause is not None, reason=cause)
        if cause is not None:
            raise GuardrailError(cause, "No table was written, and any earlier one stands.", report)

    def _short_of_sales(self, fitted: Score) -> str | None:
        sold, least = fitted.share(fitted.policy.sold), self.options.min_sell_through
        if sold >= least * (1 - 1e-9):
            return None
        return f"the reserves sell {sold:.2%} of the auctions, under --min-sell-through {least:g}"

    def _short_of_lift(self, measured: Measured) -> str | None:
        if (least := self.options.require_lift) is None:
            return None
        if (paired := measured.against_previous or measured.held) is None:
            return "the log is too small to hold auctions out, so --require-lift cannot be met"
        rival = "the previous table" if self.previous else baseline_name(self.settings)
        if (interval := paired.lift_interval()) is None:
            gains = paired.gain_interval()[0] > 0 and not measured.untested
            return None if gains else f"the held-out auctions show no gain over {rival}"
        if interval[0] > least:
            if (1 + interval[0]) * (1 - measured.untested) - 1 > least or not measured.untested:
                return None
            return (
                f"the new reserves are not the ones that cleared --require-lift {least:g}: they "
                f"earn {measured.untested:.1%} less on the auctions that were not held out"
            )
        return (
            f"the held-out lift over {rival} could be as low as {interval[0]:+.2%}, which does not "
            f"clear --require-lift {least:g}"
        )


def _load_previous(options: FitOptions, log_options: LogOptions) -> Loaded | None:
    """The previous policy, with its keys spelt as `--by` spells them."""
    if options.previous is None:
        return None
    loaded = load_reserves(options.previous, log_options, assumed="eager").spelt_as(log_options.by)
    for key in loaded.policy.needs.by:
        if key not in log_options.by:
            raise UsageError(
                f"{loaded.name} has reserves by {quoted(key)}, and this fit does not",
                "Add that column to --by, or leave out --previous and use evaluate on both.",
            )
    return loaded
