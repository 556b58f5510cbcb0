"""Intervals where days differ, and where tails are heavy."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import reservekit
from benchmarks.false_wins import market
from benchmarks.hard_intervals import CASES, trial
from reservekit.jobs.options.fitting import SingleOptions
from reservekit.jobs.steps.fitting import Fitting
from reservekit.measure.day_effects import day_margin
from reservekit.solvers.exact import solve_single

TIMED = {"time_col": "time"}


def days(auctions=8000, **shape):
    return reservekit.generate("days", auctions=auctions, **shape).table


def codes(result):
    return {each["code"]: each["message"] for each in result.report["warnings"]}


def trials(name, auctions, count=40):
    case = replace(CASES[name], auctions=auctions)
    return pl.DataFrame([trial(case, seed) for seed in range(count)]).mean().row(0, named=True)


def test_days_with_no_noise_get_students_interval_on_half_the_freedom():
    means, weights = np.random.default_rng(0).normal(size=(21, 1)), np.full((21, 4), 25.0)
    expected = stats.t.ppf(0.975, 10) * stats.sem(means.ravel()) * weights.sum()
    assert day_margin([(weights, weights * means)], 0.95) == pytest.approx(expected, rel=1e-3)
    units = 2 * means.std(ddof=1) * np.array([1, -1, 1, -1])
    assert day_margin([(weights, weights * (means + units))], 0.95) == pytest.approx(expected, 1e-3)
    noisy = means + units * (-1) ** np.arange(21)[:, None]
    assert day_margin([(weights, weights * noisy)], 0.95) == 0
    assert day_margin([(weights, weights * noisy)], 0.95, [(weights, weights * means)]) > 0


def test_the_interval_covers_when_days_differ_and_stays_narrow_when_they_do_not():
    differing, alike = trials("14 days", 10_000), trials("Independent, 14 days", 3000)
    assert differing["covered"] >= 0.85
    assert differing["width"] > 1.4
    assert alike["width"] < 1.25


def test_an_overfit_table_is_no_sign_that_days_differ():
    def widened(seed):
        log, slot = days(sigma=0, seed=seed), np.random.default_rng(seed).integers(2000, size=8001)
        log = log.with_columns(slot=slot[log["auction_id"]])
        fitting = Fitting.start("optimize-single", SingleOptions(log, by="slot", **TIMED))
        measured = fitting.measure(solve_single)
        found = {each["code"] for each in fitting.report(measured)["warnings"]}
        assert found & {"overfit", "drift"} == {"overfit"}
        held = replace(measured.held, final_fit=None)
        return np.diff(held.lift_interval()) / np.diff(held.sampling_only().lift_interval())

    assert np.mean([widened(seed) for seed in range(10)]) < 1.25


def test_revenue_is_less_sure_when_days_differ():
    def width(**options):
        report = reservekit.optimize_single(days(), confidence=0.95, holdout=0, **options).report
        return np.diff(report["confidence"]["revenue_ci"])[0]

    assert width(**TIMED) > 3 * width(time_col="none")


@pytest.mark.parametrize(
    "written",
    [
        pl.col("time").dt.date(),
        pl.col("time").dt.day(),
        pl.col("time").dt.strftime("%Y%m%d").cast(int),
        pl.col("time").dt.epoch("ms"),
    ],
)
def test_days_are_the_same_however_they_are_written(written):
    def interval(log):
        table = pl.DataFrame({"reserve": [1.0]})
        return reservekit.evaluate(log, table, **TIMED).report["revenue"]["lift_ci95"]

    assert interval(days().with_columns(written)) == pytest.approx(interval(days()))


@pytest.mark.parametrize(("count", "words"), [(1, "one day"), (4, "4 days"), (5, None)])
def test_a_short_log_is_called_short(count, words):
    found = codes(reservekit.optimize_single(days(days=count), **TIMED)).get("few-days")
    assert words in found if words else found is None
    assert "few-days" not in codes(reservekit.optimize_single(days(days=count), time_col="none"))


@pytest.mark.parametrize("job", ["optimize_single", "compare"])
def test_a_fall_in_prices_is_drift_and_not_overfit(job):
    late = pl.col("auction_id") > 6400
    log = days(sigma=0).with_columns(pl.col("bid") * pl.when(late).then(0.5).otherwise(1))
    options = {"policy": "single"} if job == "compare" else {"pooling": "none"}
    found = codes(getattr(reservekit, job)(log, **TIMED, **options))
    assert int(found["drift"].partition("top bids are ")[2][:2]) in range(47, 54)
    assert "overfit" not in found


def test_segments_that_trade_places_are_drift():
    slot, late = pl.col("auction_id") % 2, pl.col("auction_id") > 6400
    log = days(sigma=0).with_columns(pl.col("bid") * 3.0 ** (slot != late).cast(int), slot=slot)
    found = codes(reservekit.optimize_single(log, by="slot", pooling="none", **TIMED))
    assert "rose in some segments" in found["drift"]


@pytest.mark.parametrize("name", ["Pareto bids, 2 bidders", "Pareto levels"])
def test_pareto_bids_are_covered(name):
    assert trials(name, 2000)["covered"] >= 0.92


def test_a_replay_allows_for_the_sales_that_a_heavy_tail_has_hidden():
    """With Pareto levels of index 1.2 and bids of 1 and 0.5 times that, a reserve of 1 is safe."""
    truth = (1 - 2**-1.2 + 6 * 2**-1.2) / 3 - 1
    covered = 0
    for seed in range(40):
        top = 1 + np.random.default_rng(seed).pareto(1.2, 2000)
        log = pl.DataFrame({"top_bid": top, "second_bid": top / 2})
        report = reservekit.evaluate(log, pl.DataFrame({"reserve": [1.0]})).report
        low, high = report["revenue"]["lift_ci95"]
        covered += 0 < low <= truth <= high
    assert covered >= 37


def test_ordinary_bids_are_not_called_heavy():
    for seed in range(10):
        log = market(np.random.default_rng(seed).lognormal(0, 1, (30 * 2**seed, 3)))
        assert "heavy-tail" not in codes(reservekit.optimize_single(log))
