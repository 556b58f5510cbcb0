"""Speed and memory against the peers: `python -m benchmarks.speed [PART...]`.

Every figure is a whole process, and every ratio comes from commands run in turn.
"""

import json
import math
import sys
from pathlib import Path

import polars as pl

from benchmarks.logs import (
    KEYS,
    exchange_log,
    in_files,
    realistic_log,
    table_of_rules,
    with_floors_and_users,
)
from benchmarks.timing import WORK, Cost, in_turn, print_machine, print_table, reservekit

AUCTIONS = 4_000_000
FORMS = ("grouped", "shuffled", "csv", "text-ids")


def fit(
    log: Path, *options: object, command: str = "optimize-single", name: str = "ours"
) -> list[str]:
    """The exact optimum by slot, which is what the peers compute."""
    outputs = ["-o", WORK / f"{name}.csv", "--report", WORK / f"{name}.json"]
    return reservekit(command, log, "--by", "slot", "--pooling", "none", *outputs, *options)


def nightly_fit(
    log: Path, *options: object, command: str = "optimize-single", name: str = "nightly"
) -> list[str]:
    keys = [word for key in KEYS[1:] for word in ("--by", key)]
    recipe = ["--time-col", "time", "--min-auctions", "auto", "--tick", 0.01]
    return fit(log, *keys, *recipe, *options, command=command, name=name)


def default_fit(log: Path, name: str) -> list[str]:
    outputs = ["-o", WORK / f"{name}.csv", "--report", WORK / f"{name}.json"]
    return reservekit("optimize-single", log, "--by", ",".join(KEYS), *outputs)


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


def require_same_nightly_job() -> None:
    """DuckDB draws other folds, so it may keep a few more or fewer segments."""
    theirs, ours = (pl.read_csv(WORK / f"{name}.csv") for name in ("duckdb", "nightly"))
    both = ours.join(theirs, left_on=pl.concat_str(KEYS, separator="/"), right_on="segment")
    lift = json.loads((WORK / "nightly.json").read_text())["holdout"]["lift"]
    agree = (both["auctions"] == both["auctions_right"]).all() and len(both) > 0.8 * len(ours)
    agree = agree and (both["reserve"] == both["reserve_right"]).mean() > 0.99
    if not (agree and math.isclose(lift, theirs["held_out_lift"][0], rel_tol=0.05)):
        raise SystemExit("reservekit and DuckDB disagree on the nightly job")


def nightly() -> None:
    log, copied = realistic_log(AUCTIONS), WORK / "copy.parquet"
    jobs = {
        "`optimize-single`": nightly_fit(log),
        "`optimize-lazy`": nightly_fit(log, command="optimize-lazy", name="lazy"),
    }
    applied = reservekit("apply", log, "--reserves", WORK / "nightly.csv", "-o", copied)
    others = {"Bare scan": peer("scan", log), "apply": applied, "copy": peer("copy", log, copied)}
    costs = in_turn(jobs | others, rounds=5)
    costs |= in_turn({"DuckDB": peer("duckdb-nightly", log, WORK / "duckdb.csv")}, rounds=1)
    require_same_nightly_job()
    scans = {title: cost.seconds / costs["Bare scan"].seconds for title, cost in costs.items()}
    rows = [[t, shown(costs[t]), f"{scans[t]:.2f}"] for t in (*jobs, "DuckDB", "Bare scan")]
    print_table(["Job", "Cost", "Scans"], rows)
    print(f"GB for `optimize-single`: {costs['`optimize-single`'].megabytes / 1000:.2f}")
    ours, theirs = costs["apply"], costs["copy"]
    ratio = f"{ours.seconds / theirs.seconds:.2f}"
    print(f"`apply`: {shown(ours)}. A polars read and write: {shown(theirs)}. Ratio: {ratio}\n")


