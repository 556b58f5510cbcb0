import inspect
import json
import shutil
import subprocess
from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reservekit
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.auction_rule import AuctionRule, Outcome, Winners
from reservekit.market.fit import FitSpec
from reservekit.market.log import MemoryLog
from reservekit.market.policies.policy import EVERY_BID
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.breakdown import breakdown
from reservekit.measure.replay import score
from reservekit.solvers.exact import revenue_curve, solve_single
from reservekit.solvers.myerson import solve_myerson
from tests.support import brute
from tests.support.brute import Sale
from tests.support.process import PROGRAM, ROOT
from tests.support.strategies import PRICES, SELLER_VALUES, logs

TABLES = st.dictionaries(
    st.tuples(st.sampled_from(["s", "007", "7", "*"]), st.sampled_from(["a", "b", "é", "z", "*"])),
    PRICES,
    min_size=1,
)


@pytest.mark.parametrize(("reserves", "lazy", "eager"), [([8, 1, 2], 0, 3), ([2, 6, 1], 5, 3)])
def test_examples_3_1_and_3_2_of_the_field_guide(reserves, lazy, eager):
    log = brute.frame([Sale([("a", 7.0), ("b", 5.0), ("c", 3.0)])])
    table = pl.DataFrame({"bidder": ["a", "b", "c"], "reserve": reserves})
    for mechanism, expected in (("lazy", lazy), ("eager", eager)):
        report = reservekit.evaluate(log, table, mechanism=mechanism).report
        assert report["revenue"]["optimized"] == expected


@given(logs(floors=True), TABLES, st.sampled_from(["lazy", "eager"]), SELLER_VALUES)
def test_replay_equals_brute_force_in_total_and_in_parts(sales, rows, mechanism, seller_value):
    table = pl.DataFrame(
        [(*key, r) for key, r in rows.items()], ["segment", "bidder", "reserve"], orient="row"
    )
    parts, report = reservekit.evaluate(
        brute.frame(sales),
        table,
        mechanism=mechanism,
        seller_value=seller_value,
        weight_col="weight",
        floor_col="logged_floor",
    )
    total = brute.table_revenue(sales, table, mechanism, seller_value)
    assert report["revenue"]["optimized"] == pytest.approx(total)
    for level in parts.partition_by("level"):
        assert level["optimized"].sum() == pytest.approx(total)
        assert level["welfare"].sum() == pytest.approx(report["welfare"]["optimized"])
    for entry in report["segments"]:
        own = [sale for sale in sales if sale.segment == entry["segment"]]
        assert entry["optimized"] == pytest.approx(
            brute.table_revenue(own, table, mechanism, seller_value)
        )
        assert entry["auctions"] == len(own)


def test_sell_through_welfare_fallbacks_and_who_pays():
    sales = [
        Sale([("a", 7.0), ("b", 5.0)]),
        Sale([("c", 4.0), ("a", 3.0)]),
        Sale([("a", 2.0)]),
        Sale([]),
    ]
    table = pl.DataFrame({"bidder": ["a", "b", "*"], "reserve": [8.0, 2.0, 3.5]})
    report = reservekit.evaluate(
        brute.frame(sales), table, mechanism="eager", seller_value=1
    ).report
    assert report["revenue"]["optimized"] == 2 + 3.5 + 1 + 1
    assert report["sell_through"] == {"baseline": 0.75, "optimized": 0.5}
    assert report["welfare"] == {"baseline": 7 + 4 + 2 + 1, "optimized": 5 + 4 + 1 + 1}
    assert report["fallback_share"] == 0.25
    paid = {entry["bidder"]: (entry["baseline"], entry["optimized"]) for entry in report["bidders"]}
    assert paid == {"": (1, 1), "a": (6, 1), "b": (0, 2), "c": (3, 3.5)}


def test_of_equal_bids_the_first_name_by_bytes_wins():
    log = brute.frame([Sale([("b", 3.0), ("é", 3.0), ("a", 3.0), ("Z", 3.0)])])
    assert reservekit.optimize_lazy(log).table["bidder"].to_list() == ["*", "Z"]


def test_a_first_price_table_is_not_replayed():
    table = pl.DataFrame({"reserve": [1.0], "mechanism": ["first-price"]})
    with pytest.raises(reservekit.UsageError, match="cannot be replayed"):
        reservekit.evaluate(brute.frame([Sale([("a", 3.0)])]), table)


