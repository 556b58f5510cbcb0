"""Bids a second for each core of the Spark engine, on synthetic Parquet logs.

Each command runs on a tiny log and on a large one. The first shows what any run costs, and the
rate comes from the difference. The tables are checked against the local engine's.
"""

import argparse
import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import WORK, measure, print_machine, print_table, reservekit
from tests.support.spark import connect_server

TINY = 2_000
JOBS = {
    "optimize-single --holdout 0": ["optimize-single", "--holdout", 0, "--pooling", "none"],
    "optimize-lazy": ["optimize-lazy", "--pooling", "none"],
}


def generated(auctions: int) -> tuple[Path, int]:
    """A log, and how many bids it has."""
    from pyarrow.parquet import read_metadata

    path = WORK / f"spark-{auctions}.parquet"
    if not path.exists():
        market = ["--auctions", auctions, "--bidders", 50, "--slots", 200]
        measure(reservekit("generate", *market, "-o", path))
    return path, read_metadata(path).num_rows


def runs(cores: int) -> Iterator[tuple[str, list[object], str]]:
    """Each job's name, arguments and master. The Spark Connect server is already running."""
    yield from ((name, job, f"local[{cores}]") for name, job in JOBS.items())
    with (
        tempfile.TemporaryDirectory() as folder,
        connect_server(Path(folder), secrets.token_hex(16), cores) as url,
    ):
        yield from ((f"{name}, Spark Connect", job, url) for name, job in JOBS.items())


def seconds_on_both(job: list[object], log: Path, master: str) -> tuple[float, float]:
    """Spark's time and the local engine's."""
    spark = ["--engine", "spark", "--spark-master", master]
    tables = WORK / "spark-table.csv", WORK / "spark-table-local.csv"
    on_spark, local = (
        measure(reservekit(*job, log, "--by", "slot", "-o", table, *engine)).seconds
        for table, engine in zip(tables, (spark, []), strict=True)
    )
    if tables[0].read_bytes() != tables[1].read_bytes():
        raise SystemExit(f"the engines' tables differ on {log}")
    return on_spark, local


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=4_000_000)
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    WORK.mkdir(parents=True, exist_ok=True)
    (tiny, few), (large, bids) = generated(TINY), generated(arguments.auctions)
    print_machine()
    rows = []
    for name, job, master in runs(arguments.cores):
        if master.startswith("sc://"):  # A server's first job is slower than any that follows.
            seconds_on_both(job, tiny, master)
        fixed, _ = seconds_on_both(job, tiny, master)
        spark, local = seconds_on_both(job, large, master)
        rate = (bids - few) / (spark - fixed) / arguments.cores
        shown = f"{rate:,.0f}" if spark > 1.2 * fixed else "too few bids to tell"
        rows.append([name, f"{fixed:.1f} s", f"{spark:.1f} s", f"{local:.1f} s", shown])
    header = ["Command", f"Spark, {few:,} bids", f"Spark, {bids:,} bids", "Local engine"]
    print_table([*header, "Bids a second a core"], rows)


if __name__ == "__main__":
    main()
