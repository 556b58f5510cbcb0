"""A page, a summary and a report never promise more than the held-out auctions showed."""

import html
import json
import re

import numpy as np
import polars as pl
import pytest

import reservekit
from benchmarks.false_wins import market
from reservekit.artifacts.report.views.registry import view_of
from reservekit.core.errors import GuardrailError
from reservekit.solvers.exact import solve_single
from tests.support.pages import headline, page_of, tone
from tests.support.process import SAMPLES

EXCHANGE = SAMPLES / "exchange.parquet"


def steady(auctions=500):
    """Every top bid is 2 and every second bid 1, so a reserve of 2 doubles revenue."""
    return pl.DataFrame({"time": range(auctions)}).with_columns(top_bid=2.0, second_bid=1.0)


def mistyped():
    last = pl.col("time") == pl.col("time").max()
    return steady().with_columns(top_bid=pl.when(last).then(50_000.0).otherwise("top_bid"))


def warnings(result):
    return {each["code"]: each["message"] for each in result.report["warnings"]}


def table(reserve):
    return pl.DataFrame({"reserve": [reserve]})


@pytest.mark.parametrize("least", [1, "auto"])
def test_compare_gives_the_warnings_of_the_fit_on_the_whole_log(least):
    options = {"time_col": "time", "min_auctions": least, "pooling": "none"}
    ranked = reservekit.compare(mistyped(), **options)
    fitted = reservekit.optimize_single(mistyped(), **options)
    assert fitted.table["reserve"].to_list() == [50_000]
    assert warnings(ranked) == warnings(fitted)
    assert ranked.report["recommended"]["warnings"] == ["outlier", "untested"]
    for page in map(page_of, (ranked, fitted)):
        assert (tone(page), headline(page)[:11]) == ("bad", "Do not ship")


def test_a_sound_fit_is_still_recommended():
    result = reservekit.compare(steady(), time_col="time")
    page, report = page_of(result), result.report
    assert headline(page) == "Ship one reserve for everything, for 100.00% more than no reserve"
    assert (tone(page), warnings(result)) == ("good", {})
    assert report["recommended_floors"] == {**report["recommended"], "holdout": report["holdout"]}


def test_a_refusal_on_the_whole_log_is_a_warning(monkeypatch):
    def solver(log, spec):
        if log.count == 500:
            raise GuardrailError("too few would sell")
        return solve_single(log, spec)

    monkeypatch.setattr(
        "reservekit.jobs.steps.candidates.solve_single", solve_single.capabilities(solver)
    )
    assert "too few would sell" in warnings(reservekit.compare(steady()))["untested"]


@pytest.mark.parametrize("job", [reservekit.compare, reservekit.optimize_single])
@pytest.mark.parametrize(
    ("previous", "colour", "ending"),
    [
        (2.0, "bad", "loses 25.00%"),
        (1.5, "doubt", "brings no clear gain"),
        (1.2, "good", "50.00% more than no reserve"),
        (9.0, "good", "50.00% more than no reserve"),
    ],
)
def test_the_headline_says_when_the_table_in_use_is_not_beaten(job, previous, colour, ending):
    result = job(steady(), previous=table(previous), max_reserve=1.5)
    page, beaten = page_of(result), colour == "good"
    assert tone(page) == colour
    assert headline(page).endswith(ending)
    assert headline(page).startswith("The table in use is not beaten") != beaten
    if job is reservekit.compare:
        assert result.report["recommended"]["beats_previous"] is beaten
        assert ("previous-not-beaten" in warnings(result)) != beaten


def test_the_warning_says_when_the_table_in_use_sells_too_little():
    log = steady().with_columns(top_bid=pl.when(pl.col("time") % 2 == 0).then(9.0).otherwise(2.0))
    result = reservekit.compare(log, previous=table(9.0), min_sell_through=0.9, time_col="time")
    assert "sells 50.0% of those auctions" in warnings(result)["previous-not-beaten"]


def test_the_summary_recommends_neither_a_loss_nor_an_untested_fit(cli):
    steady().write_csv("steady.csv")
    mistyped().write_csv("mistyped.csv")
    table(2.0).write_csv("old.csv")
    losing = cli("compare", "steady.csv", "--previous", "old.csv", "--max-reserve", 1.5).err
    assert "switching to one reserve for everything loses 25.00%" in losing
    assert "so the table in use earns more" in losing
    untested = cli("compare", "mistyped.csv", "--time-col", "time", "--pooling", "none").err
    assert "Do not ship it yet" in untested
    assert "Recommended" not in losing + untested


