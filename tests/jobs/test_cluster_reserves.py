import json
import sys

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit import GuardrailError, InputError, UsageError

QUICK = {"feature": ["x", "site"], "predictor": "linear", "holdout": 0}


def market(count=600, seed=0, signal=1.0):
    random = np.random.default_rng(seed)
    x, site = random.uniform(1, 5, count), random.integers(0, 3, count)
    top = (1 - signal) * 5 + signal * (x + 2 * site) + random.uniform(0, 1, count)
    return pl.DataFrame(
        {
            "auction_id": np.arange(count),
            "x": x,
            "site": np.array(["007", "7", "=1+1"])[site],
            "guess": x + 2 * site,
            "top_bid": top.round(2),
            "second_bid": (top * random.uniform(0, 0.7, count)).round(2),
        }
    )


def codes(result):
    return {warning["code"] for warning in result.report["warnings"]}


def served(log, result):
    return reservekit.apply(log.drop("top_bid", "second_bid"), result).table["reserve"].to_numpy()


def replay(log, reserve):
    sales = zip(log["top_bid"], log["second_bid"], reserve, strict=True)
    return sum(max(second, reserve) for top, second, reserve in sales if top >= reserve)


@pytest.mark.parametrize("method", ["ric", "offset", "lines", "dc"])
@pytest.mark.parametrize("source", [QUICK, {"prediction_col": "guess", "holdout": 0}])
def test_the_table_the_report_apply_and_evaluate_agree(method, source):
    log, fresh = market(), market(seed=1)
    result = reservekit.cluster_reserves(log, method=method, **source)
    revenue = replay(log, served(log, result))
    assert result.report["revenue"]["optimized"] == pytest.approx(revenue)
    assert result.table["revenue"].sum() == pytest.approx(revenue)
    assert result.table["auctions"].sum() == 600
    separation = result.report["separation"]
    assert separation["value"] == pytest.approx(log["top_bid"].mean() - revenue / 600)
    assert separation["bound_applies"] == (method in ("ric", "lines"))
    assert separation["out_of_fold"] <= separation["bound"]
    evaluated = reservekit.evaluate(fresh, result).report["revenue"]["optimized"]
    assert evaluated == pytest.approx(replay(fresh, served(fresh, result)))
    assert evaluated > 0.93 * fresh["guess"].sum()  # The best possible, as noise is at most 1.
    assert set(result.report["validation"]["methods"]) == {"single", method}


def test_one_cluster_is_the_single_reserve():
    options = {"seller_value": 1.5, "holdout": 0}
    result = reservekit.cluster_reserves(market(), method="ric", clusters=1, **QUICK | options)
    single = reservekit.optimize_single(market(), **options)
    assert result.table["reserve"].to_list() == single.table["reserve"].to_list()


@pytest.mark.slow
def test_trees_find_an_interaction_and_the_model_is_the_same_in_any_row_order(tmp_path):
    log = market(1500).with_columns(second_bid=0.0)
    log = log.with_columns(top_bid=2.0 + 6 * ((pl.col("x") > 3) ^ (pl.col("site") == "7")))
    options = {"feature": ["x", "site"], "method": "ric", "clusters": 2, "holdout": 0}
    result = reservekit.cluster_reserves(log, **options)
    assert result.report["predictor"]["kind"] == "trees"
    assert result.table["reserve"].to_list() == [2, 8]
    log.reverse().write_csv(tmp_path / "log.csv")
    again = reservekit.cluster_reserves(tmp_path / "log.csv", **options)
    assert json.dumps(again.model) == json.dumps(result.model)
    assert again.table.write_csv() == result.table.write_csv()


