"""Speed and memory against the peers: `python -m benchmarks.speed [PART...]`.

Every figure is a whole process, and every ratio comes from commands run in turn.
"""

import json
import math
import sys
from pathlib import Path

import polars as pl

from benchmarks.logs import exchange_log
from benchmarks.timing import WORK, Cost, in_turn, print_machine, print_table, reservekit, verdict

AUCTIONS = 4_000_000
TARGETS = {"grouped": 0.4, "shuffled": 0.8, "csv": 0.8, "text-ids": 0.8}


def fit(
    log: Path, *options: object, command: str = "optimize-single", name: str = "ours"
) -> list[str]:
    outputs = ["-o", WORK / f"{name}.csv", "--report", WORK / f"{name}.json"]
    return reservekit(command, log, "--by", "slot", *outputs, *options)


def peer(name: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", "benchmarks.peers", name, *map(str, arguments)]


def shown(cost: Cost) -> str:
    return f"{cost.seconds:.2f} s, {cost.megabytes:,.0f} MB"


def require_agreement(name: str) -> None:
    """The peer's revenue is ours. It may pick another of tied reserves, but not a lower one."""
    theirs = pl.read_csv(WORK / f"{name}.csv")
    both = pl.read_csv(WORK / "ours.csv").join(theirs, on="slot")
    ours = json.loads((WORK / "ours.json").read_text())["revenue"]["optimized"]
    same_reserves = (both["reserve"] <= both["reserve_right"]).all() and len(both) == len(theirs)
    if not (same_reserves and math.isclose(ours, theirs["revenue"].sum(), rel_tol=1e-10)):
        raise SystemExit(f"reservekit and {name} disagree")


def peers() -> None:
    rows = []
    for form, target in TARGETS.items():
        log = exchange_log(AUCTIONS, form)
        costs = in_turn(
            {
                "ours": fit(log, "--holdout", 0),
                "duckdb": peer("duckdb", log, WORK / "duckdb.csv"),
                "scan": peer("scan", log),
            }
        )
        costs |= in_turn({"pandas": peer("pandas", log, WORK / "pandas.csv")}, rounds=1)
        require_agreement("duckdb")
        require_agreement("pandas")
        ours, duckdb = costs["ours"], costs["duckdb"]
        rows.append(
            [
                form,
                *(shown(costs[name]) for name in ("ours", "duckdb", "pandas", "scan")),
                verdict(ours.seconds / duckdb.seconds, target),
                verdict(ours.megabytes / duckdb.megabytes, 1),
                *(f"{ours.seconds / costs[name].seconds:.2f}" for name in ("pandas", "scan")),
            ]
        )
    header = ["Log", "reservekit", "DuckDB", "pandas", "Bare scan", "Time / DuckDB"]
    print_table([*header, "Memory / DuckDB", "Time / pandas", "Time / scan"], rows)


def ratios() -> None:
    log, text = exchange_log(AUCTIONS), exchange_log(AUCTIONS, "csv")
    few, many = (exchange_log(200_000, slots=slots) for slots in (50, 50_000))
    single = fit(log, "--holdout", 0)
    pairs = {
        "`optimize-lazy` / `optimize-single`": (
            fit(log, "--holdout", 0, command="optimize-lazy"),
            single,
            1.5,
        ),
        "Default holdout / none": (fit(log), single, 1.4),
        "A million bids in 50,000 slots / in 50": (fit(many), fit(few), 2),
        "Checked CSV rows / `polars.read_csv`": (
            peer("check-csv", text),
            peer("read-csv", text),
            1.5,
        ),
        "`--help` / `import click`": (
            reservekit("--help"),
            [sys.executable, "-c", "import click"],
            3,
        ),
    }
    rows = []
    for title, (first, second, target) in pairs.items():
        this, that = in_turn({"this": first, "that": second}, rounds=5).values()
        rows.append([title, shown(this), shown(that), verdict(this.seconds / that.seconds, target)])
    print_table(["Comparison", "First", "Second", "Ratio"], rows)


def scale() -> None:
    rows = []
    for form in ("grouped", "shuffled"):
        limited = ["--holdout", 0, "--memory-limit", "2GB", "--temp-dir", WORK]
        small, large = (exchange_log(auctions, form) for auctions in (AUCTIONS, 10 * AUCTIONS))
        commands = {
            "small": fit(small, *limited, name="small"),
            "large": fit(large, *limited, name=form),
        }
        less, more = in_turn(commands, rounds=3).values()
        peak, growth = verdict(more.megabytes / 2000, 1), verdict(more.seconds / less.seconds, 12)
        rows.append([form, shown(less), shown(more), growth, peak])
    if (WORK / "grouped.csv").read_bytes() != (WORK / "shuffled.csv").read_bytes():
        raise SystemExit("the grouped and the shuffled log gave different tables")
    print_table(["Log", "20 million bids", "200 million bids", "Time ratio", "Peak / 2 GB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, ratios, scale)}
    print_machine()
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
