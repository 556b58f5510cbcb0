"""Muñoz Medina and Vassilvitskii (2017): each bound, against the product's own fits.

B is the mean bid, R the revenue, S = B - R the separation, eta the predictor's root mean squared
error, m the sample's size and k the number of clusters. A test named `as_printed` is a
counter-example to a slip in the paper. docs/background/features.md lists the forms that hold.
"""

import itertools
import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import reservekit
from benchmarks import features_bounds as paper
from benchmarks.features_bounds import Clustered, cube_root_bound, equal_revenue, log_of
from benchmarks.features_ordering import plain_ric
from benchmarks.features_replication import PAPERS, draw, share_earned
from reservekit.market.limits import Limits, Window
from reservekit.market.policies.contextual import Pricing
from reservekit.solvers.contextual.choice import best_partitions

PRICES = st.one_of(st.integers(1, 20).map(lambda n: n / 20), st.floats(0.001, 1))
AUCTIONS = st.lists(st.tuples(PRICES, PRICES), min_size=2, max_size=12)


def broken(bounds):
    return {name: pair for name, pair in bounds.items() if not pair[0] <= pair[1] + 1e-9}


def ratio(bounds, name):
    value, bound = bounds[name]
    return value / bound


def blind(bids):
    """A log whose predictor always says the mean bid."""
    return log_of(bids, np.full(len(bids), bids.mean()))


def pairwise_phi(bids):
    """The left of equation 2, for one cluster."""
    return math.sqrt(((bids[:, None] - bids) ** 2).sum())


# One reserve: Theorems 4 and 5, Corollary 2, and appendices A and D.


@pytest.mark.parametrize("bids", paper.BIDS)
def test_theorems_4_and_5_and_corollary_2(bids):
    assert not broken(paper.one_reserve(paper.BIDS[bids](np.random.default_rng(0), 2_000)))


@settings(max_examples=25)
@given(st.lists(PRICES, min_size=1, max_size=12))
def test_theorems_4_and_5_and_corollary_2_on_any_bids(bids):
    best = max(price * np.mean(np.array(bids) >= price) for price in bids)
    assert paper.monopoly_revenue(np.array(bids)) == pytest.approx(best)
    assert not broken(paper.one_reserve(np.array(bids)))


@pytest.mark.parametrize("highest", [1.5, 5, 20])
def test_theorem_4_is_an_equality_on_equal_revenue(highest):
    assert 0.99 < ratio(paper.one_reserve(equal_revenue(highest, 20_000)), "Theorem 4") <= 1


@pytest.mark.parametrize("bids", ["uniform", "two prices", "equal revenue to 20"])
def test_propositions_1_and_2_put_the_dual_under_the_second_moment(bids):
    drawn = paper.BIDS[bids](np.random.default_rng(0), 2_000)
    revenue, mean = paper.monopoly_revenue(drawn), drawn.mean()
    start = math.exp(1 - mean / revenue)

    def integral(of):
        return quad(lambda q: of(q, revenue / q * (1 / start - 1 / q)), start, 1)[0]

    first, second = integral(lambda q, v: q * v), integral(lambda q, v: (q * v) ** 2)
    dual = -(second - first**2) / 2 + mean * first - revenue * integral(lambda q, v: v)
    assert 2 * dual == pytest.approx(2 * revenue**2 / start - revenue**2 - mean**2)
    assert mean**2 + 2 * dual <= np.mean(drawn**2)


def test_lemma_4_gives_the_mean_bid_of_the_report():
    """The quantile x(q) of bids on [1, 5] with equal revenue is the lesser of 5 and 1 / q."""
    report = paper.fit(blind(equal_revenue(5, 20_000)), "ric", clusters=1).report
    area = quad(lambda q: min(5, 1 / q), 0, 1, points=[0.2])[0]
    assert 5 * report["separation"]["mean_top_bid"] == pytest.approx(area, rel=1e-4)


def test_lemma_6_corollary_2_becomes_tight_as_equal_revenue_narrows():
    ratios = [
        ratio(paper.one_reserve(equal_revenue(highest, 20_000)), "Corollary 2")
        for highest in (2, 1.2, 1.02)
    ]
    assert ratios == sorted(ratios)
    assert 0.995 < ratios[-1] <= 1


def test_lemma_6_as_printed_has_a_negative_variance():
    """Its proof takes 3 - 2 / M for the second moment, which is 2M - 1."""
    highest, bids = 2, 2 * equal_revenue(2, 20_000)
    assert paper.monopoly_revenue(bids) == pytest.approx(1)
    assert np.mean(bids**2) == pytest.approx(2 * highest - 1, rel=1e-4)
    assert 3 - 2 / highest - bids.mean() ** 2 < 0


# The offset rule: Lemma 1.


