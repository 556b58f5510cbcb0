"""The auction rule, on arbitrary curves with jumps and flat stretches."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reservekit.artifacts.saved.models import myerson_policy
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from tests.support import brute
from tests.support.brute import Sale

GRID = [0.25 * step for step in range(1, 21)]
ON_GRID = st.sampled_from(GRID[1::2])
POINTS = st.lists(
    st.tuples(ON_GRID, st.sampled_from([-1, 0, 0.5, 1, 2, 3])), min_size=1, max_size=5
)
RULES = st.fixed_dictionaries(
    dict.fromkeys("*ab", st.tuples(st.sampled_from([0, 0.5, 1.5]), POINTS))
)


def auction_of(rules):
    curves = [
        {
            "key": [name],
            "bid": sorted(bid for bid, _ in points),
            "marginal_revenue": sorted(revenue for _, revenue in points),
        }
        for name, (_, points) in rules.items()
    ]
    reserves = [{"key": [name], "reserve": reserve} for name, (reserve, _) in rules.items()]
    return myerson_policy({"keys": ["bidder"], "reserves": reserves, "curves": curves})


def outcomes(auction, sales):
    """The winner's name, its bid and its price, or None, for each sale."""
    options = LogOptions(floor_col="logged_floor")
    auctions = read_log(brute.frame(sales), options, auction.needs).log.collect()
    found, names = auction.bind(auctions.names)(auctions), [*auctions.names.bidders, None]
    return [
        (names[found.winner[at]], found.bid[at], found.price[at]) if found.sold[at] else None
        for at in np.argsort(auctions.key.cast(int).to_numpy())
    ]


@given(
    RULES,
    st.dictionaries(st.sampled_from("abcd"), ON_GRID, min_size=1),
    st.lists(ON_GRID, max_size=2),
    st.sampled_from([0.0, 0.0, 1.25]),
)
def test_no_bidder_gains_by_misreporting_or_pays_above_its_bid(rules, values, nameless, floor):
    others = [(None, bid) for bid in nameless]
    sales = [
        Sale([*{**values, name: bid}.items(), *others], floor=floor)
        for name in values
        for bid in GRID
    ]
    found = outcomes(auction_of(rules), sales)
    assert all(floor <= sale[2] <= sale[1] for sale in found if sale)
    for number, (name, value) in enumerate(values.items()):
        own = found[number * len(GRID) : (number + 1) * len(GRID)]
        wins = [sale is not None and sale[0] == name for sale in own]
        gains = [value - sale[2] if won else 0 for sale, won in zip(own, wins, strict=True)]
        assert gains[GRID.index(value)] >= max(max(gains) - 1e-12, 0)
        # The price is the least winning bid: everything above it wins, and nothing below.
        if prices := {sale[2] for sale, won in zip(own, wins, strict=True) if won}:
            (price,) = prices
            for bid, won in zip(GRID, wins, strict=True):
                assert won == (bid > price) or bid == pytest.approx(price)


def test_the_highest_marginal_revenue_wins_although_it_bid_less():
    # Uniform on [0, 10] and on [0, 4]: marginal revenues 2v - 10 and 2v - 4.
    rules = {"*": (5, [(0, -10), (10, 10)]), "b": (2, [(0, -4), (4, 4)])}
    sales = [Sale([("a", 6), ("b", 3.5)]), Sale([("a", 9), ("b", 3)]), Sale([("a", 4), ("b", 1)])]
    sales += [Sale([("a", 4.9), ("b", 2)]), Sale([])]
    expected = [("b", 3.5, 3), ("a", 9, 6), None, ("b", 2, 2), None]
    assert outcomes(auction_of(rules), sales) == expected


def test_in_a_flat_stretch_the_name_decides_but_the_bid_does_between_nameless_bids():
    flat = auction_of({"*": (1, [(1, 0.5), (3, 0.5), (3, 3)])})
    sales = [Sale([("a", 1.5), ("b", 2.5)]), Sale([("a", 1.5), ("b", 4)])]
    sales.append(Sale([(None, 1.5), (None, 2.5)]))
    assert outcomes(flat, sales) == [("a", 1.5, 1), ("b", 4, 3), (None, 2.5, 1.5)]
