"""Exported files in the real Prebid.js, against the reserves that `apply` gives."""

import itertools
import json
import random
import subprocess
from collections import Counter
from decimal import ROUND_FLOOR, Decimal
from pathlib import Path

import polars as pl
import pytest

import reservekit
from reservekit.exporters.prebid.warnings import BIDDER_FUNCTION
from tests.support.process import SAMPLES

pytestmark = pytest.mark.prebid

HERE = Path(__file__).parent
PLACE = Decimal("0.0001")
FUNCTIONS = {"bidder": BIDDER_FUNCTION, "country": "() => window.probe.country"}


def auctions(floors, probes, functions=FUNCTIONS):
    assert (HERE / "node_modules").is_dir(), "Prebid.js is not installed: run make test-prebid"
    request = json.dumps({"floors": floors, "functions": functions, "probes": probes})
    ran = subprocess.run(
        ["node", "auctions.js"],
        input=request,
        cwd=HERE,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


@pytest.fixture
def export(cli, tmp_path):
    """The file that the command writes for a table."""

    def run(table, *options):
        table.write_parquet(tmp_path / "table.parquet")
        ran = cli("export-prebid", "table.parquet", "-o", "floors.json", *options)
        assert ran.code == 0, ran.err
        return json.loads((tmp_path / "floors.json").read_text())

    return run


def applied(table, probes):
    reserves = reservekit.apply(probes, table).table["reserve"].fill_null(0.0)
    return [Decimal(repr(reserve)).quantize(PLACE, ROUND_FLOOR) for reserve in reserves]


def assert_served(floors, probes, expected):
    """Each floor is signalled, a bid at it is accepted, and a bid one place under it is not."""
    asked = []
    for probe, floor in zip(probes.to_dicts(), expected, strict=True):
        bids = [floor - PLACE, floor] if floor > PLACE else [PLACE]
        asked.append({**probe, "bids": list(map(float, bids))})
    served = [(each["signalled"], each["accepted"]) for each in auctions(floors, asked)]
    assert served == [(float(floor), [float(max(floor, PLACE))]) for floor in expected]


def grid(**values):
    return pl.DataFrame(list(itertools.product(*values.values())), list(values), orient="row")


def test_a_fitted_table(export):
    log = SAMPLES / "exchange.csv"
    table = reservekit.optimize_single(log, by=["slot", "country"], price_scale=0.123457).table
    options = ("--field", "slot=adUnitCode", "--custom-field", "country")
    probes = grid(**{key: [*table[key].unique().sort(), "unseen"] for key in ("slot", "country")})
    floors = export(table, *options)
    assert_served(floors, probes.rename({"slot": "adUnitCode"}), applied(table, probes))


def test_eager_reserves_with_the_page_function_that_the_warning_gives(export):
    table = reservekit.optimize_eager_lp(SAMPLES / "exchange.csv", by="slot", holdout=0).table
    slots, bidders = (table[key].unique().sort().to_list()[1:] for key in ("slot", "bidder"))
    probes = grid(slot=[*slots, "unseen"], bidder=[*bidders, "unseen"])
    floors = export(table, "--field", "slot=gptSlot")
    assert_served(floors, probes.rename({"slot": "gptSlot"}), applied(table, probes))
    assert auctions(floors, [{"bids": [0.0001]}], functions={})[0]["accepted"] == [0.0001]


@pytest.mark.parametrize("seed", range(3))
def test_every_field_and_every_pattern_of_wildcards(export, seed):
    values = {
        "size": ["300x250", "728x90"],
        "gptSlot": ["/1/News", "/1/sport"],
        "domain": ["www.one.test", "two.test"],
        "mediaType": ["banner", "video"],
        "adUnitCode": ["Top", "side"],
    }
    draw = random.Random(seed)
    rules = grid(**{field: [*own, "*"] for field, own in values.items()})
    rules = rules[sorted(draw.sample(range(rules.height), 25))]
    table = rules.with_columns(reserve=pl.Series([draw.uniform(0, 20) for _ in range(25)]))
    probes = grid(**{**values, "adUnitCode": ["Top", "side", "unseen"]})
    assert_served(export(table), probes, applied(table, probes))


def test_awkward_keys_and_prices(export):
    keys = ["a|b", "c;d", "<script>", 'say "hi"', "back\\slash", "ÉCRAN", "ΟΔΟΣ", "İzmir", "广告"]
    keys += ["two words", "a.b", "=1+1", "007", "tab\there", "🙂"]
    prices = [0.29, 0.07, 1.1, 0.00005, 0.0001, 0.99999, 1.00005, 4.35, 999.99995, 0.1 + 0.2]
    table = pl.DataFrame(
        {
            "adUnitCode": [*keys, "*"],
            "size": ["300x250"] * len(keys) + ["*"],
            "reserve": [*itertools.islice(itertools.cycle(prices), len(keys)), 2.5],
        }
    )
    probes = grid(adUnitCode=[*keys, "a", "unseen"], size=["300x250", "728x90"])
    assert_served(export(table), probes, applied(table, probes))


def test_a_lone_reserve(export):
    probes = grid(mediaType=["banner", "video"])
    assert_served(export(pl.DataFrame({"reserve": [1.23456]})), probes, [Decimal("1.2345")] * 2)


def test_dropped_rules_meet_the_floor_that_the_result_says():
    keys = ["Top", "top", "a**b", *(f"unit{at}" for at in range(8)), "*"]
    table = pl.DataFrame({"adUnitCode": keys, "reserve": [1 + at / 4 for at in range(len(keys))]})
    result = reservekit.export_prebid(table, max_rules=5)
    assert result.table["status"].n_unique() == 4
    served = [Decimal(repr(floor)) for floor in result.table["served"]]
    assert_served(result.model, result.table.select("adUnitCode"), served)


def test_arms_and_skips_are_drawn_in_proportion(export):
    shares = {"low": 0.2, "centre": 0.6, "high": 0.2}
    rows = [
        (key, base + at / 10, "first-price", arm, share)
        for key, base in (("top", 2.0), ("*", 1.0))
        for at, (arm, share) in enumerate(shares.items())
    ]
    table = pl.DataFrame(rows, ["adUnitCode", "reserve", "mechanism", "arm", "share"], orient="row")
    floors = export(table, "--skip-rate", "25")
    outcomes = auctions(floors, [{"adUnitCode": "top", "bids": [0.5]}] * 400)
    skipped = [each for each in outcomes if each["skipped"]]
    assert all(each["signalled"] == 0 and each["accepted"] == [0.5] for each in skipped)
    served = Counter((each["model"], each["signalled"]) for each in outcomes if not each["skipped"])
    assert set(served) == {("low", 2.0), ("centre", 2.1), ("high", 2.2)}
    # The tolerances are about three standard errors.
    assert len(skipped) / 400 == pytest.approx(0.25, abs=0.065)
    for (arm, _), count in served.items():
        assert count / served.total() == pytest.approx(shares[arm], abs=0.085)


def test_the_arms_of_tune_fpa_are_served_as_they_are(export):
    start = pl.DataFrame({"adUnitCode": ["top", "*"], "reserve": [2.0, 0.7]})
    table = reservekit.tune_fpa(reserves=start, control_share=0.2).table
    outcomes = auctions(export(table), [{"adUnitCode": "top"}] * 40)
    wanted = table.filter(adUnitCode="top").select("arm", "reserve").rows()
    assert {(each["model"], each["signalled"]) for each in outcomes} == set(wanted)