@pytest.mark.parametrize("seed", range(4))
def test_noise_features_earn_no_claim(seed):
    log = market(seed=seed, signal=0).with_columns(user=pl.format("u{}", pl.col("auction_id") // 2))
    result = reservekit.cluster_reserves(log, feature=["x", "site", "user"])
    assert result.report["policy"]["method"] == "single"
    assert result.report["holdout"]["against_single"]["lift"] == 0
    assert "no-feature-lift" in codes(result)


def test_predictions_are_out_of_fold():
    log = market(1200, signal=0)
    noise = np.random.default_rng(1).normal(size=(1200, 60))
    wide = pl.concat([log, pl.DataFrame(noise)], how="horizontal")
    options = {"method": "ric", "clusters": 2, "holdout": 0, "predictor": "linear"}
    result = reservekit.cluster_reserves(wide, feature=wide.columns[-60:], **options)
    assert result.report["predictor"]["r_squared"] < 0  # It would be about 0.05 in sample.


def test_held_out_auctions_choose_nothing():
    log = market().with_columns(time=pl.col("auction_id") + 1_700_000_000)
    options = {"feature": ["x", "site"], "time_col": "time"}
    held = reservekit.cluster_reserves(log, **options).report["holdout"]
    blind = reservekit.cluster_reserves(log.head(480), holdout=0, **options)
    assert held["optimized"] == pytest.approx(replay(log.tail(120), served(log.tail(120), blind)))
    assert held["against_single"]["lift_ci95"][0] > 0.2


def test_a_mistyped_bid_sets_no_reserve():
    log = market()
    typo = log.with_columns(log["top_bid"].scatter(17, 3e11))
    result = reservekit.cluster_reserves(typo, method="lines", **QUICK)
    assert replay(log, served(log, result)) > 0.95 * log["guess"].sum()
    assert result.report["input"]["auctions"] == 600
    assert any("auction_id 17" in each["message"] for each in result.report["warnings"])


@pytest.mark.parametrize(
    ("column", "leaks"),
    [
        (pl.col("top_bid"), True),
        (pl.col("top_bid") * 1e6 + pl.col("x"), True),
        (pl.col("second_bid") + 0.01, True),
        (pl.col("top_bid").log(), True),
        ((1 / pl.col("top_bid")).round(4), True),
        (pl.col("guess"), False),
        (pl.lit(1.0), False),
    ],
)
def test_leakage(column, leaks):
    log = market().with_columns(x=column)
    assert ("leakage" in codes(reservekit.cluster_reserves(log, method="offset", **QUICK))) == leaks


@pytest.mark.parametrize("method", ["ric", "offset", "lines", "dc"])
def test_reserves_stay_within_the_limits(method):
    log = market()
    wild = pl.concat([log, log.with_columns(x=pl.col("x") * 1e3), log.with_columns(x=-pl.col("x"))])
    limits = {"min_reserve": 2.1, "max_reserve": 7.3, "tick": 0.25, "shrink": 0.95}
    reserve = served(wild, reservekit.cluster_reserves(log, method=method, **QUICK, **limits))
    assert 2.25 <= reserve.min() < reserve.max() <= 7.25
    assert (reserve % 0.25 == 0).all()
    laddered = reservekit.cluster_reserves(log, method=method, ladder=[1, 2.5, 6], **QUICK)
    assert set(served(wild, laddered)) == {1, 2.5, 6}
    selling = reservekit.cluster_reserves(log, method=method, min_sell_through=0.998, **QUICK)
    assert (served(log, selling) <= log["top_bid"].to_numpy()).mean() >= 0.998
    assert selling.report["revenue"]["optimized"] > 0.9 * log["guess"].sum()


def test_shrink_scales_every_reserve():
    log = market()
    whole, part = (
        served(log, reservekit.cluster_reserves(log, method="lines", shrink=by, **QUICK))
        for by in (1, 0.9)
    )
    assert part == pytest.approx(0.9 * whole)


def test_a_sell_through_out_of_reach_is_refused():
    with pytest.raises(GuardrailError, match="lowest reserves"):
        reservekit.cluster_reserves(
            market(), method="offset", min_reserve=5, min_sell_through=0.9, **QUICK
        )


def test_max_change_holds_each_segment_to_its_previous_reserve():
    previous = pl.DataFrame({"site": ["007", "7", "gone", "*"], "reserve": [2.0, 5.0, 1.0, 7.0]})
    log = market()
    result = reservekit.cluster_reserves(
        log, feature="x", by="site", method="lines", previous=previous, max_change=0.1, holdout=0
    )
    wider = pl.concat([log, *(log.with_columns(site=pl.lit(name)) for name in ("gone", "new"))])
    ratio = served(wider, result) / served(wider, previous)
    assert ratio.min() == pytest.approx(0.9)
    assert ratio.max() == pytest.approx(1.1)
    evaluated = reservekit.evaluate(wider.drop("auction_id"), result).report["revenue"]
    assert evaluated["optimized"] == pytest.approx(replay(wider, served(wider, result)))


def test_no_reserve_is_under_its_segments_lowest_floor():
    log = market().with_columns(low=pl.when(pl.col("site") == "7").then(5.0).otherwise(0.0))
    result = reservekit.cluster_reserves(log, by="site", floor_col="low", method="offset", **QUICK)
    reserve = served(log, result)
    assert reserve[(log["site"] == "7").to_numpy()].min() == 5
    assert reserve.min() < 2


def test_a_previous_model_may_have_other_features():
    log = market()
    old = reservekit.cluster_reserves(log, feature=["x", "auction_id"], method="offset", holdout=0)
    new = reservekit.cluster_reserves(log, feature=["x", "site"], method="offset", previous=old)
    assert [each["name"] for each in new.report["predictor"]["features"]] == ["x", "site"]
    assert new.report["holdout"]["against_previous"]["lift"] > 0.2


def test_a_missing_prediction_meets_the_single_reserve():
    log = market().with_columns(pl.when(pl.col("auction_id") >= 50).then("guess").name.keep())
    result = reservekit.cluster_reserves(log, prediction_col="guess", method="offset", holdout=0)
    single = reservekit.optimize_single(log, holdout=0).table["reserve"][0]
    assert set(served(log, result)[:50]) == {single}
    assert result.table.select("cluster", "reserve", "auctions").row(-1) == (None, single, 50)


def test_weights_count_as_repeats():
    log = market(40).with_columns(w=pl.col("auction_id") % 3)
    repeated = pl.concat([log.filter(pl.col("w") > n) for n in (0, 1)]).drop("auction_id")
    options = {"prediction_col": "guess", "method": "ric", "clusters": 3, "holdout": 0}
    weighted = reservekit.cluster_reserves(log, weight_col="w", **options).table
    plain = reservekit.cluster_reserves(repeated, **options).table
    assert weighted.select("reserve", "revenue").equals(plain.select("reserve", "revenue"))


@pytest.mark.parametrize(
    "log",
    [
        market(1),
        market(3),
        market(60).with_columns(top_bid=0.0, second_bid=0.0),
        market(60).with_columns(top_bid=2.0, second_bid=0.0),
        market(60).with_columns(x=None, site=pl.lit(""), guess=None),
        market(60).with_columns(pl.col("x", "guess", "top_bid", "second_bid") * 1e45),
        market(60).with_columns(pl.col("x", "guess", "top_bid", "second_bid") * 1e-30),
    ],
    ids=["one", "three", "no bids", "equal bids", "empty features", "huge", "tiny"],
)
def test_degenerate_logs_earn_at_least_the_baseline(log):
    for source in (
        {"feature": ["x", "site"], "predictor": "trees"},
        {"prediction_col": "guess", "method": "dc"},
    ):
        result = reservekit.cluster_reserves(log, holdout=0, **source)
        assert np.isfinite(served(log, result)).all()
        assert result.report["revenue"]["optimized"] >= result.report["revenue"]["baseline"]


def test_any_text_names_a_feature():
    log = market().rename({"x": "*", "site": "^a$"})
    result = reservekit.cluster_reserves(log, feature="*", by="^a$", method="dc", holdout=0)
    assert reservekit.apply(log, result).table.columns == [*log.columns, "reserve"]
    assert result.report["predictor"]["r_squared"] > 0.9


def test_a_feature_that_varies_inside_an_auction_is_refused():
    log = pl.DataFrame({"auction_id": [1, 1], "bid": [2.0, 1.0], "x": [1, 2]})
    with pytest.raises(InputError, match="'x' changes inside an auction"):
        reservekit.cluster_reserves(log, feature="x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to predict"),
        ({"feature": "x", "prediction_col": "guess"}, "cannot go with --feature"),
        ({"prediction_col": "guess", "predictor": "trees"}, "nothing to train"),
        ({"feature": "x", "method": "dc", "predictor": "trees"}, "is linear"),
        ({"feature": "x", "method": "offset", "clusters": 3}, "has no clusters"),
        ({"feature": "x", "clusters": 0}, "from 1 to"),
        ({"feature": "x", "clusters": 2.5}, "whole number"),
        ({"feature": "x", "tick": "0.1"}, "tick must be a number, and is the text '0.1'"),
        ({"feature": "x", "seed": "1"}, "seed must be a number"),
        ({"features": ["x"]}, "unknown option 'features'. Did you mean 'feature'"),
    ],
)
def test_wrong_usage(options, message):
    with pytest.raises(UsageError, match=message):
        reservekit.cluster_reserves(market(5), **options)


