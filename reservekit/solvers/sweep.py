"""The exact search for the best reserve of each group of auctions, which all solvers share.

For each group, over the allowed reserves r, it maximises

    value(r) = sum, over the group's terms with price >= r, of slope * r + constant

A top bid h of weight w is the term (h, w, -w * seller_value) and a second bid s is the term (s, -w,
w * s). `value` is then revenue less what the seller would have by selling nothing. The maximum lies
at a term's price or at the lower limit, so one sort and two running sums find it for all groups at
once.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import (
    Columns,
    Floats,
    Ints,
    order_by,
    price_codes,
    round_sig,
    run_lengths,
    run_starts,
    sums_to_run_end,
)
from reservekit.market.limits import Limits, Window
from reservekit.market.tally import Tally

TOLERANCE = 1e-11
"""Values within this relative distance tie, so that summation order cannot pick the reserve."""

_ANY_PRICE = Limits()


@dataclass(frozen=True)
class Terms(Columns):
    """Revenue as a sum of terms, each adding `slope * r + constant` if reserve r <= its `price`.

    They must be sorted by group and price before a search. `sales` is the auction weight that a
    term sells. `unsold` is the mean value of its items if unsold, where the log gives such values.
    """

    group: Ints
    price: Floats
    slope: Floats
    constant: Floats
    sales: Floats | None = None
    unsold: Floats | None = None

    def sorted(self) -> "Terms":
        return self[order_by(self.group, price_codes(self.price))]

    @staticmethod
    def of_tally(
        tally: Tally, seller_value: float, *, with_sales: bool = False, first_price: bool = False
    ) -> "Terms":
        """Turn bid counts into revenue as a function of the reserve, at second or first price."""
        sales = tally.tops if with_sales else None
        worth, unsold = tally.worth, None
        if worth is None:
            worth = seller_value * tally.tops
        else:
            unsold = worth / np.where(tally.tops > 0, tally.tops, 1.0)
        if first_price:
            earned = tally.tops * tally.price - worth
            return Terms(tally.group, tally.price, np.zeros(len(earned)), earned, sales, unsold)
        constant = tally.seconds * tally.price - worth
        return Terms(tally.group, tally.price, tally.tops - tally.seconds, constant, sales, unsold)

    def with_no_sale(self, limits: Limits) -> "Terms":
        """Add a candidate reserve above all of a group's bids, if selling nothing may pay best."""
        if self.unsold is None or not len(self.price):
            return self
        starts = run_starts(self.group)
        last = np.append(starts[1:], len(self.group)) - 1
        top, losing = self.price[last], np.maximum.reduceat(self.unsold, starts)
        price = limits.round_up(np.maximum(round_sig(losing, 12), np.nextafter(top, np.inf)))
        wanted = np.isfinite(price) & (losing > limits.round_down(top))
        at = last[wanted] + 1
        added, columns = {"group": self.group[at - 1], "price": price[wanted]}, self.columns.items()
        return Terms(**{name: np.insert(each, at, added.get(name, 0)) for name, each in columns})


@dataclass(frozen=True)
class Sweep:
    """The candidate reserves of each group of auctions, and what each earns over selling nothing.

    Group `g` begins at index `starts[g]` with its lowest allowed reserve, and rises from there.
    """

    starts: Ints
    reserve: Floats
    value: Floats
    sales: Floats | None

    def best(self, value: Floats | None = None) -> Ints:
        """For each group, the position of the lowest reserve that has the greatest value."""
        value = self.value if value is None else value
        peak = np.maximum.reduceat(value, self.starts)
        good_enough = np.repeat(peak - TOLERANCE * np.abs(peak), self.sizes)
        tied = np.flatnonzero(value >= good_enough)
        return tied[np.searchsorted(tied, self.starts)]

    @property
    def sizes(self) -> Ints:
        return run_lengths(self.starts, len(self.reserve))


def sweep(terms: Terms, window: Window, limits: Limits = _ANY_PRICE) -> Sweep:
    """Compute what each allowed candidate reserve earns in each group of auctions."""
    groups, terms = np.arange(len(window.low)), terms.with_no_sale(limits)
    price = limits.round_down(terms.price)
    if np.isfinite(window.high).any():
        price = np.minimum(price, window.high[terms.group])
    counts = price >= window.low[terms.group]
    kept = slice(None) if counts.all() else np.flatnonzero(counts)
    first = np.searchsorted(terms.group[kept], groups)
    price = np.insert(price[kept], first, window.low)
    starts = first + groups
    distinct = np.zeros(len(price), bool)
    distinct[run_starts(price)] = True
    distinct[starts] = True
    candidates = np.flatnonzero(distinct)

    def from_here_up(values: Floats) -> Floats:
        return sums_to_run_end(np.insert(values[kept], first, 0.0), starts)[candidates]

    reserve = price[candidates]
    return Sweep(
        starts=np.searchsorted(candidates, starts),
        reserve=reserve,
        value=reserve * from_here_up(terms.slope) + from_here_up(terms.constant),
        sales=None if terms.sales is None else from_here_up(terms.sales),
    )


def best_reserves(
    terms: Terms, window: Window, limits: Limits = _ANY_PRICE
) -> tuple[Floats, Floats]:
    """Return the best reserve for each group of auctions, and its gain over selling nothing."""
    swept = sweep(terms, window, limits)
    best = swept.best()
    return swept.reserve[best], swept.value[best]


def open_window(groups: int, low: float = 0.0) -> Window:
    """Return a range of allowed reserves for each group, from `low` up with no upper limit."""
    return Window(np.full(groups, low), np.full(groups, np.inf))


_BISECTIONS = 50
_MOST_CHANGES = 30


def best_with_sales(swept: Sweep, required: float) -> tuple[Ints, float] | None:
    """Choose a reserve per group to earn most, while auctions of total weight `required` sell.

    Returns each choice's index in `swept` and a bound on how much more any other choice could earn,
    or None if even the lowest reserves sell too little. This is a knapsack problem: a reward per
    sale (a Lagrange multiplier) is raised until enough sells, and any surplus of sales is then
    traded for revenue. The result is exact for one group.
    """
    sales = swept.sales
    assert sales is not None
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
    """Repeatedly switch the one reserve that gains most, while `required` sales are still met."""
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
