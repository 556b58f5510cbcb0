"""A Prebid floors file, wherever a table is taken."""

import json
from pathlib import Path

import polars as pl
import pytest

import reservekit
from tests.support.process import CASES

DATA = {
    "currency": "EUR",
    "schema": {"fields": ["adUnitCode", "mediaType"], "delimiter": ";"},
    "values": {"div-top;banner": 2, "DIV-TOP;*": 1.5, "*;video": 3},
    "default": 0.25,
}
GROUPS = {
    "floorsSchemaVersion": 2,
    "currency": "EUR",
    "modelGroups": [{"modelWeight": 100, **DATA}],
}
ROWS = pl.DataFrame(
    {
        "adUnitCode": ["Div-Top", "div-top", "side", "side"],
        "mediaType": ["banner", "video", "VIDEO", "native"],
    }
)


def floors(document, tmp_path, indent=None):
    (path := tmp_path / "floors.json").write_text(json.dumps(document, indent=indent))
    return reservekit.apply(ROWS, path).table["reserve"].to_list()


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "document",
    [
        DATA,
        GROUPS,
        {"floorMin": 0, "data": GROUPS},
        {"floors": {"data": DATA}},
        {"ext": {"prebid": {"floors": {"data": GROUPS}}}},
    ],
)
def test_each_form_of_the_file_gives_prebid_s_floors(tmp_path, document, indent):
    assert floors(document, tmp_path, indent) == [2, 1.5, 3, 0.25]


@pytest.mark.parametrize(
    ("name", "top", "other", "warned"),
    [
        ("null-rule", 0, 1, []),
        ("two-floormins", 2, 2, []),
        ("text-floor", 1, 1, ["unusable-key"]),
        ("go-mixed-case", 2, 2, []),
        ("go-lower-case", 1, 1, []),
    ],
)
def test_files_are_read_as_prebid_reads_them(name, top, other, warned):
    """tests/prebid holds the first three, and their relatives, against Prebid.js itself."""
    rows = pl.DataFrame({"adUnitCode": ["top", "other"]})
    applied = reservekit.apply(rows, CASES / "floors-files" / f"{name}.json")
    assert applied.table["reserve"].to_list() == [top, other]
    assert [each["code"] for each in applied.report["warnings"]] == warned


def test_go_reads_every_setting_in_any_case_and_a_rule_is_no_setting(tmp_path):
    group = {"SCHEMA": {"Fields": ["adUnitCode"], "DELIMITER": ";"}, "Values": {"Side": 4}}
    data = {"MODELGROUPS": [{**group, "Default": 1, "modelweight": 5}]}
    document = {"Ext": {"PREBID": {"Floors": {"FLOORMIN": 2, "Data": data}}}}
    assert floors(document, tmp_path) == [2, 2, 4, 4]


def test_floor_min_raises_every_rule(tmp_path):
    assert floors({"floorMin": 1.75, "data": DATA}, tmp_path) == [2, 1.75, 3, 1.75]


def test_evaluate_meets_the_log_s_own_names_and_capitals():
    log = ROWS.rename({"adUnitCode": "slot"}).with_columns(top_bid=10.0, second_bid=0.1)
    found = reservekit.evaluate(log, DATA, by="slot")
    assert found.report["revenue"]["optimized"] == 6.75
    with pytest.raises(reservekit.InputError, match="pass that with --by"):
        reservekit.evaluate(log, DATA)
    with pytest.raises(reservekit.InputError, match="is in EUR"):
        reservekit.evaluate(log, DATA, by="slot", to_currency="USD")


def test_a_fit_starts_from_the_floors_in_use():
    log = pl.DataFrame({"slot": ["Top", "Side"], "top_bid": 10.0, "second_bid": 0.0})
    live = {"schema": {"fields": ["adUnitCode"]}, "values": {"top": 2, "*": 1}}
    table = reservekit.optimize_single(log, by="slot", previous=live, max_change=0.5).table
    assert table.select("slot", "reserve").rows() == [("*", 1.5), ("Side", 1.5), ("Top", 3.0)]


def test_the_live_file_is_never_replaced_by_a_table(cli):
    Path("floors.json").write_text(text := json.dumps(DATA))
    ran = cli("optimize-single", "log.csv", "--previous", "floors.json", "-o", "floors.json")
    assert (ran.code, "export-prebid" in ran.err, Path("floors.json").read_text()) == (
        2,
        True,
        text,
    )


def test_the_tuner_s_arms_come_back_from_their_export():
    started = reservekit.tune_fpa(by="adUnitCode", initial_reserve=0.5, control_share=0.1).table
    exported = reservekit.export_prebid(started, model_version="{arm}-{round}").model
    assert (
        reservekit.export_prebid(exported, model_version="{arm}-{round}").model["modelGroups"][0][
            "modelVersion"
        ]
        == "low-1"
    )
    assert reservekit.diff(started, exported).report["changes"]["unchanged"] == 3


def test_of_several_groups_the_heaviest_stands_for_the_file():
    groups = [
        {"modelWeight": weight, "modelVersion": f"m{weight}", "default": weight / 10}
        for weight in (20, 80)
    ]
    found = reservekit.apply(ROWS, {"modelGroups": groups})
    assert set(found.table["reserve"]) == {8.0}
    assert [each["code"] for each in found.report["warnings"]] == ["several-groups"]


def test_a_rule_that_prebid_would_drop_is_dropped():
    found = reservekit.apply(ROWS, {**DATA, "values": {"side": 9}})
    assert set(found.table["reserve"]) == {0.25}
    assert [each["code"] for each in found.report["warnings"]] == ["unusable-key"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (json.dumps(DATA)[:-9], "not valid JSON"),
        (json.dumps({**DATA, "values": {"a;b": -1}}), "'a;b' has '-1' for a number"),
        (json.dumps({**DATA, "values": {"a;b": "1"}, "default": None}), "no rule"),
        (json.dumps({**DATA, "values": [1]}), "not rules"),
        (json.dumps({**DATA, "schema": {"fields": "size"}}), "no list of fields"),
        (json.dumps({"modelGroups": []}), "not a list of groups"),
        (json.dumps({"modelGroups": [{"modelWeight": 1}]}), "no rule"),
        (json.dumps({"floorMin": 1, "floorMinCur": "USD", "data": DATA}), "another currency"),
    ],
)
def test_a_broken_file_is_refused_with_its_fault(cli, text, words):
    Path("floors.json").write_text(text)
    ran = cli("diff", "floors.json", "floors.json")
    assert (ran.code, words in ran.err) == (3, True), ran.err
