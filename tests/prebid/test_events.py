"""Events from the real Prebid.js, against the sales and revenue that the page itself counted."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.support.samples import replayed

pytestmark = pytest.mark.prebid

PAGES = 300
TRAFFIC = {"deals": 0.15, "adjust": 0.85, "resend": 0.5}
FLOORS = {
    "currency": "USD",
    "floorsSchemaVersion": 2,
    "skipRate": 20,
    "modelGroups": [
        {
            "modelWeight": 50,
            "modelVersion": arm,
            "schema": {"fields": ["adUnitCode"]},
            "values": {"top": floor, "side": floor / 2, "foot": floor / 4},
        }
        for arm, floor in (("low", 0.8), ("high", 1.6))
    ],
}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """The events' file, and the truth for each arm."""
    folder = tmp_path_factory.mktemp("traffic")
    floors, events = folder / "floors.json", folder / "events.jsonl"
    floors.write_text(json.dumps(FLOORS))
    command = ["node", "traffic.mjs", floors, events, str(PAGES), "1", json.dumps(TRAFFIC)]
    ran = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, timeout=600)
    assert ran.returncode == 0, ran.stderr
    return events, json.loads(ran.stdout)


def test_the_traffic_has_skips_rejected_bids_unsold_units_and_deals_under_the_floor(served):
    events, truth = served
    pages = [json.loads(line) for line in events.read_text().splitlines()]
    accepted = [bid for page in pages for bid in page["bidsReceived"]]
    assert truth.keys() == {"low", "high", "skipped"}
    assert all(arm["sold"] < arm["auctions"] for arm in truth.values())
    assert any(page["bidsRejected"] for page in pages)
    assert any(bid["cpm"] < bid.get("floorData", {}).get("floorValue", 0) for bid in accepted)
    assert any(bid["cpm"] != bid["originalCpm"] for bid in accepted)


def test_every_sale_counts_the_baseline_is_what_was_paid_and_no_lift_is_claimed(served, cli):
    events, truth = served
    assert cli("optimize-single", events, "--by", "adUnitCode").code == 3
    Path("floors.csv").write_text("adUnitCode,reserve\n*,0.5\n")
    ran = cli("evaluate", events, "--reserves", "floors.csv", "--report", "report.json")
    assert ran.code == 0, ran.err
    report = json.loads(Path("report.json").read_text())
    sold, paid = (sum(arm[key] for arm in truth.values()) for key in ("sold", "revenue"))
    assert report["input"]["auctions"] == 3 * PAGES
    assert report["revenue"]["baseline"] == pytest.approx(paid, rel=1e-12)
    assert report["sell_through"]["baseline"] == pytest.approx(sold / (3 * PAGES))
    assert report["revenue"]["lift"] < 0
    assert report["warnings"][0]["code"] == "first-price-log"


def test_each_arm_has_its_own_sales_and_revenue(served):
    events, truth = served
    for name, arm in truth.items():
        report = replayed(events, where=f"arm = '{name}'").report
        assert report["input"]["auctions"] == arm["auctions"]
        assert report["revenue"]["baseline"] == pytest.approx(arm["revenue"], rel=1e-12)
