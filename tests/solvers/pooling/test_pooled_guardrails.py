"""On any small log, a pooled table keeps every limit and earns what its report says."""

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import reservekit
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.policies.policy import Needs
from reservekit.solvers.pooling.eager import _eager_offers
from tests.support import brute
from tests.support.strategies import SELLER_VALUES, logs

JOBS = {"single": "optimize_single", "lazy": "optimize_lazy", "eager": "optimize_eager_lp"}
READ = {"by": "segment", "weight_col": "weight", "floor_col": "logged_floor"}
GRIDS = st.sampled_from([{}, {"tick": 0.25}, {"ladder": [0.5, 1.0, 3.0, 4.0]}])


@settings(max_examples=60)
@given(
    logs(floors=True, max_auctions=30),
    st.sampled_from(list(JOBS)),
    SELLER_VALUES,
    GRIDS,
    st.sampled_from([{}, {"min_reserve": 0.5, "max_reserve": 3.0}, {"shrink": 0.9}]),
    st.sampled_from([0.0, 0.0, 0.3, 0.6]),
)
def test_limits_hold_and_the_report_is_the_replay(sales, rule, value, grid, bounds, least_sold):
    options = {"seller_value": value, "min_sell_through": least_sold, **grid, **bounds, **READ}
    job, log = getattr(reservekit, JOBS[rule]), brute.frame(sales)
    try:
        result = job(log, pooling="auto", holdout=0, **options)
    except reservekit.GuardrailError:
        with pytest.raises(reservekit.GuardrailError):
            job(log, holdout=0, **options)
        return
    reserves = result.table["reserve"].to_numpy()
    assert reserves.min() >= max(value, bounds.get("min_reserve", 0))
    assert reserves.max() <= bounds.get("max_reserve", 20)
    assert "tick" not in grid or not (reserves % 0.25).any()
    assert set(reserves) <= set(grid.get("ladder", reserves))
    assert result.report["sell_through"]["optimized"] >= least_sold - 1e-9
    earned = brute.table_revenue(sales, result.table, rule, value)
    assert result.report["revenue"]["optimized"] == pytest.approx(earned)


@pytest.mark.parametrize("rule", JOBS)
def test_no_key_moves_by_more_than_max_change(rule):
    def fit(scale, seed, **options):
        log = reservekit.generate("thin", sites=5, auctions=600, seed=seed).table
        job, log = getattr(reservekit, JOBS[rule]), log.with_columns(pl.col("bid") * scale)
        return job(log, by=["site", "slot"], pooling="auto", holdout=0, min_reserve=0.01, **options)

    old = fit(1, 0)
    new = fit(0.4, 1, previous=old, max_change=0.2)
    keys = pl.concat([old.table, new.table]).drop("reserve", "mechanism", "auctions")
    keys = keys.with_columns(pl.all().replace("*", "new"))
    before, after = (reservekit.apply(keys, each).table["reserve"] for each in (old, new))
    assert (after / before).is_between(0.8 - 1e-9, 1.2 + 1e-9).all()
    assert (after / before).median() < 0.81
    assert "over-max-change" not in {each["code"] for each in new.report["warnings"]}


@given(logs(floors=True), st.sampled_from([0.0, 0.5]), st.integers(0, 99))
def test_an_eager_offer_is_what_stopping_its_bid_would_cost(sales, value, seed):
    assume(all(bidder for sale in sales for bidder, _ in sale.ranked))
    reading = read_log(brute.frame(sales), LogOptions(**READ), Needs(all_bids=True))
    batch, names = reading.log.collect(), reading.log.names.bidders.to_list()
    reserves = np.random.default_rng(seed).choice([0.5, 1.0, 2.5], len(names) + 1)
    offers = _eager_offers(lambda _, bidder: reserves[bidder], value, batch)
    for at, (auction, bidder) in enumerate(zip(offers.auction, offers.bidder, strict=True)):
        sale, bid = sales[batch.key[int(auction)]], offers.bid[at]
        rival = min(offers.rival[at], bid)

        def earned(own, sale=sale, bidder=bidder):
            table = dict(zip(names, reserves, strict=False)) | {names[bidder]: own}
            return brute.revenue([sale], table.get, "eager", value) / sale.weight

        for own in (0.0, bid):
            gain = max(own, rival) - offers.otherwise[at]
            assert earned(own) - earned(np.inf) == pytest.approx(gain)
