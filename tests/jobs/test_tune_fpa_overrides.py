"""An operator's overrides, and a key that is added to a running experiment."""

import numpy as np
import polars as pl
import pytest

from benchmarks.truth import look_up
from reservekit import UsageError, tune_fpa
from tests.support.live_market import codes, guesses, serve

SCALES = {"a": 1, "b": 3}
SLOTS = pl.DataFrame({"slot": ["a", "b", "never"]})


def floors(result, keys=SLOTS):
    """The low, high and control floors of each key."""
    table = result.table
    table = table if "slot" in table else table.select(pl.lit("*").alias("slot"), pl.all())
    return np.array([look_up(arm, keys) for arm in table.partition_by("arm")]).T


def night(state, seed, label="{arm}-{round}", **options):
    log = serve(state.table, SCALES, 3000, np.random.default_rng(seed), seed * 10_000, label)
    return tune_fpa(log.rename({"served": "arm"}, strict=False), state=state.model, **options)


@pytest.fixture
def overrides(tmp_path):
    def write(*rows):
        (tmp_path / "overrides.csv").write_text("\n".join(["slot,min,max,pin", *rows, ""]))
        return tmp_path / "overrides.csv"

    return write


@pytest.mark.parametrize("tick", [None, 0.25])
def test_the_probes_keep_within_the_bounds_and_the_control_does_not(overrides, tick):
    path = overrides("a,1.5,,", "b,,0.5,", "never,2,3,")
    state = tune_fpa(by="slot", initial_reserve=1.0, overrides=path, tick=tick)
    for seed in range(4):
        (a, b, never), best = floors(state), guesses(state)
        assert 1.5 <= a[0] < a[1]
        assert b[0] < b[1] <= 0.5
        assert 2 <= never[0] < never[1] <= 3
        assert (a[2], b[2], never[2]) == (1, 1, 1)
        assert best["a"] >= 1.5
        assert best["b"] <= 0.5
        state = night(state, seed, overrides=path)


def test_what_an_override_loses_does_not_brake_the_other_segments(overrides):
    path = overrides("b,6,,")
    state = tune_fpa(by="slot", initial_reserve=0.8, overrides=path)
    for seed in range(2):
        state = night(state, seed, overrides=path)
        assert state.report["learning"]["against_control"]["lift"] < -0.1
        assert state.report["learning"]["status"] == "learning"
    assert guesses(state)["a"] > 0.8


@pytest.mark.parametrize(("pin", "label"), [(0, "{arm}-{round}"), (0, None), (50.123, None)])
def test_a_pinned_row_learns_nothing_and_goes_on_from_where_it_was(overrides, pin, label):
    before = night(tune_fpa(by="slot", initial_reserve=0.8, tick=0.01), 0)
    path = overrides(f"b,,,{pin}")
    state = tune_fpa(state=before, overrides=path)
    assert state.table["round"][0] == before.table["round"][0] + 1
    assert tune_fpa(state=state, overrides=path).model == state.model
    for seed in (1, 2):
        state = night(state, seed, label, overrides=path)
        assert floors(state)[1].tolist() == [pin, pin, 0.8]
        assert guesses(state)["b"] == pin
        assert state.report["learning"]["status"] == "learning"
    freed = tune_fpa(state=state)
    assert floors(freed)[1].tolist() == floors(before)[1].tolist()
    assert freed.table["round"][0] == state.table["round"][0] + 1
    learned = [each.table.filter(arm="low")["auctions"] for each in (freed, before)]
    assert (learned[0] - learned[1] > 0).to_list() == [False, True, False]


def test_a_contract_wins_over_an_override(overrides):
    least = pl.DataFrame({"slot": ["a", "b"], "reserve": [0.7, 0.7]})
    path = overrides("a,,,0", "b,,0.2,")
    state = tune_fpa(by="slot", initial_reserve=1.0, min_reserves=least, overrides=path)
    assert floors(state)[:2].tolist() == [[0.7, 0.7, 1.0]] * 2


def test_an_override_that_changes_no_floor_is_no_new_round(overrides):
    before = night(tune_fpa(by="slot", initial_reserve=0.8), 0)
    after = tune_fpa(state=before, overrides=overrides("a,0.001,1000,"))
    assert after.table.equals(before.table)


CELLS = pl.DataFrame({"slot": ["a", "a", "b", "b"], "device": ["phone", "desk"] * 2})
LEVELS = np.array([1, 2, 3, 6])


def by_device(state, seed, count=8000):
    random = np.random.default_rng(seed)
    cell, arm = random.integers(4, size=count), random.choice(3, count, p=[0.45, 0.45, 0.1])
    floor, base = floors(state, CELLS)[cell, arm], LEVELS[cell] * random.random(count)
    names = pl.Series([f"{name}-{state.table['round'][0]}" for name in ("low", "high", "control")])
    bid = np.where(base / 0.4 >= floor, np.maximum(base, floor), 0)
    log = CELLS[cell].with_columns(arm=names.gather(arm), floor=floor, bid=bid)
    return log.with_row_index("auction_id", seed * count)


@pytest.mark.parametrize(
    ("first", "new_only"),
    [(["slot"], False), ([], False), pytest.param(["slot"], True, marks=pytest.mark.slow)],
)
def test_a_key_is_added_without_losing_what_was_learned(first, new_only):
    state = tune_fpa(by=first, initial_reserve=1.5)
    for seed in range(3):
        state = tune_fpa(by_device(state, seed), state=state, new_only=new_only)
    late = by_device(state, 3)
    wider = tune_fpa(state=state, by=["device", "slot"])
    assert wider.table.select(state.table.columns).equals(state.table)
    assert set(wider.table["device"]) == {"*"}
    assert wider.report["learning"]["cumulative"] == state.report["learning"]["cumulative"]

    state = tune_fpa(late, state=wider, new_only=new_only)
    assert "unmatched-floors" not in codes(state)
    assert state.report["learning"]["floors"]["matched"] == late.height
    for seed in range(4, 10):
        state = tune_fpa(by_device(state, seed), state=state, new_only=new_only)
    served = floors(state, CELLS)
    assert served[:, :2].mean(axis=1) == pytest.approx(1.25 * LEVELS, rel=0.3)
    assert served[:, 2].tolist() == [1.5] * 4
    with pytest.raises(UsageError, match="'device' cannot be removed"):
        tune_fpa(state=state, by="slot")
