"""For each cluster of predictions, finds the best reserve as a linear function of the prediction.

Each shape of line has one free parameter x, and gives auction i the reserve base[i] + x * gain[i].
Replacing bids by (bid - base) / gain turns the choice of x into the exact sweep. An auction's lower
limit acts as a rival's bid, and a top bid over its upper limit always sells.

On a tick or ladder, a flat reserve is exact. A sloped line is raised to the next allowed price; the
sweep knows exactly what then sells, but takes the line's own value as the price.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from reservekit.core.arrays import (
    Flags,
    Floats,
    Ints,
    order_by,
    order_of,
    run_numbers,
    run_starts,
    sum_by,
)
from reservekit.market.auction_rule import Outcome
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Window
from reservekit.market.policies.contextual import Pricing
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.sweep import Sweep, Terms, best_with_sales, sweep

Shape = float | None
"""A line's fixed slope, with its intercept fitted. None is a fitted slope through the origin."""

FLAT: tuple[Shape, ...] = (0.0,)
OFFSET: tuple[Shape, ...] = (1.0,)
LINES: tuple[Shape, ...] = (0.0, 0.5, 1.0, None)

_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Market:
    """The auctions that a model is fitted on, with each one's allowed reserves and weight."""

    auctions: Auctions
    window: Window
    weight: Floats
    spec: FitSpec

    def take(self, rows: Ints) -> "Market":
        return Market(self.auctions.take(rows), self.window[rows], self.weight[rows], self.spec)

    def outcome(self, pricing: Pricing, prediction: Floats) -> Outcome:
        reserve = pricing.reserves(prediction, self.window, self.spec.limits)
        return SECOND_PRICE.lazy(self.auctions, reserve)

    def revenue(self, pricing: Pricing, prediction: Floats) -> Floats:
        """The weighted revenue of each auction, with reserves set from these predictions."""
        return self.outcome(pricing, prediction).revenue(self.spec.seller_value) * self.weight

    def widest(self, count: int) -> Window:
        """Return the range from the lowest to the highest reserve allowed, `count` times over."""
        return Window(np.full(count, self.window.low.min()), np.full(count, self.window.high.max()))


@dataclass(frozen=True, eq=False)
class Pricer:
    """Fits the best reserve, as a linear function of predicted top bid, in each given cluster."""

    market: Market
    prediction: Floats
    _sorted: dict[Shape, Terms] = field(default_factory=dict)

    def price(
        self,
        edges: Floats,
        shapes: Sequence[Shape],
        fallback: float,
        share_sold: float,
        rows: Flags | None = None,
    ) -> Pricing:
        """Fit each cluster's reserve as the linear function of the prediction that earns most.

        At least `share_sold` of the `rows` must sell. If they cannot, the lowest reserves are used.
        """
        count, auctions = len(edges) + 1, self.market.auctions
        cluster = np.searchsorted(edges, self.prediction)
        fitted = ~np.isnan(self.prediction) & (True if rows is None else rows)
        sweeps = [self._sweep(shape, cluster, count, fitted, share_sold > 0) for shape in shapes]
        swept, origin = _side_by_side(sweeps)
        chosen = swept.best()
        if share_sold > 0:
            weight = self.market.weight * fitted
            certain = auctions.top >= np.maximum(self.market.window.high, auctions.floor)
            found = best_with_sales(swept, share_sold * weight.sum() - weight[certain].sum())
            chosen = swept.starts if found is None else found[0]

        # Rounding must not lift a line over the bid that set it, so sloped lines start lower.
        largest = np.zeros(count)
        np.maximum.at(largest, cluster[fitted], np.abs(self.prediction[fitted]))
        free, slope = swept.reserve[chosen], np.array(shapes, float)[origin[chosen]]
        through_origin = np.isnan(slope)
        slack = _ROUNDING * (np.abs(free) + np.abs(slope) * largest) * (slope != 0)
        return Pricing(
            edges,
            np.where(through_origin, free * (1 - _ROUNDING), slope),
            np.where(through_origin, 0.0, free - slack),
            fallback,
        )

    def _sweep(self, shape: Shape, cluster: Ints, count: int, rows: Flags, whole: bool) -> Sweep:
        """Score each cluster's candidate reserve formulas. Unless `whole`, keep only the best."""
        if shape not in self._sorted:
            self._sorted[shape] = _terms(self.market, self.prediction, shape)
        own = self._sorted[shape]
        kept = np.flatnonzero(rows[own.group])
        group = cluster[own.group[kept]]
        order = order_by(group)
        kept = kept[order]
        sales = own.sales[kept] if whole and own.sales is not None else None
        terms = Terms(group[order], own.price[kept], own.slope[kept], own.constant[kept], sales)
        if shape == 0:
            swept = sweep(terms, self.market.widest(count), self.market.spec.limits)
        else:
            lowest = np.zeros(count)
            np.minimum.at(lowest, terms.group, terms.price)
            swept = sweep(terms, Window(lowest, np.full(count, np.inf)))
        if whole:
            return swept
        best = swept.best()
        return Sweep(np.arange(count), swept.reserve[best], swept.value[best], None)


