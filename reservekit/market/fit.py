"""What a solver is given (`FitSpec`), declares (`Capabilities`) and returns (`Fit`)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Concatenate, Generic, Literal, ParamSpec, TypeVar, get_args

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints
from reservekit.core.errors import UsageError
from reservekit.core.reports.fitting import FitSections
from reservekit.core.warnings import Notice
from reservekit.market.auction_rule import AuctionRule
from reservekit.market.auctions import Auctions
from reservekit.market.limits import Limits, Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Needs, Policy

P_co = TypeVar("P_co", bound=Policy, covariant=True)
Extra = ParamSpec("Extra")

SolverOption = Literal[
    "--max-change",
    "--min-reserves",
    "--min-sell-through",
    "--value-col",
    "--random-floors",
    "--min-sell-through with --random-floors",
]
ALL_OPTIONS: frozenset[SolverOption] = frozenset(get_args(SolverOption))
GUARDRAILS = ALL_OPTIONS & {"--max-change", "--min-reserves", "--min-sell-through"}

FOLDS = 5
_THRESHOLDS = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1_000, 3_000, 10_000)


@dataclass(frozen=True)
class FitSpec:
    """The settings that every solver takes: seller value, `--min-auctions`, guardrails and seed."""

    seller_value: float = 0.0
    min_auctions: int = 1
    limits: Limits = field(default_factory=Limits)
    seed: int = 0

    def window(self, log: AuctionLog, segment: Ints, bidder: Ints | None = None) -> Window:
        """The lowest and highest reserve allowed for each given segment and bidder code."""
        keys = log.names.keys(segment, bidder) if self.limits.depend_on_keys else []
        return self.window_for(log, keys, log.lowest_floors[segment], segment)

    def window_for(
        self, log: AuctionLog, keys: list[pl.Series], floors: Floats, segment: Ints | None = None
    ) -> Window:
        """The lowest and highest reserve allowed in each row of a table with these text keys.

        `floors` is each row's lowest logged floor. If `segment` is not given, the caller must first
        raise `floors` to the least that an unsold auction of the row earns.
        """
        least = 0.0 if log.has_values else self.seller_value
        if log.has_values and segment is not None:
            floors = np.maximum(floors, log.lowest_values[segment])
        floors = np.maximum(floors, self.limits.minimums_for(keys, len(floors)))
        return self.limits.window(least, floors, self.limits.previous_for(keys, len(floors)))


@dataclass(frozen=True)
class Fit(Generic[P_co]):
    """A solver's result: the policy, the `table` that the user reads, and any further `frames`.

    `sections` and `notices` go into the report. A solver with more to report has a subclass.
    """

    policy: P_co
    table: pl.DataFrame
    sections: FitSections = field(default_factory=FitSections)
    notices: tuple[Notice, ...] = ()
    frames: Mapping[str, pl.DataFrame] = field(default_factory=dict)


AnyFit = TypeVar("AnyFit", bound=Fit[Policy])
Solver = Callable[[AuctionLog, FitSpec], AnyFit]


def options_in_use(log: AuctionLog, spec: FitSpec) -> list[SolverOption]:
    """The flags in effect for this fit that only some solvers support."""
    has_random_floors, must_sell = log.random_floors is not None, spec.limits.min_sell_through > 0
    in_use: dict[SolverOption, bool] = {
        "--max-change": spec.limits.max_change is not None,
        "--min-reserves": spec.limits.minimums is not None,
        "--min-sell-through": must_sell,
        "--value-col": log.has_values,
        "--random-floors": has_random_floors,
        "--min-sell-through with --random-floors": must_sell and has_random_floors,
    }
    return [option for option, is_used in in_use.items() if is_used]


@dataclass(frozen=True)
class OnePass:
    """Declares when a solver's fits can all be made from a single read of the log."""

    mechanism: Literal["single", "lazy"]
    options: frozenset[SolverOption] = frozenset({"--max-change", "--min-reserves"})


@dataclass(frozen=True)
class Capabilities:
    """A decorator that declares what a solver function supports.

    `rules` are the auction rules that its mathematics holds for, and `needs` is what must be read
    from the log. `options` lists what it obeys besides price limits, price steps and `--shrink`.
    """

    name: str
    rules: tuple[AuctionRule, ...]
    options: frozenset[SolverOption]
    needs: Needs = Needs()
    one_pass: OnePass | None = None

    def __call__(
        self, solve: Callable[Concatenate[AuctionLog, FitSpec, Extra], AnyFit]
    ) -> "DeclaredSolver[Extra, AnyFit]":
        return DeclaredSolver(self, solve)

    def unsupported(self, log: AuctionLog, spec: FitSpec) -> str | None:
        """Name an auction rule or option in use that the solver cannot handle, or return None."""
        if log.rule.fitted_as not in self.rules:
            return f"{log.rule.name} auctions"
        return next((each for each in options_in_use(log, spec) if each not in self.options), None)

    def why_not_one_pass(self, log: AuctionLog, spec: FitSpec, cross_validates: bool) -> str | None:
        """Say why the solver must read the log anew for each fit, or None if one read will do."""
        if self.one_pass is None:
            return f"The {self.name} solver has no one-pass form."
        others = [each for each in options_in_use(log, spec) if each not in self.one_pass.options]
        if obstacle := self.unsupported(log, spec) or next(iter(others), None):
            return f"The one-pass form does not support {obstacle}."
        if not (cross_validates or spec.limits.tick or spec.limits.ladder):
            return "One pass is faster only with --tick, --ladder or --min-auctions auto."
        return None


@dataclass(frozen=True)
class DeclaredSolver(Generic[Extra, AnyFit]):
    """A solver with its `Capabilities`. A call with an unsupported rule or option is refused."""

    capabilities: Capabilities
    solve: Callable[Concatenate[AuctionLog, FitSpec, Extra], AnyFit]

    def __call__(
        self, log: AuctionLog, spec: FitSpec, /, *args: Extra.args, **keywords: Extra.kwargs
    ) -> AnyFit:
        if unsupported := self.capabilities.unsupported(log, spec):
            raise UsageError(
                f"the {self.capabilities.name} solver does not support {unsupported}",
                "Leave that out, or fit single or lazy reserves, which support every option.",
            )
        return self.solve(log, spec, *args, **keywords)


def fold_of(seed: int, batch: Auctions) -> Ints:
    """Assign each auction to a cross-validation fold, at random but repeatably."""
    return batch.part(seed, "evidence", FOLDS)


def thresholds_for(auctions: int) -> list[int]:
    """The values that `--min-auctions auto` tries. The last is too high for any segment."""
    return [*(each for each in _THRESHOLDS if each <= auctions), auctions + 1]


def best_threshold(thresholds: list[int], earned: Floats) -> int:
    """The `--min-auctions` value that earns most, and the greatest one if several tie."""
    return thresholds[np.flatnonzero(earned >= earned.max() * (1 - 1e-11))[-1]]
