"""One curve of revenue for all segments, and each segment's own departure from it.

In units of a segment's price level, and of its share of auctions with a bidder, revenue at a place
is that of the typical market plus a row of smooth steps. Their heights have three Gaussian parts:
one that all segments share, one that goes with how much a segment's winners bunch at the floor,
and the segment's own. Sell-through has the same form, and prices what an unsold auction earns.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, between_columns, refined_peaks, sum_by
from reservekit.market.experiment import Pool, Slope
from reservekit.solvers.first_price.pooled import typical
from reservekit.solvers.first_price.pooled.constants import CONSTANTS as C

_KNOTS = C.first_knot + C.knot_spacing * np.arange(C.knots)
_PLACES = np.arange(C.lowest, _KNOTS[-1], C.spacing)
_REACH = np.minimum(np.exp(C.reach * _KNOTS), 1.5)
"""A floor far under the bids can change little."""

_ALIKE = 0.9 * np.exp(-0.5 * ((_KNOTS[:, None] - _KNOTS) / C.smoothness) ** 2)
_STEPS = np.outer(_REACH, _REACH) * (_ALIKE + 0.1 * np.eye(C.knots))
_SALES_TO_TRUST = 20


@dataclass(frozen=True, eq=False)
class SharedCurves:
    """`heights` is (lanes, knots, 2): the steps of revenue, and of sell-through.

    `places` and `evidence` are (lanes, comparisons), and say where each was made and its weight.
    """

    heights: Floats
    places: Floats
    evidence: Floats

    @staticmethod
    def fitted(pool: Pool, level: Floats) -> "SharedCurves":
        (near, typical_near), fill = pool.counts[2:], fill_of(pool)[:, None]
        usual_near = (near.sum() + 1) / (typical_near.sum() + 1)
        bunching = np.log((near + _SALES_TO_TRUST) / (typical_near * usual_near + _SALES_TO_TRUST))

        low, high = pool.slopes[Slope.LOW : Slope.HIGH + 1] - level[:, None]
        gap = np.maximum(high - low, 1e-6)
        basis = (_steps(high) - _steps(low)) / gap[..., None]
        paid = pool.slopes[Slope.PAID] / (fill * np.exp(level)[:, None])
        paid -= (typical.paid(high) - typical.paid(low)) / gap
        sold = pool.slopes[Slope.SOLD] / fill - (typical.sold(high) - typical.sold(low)) / gap
        evidence = pool.slopes[Slope.WEIGHT] * fill / (C.noise * (2 - fill))
        root = np.sqrt(evidence / (1 + evidence * C.slack**2))[..., None]
        # A lane with a wrong level shows a slope that no market has. Where few others have tried
        # that place, it alone would bend the curve of them all.
        most = C.surprise + C.steepest * root
        seen = np.clip(np.stack([paid, sold], axis=-1) * root, -most, most)
        heights = _heights(basis * root, seen, bunching)
        return SharedCurves(heights, (low + high) / 2, evidence)

    def revenue(self, days: Floats, value: Floats) -> Floats:
        """(lanes, places), over such days. An unsold auction earns `value` levels."""
        places, dear = _PLACES - days[:, None], np.exp(days)[:, None]
        steps = _steps(places)
        curve = self.heights[..., 0] @ (steps * dear[..., None]).mean(axis=0).T
        # Without hope, a little bad luck at low floors would keep the better ones untried for good.
        # A lane has its own hope too, if it is busy enough to put that to the test.
        tried = (self.evidence * _closeness(np.minimum(self.places - typical.BEST, 0))).sum(axis=1)
        busy = 1 - _untried(self.evidence.sum(axis=1))
        own_hope = C.own_hope * busy * _untried(tried * C.own_disappointment)
        hope = np.maximum(C.hope * _untried(tried.sum()), own_hope)
        curve += (typical.paid(places) * dear).mean(axis=0)
        curve += hope[:, None] * (typical.gain(places) * dear).mean(axis=0)
        if value.any():
            sold = self.heights[..., 1] @ steps.mean(axis=0).T + typical.sold(places).mean(axis=0)
            curve -= value[:, None] * np.minimum.accumulate(sold, axis=1)
        return curve

    def widths(self, place: Floats) -> Floats:
        """Probes narrow as evidence near their place adds up, a lane's own or borrowed."""
        own = (self.evidence * _closeness(self.places - place[:, None])).sum(axis=1)
        cells = np.clip(np.rint((self.places - C.lowest) / C.spacing), 0, len(_PLACES) - 1)
        lent = sum_by(cells.astype(np.int64).ravel(), self.evidence.ravel(), len(_PLACES))
        lent = np.interp(place, _PLACES, _closeness(_PLACES[:, None] - _PLACES) @ lent)
        borrowed = np.clip(lent - own, 0, C.most_borrowed)
        narrowing = (1 + (C.own_worth * own + borrowed) / C.to_narrow) ** C.narrowing_power
        return np.maximum(C.widest * narrowing, C.narrowest)


def peak(curve: Floats) -> Floats:
    """The place of each row's highest point, refined by a parabola through its neighbours."""
    best, shift = refined_peaks(curve, np.argmax(curve, axis=1))
    return _PLACES[best] + C.spacing * shift


def height(curve: Floats, places: Floats) -> Floats:
    """Each row's values at its own places."""
    return between_columns(curve, (places - C.lowest) / C.spacing)


def fill_of(pool: Pool) -> Floats:
    """Each lane's share of auctions with a bidder."""
    sales, typical_sales = pool.counts[:2]
    usual = (sales.sum() + 1) / (typical_sales.sum() + 1)
    return np.minimum((sales + _SALES_TO_TRUST) / (typical_sales + _SALES_TO_TRUST / usual), 1)


def _heights(basis: Floats, seen: Floats, bunching: Floats) -> Floats:
    """The posterior mean, from (lanes, comparisons, any) arrays whose noise has a variance of 1."""
    size = C.knots
    own = (basis.reshape(-1, size) @ (C.own**2 * _STEPS)).reshape(basis.shape)
    unexplained = np.linalg.inv(own @ basis.mT + np.eye(basis.shape[1]))
    flat, weighted = basis.reshape(-1, size), (unexplained @ basis).reshape(-1, size).T
    # The second shared curve has the same steps as the first, times each lane's bunching.
    times = bunching.repeat(basis.shape[1])
    plain, mixed, squared = (weighted * times**power @ flat for power in range(3))
    prior = np.kron(np.diag([C.shared**2, C.by_bunching**2]), _STEPS)
    mean = np.zeros((2 * C.knots, 2))
    mean[C.knots :] = C.bunching_gain * _REACH[:, None] * (_KNOTS[:, None] < 1.2)
    normal = prior @ np.block([[plain, mixed], [mixed, squared]]) + np.eye(2 * size)
    shown = np.vstack([weighted @ (seen.reshape(-1, 2) * times[:, None] ** n) for n in range(2)])
    common = np.linalg.solve(normal, prior @ shown + mean)
    shared = common[:size] + bunching[:, None, None] * common[size:]
    return shared + own.mT @ (unexplained @ (seen - basis @ shared))


def _steps(place: Floats) -> Floats:
    return 0.5 * np.tanh((place[..., None] - _KNOTS) / C.step_width)


def _untried(evidence: Floats) -> Floats:
    return 1 / (1 + evidence / C.to_disappoint)


def _closeness(distance: Floats) -> Floats:
    return np.exp(-0.5 * (distance / C.knot_spacing) ** 2)
