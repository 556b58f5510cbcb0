"""The one shape of curve that greedy reserves, best responses and the bound all maximise."""

from dataclasses import replace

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
    bends = bend < bid
    flat = ~bends & ((level > 0) if sales is None else (level > 0) | (sales > 0))
    rising, plain = np.flatnonzero(bends), np.flatnonzero(flat)
    slope, corner = weight[rising], bend[rising]
    group = np.concatenate([row[rising], row[plain], row[rising]])
    price = np.concatenate([bid[rising], bid[plain], corner])
    constant = [slope * (level[rising] - corner), weight[plain] * level[plain], slope * corner]
    order = order_by(group, price_codes(price))
    terms = Terms(
        group[order],
        price[order],
        np.concatenate([slope, np.zeros(len(plain)), -slope])[order],
        np.concatenate(constant)[order],
    )
    if sales is None:
        return terms
    sold = np.concatenate([sales[rising], sales[plain], np.zeros(len(rising))])
    return replace(terms, sales=sold[order])
