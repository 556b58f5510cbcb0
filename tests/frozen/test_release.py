"""A program written against a release keeps working. More may be offered, and never less."""

import json
from pathlib import Path

import pytest

import reservekit
from tests.frozen import record
from tests.support.process import run_process

RELEASE = Path(__file__).with_name("release-0.1.0")
INPUTS = RELEASE / "inputs"
FLAGS, FUNCTIONS, CLASSES, RUNS = (
    json.loads((RELEASE / f"{name}.json").read_text())
    for name in ("flags", "functions", "classes", "runs")
)
# The least that each function needs, besides its required arguments, to answer quickly.
CALLS = {
    "cluster_reserves": {"feature": "viewability", "method": "offset", "predictor": "linear"},
    "compare": {"policy": "single"},
    "export_prebid": {"field": {"slot": "adUnitCode"}},
    "optimize_eager_lp": {"method": "greedy"},
    "sample_size": {"logs": INPUTS / "bids.csv", "sequences": 5, "length": 5},
    "simulate_fpa": {"rounds": 2, "trials": 2},
    "tune_fpa": {"initial_reserve": 0.5},
}


def keys(value, path=""):
    """The path of every key, with the JSON type of what it holds unless that is null."""
    if isinstance(value, dict):
        inner = [keys(item, f"{path}.{key}") for key, item in value.items()]
    else:
        inner = [keys(item, f"{path}[]") for item in value] if isinstance(value, list) else []
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return {path, *([] if value is None else [f"{path}: {kind}"])}.union(*inner)


def figures(report):
    """The sums of the replay, which also show that the same auctions are held out."""
    return {
        f"{section}.{key}": report[section][key]
        for section in ("input", "revenue", "holdout")
        for key in ("auctions", "baseline", "optimized")
        if (report.get(section) or {}).get(key) is not None
    }


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_given_as_it_was(command):
    now = record.flags()[command]
    for flag, was in FLAGS[command].items():
        assert set(was["choices"]) <= set(now[flag]["choices"]), flag
        assert {**now[flag], "choices": was["choices"]} == was, flag
    assert not [flag for flag in now if now[flag]["required"] and flag not in FLAGS[command]]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_its_arguments(name):
    was, now = FUNCTIONS[name], record.signatures()[name]
    assert now["positional"][: len(was["positional"])] == was["positional"]
    assert set(now["required"]) <= set(was["required"])
    assert set(was["keywords"]) <= set(now["keywords"])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_keyword_is_taken_and_changes_nothing_at_its_default(name):
    def call(*arguments, **keywords):
        result = getattr(reservekit, name)(*arguments, **keywords)
        return result.collect() if name.endswith("_batches") else result

    files = {"logs": INPUTS / "bids.csv", "reserves": INPUTS / "previous.csv"}
    required, least = {key: files[key] for key in FUNCTIONS[name]["required"]}, CALLS.get(name, {})
    table, report = call(*required.values(), **least)
    every = {key: report["settings"].get(key) for key in FUNCTIONS[name]["keywords"]}
    assert call(**every | required | least).table.equals(table)


@pytest.mark.parametrize("name", CLASSES)
def test_every_class_has_its_fields_and_is_caught_as_it_was(name):
    was, now = CLASSES[name], record.classes()[name]
    assert now["fields"][: len(was["fields"])] == was["fields"]
    assert set(was["bases"]) <= set(now["bases"])
    assert now["exit_code"] == was["exit_code"]


@pytest.mark.parametrize("name", [name for name in CLASSES if name.endswith("Error")])
def test_errors_are_in_their_module_and_take_a_cause_and_a_remedy(name):
    from reservekit import errors

    error = getattr(errors, name)("it broke", "Mend it.")
    assert type(error) is getattr(reservekit, name)
    assert (error.cause, error.remedy, str(error)) == ("it broke", "Mend it.", "it broke. Mend it.")


def test_the_package_runs_as_a_module():
    assert run_process("--version", text=True).stdout == f"reservekit {reservekit.__version__}\n"


@pytest.mark.parametrize("name", RUNS)
def test_a_released_command_line(name, tmp_path):
    was = RUNS[name]
    code, report, table = record.play(RELEASE, record.command_lines(RELEASE)[name], tmp_path)
    assert code == was["exit_code"]
    assert keys(was["report"]) - keys(report) == set()
    assert was["report"]["settings"].items() <= report["settings"].items()
    assert report["schema_version"] == was["report"]["schema_version"]
    if name.startswith("exact"):
        assert table == (RELEASE / "tables" / f"{name}.csv").read_bytes()
        assert figures(report) == pytest.approx(figures(was["report"]), rel=1e-12)
        codes = [{each["code"] for each in own["warnings"]} for own in (was["report"], report)]
        assert codes[0] - {"overfit", "no-lift"} <= codes[1]  # Those two rest on an interval.
    elif "header" in was:
        assert table.decode().splitlines()[0].split(",")[: len(was["header"])] == was["header"]
    else:
        assert (table is None) == (code == 4)
