"""S3 on loopback against local files, and what a run fetches: `python -m benchmarks.buckets`.

The server is SeaweedFS, which shares the machine's cores with the command.
"""

import os
import tempfile
from pathlib import Path

import polars as pl

from benchmarks.logs import exchange_log, in_files, realistic_log
from benchmarks.speed import AUCTIONS, fit, nightly_fit, shown
from benchmarks.timing import WORK, in_turn, measure, print_machine, print_table
from tests.support import s3


def by_day(log: Path) -> Path:
    """With a column that no job needs, as a real log has many."""
    folder = WORK / f"{log.stem}-by-day"
    if not folder.exists():
        rows = pl.read_parquet(log).with_columns(
            date=pl.col("time").dt.date(), page=pl.col("auction_id").str.reverse()
        )
        rows.write_parquet(aside := folder.with_suffix(".part"), partition_by="date")
        aside.rename(folder)
    return folder


def uploaded(server: s3.Server, log: Path) -> str:
    if log.is_dir():
        return server.upload(log)
    server.put(url := f"{server.folder()}/{log.name}", log.read_bytes())
    return url


def times(server: s3.Server) -> None:
    rows = []
    for name, job, log in (
        ("Realistic Parquet, nightly job", nightly_fit, realistic_log(AUCTIONS)),
        ("The same, a partition a day", nightly_fit, by_day(realistic_log(AUCTIONS))),
        ("Simple Parquet", fit, exchange_log(AUCTIONS)),
        ("Simple CSV", fit, exchange_log(AUCTIONS, "csv")),
        ("Simple Parquet in 200 files", fit, in_files(exchange_log(AUCTIONS), 200)),
        ("Simple Parquet in 2,000 files", fit, in_files(exchange_log(AUCTIONS), 2000)),
        ("Simple CSV in 2,000 files", fit, in_files(exchange_log(AUCTIONS, "csv"), 2000)),
        ("500,000 bids in 2,000 Parquet files", fit, in_files(exchange_log(100_000), 2000)),
    ):
        places = {"local": log, "s3": uploaded(server, log)}
        costs = in_turn({where: job(place, name=where) for where, place in places.items()}, 5)
        if (WORK / "local.csv").read_bytes() != (WORK / "s3.csv").read_bytes():
            raise SystemExit(f"{name}: the two tables differ")
        ratio = f"{costs['s3'].seconds / costs['local'].seconds:.2f}"
        rows.append([name, shown(costs["local"]), shown(costs["s3"]), ratio])
    print_table(["Log", "Local", "S3", "S3 / local"], rows)


def fetched(server: s3.Server) -> None:
    folder, rows = by_day(realistic_log(AUCTIONS)), []
    url, days = uploaded(server, folder), sorted(each.name for each in folder.iterdir())
    whole = sum(file.stat().st_size for file in folder.rglob("*.parquet"))
    for wanted in (days, days[-2:]):
        relay = s3.Relay(server.port)
        os.environ.update(s3.variables(relay.port))
        since = ["--since", wanted[0].removeprefix("date=")] if wanted != days else []
        measure(nightly_fit(url, *since))
        relay.close()
        touched = {
            name.split("/")[2]
            for method in ("GET", "HEAD")
            for name in relay.objects(method)
            if name.endswith(".parquet")
        }
        if touched != set(wanted):
            raise SystemExit(f"the job opened {sorted(touched)}, and its period is {wanted}")
        rows.append(
            [
                " ".join(since) or "The whole log",
                f"{len(touched)} of {len(days)}",
                len(relay.requests),
                f"{relay.sent / 1e6:,.0f} of {whole / 1e6:,.0f} MB",
            ]
        )
    print_table(["Nightly job", "Partitions opened", "Requests", "Fetched"], rows)


def main() -> None:
    print_machine()
    WORK.mkdir(parents=True, exist_ok=True)
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with tempfile.TemporaryDirectory(dir=WORK) as folder, s3.s3_server(Path(folder)) as server:
        os.environ.update(s3.variables(server.port))
        times(server)
        fetched(server)


if __name__ == "__main__":
    main()
