import json
from base64 import b64decode
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from reservekit import InputError, UsageError, tune_fpa
from reservekit.solvers.first_price.options import PAPER_ALGORITHMS
from tests.support.live_market import codes, guesses, serve, share_of_best

FROZEN = Path(__file__).parents[1] / "frozen" / "tuner-state-v1.json"


@pytest.fixture
def random():
    return np.random.default_rng(0)


def step(state, log, **options):
    return tune_fpa(log, state=state, floor_col="floor", **options)


def test_the_first_table():
    table = tune_fpa(initial_reserve=0.5, by="slot").table
    assert table.columns == ["slot", "reserve", "mechanism", "auctions", "arm", "share", "round"]
    assert table.select("slot", "reserve", "arm", "share").rows() == [
        ("*", 0.3, "low", 0.45),
        ("*", 0.7, "high", 0.45),
        ("*", 0.5, "control", 0.1),
    ]
    assert tune_fpa(initial_reserve=0.5, control_share=0).table.select(
        "reserve", "round"
    ).rows() == [
        (0.45, 1),
        (0.55, 1),
    ]


def test_a_key_named_round_takes_the_place_of_that_column():
    assert tune_fpa(initial_reserve=1, by="round").table["round"].to_list() == ["*"] * 3


def test_a_start_from_a_table():
    table = pl.DataFrame({"slot": ["b", "a"], "reserve": [3.0, 0.0]})
    assert guesses(tune_fpa(reserves=table, initial_reserve=1)) == {"*": 1, "a": 1, "b": 3}
    with pytest.raises(UsageError, match="no reserve to start from"):
        tune_fpa(reserves=table)


def test_a_table_that_cannot_start_says_what_it_lacks():
    with pytest.raises(UsageError, match=r"has no \* row"):
        tune_fpa(reserves=pl.DataFrame({"slot": ["a", "b"], "reserve": [1.0, 2.0]}), by="slot")
    with pytest.raises(UsageError, match="has a reserve of 0"):
        tune_fpa(reserves=pl.DataFrame({"slot": ["a", "*"], "reserve": [0.0, 2.0]}))


def test_new_segments_join_and_thin_ones_wait(random):
    result = tune_fpa(initial_reserve=2, by="slot", max_segments=2)
    scales, sizes = {"a": 1, "b": 1, "c": 1, "*": 1}, {"a": 2000, "b": 16, "c": 3, "*": 90}
    result = step(result, serve(result.table, scales, sizes, random))
    assert list(guesses(result)) == ["*", "a", "b"]
    assert guesses(result)["a"] < 2 == guesses(result)["b"]
    assert codes(result) == ["thin-segments", "too-many-segments"]
    for _ in range(5):
        result = step(result, serve(result.table, {"b": 1}, 16, random))
    assert guesses(result)["b"] < 2


def test_arms_of_unequal_size_and_weight(random):
    start = tune_fpa(initial_reserve=2, control_share=0)
    log = serve(start.table.with_columns(share=pl.Series([0.8, 0.2])), {"a": 1}, 20_000, random)
    log = log.with_columns(weight=1 + pl.col("auction_id") % 3)
    result = step(start, log, weight_col="weight")
    assert codes(result) == ["uneven-arms"]
    assert guesses(result)[None] < 1.8
    for arm, floor in zip(result.report["learning"]["arms"], (1.8, 2.2), strict=True):
        own = log.filter(pl.col("floor") == floor)
        mean = np.average(own["bid"].fill_null(0), weights=own["weight"])
        assert (arm["auctions"], arm["revenue_per_auction"]) == (own.height, pytest.approx(mean))


def test_intervals_cover_the_truth(random):
    start = tune_fpa(initial_reserve=1.5, by="slot")
    arms = step(start, serve(start.table, dict.fromkeys(map(str, range(300)), 1), 300, random))
    arms = arms.frames["arms"]
    truth = arms["reserve"] * (1 - 0.4 * arms["reserve"])
    covered = truth.is_between(arms["revenue_per_auction_low"], arms["revenue_per_auction_high"])
    assert 0.92 < covered.mean() < 0.98


