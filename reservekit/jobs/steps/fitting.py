"""The steps that every optimiser shares: read the log, fit, test on a holdout, warn and report."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, cast

import numpy as np

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.verdicts import baseline_name, was_kept
from reservekit.artifacts.saved.envelope import Document
from reservekit.artifacts.saved.models import in_currency
from reservekit.core.errors import GuardrailError, MemoryLimitError, quoted, require
from reservekit.core.progress import announce
from reservekit.core.reports.fitting import FitReport, RefusalReport, SolverPath
from reservekit.core.reports.shared import Report
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.fitting import ArmShares, FitOptions, FloorOptions
from reservekit.jobs.result import Result
from reservekit.jobs.steps.currency import with_currency
from reservekit.jobs.steps.guardrails import enforce_guardrails, price_limits
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves, read_for_replay
from reservekit.jobs.steps.own_floors import Claim, OwnFloors
from reservekit.jobs.steps.serving import arms_table, as_kept, load_minimums, within_bounds
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import Reading
from reservekit.market.fit import AnyFit, DeclaredSolver, FitSpec, Solver
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Needs
from reservekit.measure.breakdown import breakdown
from reservekit.measure.diagnostics import fit_warnings
from reservekit.measure.diagnostics.assumptions import censored_notice, floor_draw_notice
from reservekit.measure.diagnostics.unmatched_keys import UnseenLevels
from reservekit.measure.holdout import LEAST_AUCTIONS, Split, split_log
from reservekit.measure.replay import Score, score
from reservekit.measure.selection import cross_validate
from reservekit.solvers.exact import revenue_curve
from reservekit.solvers.guardrails import change_notice

_NOTHING = Needs()


@dataclass(frozen=True)
class Measured(Generic[AnyFit]):
    """A solver's fit on the whole log, with the replays and warnings that say how good it is.

    `fitted` is the replay of `fit` on that log. `training_fit` is a second fit, made without the
    holdout. `held` is its replay on the holdout, and `against_previous` compares it there with
    `--previous`. `untested` is the share of revenue by which `fit` may fall short of it.
    """

    solver: Solver[AnyFit]
    fit: AnyFit
    fitted: Score
    training_fit: AnyFit | None
    held: Score | None
    against_previous: Score | None
    notices: tuple[Notice | None, ...]
    untested: float
    outliers: fit_warnings.Outliers | None


@dataclass(frozen=True)
class Fitting:
    """What a fit starts from: the log, its split into training and holdout, and the options.

    `pooling` is the value of `--pooling`, or None for a fit that cannot be pooled.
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
        command: str, options: FitOptions, needs: Needs = _NOTHING, prefer_all_bids: bool = False
    ) -> "Fitting":
        """Load `--previous` and `--min-reserves`, read the log, and set aside its holdout."""
        log_options = LogOptions.within(options)
        previous = _load_previous(options, log_options)
        limits, seller_value = price_limits(options), float(options.seller_value)
        limits = replace(limits, min_sell_through=options.min_sell_through, shrink=options.shrink)
        limits.window(seller_value, np.zeros(0))  # Refuses impossible limits before a long read.
        minimums = load_minimums(options.min_reserves, log_options, limits, needs.bidders)
        if isinstance(options, ArmShares) and options.arms:
            for name in ("arm", "share"):
                require(name not in options.by, f"--by cannot be {name!r}, a column of --arms")
        reading = read_for_replay(
            [previous] if previous else [], options.logs, log_options, needs, prefer_all_bids
        ).with_seller_value(seller_value)
        if not (command == "compare" and reading.log.first_price):  # compare can replay those.
            reading.require_second_price()
        if isinstance(options, FloorOptions):
            reading = reading.with_random_floors(options.random_floors)
        if minimums is not None:
            limits = replace(limits, minimums=minimums.for_log(reading).table("--min-reserves"))
        if previous is not None:
            previous = previous.for_log(reading)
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
    def smallest_holdout(self) -> str:
        return f"{LEAST_AUCTIONS} {'units' if self.log.has_units else 'auctions'}"

    @property
    def notices(self) -> list[Notice | None]:
        """The warnings about the log and the previous table, which apply to any fit."""
        notices = [*self.reading.notices, floor_draw_notice(self.log, self.spec.seed)]
        if previous := self.previous:
            unseen = UnseenLevels.in_log(self.log, previous.policy)
            notices += [*previous.notices, *unseen.notices(f"auctions priced by {previous.name}")]
        if self.options.holdout > 0 and self.split is None:
            message = (
                f"The log is too small to hold out {self.smallest_holdout}, so the lift is "
                "measured on the fitted auctions alone and overstates what to expect."
            )
            notices.append(Notice(Code.NO_HOLDOUT, message))
        return [*notices, censored_notice(self.log)]

    def heading(self, notices: Iterable[Notice | None]) -> Report:
        return heading(self.command, self.options.values("curve", "arms"), notices)

    def solve(self, solver: Solver[AnyFit], log: AuctionLog) -> AnyFit:
        """Run a solver on a log, with cross-validation if `--min-auctions auto` calls for it."""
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

    def _in_one_pass(self, solver: DeclaredSolver[..., AnyFit]) -> tuple[list[AnyFit], str | None]:
        """Fit with and without the holdout in one pass. Return the fits, or [] and a reason."""
        able, cross_validates = solver.capabilities, self.options.min_auctions == "auto"
        reason = able.why_not_one_pass(self.log, self.spec, cross_validates)
        if reason or able.one_pass is None:
            return [], reason
        from reservekit.solvers.one_pass.solve import solve_in_one_pass

        is_held, kind = self.split.is_held if self.split else None, able.one_pass.mechanism
        try:
            fits = solve_in_one_pass(self.log, self.spec, kind, is_held, cross_validates)
        except MemoryLimitError:  # One fit at a time may still have room.
            return [], "One pass would need more than --memory-limit."
        return cast("list[AnyFit]", fits), None

    def measure(
        self, solver: DeclaredSolver[..., AnyFit], training_fit: AnyFit | None = None
    ) -> Measured[AnyFit]:
        """Fit on the whole log. Then fit without the holdout, and replay that fit on it."""
        log, split, seller_value = self.log, self.split, self.spec.seller_value
        announce("Fitting")
        fits, why = self._in_one_pass(solver)
        fit = fits[0] if fits else self.solve(solver, log)
        path: SolverPath = {"name": solver.capabilities.name, "one_pass": not why, "reason": why}
        fit = replace(fit, sections={**fit.sections, "solver": path})
        announce("Replaying")
        fitted = score(log, fit.policy, seller_value)
        outliers, untested = fit_warnings.find_outliers(log, fit.policy), 0.0
        tested = (log, fit.policy, fitted.policy)
        held = against_previous = shortfall = None
        if split is not None:
            announce("Measuring on held-out auctions")
            training_fit = fits[1] if fits else training_fit or self.solve(solver, split.training)
            trained = training_fit.policy
            held = split.score(trained, seller_value)
            against_tested = score(split.training, fit.policy, seller_value, trained)
            untested = fit_warnings.untested_loss(against_tested, held, outliers is not None)
            tested = (split.training, trained, against_tested.baseline)
            held = held.for_final_fit(fitted, against_tested)
            if self.previous is not None:
                rival = self.previous.policy
                against_previous = split.score(trained, seller_value, rival).for_final_fit(
                    score(log, fit.policy, seller_value, rival), against_tested
                )
            remedies = {"none": "--pooling auto (the default)", None: "--min-auctions auto"}
            remedy = remedies.get(self.pooling)
            shortfall = fit_warnings.shortfall_notice(split, fitted, held, untested, remedy)
        no_reserve = (log, FlatReserve(seller_value), fitted.baseline)
        least, can_pool = self.options.min_auctions, self.pooling is not None
        notices = (
            *fit.notices,
            change_notice(fit.policy, self.spec.limits),
            outliers.notice if outliers else None,
            fit_warnings.untested_notice(untested) if untested else None,
            shortfall,
            None if untested else fit_warnings.no_lift_notice(fitted, held, self.baseline),
            fit_warnings.heavy_tail([no_reserve, tested], seller_value),
            fit_warnings.few_days(log, fitted),
            None if self.pools else fit_warnings.thin_notice(fit.policy, least, can_pool),
        )
        return Measured(
            solver, fit, fitted, training_fit, held, against_previous, notices, untested, outliers
        )

    def measure_table(
        self, pooled: DeclaredSolver[..., AnyFit], exact: DeclaredSolver[..., AnyFit]
    ) -> tuple["Fitting", Measured[AnyFit]]:
        """Fit and score a table. If default pooling runs out of memory, fit without pooling."""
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

    def report(self, measured: Measured[AnyFit], *notices: Notice | None) -> FitReport:
        """Build the report sections that every fit has. `notices` are further warnings."""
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
        """Return the job's result, or raise `GuardrailError` if a guardrail refuses the fit."""
        enforce_guardrails(self, measured, report)
        fit, seller_value = measured.fit, self.spec.seller_value
        frames = {"rejects": self.reading.rejects, **fit.frames}
        claims = [Claim(self.log, fit.policy, measured.fitted.policy.revenue)]
        if self.split and (trained := measured.training_fit) and (held := measured.held):
            claims.append(Claim(self.split.held_out, trained.policy, held.policy.revenue))
        if self.options.charts:
            if "curve" not in frames:
                frames["curve"] = revenue_curve(self.log, seller_value)
            frames["breakdown"] = breakdown(claims[-1].log, claims[-1].policy, seller_value)
        currency = self.reading.currency
        model = model and in_currency(model, currency)
        table, served = with_currency(fit.table, currency), fit.policy.table
        own = OwnFloors.decide(self.reading, self.options, claims)
        if self.previous is not None and was_kept(report):
            frames["candidate"], served = own.table(table), self.previous.policy.table
            table, model = as_kept(self.previous, currency)
            own = OwnFloors.of_kept(self.reading, self.options, self.previous, claims[0].revenue)
        if isinstance(self.options, ArmShares) and self.options.arms and served is not None:
            arms = with_currency(arms_table(served, self.spec, self.options), currency)
            frames["arms"] = own.table(arms)
        own.add_to(report)
        table, model = (table, own.model(model)) if model else (own.table(table), None)
        return Result(table, public_report(report), model, frames)


def _load_previous(options: FitOptions, log_options: LogOptions) -> Loaded | None:
    """Load the `--previous` policy, and rename its key columns to match those of `--by`."""
    if options.previous is None:
        return None
    loaded = load_reserves(options.previous, log_options).spelt_as(log_options.by)
    if isinstance(options, ArmShares) and options.arms and options.allow_keep:
        loaded.table("--arms with --allow-keep")
    for key in loaded.policy.needs.by:
        require(
            key in log_options.by,
            f"{loaded.name} has reserves by {quoted(key)}, and this fit does not",
            "Add that column to --by, or leave out --previous and use evaluate on both.",
        )
    if options.max_change is not None:
        loaded.table("--max-change")
    return loaded
