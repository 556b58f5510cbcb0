"""The cost of reading Prebid.js events: `python -m benchmarks.reading`.

It replays a gigabyte of them, beside a loop that only parses their lines.
"""

import json
import math
import re
import subprocess
from pathlib import Path

from benchmarks.speed import peer, shown
from benchmarks.timing import WORK, in_turn, print_machine, print_table, reservekit

ROOT = Path(__file__).parents[1]
EVENT_BYTES = 10**9
PAGES = 1000
TRAFFIC = {"deals": 0.15, "adjust": 0.85, "resend": 0.4}
FLOORS = {
    "currency": "USD",
    "skipRate": 20,
    "modelVersion": "floors",
    "schema": {"fields": ["adUnitCode"]},
    "values": {"top": 0.8, "side": 0.4, "foot": 0.2},
}
_START_OF_UUID = re.compile(rb"[0-9a-f]{8}(?=-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-)")


def prebid_events() -> tuple[Path, dict[str, float]]:
    """The real Prebid.js's events, copied under new ids, and the totals that the pages counted."""
    log, totals = WORK / "events.jsonl", WORK / "events-truth.json"
    if not totals.exists():
        WORK.mkdir(parents=True, exist_ok=True)
        floors = WORK / "events-floors.json"
        floors.write_text(json.dumps(FLOORS))
        serve = ["node", "traffic.mjs", floors, log, str(PAGES), "1", json.dumps(TRAFFIC)]
        arms = json.loads(subprocess.check_output(serve, cwd=ROOT / "tests" / "prebid")).values()
        pieces = _START_OF_UUID.split(log.read_bytes())
        copies = math.ceil(EVENT_BYTES / log.stat().st_size)
        with log.open("wb") as handle:
            for copy in range(copies):
                handle.write((b"%08x" % copy).join(pieces))
        truth = {key: copies * sum(arm[key] for arm in arms) for key in ("auctions", "revenue")}
        totals.write_text(json.dumps(truth))
    return log, json.loads(totals.read_text())


def events() -> None:
    log, truth = prebid_events()
    floors = WORK / "events-floors.json"
    outputs = ["-o", WORK / "events.csv", "--report", WORK / "events.json"]
    commands = {
        "ours": reservekit("evaluate", log, "--reserves", floors, *outputs),
        "loop": peer("parse-lines", log),
    }
    ours, loop = in_turn(commands, rounds=5).values()
    report = json.loads((WORK / "events.json").read_text())
    same_revenue = math.isclose(report["revenue"]["baseline"], truth["revenue"], rel_tol=1e-10)
    if report["input"]["auctions"] != truth["auctions"] or not same_revenue:
        raise SystemExit("reservekit and the pages disagree on the sales or the revenue")
    row = [f"{log.stat().st_size / 1e6:,.0f} MB, {truth['auctions']:,} sales", shown(ours)]
    row += [
        shown(loop),
        f"{ours.seconds / loop.seconds:.2f}",
        f"{ours.megabytes / 1000.0:.2f}",
    ]
    print_table(["Events", "reservekit", "`json.loads` loop", "Time ratio", "Peak GB"], [row])


if __name__ == "__main__":
    print_machine()
    events()
