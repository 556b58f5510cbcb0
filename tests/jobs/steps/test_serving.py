"""`--min-reserves`, `--arms`, `--allow-keep`, `--fail-on` and `--mute`."""

import itertools
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reservekit
from benchmarks.truth import look_up
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.guardrails import held_to_minimums
from tests.support.live_logs import codes, live_log
from tests.support.pages import headline

LOG = reservekit.generate(auctions=3000, slots=3, bidders=4, bids_per_auction=2).table
SLOTS = sorted(LOG["slot"].unique())
LEAST = pl.DataFrame({"slot": ["*", SLOTS[0], "unseen"], "reserve": [0.05, 3.02, 7.0]})
EVERY_KEY = pl.DataFrame(
    itertools.product([*SLOTS, "unseen", "new"], [*LOG["bidder"].drop_nulls().unique(), "new"]),
    ["slot", "bidder"],
    orient="row",
)


def tables(keys):
    rows = st.dictionaries(
        st.tuples(*[st.sampled_from("*ab")] * len(keys)), st.integers(0, 4), min_size=1
    )
    return rows.map(
        lambda own: pl.DataFrame(
            [(*k, float(r)) for k, r in own.items()], [*keys, "reserve"], orient="row"
        )
    )


@given(
    st.sampled_from(["xyz", "zx", "y"]).flatmap(tables),
    st.sampled_from(["xyz", "zy", "x"]).flatmap(tables),
)
def test_every_key_gets_the_higher_of_its_reserve_and_its_minimum(table, least):
    keys = pl.DataFrame(itertools.product("abc", repeat=3), list("xyz"), orient="row")
    held = held_to_minimums(ReserveTable(table, "single"), ReserveTable(least, "single")).frame
    assert (look_up(held, keys) == np.maximum(look_up(table, keys), look_up(least, keys))).all()


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("optimize_single", {"shrink": 0.5, "min_auctions": 5000}),
        (
            "optimize_single",
            {"pooling": "auto", "previous": pl.DataFrame({"reserve": [1.0]}), "max_change": 0.1},
        ),
        ("optimize_lazy", {"pooling": "auto"}),
        ("optimize_lazy", {}),
        ("optimize_eager_lp", {"method": "dual"}),
        ("optimize_myerson", {}),
        ("cluster_reserves", {"feature": "viewability", "predictor": "linear"}),
        ("optimize_fpa", {}),
    ],
)
def test_no_fit_goes_under_a_minimum(command, options):
    found = getattr(reservekit, command)(LOG, by="slot", tick=0.05, min_reserves=LEAST, **options)
    policy = found.frames.get("reserves", found)
    served = (
        reservekit.apply(EVERY_KEY.with_columns(viewability=0.5), policy)
        .table["reserve"]
        .to_numpy()
    )
    assert (served >= look_up(LEAST, EVERY_KEY)).all()
    assert served * 20 == pytest.approx(np.rint(served * 20))


def test_the_reserve_is_the_best_one_above_its_minimum_and_not_the_minimum():
    log = pl.DataFrame({"slot": "a", "top_bid": [1.0] * 10 + [5.0], "second_bid": 0.0})
    least = pl.DataFrame({"slot": ["a"], "reserve": [2.0]})
    table = reservekit.optimize_single(log, by="slot", min_reserves=least, pooling="none").table
    assert table.select("slot", "reserve").rows() == [("*", 1.0), ("a", 5.0)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Add that column to --by"),
        ({"by": "slot", "max_reserve": 5}, "no allowed reserve is that high"),
        ({"by": "slot", "min_reserves": EVERY_KEY.with_columns(reserve=1.0)}, "not by bidder"),
    ],
)
def test_minimums_that_cannot_be_met_are_refused(options, words):
    with pytest.raises(reservekit.UsageError, match=words):
        reservekit.optimize_single(LOG, **{"min_reserves": LEAST, **options})


