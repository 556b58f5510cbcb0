import copy
import io
import json

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit import InputError
from reservekit.artifacts.saved.models import contextual_document, load_model, model_document
from tests.support.process import ROOT, SAMPLES, run_process

FROZEN = ROOT / "tests" / "frozen" / "contextual-model-v1.json"
ROWS = pl.DataFrame(
    {"x": [1.0, 1.0, None, 6.0, 6.0, 99.0], "site": ["007", "7", "007", "7", "?", "?"]}
)


def test_the_frozen_model_gives_the_reserves_worked_out_by_hand():
    # The predictions are 2.5, 1, 4, 3.75, 7 and 9.
    reserves = reservekit.apply(ROWS, FROZEN).table["reserve"].to_list()
    assert reserves == [1.5, 2.0, 3.0, 3.0, 4.5, 5.5]
    document = json.loads(FROZEN.read_text())
    assert contextual_document(load_model(document, "it")[0], "lines") == document


def test_a_new_process_gives_the_same_reserves_without_lightgbm(tmp_path, monkeypatch):
    log = SAMPLES / "exchange.csv"
    features = ["slot", "country", "viewability"]
    result = reservekit.cluster_reserves(
        log, feature=features, predictor="trees", method="offset", holdout=0
    )
    assert result.model["predictor"]["trees"]
    (tmp_path / "model.json").write_text(json.dumps(result.model))
    (tmp_path / "lightgbm.py").write_text("raise OSError('not here')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    ran = run_process("apply", log, "--reserves", tmp_path / "model.json")
    assert pl.read_csv(io.BytesIO(ran.stdout))["reserve"].equals(
        reservekit.apply(log, result).table["reserve"]
    )
    replayed = reservekit.evaluate(log, tmp_path / "model.json").report["revenue"]["optimized"]
    assert replayed == result.report["revenue"]["optimized"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace("1.5", "2.5"), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(cli, tmp_path, change, message):
    (tmp_path / "model.json").write_text(change(FROZEN.read_text()))
    ROWS.write_csv(tmp_path / "rows.csv")
    ran = cli("apply", "rows.csv", "--reserves", "model.json")
    assert (ran.code, ran.out) == (3, "")
    assert message in ran.err


def places(node, path=()):
    children = node.items() if isinstance(node, dict) else enumerate(node)
    for key, child in children:
        yield (*path, key)
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


def test_no_wrong_value_under_a_good_checksum_crashes_or_gives_a_wild_reserve():
    document = json.loads(FROZEN.read_text())
    body = {key: document[key] for key in ("price_scale", "pricing", "bounds", "predictor")}
    refused = 0
    for *path, last in places(body):
        for wrong in (None, "x", -1, 40, 1e300, [], {}, [[]]):
            node = changed = copy.deepcopy(body)
            for key in path:
                node = node[key]
            node[last] = wrong
            try:
                priced = reservekit.apply(ROWS, model_document("contextual", changed)).table
            except InputError:
                refused += 1
            else:
                reserve = priced["reserve"].to_numpy()
                assert np.isfinite(reserve).all() and (reserve >= 0).all()
    assert refused > 400
