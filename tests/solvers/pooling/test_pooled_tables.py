"""Pooled tables, judged by what they truly earn."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import reservekit
from benchmarks.false_wins import market
from benchmarks.truth import LOGS, Truth, look_up
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.fit import FitSpec
from reservekit.solvers.eager.solve import solve_eager
from reservekit.solvers.pooling.solve import pool_of_winners

BY = ["site", "slot"]
POOLED = {"by": BY, "pooling": "auto", "holdout": 0}


def thin(auctions=12_000, **shape):
    return reservekit.generate("thin", auctions=auctions, **{"sites": 40, **shape}).table


def codes(result):
    return {each["code"]: each["message"] for each in result.report["warnings"]}


@pytest.mark.parametrize("differ", ["level", "spread", "none"])
@pytest.mark.parametrize(("job", "least"), [("optimize_single", 0.93), ("optimize_lazy", 0.9)])
def test_thin_segments_earn_most_of_the_true_lift(differ, job, least):
    truth, fit = Truth("thin", sites=40, differ=differ), getattr(reservekit, job)
    pooled, exact = (
        fit(thin(differ=differ), **POOLED),
        fit(thin(differ=differ), by=BY, holdout=0, pooling="none"),
    )
    assert truth.share_of_lift(pooled.table) >= least > truth.share_of_lift(exact.table)
    assert "--pooling auto" in codes(exact)["thin-segments"]
    assert "thin-segments" not in codes(pooled)
    assert pooled.report["fit"]["pooling"]["scaled"] or differ == "none"


def test_eager_keeps_up_with_lazy_on_fresh_auctions():
    log, fresh = thin(6000, sites=20), thin(100_000, sites=20, seed=1)
    eager = reservekit.optimize_eager_lp(log, method="greedy", **POOLED)
    lazy = reservekit.optimize_lazy(log, **POOLED)
    earned = [reservekit.evaluate(fresh, each).report["revenue"]["lift"] for each in (eager, lazy)]
    assert earned[0] >= earned[1] > 0.15
    assert eager.report["revenue"]["upper_bound"] > eager.report["revenue"]["optimized"]


def test_eager_bidders_on_fixed_prices_do_not_swap_reserves_forever():
    shape = {"sites": 1, "fixed_prices": True}
    log, fresh = thin(30_000, **shape), thin(100_000, seed=1, **shape)
    pooled = reservekit.optimize_eager_lp(log, method="greedy", polish=False, **POOLED)
    exact = reservekit.optimize_eager_lp(log, by=BY, holdout=0)
    lifts = [reservekit.evaluate(fresh, each).report["revenue"]["lift"] for each in (pooled, exact)]
    assert lifts[0] > 0.98 * lifts[1]


def test_eager_is_pooled_where_the_search_would_not_fit_in_memory(monkeypatch):
    def refuse(*_, **__):
        raise reservekit.MemoryLimitError("too large")

    search = solve_eager.capabilities(refuse)
    monkeypatch.setattr("reservekit.jobs.optimize_eager_lp.solve_eager", search)
    report = reservekit.optimize_eager_lp(thin(1000, sites=2), **POOLED).report
    assert report["revenue"]["upper_bound"] == report["welfare"]["baseline"]
    assert report["revenue"]["lift"] > 0.1


def test_plentiful_data_loses_next_to_nothing():
    log, truth = thin(150_000, sites=1, differ="spread"), Truth("thin", sites=1, differ="spread")
    pooled = truth.share_of_lift(reservekit.optimize_single(log, **POOLED).table)
    assert pooled > truth.share_of_lift(reservekit.optimize_single(log, by=BY).table) - 0.01


def test_a_new_slot_on_a_known_site_starts_well():
    truth = Truth("thin", sites=40)
    table = reservekit.optimize_single(thin().filter(pl.col("slot") != "slot_03"), **POOLED).table
    new = truth.market.segments.filter(slot="slot_03")

    def lift(own):
        at, level = np.log(look_up(own, new)) - new["level"].to_numpy(), np.exp(new["level"])
        return np.interp(at, LOGS, truth.single) @ level.to_numpy() / level.sum() / truth.single[0]

    assert table.filter(slot="*").height == 41
    assert lift(table) - 1 > 1.3 * (lift(table.filter(site="*")) - 1) > 0


def test_reserves_sit_on_the_prices_that_bids_sit_on():
    log = thin(fixed_prices=True)
    reserves = reservekit.optimize_single(log, **POOLED).table["reserve"]
    assert set(reserves) <= {0.0, *log["bid"].drop_nulls()}
    assert reserves.n_unique() > 3


def test_a_price_that_one_segment_has_fixed_is_found_exactly():
    random = np.random.default_rng(0)
    prices, slot = np.round(random.uniform(1, 9, 40), 3), random.integers(40, size=20_000)
    bids = np.column_stack([random.random(len(slot)) < 0.7, random.lognormal(-1, 0.4, len(slot))])
    log = market(bids * prices[slot, None], slot=slot)
    table = reservekit.optimize_single(log, by="slot", pooling="auto", holdout=0).table[1:]
    assert table["reserve"].to_list() == prices[table["slot"].cast(int)].tolist()


def test_a_mistyped_bid_sets_no_reserve():
    log = thin().with_columns(bid=pl.when(pl.int_range(pl.len()) == 7).then(1e7).otherwise("bid"))
    assert reservekit.optimize_single(log, **POOLED).table["reserve"].max() < 30


def test_a_seller_value_is_no_multiple_of_the_level():
    """Two bidders uniform on [0, L] have the best reserve (L + v) / 2."""
    random, level = np.random.default_rng(0), np.array([1.0, 2.0, 4.0])
    slot = random.integers(3, size=60_000)
    log = market(random.random((len(slot), 2)) * level[slot, None], slot=slot, worth=slot * 0 + 0.6)
    for value in ({"seller_value": 0.6}, {"value_col": "worth"}):
        table = reservekit.optimize_single(log, by="slot", pooling="auto", holdout=0, **value).table
        assert table["reserve"][1:].to_list() == pytest.approx((level + 0.6) / 2, rel=0.08)


def test_the_held_out_auctions_have_no_say_in_the_fit_that_they_test():
    log = thin(3000).with_columns(time=pl.col("auction_id") * 1000)
    options = {"by": BY, "pooling": "auto", "time_col": "time"}
    early = reservekit.optimize_lazy(log.filter(pl.col("auction_id") <= 2400), holdout=0, **options)
    late = reservekit.evaluate(log.filter(pl.col("auction_id") > 2400), early).report["revenue"]
    assert reservekit.optimize_lazy(log, **options).report["holdout"]["lift"] == late["lift"]


def test_the_table_is_the_same_in_any_order_and_batches(tmp_path):
    log = thin(4000)
    for at in range(3):
        log.sample(fraction=1, shuffle=True, seed=0)[at::3].write_parquet(
            tmp_path / f"{at}.parquet"
        )
    whole, parts = (reservekit.optimize_lazy(each, **POOLED).table for each in (log, tmp_path))
    assert_frame_equal(whole, parts, check_exact=True)


def test_what_is_kept_does_not_grow_with_the_auctions():
    def entries(auctions):
        log = read_log(reservekit.generate("uniform", auctions=auctions).table, LogOptions()).log
        return len(pool_of_winners(log, FitSpec(), by_bidder=False).cells.cell)

    assert entries(300_000) < 1.2 * entries(150_000) < 3000


def test_the_least_sales_are_met_and_hold_better_on_fresh_auctions():
    fit = reservekit.optimize_single(thin(), min_sell_through=0.88, **POOLED)
    exact = reservekit.optimize_single(thin(), min_sell_through=0.88, by=BY, pooling="none")
    own, other = (reservekit.evaluate(thin(50_000, seed=1), each).report for each in (fit, exact))
    assert 0.88 <= fit.report["sell_through"]["optimized"] < 0.885
    assert own["sell_through"]["optimized"] > other["sell_through"]["optimized"]
    assert own["revenue"]["lift"] > other["revenue"]["lift"]


def test_min_auctions_leaves_rows_to_their_partial_fallbacks():
    table = reservekit.optimize_single(thin(), min_auctions=50, **POOLED).table
    assert table["auctions"].min() >= 50
    assert table.filter(pl.col("site") != "*", slot="*").height > 10
    auto = reservekit.optimize_single(thin(), min_auctions="auto", **POOLED).table
    assert_frame_equal(auto, reservekit.optimize_single(thin(), **POOLED).table)


def test_confidence_brackets_the_rows_that_have_enough_auctions():
    table = reservekit.optimize_single(thin(4000, sites=3), confidence=0.9, **POOLED).table
    is_partial = (pl.col("site") != "*") & (pl.col("slot") == "*")
    expected = table.select((pl.col("auctions") >= 30) & ~is_partial).to_series()
    assert table["reserve_low"].is_not_null().to_list() == expected.to_list()
    assert table["reserve"].is_between(table["reserve_low"], table["reserve_high"]).all()


def test_monopoly_prices_are_not_pooled():
    with pytest.raises(reservekit.UsageError, match="--method monopoly"):
        reservekit.optimize_lazy(thin(100), method="monopoly", pooling="auto")


@pytest.mark.parametrize("scale", [1e-20, 1e6, 1e40])
def test_the_lift_is_the_same_at_any_price_scale(scale):
    lifts = [
        reservekit.optimize_single(
            thin(3000), price_scale=x, seller_value=0.1 * x, **POOLED
        ).report["revenue"]["lift"]
        for x in (1, scale)
    ]
    assert lifts[1] == pytest.approx(lifts[0], rel=0.05)


def test_a_cap_under_every_bid_of_a_dear_segment_is_its_reserve():
    dear = pl.col("site") == "site_01"
    log = thin().with_columns(pl.col("bid") * pl.when(dear).then(100).otherwise(1))
    table = reservekit.optimize_single(log, max_reserve=0.6, **POOLED).table
    assert set(table.filter(dear)["reserve"]) == {0.6}


@pytest.mark.parametrize("auctions", [2, 3, 6, 10, 300, 900])
@pytest.mark.parametrize("by", [(), "slot"])
def test_one_segment_gets_the_exact_optimum(auctions, by):
    for seed in range(3):
        log = reservekit.generate(auctions=auctions, slots=1, seed=seed).table
        default, exact = (
            reservekit.optimize_single(log, by=by, holdout=0, pooling=each)
            for each in (None, "none")
        )
        assert default.table.equals(exact.table)
        assert default.report["settings"]["pooling"] == "auto"


@pytest.mark.parametrize("job", [reservekit.optimize_lazy, reservekit.optimize_eager_lp])
def test_ample_bidders_in_one_segment_get_the_unpooled_table(job):
    log = reservekit.generate("uniform", auctions=260, bidders=2).table
    assert job(log, holdout=0).table.equals(job(log, holdout=0, pooling="none").table)


@pytest.mark.parametrize(
    ("job", "options"),
    [
        (reservekit.optimize_single, {"min_auctions": "auto"}),
        (reservekit.optimize_lazy, {"method": "monopoly"}),
        (reservekit.optimize_eager_lp, {"method": "greedy"}),
        (reservekit.optimize_eager_lp, {"polish": False, "draws": 2}),
    ],
)
def test_an_option_that_steers_an_unpooled_fit_chooses_that_fit(job, options):
    log, options = reservekit.generate(auctions=150).table, {"by": "slot", "holdout": 0, **options}
    chosen, exact = job(log, **options), job(log, pooling="none", **options)
    assert chosen.table.equals(exact.table)
    assert chosen.report == exact.report


def test_a_pooled_eager_fit_keeps_its_bound_and_heeds_the_time_limit():
    log, options = reservekit.generate(auctions=150).table, {"by": "slot", "holdout": 0}
    exact = reservekit.optimize_eager_lp(log, pooling="none", **options).report["revenue"]
    pooled = reservekit.optimize_eager_lp(log, **options).report
    assert pooled["fit"]["pooling"] and pooled["revenue"]["upper_bound"] == exact["upper_bound"]
    hurried = reservekit.optimize_eager_lp(log, time_limit=0, **options).report
    assert "pooling" in hurried["search"]["cut_short"]
