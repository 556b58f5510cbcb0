"""Learning curves: revenue as a share of the best, round by round, with bands over trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.measure.replay.score import t_quantile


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

    def section(self) -> dict[str, Any]:
        """The report's shares. They are null if the limits allow no reserve that earns anything."""
        section: dict[str, Any] = {"best_revenue": self.best / self.weight}
        for name, revenue in (
            ("share_of_best", self.chosen[:-1].mean(axis=0)),
            ("served_share_of_best", self.served.mean(axis=0)),
            ("final_share_of_best", self.chosen[-1]),
        ):
            mean, low, high = bands(name, self._share(revenue)).values()
            section |= {name: mean, f"{name}_ci95": [low, high] if np.isfinite(low) else None}
        return section

    def trace(self) -> dict[str, Any]:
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
