"""Where Prebid and its servers would not do what a table of arms says."""

import numpy as np
import polars as pl
import pytest

from reservekit import InputError, UsageError, export_prebid, simulate_fpa, tune_fpa
from tests.support.live_market import codes
from tests.support.process import CASES

ARMS = tune_fpa(initial_reserve=1, by="adUnitCode", control_share=0.1).table


def groups(key, table=ARMS, **options):
    return [group[key] for group in export_prebid(table, **options).model["modelGroups"]]


def test_a_skip_rate_is_written_only_when_asked_for():
    assert "skipRate" not in export_prebid(ARMS).model
    assert [export_prebid(ARMS, skip_rate=rate).model["skipRate"] for rate in (0, 5)] == [0, 5]


def test_model_versions_name_the_arm_and_round():
    assert groups("modelVersion") == ["low", "high", "control"]
    named = groups("modelVersion", ARMS.with_columns(round=7), model_version="rk-{arm}-{round}")
    assert named == ["rk-low-7", "rk-high-7", "rk-control-7"]
    assert codes(export_prebid(ARMS, model_version="{arm}-{round}")) == []
    assert codes(export_prebid(ARMS, model_version="my{arm}")) == ["arm-labels"]


@pytest.mark.parametrize(
    ("table", "template", "complaint"),
    [
        (ARMS, "{round}", "unless it has {arm}"),
        (ARMS, "{arm}-{Round}", "would not be filled in"),
        (ARMS.drop("round"), "{arm}-{round}", "has no round column"),
        (pl.DataFrame({"reserve": [1.0]}), "{arm}", "has no arms"),
    ],
)
def test_templates_that_cannot_be_filled(table, template, complaint):
    with pytest.raises(UsageError, match=complaint):
        export_prebid(table, model_version=template)


@pytest.mark.parametrize("control", [0, 0.05, 0.1, 0.15, 1 / 3])
def test_go_draws_each_arm_at_its_share_though_it_favours_the_lightest(control):
    table = tune_fpa(initial_reserve=1, control_share=control).table
    weights = np.array(groups("modelWeight", table, target="go"))
    assert weights.max() <= 100
    weights[weights.argmin()] += 1
    assert weights / weights.sum() == pytest.approx(table["share"].to_numpy(), abs=0.003)


def test_arms_on_java_are_no_experiment_and_close_ones_on_go_are_none_either():
    assert codes(export_prebid(ARMS, target="java")) == ["mixed-arms"]
    assert codes(export_prebid(ARMS, target="go")) == []
    assert codes(export_prebid(tune_fpa(initial_reserve=0.04).table, target="go")) == [
        "coarse-floors"
    ]


@pytest.mark.parametrize(
    ("target", "field", "wrong", "right"),
    [
        ("js", "mediaType", "video-instream", "video"),
        ("go", "adUnitCode", "div-gpt-1", "/123/top"),
        ("java", "deviceType", "phone", None),
        ("java", "bidder", "OpenX", "openx"),
    ],
)
def test_rules_that_can_never_match(target, field, wrong, right):
    def warned(value):
        table = pl.DataFrame({field: [value], "reserve": 1.0, "mechanism": "first-price"})
        return "unmatched-values" in codes(export_prebid(table, target=target))

    assert warned(wrong)
    assert right is None or not warned(right)


def test_a_rehearsal_on_a_log_says_its_shading_and_its_loss_and_its_export_warns():
    tops = np.arange(1, 201) / 200
    result = simulate_fpa(pl.DataFrame({"top_bid": tops}), shading=0.7, rounds=20, trials=3)
    none = tops[tops >= result.table["reserve"].item()].sum() / tops.sum() - 1
    assert result.report["lift_by_response"]["none"] == pytest.approx(none)
    message = result.report["warnings"][0]["message"]
    assert "shading 0.7" in message
    assert f"{none:+.2%} if no bid changes" in message
    assert codes(export_prebid(result.table)) == ["assumed-response"]


def values_of(result):
    return result.model["modelGroups"][0]["values"]


@pytest.mark.parametrize("target", ["go", "java"])
def test_a_rule_for_video_covers_outstream_on_the_servers(target):
    table = CASES / "floors-files" / "video-table.csv"
    assert values_of(export_prebid(table)) == {"*": 0.1, "video": 5}
    assert values_of(export_prebid(table, target=target)) == {
        "*": 0.1,
        "video": 5,
        "video-outstream": 5,
    }


@pytest.mark.parametrize(
    ("rows", "instream", "outstream"),
    [
        ({"Video": 5}, 5, 5),
        ({"video": 5, "video-outstream": 2}, 5, 2),
        ({"video": 5, "VIDEO-INSTREAM": 7}, 7, 5),
        ({"video-instream": 7}, 7, None),
    ],
)
def test_each_kind_of_video_gets_its_own_row_in_each_arm(rows, instream, outstream):
    table = pl.DataFrame(
        [(kind, "top", price * at, f"arm{at}") for kind, price in rows.items() for at in (1, 2)],
        ["format", "adUnitCode", "reserve", "arm"],
        orient="row",
    )
    floors = export_prebid(table, target="go", field={"format": "mediaType"}).model
    for at, group in enumerate(floors["modelGroups"], 1):
        assert group["values"]["video|top"] == instream * at
        assert group["values"].get("video-outstream|top") == (outstream and outstream * at)


@pytest.mark.parametrize("rate", [0, 1, 5, 100])
def test_the_skipped_share_is_the_one_that_go_draws(rate):
    """Go draws a whole number from 0 to 100, and skips unless that is over a rate above 0."""
    drawn = sum(rate > 0 and rate >= number for number in range(101)) / 101
    shares = {
        target: export_prebid(ARMS, target=target, skip_rate=rate).report["output"]["skipped_share"]
        for target in ("go", "js")
    }
    assert shares == pytest.approx({"go": drawn, "js": rate / 100})


def test_the_summary_gives_the_share_that_go_skips():
    assert "1.98% of auctions get" in export_prebid(ARMS, target="go", skip_rate=1).summary()


@pytest.mark.parametrize(("auctions", "kept"), [(1, 2), (40, 22)])
def test_codes_that_were_made_up_for_one_page_view_are_not_exported(auctions, kept):
    made_up = [f"div-gpt-ad-{1772359200000 + 977 * at}-0" for at in range(20)]
    table = pl.DataFrame(
        {"adUnitCode": ["*", "top", *made_up], "reserve": 1.0, "mechanism": "first-price"}
    ).with_columns(auctions=pl.Series([99, 1, *[auctions] * 20]))
    assert len(values_of(export_prebid(table))) == kept


def test_a_scale_that_may_be_an_exchange_rate_needs_the_currency():
    yen = pl.DataFrame({"reserve": [300.0], "currency": "JPY"})
    assert export_prebid(yen, price_scale=0.001).model["currency"] == "JPY"
    with pytest.raises(InputError, match=r"(?s)--currency JPY.*--currency USD"):
        export_prebid(yen, price_scale=0.007)
    assert export_prebid(yen, price_scale=0.007, currency="USD").model["currency"] == "USD"


def test_a_model_version_whose_other_number_would_pass_for_the_round_is_warned_of():
    export = export_prebid(ARMS.with_columns(round=7), model_version="{round}-site-{arm}-99")
    assert "would take 99 for the round" in export.report["warnings"][0]["message"]
