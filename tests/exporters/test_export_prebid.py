import itertools
import json
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reservekit import InputError, UsageError, export_prebid
from reservekit.artifacts.prebid.floors import round_down
from reservekit.exporters.prebid.floors_file import floors_bytes


def table(*rows, columns=("adUnitCode", "reserve"), mechanism="first-price"):
    frame = pl.DataFrame(list(rows), list(columns), orient="row")
    return frame.with_columns(mechanism=pl.lit(mechanism))


def group(result):
    (only,) = result.model["modelGroups"]
    return only


def codes(result):
    return [warning["code"] for warning in result.report["warnings"]]


def test_the_whole_document():
    rows = ("Top", "300x250", 1.25999), ("*", "*", 0.1)
    result = export_prebid(
        table(*rows, columns=("slot", "Size", "reserve")),
        field={"slot": "adUnitCode"},
        skip_rate=5,
        currency="eur",
        model_version="night",
    )
    assert result.model == {
        "floorsSchemaVersion": 2,
        "currency": "EUR",
        "floorProvider": "reservekit",
        "skipRate": 5,
        "modelGroups": [
            {
                "modelWeight": 100,
                "modelVersion": "night",
                "schema": {"fields": ["adUnitCode", "size"], "delimiter": "|"},
                "values": {"*|*": 0.1, "top|300x250": 1.2599},
                "default": 0.1,
            }
        ],
    }
    assert codes(result) == []


@given(st.floats(0, 1e9))
def test_floors_round_down_by_less_than_one_place(reserve):
    floor = round_down(reserve)
    assert floor <= reserve
    assert Decimal(repr(reserve)) - Decimal(repr(floor)) < Decimal("0.0001")
    assert Decimal(repr(floor)).as_tuple().exponent >= -4


def test_prices_in_cents_are_not_moved():
    cents = [number / 100 for number in range(3000)]
    assert [round_down(price) for price in cents] == cents
    assert round_down(0.00029, 1000) == 0.29


def test_a_table_without_a_catch_all_gets_one_of_zero():
    assert group(export_prebid(table(("a", 2.0))))["values"] == {"*": 0.0, "a": 2.0}


@pytest.mark.parametrize("target", ["js", "go", "java"])
def test_a_lone_reserve_still_has_a_field(target):
    written = group(export_prebid(pl.DataFrame({"reserve": [1.5]}), target=target))
    assert (written["schema"]["fields"], written["values"]) == (["mediaType"], {"*": 1.5})


def test_the_version_follows_the_rules_and_not_their_order():
    def version(*rows):
        return group(export_prebid(table(*rows)))["modelVersion"]

    assert version(("a", 1.0), ("b", 2.0)) == version(("b", 2.0), ("a", 1.0))
    assert version(("a", 1.0), ("b", 2.0)) != version(("a", 1.0), ("b", 2.5))


def test_the_delimiter_is_one_that_no_key_holds():
    written = group(export_prebid(table(("a|b", 1.0), ("c;d", 2.0))))
    assert written["schema"]["delimiter"] == "~"
    assert written["values"] == {"*": 0.0, "a|b": 1.0, "c;d": 2.0}


@pytest.mark.parametrize("key", ["", "a*b", "__proto__", "|;~#@!%&="])
def test_a_key_that_cannot_match_is_dropped_aloud(key):
    result = export_prebid(table((key, 3.0), ("fine", 2.0), ("*", 1.0)))
    assert group(result)["values"] == {"*": 1.0, "fine": 2.0}
    assert result.report["dropped"] == [
        {"adUnitCode": key, "floor": 3.0, "served": 1.0, "status": "unusable-key"}
    ]
    assert codes(result) == ["unusable-key"]


def test_keys_that_differ_in_case_share_the_lowest_floor():
    result = export_prebid(table(("TOP", 3.0), ("Top", 1.0), ("top", 2.0), ("É", 5.0), ("é", 4.0)))
    assert group(result)["values"] == {"*": 0.0, "top": 1.0, "é": 4.0}
    assert [row["served"] for row in result.report["dropped"]] == [1.0, 1.0, 4.0]
    assert codes(result) == ["case-collision"]


