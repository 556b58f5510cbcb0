"""A table earns what was claimed when it is served as written, on markets with floors of their own.

The markets are synthetic, and their true values are known, so what a reserve earns is worked out
from those and not from the log, which hides the bids under its floors.
"""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.core.errors import InputError

LOTS = 1500


@pytest.fixture(scope="module")
def market():
    """Cheap lots open at 5 and dear ones at 100, in one segment."""
    random = np.random.default_rng(1)
    floors = random.choice([5.0, 100.0], LOTS)
    values = (2 * floors[:, None] * random.random((LOTS, 2))).round(2)
    bids = np.where(values >= floors[:, None], values, np.nan)
    log = pl.DataFrame(
        {
            "auction_id": np.arange(LOTS).repeat(2),
            "bidder": ["a", "b"] * LOTS,
            "kind": np.where(floors > 5, "dear", "cheap").repeat(2),
            "floor": floors.repeat(2),
            "bid": pl.Series(bids.ravel(), nan_to_null=True),
        }
    )
    return log, values


@pytest.fixture(scope="module")
def fit(market):
    return reservekit.optimize_single(market[0])


def earned(values, reserves):
    reserves = np.asarray(reserves)
    return (np.maximum(values.min(axis=1), reserves) * (values.max(axis=1) >= reserves)).sum()


def lots(log):
    return log.gather_every(2).drop("bid", "bidder")


def codes(result):
    return [each["code"] for each in result.report["warnings"]]


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.json", "t.jsonl", "t.parquet"])
def test_the_written_table_earns_what_was_claimed(cli, market, name):
    log, values = market
    log.write_csv("log.csv")
    ran = cli(
        "optimize-single", "log.csv", "--floor-col", "floor", "-o", name, "--report", "r.json"
    )
    assert "on top of each auction's own floor in 'floor'" in ran.err
    claimed = json.loads(Path("r.json").read_text())["revenue"]["optimized"]
    served = reservekit.apply(lots(log), name).table["reserve"]
    assert earned(values, served) == pytest.approx(claimed)
    alone = reservekit.apply(lots(log), name, floor_col="none").table["reserve"]
    assert earned(values, alone) < 0.9 * claimed


def test_floors_that_the_keys_explain_need_no_column(market):
    table = reservekit.optimize_single(market[0], by="kind", floor_col="floor").table
    assert table.columns == ["kind", "reserve", "mechanism", "auctions"]


def test_segments_that_the_table_has_never_met_keep_their_floors(market):
    """Each lot has its own row, so only the held-out ones show what the fallback would lose."""
    log = market[0].with_columns(lot=pl.col("auction_id"))
    assert "on_top_of" in reservekit.optimize_single(log, by="lot", floor_col="floor").table


def test_floors_served_at_random_are_not_kept(market):
    result = reservekit.optimize_single(market[0], floor_col="floor", random_floors=True)
    assert "on_top_of" not in result.table


def test_the_exact_table_with_a_named_column_stays_bare_and_warns(market):
    log, values = market
    exact = reservekit.optimize_single(log, floor_col="floor", pooling="none")
    assert exact.table.columns == ["reserve", "mechanism", "auctions"]
    assert "own-floors" in codes(exact)
    assert "`apply --floor-col floor`" in exact.summary()
    for column in ("floor", "auto"):
        served = reservekit.apply(lots(log), exact, floor_col=column).table["reserve"]
        assert earned(values, served) == pytest.approx(exact.report["revenue"]["optimized"])


def test_apply_stops_without_the_floors_and_takes_another_name(market, fit):
    rows = lots(market[0]).rename({"floor": "Opening Bid"})
    with pytest.raises(InputError, match=r"(?s)no column 'floor'.*--floor-col none.*'Opening Bid'"):
        reservekit.apply(rows, fit)
    with pytest.raises(InputError, match="own floor"):
        reservekit.apply(rows.drop("Opening Bid"), fit, floor_col="auto")
    for column in ("opening_bid", "auto"):
        assert reservekit.apply(rows, fit, floor_col=column).table["reserve"].max() == 100


def test_a_row_with_no_floor_gets_the_reserve_and_a_bad_one_is_refused():
    table = pl.DataFrame({"reserve": [2.0], "on_top_of": ["least"]})
    rows = pl.DataFrame({"least": ["1", None, "x", "3.5"]})
    applied = reservekit.apply(rows, table, on_bad_rows="skip")
    assert applied.table["reserve"].to_list() == [2, 2, 3.5]
    assert applied.report["output"]["own_floor_rows"] == 1
    with pytest.raises(InputError, match="not a readable floor"):
        reservekit.apply(rows, table)