@pytest.mark.parametrize(
    "logged",
    [
        pl.col("floor").round(2),
        (pl.col("floor") * 100).floor() / 100,
        (pl.col("floor") * 100).ceil() / 100,
        pl.col("floor").cast(pl.Float32).cast(pl.Float64),
    ],
)
def test_rounded_floors_give_the_same_step(random, logged):
    start = tune_fpa(initial_reserve=0.537, control_share=0.2)
    log = serve(start.table, {"a": 1}, 1000, random)
    assert step(start, log.with_columns(logged)).table.equals(step(start, log).table)


def test_probes_that_are_logged_alike_take_no_step(random):
    start = tune_fpa(initial_reserve=0.02, control_share=0)
    log = serve(start.table, {"a": 0.02}, 500, random).with_columns(pl.col("floor").round(2))
    result = step(start, log)
    assert "coarse-floors" in codes(result)
    assert result.table["reserve"].equals(start.table["reserve"])


def test_logs_that_do_not_fit(random):
    start = tune_fpa(initial_reserve=1)
    log = serve(start.table, {"a": 1}, 2000, random)
    assert "no-unsold" in codes(step(start, log.drop_nulls()))
    stray = log.with_columns(floor=pl.when(pl.col("auction_id") < 500).then(7).otherwise("floor"))
    assert codes(step(start, stray)) == ["unmatched-floors"]
    with pytest.raises(InputError, match=r"match no arm: the commonest is 7, .* 0.9, 1.1"):
        step(start, log.with_columns(floor=7.0))
    with pytest.raises(InputError, match="may not have been deployed"):
        step(step(start, log), log.head(900))
    with pytest.raises(UsageError, match="no experiment yet"):
        step(None, log)
    with pytest.raises(UsageError, match="--floor-col"):
        tune_fpa(log.drop("floor"), state=start)


@pytest.mark.parametrize("algorithm", ["auto", "naive"])
@pytest.mark.parametrize(
    ("limits", "start", "scale", "enough", "freed"),
    [
        ({"ladder": [0.1, 0.25, 0.5, 1, 2], "max_change": 0.2}, 0.5, 0.22, 0.5, 0.25),
        ({"ladder": [0.1, 0.25, 0.5, 1, 2], "max_change": 0.6}, 0.5, 0.8, 1, 1),
        ({"tick": 0.05, "max_change": 0.05}, 0.5, 0.8, 0.1, 0.55),
        ({"tick": 0.01, "max_change": 0.1}, 0.09, 0.04, 0.112, 0.08),
    ],
)
def test_a_segment_held_by_max_change_says_what_would_free_it(
    random, algorithm, limits, start, scale, enough, freed
):
    result = tune_fpa(
        initial_reserve=start, algorithm=algorithm, step_size=0.2, control_share=0, **limits
    )
    for _ in range(12):
        result = step(result, serve(result.table, {"a": scale}, 20_000, random))
        assert guesses(result)[None] == start
    assert codes(result) == ["held-by-max-change"]
    assert f"--max-change {enough} would" in result.report["warnings"][0]["message"]
    assert result.report["learning"]["reserves"][0]["stepped"] is False
    result = step(result, serve(result.table, {"a": scale}, 20_000, random), max_change=enough)
    assert guesses(result)[None] == freed


def test_new_limits_that_outrank_max_change_say_so():
    start = tune_fpa(initial_reserve=1, max_change=0.2)
    moved = tune_fpa(state=start, ladder=[0.5, 2])
    assert (guesses(moved)[None], codes(moved)) == (0.5, ["over-max-change"])
    assert codes(tune_fpa(state=start, max_reserve=0.8)) == []


def test_a_segment_on_its_best_rung_is_not_held(random):
    result = tune_fpa(
        initial_reserve=0.5, ladder=[0.1, 0.25, 0.5, 1, 2], max_change=0.2, control_share=0
    )
    for _ in range(8):
        result = step(result, serve(result.table, {"a": 0.4}, 4000, random))
        assert codes(result) == []


def test_a_max_change_finer_than_three_digits_still_moves(random):
    result = tune_fpa(initial_reserve=2, max_change=0.001)
    for _ in range(3):
        result = step(result, serve(result.table, {"a": 1}, 4000, random))
    assert guesses(result)[None] == pytest.approx(2 * 0.999**3)