def test_values_that_prebid_never_sends_are_named():
    rows = ("mobile", "US", 1.0), ("phone", "USA", 2.0)
    result = export_prebid(table(*rows, columns=("device_type", "country", "reserve")), target="go")
    first, second = (warning["message"] for warning in result.report["warnings"])
    assert "rules for 'mobile' are" in first
    assert "rules for 'US' are" in second


def test_floors_that_are_not_cpm_are_noticed_and_can_be_scaled():
    tiny = table(("a", 0.00002))
    assert codes(export_prebid(tiny)) == codes(export_prebid(table(("a", 2e6)))) == ["not-cpm"]
    scaled = export_prebid(tiny, price_scale=1000)
    assert (group(scaled)["values"]["a"], codes(scaled)) == (0.02, [])


def test_second_price_tables_are_flagged():
    assert codes(export_prebid(table(("a", 1.0), mechanism="single"))) == ["second-price-table"]


def test_floors_by_bidder_depend_on_the_target_and_the_mechanism():
    eager, lazy = (
        table(("x", 1.0), columns=("bidder", "reserve"), mechanism=rule)
        for rule in ("eager", "lazy")
    )
    assert "page-function" in codes(export_prebid(eager, target="js"))
    assert "page-function" not in codes(export_prebid(eager, target="java"))
    with pytest.raises(UsageError, match="no floors by bidder"):
        export_prebid(eager, target="go")
    with pytest.raises(UsageError, match="lazy reserves"):
        export_prebid(lazy, target="java")
    assert group(export_prebid(lazy, target="java", mechanism="eager"))["values"]["x"] == 1.0


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        (["slot"], {}, "no field 'slot'"),
        (["country"], {"target": "js"}, "no field 'country'"),
        (["slot"], {"field": ["slt=size"]}, "not a key of the table"),
        (["slot"], {"field": ["slot"]}, "--field cannot be"),
        (["slot"], {"field": ["slot=size", "slot=domain"]}, "twice"),
        (["slot", "size"], {"field": ["slot=size"]}, "both the Prebid field size"),
        (["size", "domain", "bundle", "channel"], {"target": "go"}, "more than 3 fields"),
        (["size"], {"target": "go", "custom_field": ["tier"]}, "needs --target js"),
        (["size"], {"skip_rate": 0.05}, "whole percentage"),
        (["size"], {"skip_rate": float("nan")}, "whole percentage"),
        (["size"], {"currency": "$"}, "--currency"),
        (["size"], {"max_rules": 0}, "--max-rules"),
        (["size"], {"target": "rust"}, "--target"),
    ],
)
def test_what_prebid_would_reject_is_refused(keys, options, cause):
    with pytest.raises(UsageError, match=cause):
        export_prebid(table((*"a" * len(keys), 1.0), columns=(*keys, "reserve")), **options)


def test_the_rules_kept_do_least_harm_of_any_choice():
    random = np.random.default_rng(0)
    for _ in range(10):
        floors, auctions = random.integers(1, 400, 8) / 100, random.integers(1, 1000, 8)
        rows = [*zip("abcdefgh", floors.tolist(), auctions.tolist(), strict=True), ("*", 1.5, 0)]
        harm = auctions * np.where(floors < 1.5, 2 * (1.5 - floors), floors - 1.5)
        least = min(harm[list(lost)].sum() for lost in itertools.combinations(range(8), 5))
        result = export_prebid(
            table(*rows, columns=("gptSlot", "reserve", "auctions")), max_rules=4
        )
        dropped = ["abcdefgh".index(row["gptSlot"]) for row in result.report["dropped"]]
        assert len(group(result)["values"]) == 4
        assert harm[dropped].sum() == pytest.approx(least)
        assert {row["served"] for row in result.report["dropped"]} == {1.5}


def test_one_wider_rule_is_kept_in_place_of_many_like_it():
    rows = [("*", "*", 1.0, 1300), ("a", "*", 5.0, 1000), ("b", "*", 3.0, 300)]
    rows += [("a", f"dsp{at}", 5.0 + at / 100, 100) for at in range(10)]
    columns = ("adUnitCode", "bidder", "reserve", "auctions")
    result = export_prebid(table(*rows, columns=columns), target="java", max_rules=3)
    assert group(result)["values"] == {"*|*": 1.0, "a|*": 5.0, "b|*": 3.0}


