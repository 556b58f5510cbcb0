"""Where Prebid and its servers would not do what a table of arms says."""

import numpy as np
import polars as pl
import pytest

from reservekit import UsageError, export_prebid, simulate_fpa, tune_fpa
from tests.support.live_market import codes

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
        ("go", "mediaType", "video-instream", "video"),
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