def test_compare_leads_with_floors_and_shows_myerson_as_the_ceiling(cli, tmp_path):
    floors = ("compare", EXCHANGE, "--by", "slot", "--policy", "segment", "--policy", "lazy")
    alone = json.loads(cli(*floors, "--report", "-").out)
    ran = cli(*floors, "--policy", "myerson", "--report", "-", "--html", "page.html")
    report, page = json.loads(ran.out), (tmp_path / "page.html").read_text("utf-8")
    assert (report["recommended"]["policy"], report["recommended"]["is_floors"]) == (
        "myerson",
        False,
    )
    assert report["recommended_floors"] == {**alone["recommended"], "holdout": alone["holdout"]}
    floors_lift = f"{alone['holdout']['lift']:.2%}"
    assert headline(page).startswith(f"Ship a lazy reserve for each bidder, for {floors_lift} more")
    assert ran.err.startswith("Recommended: a lazy reserve for each bidder.")
    assert f"Held-out lift: +{floors_lift}" in ran.err
    for text in (html.unescape(page), ran.err):
        assert f"ceiling is Myerson's optimal auction, at {report['holdout']['lift']:+.2%}" in text
        assert "needs a new auction rule" in text
    assert "Beaten by lazy" in page
    assert "Beaten by myerson" not in page
    assert alone["recommended"]["command"] in ran.err
    assert "warning [correlated-bids]" in ran.err


def test_myerson_alone_names_no_floors():
    log = market(np.random.default_rng(0).random((2000, 2)))
    ranked = reservekit.compare(log, policy="myerson")
    assert ranked.report["recommended_floors"] is None
    assert "No policy that sets floors was tried" in page_of(ranked)
    answer = headline(page_of(reservekit.optimize_myerson(log)))
    assert re.fullmatch("Myerson's auction earns .*, but needs a new auction rule", answer)


@pytest.mark.parametrize("command", ["compare", "optimize-single", "evaluate"])
def test_the_baseline_is_the_logged_floors(cli, tmp_path, command):
    steady().with_columns(floor=1.6).write_csv("log.csv")
    table(2.0).write_csv("new.csv")
    own = ("--reserves", "new.csv") if command == "evaluate" else ()
    ran = cli(command, "log.csv", "--floor-col", "floor", "--html", "page.html", *own)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert headline(page).endswith("25.00% more than the logged floors")
    assert "the logged floors" in ran.err
    assert "no reserve" not in (page + ran.err).lower()


def test_sell_through_is_labelled(cli, tmp_path):
    cheap = (pl.col("time") >= 400) & (pl.col("time") % 10 == 0)
    steady().with_columns(top_bid=pl.when(cheap).then(1.0).otherwise(2.0)).write_csv("log.csv")
    ran = cli("optimize-single", "log.csv", "--time-col", "time", "--html", "page.html")
    assert "Sell-through: 100.0% -> 98.0% on this log, 100.0% -> 90.0% held out\n" in ran.err
    page = (tmp_path / "page.html").read_text("utf-8")
    assert 'Sell-through, held out</dt><dd class="value">90.0%' in page
    assert "against a single reserve" not in page


def test_the_curve_of_a_model_leaves_out_bids_that_had_no_say():
    log = mistyped().with_columns(guess=pl.lit(2.0))
    result = reservekit.cluster_reserves(log, prediction_col="guess", charts=True)
    charts = {
        each.title: each for each in view_of(result.report, result.table, result.frames).charts()
    }
    (line,) = charts["Revenue at each reserve price"].lines
    assert (max(line.x), line.mark) == (2, (2, 1))
    assert "outlying bids of 1 auction," in page_of(result)


def test_a_lift_whose_interval_is_in_doubt_is_not_headlined_as_sure():
    doubted, sure = (
        reservekit.optimize_single(
            reservekit.generate("days", auctions=8000, days=each, sigma=0).table
        )
        for each in (1, 7)
    )
    assert headline(page_of(doubted)).endswith("more than no reserve, but see the warnings")
    assert headline(page_of(sure)).endswith("more than no reserve")