def defaults() -> None:
    """With no option but `--by`. Each log is set against a scan of all its own columns."""
    rows = []
    for size in (AUCTIONS // 2, AUCTIONS):
        logs = {
            "Times": realistic_log(size),
            "Times, floors and users": with_floors_and_users(size),
        }
        for title, log in logs.items():
            commands = {"ours": default_fit(log, "default"), "scan": peer("scan", log)}
            ours, scan = in_turn(commands, rounds=5).values()
            read = json.loads((WORK / "default.json").read_text())["input"]
            used = [
                read["time_column"],
                *[read["floor_column"], read["unit_columns"]] * ("users" in title),
            ]
            if not all(used):
                raise SystemExit(f"the default fit did not find every column of {log.name}")
            scans = f"{ours.seconds / scan.seconds:.2f}"
            rows.append([title, f"{read['bids']:,}", shown(ours), shown(scan), scans])
    print_table(["Log", "Bids", "`optimize-single`", "Bare scan", "Scans"], rows)


def peers() -> None:
    rows = []
    for form in FORMS:
        log = exchange_log(AUCTIONS, form)
        costs = in_turn(
            {
                "ours": fit(log, "--holdout", 0),
                "duckdb": peer("duckdb", log, WORK / "duckdb.csv"),
                "scan": peer("scan", log),
            },
            rounds=5,
        )
        costs |= in_turn({"pandas": peer("pandas", log, WORK / "pandas.csv")}, rounds=1)
        require_agreement("duckdb")
        require_agreement("pandas")
        ours, duckdb = costs["ours"], costs["duckdb"]
        rows.append(
            [
                form,
                *(shown(costs[name]) for name in ("ours", "duckdb", "pandas", "scan")),
                f"{ours.seconds / duckdb.seconds:.2f}",
                f"{ours.megabytes / duckdb.megabytes:.2f}",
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
        ),
        "Default holdout / none": (fit(log), single),
        "A million bids in 50,000 slots / in 50": (fit(many), fit(few)),
        "Checked CSV rows / `polars.read_csv`": (
            peer("check-csv", text),
            peer("read-csv", text),
        ),
        "`--help` / `import click`": (
            reservekit("--help"),
            [sys.executable, "-c", "import click"],
        ),
    }
    print_ratios(pairs)


def growth() -> None:
    pairs = {}
    for form, name in (("grouped", "Parquet"), ("csv", "CSV")):
        log = exchange_log(100_000, form)
        many = fit(in_files(log, 2_000), name=f"many-{form}")
        pairs[f"500,000 bids in 2,000 {name} files / in one"] = (many, fit(log))
    exports = [
        reservekit(
            "export-prebid", table_of_rules(rules), "--target", "java", "-o", WORK / "f.json"
        )
        for rules in (200_000, 20_000)
    ]
    print_ratios({**pairs, "A Java export of 200,000 rules / of 20,000": tuple(exports)})
    if len({(WORK / f"{n}.csv").read_bytes() for n in ("ours", "many-grouped", "many-csv")}) > 1:
        raise SystemExit("the many files and the one gave different tables")


def print_ratios(pairs: dict[str, tuple[list[str], ...]]) -> None:
    rows = []
    for title, (first, second) in pairs.items():
        this, that = in_turn({"this": first, "that": second}, rounds=5).values()
        rows.append([title, shown(this), shown(that), f"{this.seconds / that.seconds:.2f}"])
    print_table(["Comparison", "First", "Second", "Ratio"], rows)


def scale() -> None:
    rows = []
    limited, sizes = ["--memory-limit", "2GB", "--temp-dir", WORK], (AUCTIONS, 10 * AUCTIONS)
    jobs = {"realistic": [nightly_fit(realistic_log(size), *limited) for size in sizes]}
    for form in ("grouped", "shuffled"):
        logs = [exchange_log(size, form) for size in sizes]
        jobs[form] = [fit(log, "--holdout", 0, *limited, name=form) for log in logs]
    for form, (small, large) in jobs.items():
        commands = {"small": small, "large": large}
        less, more = in_turn(commands, rounds=3).values()
        peak, ratio = f"{more.megabytes / 2000:.2f}", f"{more.seconds / less.seconds:.2f}"
        rows.append([form, shown(less), shown(more), ratio, peak])
    if (WORK / "grouped.csv").read_bytes() != (WORK / "shuffled.csv").read_bytes():
        raise SystemExit("the grouped and the shuffled log gave different tables")
    print_table(["Log", "20 million bids", "200 million bids", "Time ratio", "Peak / 2 GB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (defaults, nightly, peers, ratios, growth, scale)}
    print_machine()
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
