import html
import re

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.artifacts.report.render.html import bar_spans
from reservekit.artifacts.report.tables import numbers
from tests.support.pages import (
    COLUMN,
    COMMANDS,
    HOSTILE,
    SPELT,
    headline,
    page_of,
    write_market,
    write_page,
)
from tests.support.process import SAMPLES


def top_two(top, second):
    return pl.DataFrame({"top_bid": top, "second_bid": second}).cast(pl.Float64)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_page_escapes_keys_and_refers_to_nothing_outside(cli, tmp_path, command):
    write_market(tmp_path, HOSTILE[:3], HOSTILE[3:7], 300, COLUMN)
    quick = ("--method", "lazy") if command == "optimize-eager-lp" else ()
    page = write_page(cli, tmp_path, command, "--by", COLUMN, *quick).read_text("utf-8")
    assert not re.search(r"<script|<img|<b>slot|[\x00-\x09\x1b\u202e]", page)
    assert set(re.findall(r'(?:href|src)="([^#][^"]*)"', page)) == {"data:,"}
    assert all(key in html.unescape(page) for key in SPELT[:3]) or command == "simulate-ab"


@pytest.mark.parametrize(
    ("reserve", "answer"),
    [
        (1.5, "These reserves earn 50.00% more than no reserve"),
        (3.0, "These reserves earn 100.00% less than no reserve"),
        (0.5, "These reserves do not clearly earn more than no reserve"),
    ],
)
def test_the_headline_is_the_answer(reserve, answer):
    result = reservekit.evaluate(top_two([2] * 50, [1] * 50), pl.DataFrame({"reserve": [reserve]}))
    assert headline(page_of(result)) == answer


def test_a_replay_of_myersons_auction_is_not_called_reserves():
    log = SAMPLES / "exchange.csv"
    page = page_of(reservekit.evaluate(log, reservekit.optimize_myerson(log, holdout=0)))
    assert html.unescape(headline(page)).startswith("Myerson's auction ")
    assert "needs a new auction rule" in page


def test_a_fit_leads_with_its_held_out_lift_and_shows_each_warning():
    result = reservekit.optimize_lazy(SAMPLES / "exchange.csv", by="slot", charts=True)
    page, held = page_of(result), result.report["holdout"]
    assert held["lift_ci95"][0] < 0 < result.report["revenue"]["lift"]
    assert "more than no reserve" in headline(page) and "not clearly" in headline(page)
    assert f"{held['lift']:+.2%}" in page
    assert result.report["warnings"]
    assert all(each["message"] in html.unescape(page) for each in result.report["warnings"])
    assert page == page_of(result)


def test_a_fit_with_no_holdout_claims_no_lift():
    result = reservekit.optimize_single(SAMPLES / "top_two.csv", holdout=0, charts=True)
    assert "untested" in headline(page_of(result))


def test_compare_may_say_to_ship_nothing():
    result = reservekit.compare(top_two([2] * 200, [2] * 200), charts=True)
    assert headline(page_of(result)).startswith("Ship no reserve")


_RANDOM = np.random.default_rng(0).random(100)
_DEGENERATE = {
    "one auction": top_two([2], [1]),
    "no bids": top_two([0] * 100, [0] * 100),
    "no second bids": top_two(_RANDOM, [0] * 100),
    "huge prices": top_two(_RANDOM * 1e15, _RANDOM * 1e14),
}


@pytest.mark.parametrize("log", _DEGENERATE)
@pytest.mark.parametrize("job", ["optimize_single", "optimize_myerson", "sample_size"])
def test_degenerate_logs_give_pages_with_no_undefined_figure(job, log):
    options = {"sequences": 5, "length": 5} if job == "sample_size" else {"charts": True}
    result = getattr(reservekit, job)(_DEGENERATE[log].with_columns(bidder=pl.lit("a")), **options)
    assert not re.search(r"\b(nan|inf|None)\b", page_of(result))


def test_pages_that_have_no_log():
    assert "5,000 auctions" in headline(page_of(reservekit.sample_size(auctions=5000)))
    assert "ready" in headline(page_of(reservekit.tune_fpa(initial_reserve=1)))
    assert "simulation" in headline(page_of(reservekit.simulate_fpa(rounds=1, trials=1)))


def test_bars_share_a_scale_and_a_zero():
    bars = numbers("Lift", [3.0, -1.0, None], bars=True).bars
    assert bar_spans(bars) == [(25, 75), (0, 25), (25, 0)]
    assert [value < 0 for value in bars] == [False, True, False]
