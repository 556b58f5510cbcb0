"""Room for the saved predictor, which is not the one whose predictions were priced.

Where predictions are nearly exact, the best line runs just under many bids at once. The predictor
that is then trained on every auction differs in the last digits, which can lift the line over them
all. So each cluster has a second line, priced on the higher of each auction's two predictions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Floats, sum_by
from reservekit.market.policies.contextual import Pricing
from reservekit.solvers.contextual.pricing import Market, Pricer, Shape, shrunk

_STANDARD_ERRORS = 2.0


@dataclass(frozen=True, eq=False)
class Margin:
    """`blind` predictions are out of fold, and `served` ones are the saved predictor's."""

    market: Market
    blind: Floats
    served: Floats
    shapes: Sequence[Shape]

    @cached_property
    def _pricer(self) -> Pricer:
        return Pricer(self.market, np.maximum(self.blind, self.served))

    def given_to(self, pricing: Pricing, share_sold: float) -> Pricing:
        """With the second line where it sells more and clearly earns more. Else `pricing` itself.

        A predictor's fit to its own auctions favours high reserves, so it may only add sales.
        """
        if np.array_equal(self.blind, self.served, equal_nan=True):
            return pricing
        market, count = self.market, len(pricing.slopes)
        lines = self._pricer.price(pricing.edges, self.shapes, pricing.fallback, share_sold)
        safe, cluster = shrunk(lines, market), pricing.cluster_of(self.served)
        before, after = (market.outcome(each, self.served) for each in (pricing, safe))
        value = market.spec.seller_value
        gain = (after.revenue(value) - before.revenue(value)) * market.weight
        sales = (after.sold.astype(float) - before.sold) * market.weight
        gains, squares, more_sales = (
            sum_by(cluster, each, count + 1)[:count] for each in (gain, gain**2, sales)
        )
        sells_more = more_sales > 0
        clear = sells_more & (gains > _STANDARD_ERRORS * np.sqrt(squares))
        if gains[sells_more].sum() > _STANDARD_ERRORS * np.sqrt(squares[sells_more].sum()):
            clear = sells_more & (gains > 0)
        if not clear.any():
            return pricing
        return replace(
            pricing,
            slopes=np.where(clear, safe.slopes, pricing.slopes),
            intercepts=np.where(clear, safe.intercepts, pricing.intercepts),
        )
