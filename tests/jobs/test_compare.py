import json
import shlex

import numpy as np
import polars as pl
import pytest

import reservekit
from benchmarks.false_wins import hopeless, market
from reservekit import GuardrailError, InputError, UsageError, compare
from tests.support.process import SAMPLES

LOG = SAMPLES / "exchange.csv"
BY_BIDDER = ["monopoly", "lazy", "eager", "myerson"]
LONE = {"auction_type": "second-price"}  # Lone bids would pass for a log of winners.
QUICK = ["single", "segment", "monopoly", "lazy", "myerson"]


def recommended(result):
    return result.report["recommended"]["policy"]


def skipped(result):
    return {each["policy"]: each["reason"] for each in result.report["skipped"]}


@pytest.mark.slow
def test_where_reserves_cannot_help_it_says_none_and_require_lift_refuses():
    seeds, nones, refusals = range(20), 0, 0
    for seed in seeds:
        nones += recommended(compare(hopeless(seed), by="slot", policy=QUICK)) == "none"
        try:
            reservekit.optimize_lazy(hopeless(seed), by="slot", require_lift=0)
        except GuardrailError:
            refusals += 1
    assert min(nones, refusals) >= 0.9 * len(seeds)


def test_equal_bidders_get_a_single_reserve():
    random = np.random.default_rng(0)
    result = compare(
        market(random.random((4000, 2)), slot=random.integers(0, 3, 4000)), by="slot", policy=QUICK
    )
    assert recommended(result) == "single"
    low, high = result.report["holdout"]["lift_ci95"]
    assert low < (5 / 12) / (1 / 3) - 1 < high


def test_unlike_segments_get_their_own():
    random = np.random.default_rng(0)
    slot = random.integers(0, 2, 3000)
    log = market(random.random((3000, 2)) * (2 + 6 * slot[:, None]), slot=slot)
    log = log.with_columns(bid=pl.col("bid") * (pl.col("bidder") == "b0"))
    assert (
        recommended(compare(log, by="slot", policy=["single", "segment", "lazy"], **LONE))
        == "segment"
    )


def test_unlike_bidders_get_reserves_by_bidder():
    random = np.random.default_rng(0)
    alone = np.eye(2)[random.integers(0, 2, 2000)] * [1, 3] * (1 + random.random((2000, 2)) / 10)
    assert recommended(compare(market(alone), policy=QUICK, **LONE)) == "monopoly"


def test_bids_that_features_predict_get_reserves_from_features():
    log = reservekit.generate("linear", auctions=600, features=2).table
    features = [name for name in log.columns if name not in ("auction_id", "bidder", "bid")]
    assert (
        recommended(compare(log, feature=features, policy=["single", "features"], **LONE))
        == "features"
    )


def test_a_memorised_lazy_table_is_not_recommended():
    random = np.random.default_rng(0)
    log = market(1 + random.random((600, 3)))
    log = log.with_columns(bidder=pl.Series(random.integers(0, 1500, log.height)))
    result = compare(log, policy=["single", "lazy"])
    lazy = result.table.filter(policy="lazy").row(0, named=True)
    assert lazy["fitted_lift"] > 0.1 > 0 > lazy["lift"]
    assert recommended(result) == "none"
    assert "lazy (" in {w["code"]: w["message"] for w in result.report["warnings"]}["overfit"]


@pytest.mark.slow
def test_each_command_line_fits_the_policy_that_was_ranked(cli):
    options = ("--tick", "0.05", "--seller-value", "0.1", "--seed", "3", "--holdout", "0.3")
    given = ("--by", "slot", "--feature", "viewability", "--where", "auction_id <= 300", *options)
    report = json.loads(cli("compare", LOG, *given, "--report", "-").out)
    assert len(report["policies"]) == 11
    for each in report["policies"]:
        if each["policy"] != "none":
            ran = cli(*shlex.split(each["command"])[1:], "--report", "-")
            held = json.loads(ran.out)["holdout"]
            assert (held["optimized"], held["lift"]) == (each["revenue"], each["lift"])
            (low, high), ranked = held["lift_ci95"], each["lift_ci95"]
            assert low <= ranked[0] <= ranked[1] <= high
            assert held["lift_ci95"] == ranked or not each["recommended"]
            assert held["sell_through"]["optimized"] == each["sell_through"]
            assert held["welfare"]["optimized"] == each["welfare"]


