"""With no bar set, a fit is never written if its own test shows it to lose."""

import re

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.jobs.options.fitting import SingleOptions
from reservekit.jobs.steps.fitting import Fitting
from reservekit.market.fit import Fit
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.exact import solve_single
from tests.support.samples import codes

FITS = {
    "single": (reservekit.optimize_single, {}),
    "lazy": (reservekit.optimize_lazy, {}),
    "eager": (reservekit.optimize_eager_lp, {}),
    "myerson": (reservekit.optimize_myerson, {}),
    "features": (reservekit.cluster_reserves, {"feature": "size", "predictor": "linear"}),
}


def market(auctions=600, late=1.0, mistyped=(), slots=1):
    """Two bids from 1 to 2 and from 0.5 to 1. Those of the last fifth are multiplied by `late`."""
    random, auction = np.random.default_rng(0), np.repeat(np.arange(auctions), 2)
    bid = random.uniform(1, 2, (auctions, 2)) * [1, 0.5]
    bid[int(0.8 * auctions) :] *= late
    bid[list(mistyped), 0] = 1e6
    columns = {"auction_id": auction, "time": auction, "slot": auction % slots, "size": auction % 7}
    return pl.DataFrame({**columns, "bidder": ["a", "b"] * auctions, "bid": bid.ravel().round(2)})


@pytest.mark.parametrize("name", FITS)
def test_a_fit_that_loses_on_the_held_out_auctions_is_refused_with_a_way_out(name):
    fit, options = FITS[name]
    log, options = market(200, late=0.2), {"time_col": "time", **options}
    with pytest.raises(reservekit.GuardrailError, match="earn less than no reserve") as refusal:
        fit(log, **options)
    assert refusal.value.report["guardrails"]["refused"]
    assert "--since" in refusal.value.remedy
    bar = float(re.search(r"--require-lift=(\S+)\.$", refusal.value.remedy)[1])
    assert fit(log, require_lift=bar, **options).report["holdout"]["lift"] == -1


def test_the_command_exits_4_and_its_way_out_runs_as_pasted(cli, tmp_path):
    market(late=0.2).write_csv("log.csv")
    words = ["optimize-single", "log.csv", "--time-col", "time", "-o", "floors.csv"]
    ran = cli(*words)
    assert (ran.code, (tmp_path / "floors.csv").exists()) == (4, False)
    assert cli(*words, re.search(r"--require-lift=\S+\d", ran.err)[0]).code == 0
    assert cli(*words, "--pooling", "none").code == 0


def test_the_table_in_use_is_kept_in_place_of_one_that_loses():
    previous = pl.DataFrame({"reserve": [0.05]})
    kept = reservekit.optimize_single(
        market(late=0.2), time_col="time", previous=previous, allow_keep=True
    )
    assert kept.table["reserve"].to_list() == [0.05]
    assert kept.report["guardrails"]["kept"]


@pytest.mark.parametrize(
    "limits",
    [
        {"min_reserve": 1.9},
        {"ladder": [1.9, 3.0]},
        {"previous": pl.DataFrame({"reserve": [2.0]}), "max_change": 0.05},
        {"by": "slot", "min_reserves": pl.DataFrame({"slot": ["0"], "reserve": [1.9]})},
    ],
)
def test_a_loss_that_the_limits_force_is_written(limits):
    result = reservekit.optimize_single(market(), **limits)
    assert result.report["holdout"]["lift_ci95"][1] < 0
    assert result.table["reserve"].max() == 1.9


def test_a_limit_that_costs_nothing_excuses_no_loss():
    with pytest.raises(reservekit.GuardrailError):
        reservekit.optimize_single(market(late=0.2), time_col="time", min_reserve=0.21)


@pytest.mark.parametrize("holdout", [0, 0.2])
@pytest.mark.parametrize("mistyped", [[599], range(0, 600, 61)])
@pytest.mark.parametrize(("name", "slots"), [("single", 1), ("single", 20), ("lazy", 1)])
def test_the_default_is_not_carried_off_by_mistyped_bids(name, slots, mistyped, holdout):
    options = {"by": "slot", "time_col": "time", "holdout": holdout}
    fit = FITS[name][0](market(mistyped=mistyped, slots=slots), **options)
    assert reservekit.evaluate(market(slots=slots), fit).report["revenue"]["lift"] > 0.25


def test_nor_are_eager_reserves():
    fit = reservekit.optimize_eager_lp(market(150, mistyped=[3]), holdout=0)
    assert reservekit.evaluate(market(), fit).report["revenue"]["lift"] > 0.25


@pytest.mark.parametrize("mistyped", [[3], [3, 4], range(0, 600, 60)])
def test_a_segment_of_mistyped_bids_leaves_the_others_alone(mistyped):
    is_odd = pl.col("auction_id").is_in([*mistyped, 5])
    log = market(mistyped=mistyped, slots=20).with_columns(
        slot=pl.when(is_odd).then(99).otherwise("slot")
    )
    fit = reservekit.optimize_single(log, by="slot", holdout=0)
    assert reservekit.evaluate(market(slots=20), fit).report["revenue"]["lift"] > 0.25


@pytest.mark.parametrize("holdout", [0, 0.2])
@pytest.mark.parametrize("mistyped", [3, 599])
@pytest.mark.parametrize(
    ("fit", "options"),
    [(reservekit.optimize_single, {"min_auctions": "auto"}), (reservekit.optimize_myerson, {})],
)
def test_an_unpooled_fit_that_a_mistyped_bid_has_set_is_refused(fit, options, mistyped, holdout):
    log, options = market(mistyped=[mistyped]), {"time_col": "time", "holdout": holdout, **options}
    with pytest.raises(reservekit.GuardrailError, match="a handful of very high bids") as refusal:
        fit(log, **options)
    trim = float(re.search(r"--trim (\S+),", refusal.value.remedy)[1])
    assert "outlier" not in codes(fit(log, trim=trim, **options))


def test_a_fit_that_the_held_out_auctions_have_set_is_refused():
    with pytest.raises(reservekit.GuardrailError, match="the held-out auctions set these"):
        reservekit.optimize_single(market(late=100), time_col="time")


def test_with_no_holdout_a_fit_that_loses_on_its_own_log_is_refused():
    fitting = Fitting.start("optimize-single", SingleOptions(market(), holdout=0))
    table = ReserveTable(pl.DataFrame({"reserve": [1.8], "mechanism": "single"}), "single")
    measured = fitting.measure(solve_single.capabilities(lambda *_: Fit(table, table.frame)))
    with pytest.raises(reservekit.GuardrailError, match="even on this log"):
        fitting.finish(measured, fitting.report(measured))
