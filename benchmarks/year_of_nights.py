"""The time and the size of a job over a year of nights: `python -m benchmarks.year_of_nights`.

No log is ever deleted. The folder is copied just before some nights. At the end those nights are
run again in turn, as whole processes, so that the machine's load affects them alike. The markets
are synthetic.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import reservekit
from tests.support.nights import AdServer, FirstPrice, SecondPrice

MARKETS = {"second-price": SecondPrice, "first-price": FirstPrice}
TIMED = (7, 60, 365)


def play(kind, auctions, root):
    market = MARKETS[kind](2)
    server = AdServer(market, root / kind / "live", auctions, 2)
    for night in range(1, max(TIMED) + 1):
        server.deliver(server.serve(night)[0], night)
        if night == 1:
            made = reservekit.init(server.logs, dir=server.job, by=market.by, auction_type=kind)
            server.job.mkdir()
            for name, text in made.table.iter_rows():
                (server.job / name).write_text(text.replace(str(server.logs), "../logs"))
        if night in TIMED:
            shutil.copytree(server.job.parent, root / kind / str(night))
        if reservekit.job("run", server.job).report["job"]["state"] != "running":
            print(f"{kind}: the job paused itself on night {night}, and was resumed")
            reservekit.job("resume", server.job)


def timed_night(before):
    """The seconds that the night takes, and the folder after it."""
    shutil.rmtree(job := before / "again", ignore_errors=True)
    shutil.copytree(before / "job", job)
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "reservekit", "job", "run", job, "-q"], check=True)
    return time.perf_counter() - started, job


def megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=30_000, help="In a night.")
    parser.add_argument("--keep", type=Path, help="Leave the jobs and their logs in this folder.")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = asked.keep or Path(scratch)
        with ProcessPoolExecutor(2) as pool:
            list(pool.map(play, MARKETS, [asked.auctions] * 2, [root] * 2))
        for kind in MARKETS:
            runs = [[timed_night(root / kind / str(night)) for night in TIMED] for _ in range(5)]
            seconds = [median(each for each, _ in own) for own in zip(*runs, strict=True)]
            for night, own, (_, job) in zip(TIMED, seconds, runs[0], strict=True):
                print(
                    f"{kind}, night {night}: {own:.2f} s, {own / seconds[0]:.2f} times night "
                    f"{TIMED[0]}. The folder has {megabytes(job):.1f} MB, of which the ledger has "
                    f"{megabytes(job / 'history.ledger'):.1f}. The logs have "
                    f"{megabytes(job.with_name('logs')):.1f}."
                )


if __name__ == "__main__":
    main()
