"""The one shape of curve that greedy reserves, best responses and the bound all maximise."""

import numpy as np

from reservekit.core.arrays import Floats, Ints, order_by, price_codes
from reservekit.solvers.shared.sweep import Terms


def hinge_terms(
    row: Ints,
    bid: Floats,
    weight: Floats,
    bend: Floats,
    level: Floats,
    sales: Floats | None = None,
) -> Terms:
    """The sweep's terms for bids that are each worth, at a reserve r <= bid,

        weight * (level + max(0, r - bend))

    and that sell a weight of `sales` when they clear.
    """
    terms = unsorted_hinges(row, bid, weight, bend, level, sales)
    order = order_by(terms.group, price_codes(terms.price))
    sold = None if terms.sales is None else terms.sales[order]
    columns = (terms.group[order], terms.price[order], terms.slope[order], terms.constant[order])
    return Terms(*columns, sold)


def unsorted_hinges(
    row: Ints,
    bid: Floats,
    weight: Floats,
    bend: Floats,
    level: Floats,
    sales: Floats | None = None,
) -> Terms:
    """`hinge_terms`, in no order."""
    bends = bend < bid
    flat = ~bends & ((level > 0) if sales is None else (level > 0) | (sales > 0))
    rising, plain = np.flatnonzero(bends), np.flatnonzero(flat)
    slope, corner = weight[rising], bend[rising]
    constant = [slope * (level[rising] - corner), weight[plain] * level[plain], slope * corner]
    sold = [] if sales is None else [sales[rising], sales[plain], np.zeros(len(rising))]
    return Terms(
        np.concatenate([row[rising], row[plain], row[rising]]),
        np.concatenate([bid[rising], bid[plain], corner]),
        np.concatenate([slope, np.zeros(len(plain)), -slope]),
        np.concatenate(constant),
        np.concatenate(sold) if sold else None,
    )
