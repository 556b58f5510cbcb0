"""The guardrails as solvers take them."""

from reservekit.jobs.options.shared import PriceLimits
from reservekit.market.limits import Limits


def price_limits(options: PriceLimits) -> Limits:
    return Limits(
        min_reserve=float(options.min_reserve),
        max_reserve=float(options.max_reserve),
        tick=None if options.tick is None else float(options.tick),
        ladder=tuple(sorted(set(map(float, options.ladder)))),
        max_change=options.max_change,
    )
