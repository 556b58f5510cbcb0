"""The tuner in a nightly job: a growing folder, a control of its own, and contracts."""

import shutil

import numpy as np
import polars as pl
import pytest

import reservekit
from benchmarks.truth import look_up
from reservekit.live.tuning.safeguards import Signal, Status, Watch, updated_watch

SLOTS = pl.DataFrame({"slot": ["top", "side", "never"]})


def served(result, seed, count=3000):
    random, arms = np.random.default_rng(seed), result.table.partition_by("arm")
    slot = random.integers(2, size=count)
    arm = random.choice(len(arms), count, p=[each["share"][0] for each in arms])
    floor = np.array([look_up(each, SLOTS) for each in arms])[arm, slot]
    value = random.uniform(0, 1.5, count)
    labels = np.array([f"{each['arm'][0]}-{each['round'][0]}" for each in arms])
    bid = np.where(value >= floor, np.maximum(0.4 * value, floor), 0)
    columns = {"auction_id": seed * count + np.arange(count), "arm": labels[arm], "floor": floor}
    return SLOTS[slot].with_columns(**{k: pl.Series(v) for k, v in columns.items()}, bid=bid)


def test_only_new_files_are_learned_from(tmp_path):
    def night(state, **options):
        return reservekit.tune_fpa(
            tmp_path, state=state, new_only=True, arm_col="auto", floor_col="auto", **options
        )

    bare = pl.DataFrame({"auction_id": [-1, -2], "slot": "top", "bid": 1.0})
    bare.write_csv(tmp_path / "bare.csv")
    state = alone = night(None, by="slot", initial_reserve=0.5)
    assert night(state).report["warnings"] == []
    bare.with_columns(pl.col("auction_id") - 2).write_csv(tmp_path / "still bare.csv")
    state = night(state)
    assert [each["code"] for each in state.report["warnings"]] == ["no-arms"]
    for number in (1, 2, 3):
        (log := served(state, number)).write_csv(tmp_path / f"{number}.csv")
        shutil.copy(tmp_path / "1.csv", tmp_path / f"1 again {number}.csv")
        state, alone = (
            night(state),
            reservekit.tune_fpa(log, state=alone, arm_col="arm", floor_col="floor"),
        )
        assert state.table.equals(alone.table)
        assert night(state).model == state.model
    assert reservekit.tune_fpa(log, state=state, new_only=True).table.equals(state.table)


def test_the_control_keeps_today_s_floors_while_the_probes_start_elsewhere():
    today = pl.DataFrame({"slot": ["top"], "reserve": [0.2]})
    state = reservekit.tune_fpa(
        by="slot", initial_reserve=0.6, control_reserves=today, control_share=0.2, tick=0.01
    )
    assert look_up(state.table.filter(arm="high"), SLOTS).min() > 0.6
    for number in (1, 2):
        state = reservekit.tune_fpa(served(state, number), state=state, arm_col="arm")
        assert look_up(state.table.filter(arm="control"), SLOTS).tolist() == [0.2, 0.01, 0.01]


@pytest.mark.parametrize("first_told", [0, 2])
def test_no_arm_goes_under_a_minimum_even_when_a_run_leaves_it_out(first_told):
    least = pl.DataFrame({"slot": ["side", "never"], "reserve": [1.2, 2.0]})
    state = None
    for number in range(5):
        options = {"min_reserves": least} if number == first_told else {}
        logs = served(state, number) if state else None
        start = (
            {"arm_col": "arm"}
            if state
            else {"by": "slot", "initial_reserve": 0.5, "control_share": 0.1}
        )
        state = reservekit.tune_fpa(logs, state=state, **start, **options)
        floors = np.array([look_up(arm, SLOTS) for arm in state.table.partition_by("arm")])
        assert number < first_told or (floors >= [0, 1.2, 2]).all()
        assert number != first_told or floors[0, 1] < floors[1, 1]
    assert floors[0, 0] < 1 < floors[0, 1]


@pytest.mark.parametrize(
    ("falls", "rise", "suspected"),
    [([0.6], 1.0, False), ([0.6], 1.5, True), ([0.9, 0.8, 0.72, 0.66, 0.6], 1.0, True)],
)
@pytest.mark.parametrize("seed", range(8))
def test_a_fall_overnight_under_steady_floors_is_the_market_s(falls, rise, suspected, seed):
    watch, random, statuses = Watch(), np.random.default_rng(seed), set()
    for number in range(1, 46):
        since, signals = number - 20, np.zeros(len(Signal))
        level = np.log(falls[min(since, len(falls) - 1)] if since >= 0 else 1)
        signals[[Signal.CONTROL, Signal.OVERALL]] = level + random.normal(0, 0.025)
        signals[[Signal.VARIANCE, Signal.AUCTIONS, Signal.RISE]] = (
            0.025**2,
            1e5,
            rise if since >= 0 else 1,
        )
        watch = updated_watch(watch, signals, number, number + 1)
        statuses.add(watch.status)
    assert (Status.CHECKING in statuses) == suspected
