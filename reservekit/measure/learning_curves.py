"""Learning curves of a simulation: revenue as a share of the best possible, round by round."""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.core.reports.first_price import Shares
from reservekit.core.reports.shared import Interval
from reservekit.measure.estimate import ratio_of_sums


@dataclass(frozen=True, eq=False)
class LearnerRevenue:
    """The expected revenue that a learner earned in each round and trial of a simulation."""

    chosen: Floats  # (rounds + 1, trials): at each round's reserve, and at the final one.
    served: Floats  # (rounds, trials): at each round's probes.
    best: float  # At the best possible reserve.
    weight: float  # The total weight of the auctions that earn these amounts.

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

    def trace(self) -> dict[str, Floats | Ints]:
        return {
            "round": np.arange(1, len(self.served) + 1),
            **bands("share_of_best", self._share(self.chosen[:-1])),
            **bands("served_share_of_best", self._share(self.served)),
        }

    def _share(self, revenue: Floats) -> Floats:
        return revenue / (self.best or np.nan)


def bands(name: str, values: Floats) -> dict[str, Floats]:
    """Average over the last axis, and return the mean and its 95% interval as named columns."""
    low, high = (mean := ratio_of_sums(values, np.ones_like(values))).interval()
    return {name: mean.value, f"{name}_low": low, f"{name}_high": high}
