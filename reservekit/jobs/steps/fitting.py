"""What every optimiser does around its solver: read, fit, hold out, warn and guard."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, cast

import numpy as np

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.verdicts import baseline_name, was_kept
from reservekit.artifacts.saved.envelope import Document
from reservekit.artifacts.saved.models import in_currency
from reservekit.core.errors import GuardrailError, MemoryLimitError, UsageError, quoted
from reservekit.core.progress import announce
from reservekit.core.reports.fitting import FitReport, RefusalReport
from reservekit.core.reports.shared import Guardrails, Report
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.fitting import ArmShares, FitOptions, FloorOptions
from reservekit.jobs.result import Result
from reservekit.jobs.steps.currency import with_currency
from reservekit.jobs.steps.guardrails import (
    LossCheck,
    ShownLoss,
    is_unbeaten,
    price_limits,
    short_of_lift,
    short_of_sales,
)
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves
from reservekit.jobs.steps.own_floors import Claim, OwnFloors, read_under
from reservekit.jobs.steps.serving import (
    arms_table,
    as_kept,
    load_minimums,
    require_arm_columns_free,
    within_bounds,
)
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import Reading, read_log
from reservekit.market.fit import AnyFit, FitSpec, Solver
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Needs
from reservekit.measure.diagnostics.assumptions import censored_notice, floor_draw_notice
from reservekit.measure.diagnostics.fit_warnings import (
    Outliers,
    Replayed,
    drift_notice,
    few_days,
    find_outliers,
    heavy_tail,
    lift_shortfall,
    no_lift_notice,
    overfit_notice,
    price_move,
    thin_notice,
    untested_loss,
    untested_notice,
)
from reservekit.measure.diagnostics.unmatched_keys import UnseenLevels
from reservekit.measure.holdout import LEAST_AUCTIONS, Split, split_log
from reservekit.measure.replay.breakdown import breakdown
from reservekit.measure.replay.score import Score, score
from reservekit.measure.selection import cross_validate
from reservekit.solvers.exact import revenue_curve, solve_lazy, solve_single
from reservekit.solvers.guardrails import change_notice

_NOTHING = Needs()
_SUMS_OF_A_TALLY: dict[object, str] = {solve_single: "single", solve_lazy: "lazy"}


@dataclass(frozen=True)
class Measured(Generic[AnyFit]):
    """A fit on the whole log, its replay there, and the replay of a `blind` one on the holdout.

    `untested` is the share of revenue by which the fit may fall short of the blind one.
    """

    fit: AnyFit
    fitted: Score
    blind: AnyFit | None
    held: Score | None
    against_previous: Score | None
    notices: tuple[Notice | None, ...]
    untested: float = 0.0
    handful: Outliers | None = None


@dataclass(frozen=True)
class Fitting:
    """A log that has been read, and what is asked of any fit on it.

    `pooling` is None for a fit that cannot be pooled.
    """

    command: str
    reading: Reading
    options: FitOptions
    spec: FitSpec
    previous: Loaded | None
    split: Split | None
    pooling: str | None

    @staticmethod
    def start(
        command: str, options: FitOptions, needs: Needs = _NOTHING, wishes: Needs = _NOTHING
    ) -> "Fitting":
        """Read the log. See `read_log` for `needs` and `wishes`."""
        log_options = LogOptions.within(options)
        previous = _load_previous(options, log_options)
        if previous and options.max_change is not None:
            previous.table("--max-change")
        limits = replace(
            price_limits(options), min_sell_through=options.min_sell_through, shrink=options.shrink
        )
        limits.window(seller_value := float(options.seller_value), np.zeros(0))
        minimums = load_minimums(options.min_reserves, log_options, limits, needs.bidders)
        if isinstance(options, ArmShares) and options.arms:
            require_arm_columns_free(options.by)
        needs |= previous.policy.needs if previous else _NOTHING
        read = partial(read_log, options.logs, needs=needs, wishes=wishes)
        reading = read_under([previous], log_options, read).valued(seller_value)
        if not (command == "compare" and reading.log.first_price):  # It replays those as paid.
            reading.require_second_price()
        reading = reading.with_random_floors(
            isinstance(options, FloorOptions) and options.random_floors
        )
        if minimums is not None:
            limits = replace(limits, minimums=minimums.for_log(reading).table("--min-reserves"))
        if previous is not None:
            previous = previous.for_log(reading)
            previous.require_suits(reading)
            if options.allow_keep or minimums is not None:
                previous = within_bounds(previous, limits)
            if options.max_change is not None:
                limits = replace(limits, previous=previous.policy.table)
        least = 1 if options.min_auctions == "auto" else options.min_auctions
        spec = FitSpec(seller_value, least, limits, options.seed)
        split = split_log(reading.log, options.holdout, spec.seed)
        return Fitting(command, reading, options, spec, previous, split, options.pooling_asked)

    @property
    def log(self) -> AuctionLog:
        return self.reading.log

    @property
    def baseline(self) -> str:
        return baseline_name(self.reading.summary)

    @property
    def pools(self) -> bool:
        return self.pooling == "auto"

    @property
    def least_held(self) -> str:
        return f"{LEAST_AUCTIONS} {'units' if self.log.has_units else 'auctions'}"

    @property
    def notices(self) -> list[Notice | None]:
        """The warnings that hold whatever is fitted."""
        notices = [*self.reading.notices, floor_draw_notice(self.log, self.spec.seed)]
        if previous := self.previous:
            unseen = UnseenLevels.in_log(self.log, previous.policy)
            notices += [*previous.notices, *unseen.notices(f"auctions priced by {previous.name}")]
        if self.options.holdout > 0 and self.split is None:
            message = (
                f"The log is too small to hold out {self.least_held}, so the lift is "
                "measured on the fitted auctions alone and overstates what to expect."
            )
            notices.append(Notice(Code.NO_HOLDOUT, message))
        return [*notices, censored_notice(self.log)]

    def heading(self, notices: Iterable[Notice | None]) -> Report:
        return heading(self.command, self.options.values("curve", "arms"), notices)

    def solve(self, solver: Solver[AnyFit], log: AuctionLog) -> AnyFit:
        """Run a solver as the options ask, `--min-auctions auto` included. Pooling needs none."""
        if self.options.min_auctions == "auto" and not self.pools:
            solver = partial(cross_validate, solver)
        try:
            return solver(log, self.spec)
        except GuardrailError as refusal:
            report: RefusalReport = {
                **self.heading(self.notices),
                "input": self.reading.summary,
                "guardrails": {"refused": True, "reason": refusal.cause},
            }
            refusal.report = public_report(report)
            raise

    def _solve_together(self, solver: Solver[AnyFit]) -> list[AnyFit]:
        """The fit and then the blind one from a single tally, where that is quicker. Else none."""
        chooses, limits = self.options.min_auctions == "auto", self.spec.limits
        has_cells = limits.tick is not None or bool(limits.ladder)
        if not (mechanism := _SUMS_OF_A_TALLY.get(solver)) or not (chooses or has_cells):
            return []
        from reservekit.solvers.one_pass.solve import can_solve_together, solve_in_one_pass

        if can_solve_together(self.log, self.spec):
            is_held = self.split.is_held if self.split else None
            with suppress(MemoryLimitError):  # One fit at a time may still have room.
                fits = solve_in_one_pass(self.log, self.spec, mechanism, is_held, chooses)
                return cast("list[AnyFit]", fits)
        return []

    def measure(
        self, solver: Solver[AnyFit], holdout_solver: Solver[AnyFit] | None = None
    ) -> Measured[AnyFit]:
        """`holdout_solver` may skip work that only the report of the main fit needs."""
        seller_value, least = self.spec.seller_value, self.options.min_auctions
        announce("Fitting")
        together = self._solve_together(solver)
        fit = together[0] if together else self.solve(solver, self.log)
        announce("Replaying")
        fitted = score(self.log, fit.policy, seller_value)
        handful, untested = find_outliers(self.log, fit.policy), 0.0
        tested: Replayed = (self.log, fit.policy, fitted.policy)
        blind = held = against_previous = None
        if self.split is not None:
            announce("Measuring on held-out auctions")
            training = self.split.training
            blind = together[1] if together else self.solve(holdout_solver or solver, training)
            held = self.split.score(blind.policy, seller_value)
            departure = score(training, fit.policy, seller_value, blind.policy)
            untested = untested_loss(departure, held, handful is not None)
            tested = (training, blind.policy, departure.baseline)
            held = held.for_served(fitted, departure)
            if self.previous is not None:
                rival = self.previous.policy
                against_previous = self.split.score(blind.policy, seller_value, rival).for_served(
                    score(self.log, fit.policy, seller_value, rival), departure
                )
        notices = (
            *fit.notices,
            change_notice(fit.policy, self.spec.limits),
            handful.notice if handful else None,
            untested_notice(untested) if untested else None,
            self._fall_notice(fitted, held, untested),
            None if untested else no_lift_notice(fitted, held, self.baseline),
            heavy_tail(
                [(self.log, FlatReserve(seller_value), fitted.baseline), tested], seller_value
            ),
            few_days(self.log, fitted),
            None if self.pools else thin_notice(fit.policy, least, bool(self.pooling)),
        )
        return Measured(fit, fitted, blind, held, against_previous, notices, untested, handful)

    def measure_table(
        self, pooled: Solver[AnyFit], exact: Solver[AnyFit]
    ) -> tuple["Fitting", Measured[AnyFit]]:
        """Pooled or not, as the options ask. The default gives way if pooling has no room."""
        if not self.pools:
            return self, self.measure(exact)
        try:
            return self, self.measure(pooled)
        except MemoryLimitError:
            if "pooling" in self.options.given:
                raise
        options = self.options.changed(min_auctions=self.options.given.get("min_auctions", "auto"))
        said = "Pooling would pass --memory-limit, so thin rows are left to --min-auctions."
        reading = replace(self.reading, findings=(*self.reading.findings, said))
        unpooled = replace(self, options=options, reading=reading, pooling="none")
        return unpooled, unpooled.measure(exact)

    def _fall_notice(self, fitted: Score, held: Score | None, untested: float) -> Notice | None:
        """`drift` or `overfit`. If the table is `untested`, that explains a fall better."""
        if self.split is None or held is None or not (fall := lift_shortfall(fitted, held)):
            return None
        if move := price_move(self.split):
            return drift_notice(fall, move)
        remedy = "--pooling auto, which is the default" if self.pooling else "--min-auctions auto"
        return None if untested else overfit_notice(fall, None if self.pools else remedy)

    def report(self, measured: Measured[AnyFit], *notices: Notice | None) -> FitReport:
        """The sections that every fit has, and the job's own warnings after the usual ones."""
        split, held = self.split, measured.held
        return {
            **self.heading([*self.notices, *measured.notices, *notices]),
            "input": self.reading.summary,
            **measured.fitted.sections(),
            "holdout": split.section(held, measured.against_previous) if split and held else None,
            **measured.fit.sections,
        }

    def finish(
        self, measured: Measured[AnyFit], report: FitReport, model: Document | None = None
    ) -> Result:
        """The result, unless a guardrail refuses it."""
        self._gate(measured, report)
        fit, seller_value = measured.fit, self.spec.seller_value
        frames = {"rejects": self.reading.rejects, **fit.frames}
        if self.options.charts:
            log, policy = self.log, fit.policy
            if self.split is not None and measured.blind is not None:
                log, policy = self.split.held_out, measured.blind.policy
            if "curve" not in frames:
                frames["curve"] = revenue_curve(self.log, seller_value)
            frames["breakdown"] = breakdown(log, policy, seller_value)
        currency = self.reading.currency
        model = model and in_currency(model, currency)
        table, served = with_currency(fit.table, currency), fit.policy.table
        claims = [Claim(self.log, fit.policy, measured.fitted.policy.revenue)]
        if self.split and measured.blind and (held := measured.held):
            claims.append(Claim(self.split.held_out, measured.blind.policy, held.policy.revenue))
        own = OwnFloors.under(self.reading, self.options, claims)
        if self.previous is not None and was_kept(report):
            frames["candidate"], served = own.table(table), self.previous.policy.table
            table, model = as_kept(self.previous, currency)
            own = OwnFloors.of_kept(self.reading, self.options, self.previous, claims[0].revenue)
        if isinstance(self.options, ArmShares) and self.options.arms and served is not None:
            arms = with_currency(arms_table(served, self.spec, self.options), currency)
            frames["arms"] = own.table(arms)
        own.tell(report)
        table, model = (table, own.model(model)) if model else (own.table(table), None)
        return Result(table, public_report(report), model, frames)

    def _gate(self, measured: Measured[AnyFit], report: FitReport) -> None:
        least = self.options.require_lift
        cause = short_of_sales(measured.fitted, self.options.min_sell_through)
        remedy, may_keep = "No table was written, and any earlier one stands.", False
        if cause is None and least is not None:
            rival = "the previous table" if self.previous else self.baseline
            paired = measured.against_previous or measured.held
            cause = short_of_lift(paired, measured.untested, rival, least)
            may_keep = is_unbeaten(measured.against_previous, least)
        elif cause is None and (loss := self._loss(measured)):
            cause, may_keep = loss.cause, self.previous is not None
            remedy += f" {loss.remedy}"
        if may_keep and self.options.allow_keep:
            kept: Guardrails = {"refused": False, "kept": True, "reason": cause}
            report.setdefault("guardrails", {}).update(kept)
            return
        if cause is not None or least is not None:
            report.setdefault("guardrails", {}).update({"refused": bool(cause), "reason": cause})
        if cause is not None:
            raise GuardrailError(cause, remedy, public_report(report))

    def _loss(self, measured: Measured[AnyFit]) -> ShownLoss | None:
        """How the fit is shown to lose, where the user has set no bar and has not asked for it."""
        if self.options.wants_it_regardless:
            return None
        check = LossCheck(self.spec, self.baseline, measured.held, measured.untested)
        policy, handful = measured.fit.policy, measured.handful
        matters = handful is not None and handful.max_revenue > measured.fitted.gain / 2
        if handful and matters and (loss := check.without_handful(handful, policy)):
            return loss
        if self.split is None or measured.blind is None:
            return check.on_its_own_log(self.log, policy) if measured.fitted.gain < 0 else None
        return check.untested_fit(self.split, policy) or check.held_out(
            self.split, measured.blind.policy
        )


def _load_previous(options: FitOptions, log_options: LogOptions) -> Loaded | None:
    """The previous policy, with its keys spelt as `--by` spells them."""
    if options.previous is None:
        return None
    loaded = load_reserves(options.previous, log_options, assumed="eager").spelt_as(log_options.by)
    if isinstance(options, ArmShares) and options.arms and options.allow_keep:
        loaded.table("--arms with --allow-keep")
    for key in loaded.policy.needs.by:
        if key not in log_options.by:
            raise UsageError(
                f"{loaded.name} has reserves by {quoted(key)}, and this fit does not",
                "Add that column to --by, or leave out --previous and use evaluate on both.",
            )
    return loaded
