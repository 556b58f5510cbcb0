"""The schema itself. `tests/conftest.py` holds the report of every other test to it."""

import json

import jsonschema_rs
import pytest

import reservekit
from reservekit.cli.commands import COMMANDS
from tests.support.process import ROOT
from tests.support.schema import PUBLISHED, validate

RUNS = json.loads((ROOT / "tests/frozen/release-0.1.0/runs.json").read_text())
REPORT = RUNS["exact-single"]["report"]


def test_it_is_a_schema_that_every_released_report_fits():
    jsonschema_rs.meta.validate(PUBLISHED)
    newer = {"optimize-fpa", "monitor", "diff", "init", "job", "publish"}
    assert {run["report"]["command"] for run in RUNS.values()} == set(COMMANDS) - newer
    for run in RUNS.values():
        jsonschema_rs.validate(PUBLISHED, run["report"])


@pytest.mark.parametrize(
    "change",
    [
        {"revenue": {"baseline": 1, "optimized": 2}},
        {"revenue": {**REPORT["revenue"], "lift": "7%"}},
        {"holdout": {**REPORT["holdout"], "lift_ci95": [0.1]}},
        {"settings": {**REPORT["settings"], "tick": "0.01"}},
        {"command": "optimize-eager-lp"},
        {"schema_version": 2},
    ],
)
def test_a_missing_key_or_a_wrong_type_does_not_fit(change):
    assert not jsonschema_rs.is_valid(PUBLISHED, REPORT | change)


def test_a_new_key_suits_users_but_must_be_typed_here():
    later = REPORT | {"revenue": {**REPORT["revenue"], "margin": 1}}
    assert jsonschema_rs.is_valid(PUBLISHED, later)
    with pytest.raises(jsonschema_rs.ValidationError):
        validate(later)


def test_no_result_or_refusal_in_this_suite_escapes_the_check():
    with pytest.raises(jsonschema_rs.ValidationError):
        reservekit.Result(None, REPORT | {"input": None})
    with pytest.raises(jsonschema_rs.ValidationError):
        reservekit.GuardrailError("refused", "", REPORT | {"input": None})
