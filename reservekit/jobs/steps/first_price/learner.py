"""What `simulate-fpa` and `tune-fpa` share: the learner, and its warnings."""

import math
from collections.abc import Iterable

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats
from reservekit.core.errors import require
from reservekit.core.options import Options, flag
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import FirstPriceOptions
from reservekit.jobs.steps.guardrails import price_limits
from reservekit.market.auctions import Names
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.options import LearnerOptions


def learner_of(options: FirstPriceOptions) -> Learner:
    seller_value = float(options.seller_value)
    learner = Learner(LearnerOptions.within(options), seller_value, price_limits(options))
    learner.require_room()
    return learner


def require_start_within_limits(options: FirstPriceOptions) -> None:
    least, most = max(options.min_reserve, options.seller_value), options.max_reserve
    require(
        options.initial_reserve is None or least <= options.initial_reserve <= most,
        f"--initial-reserve lies outside the limits, {least:g} to {most:g}",
        "Change it, or --min-reserve, --max-reserve or --seller-value.",
    )


def by_key(names: Names, frame: pl.DataFrame) -> pl.DataFrame:
    """A frame that begins with the `--by` columns, sorted by them and otherwise as it was."""
    return frame.sort(pl.nth(range(len(names.by))), maintain_order=True) if names.by else frame


def unused_notice(options: Options, unused: Iterable[str], choice: str) -> Notice | None:
    """`unused-options`, for those that were given and mean nothing under a `choice`."""
    if flags := [flag(name) for name in unused if name in options.given]:
        return Notice(Code.UNUSED_OPTIONS, f"{choice} makes no use of {', '.join(flags)}.")
    return None


def held_notice(needed: Floats, what: str) -> Notice | None:
    """`held-by-max-change`, from `Learner.change_needed` for some segments or trials."""
    if not needed.any():
        return None
    enough = math.ceil(needed.max() * 1000 - 1e-9) / 1000
    return Notice(
        Code.HELD_BY_MAX_CHANGE,
        f"In {np.count_nonzero(needed):,} of {len(needed):,} {what} the reserve would move, but "
        "the next tick or rung is further off than --max-change allows, so it stays put. "
        f"--max-change {enough:.12g} would allow that step, as may a finer --tick or --ladder.",
    )
