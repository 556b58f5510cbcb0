"""Nights of each job on a large log: `python -m benchmarks.large_night`.

Each night is a whole process, and is compared with one that only reads that day's Parquet file with
polars. The markets are synthetic.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import polars as pl

from benchmarks.timing import in_turn, measure, print_machine, print_table, reservekit
from tests.support.nights import AdServer, FirstPrice, SecondPrice

MARKETS = {"second-price": SecondPrice(2, sites=100), "first-price": FirstPrice(2, slots=1000)}
DAYS = 3
SCAN = "import sys, polars; polars.read_parquet(sys.argv[1])"


def nights(market, auctions, folder):
    """Yield a row of the table for each kind of night."""
    server, run = AdServer(market, folder, auctions, 2), reservekit("job", "run", folder / "job")
    for day in range(1, DAYS + 1):
        server.deliver(log := server.serve(day)[0], day)
        if day == 1:
            by = [word for key in market.by for word in ("--by", key)]
            measure(reservekit("init", server.logs, "--dir", server.job, *by, *market.options))
        if day < DAYS:
            measure(run)
    last = max(server.logs.iterdir())
    scan = in_turn({"scan": [sys.executable, "-c", SCAN, str(last)]})["scan"]

    def row(name, cost):
        ratio = cost.seconds / scan.seconds
        return name, f"{cost.seconds:.1f}", f"{ratio:.0f}", f"{cost.megabytes:.0f}"

    yield row(f"a bare scan of {len(log):,} rows", scan)
    yield row("an ordinary night", measure(run))
    shutil.copy(last, last.with_stem(f"{last.stem}-copy"))
    yield row("the last log is copied", measure(run))
    server.deliver(log.with_columns(pl.col("bid") * 1.02), DAYS, "-corrected")
    yield row("every price of a day is corrected", measure(run))
    yield row("a rerun", measure(run))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=1_000_000, help="In a day.")
    auctions = parser.parse_args().auctions
    print_machine()
    for kind, market in MARKETS.items():
        with tempfile.TemporaryDirectory() as scratch:
            header = [kind, "seconds", "times the scan", "peak MB"]
            print_table(header, nights(market, auctions, Path(scratch)))


if __name__ == "__main__":
    main()