def test_arms_are_the_table_a_step_down_and_no_floor(cli):
    LOG.write_parquet("log.parquet")
    shares = ["--control-share", "0.03", "--low-share", "0.12"]
    assert (
        cli(
            "optimize-single",
            "log.parquet",
            "--by",
            "slot",
            "--tick",
            "0.01",
            "-o",
            "t.csv",
            "--arms",
            "a.csv",
            *shares,
        ).code
        == 0
    )
    table, arms = pl.read_csv("t.csv"), pl.read_csv("a.csv")
    assert arms.columns == [*table.columns, "arm", "share"]
    assert arms.filter(arm="floors", share=0.85).drop("arm", "share").equals(table)
    assert arms.filter(arm="low", share=0.12)["reserve"].to_list() == pytest.approx(
        (table["reserve"] * 60 + 1e-9).floor() / 100
    )
    assert arms.filter(arm="control", share=0.03)["reserve"].to_list() == [0] * 4
    groups = json.loads(cli("export-prebid", "a.csv", "--field", "slot=adUnitCode").out)[
        "modelGroups"
    ]
    assert [each["modelWeight"] for each in groups] == [85, 12, 3]


def test_days_from_before_the_arms_are_no_sign_that_floors_are_not_random():
    days = [live_log(0, day=day, control=0.3 if day == 5 else 1) for day in range(6)]
    options = {"time_col": "time", "floor_col": "floor", "random_floors": True}
    assert "floors-not-random" not in codes(reservekit.optimize_single(pl.concat(days), **options))


def test_no_arm_breaks_a_contract_or_sells_under_the_seller_s_value():
    found = reservekit.optimize_single(
        LOG, by="slot", min_reserves=LEAST, seller_value=0.1, arms=True
    )
    least = np.maximum(look_up(LEAST, EVERY_KEY), 0.1)
    for arm in found.frames["arms"].partition_by("arm"):
        assert (look_up(arm, EVERY_KEY) >= least).all()
    assert (look_up(found.frames["arms"].filter(arm="control"), EVERY_KEY) == least).all()


@pytest.fixture
def nightly(cli):
    LOG.write_parquet("log.parquet")
    assert cli("optimize-single", "log.parquet", "--by", "slot", "-o", "floors.csv").code == 0
    words = ["optimize-single", "log.parquet", "--by", "slot", "--previous", "floors.csv"]
    return lambda *more: cli(*words, "--require-lift", "0", "--report", "r.json", *more)


def test_a_table_that_was_not_beaten_is_kept_in_silence(nightly):
    before = Path("floors.csv").stat()
    assert nightly("-o", "floors.csv").code == 4
    ran = nightly(
        "-o",
        "floors.csv",
        "--allow-keep",
        "-q",
        "--time-col",
        "time",
        "--arms",
        "a.csv",
        "--html",
        "p.html",
    )
    assert (ran.code, ran.out, ran.err) == (0, "", "")
    report = json.loads(Path("r.json").read_text())
    assert (report["guardrails"]["kept"], report["guardrails"]["refused"]) == (True, False)
    assert Path("floors.csv").stat().st_ino == before.st_ino
    assert (
        pl.read_csv("a.csv")
        .filter(arm="floors")["reserve"]
        .equals(pl.read_csv("floors.csv")["reserve"])
    )
    assert headline(Path("p.html").read_text()) == "The table in use was kept"
    ran = nightly("--allow-keep")
    assert (ran.out, ran.err[:21]) == (Path("floors.csv").read_text(), "Kept the table in use")


@pytest.mark.parametrize(
    "more",
    [
        ["--auction-type", "first-price"],
        ["--sample", "0.005"],
        ["--min-sell-through", "0.99", "--max-change", "0.01"],
        ["--pooling", "none", "--by", "country", "--by", "device", "--fail-on", "thin-segments"],
    ],
)
def test_every_other_refusal_is_still_loud(nightly, more):
    before = Path("floors.csv").read_bytes()
    ran = nightly("-o", "floors.csv", "--allow-keep", "-q", *more)
    code = 3 if "first-price" in more else 4
    assert (ran.code, "error:" in ran.err, Path("floors.csv").read_bytes()) == (code, True, before)


