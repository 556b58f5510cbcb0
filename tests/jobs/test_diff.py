"""`diff`, against tables small enough to compare by eye, and against `evaluate`."""

import json
from pathlib import Path

import polars as pl
import pytest

import reservekit
from tests.support.process import SAMPLES

LOG = SAMPLES / "exchange.parquet"
OLD = pl.DataFrame({"slot": ["*", "a", "b", "c", "e"], "reserve": [1.0, 2.0, 3.0, 1.5, 9.0]})
NEW = pl.DataFrame({"slot": ["*", "a", "b", "d", "e"], "reserve": [1.1, 2.0, 1.0, 4.0, 8.0]})


def test_rows_that_come_go_and_change_with_the_greatest_move_first():
    table, report = reservekit.diff(OLD, NEW)
    assert table.select("slot", "change", "old", "new", "fallback").rows() == [
        ("d", "added", 1.0, 4.0, "from"),
        ("b", "changed", 3.0, 1.0, None),
        ("e", "changed", 9.0, 8.0, None),
        ("c", "removed", 1.5, 1.1, "to"),
        ("*", "changed", 1.0, 1.1, None),
    ]
    counts = [report["changes"][key] for key in ("added", "removed", "changed", "unchanged")]
    assert counts == [1, 1, 3, 1]
    assert (report["changes"]["to_fallback"], report["changes"]["from_fallback"]) == (1, 1)


def test_the_tables_own_counts_weigh_the_moves():
    busy = NEW.with_columns(
        mechanism=pl.lit("single"), auctions=pl.Series([1030, 10, 10, 10, 1000])
    )
    assert reservekit.diff(OLD, busy).table["slot"].to_list()[:3] == ["e", "d", "b"]


def test_a_log_gives_each_row_its_own_auctions():
    slots, tops = ["a", "b", "c", "c", "d", "z", "z", "z"], [5.0, 2.0, 1.2, 1.2, 3.0, 5.0, 5.0, 5.0]
    table, report = reservekit.diff(
        OLD, NEW, pl.DataFrame({"slot": slots, "top_bid": tops, "second_bid": 0.5})
    )
    assert table.select("slot", "auctions", "revenue", "gain").rows() == [
        ("c", 2, 0.0, 2.2),
        ("d", 1, 1.0, -1.0),
        ("b", 1, 0.0, 1.0),
        ("*", 3, 3.0, 0.3),
        ("e", 0, 0.0, 0.0),
    ]
    assert report["changes"]["at_stake"] == pytest.approx(
        {
            "auctions": 7,
            "share_of_auctions": 7 / 8,
            "revenue": 4,
            "share_of_revenue": 4 / 6,
            "gain": 2.5,
        }
    )


@pytest.mark.parametrize("mechanism", ["lazy", "eager"])
def test_the_rows_gains_add_up_to_what_evaluate_finds(mechanism):
    old = reservekit.optimize_single(LOG, by="slot", holdout=0).table
    new = reservekit.optimize_lazy(LOG, by=["device", "slot"], min_auctions=300, holdout=0).table
    new = new.with_columns(mechanism=pl.lit(mechanism))
    before, after = (
        reservekit.evaluate(LOG, each).report["revenue"]["optimized"] for each in (old, new)
    )
    table, report = reservekit.diff(old, new, LOG)
    assert (
        table["gain"].sum()
        == pytest.approx(after - before)
        == report["changes"]["at_stake"]["gain"]
    )
    assert report["changes"]["mechanisms"] == ["single", mechanism]


def test_a_first_price_log_shows_what_is_at_stake_and_no_gain():
    log = pl.DataFrame({"slot": ["b", "a"], "top_bid": [2.0, 5.0]})
    table, report = reservekit.diff(OLD, NEW, log, auction_type="first-price")
    assert table.row(0, named=True).items() >= {"slot": "b", "revenue": 2.0, "gain": None}.items()
    assert report["changes"]["at_stake"]["gain"] is None


def test_a_table_does_not_differ_from_its_own_export(cli):
    table = pl.DataFrame({"slot": ["*", "Top"], "reserve": [0.123456, 2.0]})
    table.write_csv("table.csv")
    assert cli("export-prebid", "table.csv", "--field", "slot=adUnitCode", "-o", "f.json").code == 0
    for pair in (("table.csv", "f.json"), ("f.json", "table.csv")):
        assert cli("diff", *pair, "--report", "r.json").out.count("\n") == 1
        assert json.loads(Path("r.json").read_text())["changes"]["unchanged"] == 2
    assert cli("diff", "table.csv", "f.json", "-o", "f.json").code == 2


def test_arms_are_compared_arm_by_arm():
    def arms(low, shares):
        return pl.DataFrame(
            {
                "reserve": [low, 2.0],
                "mechanism": "first-price",
                "arm": ["low", "high"],
                "share": shares,
            }
        )

    table, report = reservekit.diff(arms(1.0, [0.5, 0.5]), arms(1.5, [0.2, 0.8]).reverse())
    assert table.select("arm", "old", "new").rows() == [("low", 1.0, 1.5)]
    assert report["changes"]["arms"][0] == {"arm": "low", "old_share": 0.5, "new_share": 0.2}


def test_two_currencies_are_refused():
    with pytest.raises(reservekit.InputError, match="EUR"):
        reservekit.diff(
            OLD.with_columns(currency=pl.lit("EUR")), NEW.with_columns(currency=pl.lit("USD"))
        )