@pytest.mark.parametrize("predictor", paper.PREDICTORS)
@pytest.mark.parametrize("bids", ["uniform", "two prices", "equal revenue to 1.1"])
def test_lemma_1_holds_with_eta_in_place_of_its_root(bids, predictor):
    log = paper.market(bids, predictor, 200, seed=0)
    top, eta = log["top_bid"].to_numpy(), paper.error(log)
    reserve = np.maximum(log["prediction"].to_numpy() - eta ** (2 / 3), 0)
    by_the_lemma = np.mean(top - reserve * (reserve <= top))
    by_the_product, bound = paper.offset(log)["Lemma 1"]
    assert by_the_product - 1e-9 <= by_the_lemma <= bound <= eta**0.5 + 2 * eta ** (2 / 3)


# Clusters: Lemmas 2 and 3, Corollary 3 and Theorem 2.


@pytest.mark.parametrize("bids", paper.BIDS)
def test_lemmas_2_and_3_corollary_3_and_theorem_2(bids):
    for predictor, clusters in zip(paper.PREDICTORS, (16, 8, 4, 3, 2, 5), strict=True):
        assert not broken(paper.in_sample(paper.market(bids, predictor, 150, 0), clusters))


@settings(max_examples=25)
@given(AUCTIONS, st.integers(1, 4))
def test_lemmas_2_and_3_corollary_3_and_theorem_2_on_any_bids(auctions, clusters):
    assert not broken(paper.in_sample(log_of(*np.array(auctions).T), clusters))


@given(AUCTIONS, st.integers(1, 4), st.sampled_from([0, 0.01, 0.1, 1]))
def test_lemma_3_against_every_partition_into_intervals(auctions, clusters, wrong):
    """Also Theorem 2 with eta in place of 2 eta, by cutting the predictions into even intervals."""
    bids, other = np.array(sorted(auctions)).T
    prediction = bids + wrong * (other - bids)
    edges = best_partitions(prediction, np.ones(len(bids)), clusters)[-1]
    spread = paper.deviation(bids, np.searchsorted(edges, prediction))
    least = min(
        paper.deviation(bids, np.searchsorted(cuts, np.arange(len(bids)), side="right"))
        for cuts in itertools.combinations_with_replacement(range(len(bids)), clusters - 1)
    )
    eta = paper.error(log_of(bids, prediction))
    assert paper.least_deviation(bids, clusters) == pytest.approx(least, abs=1e-7)
    assert spread <= least + 2 * eta + 1e-7
    assert spread <= 1 / (2 * clusters) + eta + 1e-7


@pytest.mark.parametrize("method", ["ric", "lines"])
@pytest.mark.parametrize("seller_value", [0, 0.3])
def test_the_report_has_lemma_2_with_weights_second_bids_and_a_seller_value(method, seller_value):
    random = np.random.default_rng(0)
    log = paper.market("lognormal", "rough", 300, 0).with_columns(
        second_bid=pl.col("top_bid") * random.random(300), weight=random.integers(1, 4, 300)
    )
    result = paper.fit(log, method, clusters=4, weight_col="weight", seller_value=seller_value)
    repeated = log[np.repeat(np.arange(300), log["weight"])]
    cluster = np.searchsorted(result.table["prediction_to"][:-1], repeated["prediction"])
    bids, section = repeated["top_bid"].to_numpy(), result.report["separation"]
    bound = cube_root_bound(bids.mean(), paper.deviation(bids, cluster))
    assert section["bound_applies"]
    assert section["out_of_fold"] <= section["bound"] == pytest.approx(bound)


def test_theorem_2_and_lemma_2_as_printed_lack_the_power_of_two_thirds():
    """Corollary 1 has the same slip. Phi is taken as 2 m sigma, the larger of its two readings."""
    bids = equal_revenue(1.1, 1_000)
    found = Clustered.of(blind(bids), 1)
    assert found.separation > 3 * (3 * bids.mean()) ** (1 / 3) * found.spread
    assert 0.95 < found.separation / cube_root_bound(bids.mean(), found.spread) <= 1


def test_equation_2_as_printed_has_two_sides_that_differ():
    """The sum over pairs is root 2, and not 2, times m sigma. With it, Corollary 3 fails."""
    bids = equal_revenue(1.1, 1_000)
    found, phi = Clustered.of(blind(bids), 1), pairwise_phi(bids)
    assert phi == pytest.approx(math.sqrt(2) * len(bids) * found.spread)
    assert found.separation > 1.2 * cube_root_bound(bids.mean(), phi / (2 * len(bids)))


def test_corollary_3_as_printed_takes_the_best_clusters_for_intervals():
    """With exact predictions, the best two clusters here are the middle and both ends together."""
    bids = np.array([0.499, *[0.5] * 998, 0.502])
    found, nested = Clustered.of(log_of(bids, bids), 2), paper.deviation(bids, bids == 0.5)
    assert found.spread == pytest.approx(paper.least_deviation(bids, 2))
    assert found.spread > 10 * nested
    assert found.separation > 2 * cube_root_bound(bids.mean(), nested)


