import json

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import reservekit
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.policies.policy import Needs
from reservekit.market.policies.table import ReserveTable
from reservekit.measure import ab_test
from tests.support import brute, strategies
from tests.support.process import SAMPLES

EXCHANGE = SAMPLES / "exchange.parquet"
HALF = pl.DataFrame({"reserve": [0.5]})


def codes(result):
    return {warning["code"] for warning in result.report["warnings"]}


def test_five_uniform_bidders_reproduce_the_field_guides_figure_1():
    log = reservekit.generate("uniform", bidders=5, auctions=100_000).table
    result = reservekit.simulate_ab(log, HALF, groups=5)
    table, treated = result.table, np.arange(6)
    full = (4 + 2**-5) / 6
    eager = full - np.where(treated < 5, 2**-5 / (6 - treated), 0)
    assert table["treated_bidders"].to_list() == list(treated)
    for rule, truth in (("eager", eager), ("lazy", np.linspace(eager[0], full, 6))):
        found = table[f"{rule}_revenue"].to_numpy() / 100_000
        assert found == pytest.approx(truth, abs=0.002)
        assert found - found[0] == pytest.approx(truth - truth[0], abs=0.0006)
    assert np.sign(np.diff(table["eager_revenue"])).tolist() == [-1, -1, -1, -1, 1]
    (warning,) = result.report["warnings"]
    assert warning["code"] == "rollout-dip"
    assert (
        "With eager reserves, a test on 4 of the 5 bidders would show a loss" in warning["message"]
    )


@settings(max_examples=50)
@given(
    strategies.logs(floors=True),
    st.lists(strategies.PRICES, min_size=3, max_size=3),
    strategies.SELLER_VALUES,
)
def test_every_group_earns_what_brute_force_gives(sales, prices, seller_value):
    bidders = {bidder for sale in sales for bidder, _ in sale.ranked}
    assume(bidders - {None})
    reserves = dict(zip("*ab", prices, strict=True))
    table = ReserveTable(pl.DataFrame({"bidder": list(reserves), "reserve": prices}), "eager")
    options = LogOptions(weight_col="weight", floor_col="logged_floor")
    log = read_log(brute.frame(sales), options, Needs(all_bids=True)).log
    found = ab_test.roll_out(log, table, seller_value, 3, 0)
    names = [name for name in (*log.names.bidders, None) if name in bidders]
    places = ab_test._orders(len(names), 3, 0)
    for rule, revenue in (("lazy", found.lazy), ("eager", found.eager)):
        for (order, count), earned in np.ndenumerate(revenue):
            treated = {
                name: reserves.get(name, reserves["*"]) if place < count else seller_value
                for name, place in zip(names, places[order], strict=True)
            }
            assert earned == pytest.approx(brute.revenue(sales, treated.get, rule, seller_value))


def test_the_ends_are_what_evaluate_gives_with_many_bidders():
    log = reservekit.generate(auctions=1500, bidders=120).table
    fit = reservekit.optimize_lazy(log, by="slot", holdout=0)
    result = reservekit.simulate_ab(log, fit, groups=6)
    table, bidders = result.table, log["bidder"].drop_nulls().n_unique()
    assert table.height <= 52 < bidders
    assert table["treated_bidders"][-2:].to_list() == [bidders - 1, bidders]
    for rule in ("lazy", "eager"):
        replayed = reservekit.evaluate(log, fit, mechanism=rule).report["revenue"]
        ends = table[f"{rule}_revenue"].gather([0, -1]).to_list()
        assert ends == pytest.approx([replayed["baseline"], replayed["optimized"]])
    assert (table["lazy_low"] < table["lazy_high"])[1:-2].all()
    assert not result.report["rollout"]["lazy"]["misleading"]
    shuffled = log.sample(fraction=1, shuffle=True, seed=1)
    assert reservekit.simulate_ab(shuffled, fit, groups=6).table.equals(table)


def test_the_auctions_needed_match_the_closed_form_and_have_the_promised_power():
    # Two uniform bidders pay 1/3 with variance 1/18, and under the reserve 5/12 with 19/288.
    needed = (1.96 + 0.8416) ** 2 * 2 * (1 / 18 + 19 / 288) * 12**2
    large = reservekit.simulate_ab(reservekit.generate("uniform", auctions=50_000).table, HALF)
    assert large.report["auction_split"]["auctions_needed"] == pytest.approx(needed, rel=0.08)
    assert large.frames["split"]["auctions_needed"].is_sorted(descending=True)
    split = large.report["auction_split"]
    assert split["lift_low"] < large.report["revenue"]["lift"] < split["lift_high"]
    detected = [
        reservekit.simulate_ab(
            reservekit.generate("uniform", auctions=round(needed), seed=seed).table, HALF, groups=1
        ).report["auction_split"]["detected"]
        for seed in range(15)
    ]
    assert np.mean(detected) == pytest.approx(0.8, abs=0.12)


def test_reserves_that_change_nothing_need_no_test_and_no_warning_of_a_dip():
    result = reservekit.simulate_ab(EXCHANGE, pl.DataFrame({"reserve": [0.0]}))
    assert result.report["auction_split"]["auctions_needed"] is None
    assert codes(result) == {"no-lift"}


def test_a_top_two_log_has_only_the_lazy_rollout():
    result = reservekit.simulate_ab(SAMPLES / "top_two.csv", HALF)
    assert result.table["eager_revenue"].is_null().all()
    assert result.table["lazy_revenue"][-1] == pytest.approx(result.report["revenue"]["optimized"])
    assert "no-replay" in codes(result)


def test_a_model_or_a_log_without_names_is_split_by_auction_only():
    nameless = pl.read_parquet(EXCHANGE).drop("bidder")
    for log, reserves in ((EXCHANGE, reservekit.optimize_myerson(EXCHANGE)), (nameless, HALF)):
        result = reservekit.simulate_ab(log, reserves)
        assert result.table.equals(result.frames["split"])
        assert result.report["rollout"] is None
        assert "no-rollout" in codes(result)


def test_the_command_takes_a_typed_table_by_bidder(cli, tmp_path):
    (tmp_path / "floors.csv").write_text("bidder,reserve\n*,0.4\ndsp_6,1.5\n")
    arguments = ("simulate-ab", EXCHANGE, "--reserves", "floors.csv")
    ran = cli(*arguments, "--treated-share", 0.2, "--report", "report.json")
    assert ran.out.startswith("treated_bidders,lazy_revenue,eager_revenue,")
    assert "A test on 20% of auctions needs" in ran.err
    assert json.loads((tmp_path / "report.json").read_text())["rollout"]["bidders"] == 8
    for option in ("--groups", "--treated-share", "--alpha", "--power"):
        refused = cli(*arguments, option, 0)
        assert (refused.code, f"{option} must be" in refused.err) == (2, True)
