"""Revenue by arm of a live experiment, with intervals. Arms are independent samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import Floats, round_total
from reservekit.core.reports.first_price import ArmRevenue
from reservekit.core.reports.shared import Lift
from reservekit.measure.day_effects import t_quantile


@dataclass(frozen=True, eq=False)
class ArmTotals:
    """`sums` is (7, ...). With w an auction's weight and y its revenue, it holds the number of
    auctions and the sums of w, w if sold, w y, w w, w w y and w w y y."""

    sums: Floats

    def pooled(self, arms: list[int]) -> "ArmTotals":
        """These arms together, over all segments."""
        return ArmTotals(self.sums[:, :, arms].sum(axis=(1, 2)))

    def columns(self) -> dict[str, NDArray[Any]]:
        """NaN where there are too few auctions to say."""
        auctions, weight, sold, revenue = self.sums[:4]
        mean, spread = self._mean(), self._half_width(self._variance())
        return {
            "auctions": np.rint(auctions).astype(np.int64),
            "revenue": revenue,
            "sell_through": sold / np.where(weight > 0, weight, np.nan),
            "revenue_per_auction": mean,
            "revenue_per_auction_low": np.maximum(mean - spread, 0),
            "revenue_per_auction_high": mean + spread,
        }

    def section(self, arm: str, share: float) -> ArmRevenue:
        """The figures of a `pooled` total."""
        auctions, revenue, sold, mean, low, high = (
            round_total(float(x)) for x in self.columns().values()
        )
        return {
            "arm": arm,
            "share": share,
            "auctions": int(auctions),
            "revenue": revenue,
            "sell_through": sold,
            "revenue_per_auction": mean,
            "revenue_per_auction_ci95": (low, high) if np.isfinite([low, high]).all() else None,
        }

    def lift_over(self, control: "ArmTotals") -> Lift:
        """Of one `pooled` total over another, by the delta method for a ratio."""
        if not (control._mean() > 0 and np.isfinite(self._mean())):
            return {"lift": None, "lift_ci95": None}
        ratio = self._mean() / control._mean()
        variance = (self._variance() + ratio**2 * control._variance()) / control._mean() ** 2
        spread = max(self._half_width(variance), control._half_width(variance))
        interval = round_total(max(ratio - 1 - spread, -1.0)), round_total(ratio - 1 + spread)
        return {
            "lift": round_total(ratio - 1),
            "lift_ci95": interval if np.isfinite(spread) else None,
        }

    def _mean(self) -> Any:
        return self.sums[3] / np.where(self.sums[1] > 0, self.sums[1], np.nan)

    def _freedom(self) -> Any:
        return np.where(self.sums[0] >= 2, self.sums[0] - 1, np.nan)

    def _variance(self) -> Any:
        """Of the mean."""
        mean, (ones, firsts, seconds) = self._mean(), self.sums[4:]
        squares = np.maximum(seconds - 2 * mean * firsts + mean**2 * ones, 0)
        return squares * (1 + 1 / self._freedom()) / self.sums[1] ** 2

    def _half_width(self, variance: Any) -> Any:
        return t_quantile(0.975, self._freedom()) * np.sqrt(variance)
