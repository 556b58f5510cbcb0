"""`tune-fpa` and `monitor` give the same lift, interval, gain and money on the same logs."""

import numpy as np
import polars as pl
import pytest

from reservekit import monitor, tune_fpa
from reservekit.artifacts.report.formatting import money
from tests.support.live_market import serve

SCALES, FIRST_DAY = {"a": 0.4, "b": 1.0, "c": 3.0}, 1_772_323_200
BID, ID = pl.col("bid"), pl.col("auction_id")

LOGGED = {
    "in full": lambda log: log,
    "floors and no arms": lambda log: log.drop("arm"),
    "arms and no floors": lambda log: log.drop("floor"),
    "no times": lambda log: log.drop("time"),
    "bids in cents": lambda log: log.with_columns(BID.round(2)),
    "prices paid": lambda log: log.with_columns(price_paid=BID * (ID % 7 > 0)),
    "CPM": lambda log: log.rename({"bid": "cpm"}),
    "users": lambda log: log.with_columns(user_id=ID // 4),
    "failed fetches": lambda log: log.with_columns(
        pl.when(ID % 5 > 1).then(pl.col("arm", "floor"))
    ),
}


@pytest.mark.parametrize("form", LOGGED)
@pytest.mark.parametrize("new_only", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_both_commands_measure_alike(form, new_only, tmp_path):
    random, history = np.random.default_rng(0), None
    state = tune_fpa(initial_reserve=0.492, by="slot", control_share=0.2)
    for day in range(2):
        log = serve(state.table, SCALES, 700, random, day * 10_000, "{arm}-{round}")
        seconds = FIRST_DAY + day * 86_400 + random.integers(86_400, size=log.height)
        log = LOGGED[form](log.rename({"served": "arm"}).with_columns(time=seconds))
        log.write_csv(path := tmp_path / f"night-{day}.csv")
        history = monitor(path, reserves=state.table, history=history)
        state = tune_fpa(tmp_path if new_only else path, state=state, new_only=new_only)

        live, learning = history.report["live"], state.report["learning"]
        assert live["lift"] is not None
        assert learning["against_control"] == {name: live[name] for name in ("lift", "lift_ci95")}
        assert learning["logged_rounds"][-1]["against_control"] == learning["against_control"]
        for name, value in live["cumulative"].items():
            assert learning["cumulative"][name] == pytest.approx(value), name
    total = learning["cumulative"]
    assert total["prices"] == live["prices"] == ("cpm" if form == "CPM" else "each")
    assert total["money"] == pytest.approx(total["gain"] / (1000 if form == "CPM" else 1))
    for result in (history, state):
        assert f" {money(abs(total['money']), None)}" in result.summary()


def test_a_pause_on_a_dear_evening_does_not_set_off_the_brake():
    random, state = np.random.default_rng(0), tune_fpa(initial_reserve=0.5)
    day = serve(state.table, {"a": 1.0}, 6000, random, label="{arm}-{round}")
    control = state.table.filter(arm="control")
    evening = serve(control, {"a": 3.0}, 4000, random, 6000, "{arm}-{round}")
    log = pl.concat([day, evening]).rename({"served": "arm"}).with_columns(time=FIRST_DAY + 8 * ID)
    learning = tune_fpa(log, state=state).report["learning"]
    low, high = learning["against_control"]["lift_ci95"]
    assert learning["status"] == "learning" and -0.06 < low < 0 < high < 0.06
