"""Learning curves: revenue as a share of the best, round by round, with bands over trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import Floats
from reservekit.core.reports.first_price import Shares
from reservekit.core.reports.shared import Interval
from reservekit.measure.day_effects import t_quantile


@dataclass(frozen=True, eq=False)
class LearnerRevenue:
    """Expected revenue from auctions of a total `weight`, by round and trial.

    `chosen` is at each round's reserve, and has one more row for the reserve that was learned.
    `served` is at each round's probes, and `best` at the best reserve.
    """

    chosen: Floats
    served: Floats
    best: float
    weight: float

    @staticmethod
    def nothing(rounds: int, trials: int) -> "LearnerRevenue":
        return LearnerRevenue(np.zeros((rounds + 1, trials)), np.zeros((rounds, trials)), 0.0, 0.0)

    def plus(self, other: "LearnerRevenue", times: float) -> "LearnerRevenue":
        return LearnerRevenue(
            self.chosen + times * other.chosen,
            self.served + times * other.served,
            self.best + times * other.best,
            self.weight + times * other.weight,
        )

    def section(self) -> Shares:
        chosen, chosen_ci95 = self._mean_share(self.chosen[:-1].mean(axis=0))
        served, served_ci95 = self._mean_share(self.served.mean(axis=0))
        final, final_ci95 = self._mean_share(self.chosen[-1])
        return {
            "best_revenue": self.best / self.weight,
            "share_of_best": chosen,
            "share_of_best_ci95": chosen_ci95,
            "served_share_of_best": served,
            "served_share_of_best_ci95": served_ci95,
            "final_share_of_best": final,
            "final_share_of_best_ci95": final_ci95,
        }

    def _mean_share(self, revenue: Floats) -> tuple[float, Interval | None]:
        mean, low, high = map(float, bands("", self._share(revenue)).values())
        return mean, (low, high) if np.isfinite(low) else None

    def trace(self) -> dict[str, NDArray[Any]]:
        return {
            "round": np.arange(1, len(self.served) + 1),
            **bands("share_of_best", self._share(self.chosen[:-1])),
            **bands("served_share_of_best", self._share(self.served)),
        }

    def _share(self, revenue: Floats) -> Floats:
        return revenue / (self.best or np.nan)


def bands(name: str, values: Floats) -> dict[str, Floats]:
    """The mean over the last axis, and its 95% interval: NaN for a single trial."""
    mean, trials = values.mean(axis=-1), values.shape[-1]
    spread = np.nan
    if trials > 1:
        spread = t_quantile(0.975, trials - 1) * values.std(axis=-1, ddof=1) / trials**0.5
    return {name: mean, f"{name}_low": mean - spread, f"{name}_high": mean + spread}
