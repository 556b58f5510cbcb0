"""How eager reserves are searched for."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from reservekit.core.errors import require, require_choice

METHODS = ("auto", "lp", "dual", "greedy", "lazy", "monopoly")
SPACINGS = ("quantile", "even")


@dataclass(frozen=True)
class EagerOptions:
    """Named as on the command line. `draws` of None is 200, or fewer on a large log."""

    method: str = "auto"
    grid: int = 30
    grid_spacing: str = "quantile"
    draws: int | None = None
    polish: bool = True
    time_limit: float | None = None

    def __post_init__(self) -> None:
        require_choice("--method", self.method, METHODS)
        require_choice("--grid-spacing", self.grid_spacing, SPACINGS)
        require(_whole(self.grid, 2), "--grid must be a whole number from 2 to 100,000")
        require(
            self.draws is None or _whole(self.draws, 1),
            "--draws must be a whole number from 1 to 100,000",
        )
        limit = self.time_limit
        require(
            limit is None or (isinstance(limit, Real) and 0 <= float(limit) <= math.inf),
            "--time-limit must be a number of seconds, 0 or more",
        )


def _whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and least <= int(value) <= 100_000
