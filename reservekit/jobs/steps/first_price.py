"""Steps that the first-price commands share: building the learner, and common warnings."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from reservekit.core.errors import quoted, require
from reservekit.core.options import Options, flag
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import FirstPriceOptions
from reservekit.jobs.steps.guardrails import price_limits
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Names
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.options import LearnerOptions


def learner_of(options: FirstPriceOptions) -> Learner:
    seller_value = float(options.seller_value)
    learner = Learner(LearnerOptions.within(options), seller_value, price_limits(options))
    require(
        learner.window.low[0] < learner.window.high[0],
        "the limits allow only one reserve, and an experiment needs two",
        "Widen --min-reserve and --max-reserve, or use a finer --tick or --ladder.",
    )
    return learner


def require_start_within_limits(options: FirstPriceOptions) -> None:
    least, most = max(options.min_reserve, options.seller_value), options.max_reserve
    require(
        options.initial_reserve is None or least <= options.initial_reserve <= most,
        f"--initial-reserve lies outside the limits, {least:g} to {most:g}",
        "Change it, or --min-reserve, --max-reserve or --seller-value.",
    )


def by_key(names: Names, frame: pl.DataFrame) -> pl.DataFrame:
    """Sort a frame by its segment columns, which must come first. Ties keep their order."""
    return frame.sort(pl.nth(range(len(names.by))), maintain_order=True) if names.by else frame


def unused_notice(options: Options, unused: Iterable[str], choice: str) -> Notice | None:
    """Warn if the user set any option in `unused`, which the setting `choice` makes pointless."""
    if flags := [flag(name) for name in unused if name in options.given]:
        return Notice(Code.UNUSED_OPTIONS, f"{choice} makes no use of {', '.join(flags)}.")
    return None


def floored_notice(reading: Reading) -> Notice | None:
    """Warn if a log that should have run with no floors has auctions with one."""
    floor = reading.facts.floor_column
    if floor is None or not (count := reading.log.total(lambda each: np.count_nonzero(each.floor))):
        return None
    return Notice(
        Code.CENSORED,
        f"By column {quoted(floor)}, {int(count):,} auctions ran under a floor. Their bids may "
        "have reacted to it, and were taken as made with none. Keep only traffic that had no "
        "floor, with --where, or start tune-fpa from today's floors.",
    )