def test_floors_are_served_in_the_units_of_the_fit(cli, market):
    log, values = market
    log = log.with_columns(pl.col("floor", "bid") * 100, currency=pl.lit("EUR"))
    log.write_csv("log.csv")
    units = ("--price-scale", "0.01", "--to-currency", "USD", "--rate", "EUR=2")
    assert cli("optimize-single", "log.csv", "--floor-col", "auto", *units, "-o", "t.csv").code == 0
    claimed = reservekit.evaluate(
        log, "t.csv", price_scale=0.01, to_currency="USD", rate={"EUR": 2}
    ).report["revenue"]["optimized"]
    served = reservekit.apply(lots(log), "t.csv").table["reserve"]
    assert earned(2 * values, served) == pytest.approx(claimed)
    with pytest.raises(InputError, match="GBP"):
        reservekit.apply(lots(log).with_columns(currency=pl.lit("GBP")), "t.csv")


def test_floors_that_were_found_in_micros_are_served_and_replayed_as_such(market):
    log, values = market
    log = log.with_columns(floor_micros=pl.col("floor") * 1e6).drop("floor")
    fit = reservekit.optimize_single(log)
    claimed = fit.report["revenue"]["optimized"]
    served = reservekit.apply(lots(log), fit).table["reserve"]
    assert earned(values, served) == pytest.approx(claimed)
    assert reservekit.evaluate(log, fit).report["revenue"]["optimized"] == claimed


def test_replays_read_the_column_that_the_table_names(market):
    log = market[0].rename({"floor": "asked"})
    named = reservekit.optimize_single(log, floor_col="asked", arms=True)
    assert set(named.frames["arms"]["on_top_of"]) == {"asked"}
    claimed = named.report["revenue"]["optimized"]
    for other in (log, market[0]):
        assert reservekit.evaluate(other, named).report["revenue"]["optimized"] == claimed
    with pytest.raises(InputError, match="--floor-col none"):
        reservekit.evaluate(log.drop("asked"), named)
    kept = reservekit.optimize_single(log, previous=named, require_lift=0.5, allow_keep=True)
    assert kept.report["guardrails"]["kept"]
    assert kept.table["on_top_of"].to_list() == ["asked"]


def test_diff_tells_when_the_floors_are_let_go(fit):
    assert codes(reservekit.diff(fit, fit)) == []
    assert codes(reservekit.diff(fit, fit.table.drop("on_top_of"))) == ["own-floors"]


def test_reserves_by_bidder_and_a_model_say_it_too(market):
    log, values = market
    assert "on_top_of" in reservekit.optimize_lazy(log, floor_col="floor").table
    log = log.with_columns(noise=pl.col("auction_id") % 7)
    model = reservekit.cluster_reserves(log, feature="noise", floor_col="floor")
    served = reservekit.apply(lots(log), json.loads(json.dumps(model.model))).table["reserve"]
    assert earned(values, served) == pytest.approx(model.report["revenue"]["optimized"])


def test_compare_says_it_of_the_floors_that_it_recommends(market):
    """The cheap lots have no floor here, so a reserve for them is worth recommending."""
    _, values = market
    floors = np.where(market[0]["floor"].gather_every(2) > 5, 100.0, 0.0)
    top, second = values.max(axis=1), values.min(axis=1)
    top, second = np.where(floors > 0, top, 60.0), second * (second >= floors)
    log = pl.DataFrame({"top_bid": top * (top >= floors), "second_bid": second, "floor": floors})
    ranking = reservekit.compare(log, policy="single", floor_col="auto")
    assert ranking.report["recommended"]["policy"] == "single"
    assert "on top of each auction's own floor" in ranking.summary()


@pytest.mark.parametrize("target", ["js", "go", "java"])
def test_an_export_needs_each_impression_to_bring_its_floor(fit, target):
    with pytest.raises(InputError, match="--imp-floor-min"):
        reservekit.export_prebid(fit, target=target)
    none = fit.table.with_columns(reserve=0.0)
    (group,) = reservekit.export_prebid(none, target=target, imp_floor_min=True).model[
        "modelGroups"
    ]
    assert group["values"] == ({"*|*": 0} if target == "js" else {"*": 0.0001})


@pytest.mark.parametrize(
    "notes", [{"on_top_of": ["a", "b"]}, {"on_top_of": ["a", ""], "on_top_scale": ["0", ""]}]
)
def test_a_table_that_is_unclear_about_its_floors_is_refused(notes):
    table = pl.DataFrame({"slot": ["top", "*"], "reserve": [1.0, 2.0], **notes})
    with pytest.raises(InputError, match="on_top_"):
        reservekit.apply(pl.DataFrame({"slot": ["top"], "a": [1.0]}), table)