def test_without_openmp_auto_goes_on_and_trees_say_what_to_install(monkeypatch, tmp_path):
    (tmp_path / "lightgbm.py").write_text("raise OSError('libgomp.so.1: cannot open it')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lightgbm", raising=False)
    with pytest.raises(UsageError, match="apt install libgomp1"):
        reservekit.cluster_reserves(market(), feature="x", predictor="trees")
    result = reservekit.cluster_reserves(market(1200), feature="x", method="offset", holdout=0)
    assert "no-trees" in codes(result)
    assert result.report["predictor"]["trees"] == 0


def test_the_command_writes_what_apply_reads(cli, tmp_path):
    market().write_csv(tmp_path / "log.csv")
    fit = "cluster-reserves log.csv --feature x --category site --method ric --clusters 4"
    ran = cli(*fit.split(), "--min-auctions", "auto", "--model", "m.json", "-o", "clusters.csv")
    assert ran.code == 0
    assert "ric with 4 clusters" in ran.err
    assert cli("apply", "log.csv", "--reserves", "m.json", "-o", "out.parquet").code == 0
    reserves = set(pl.read_parquet(tmp_path / "out.parquet")["reserve"])
    assert reserves == set(pl.read_csv(tmp_path / "clusters.csv")["reserve"])
    assert "--model" in cli("apply", "log.csv", "--reserves", "clusters.csv").err