def test_theorem_2_as_printed_keeps_each_reserve_inside_its_interval():
    """Its class G(h, k) must allow any price, since predictions may all be too high."""
    bids = np.array([0.1, 0.1, 0.3, 0.3])
    upper = paper.fit(log_of(bids, bids + 0.6), "ric", clusters=2).table.row(1, named=True)
    assert upper["reserve"] == 0.3 < 0.7 <= upper["prediction_from"]


# Fresh auctions: Theorems 1 and 3 and Corollary 1.


def labellings(prediction, bids, clusters):
    """The sets of auctions that the product's flat clusters can sell, by trying them all."""
    free, found = Window(np.zeros(len(bids)), np.full(len(bids), np.inf)), set()
    for edges in itertools.combinations(np.sort(prediction)[:-1], clusters - 1):
        for prices in itertools.product([*bids, 1.0], repeat=clusters):
            pricing = Pricing(np.array(edges), np.zeros(clusters), np.array(prices), 0.0)
            found.add((pricing.reserves(prediction, free, Limits()) <= bids).tobytes())
    return len(found)


@pytest.mark.parametrize(("clusters", "count"), [(1, 1), (1, 9), (2, 2), (2, 9), (3, 3), (3, 6)])
def test_theorem_3(clusters, count):
    found = labellings(*np.random.default_rng(0).random((2, count)), clusters)
    assert found <= paper.most_labellings(clusters, count)
    if clusters in (1, count):
        assert found == paper.most_labellings(clusters, count)


@pytest.mark.parametrize(("clusters", "count"), [(1, 9), (2, 2)])
def test_theorem_3_as_printed_misses_a_labelling_in_each_cluster(clusters, count):
    found = labellings(*np.random.default_rng(0).random((2, count)), clusters)
    assert found > count ** (2 * clusters - 1) / clusters**clusters


@pytest.mark.parametrize(("bids", "clusters"), [("uniform", 2), ("narrow", 3), ("two prices", 1)])
def test_theorems_1_and_2_and_corollary_1_on_fresh_auctions(bids, clusters):
    """The samples are large enough that Theorem 1 allows less than the mean bid."""
    population = paper.market(bids, "rough", 300, 0)
    for seed in range(2):
        bounds = paper.out_of_sample(population, 20_000, clusters, seed)
        assert not broken(bounds)
        assert bounds["Theorem 1"][1] < population["top_bid"].mean()


@pytest.mark.parametrize("noise", [0.003, 0.01, 0.05])
def test_corollary_1_leading_term_bounds_the_separation_on_fresh_auctions(noise):
    """With k = m^(3/7), and none of the corollary's other terms."""
    random = np.random.default_rng(0)
    bids = random.uniform(0.2, 0.8, (2, 4_000))
    guesses = (bids + random.normal(0, noise, bids.shape)).clip(0, 1)
    sample, fresh = map(log_of, bids, guesses)
    result = paper.fit(sample, "ric", clusters=round(sample.height ** (3 / 7)))
    leading = (12 * bids.mean() * paper.error(fresh) ** 2) ** (1 / 3)
    assert paper.separation(fresh, result) <= leading < bids.mean()


def test_no_method_escapes_the_power_of_two_thirds():
    """On equal revenue with a constant predictor, separation is (3 B eta^2)^(1/3) in the limit."""
    for highest in (1.1, 1.01):
        log = blind(equal_revenue(highest, 5_000))
        least = 0.95 * cube_root_bound(log["top_bid"].mean(), paper.error(log))
        for method in ("ric", "offset", "lines"):
            assert paper.fit(log, method).report["separation"]["value"] > least


# Section 7: the order of the methods on the bimodal market.


def test_the_spread_of_the_features_sets_how_many_bids_jump():
    logs = [reservekit.generate("bimodal", sigma=sigma).table for sigma in (None, 0.5, 0.7071)]
    assert logs[0].equals(logs[1])
    # The logarithm of a feature has the variance sigma^2 + 1/4.
    assert logs[2]["x1"].log().var() == pytest.approx(0.75, abs=0.04)
    assert (logs[1]["bid"] > 30).mean() < 0.07 < 0.16 < (logs[2]["bid"] > 30).mean()


@pytest.mark.parametrize(("sigma", "ric_leads"), [(0.5, False), (0.7071, True)])
def test_ric_leads_a_linear_reserve_only_where_enough_bids_jump(sigma, ric_leads):
    """DC has eleven weights to learn, so a quarter of the log serves it, and is quicker."""
    training, holdout, test = draw("bimodal", 0.1, sigma, [0, 1, 2])
    ric, dc = (
        share_earned(reservekit.cluster_reserves(log, holdout=0, **PAPERS[name]), test)
        for log, name in ((training, "RIC-h, 24 clusters"), (training.head(4_000), "DC"))
    )
    assert (ric > dc) == ric_leads
    assert ric == pytest.approx(plain_ric(training, holdout, test), abs=0.005)