def test_the_control_does_not_vouch_for_a_log_of_old_arms(random):
    states = [tune_fpa(initial_reserve=2, control_share=0.2)]
    for _ in range(2):
        states.append(step(states[-1], serve(states[-1].table, {"a": 0.5}, 2000, random)))
    for old, cause in zip(states, ("be an old one", "the round before"), strict=False):
        with pytest.raises(
            InputError, match=f"but the control(?s:.*){cause}.* not have been deployed"
        ):
            step(states[-1], serve(old.table, {"a": 0.5}, 2000, random))


def test_a_probe_at_the_control_s_floor_does_not_vouch_either(random):
    start = tune_fpa(initial_reserve=1, ladder=[0.5, 1, 2], control_share=0.2)
    log = serve(start.table.with_columns(pl.col("reserve").replace(2, 0.5)), {"a": 1}, 500, random)
    with pytest.raises(InputError, match="not have been deployed"):
        step(start, log)


def test_unsold_auctions_at_no_arm_show_that_the_log_keeps_them(random):
    start = tune_fpa(initial_reserve=1)
    sales = serve(start.table, {"a": 1}, 2000, random).drop_nulls()
    strays = serve(start.table.with_columns(reserve=2.0), {"a": 1}, 200, random, first_id=2000)
    assert codes(step(start, pl.concat([sales, strays]))) == ["unmatched-floors"]


def test_settings_are_kept_and_limits_may_change():
    start = tune_fpa(initial_reserve=1, by="slot", tick=0.25, control_share=0.2)
    assert tune_fpa(state=start).model == start.model
    assert tune_fpa(state=start, max_reserve=0.8).table["reserve"].to_list() == [0.5, 0.75, 0.75]
    for change in ({"by": "site"}, {"algorithm": "naive"}, {"initial_reserve": 2}):
        with pytest.raises(UsageError, match="cannot change"):
            tune_fpa(state=start, **change)


@pytest.mark.parametrize("algorithm", PAPER_ALGORITHMS)
def test_the_papers_learners_run_live(random, algorithm):
    result = tune_fpa(initial_reserve=2, algorithm=algorithm, demand_model="network")
    for _ in range(6):
        result = step(result, serve(result.table, {"a": 1}, 4000, random))
    assert 1 < guesses(result)[None] < 1.8


def test_a_state_of_version_1_opens_whole():
    old, new = json.loads(FROZEN.read_text()), tune_fpa(state=FROZEN).model
    assert (old["version"], new["version"]) == (1, 3)
    packed = {"unit", "position", "width", "volatility"}
    for key in old.keys() - {"version", "checksum", "settings", "last_arms"}:
        value = np.frombuffer(b64decode(new[key]), "<f8").tolist() if key in packed else new[key]
        assert value == old[key], key
    assert old["settings"].items() <= new["settings"].items()
    with pytest.raises(InputError, match="damaged"):
        tune_fpa(state={**new, "rounds": 9})


def test_a_state_of_version_1_carries_on(random):
    result, scales = tune_fpa(state=FROZEN), {"top": 1, "side": 4}
    last = json.loads(FROZEN.read_text())["last_arms"]
    before = np.array([last[arm]["reserve"] for arm in ("low", "high", "control")]).T.ravel()
    late = serve(result.table.with_columns(reserve=before), scales, 2000, random, label="{arm}-3")
    assert codes(step(FROZEN, late, arm_col="served")) == ["late-log"]
    for _ in range(6):
        result = step(result, serve(result.table, scales, 2000, random))
    learning = result.report["learning"]
    assert (learning["rounds"], learning["cumulative"]["rounds"]) == (9, 6)
    assert min(share_of_best(guesses(result)[slot], scales[slot]) for slot in scales) > 0.96


def test_a_state_of_version_2_opens_unchanged_and_steps(random):
    path = FROZEN.with_name("tuner-state-v2.json")
    saved = tune_fpa(state=path)
    old, total = json.loads(path.read_text()), saved.report["learning"]["cumulative"]
    assert {k for k in old if old[k] != saved.model.get(k)} == {"version", "checksum", "ledger"}
    assert (total["gain"], total["rounds"]) == (old["ledger"]["gain"], 3)
    assert total["lift_ci95"] == pytest.approx([-0.077614666403757, 0.095794339279088])
    stepped = step(path, serve(saved.table, {"top": 1, "side": 4}, 2000, random))
    assert stepped.report["learning"]["cumulative"]["rounds"] == 4
