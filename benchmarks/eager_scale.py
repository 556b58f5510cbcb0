"""`optimize-eager-lp` on synthetic logs of up to ten million auctions, beside HiGHS on 1,000.

    python -m benchmarks.eager_scale [scale] [segments] [past-memory]

HiGHS's time depends greatly on the bids and the grid, so it is given for three LPs. The first is
what `--method lp` builds by default on the same kind of log.
"""

import json
import sys
import time
from pathlib import Path

import scipy.optimize  # noqa: F401  (loaded here, so that the LP's time does not include it)

import reservekit
from benchmarks import timing
from benchmarks.logs import write
from reservekit.jobs.options.fitting import FitOptions
from reservekit.jobs.steps.fitting import Fitting
from reservekit.market.policies.policy import Needs
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.grid import price_grid
from reservekit.solvers.eager.lp import count_variables, solve_lp
from reservekit.solvers.eager.rows import build_problem

LPS = [("exchange", "quantile"), ("lognormal", "even"), ("exchange", "even")]
HEADER = ["Auctions", "Segments", "Seconds", "Peak MB", "Certified ratio", "Lift", "Lazy's lift"]


def exchange_log(auctions: int, slots: int) -> Path:
    path = timing.WORK / f"eager-{auctions}-{slots}.parquet"
    if not path.exists():
        timing.WORK.mkdir(parents=True, exist_ok=True)
        market = {"auctions": auctions, "bidders": 50, "bids_per_auction": 5, "slots": slots}
        write(reservekit.generate_batches("exchange", **market).batches, path)
    return path


def solve(
    auctions: int, slots: int = 20, by_slot: bool = False, limit: str | None = None
) -> tuple[timing.Cost, list[str]]:
    """The cost of the whole command, and its line of the table."""
    log, saved = exchange_log(auctions, slots), timing.WORK / "eager-report.json"
    options = ["--holdout", 0, "-o", timing.WORK / "eager-floors.csv", "--report", saved]
    options += ["--pooling", "none", *["--by", "slot"] * by_slot]
    options += ["--memory-limit", limit, "--temp-dir", timing.WORK] if limit else []
    cost = timing.measure(timing.reservekit("optimize-eager-lp", log, *options))
    report = json.loads(saved.read_text())
    revenue = report["revenue"]
    ratio = revenue["certified_ratio"]
    return cost, [
        f"{auctions:,}",
        f"{report['input'].get('segments', 1):,}",
        f"{cost.seconds:.1f}",
        f"{cost.megabytes:,.0f}",
        f"{ratio:.4f}",
        f"{revenue['lift']:.2%}",
        f"{report['baselines']['lazy'] / revenue['baseline'] - 1:.2%}",
    ]


def highs(scenario: str, spacing: str) -> tuple[int, float]:
    """Variables and seconds for 1,000 auctions in which all 10 bidders bid, on 30 prices."""
    log = reservekit.generate(scenario, auctions=1000, bidders=10, bids_per_auction=10).table
    fitting = Fitting.start(
        "optimize-eager-lp", FitOptions(log), Needs(bidders=True, all_bids=True)
    )
    _, problem, allowed = build_problem(fitting.log.collect(), fitting.spec)
    grid = price_grid(problem, allowed, 30, spacing)
    start = time.perf_counter()
    if solve_lp(problem, grid, Clock()) is None:
        raise SystemExit("HiGHS found no optimum")
    return int(count_variables(problem, grid).sum()), time.perf_counter() - start


def scale() -> None:
    (small, small_line), (large, large_line) = solve(100_000), solve(1_000_000)
    timing.print_table(HEADER, [small_line, large_line])
    print(f"Ten times the auctions: {large.seconds / small.seconds:.2f}")
    print(f"Peak GB: {large.megabytes / 1000:.2f}\n")
    lines = []
    for lp in LPS:
        variables, seconds = highs(*lp)
        lines.append([*lp, f"{variables:,}", f"{seconds:.1f}", f"{large.seconds / seconds:.2f}"])
    timing.print_table(["Bids", "Grid", "Variables", "HiGHS seconds", "A million / HiGHS"], lines)


def segments() -> None:
    timing.print_table(HEADER, [solve(1_000_000, 5_000, by_slot=True)[1]])


def past_memory() -> None:
    runs = [solve(10_000_000, limit="4GB"), solve(10_000_000, 5_000, by_slot=True, limit="4GB")]
    timing.print_table(HEADER, [line for _, line in runs])
    print(f"Peak GB: {max(cost.megabytes for cost, _ in runs) / 1000:.2f}\n")


if __name__ == "__main__":
    parts = {"scale": scale, "segments": segments, "past-memory": past_memory}
    timing.print_machine()
    for name in sys.argv[1:] or parts:
        parts[name]()
