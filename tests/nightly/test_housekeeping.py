"""Whatever happens to its logs, a job ends up where its twin does on one clean delivery."""

import gzip
from datetime import timedelta

import polars as pl
import pytest

from reservekit.errors import InputError

pytestmark = pytest.mark.slow


def compress(path):
    path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def assert_alike(job, twin):
    assert job.measured == twin.measured
    assert job.served == twin.served


def test_old_logs_that_are_compressed_joined_or_overlap_count_once(job, twin):
    compress(job.path(0))
    for day in (1, 2):
        job.path(day).unlink()
    pl.concat([job.days[1], job.days[2]]).write_csv(job.logs / "week.csv")
    overlapping = pl.concat([job.days[2].tail(777), job.play(3)])
    assert job.night(3, overlapping) == twin.night(3) == []
    assert_alike(job, twin)
    assert list(job.counts.values()) == [2000] * 3


def test_the_latest_log_may_be_compressed(job, twin):
    compress(job.path(2))
    job.do()
    assert_alike(job, twin)
    assert job.night(3) == twin.night(3) == []
    assert_alike(job, twin)


def test_a_log_may_be_completed_after_it_was_read(job, twin):
    whole = twin.play(3)
    twin.night(3, whole)
    job.night(3, whole.head(whole.height // 2 + 1))
    assert job.counts != twin.counts
    job.night(3, whole)
    assert job.measured == twin.measured
    assert job.night(4) == []


@pytest.mark.parametrize("ending", [".csv", "-corrected.csv"])
def test_a_corrected_day_takes_the_place_of_the_wrong_one(job, twin, ending):
    right = twin.play(3)
    twin.night(3, right)
    wrong = (
        pl.when(pl.col("arm").str.starts_with("control")).then("bid").otherwise(pl.col("bid") * 1.5)
    )
    job.night(3, right.with_columns(bid=wrong))
    assert job.measured[1]["gain"] > twin.measured[1]["gain"]
    job.send(3, right, ending)
    job.do()
    assert job.measured == twin.measured
    if job.kind == "second-price":
        assert job.served == twin.served


def test_missed_nights_and_a_late_log_reach_the_history(job):
    late = job.play(3)
    for day in range(4, 9):
        job.send(day)
    job.do()
    assert list(job.counts.values()) == [2000] * 7
    job.night(3, late)
    assert list(job.counts.values()) == [2000] * 8
    assert job.measured[1]["periods"] == 8
    if job.kind == "first-price":
        assert (
            sum(each["auctions"] for each in job.read("report.json")["learning"]["evidence"])
            == 16_000
        )


def test_a_small_file_dated_a_year_ahead_changes_nothing(job, twin):
    stray = (
        job.days[2]
        .head(40)
        .with_columns(pl.col("time") + timedelta(365), pl.col("auction_id") + 10**6)
    )
    job.send(367, stray)
    assert len(job.night(3)) == 1
    twin.night(3)
    assert_alike(job, twin)
    assert job.night(4) == twin.night(4)
    assert_alike(job, twin)


def test_a_second_run_changes_no_served_file_and_keeps_the_changes(job):
    job.night(3, job.play(3, prices=0.4, auctions=20_000))
    paths = [job.job / name for name in (*job.served, "changes.csv", "report.json", "history.json")]
    before = [(path.read_bytes(), path.stat().st_mtime_ns) for path in paths]
    job.do()
    assert [(path.read_bytes(), path.stat().st_mtime_ns) for path in paths] == before
    assert job.read("changes.csv").height > 0


@pytest.mark.parametrize("started", ["second-price"], indirect=True)
def test_runs_on_parts_of_one_day_stay_within_the_cap(job):
    before, day = job.read("floors.csv"), job.play(3, prices=0.2, auctions=30_000)
    for part, rows in enumerate(day.iter_slices(day.height // 3 + 1)):
        job.send(3, rows, f"-{part}.csv")
        job.do()
    both = before.join(job.read("floors.csv"), on=job.market.by)
    assert (both["reserve_right"] / both["reserve"]).min() == pytest.approx(0.5, abs=0.02)
    assert (both["reserve_right"] >= both["reserve"] / 2).all()
    assert job.read("changes.csv")["relative"].min() == pytest.approx(-0.5, abs=0.02)
    job.do("rollback")
    assert job.read("floors.csv").equals(before)


def test_a_line_cut_short_is_set_aside_and_many_stop_the_night(job):
    lines = job.play(3).write_csv().splitlines()

    def cut(every):
        return "\n".join(line[:9] if at % every == 7 else line for at, line in enumerate(lines))

    before = job.served
    job.path(3).write_text(cut(10))
    with pytest.raises(InputError, match=job.path(3).name):
        job.do()
    assert job.served == before
    job.do("status")
    assert job.path(3).name in job.result.report["job"]["last_error"]

    assert "last night failed" in (job.job / "statement.html").read_text()

    job.path(3).write_text(cut(10**6))
    assert len(job.do()) == 1
    assert job.read("rejects.csv")["line"].to_list() == [8]
    assert list(job.counts.values())[-1] >= 1999
    assert job.result.report["job"]["last_error"] is None


def test_failed_fetches_of_the_floors_are_reported(job, monkeypatch):
    arms = [(name, label, 0.6 * share, floors) for name, label, share, floors in job.arms()]
    monkeypatch.setattr(job, "arms", lambda: [*arms, ("failed", "", 0.4, 0 * arms[0][3])])
    assert job.night(3) == ["no-floors"]
