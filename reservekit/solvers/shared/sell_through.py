"""The best reserves that together sell at least a given weight.

This is a knapsack problem. A Lagrangian search puts a premium on each sale until enough sell,
and what is then sold beyond need is spent on the best single changes, which is exact for one
group. The premium also proves how much better any choice could be.
"""

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.solvers.shared.sweep import TOLERANCE, Sweep

_BISECTIONS = 50
_MOST_CHANGES = 30


def best_selling(swept: Sweep, required: float) -> tuple[Ints, float] | None:
    """A position in the sweep for each group, and the most value that any choice could add.

    None if even the lowest reserves sell too little.
    """
    sales = swept.sales
    if sales is None:
        raise ValueError("the sweep was made without sales")
    required -= TOLERANCE * abs(required)
    chosen = swept.best()
    if sales[chosen].sum() >= required:
        return chosen, 0.0
    if sales[swept.starts].sum() < required:
        return None

    too_low, enough = 0.0, max(float(swept.reserve.max()), 1e-300)
    while sales[swept.best(swept.value + enough * sales)].sum() < required:
        too_low, enough = enough, 4 * enough
    for _ in range(_BISECTIONS):
        premium = (too_low + enough) / 2
        if sales[swept.best(swept.value + premium * sales)].sum() >= required:
            enough = premium
        else:
            too_low = premium
    chosen = swept.best(swept.value + enough * sales)
    bound = swept.value[chosen].sum() + enough * (sales[chosen].sum() - required)
    chosen = _spend_slack(swept, sales, chosen, required)
    gap = 0.0 if len(chosen) == 1 else max(0.0, float(bound - swept.value[chosen].sum()))
    return chosen, gap


def _spend_slack(swept: Sweep, sales: Floats, chosen: Ints, required: float) -> Ints:
    group = np.repeat(np.arange(len(chosen)), swept.sizes)
    for _ in range(_MOST_CHANGES):
        affordable = sales[chosen][group] - sales <= sales[chosen].sum() - required
        gain = np.where(affordable, swept.value - swept.value[chosen][group], 0.0)
        noise = TOLERANCE * np.abs(swept.value[chosen]).sum()
        if gain.max() <= noise:
            break
        change = int(np.argmax(gain >= gain.max() - noise))
        chosen[group[change]] = change
    return chosen
