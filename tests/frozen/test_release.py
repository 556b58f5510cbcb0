"""A program written against a release keeps working. More may be offered, and never less."""

import json
from functools import cache
from pathlib import Path

import pytest

import reservekit
from tests.frozen import record
from tests.support.process import run_process

RELEASES = {
    path.name.removeprefix("release-"): path for path in Path(__file__).parent.glob("release-*")
}


def recorded(part):
    """By release and name."""
    return {
        (release, name): entry
        for release, path in sorted(RELEASES.items())
        for name, entry in json.loads((path / f"{part}.json").read_text()).items()
    }


FLAGS, FUNCTIONS, CLASSES, RUNS = map(recorded, ("flags", "functions", "classes", "runs"))
INPUTS = RELEASES["0.1.0"] / "inputs"
# The changelog's upgrade steps: the released default of each option whose default has changed.
UPGRADES = {
    **dict.fromkeys(("floor_col", "time_col", "unit_col", "arm_col", "pooling"), "none"),
    "response": "equilibrium",
    "control_share": 0,
}
flags_now, signatures_now = cache(record.flags), cache(record.signatures)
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


def upgraded(words, report):
    """A released command line, with each changed default named as it was."""
    for name, value in UPGRADES.items() if words[0] != "simulate-fpa" else ():
        flag = "--" + name.replace("_", "-")
        takes_it = flag in flags_now()[words[0]] and flag not in words
        if takes_it and report["settings"].get(name) in (None, value):
            words = [*words, flag, str(value)]
    return words


@pytest.mark.parametrize(("release", "command"), FLAGS)
def test_every_flag_is_given_as_it_was(release, command):
    now, released = flags_now()[command], FLAGS[release, command]
    for flag, was in released.items():
        assert set(was["choices"]) <= set(now[flag]["choices"]), flag
        assert {**now[flag], "choices": was["choices"]} == was, flag
    assert not [flag for flag in now if now[flag]["required"] and flag not in released]


@pytest.mark.parametrize(("release", "name"), FUNCTIONS)
def test_every_function_has_its_arguments(release, name):
    was, now = FUNCTIONS[release, name], signatures_now()[name]
    assert now["positional"][: len(was["positional"])] == was["positional"]
    assert set(now["required"]) <= set(was["required"])
    assert set(was["keywords"]) <= set(now["keywords"])


@pytest.mark.parametrize("name", [name for release, name in FUNCTIONS if release == "0.1.0"])
def test_every_keyword_is_taken_and_changes_nothing_at_its_default(name):
    def call(*arguments, **keywords):
        result = getattr(reservekit, name)(*arguments, **keywords)
        return result.collect() if name.endswith("_batches") else result

    function = FUNCTIONS["0.1.0", name]
    files = {"logs": INPUTS / "bids.csv", "reserves": INPUTS / "previous.csv"}
    required, least = {key: files[key] for key in function["required"]}, CALLS.get(name, {})
    table, report = call(*required.values(), **least)
    every = {key: report["settings"].get(key) for key in function["keywords"]}
    assert call(**every | required | least).table.equals(table)


@pytest.mark.parametrize(("release", "name"), CLASSES)
def test_every_class_has_its_fields_and_is_caught_as_it_was(release, name):
    was, now = CLASSES[release, name], record.classes()[name]
    assert now["fields"][: len(was["fields"])] == was["fields"]
    assert set(was["bases"]) <= set(now["bases"])
    assert now["exit_code"] == was["exit_code"]


@pytest.mark.parametrize("name", sorted({name for _, name in CLASSES if name.endswith("Error")}))
def test_errors_are_in_their_module_and_take_a_cause_and_a_remedy(name):
    from reservekit import errors

    error = getattr(errors, name)("it broke", "Mend it.")
    assert type(error) is getattr(reservekit, name)
    assert (error.cause, error.remedy, str(error)) == ("it broke", "Mend it.", "it broke. Mend it.")


def test_the_package_runs_as_a_module():
    assert run_process("--version", text=True).stdout == f"reservekit {reservekit.__version__}\n"


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_released_command_line(release, name, tmp_path):
    was, folder = RUNS[release, name], RELEASES[release]
    words = upgraded(record.command_lines(folder)[name], was["report"])
    code, report, table = record.play(folder, words, tmp_path)
    assert code == was["exit_code"]
    lost = keys(was["report"]) - keys(report)
    assert {key for key in lost if report["warnings"] or not key.startswith(".warnings[]")} == set()
    settings = was["report"]["settings"].items()
    named = {key: value for key, value in settings if value is not None or key not in UPGRADES}
    assert named.items() <= report["settings"].items()
    assert report["schema_version"] == was["report"]["schema_version"]
    if name.startswith("exact"):
        assert table == (folder / "tables" / f"{name}.csv").read_bytes()
        assert figures(report) == pytest.approx(figures(was["report"]), rel=1e-12)
        codes = [{each["code"] for each in own["warnings"]} for own in (was["report"], report)]
        # The first two rest on an interval, and the others may be of a column that was not named.
        unnamed = {"shared-units", *["censored"] * (report["input"].get("floor_column") is None)}
        assert codes[0] - {"overfit", "no-lift", *unnamed} <= codes[1]
    elif "header" in was:
        assert table.decode().splitlines()[0].split(",")[: len(was["header"])] == was["header"]
    else:
        assert (table is None) == (code == 4)