def test_a_prediction_is_never_read_at_another_price_scale():
    cents = pl.DataFrame({"top_bid": [100, 200, 300], "guess": [150, 250, 350]})
    options = {"prediction_col": "guess", "method": "offset", "holdout": 0}
    model = reservekit.cluster_reserves(cents, price_scale=0.01, **options)
    priced = reservekit.apply(cents, model, price_scale=0.01).table
    assert priced["reserve"].to_list() == pytest.approx([1, 2, 3])
    for job in (reservekit.apply, reservekit.evaluate, reservekit.simulate_ab):
        with pytest.raises(UsageError, match=r"Pass --price-scale 0\.01"):
            job(cents, model)
    with pytest.raises(UsageError, match=r"Pass --price-scale 0\.01"):
        reservekit.optimize_single(cents, previous=model)
    with pytest.raises(UsageError, match="Pass --price-scale 1,"):
        reservekit.apply(cents, reservekit.cluster_reserves(cents, **options), price_scale=0.01)
    with pytest.raises(UsageError, match="takes a reserve table"):
        reservekit.export_prebid(model)


def test_a_trained_model_warns_of_bids_at_another_price_scale():
    log = market()
    model = reservekit.cluster_reserves(log, method="offset", price_scale=0.01, **QUICK)
    assert "price-scale" in codes(reservekit.evaluate(log, model))
    assert "price-scale" not in codes(reservekit.evaluate(log, model, price_scale=0.01))
    assert codes(reservekit.apply(log, model)) == set()