def single_pricing(market: Market, share_sold: float, rows: Flags | None = None) -> Pricing:
    """Fit the best constant reserve, which is also the fallback where there is no prediction."""
    pricer = Pricer(market, np.zeros(len(market.auctions)))
    return flat(float(pricer.price(np.zeros(0), FLAT, 0.0, share_sold, rows).intercepts[0]))


def flat(reserve: float) -> Pricing:
    return Pricing(np.zeros(0), np.zeros(1), np.full(1, reserve), reserve)


def shrunk(pricing: Pricing, market: Market) -> Pricing:
    """Multiply the reserves of every cluster, and the fallback reserve, by `--shrink`."""
    limits = market.spec.limits
    levels = np.append(pricing.intercepts, pricing.fallback)
    held = limits.shrunk(levels, market.widest(len(levels)))
    return replace(
        pricing,
        slopes=pricing.slopes * limits.shrink,
        intercepts=np.where(pricing.slopes == 0, held[:-1], pricing.intercepts * limits.shrink),
        fallback=float(held[-1]),
    )


def _terms(market: Market, prediction: Floats, shape: Shape) -> Terms:
    """Express each auction's revenue as linear formulas in the reserve's one free parameter."""
    auctions, limits, low = market.auctions, market.spec.limits, market.window.low
    live = auctions.can_sell & (auctions.top >= low)
    live &= (market.weight > 0) & (prediction > 1e-100 if shape is None else ~np.isnan(prediction))
    at = np.flatnonzero(live)
    weight, high = market.weight[at], market.window.high[at]
    base = np.zeros(len(at)) if shape is None else shape * prediction[at]
    gain = prediction[at] if shape is None else 1.0
    top = limits.round_down(np.minimum(auctions.top[at], high))  # The highest reserve that sells.
    second = np.maximum(auctions.rival[at], low[at])
    certain = auctions.top[at] >= high
    beyond = np.where(certain, np.maximum(high, second), market.spec.seller_value)

    price = np.concatenate([(top - base) / gain, (np.minimum(second, top) - base) / gain])
    order = order_of(price)
    return Terms(
        group=np.tile(at, 2)[order],
        price=price[order],
        slope=np.concatenate([weight * gain, -weight * gain])[order],
        constant=np.concatenate([weight * (base - beyond), weight * (second - base)])[order],
        sales=np.concatenate([weight * ~certain, np.zeros(len(at))])[order],
    )


def _side_by_side(sweeps: Sequence[Sweep]) -> tuple[Sweep, Ints]:
    """Merge several lists of candidate reserves by cluster, and return each one's source list."""
    cluster = np.concatenate([run_numbers(each.starts, len(each.value)) for each in sweeps])
    origin = np.repeat(np.arange(len(sweeps)), [len(each.value) for each in sweeps])
    order = order_by(cluster)
    sales = [each.sales for each in sweeps if each.sales is not None]
    merged = Sweep(
        starts=run_starts(cluster[order]),
        reserve=np.concatenate([each.reserve for each in sweeps])[order],
        value=np.concatenate([each.value for each in sweeps])[order],
        sales=np.concatenate(sales)[order] if sales else None,
    )
    return merged, origin[order]


_STANDARD_ERRORS = 2.0


def with_safer_lines(market: Market, pricing: Pricing, safe: Pricing, served: Floats) -> Pricing:
    """Switch a cluster to its reserves from `safe` if they sell more and clearly earn more.

    Both are judged on `served`, the final model's in-sample predictions. Those favour high
    reserves, so a switch must add sales. If no cluster switches, `pricing` itself is returned.
    """
    count, cluster = len(pricing.slopes), pricing.cluster_of(served)
    value = market.spec.seller_value
    before, after = (market.outcome(each, served) for each in (pricing, safe))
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
