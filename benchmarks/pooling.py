"""What `--pooling auto` earns on thin segments, what it costs on thick ones, and how long it takes.

    python -m benchmarks.pooling [--seeds 10]

Each seed is another synthetic market of `generate --scenario thin`. A share of lift is an integral
over that market, against its best table. Eager reserves have no such integral, so they are set
beside pooled lazy ones, or the exact search, on 500,000 fresh auctions.
"""

import argparse

import numpy as np

import reservekit
from benchmarks import timing
from benchmarks.timing import WORK, in_turn, print_machine, print_table
from benchmarks.truth import Truth

FIT = {"by": ["site", "slot"], "holdout": 0}
JOBS = {
    "single": reservekit.optimize_single,
    "lazy": reservekit.optimize_lazy,
    "eager": reservekit.optimize_eager_lp,
}
COMMANDS = {"single": "optimize-single", "lazy": "optimize-lazy", "eager": "optimize-eager-lp"}
RULES = ("single", "lazy")
DESIGNS = {
    "Levels differ": {"differ": "level"},
    "Spreads differ too": {"differ": "spread"},
    "All alike": {"differ": "none"},
}
THIN, THICK = {"auctions": 60_000}, {"auctions": 300_000, "sites": 1}


def drawn(market, seed=0, **shape):
    return reservekit.generate("thin", market_seed=market, seed=seed, **shape).table


def fresh_lifts(seed, shape, *results):
    fresh = drawn(seed, 10_000 + seed, **{**shape, "auctions": 500_000})
    return [reservekit.evaluate(fresh, each).report["revenue"]["lift"] for each in results]


def shown(values):
    return f"{np.mean(values):.3f} ({min(values):.3f})"


def thin_row(name, seeds):
    shape, found = THIN | DESIGNS[name], []
    for seed in range(seeds):
        log, truth = drawn(seed, seed, **shape), Truth("thin", market_seed=seed, **shape)
        pooled = {rule: job(log, pooling="auto", **FIT) for rule, job in JOBS.items()}
        tables = [
            each.table
            for rule in RULES
            for each in (JOBS[rule](log, min_auctions="auto", **FIT), pooled[rule])
        ]
        eager, lazy = fresh_lifts(seed, shape, pooled["eager"], pooled["lazy"])
        found.append([*map(truth.share_of_lift, tables), eager / lazy])
    return [name, *map(shown, np.transpose(found))]


def thick_row(name, seeds):
    shape, found = THICK | DESIGNS[name], []
    for seed in range(seeds):
        log, truth = drawn(seed, seed, **shape), Truth("thin", market_seed=seed, **shape)
        fits = {r: [j(log, pooling=p, **FIT) for p in ("auto", "none")] for r, j in JOBS.items()}
        shares = [[truth.share_of_lift(each.table) for each in fits[rule]] for rule in RULES]
        lifts = fresh_lifts(seed, shape, *fits["eager"])
        found.append([pooled / exact for pooled, exact in (*shares, lifts)])
    return [name, *map(shown, np.transpose(found))]


def time_row(name, shape, rules):
    WORK.mkdir(parents=True, exist_ok=True)
    drawn(0, **shape).write_parquet(path := WORK / "pooling.parquet")
    cells = [name]
    for rule in COMMANDS:
        if rule not in rules:
            cells.append("")
            continue
        base = timing.reservekit(COMMANDS[rule], path, "--by", "site", "--by", "slot", "-q")
        base += ["-o", str(WORK / "pooling.csv")]
        ways = {"pooled": ["--pooling", "auto"], "thinned": ["--min-auctions", "auto"]}
        costs = in_turn({way: base + own for way, own in ways.items()}, 1 if rule == "eager" else 3)
        pooled = costs["pooled"]
        ratio = f"{pooled.seconds / costs['thinned'].seconds:.2f}"
        cells.append(f"{ratio}: {pooled.seconds:.1f} s, {pooled.megabytes:.0f} MB")
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=["thin", "thick", "time"])
    asked = parser.parse_args()
    print_machine()
    if "thin" in asked.only:
        print("Share of the attainable lift, on 2,000 segments: the mean (and the worst) seed\n")
        header = ["Segments", "Single, --min-auctions auto", "Single, pooled"]
        header += ["Lazy, --min-auctions auto", "Lazy, pooled", "Pooled eager over pooled lazy"]
        print_table(header, (thin_row(name, asked.seeds) for name in DESIGNS))
    if "thick" in asked.only:
        print("Pooled lift over the exact optimum's, on 10 segments and 300,000 auctions\n")
        rows = (thick_row(name, max(asked.seeds // 3, 1)) for name in DESIGNS)
        print_table(["Segments", "Single", "Lazy", "Eager"], rows)
    if "time" in asked.only:
        print("Time over that of --min-auctions auto, for whole processes with a holdout\n")
        sizes = {
            "60,000 auctions, 2,000 segments": (THIN, COMMANDS),
            "300,000 auctions, 10 segments": (THICK, RULES),
            "3,000,000 auctions, 2,000 segments": ({"auctions": 3_000_000}, RULES),
            "300,000 auctions, 20,000 segments": ({"auctions": 300_000, "sites": 2000}, RULES),
        }
        rows = (time_row(name, *own) for name, own in sizes.items())
        print_table(["Log", "Single", "Lazy", "Eager"], rows)


if __name__ == "__main__":
    main()
