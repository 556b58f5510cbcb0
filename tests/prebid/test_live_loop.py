"""Several rounds of tuning through the real Prebid.js, against what the page itself counted."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.support.nights import make

pytestmark = pytest.mark.prebid

PAGES = 300
TRAFFIC = {"deals": 0.1, "adjust": 0.85, "resend": 0.3}


def serve(floors, events, seed):
    files = [Path(name).resolve() for name in (floors, events)]
    command = ["node", "traffic.mjs", *files, str(PAGES), str(seed), json.dumps(TRAFFIC)]
    ran = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, timeout=600)
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


def gain_and_baseline(truth, number):
    low, high, control = (truth[f"{arm}-{number}"] for arm in ("low", "high", "control"))
    baseline = (low["auctions"] + high["auctions"]) * control["revenue"] / control["auctions"]
    return np.array([low["revenue"] + high["revenue"] - baseline, baseline])


def test_the_lift_reported_is_the_lift_that_the_page_counted(cli):
    def run(*words):
        ran = cli(*words)
        assert ran.code == 0, ran.err

    def step(*logs):
        run("tune-fpa", *logs, "--state", "state.json", "-o", "arms.csv", "--report", "report.json")
        report = json.loads(Path("report.json").read_text())
        number = report["learning"]["rounds"] + 1
        named = ("--model-version", "{arm}-{round}", "--skip-rate", "10")
        run("export-prebid", "arms.csv", *named, "-o", f"floors-{number}.json")
        return report["learning"], [each["code"] for each in report["warnings"]]

    step("--by", "adUnitCode", "--initial-reserve", "0.2", "--control-share", "0.2")
    total = np.zeros(2)
    for number in (1, 2, 3):
        truth = serve(f"floors-{number}.json", "events.jsonl", number)
        learning, codes = step("events.jsonl")
        total += (own := gain_and_baseline(truth, number))
        assert codes == []
        assert learning["floors"]["no_floor"] == truth["skipped"]["auctions"]
        for arm in learning["arms"]:
            counted = truth[f"{arm['arm']}-{number}"]
            assert (arm["auctions"], arm["revenue"], arm["sell_through"]) == pytest.approx(
                (counted["auctions"], counted["revenue"], counted["sold"] / counted["auctions"])
            )
        assert learning["against_control"]["lift"] == pytest.approx(own[0] / own[1], abs=1e-9)

    # Some pages still had the third round's file when the fourth was out.
    for number in (3, 4):
        truth = serve(f"floors-{number}.json", f"part-{number}.jsonl", 10 + number)
        total += gain_and_baseline(truth, number)
    learning, codes = step("part-3.jsonl", "part-4.jsonl")
    assert codes == ["late-log"]
    found = learning["cumulative"]
    assert (found["gain"], found["lift"], found["rounds"]) == pytest.approx(
        (total[0], total[0] / total[1], 4), abs=1e-6
    )
    floors = {row["adUnitCode"]: row["reserve"] for row in learning["reserves"]}
    assert floors["top"] > floors["side"] > floors["foot"]


def test_a_job_from_init_goes_from_today_s_floors_to_the_gain_that_the_page_counted(cli, tmp_path):
    today = {"schema": {"fields": ["mediaType"]}, "values": {"*": 0.2}}
    Path("today.json").write_text(json.dumps(today))
    Path("logs").mkdir()
    serve("today.json", "logs/0.jsonl", 0)
    assert cli("init", "logs", "--dir", "job", "--previous", "today.json").code == 0
    assert make(tmp_path / "job").returncode == 0
    truth = serve("job/floors.json", "logs/1.jsonl", 1)
    ran = make(tmp_path / "job")
    assert (ran.returncode, ran.stderr) == (0, "")
    gain, baseline = gain_and_baseline(truth, 1)
    live = json.loads(Path("job/monitor.json").read_text())["live"]
    assert (live["lift"], live["money"]) == pytest.approx((gain / baseline, gain / 1000))
    assert live["arms"][0]["auctions"] == truth["control-1"]["auctions"]
    assert '"low-2"' in Path("job/floors.json").read_text()