class TwoSlots(AuctionRule):
    """The two best bids that clear both win, and each pays its reserve or the third bid."""

    name = "two-slot"

    def eager(self, auctions, reserve):
        bids = auctions.all_bids
        least = np.maximum(reserve, auctions.floor[bids.auction])
        cleared = np.flatnonzero(bids.price >= least)
        auction = bids.auction[cleared]
        rank = np.arange(len(auction)) - np.searchsorted(auction, auction)
        third = np.zeros(len(auctions))
        third[auction[rank == 2]] = bids.price[cleared[rank == 2]]
        price = np.maximum(least, third[bids.auction])
        first, second = (
            Winners(bids.auction[at], bids.bidder[at], bids.price[at], price[at])
            for at in (cleared[rank == 0], cleared[rank == 1])
        )
        one, two = Outcome.of(len(auctions), first), Outcome.of(len(auctions), second)
        return Outcome(one.sold, one.winner, one.bid + two.bid, one.price + two.price, second)


def two_slot_payments(sales, reserve_of, mechanism, seller_value):
    """What each bidder pays, and the welfare. An unsold item is credited to its top bidder."""
    paid, welfare = Counter(), 0.0
    for sale in sales:
        ranked = sale.ranked
        top = ranked[0][0] if ranked else None
        own = [reserve_of(sale.segment, top if mechanism == "lazy" else b) for b, _ in ranked]
        bids = [(*bid, max(r, sale.floor)) for bid, r in zip(ranked, own, strict=True)]
        cleared = [(bidder, bid, least) for bidder, bid, least in bids if bid >= least]
        third = cleared[2][1] if len(cleared) > 2 else 0.0
        winners = [(bidder, bid, max(least, third)) for bidder, bid, least in cleared[:2]]
        for bidder, bid, price in winners or [(top, seller_value, seller_value)]:
            paid[bidder or ""] += price * sale.weight
            welfare += bid * sale.weight
    return paid, welfare


def under_two_slots(sales):
    options = LogOptions(by="segment", weight_col="weight", floor_col="logged_floor")
    log = read_log(brute.frame(sales), options, EVERY_BID).log
    log.rule = TwoSlots()
    return log


@given(logs(floors=True), st.tuples(PRICES, PRICES, PRICES), st.booleans(), SELLER_VALUES)
def test_a_new_rule_is_scored_and_broken_down_with_no_other_change(sales, prices, lazy, value):
    mechanism, reserves = "lazy" if lazy else "eager", dict(zip("ab*", prices, strict=True))
    table = ReserveTable(pl.DataFrame({"bidder": list(reserves), "reserve": prices}), mechanism)
    log = under_two_slots(sales).where(lambda batch: batch.weight >= 0)
    before, _ = two_slot_payments(sales, lambda *_: value, mechanism, value)
    after, welfare = two_slot_payments(
        sales, lambda _, bidder: reserves.get(bidder, reserves["*"]), mechanism, value
    )
    replayed = score(log, table, value)
    assert replayed.baseline.revenue == pytest.approx(before.total())
    assert replayed.policy.revenue == pytest.approx(after.total())
    assert replayed.policy.welfare == pytest.approx(welfare)
    if log.names.bidder_count:
        rows = breakdown(log, table, value).filter(level="bidder")
        assert rows["welfare"].sum() == pytest.approx(welfare)
        for bidder, *paid in rows.select("bidder", "baseline", "optimized").rows():
            assert paid == pytest.approx([before[bidder], after[bidder]], abs=1e-6)


def test_code_that_holds_for_second_price_alone_refuses_a_new_rule():
    log = under_two_slots([Sale([("a", 7.0), ("b", 5.0), ("c", 3.0)])])
    with pytest.raises(reservekit.UsageError, match="single solver does not support two-slot"):
        solve_single(log, FitSpec())
    with pytest.raises(reservekit.UsageError, match="curve does not support two-slot"):
        revenue_curve(log, 0.0)
    auction = solve_myerson(MemoryLog(log.collect()), FitSpec()).policy
    with pytest.raises(reservekit.UsageError, match="picks its own winners"):
        score(log, auction, 0.0)


def test_a_new_rule_is_one_module(tmp_path):
    shutil.copytree(ROOT / "reservekit", tmp_path / "reservekit")
    imports = "import numpy as np\nfrom reservekit.market.auction_rule import *\n"
    module = f"{imports}{inspect.getsource(TwoSlots)}\nTWO_SLOT = TwoSlots()\n"
    (tmp_path / "reservekit/market/rules/two_slot.py").write_text(module)
    sales = [Sale([("a", 7.0), ("b", 5.0), ("c", 3.0)]), Sale([("a", 6.0), ("b", 2.0)])]
    brute.frame(sales).write_csv(tmp_path / "log.csv")
    (tmp_path / "floors.csv").write_text("reserve\n4\n")
    replay = ["evaluate", "log.csv", "--reserves", "floors.csv", "--auction-type", "two-slot"]
    report = subprocess.check_output([*PROGRAM, *replay, "--report", "-"], cwd=tmp_path, env={})
    revenue = json.loads(report)["revenue"]
    assert (revenue["baseline"], revenue["optimized"]) == (3 + 3 + 0 + 0, 4 + 4 + 4)
