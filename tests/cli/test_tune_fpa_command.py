import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from filelock import FileLock

from tests.support.live_market import serve, share_of_best

FILES = ("--state", "state.json", "-o", "arms.csv", "--report", "report.json")
STEP = ("tune-fpa", "log.csv", "--floor-col", "floor", *FILES)

KILLED_BEFORE_A_RENAME = """
import os, pathlib, sys
from reservekit.cli.main import run
left, rename = [int(sys.argv[1])], pathlib.Path.replace
def replace(self, target):
    left[0] -= 1
    return os.kill(os.getpid(), 9) if left[0] < 0 else rename(self, target)
pathlib.Path.replace = replace
run(sys.argv[2:])
"""


def files():
    return {name: Path(name).read_bytes() for name in ("state.json", "arms.csv")}


@pytest.fixture
def started(cli):
    start = ("--initial-reserve", 0.5, "--by", "slot", "--control-share", 0)
    assert cli("tune-fpa", *FILES, *start).code == 0
    log = serve(pl.read_csv("arms.csv"), {"a": 1, "b": 3}, 500, np.random.default_rng(0))
    log.write_csv("log.csv")
    return log


@pytest.mark.slow
def test_it_reaches_the_best_and_follows_a_shift(cli, started):
    random, sizes = np.random.default_rng(1), []
    for scales in ({"a": 1, "b": 3}, {"a": 2, "b": 1.5}):
        for _ in range(20):
            serve(pl.read_csv("arms.csv"), scales, 2000, random).write_csv("log.csv")
            assert cli(*STEP).code == 0
        sizes.append(Path("state.json").stat().st_size)
        for row in json.loads(Path("report.json").read_text())["learning"]["reserves"][1:]:
            assert share_of_best(row["reserve"], scales[row["slot"]]) >= 0.95
    assert sizes[1] - sizes[0] < 20 * 25


def test_the_same_log_steps_once_in_any_order_and_format(cli, started):
    cli(*STEP)
    once, report = files(), json.loads(Path("report.json").read_text())
    started.reverse().write_parquet("log.parquet")
    ran = cli("tune-fpa", "log.parquet", "--floor-col", "floor", *FILES)
    assert (ran.code, files()) == (0, once)
    assert "repeated-log" in ran.err
    again = json.loads(Path("report.json").read_text())
    assert again["learning"] == {**report["learning"], "stepped": False}


def test_a_second_run_cannot_step_while_one_holds_the_state(cli, started):
    before = files()
    with FileLock("state.json.lock"):
        ran = cli(*STEP)
    assert (ran.code, files()) == (5, before)
    assert "another run holds" in ran.err


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_run_after_a_kill_gives_what_a_clean_run_gives(cli, started, renames):
    before = files()
    cli(*STEP)
    clean = files()
    for name, content in before.items():
        Path(name).write_bytes(content)
    command = [sys.executable, "-c", KILLED_BEFORE_A_RENAME, str(renames), *STEP]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert files()["arms.csv"] == before["arms.csv"]
    assert (cli(*STEP).code, files()) == (0, clean)


def test_a_refused_log_changes_nothing(cli, started):
    before = files()
    started.with_columns(floor=9.0).write_csv("log.csv")
    assert (cli(*STEP).code, files()) == (3, before)


@pytest.mark.parametrize(("control", "absent"), [(True, "a probe"), (False, "the control")])
def test_a_missing_lift_names_the_arm_with_no_auctions(cli, control, absent):
    cli("tune-fpa", *FILES, "--initial-reserve", 0.5, "--control-share", 0.2)
    arms = pl.read_csv("arms.csv").filter((pl.col("arm") == "control") == control)
    serve(arms, {"a": 1}, 200, np.random.default_rng(0)).write_csv("log.csv")
    assert f"no lift can be given, as no auction ran at {absent}" in cli(*STEP).err
