"""Which rules to keep when a target takes fewer than the table has.

The auctions of a dropped rule meet the next rule that matches. The harm is taken to be their
number times the distance from their own floor, and more where the floor they meet is higher.
Starting from the catch-all, the rules that undo most harm are added, in rounds that each fill half
of the room left, since keeping a rule changes what the rules under it are worth.
"""

import numpy as np

from reservekit.artifacts.exports.prebid.rules import Rules
from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.market.policies.matching import match_rows

OVERSHOOT_COST = 2.0


def most_worth(rules: Rules, sizes: Ints, max_rules: float, max_bytes: float) -> Flags:
    """The rules to keep, given the bytes that each takes. The catch-all always stays."""
    if len(rules) <= max_rules and sizes.sum() <= max_bytes:
        return np.ones(len(rules), bool)
    chains, floors, kept = _chains(rules), rules.floors_for(rules), rules.is_catch_all
    traffic = _own_traffic(rules, chains[1])
    harms = np.array([traffic * _distance(floors[link], floors) for link in chains])
    while True:
        reached = np.cumsum(kept[chains], axis=0) == 0
        now = np.take_along_axis(harms, reached.sum(axis=0)[None], axis=0)
        worth = np.bincount(chains[reached], (now - harms)[reached], len(rules))
        spare = max_bytes - sizes[kept].sum()
        order = np.flatnonzero(~kept & (worth >= 0) & (sizes <= spare))
        most = min(max_rules, spare / max(sizes[order].min(initial=2**62), 1))
        if most + 1 < len(order):  # The others need no sorting, as they would not fit.
            order = order[
                worth[order] >= np.partition(worth[order], -int(most) - 1)[-int(most) - 1]
            ]
        order = order[np.lexsort((-traffic[order], -worth[order]))]
        room = int(min(max_rules - kept.sum(), (np.cumsum(sizes[order]) <= spare).sum()))
        if room <= 0:
            return kept
        kept[_independent(order[: (room + 1) // 2], chains)] = True


def _chains(rules: Rules) -> Ints:
    """A column for each rule: itself, then each rule that it falls back on, to the catch-all."""
    keys, stars, following = rules.lowered, rules.stars, np.arange(len(rules))
    for level in np.unique(stars)[:-1]:
        own, wider = np.flatnonzero(stars == level), np.flatnonzero(stars > level)
        following[own] = wider[match_rows(keys[wider], keys[own], len(own))]
    links = [np.arange(len(rules))]
    for _ in range(keys.width):
        links.append(following[links[-1]])
    return np.array(links)


def _independent(chosen: Ints, chains: Ints) -> Ints:
    """Without those that fall back on a better one of the chosen, which may make them needless."""
    rank = np.full(chains.shape[1], len(chosen))
    rank[chosen] = np.arange(len(chosen))
    return chosen[rank[chains[:, chosen]].min(axis=0) == rank[chosen]]


def _own_traffic(rules: Rules, following: Ints) -> Floats:
    """A fallback row's count includes the auctions of the rows under it, which it never meets."""
    if rules.auctions is None:
        return np.ones(len(rules))
    under = np.bincount(following, rules.auctions * ~rules.is_catch_all, len(rules))
    return np.maximum(rules.auctions - under, 0.0)


def _distance(served: Floats, wanted: Floats) -> Floats:
    return np.maximum(OVERSHOOT_COST * (served - wanted), wanted - served).sum(axis=1)