def rate_card(seed):
    random = np.random.default_rng(seed)
    qty, item = random.integers(1, 30, 1500), random.integers(0, 5, 1500)
    top = (qty * np.array([0.59, 1.29, 0.86, 1.75, 1.02])[item]).round(2)
    return pl.DataFrame({"qty": qty, "item": item.astype(str), "top_bid": top})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("predictor", ["linear", "trees"])
def test_near_exact_predictions_still_sell_after_the_refit(seed, predictor):
    options = {"feature": "qty", "category": "item", "predictor": predictor, "holdout": 0}
    result = reservekit.cluster_reserves(
        rate_card(seed), method="offset", auction_type="second-price", **options
    )
    for log in (rate_card(seed), rate_card(seed + 10)):
        earned = reservekit.evaluate(log, result).report["revenue"]["optimized"]
        assert earned > 0.99 * log["top_bid"].sum()


def test_auto_takes_no_lead_from_a_predictor_no_better_than_the_mean(monkeypatch):
    monkeypatch.setattr("reservekit.solvers.contextual.solve.clearly_better", lambda *_: True)
    log = market(signal=0)
    noise = pl.DataFrame(np.random.default_rng(1).normal(size=(600, 30)))
    wide = pl.concat([log, noise], how="horizontal")
    result = reservekit.cluster_reserves(wide, feature=noise.columns, holdout=0)
    assert result.report["predictor"]["r_squared"] < 0
    assert result.table["reserve"].equals(reservekit.optimize_single(log).table["reserve"])
    assert any("no better than its mean" in each["message"] for each in result.report["warnings"])


def test_the_report_says_when_the_held_out_fit_chose_otherwise(cli, tmp_path):
    # Only the latest fifth, which is held out, has anything to predict.
    late = pl.col("auction_id") >= 480
    log = market().with_columns(
        time=pl.col("auction_id") + 1_700_000_000,
        x=late.cast(pl.Float64),
        top_bid=pl.when(late).then(9.0).otherwise(2.0),
        second_bid=0.5,
    )
    log.write_csv(tmp_path / "log.csv")
    result = reservekit.cluster_reserves(log, feature="x", time_col="time")
    assert (result.report["policy"]["method"], result.report["holdout"]["method"]) == (
        "ric",
        "single",
    )
    assert "methods-differ" in codes(result)
    ran = cli("cluster-reserves", "log.csv", "--feature", "x", "--time-col", "time")
    assert "chose another method: single" in ran.err
    assert "methods-differ" not in codes(reservekit.cluster_reserves(market(), feature="guess"))


def test_a_numpy_integer_counts_clusters():
    result = reservekit.cluster_reserves(market(), method="ric", clusters=np.int64(3), **QUICK)
    assert result.table.height == result.report["settings"]["clusters"] == 3


@pytest.mark.parametrize("name", ["x", "site"])
def test_a_feature_of_lists_is_refused_by_name(name):
    model = reservekit.cluster_reserves(market(), method="offset", **QUICK)
    log, message = market().with_columns(pl.concat_list(name)), f"column '{name}' holds"
    with pytest.raises(InputError, match=message):
        reservekit.cluster_reserves(log, **QUICK)
    for job in (reservekit.apply, reservekit.evaluate):
        with pytest.raises(InputError, match=message):
            job(log, model)


def test_further_outliers_are_counted_in_a_sentence_of_their_own():
    log = market()
    typos = log.with_columns(log["top_bid"].scatter([17, 18], [3e11, 2e11]))
    warnings = reservekit.cluster_reserves(typos, method="offset", **QUICK).report["warnings"]
    assert any(". The same is true of one other auction. " in each["message"] for each in warnings)
