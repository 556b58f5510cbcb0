import itertools
import json
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

import reservekit
from reservekit.core.errors import UsageError
from reservekit.solvers.eager import clock
from tests.solvers.eager.oracles import optimize, optimum, random_sales
from tests.support import brute
from tests.support.process import SAMPLES

LOG = SAMPLES / "exchange.csv"


def codes(report):
    return [warning["code"] for warning in report["warnings"]]


def test_the_command_writes_a_table_that_evaluate_agrees_with(cli):
    ran = cli("optimize-eager-lp", LOG, "--draws", 10, "-o", "floors.csv", "--report", "run.json")
    assert ran.code == 0
    assert "Upper bound: no eager reserves earn over" in ran.err
    report = json.loads(Path("run.json").read_text())
    revenue = report["revenue"]
    replayed = reservekit.evaluate(LOG, reserves="floors.csv").report["revenue"]
    assert replayed["optimized"] == revenue["optimized"]
    assert revenue["certified_ratio"] == revenue["optimized"] / revenue["upper_bound"]
    assert 0.97 < revenue["certified_ratio"] < 1
    assert list(report["baselines"]) == ["zero", "single", "monopoly", "lazy", "greedy"]
    assert report["baselines"]["zero"] == revenue["baseline"]
    assert report["holdout"]["auctions"] > 100
    assert report["search"] == {"stopped_early": False, "cut_short": []}
    assert pl.read_csv("floors.csv").columns == ["bidder", "reserve", "mechanism", "auctions"]


def test_no_polish_gives_the_published_algorithm_alone(cli):
    brute.frame(random_sales(1, auctions=(30, 30))).write_csv("log.csv")
    command = ["optimize-eager-lp", "log.csv", "--method", "lp", "--grid", 5, "--report", "-"]
    alone, polished = (
        json.loads(cli(*command, "--grid-spacing", "even", *more).out)
        for more in (["--no-polish"], [])
    )
    assert (alone["settings"]["polish"], polished["settings"]["polish"]) == (False, True)
    assert alone["lp"]["mean_draw_revenue"] <= alone["revenue"]["optimized"] <= alone["lp"]["value"]
    assert polished["revenue"]["optimized"] > alone["lp"]["value"]


@pytest.mark.parametrize("method", ["auto", "lp", "dual"])
def test_with_no_time_the_best_baseline_is_returned_with_a_bound(method):
    sales = random_sales(1, auctions=(12, 12))
    _, report = optimize(sales, method=method, time_limit=0)
    assert report["search"]["stopped_early"]
    assert "time-limit" in codes(report)
    assert "lp" not in report
    assert report["revenue"]["optimized"] == pytest.approx(max(report["baselines"].values()))
    assert report["revenue"]["upper_bound"] >= optimum(sales)


@pytest.mark.parametrize("readings", [12, 30, 100, 180])
def test_stopping_at_any_point_leaves_a_true_report(readings, monkeypatch):
    """Each reading of the clock takes a second."""
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    sales = random_sales(3, auctions=(14, 14))
    table, report = optimize(sales, grid=3, time_limit=readings)
    assert "dual" in report["search"]["cut_short"]
    assert report["revenue"]["optimized"] == pytest.approx(
        brute.table_revenue(sales, table, "eager")
    )
    assert report["revenue"]["optimized"] >= max(report["baselines"].values())
    assert report["revenue"]["upper_bound"] >= optimum(sales)


def test_a_limit_that_is_not_reached_changes_nothing():
    sales = random_sales(3, auctions=(14, 14))
    limited = optimize(sales, time_limit=1e6)
    assert limited.table.equals(optimize(sales).table)
    assert "time-limit" not in codes(limited.report)


@pytest.mark.parametrize(("status", "code"), [(1, "time-limit"), (4, "lp-failed")])
def test_an_lp_that_gives_no_answer_leaves_the_other_methods(status, code, monkeypatch):
    monkeypatch.setattr("scipy.optimize.linprog", lambda *_, **__: SimpleNamespace(status=status))
    sales = random_sales(3, auctions=(10, 10))
    _, report = optimize(sales, method="lp")
    assert code in codes(report)
    assert "lp" not in report
    assert report["revenue"]["optimized"] >= report["dual"]["revenue"]
    assert report["revenue"]["optimized"] >= max(report["baselines"].values())
    assert report["revenue"]["upper_bound"] >= optimum(sales)


def test_a_fallback_is_ready_before_highs_can_overrun(monkeypatch):
    now = [0.0]

    def overrun(*_, **__):
        now[0] = 100.0
        return SimpleNamespace(status=1)

    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr("scipy.optimize.linprog", overrun)
    _, report = optimize(random_sales(1, auctions=(60, 60)), method="lp", time_limit=10)
    assert report["search"]["cut_short"][0] == "lp"
    assert report["revenue"]["certified_ratio"] > 0.97


def test_cross_validation_keeps_the_bound():
    sales = random_sales(1, "abc", (16, 16))
    _, report = optimize(sales, min_auctions="auto")
    assert report["fit"]["min_auctions"] >= 1
    assert report["revenue"]["upper_bound"] >= optimum(sales) * (1 - 1e-12)


@pytest.mark.parametrize(
    "wrong",
    [
        {"method": "best"},
        {"grid": 1},
        {"grid": 2.5},
        {"grid_spacing": "log"},
        {"draws": 0},
        {"time_limit": -1},
        {"time_limit": float("nan")},
    ],
)
def test_wrong_options_are_named_before_the_log_is_read(wrong):
    with pytest.raises(UsageError, match="--" + next(iter(wrong)).replace("_", "-")):
        reservekit.optimize_eager_lp("no such file.csv", **wrong)


def test_a_log_of_top_two_bids_is_refused(cli):
    ran = cli("optimize-eager-lp", SAMPLES / "top_two.csv")
    assert ran.code == 3
    assert "every bid" in ran.err
