"""What `simulate-fpa` and `tune-fpa` share: the learner's options, and reading for them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats
from reservekit.core.errors import require, require_choice
from reservekit.core.warnings import Notice
from reservekit.jobs.options.fitting import FitOptions
from reservekit.jobs.options.signature import ReadKeywords
from reservekit.logs.formats.detect import Logs
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Names
from reservekit.solvers.first_price.learners.learner import (
    ALGORITHMS,
    DEMAND_MODELS,
    HALF_LIFE,
    Learner,
)


class LearnerKeywords(ReadKeywords, total=False):
    """How to read the log, and how to learn."""

    initial_reserve: float | None
    algorithm: str
    half_life: float | None
    step_size: float
    perturbation: float
    quantile: float
    demand_model: str
    seller_value: float
    min_reserve: float
    max_reserve: float
    tick: float | None
    ladder: Sequence[float]
    max_change: float | None


@dataclass(frozen=True)
class LearnerOptions:
    """Named as on the command line."""

    initial_reserve: float | None = None
    algorithm: str = "auto"
    half_life: float = HALF_LIFE
    step_size: float = Learner.step_size
    perturbation: float = Learner.perturbation
    quantile: float = Learner.quantile
    demand_model: str = Learner.demand_model
    seller_value: float = 0.0
    min_reserve: float = 0.0
    max_reserve: float = math.inf
    tick: float | None = None
    ladder: tuple[float, ...] = ()
    max_change: float | None = None

    def __post_init__(self) -> None:
        require_choice("--algorithm", self.algorithm, ALGORITHMS)
        require_choice("--demand-model", self.demand_model, DEMAND_MODELS)
        require(
            self.initial_reserve is None or 1e-50 <= self.initial_reserve <= 1e50,
            "--initial-reserve must be a positive price",
            "Probes are a share under and over it, so 0 cannot be a start.",
        )
        require(self.half_life >= 0.1, "--half-life must be 0.1 rounds or more")
        require(0 < self.step_size < math.inf, "--step-size must be a positive number")
        require(0.01 <= self.perturbation < 1, "--perturbation must be at least 0.01 and under 1")
        require(0 < self.quantile <= 1, "--quantile must be above 0 and at most 1")
        require(
            self.max_change is None or 0 <= self.max_change < math.inf,
            "--max-change must be a share, such as 0.2",
        )

    def learner(self) -> Learner:
        spec = FitOptions(
            seller_value=self.seller_value,
            min_reserve=self.min_reserve,
            max_reserve=self.max_reserve,
            tick=self.tick,
            ladder=self.ladder,
        ).spec(0, None)
        learner = Learner(
            algorithm=self.algorithm,
            step_size=self.step_size,
            perturbation=self.perturbation,
            quantile=self.quantile,
            demand_model=self.demand_model,
            half_life=self.half_life,
            seller_value=spec.seller_value,
            limits=replace(spec.limits, max_change=self.max_change),
        )
        learner.require_room()
        return learner

    def require_start_within_limits(self) -> None:
        least = max(self.min_reserve, self.seller_value)
        require(
            self.initial_reserve is None or least <= self.initial_reserve <= self.max_reserve,
            f"--initial-reserve lies outside the limits, {least:g} to {self.max_reserve:g}",
            "Change it, or --min-reserve, --max-reserve or --seller-value.",
        )

    @property
    def unused(self) -> list[str]:
        """The options that this algorithm does not read."""
        is_auto, models_demand = self.algorithm == "auto", self.algorithm.startswith("demand")
        reads = {
            "half_life": is_auto or models_demand,
            "step_size": not is_auto,
            "perturbation": not is_auto,
            "quantile": "quantile" in self.algorithm,
            "demand_model": models_demand,
        }
        return [name for name, read in reads.items() if not read]


def is_given(logs: Logs | None) -> bool:
    return logs is not None and not (isinstance(logs, list | tuple) and not logs)


def by_key(names: Names, frame: pl.DataFrame) -> pl.DataFrame:
    """A frame that begins with the `--by` columns, sorted by them and otherwise as it was."""
    return frame.sort(pl.nth(range(len(names.by))), maintain_order=True) if names.by else frame


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def unused_notice(given: Mapping[str, Any], unused: Iterable[str], choice: str) -> Notice | None:
    """`unused-options`, for those that were given and mean nothing under a `choice`."""
    if flags := [flag(name) for name in unused if given.get(name) is not None]:
        return Notice("unused-options", f"{choice} makes no use of {', '.join(flags)}.")
    return None


def held_notice(needed: Floats, what: str) -> Notice | None:
    """`held-by-max-change`, from `Learner.change_needed` for some segments or trials."""
    if not needed.any():
        return None
    enough = math.ceil(needed.max() * 1000 - 1e-9) / 1000
    return Notice(
        "held-by-max-change",
        f"In {np.count_nonzero(needed):,} of {len(needed):,} {what} the reserve would move, but "
        "the next tick or rung is further off than --max-change allows, so it stays put. "
        f"--max-change {enough:.12g} would allow that step, as may a finer --tick or --ladder.",
    )


def first_price_notices(reading: Reading) -> list[Notice]:
    """The reader's warnings. Only the top bid matters here, so one bid an auction is no fault."""
    return [notice for notice in reading.notices if notice.code != "one-bid"]
