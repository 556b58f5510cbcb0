"""Derakhshan, Golrezaei and Paes Leme, section 6: the instance on which 0.684 is tight."""

import math

import numpy as np
import pytest

from benchmarks import eager_tight as tight
from reservekit.solvers.eager.grid import Lottery
from tests.solvers.eager.oracles import optimum, profile_lp
from tests.support import brute
from tests.support.brute import Sale

THETA = math.sqrt(2) - 1
C = 2 * (math.sqrt(2) - 1) * math.exp(math.sqrt(2) - 2)
EPSILON, HIGH = tight.EPSILON, tight.HIGH
PRICES = (1.0, HIGH)
# The second and third auctions, which sell at their top bid under every reserve drawn.
SAFE = (C / (C + 1) + EPSILON) * HIGH
EVERY_TOP_BID = 1 / (C + 1) + SAFE


def sales(k):
    return [
        Sale(auction.select("bidder", "bid").rows(), weight=auction["weight"][0])
        for auction in tight.instance(k).partition_by("auction_id")
    ]


def rounding(k):
    """The first auction earns 1 unless none of the crowd is low and the pair are not both."""
    return (1 - (1 - (1 - THETA) / k) ** k * (1 - THETA**2)) / (C + 1) + SAFE


@pytest.mark.parametrize("k", [2, 4])
def test_the_papers_lottery_is_one_optimum_of_the_lp_and_plain_reserves_are_another(k):
    assert profile_lp(sales(k), PRICES) == pytest.approx(EVERY_TOP_BID)
    assert profile_lp(sales(k), PRICES, tight.lottery(k)) == pytest.approx(EVERY_TOP_BID)
    assert optimum(sales(k)) == pytest.approx(EVERY_TOP_BID, rel=1e-12)
    all_high = {bidder: {HIGH: 1.0} for bidder in tight.lottery(k)}
    assert profile_lp(sales(k), PRICES, all_high) == pytest.approx(SAFE)


def test_the_share_of_the_papers_rounding_falls_to_0_684():
    crowds = (2, 5, 20, 400)
    earned = [tight.expected_rounding(k) for k in crowds]
    assert earned == pytest.approx([rounding(k) for k in crowds], rel=1e-9)
    shares = np.array(earned) / EVERY_TOP_BID
    assert (np.diff(shares) < 0).all()
    assert 0.6843 < 1 / (C + 1) < shares[-1] < 0.6846


def test_the_solvers_own_draws_from_that_lottery_earn_that_share():
    k, draws = 5, 10_000
    q, log = tight.lottery(k), sales(k)
    entries = [(row, *entry) for row, own in enumerate(q.values()) for entry in own.items()]
    row, price, chance = map(np.array, zip(*entries, strict=True))
    drawn = Lottery(row, price, chance).draw(np.random.default_rng(0), draws, np.zeros(len(q)))
    vectors, counts = np.unique(drawn, axis=0, return_counts=True)
    earned = [brute.revenue(log, dict(zip(q, each, strict=True)).get, "eager") for each in vectors]
    # A draw wins or loses the first auction, so its deviation is under 0.35.
    assert np.average(earned, weights=counts) == pytest.approx(rounding(k), abs=4 * 0.35 / 100)


@pytest.mark.parametrize("k", [2, 5, 40])
def test_the_published_method_finds_the_lps_value_and_keeps_its_guarantee(k):
    report = tight.optimize(k, method="lp", polish=False)
    assert report["lp"]["value"] == pytest.approx(EVERY_TOP_BID)
    assert report["baselines"]["zero"] == pytest.approx(1 / (C + 1) + EPSILON * HIGH)
    assert report["lp"]["revenue"] >= EVERY_TOP_BID / (C + 1)


@pytest.mark.parametrize(("k", "solves_the_lp"), [(5, True), (400, False)])
def test_the_default_earns_every_top_bid_and_proves_it(k, solves_the_lp):
    report = tight.optimize(k)
    assert ("lp" in report) == solves_the_lp
    assert report["revenue"]["optimized"] == pytest.approx(EVERY_TOP_BID, rel=1e-9)
    assert report["revenue"]["certified_ratio"] == pytest.approx(1, abs=1e-9)