def test_a_kept_table_is_raised_to_a_new_contract(nightly):
    LEAST.tail(1).write_csv("least.csv")
    ran = nightly("-o", "floors.csv", "--allow-keep", "-q", "--min-reserves", "least.csv")
    assert (ran.code, ran.err[:25]) == (0, "warning [previous-moved]:")
    assert pl.read_csv("floors.csv").filter(slot="unseen")["reserve"].item() == 7


def test_a_kept_table_with_fewer_keys_than_its_contracts_still_has_arms():
    options = {"previous": pl.DataFrame({"reserve": [1.0]}), "require_lift": 5, "allow_keep": True}
    least = pl.DataFrame({"slot": ["unseen"], "reserve": [0.5]})
    found = reservekit.optimize_single(LOG, by="slot", min_reserves=least, arms=True, **options)
    rows = [("*", "floors", 1), ("*", "low", 0.6), ("*", "control", 0), ("unseen", "control", 0.5)]
    assert found.frames["arms"].select("slot", "arm", "reserve").rows() == rows


def test_a_kept_model_is_the_result_s_model():
    options = {"feature": "viewability", "predictor": "linear"}
    first = reservekit.cluster_reserves(LOG, **options)
    again = reservekit.cluster_reserves(
        LOG, previous=first, require_lift=0.5, allow_keep=True, seed=1, **options
    )
    assert again.model == first.model


@pytest.mark.parametrize(
    ("words", "code"),
    [
        (["optimize-fpa", "log.parquet", "--response", "perfect"], "assumed-response"),
        (["apply", "log.parquet", "--reserves", "t.csv"], "no-match"),
        (["export-prebid", "t.csv", "--field", "slot=adUnitCode"], "second-price-table"),
        (["optimize-single", "log.parquet", "--by", "odd"], "escaped-keys"),
        (
            ["tune-fpa", "--state", "s.json", "--initial-reserve", "1", "--quantile", "0.5"],
            "unused-options",
        ),
    ],
)
def test_any_warning_can_be_a_refusal_or_be_muted(cli, words, code):
    LOG.with_columns(odd=pl.lit("=1")).write_parquet("log.parquet")
    Path("t.csv").write_text("slot,reserve\nnowhere,1\n")
    ran = cli(
        *words, "-o", "out.csv", "--report", "r.json", "--fail-on", "outlier", "--fail-on", code
    )
    assert (ran.code, f"warning [{code}]" in ran.err) == (4, True)
    assert not Path("out.csv").exists()
    assert not Path("s.json").exists()
    assert code in json.loads(Path("r.json").read_text())["guardrails"]["reason"]
    ran = cli(*words, "-o", "out.csv", "--report", "r.json", "--fail-on", "outlier", "--mute", code)
    assert (ran.code, f"[{code}]" in ran.err, code in Path("r.json").read_text()) == (
        0,
        False,
        True,
    )


@pytest.mark.parametrize("option", ["--fail-on", "--mute"])
def test_a_misspelt_code_is_refused(cli, option):
    ran = cli("generate", option, "loosing")
    assert (ran.code, "Did you mean 'losing'?" in ran.err) == (2, True)


@pytest.mark.parametrize("typed", ["new york", "New-York"])
def test_a_minimum_that_misses_its_key_by_a_slip_stops_the_fit(typed):
    log = pl.DataFrame({"city": "New York", "top_bid": [5.0, 9.0], "second_bid": 1.0})
    least = pl.DataFrame({"city": [typed, "Elsewhere"], "reserve": 8.5})
    with pytest.raises(reservekit.InputError, match=f"'{typed}' for 'New York'"):
        reservekit.optimize_single(log, by="city", min_reserves=least)
    both = pl.concat([least, pl.DataFrame({"city": "New York", "reserve": 8.5})])
    table = reservekit.optimize_single(log, by="city", min_reserves=both).table
    assert dict(table.select("city", "reserve").rows())["New York"] >= 8.5


def test_a_missing_column_that_only_the_previous_model_needs_is_explained():
    model = reservekit.cluster_reserves(LOG.with_columns(guess=1.0), prediction_col="guess")
    with pytest.raises(reservekit.InputError, match="the model depend on that column"):
        reservekit.optimize_single(LOG, previous=model)
