from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.market.policies.predictors import as_levels

QUICK = {"category": "k", "predictor": "linear", "method": "ric", "holdout": 0}
LOG = pl.DataFrame(
    {"top_bid": [1.0, 2.0, 4.0, 8.0] * 50, "k": ["a", "b", "c", "d"] * 50, "second_bid": 0.5}
)


def warned(result):
    return [
        each["message"] for each in result.report["warnings"] if each["code"] == "unseen-levels"
    ]


@pytest.mark.parametrize(
    "levels",
    [
        [0.0, 1.0, -2.0, 3.5],
        [datetime(2026, 1, 1, hour, 0, 0, 250_000 * hour) for hour in range(4)],
        [datetime(2026, 1, 1, hour, tzinfo=UTC) for hour in range(4)],
    ],
)
def test_a_level_is_the_same_in_every_format(tmp_path, levels):
    log = LOG.with_columns(k=pl.Series(levels * 50))
    log.write_csv(tmp_path / "log.csv")
    log.write_ndjson(tmp_path / "log.jsonl")
    forms = [log, tmp_path / "log.csv", tmp_path / "log.jsonl"]
    for model in (reservekit.cluster_reserves(each, **QUICK) for each in forms[:2]):
        for form in forms:
            priced = reservekit.apply(form, model)
            assert (priced.table["reserve"].to_list(), warned(priced)) == ([1, 2, 4, 8] * 50, [])
            assert reservekit.evaluate(form, model).report["revenue"]["optimized"] == 750


def test_versions_and_codes_stay_apart():
    cells = pl.Series("*", ["1.10", "1.1", "01", "10", "1.0.0", "v1.0", "10.00"])
    assert as_levels(cells).to_list() == [*cells[:-1], "10"]


@pytest.mark.parametrize("job", [reservekit.apply, reservekit.evaluate])
def test_unknown_levels_are_counted_and_named(job):
    model = reservekit.cluster_reserves(LOG, **QUICK)
    result = job(LOG.with_columns(pl.col("k").replace("d", "D")), model)
    assert result.report["unseen_levels"] == [{"feature": "k", "share": 0.25, "expected": 0}]
    (message,) = warned(result)
    assert "50 of 200" in message
    assert "'D'" in message


@pytest.mark.parametrize(
    "job",
    [reservekit.simulate_ab, lambda log, model: reservekit.optimize_single(log, previous=model)],
)
def test_every_replay_of_a_model_warns_of_unknown_levels(job):
    model = reservekit.cluster_reserves(LOG, **QUICK)
    assert not warned(job(LOG, model))
    (message,) = warned(job(LOG.with_columns(pl.col("k").replace("d", "D")), model))
    assert "50 of 200" in message


def test_a_long_tail_of_new_levels_is_expected():
    def log(seed):
        user = np.random.default_rng(seed).zipf(1.2, 4000)
        return pl.DataFrame({"top_bid": 1.0 + user % 2, "second_bid": 0.5, "k": user})

    model = reservekit.cluster_reserves(log(0), **QUICK)
    result = reservekit.apply(log(1), model)
    (found,) = result.report["unseen_levels"]
    assert found["expected"] > 0.2
    assert found["share"] == pytest.approx(found["expected"], abs=0.03)
    assert not warned(result)
    assert warned(reservekit.apply(log(1).with_columns(k=-pl.col("k")), model))
