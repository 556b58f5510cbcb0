"""The options of the commands that fit second-price reserves."""

import math
from typing import TYPE_CHECKING, Literal

from reservekit.core.errors import require
from reservekit.core.options import (
    UNDER_ONE,
    UP_TO_ONE,
    Check,
    Options,
    Section,
    Texts,
    between,
    fitting,
    flag,
    guardrail,
    option,
    override,
    whole,
)
from reservekit.jobs.options.shared import (
    HoldoutShare,
    MinReserves,
    OnLog,
    PriceLimits,
    RandomFloorOption,
)
from reservekit.logs.options import LogOptions, ValueColumn
from reservekit.solvers.options import LEAST_WINS, FeatureOptions, RecipeOptions, SearchOptions

if TYPE_CHECKING:
    from reservekit.jobs.result import Reserves

POLICIES = (
    *("none", "single", "segment", "pooled-segment", "monopoly", "lazy", "pooled-lazy"),
    *("eager", "pooled-eager", "myerson", "features"),
)

_LEVEL = between(0.5, 0.999)._replace(remedy="For 95% intervals, pass 0.95.")
_FOR_THE_FIT = "Not taken here. Pass it to the function that fits the policy."

as_arms = Section("Serving as arms")


class FitOptions(OnLog, HoldoutShare, PriceLimits, MinReserves, LogOptions):
    """The options of every second-price fit: how to read the log, fit it and guard the result."""

    min_auctions: int | Literal["auto"] = fitting(
        1,
        "N|auto",
        "Rows with less evidence use their fallback; auto cross-validates.",
        whole(1, or_auto=True),
    )
    min_sell_through: float = guardrail(
        0.0, "F", "Sell at least this share of the auctions.", between(0, 1)
    )
    previous: "Reserves | None" = guardrail(
        None, "FILE", "The table or Prebid floors file now in use."
    )
    shrink: float = guardrail(1.0, "F", "Multiply the reserves by this, such as 0.95.", UP_TO_ONE)
    require_lift: float | None = guardrail(
        None,
        "X",
        "Refuse the table unless the held-out lift's interval lies above X, such as 0.01; "
        "against --previous if given.",
        Check(math.isfinite, "a share, such as 0.01"),
    )
    allow_keep: bool = guardrail(
        False, "", "If --require-lift finds that --previous was not beaten, keep it and succeed."
    )
    charts: bool = option(False, "", "Add the frames that the HTML page draws.", python_only=True)

    def check_together(self) -> None:
        super().check_together()
        has_previous = self.previous is not None
        require(self.max_change is None or has_previous, "--max-change needs --previous")
        require(
            self.require_lift is None or self.holdout > 0,
            "--require-lift needs held-out auctions, and --holdout is 0",
        )

    @property
    def pooling_asked(self) -> str | None:
        """The value of `--pooling`, or None if this kind of fit cannot be pooled."""
        return None

    @property
    def accepts_loss(self) -> bool:
        """Whether to write the table even if it loses money, as with `--pooling none`."""
        return self.given.get("pooling") == "none"


class FloorOptions(FitOptions, RandomFloorOption):
    """The options of every second-price fit except Myerson's auction, which also reranks bids."""


class TableOptions(FloorOptions):
    pooling: Literal["none", "auto"] = fitting(
        "auto", "", "With auto, thin rows borrow from their parents. none is the exact optimum."
    )

    def check_together(self) -> None:
        super().check_together()
        if "pooling" not in self.given and self.rules_out_pooling:
            self.pooling = "none"

    @property
    def rules_out_pooling(self) -> bool:
        """Whether an option was given that works only with pooling off."""
        return self.min_auctions == "auto"

    @property
    def pooling_asked(self) -> str | None:
        return self.pooling


class ArmShares(Options):
    arms: bool = option(False, "", "Add the frame of arms to serve.", python_only=True)
    control_share: float = as_arms(0.05, "F", "Traffic in the control, with no floor.", UNDER_ONE)
    low_share: float = as_arms(0.1, "F", "Traffic at floors that are 40% lower.", UNDER_ONE)

    def check_together(self) -> None:
        super().check_together()
        require(
            not self.arms or self.control_share + self.low_share < 1,
            "--control-share and --low-share leave no traffic for the floors",
        )


class SweepOptions(TableOptions, ArmShares, ValueColumn):
    confidence: float | None = fitting(
        None, "LEVEL", "Add intervals for each reserve and for revenue, as in 0.95.", _LEVEL
    )


class SingleOptions(SweepOptions):
    curve: bool = option(False, "", "Add the frame of revenue by reserve.", python_only=True)


class LazyOptions(SweepOptions):
    method: Literal["optimal", "monopoly"] = option(
        "optimal", "", "The best lazy reserves, or each bidder's monopoly price."
    )

    @property
    def pooling_asked(self) -> str | None:
        return self.pooling if self.method == "optimal" else None

    @property
    def rules_out_pooling(self) -> bool:
        return super().rules_out_pooling or self.method != "optimal"

    @property
    def accepts_loss(self) -> bool:
        return super().accepts_loss or self.method != "optimal"

    def check_together(self) -> None:
        super().check_together()
        require(
            self.method == "optimal" or self.pooling == "none",
            "--pooling auto cannot go with --method monopoly",
            "Leave out --method, since pooled lazy reserves earn more, or leave out --pooling.",
        )


class EagerOptions(SearchOptions, TableOptions, ArmShares):
    @property
    def rules_out_pooling(self) -> bool:
        steering = SearchOptions.declared.keys() - {"time_limit"}
        steered = any(getattr(self, name) != self.declared[name].default for name in steering)
        return super().rules_out_pooling or steered

    @property
    def accepts_loss(self) -> bool:
        return super().accepts_loss or self.method in ("greedy", "lazy", "monopoly")


class MyersonOptions(FitOptions):
    min_auctions: int | Literal["auto"] = override(
        default=LEAST_WINS,
        help="Bidders with fewer wins share a pooled curve; auto cross-validates.",
    )


class ClusterOptions(RecipeOptions, FloorOptions):
    pass


class CompareOptions(FeatureOptions, FloorOptions):
    policy: Texts = option(
        (),
        "NAME",
        f"Try only these and no reserve. From {', '.join(POLICIES[1:])}.",
        choices=POLICIES,
    )
    holdout: float = override(help="Share held out to rank on.")
    pooling: Literal["none", "auto"] = fitting(
        "auto", "", "With none, the pooled policies are left out."
    )
    max_change: float | None = override(help=_FOR_THE_FIT, python_only=True)
    require_lift: float | None = override(help=_FOR_THE_FIT, python_only=True)
    allow_keep: bool = override(help=_FOR_THE_FIT, python_only=True)

    def check_together(self) -> None:
        require(self.holdout != 0, "compare ranks on held-out auctions, and --holdout is 0")
        for name in ("max_change", "require_lift", "allow_keep"):
            require(
                name not in self.given,
                f"{flag(name)} guards a table, and compare writes none",
                "Pass it to the command that fits the policy.",
            )
        super().check_together()
