"""A job folder that release 0.2.0 wrote and ran for four nights goes on with its own Makefile,
and `job run` adopts it.

Only two things in those folders differ from what the release wrote: the path of the logs is
relative, and the Python that runs the job is `python3`.
"""

import json
import shutil
import sys
from pathlib import Path

import polars as pl
import pytest

import reservekit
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


@pytest.mark.slow
@pytest.mark.parametrize("has_logs", [True, False])
@pytest.mark.parametrize("kind", ["first-price", "second-price"])
def test_job_run_adopts_a_released_job_with_its_whole_history(kind, has_logs, tmp_path):
    shutil.copytree(JOBS / kind, tmp_path, dirs_exist_ok=True)
    job = tmp_path / "job"
    old = (job / "Makefile").read_text().replace("KEEP = 30", "KEEP = 9")
    (job / "Makefile").write_text(old.replace("MAX_CHANGE = 0.5", "MAX_CHANGE = 0.2"))
    before = json.loads((job / "monitor.json").read_text())["live"]
    table = (job / "floors.csv").read_bytes()
    assert reservekit.job("status", job).report["job"]["statement"]["total"]["days_measured"] == 3
    assert not (job / "job.json").exists()

    if has_logs:
        assert "job-files" in [w["code"] for w in reservekit.job("run", job).report["warnings"]]
        assert (job / "floors.csv").read_bytes() == table
    else:
        shutil.rmtree(tmp_path / "logs")
    shutil.copytree(tmp_path / "next", tmp_path / "logs", dirs_exist_ok=True)
    settings = reservekit.job("run", job).report["settings"]
    assert (settings["keep"], settings["max_change"]) == (9, None if kind == "first-price" else 0.2)
    after = json.loads((job / "monitor.json").read_text())["live"]
    sizes = [[day["auctions"] for day in live["periods"]] for live in (before, after)]
    assert (sizes[1][:-1], after["cumulative"]["periods"]) == (sizes[0], 4)
    if not has_logs:
        gains = [[(day["lift"], day["gain"]) for day in own["periods"]] for own in (before, after)]
        assert gains[1][:-1] == gains[0]
    if kind == "first-price":
        learned = pl.read_csv(job / "floors.csv").filter(arm="low")["auctions"].sum()
        assert learned - pl.read_csv(table).filter(arm="low")["auctions"].sum() == sizes[1][-1]

    assert "fit: save" in (job / "Makefile.old").read_text()
    assert make(job, "pause", RUN).returncode == 0
    served = (job / "floors.csv").read_bytes()
    assert (make(job, "nightly", RUN).returncode, (job / "floors.csv").read_bytes()) == (0, served)
    reservekit.job("rollback" if kind == "first-price" else "resume", job)
    assert (job / "floors.csv").read_bytes() == table
