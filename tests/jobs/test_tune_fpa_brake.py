"""Floors that lose: the learner must not run to them, and the brake must bring them back."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from benchmarks.first_price_runaway import Market, nights
from reservekit import tune_fpa
from reservekit.live.arms.assignment import Arms
from reservekit.live.tuning import tuner
from reservekit.live.tuning.safeguards import Brake, updated_brake
from reservekit.solvers.first_price.learners.pooled import Pool, SharedCurves, peak
from tests.support.live_market import codes, guesses, serve

FROZEN = Path(__file__).parents[1] / "frozen"


def unmoved(result, slots, random):
    """A round of lognormal bids that ignore floors, and the probes' true lift over no floor."""
    count, arms = len(slots), result.table
    log = pl.DataFrame({"slot": slots, "top_bid": random.lognormal(0, 0.9, count)})
    arm = random.choice(["low", "high", "control"], count, p=[0.45, 0.45, 0.1])
    log = log.with_columns(pl.col("top_bid") * (random.random(count) < 0.9), arm=arm)
    row = pl.when(pl.col("slot").is_in(arms["slot"].implode())).then("slot").otherwise(pl.lit("*"))
    floors = arms.select("arm", "round", row="slot", floor="reserve")
    log = log.with_columns(row=row).join(floors, on=["row", "arm"], maintain_order="left")
    probes = log.filter(pl.col("arm") != "control")
    kept = probes.filter(pl.col("top_bid") >= pl.col("floor"))
    log = log.select("slot", "top_bid", "floor", arm=pl.format("{}-{}", "arm", "round"))
    return log, kept["top_bid"].sum() / probes["top_bid"].sum() - 1


def step(result, log, **options):
    return tune_fpa(log, state=result, floor_col="floor", arm_col="arm", **options)


def status(result):
    return result.report["learning"]["status"]


def test_thousands_of_thin_segments_do_not_run_away_with_no_brake():
    # In this market a thin segment's one far bid looks like a jump in its prices.
    market = Market(auctions=30_000, rounds=8, start=0.1, control_share=0.0)
    assert min(lift for _, lift in nights(market, seed=1)) > -0.02


def test_one_impossible_slope_does_not_move_the_peak_of_the_other_segments():
    pool = Pool.empty(50)
    pool.counts[:2] = 100
    pool.slopes[:, :, 0] = np.array([[100, -1.3, -0.9, -0.05, -0.15]]).T
    peaks = []
    for paid in (0.0, 300.0):
        pool.slopes[:, 0, 1] = 0.15, 1.5, 2.3, paid, 1.0
        curve = SharedCurves.fitted(pool, np.zeros(50)).revenue(np.zeros(7), np.zeros(50))
        peaks.append(peak(curve)[1:])
    assert peaks[1] == pytest.approx(peaks[0], abs=0.05)


@pytest.fixture
def runaway(monkeypatch):
    """A learner that doubles every floor in every round."""

    def doubled(learner, states, pool, samples, keys, value, moves):
        return learner.moved(states, 2 * states.position, states.width, moves, value), pool

    monkeypatch.setattr(tuner, "pooled_step", doubled)


def until_braked(random, **options):
    results = [tune_fpa(initial_reserve=0.1, by="slot", **options)]
    while status(results[-1]) == "learning" and len(results) < 12:
        log, _ = unmoved(results[-1], ["a", "b"] * 15_000, random)
        results.append(step(results[-1], log))
    return results, log


def test_the_brake_returns_to_the_last_good_floors_and_says_so(runaway):
    random = np.random.default_rng(0)
    (*_, before, braked), log = until_braked(random)
    brake, number = braked.report["learning"]["brake"], braked.table["round"][0]
    assert (status(braked), codes(braked)) == ("braking", ["losing"])
    assert brake == {
        "lift": pytest.approx(braked.report["learning"]["against_control"]["lift"], abs=1e-6),
        "since_round": number,
        "rounds_left": 2,
    }
    assert "back at the last good floors" in braked.summary()
    probes = braked.table.filter(pl.col("arm") != "control")["reserve"]
    assert (
        probes.n_unique() == 1 and probes[0] in (0.2, 0.4, 0.8) and probes[0] < guesses(before)["a"]
    )
    assert step(before, log.reverse()).model == braked.model
    assert tune_fpa(state=braked).table.equals(braked.table)

    # More of the round that lost is no news, and the hold ends when it was to.
    late = step(braked, unmoved(before, ["a", "b"] * 15_000, random)[0])
    assert late.report["learning"]["brake"] == {**brake, "rounds_left": 1}
    free = step(late, unmoved(late, ["a", "b", "new"] * 10_000, random)[0])
    assert status(free) == "learning" and "losing" not in codes(free)
    assert free.table.filter(slot="a")["reserve"].n_unique() == 3


