"""Sixty nights of each job that `init` writes, run through make: `python -m benchmarks.nightly`.

The first log is bare. Prices fall by 40% on night 20. One log never comes, one is sent twice, and
one run is killed and not run again until the next night. The markets are synthetic.
"""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from tests.support.nights import AdServer, FirstPrice, SecondPrice, make

NIGHTS, FALL, MISSING, TWICE, KILLED = 60, 20, 33, 41, 50
MARKETS = {"second-price": SecondPrice, "first-price": FirstPrice}
WORTH_NAMING = 0.03
"""A table counts as losing if it truly earns this share less than the control."""


def kill_a_run(job, after):
    """SIGKILL for make and all that it started."""
    command = ["make", "-s", "-C", str(job), "nightly"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as running:
        time.sleep(after)
        assert running.poll() is None, "the run ended before it could be killed"
        os.killpg(running.pid, signal.SIGKILL)


def play(kind, seed, auctions, folder):
    market = MARKETS[kind](seed)
    server, nights, seconds = AdServer(market, folder, auctions, seed), [], []
    for night in range(1, NIGHTS + 1):
        log, served = server.serve(night, 0.6 if night >= FALL else 1.0)
        if night != MISSING:
            server.deliver(log, night)
        if night == TWICE:
            server.deliver(log, night, "-again")
        if night == 1:
            by = [word for key in market.by for word in ("--by", key)]
            init = ["init", server.logs, "--dir", server.job, *by, *market.options]
            subprocess.run(
                [sys.executable, "-m", "reservekit", *init], check=True, capture_output=True
            )
        if night == KILLED:
            kill_a_run(server.job, server.random.uniform(0.2, 0.8) * min(seconds[-9:]))
            nights.append((served, None))
            continue
        started, ran = time.perf_counter(), make(server.job)
        seconds.append(time.perf_counter() - started)
        assert ran.returncode == 0, f"{kind}, seed {seed}, night {night}: {ran.stderr}"
        nights.append((served, ran.stdout + ran.stderr))
    return nights, json.loads((server.job / "monitor.json").read_text())["live"]["cumulative"]


def judge(nights, total):
    """Ordinary nights are all but the first two of the fall, the missing log's and the kill's."""
    served, said = zip(*nights, strict=True)
    codes = [re.findall(r"\[([a-z-]+)\]", text or "") for text in said]
    losing = [n for n, s in enumerate(served) if s.floors < (1 - WORTH_NAMING) * s.control]
    starts = [n for n in losing if n - 1 not in losing]
    waits = [
        next((k + 1 for k, c in enumerate(codes[n:]) if "losing" in c), np.inf) for n in starts
    ]
    ordinary = [n for n in range(NIGHTS) if n + 1 not in (FALL, FALL + 1, MISSING, KILLED)]
    counted = [s for n, s in enumerate(served, 1) if n != MISSING]
    truth = sum(s.auctions * (s.floors - s.control) for s in counted)
    return {
        "share of the best": sum(s.overall for s in served[1:]) / sum(s.best for s in served[1:]),
        "share with no floors": sum(s.control for s in served[1:])
        / sum(s.best for s in served[1:]),
        "nights that lost": len(losing),
        "nights to name a loss": max(waits, default=0),
        "ordinary nights that printed": sum(bool(said[n]) for n in ordinary),
        "nights paused": sum("job-held" in each for each in codes),
        "gain reported over true": total["gain"] / truth,
        "its interval held": total["money_ci95"][0] <= truth <= total["money_ci95"][1],
        "printed": {n: c for n, c in enumerate(codes, 1) if said[n - 1]},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5, 6])
    parser.add_argument("--auctions", type=int, default=30_000, help="In a night.")
    parser.add_argument("--keep", type=Path, help="Leave the jobs and their logs in this folder.")
    asked = parser.parse_args()
    runs = [(kind, seed) for seed in asked.seeds for kind in MARKETS]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        root = asked.keep or Path(scratch)
        played = pool.map(lambda run: play(*run, asked.auctions, root / f"{run[0]}-{run[1]}"), runs)
        for (kind, seed), (nights, total) in zip(runs, played, strict=True):
            found = judge(nights, total)
            print(f"\n{kind}, seed {seed}")
            for name, value in found.items():
                print(
                    f"  {name}: {f'{value:.3f}' if isinstance(value, float) else value}", flush=True
                )


if __name__ == "__main__":
    main()