def test_the_command_line_repeats_options_but_no_secret():
    result = compare(LOG, policy="single", by="slot", ladder=[0.5, 1.0], spark_conf="key=secret")
    (command,) = (each["command"] for each in result.report["policies"] if each["command"])
    assert shlex.split(command)[1:] == [
        *("optimize-single", str(LOG), "--ladder", "0.5,1", "-o", "floors.csv")
    ]


def test_it_says_what_the_log_does_not_support():
    result = compare(SAMPLES / "top_two.csv")
    assert set(result.table["policy"]) == {"none", "single", "lazy", "pooled-lazy"}
    reasons = skipped(result)
    assert "--by" in reasons["segment"]
    assert "--feature" in reasons["features"]
    assert all("top two" in reasons[name] for name in ("monopoly", "eager", "myerson"))
    unnamed = skipped(compare(hopeless(0).drop("bidder")))
    assert all("no bidders" in unnamed[name] for name in BY_BIDDER)


def test_a_policy_over_the_memory_limit_is_skipped(monkeypatch):
    for module in ("solve", "out_of_core"):
        monkeypatch.setattr(f"reservekit.solvers.eager.{module}.MEMORY_OVERHEAD", 1e12)
    result = compare(hopeless(0))
    assert "--sample" in skipped(result)["eager"]
    assert "lazy" in result.table["policy"]


def test_the_recommendation_is_also_set_against_the_previous_table():
    previous = pl.DataFrame({"reserve": [1.9]})
    held = compare(hopeless(0), policy="single", previous=previous).report["holdout"]
    replayed = reservekit.evaluate(hopeless(0), previous, holdout=0.2).report["holdout"]
    assert held["against_previous"]["previous"] == replayed["optimized"]


def test_a_baseline_of_zero_still_ranks():
    result = compare(market(np.random.default_rng(0).random((500, 1))), **LONE)
    assert recommended(result) == "single"
    assert result.table["lift"].null_count() == result.table.height


def test_row_order_changes_nothing():
    log = hopeless(1, auctions=120)
    shuffled = log.sample(fraction=1, shuffle=True, seed=0)
    assert compare(log, by="slot").table.equals(compare(shuffled, by="slot").table)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"holdout": 0}, "--holdout is 0"),
        ({"require_lift": 0}, "writes none"),
        ({"policy": "best"}, "--policy"),
        ({"policy": "segment"}, "No --by"),
    ],
)
def test_wrong_usage(options, cause):
    with pytest.raises(UsageError, match=cause):
        compare(hopeless(0), **options)


def test_a_log_too_small_to_split_is_refused():
    with pytest.raises(InputError, match="too few"):
        compare(hopeless(0, auctions=15))


def test_pooled_policies_are_ranked_and_win_on_thin_segments():
    log, by = reservekit.generate("thin", sites=40, auctions=8000).table, ["site", "slot"]
    result = compare(log, by=by, policy=["segment", "pooled-segment"])
    assert recommended(result) == "pooled-segment"
    assert "--pooling auto" in result.report["recommended_floors"]["command"]
    assert result.table.filter("recommended_floors")["policy"].to_list() == ["pooled-segment"]
    exact = compare(log, by=by, policy=["segment", "pooled-segment"], pooling="none")
    assert skipped(exact)["pooled-segment"] == "--pooling is none."


def test_with_no_thin_row_the_exact_twin_counts_as_simpler():
    result = compare(SAMPLES / "exchange.parquet", by="slot", policy=["segment", "pooled-segment"])
    assert recommended(result) == "segment"
