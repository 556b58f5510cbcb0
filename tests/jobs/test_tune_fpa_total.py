"""`tune-fpa` and `monitor` give one running total on the same logs."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import reservekit
from tests.support.tuned_site import TunedSite, day_log

FROZEN = Path(__file__).parents[1] / "frozen"
FIGURES = ("lift", "lift_ci95", "gain", "money", "money_ci95", "periods")


def total_of(section):
    return {name: section["cumulative"][name] for name in FIGURES}


def prebid_day(table, day, folder):
    floors = reservekit.export_prebid(table, model_version="{arm}-{round}")
    start = f"2025-03-0{day + 1}"
    log = reservekit.generate("prebid", reserves=floors.model, auctions=600, seed=day, date=start)
    log.table.write_ndjson(path := folder / f"{day}.jsonl")
    return path


def flat_day(label, change):
    def write(table, day, folder):
        change(day_log(table, day, label)).write_csv(path := folder / f"{day}.csv")
        return path

    return write


LOGS = {
    "prebid": prebid_day,
    "labels": flat_day("{arm}-{round}", lambda log: log),
    "floors": flat_day(None, lambda log: log),
    "cents": flat_day("{arm}-{round}", lambda log: log.with_columns(pl.col("bid").round(2))),
}


@pytest.mark.parametrize("new_only", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", LOGS)
def test_the_tuner_and_monitor_agree(tmp_path, kind, new_only):
    by = "adUnitCode" if kind == "prebid" else "slot"
    state, history = reservekit.tune_fpa(by=by, initial_reserve=0.6), None
    for day in range(2):
        table = state.table
        path = LOGS[kind](table, day, tmp_path)
        history = reservekit.monitor(
            path,
            history=history or tmp_path / "h.json",
            reserves=table,
            by=by,
            auction_type="first-price",
        )
        state = reservekit.tune_fpa(tmp_path if new_only else path, state=state, new_only=new_only)
        learning, live = state.report["learning"], history.report["live"]
        assert learning["against_control"]["lift"] == pytest.approx(live["lift"])
        assert learning["against_control"]["lift_ci95"] == pytest.approx(live["lift_ci95"])
        for name, value in total_of(live).items():
            assert total_of(learning)[name] == pytest.approx(value, rel=1e-5), name
    total = learning["cumulative"]
    assert total["money"] == pytest.approx(total["gain"] / (1000 if kind == "prebid" else 1))
    assert reservekit.tune_fpa(state=state).report["learning"]["cumulative"] == total
    stated = reservekit.tune_fpa(state=state, prices="cpm").report["learning"]["cumulative"]
    assert stated["money"] == pytest.approx(total["gain"] / 1000)


def test_a_released_job_s_total_is_carried_over_and_its_old_days_add_nothing(tmp_path):
    shutil.copytree(FROZEN / "release-0.2.0/jobs/first-price", tmp_path, dirs_exist_ok=True)
    state = tmp_path / "job/tuner.json"
    old = json.loads(state.read_text())
    same = reservekit.tune_fpa(tmp_path / "logs", state=state, new_only=True).report["learning"]
    assert (same["rounds"], same["cumulative"]["gain"]) == (3, old["ledger"]["gain"])

    shutil.copytree(tmp_path / "next", tmp_path / "logs", dirs_exist_ok=True)
    after = reservekit.tune_fpa(tmp_path / "logs", state=state, new_only=True)
    alone = reservekit.tune_fpa(tmp_path / "next", state=state)
    assert after.table.equals(alone.table)
    gains = [each.report["learning"]["cumulative"]["gain"] for each in (after, alone)]
    assert gains[0] == pytest.approx(gains[1])


def test_a_state_of_version_3_opens_unchanged_with_its_checkpoints(tmp_path):
    """It has learned from `day_log` for days 0 and 1, with 100 auctions a slot."""
    site, frozen = TunedSite(tmp_path), FROZEN / "tuner-state-v3.json"
    first = site.result.table
    shutil.copy(frozen, site.state)
    shutil.copytree(frozen.with_suffix(".ledger"), tmp_path / "tuner.ledger")
    assert site.save(None).model == json.loads(frozen.read_text())
    assert (site.evidence, site.learning["cumulative"]["periods"]) == ({1: 200, 2: 200}, 2)
    site.day(0, first, auctions=100)
    assert not site.night().report["learning"]["stepped"]
    assert set(site.save(None, live_round=1).table["reserve"]) == set(first["reserve"])
