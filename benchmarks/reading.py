"""What reading costs: `python -m benchmarks.reading [events] [clean] [--against REVISION]`.

`events` replays a gigabyte of Prebid.js events, beside a loop that only parses its lines.
`clean` fits plain Parquet and CSV, beside the code of an earlier revision.
"""

import argparse
import compileall
import json
import math
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.logs import exchange_log
from benchmarks.speed import AUCTIONS, peer, shown
from benchmarks.timing import WORK, in_turn, print_machine, print_table, reservekit, verdict

ROOT = Path(__file__).parents[1]
RELEASE = "5760c94"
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
        verdict(ours.seconds / loop.seconds, 1.5),
        verdict(ours.megabytes / 1e3, 1),
    ]
    print_table(["Events", "reservekit", "`json.loads` loop", "Time ratio", "Peak / 1 GB"], [row])


def code_of(revision: str) -> Path:
    folder = WORK / f"code-{revision}"
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", revision, "reservekit"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def clean(revision: str) -> None:
    folders, rows = {"now": ROOT, "before": code_of(revision)}, []
    for folder in folders.values():
        compileall.compile_dir(folder / "reservekit", quiet=1)
    logs = {
        form: exchange_log(AUCTIONS, form) for form in ("grouped", "shuffled", "csv", "text-ids")
    }
    logs |= {f"small {form}": exchange_log(2_000, form) for form in ("grouped", "csv")}
    for form, log in logs.items():
        commands = {
            name: [
                *("env", f"PYTHONPATH={folder}", "HOME=/nonexistent"),
                *(sys.executable, "-P", "-m", "reservekit"),
                *("optimize-single", str(log), "--by", "slot", "--holdout", "0"),
                *("--pooling", "none"),
                *("-o", str(WORK / f"{name}.csv")),
            ]
            for name, folder in folders.items()
        }
        # The same code twice shows how far noise alone moves a ratio.
        rounds = 25 if form.startswith("small") else 5
        now, before, again = in_turn(commands | {"again": commands["before"]}, rounds).values()
        if (WORK / "now.csv").read_bytes() != (WORK / "before.csv").read_bytes():
            raise SystemExit(f"the two revisions give different tables for the {form} log")
        ratios = [f"{each.seconds / before.seconds:.2f}" for each in (now, again)]
        rows.append([form, shown(now), shown(before), *ratios])
    print_table(["Log", "Now", revision, "Time ratio", "Same code twice"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["events", "clean"])
    parser.add_argument("--against", default=RELEASE, metavar="REVISION")
    given = parser.parse_args()
    parts = {"events": events, "clean": lambda: clean(given.against)}
    print_machine()
    for chosen in given.parts:
        parts[chosen]()