def test_a_learner_that_never_learns_is_held_for_longer_each_time(runaway):
    random, result = np.random.default_rng(0), tune_fpa(initial_reserve=0.1, by="slot")
    lifts, holds = [], {}
    for _ in range(24):
        log, lift = unmoved(result, ["a"] * 30_000, random)
        result = step(result, log)
        lifts.append(lift)
        if brake := result.report["learning"]["brake"]:
            holds.setdefault(brake["since_round"], brake["rounds_left"])
    assert list(holds.values())[:3] == [2, 4, 8]
    # Unbraked, it would lose everything from the tenth round on.
    assert np.mean(lifts) > -0.1


def test_the_brake_outranks_max_change_and_keeps_to_the_limits(runaway):
    results, _ = until_braked(
        np.random.default_rng(0),
        max_change=0.4,
        min_reserves=pl.DataFrame({"slot": ["b"], "reserve": [0.15]}),
    )
    assert codes(results[-1]) == ["losing", "over-max-change"]
    assert results[-1].table.filter(slot="b")["reserve"].min() >= 0.15


def test_floors_that_were_good_and_now_lose_give_way_to_the_controls():
    random, result = np.random.default_rng(0), tune_fpa(initial_reserve=0.2, by="slot")
    for _ in range(10):
        result = tune_fpa(
            serve(result.table, {"a": 1}, 5000, random), state=result, floor_col="floor"
        )
        assert "losing" not in codes(result)
    assert guesses(result)["a"] > 1
    # The bidders stop rising to the floor.
    log = serve(result.table, {"a": 1}, 5000, random).with_columns(bid=random.random(5000))
    result = tune_fpa(log, state=result, floor_col="floor")
    assert "losing" in codes(result)
    assert result.table.filter(slot="a")["reserve"].to_list() == [0.2] * 3


@pytest.mark.parametrize(
    ("lifts", "braked_after"),
    [
        ([0.08] * 5 + [-0.1] * 2 + [0.08] * 5, None),
        ([0.0] * 5 + [-0.1], 6),
        ([0.08] * 20 + [-0.5], 21),
        ([-0.035] * 9, 3),
        ([-0.015] * 50, None),
    ],
)
def test_what_counts_as_a_clear_loss(lifts, braked_after):
    brake, arms = Brake(), Arms(np.array([[0.9, 1.1, 0.2]]), np.array([0.45, 0.45, 0.1]))
    for upcoming, lift in enumerate(lifts, 2):
        if (brake := updated_brake(brake, arms, np.ones(1), lift, 0.01, upcoming)).since:
            break
    assert (brake.since - 1 if brake.since else None) == braked_after


def test_an_experiment_with_no_control_keeps_none_until_it_is_given_one():
    start = tune_fpa(initial_reserve=1, control_share=0)
    log = serve(start.table, {"a": 1}, 500, np.random.default_rng(0))
    result = tune_fpa(log, state=start, floor_col="floor")
    assert result.table["share"].to_list() == [0.5, 0.5]
    assert "--control-share 0.1" in result.summary()
    assert tune_fpa(state=result, control_share=0.1).table.filter(arm="control")["reserve"][0] == 1


@pytest.mark.parametrize(
    "path", ["tuner-state-v1.json", "tuner-state-v2.json", "release-0.1.0/inputs/state.json"]
)
def test_a_stored_state_keeps_its_control_share(path):
    share = json.loads((FROZEN / path).read_text())["settings"]["control_share"]
    table = tune_fpa(state=FROZEN / path).table
    assert table.filter(arm="low")["share"][0] == pytest.approx((1 - share) / 2)
