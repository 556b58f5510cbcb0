"""The options of every optimiser."""

import math
from dataclasses import dataclass

from reservekit.core.errors import require
from reservekit.jobs.steps.load_reserves import Reserves
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Limits
from reservekit.market.policies.table import ReserveTable


@dataclass(frozen=True)
class FitOptions:
    """Named as on the command line. Prices are in the log's units after `--price-scale`.

    `charts` adds the frames that the HTML page draws.
    """

    seller_value: float = 0.0
    holdout: float = 0.2
    min_auctions: int | str = 1
    min_reserve: float = 0.0
    max_reserve: float = math.inf
    tick: float | None = None
    ladder: tuple[float, ...] = ()
    min_sell_through: float = 0.0
    max_change: float | None = None
    previous: Reserves | None = None
    shrink: float = 1.0
    require_lift: float | None = None
    charts: bool = False

    def __post_init__(self) -> None:
        check_price("--seller-value", self.seller_value)
        check_price("--min-reserve", self.min_reserve)
        for rung in self.ladder:
            check_price("each price of --ladder", rung)
        check_holdout(self.holdout)
        require(
            self.min_auctions == "auto"
            or (isinstance(self.min_auctions, int) and self.min_auctions > 0),
            "--min-auctions must be a whole number from 1 up, or auto",
        )
        require(self.max_reserve >= self.min_reserve, "--max-reserve cannot be under --min-reserve")
        require(self.tick is None or 1e-12 <= self.tick <= 1e50, "--tick must be a positive price")
        require(self.tick is None or not self.ladder, "--tick cannot go with --ladder")
        require(0 <= self.min_sell_through <= 1, "--min-sell-through must be from 0 to 1")
        require(0 < self.shrink <= 1, "--shrink must be above 0 and at most 1")
        if self.max_change is not None:
            require(0 <= self.max_change < math.inf, "--max-change must be a share, such as 0.2")
            require(self.previous is not None, "--max-change needs --previous")
        if self.require_lift is not None:
            require(
                math.isfinite(self.require_lift), "--require-lift must be a share, such as 0.01"
            )
            require(self.holdout > 0, "--require-lift needs held-out auctions, and --holdout is 0")

    def spec(self, seed: int, previous: ReserveTable | None) -> FitSpec:
        limits = Limits(
            min_reserve=float(self.min_reserve),
            max_reserve=float(self.max_reserve),
            tick=None if self.tick is None else float(self.tick),
            ladder=tuple(sorted(set(map(float, self.ladder)))),
            min_sell_through=self.min_sell_through,
            max_change=self.max_change,
            previous=previous,
            shrink=self.shrink,
        )
        least = self.min_auctions if isinstance(self.min_auctions, int) else 1
        return FitSpec(float(self.seller_value), least, limits, seed)


def check_price(option: str, price: float) -> None:
    require(0 <= price <= 1e50, f"{option} must be a price of 0 or more")


def check_holdout(share: float) -> None:
    require(0 <= share < 1, "--holdout must be at least 0 and under 1")
