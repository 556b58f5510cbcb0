"""The guardrails as solvers take them."""

from dataclasses import replace

from reservekit.jobs.options.shared import PriceLimits, PriceRange
from reservekit.market.limits import Limits


def price_limits(options: PriceLimits) -> Limits:
    return replace(price_range(options), max_change=options.max_change)


def price_range(options: PriceRange) -> Limits:
    return Limits(
        min_reserve=float(options.min_reserve),
        max_reserve=float(options.max_reserve),
        tick=None if options.tick is None else float(options.tick),
        ladder=tuple(sorted(set(map(float, options.ladder)))),
    )