@pytest.mark.parametrize(("target", "most_bytes"), [("go", 100_000), ("java", 200_000)])
def test_a_large_table_just_fits_the_default_limits(target, most_bytes):
    rows = [(f"/1234/{'é' * 10}/unit-{at}", 1 + at / 1000) for at in range(5000)]
    result = export_prebid(table(*rows), target=target)
    size, kept = len(floors_bytes(result.model)), len(group(result)["values"])
    assert size == result.report["output"]["bytes"] <= most_bytes
    assert kept == 100 if target == "go" else size > most_bytes - 100
    assert len(result.report["dropped"]) == 5001 - kept
    assert codes(result) == ["over-limit"]


def arms(*shares, keys=("a", "*")):
    rows = [
        (key, 1.0 + at + len(keys) - place, f"arm{at}", share)
        for place, key in enumerate(keys)
        for at, share in enumerate(shares)
    ]
    return table(*rows, columns=("adUnitCode", "reserve", "arm", "share"))


@pytest.mark.parametrize(
    ("shares", "weights"),
    [
        ((0.9, 0.05, 0.05), [90, 5, 5]),
        ((1 / 3, 1 / 3, 1 / 3), [33, 33, 33]),
        ((0.95, 0.025, 0.025), [38, 1, 1]),
        ((50, 50), [50, 50]),
    ],
)
def test_arms_become_model_groups_in_proportion(shares, weights):
    result = export_prebid(arms(*shares))
    groups = result.model["modelGroups"]
    assert [each["modelWeight"] for each in groups] == weights
    assert (groups[1]["modelVersion"], groups[1]["values"]) == ("arm1", {"*": 3.0, "a": 4.0})
    assert codes(result) == []


def test_a_share_that_weights_cannot_give_is_flagged():
    assert codes(export_prebid(arms(0.9999, 0.0001))) == ["arm-shares"]


def test_every_arm_keeps_the_same_rules():
    groups = export_prebid(arms(0.5, 0.5, keys="abcd*"), max_rules=3).model["modelGroups"]
    assert [list(each["values"]) for each in groups] == [["*", "a", "b"]] * 2


@pytest.mark.parametrize("shares", [[0.5, 0.5, 0.4, 0.6], [0.5, None, 0.5, None], [1.0, 0, 1, 0]])
def test_shares_that_prebid_cannot_serve_are_refused(shares):
    with pytest.raises(InputError, match="share"):
        export_prebid(arms(0.5, 0.5).with_columns(share=pl.Series(shares, dtype=pl.Float64)))


def test_the_command_writes_the_file_or_prints_it(cli, tmp_path):
    (tmp_path / "floors.csv").write_text("slot,reserve\ntop,1.23456\n")
    arguments = ("export-prebid", "floors.csv", "--field", "slot=adUnitCode")
    printed = cli(*arguments)
    assert json.loads(printed.out)["modelGroups"][0]["values"] == {"*": 0.0, "top": 1.2345}
    assert "first-price" in printed.err
    written = cli(*arguments, "-o", "floors.json", "--report", "-")
    assert (tmp_path / "floors.json").read_text() == printed.out
    assert json.loads(written.out)["output"]["bytes"] == len(printed.out)


def test_a_refusal_leaves_the_old_file_and_the_table(cli, tmp_path):
    (tmp_path / "floors.csv").write_text("slot,reserve\ntop,1\n")
    (tmp_path / "floors.json").write_text("old")
    assert cli("export-prebid", "floors.csv", "-o", "floors.json").code == 2
    assert (tmp_path / "floors.json").read_text() == "old"
    assert "would overwrite" in cli("export-prebid", "floors.csv", "-o", "floors.csv").err


@pytest.mark.parametrize("key", ['say "hi"', "back\\slash", "del\x7f", "tab\t", "😀", "Plain"])
def test_a_rule_s_bytes_are_counted_as_they_are_written(key):
    rows = [(f"{at}{key}x", 1 + at / 7) for at in range(100, 400)]
    result = export_prebid(table(*rows), target="java", max_kb=3)
    values = group(result)["values"]
    longest = max(len(floors_bytes({name: values[name]})) - 1 for name in values)
    assert 3000 - longest < len(floors_bytes(result.model)) <= 3000
