"""Bids that a logger rounded across their floor, and bids that truly lost just under it."""

import numpy as np
import polars as pl
import pytest

from reservekit import tune_fpa
from tests.support.live_market import serve, share_of_best

BID = pl.col("bid")
CENTS, TRUNCATED = BID.round(2), (BID * 100 + 1e-9).floor() / 100
START = tune_fpa(initial_reserve=0.492, control_share=0)
PROBES = (0.443, 0.541)


def stepped(log, state=START, **options):
    result = tune_fpa(log, state=state, floor_col="floor", **options)
    return result, [each["code"] for each in result.report["warnings"]]


def sold(result):
    return [arm["sell_through"] for arm in result.report["learning"]["arms"]]


def sold_in(log):
    won = (pl.col("floor") <= BID).fill_null(False).mean()
    return pytest.approx(log.group_by("floor").agg(won=won).sort("floor")["won"].to_list())


def log_of(bids):
    """The same bids at both probes."""
    columns = {"floor": np.repeat(PROBES, len(bids)), "bid": np.tile(bids, 2)}
    return pl.DataFrame(columns, nan_to_null=True).with_row_index("auction_id")


@pytest.fixture
def log():
    return serve(START.table, {"a": 0.6}, 2000, np.random.default_rng(0))


@pytest.mark.parametrize("logged", [CENTS, TRUNCATED, CENTS.cast(pl.Float32)])
@pytest.mark.parametrize("losers", [False, True])
def test_rounded_winners_are_sales_at_the_floor(log, logged, losers):
    if losers:
        log = log.with_columns(BID.fill_null(0.01 + pl.col("auction_id") % 20 / 100))
    (exact, _), (result, codes) = stepped(log), stepped(log.with_columns(logged))
    assert (sold(result), codes) == (sold_in(log), ["rounded-bids"])
    assert "--tick 0.01" in result.report["warnings"][0]["message"]
    for name in ("table", "arms"):
        ours, truth = (each.frames.get(name, each.table) for each in (result, exact))
        column = "revenue" if name == "arms" else "reserve"
        assert ours[column].to_list() == pytest.approx(truth[column].to_list(), rel=0.01)


def test_the_step_is_found_at_any_price_scale(log):
    start = tune_fpa(initial_reserve=0.000492, control_share=0)
    result, _ = stepped(log.with_columns(CENTS), start, price_scale=1e-3)
    assert sold(result) == sold_in(log)
    assert "--tick 0.00001," in result.report["warnings"][0]["message"]


def test_truncated_winners_who_do_not_bunch_are_sales():
    log = log_of(np.linspace(0.2, 0.8, 601)).with_columns(pl.when(pl.col("floor") <= BID).then(BID))
    assert sold(stepped(log.with_columns(TRUNCATED))[0]) == sold_in(log)


@pytest.mark.parametrize("places", [2, 9])
def test_losing_bids_stay_unsold(places):
    log = log_of(np.random.default_rng(0).lognormal(-0.7, 0.5, 5000).round(places))
    result, codes = stepped(log)
    assert (sold(result), codes) == (sold_in(log), [])


@pytest.mark.parametrize("bids", [[0.44, 0.71], [0.54, 0.71], [0.54, np.nan, 0.71], [0.5, 1.0]])
def test_a_fixed_price_just_under_a_floor_loses_and_is_warned_of(bids):
    log = log_of(np.tile(bids, 200))
    result, codes = stepped(log)
    assert (sold(result), codes) == (sold_in(log), ["bids-under-floor"])


def test_a_log_with_only_some_bids_rounded_is_warned_of(log):
    log = log.with_columns(pl.when(pl.col("auction_id") % 2 == 0).then(CENTS).otherwise(BID))
    assert stepped(log)[1] == ["bids-under-floor"]


@pytest.mark.parametrize("tick", [None, 0.01])
def test_the_tuner_reaches_the_best_on_bids_in_cents(tick):
    random, result = np.random.default_rng(0), tune_fpa(initial_reserve=0.5, tick=tick)
    for number in range(15):
        log = serve(result.table, {"a": 0.3}, 2000, random).with_columns(CENTS)
        result, codes = stepped(log, result)
        assert not (tick and codes)
        assert number < 5 or share_of_best(result.table["reserve"].mean(), 0.3) > 0.97
