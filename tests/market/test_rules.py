import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reservekit
from tests.support import brute
from tests.support.brute import Sale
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
