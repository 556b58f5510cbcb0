"""A job folder that release 0.2.0 wrote and ran for four nights goes on with its own Makefile.

Only two things in those folders differ from what the release wrote: the path of the logs is
relative, and the Python that runs the job is `python3`.
"""

import json
import shutil
import sys
from pathlib import Path

import polars as pl
import pytest

from tests.support.nights import make

JOBS = Path(__file__).with_name("release-0.2.0") / "jobs"
RUN = f"RUN={sys.executable} -P -m reservekit"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["first-price", "second-price"])
def test_a_released_job_runs_its_next_night_and_rolls_back(kind, tmp_path):
    shutil.copytree(JOBS / kind, tmp_path, dirs_exist_ok=True)
    job = tmp_path / "job"
    before = json.loads((job / "monitor.json").read_text())["live"]["periods"]
    table = pl.read_csv(job / "floors.csv")
    shutil.copytree(tmp_path / "next", tmp_path / "logs", dirs_exist_ok=True)

    night = make(job, "nightly", RUN)
    assert night.returncode == 0, night.stderr
    after = json.loads((job / "monitor.json").read_text())["live"]["periods"]
    assert len(after) == len(before) + 1
    assert [day["auctions"] for day in after[:-1]] == [day["auctions"] for day in before]
    assert pl.read_csv(job / "floors.csv").columns == table.columns
    if kind == "first-price":
        read = json.loads((job / "report.json").read_text())["input"]
        assert [Path(name).name for name in read["files"]] == ["bids-2025-01-10.parquet"]
        assert pl.read_csv(job / "floors.csv")["round"][0] == table["round"][0] + 1
        assert make(job, "rollback", RUN).returncode == 0
        assert pl.read_csv(job / "floors.csv").equals(table)
