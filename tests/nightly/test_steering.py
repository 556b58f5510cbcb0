"""Pausing, rolling back, overriding and editing a job's floors."""

import os
import shutil

import numpy as np
import polars as pl
import pytest

import reservekit
from benchmarks.truth import look_up
from reservekit.errors import InputError, OutputError, UsageError
from reservekit.live.saved import locked
from reservekit.nightly import night
from reservekit.nightly.folder import JobState
from tests.support.process import ROOT

pytestmark = pytest.mark.slow


def floors_of(job):
    return {name: floors for name, _, _, floors in job.arms()}


def moved(job):
    """Run a night whose prices surely bring a new table."""
    before = job.served
    job.night(3, job.play(3, prices=0.4, auctions=20_000))
    assert job.served != before
    return before


def a_slot(job):
    return job.market.keys["slot"][0]


def test_a_pause_serves_the_control_at_once_and_nights_go_on_measuring(job):
    before, control = job.served, floors_of(job)["control"]
    late = job.play(3)
    job.do("pause")
    paused = job.served
    assert [(name, share) for name, _, share, _ in job.arms()] == [("control", 1.0)]
    assert np.array_equal(floors_of(job)["control"], control)
    assert np.array_equal(look_up(job.read("floors.csv"), job.market.keys), control)
    if job.kind == "first-price":
        [group] = job.read("floors.json")["modelGroups"]
        assert set(group["values"].values()) == set(control)

    assert job.night(3, late) == job.night(4) == ["job-held"]
    assert (job.served, job.state, job.measured[1]["periods"]) == (paused, "paused", 3)
    assert "paused" in (job.job / "statement.html").read_text()
    job.do("resume")
    assert (job.served, job.state) == (before, "running")
    assert job.night(5) == []


def test_a_pause_does_not_wait_for_a_night_and_the_night_does_not_undo_it(job, monkeypatch):
    def pausing(make):
        def paused_meanwhile(*arguments):
            reservekit.job("pause", job.job)
            return make(*arguments)

        return paused_meanwhile

    for name in ("fitted_table", "tuned_table"):
        monkeypatch.setattr(night, name, pausing(getattr(night, name)))
    job.night(3, job.play(3, prices=0.4))
    assert (list(floors_of(job)), job.state) == (["control"], "paused")
    with locked(str(job.job / "history.json")), pytest.raises(OutputError, match="another run"):
        job.do()


def test_a_rollback_holds_until_resume_and_the_rejected_table_stays_out(job):
    before, rejected = moved(job), job.served
    job.do("rollback")
    assert job.served == before
    assert (job.job / "undone/floors.csv").read_bytes() == rejected["floors.csv"]
    assert "job-held" in job.do()
    assert job.served == before
    job.do("resume")
    job.do()
    assert job.served == before


def test_a_rolled_back_job_measures_and_then_goes_on_from_the_restored_table(job):
    before, rejected = moved(job), job.served
    job.do("rollback")
    assert job.night(4, job.play(4, auctions=20_000))[-1] == "job-held"
    assert (job.served, len(job.counts)) == (before, 4)
    job.do("resume")
    job.night(5, job.play(5, auctions=20_000))
    assert (job.served != rejected, job.state) == (True, "running")


def test_with_no_earlier_table_a_rollback_changes_nothing(job):
    with pytest.raises(UsageError, match="no earlier table"):
        for _ in range(4):
            before = job.served
            job.do("rollback")
    assert job.served == before


def test_overrides_hold_in_every_arm_but_the_control_from_the_next_run(job):
    before, slots = floors_of(job), job.market.keys["slot"].to_list()
    rows = f"slot,min,max,pin\n{slots[0]},,,0\n{slots[1]},7,,\n{slots[2]},,,1.234\n*,,0.11,\n"
    (job.job / "overrides.csv").write_text(rows)
    for log in (None, 3, 4):
        said = job.do() if log is None else job.night(log)
        assert set(said) <= {"stale-log", "losing"}
        now = floors_of(job)
        assert np.array_equal(now.pop("control"), before["control"])
        for floors in now.values():
            assert floors[:3].tolist() == [0, 7, 1.234]
            assert 0 < floors[3:].min() <= floors[3:].max() <= 0.11
    (job.job / "overrides.csv").unlink()
    job.do()
    assert all(
        floors[0] > 0 and floors[1] < 7
        for arm, floors in floors_of(job).items()
        if arm != "control"
    )


def test_a_contracted_minimum_comes_before_an_override(job):
    (job.job / "least.csv").write_text(f"slot,reserve\n{a_slot(job)},0.3\n")
    job.configure('# min-reserves = "minimums.csv"', 'min-reserves = "least.csv"')
    (job.job / "overrides.csv").write_text("pin\n0\n")
    job.do()
    assert all(
        floors[0] == 0.3 and not floors[1:].any()
        for arm, floors in floors_of(job).items()
        if arm != "control"
    )


def test_a_mistake_in_the_overrides_fails_the_night_and_not_a_pause(job):
    before = job.served
    (job.job / "overrides.csv").write_text(f"slot,pin\n{a_slot(job).upper()},1\n")
    assert "misspelt-keys" in job.do()
    before = job.served
    (job.job / "overrides.csv").write_text("slot,pin\ntop,cheap\n")
    with pytest.raises(InputError, match="cheap"):
        job.night(3)
    assert (job.served, len(job.counts)) == (before, 3)
    job.do("pause")
    assert list(floors_of(job)) == ["control"]


def edit(job, name, rows, reserve):
    table = job.read(name)
    table.with_columns(reserve=pl.when(rows).then(reserve).otherwise("reserve")).write_csv(
        job.job / name
    )


def test_a_floor_that_is_edited_by_hand_stays(job):
    (job.job / "overrides.csv").write_text("slot,max,note\nunseen,9,keep this\n")
    job.do()
    rows = pl.col("slot") == a_slot(job)
    if job.kind == "first-price":
        rows &= pl.col("arm") == "high"
    else:
        rows &= pl.col("site") != "*"
    edit(job, "floors.csv", rows, 2.5)
    assert "job-files" in job.night(3)
    assert "job-files" not in job.night(4)
    assert {floors[0] for arm, floors in floors_of(job).items() if arm != "control"} == {2.5}
    assert job.read("overrides.csv").select("slot", "max", "pin", "note").rows() == [
        ("unseen", 9, None, "keep this"),
        (a_slot(job), None, 2.5, None),
    ]
    assert job.state == "running"


def test_a_table_that_is_only_saved_again_is_no_edit(job):
    before = job.served
    job.table.reverse().write_csv(job.job / job.market.serves, separator=";")
    assert job.do() == ["stale-log"]
    assert job.served == before


def test_serving_the_control_by_hand_is_a_pause(job):
    shutil.copy(job.job / "before.csv", job.job / job.market.serves)
    assert {"job-files", "job-held"} <= set(job.do())
    assert (job.night(3), job.state) == (["job-held"], "paused")
    job.do("resume")
    assert job.night(4) == []


def test_an_ad_server_that_serves_only_the_control_fails_no_night(job, monkeypatch):
    [(name, label, _, floors)] = [arm for arm in job.arms() if arm[0] == "control"]
    with monkeypatch.context() as patch:
        patch.setattr(job, "arms", lambda: [(name, label, 1.0, floors)])
        job.night(3)
        job.night(4)
    assert job.night(5) == []
    assert job.measured[1]["periods"] == 3


@pytest.mark.parametrize("change", ["fallback", "every", "broken", "two prices"])
def test_any_other_edit_is_left_alone_until_resume(job, change):
    before, path = job.served, job.job / job.market.serves
    if change == "broken":
        path.write_text("not a table")
    elif change == "two prices":
        rows = (pl.col("slot") == a_slot(job)) & (pl.col("arm") != "control")
        rows &= (pl.col("arm") == "low") | (job.kind == "first-price")
        edit(job, job.market.serves, rows, pl.col("reserve") + 1)
    else:
        rows = (pl.col("slot") == "*") | (change == "every")
        edit(job, job.market.serves, rows & (pl.col("arm") != "control"), pl.col("reserve") + 1)
    edited = job.served
    job.send(3, job.days[2].with_columns(pl.col("time") + pl.duration(days=1)))
    assert "job-held" in job.do()
    assert (job.served, job.state, len(job.counts)) == (edited, "edited", 3)
    job.do("resume")
    assert job.served == before
    assert (job.job / "undone" / path.name).read_bytes() == edited[path.name]


def spoiled(job, day, share):
    """A day on which the auctions with floors lose this share of their bids."""
    log = job.play(day)
    is_lost = (pl.col("auction_id").hash(1) % 100 < 100 * share) & ~pl.col("arm").str.starts_with(
        "control"
    )
    return log.with_columns(bid=pl.when(~is_lost).then("bid"))


def test_a_job_that_keeps_losing_pauses_itself_and_is_judged_afresh_after_resume(job):
    for day in (3, 4):
        job.night(day, spoiled(job, day, 0.6))
        assert job.state == "running"
    assert "job-held" in job.night(5, spoiled(job, 5, 0.6))
    assert any("paused itself" in each["message"] for each in job.result.report["warnings"])
    assert (job.state, list(floors_of(job))) == ("paused-itself", ["control"])
    job.do("resume")
    job.night(6, spoiled(job, 6, 0.6))
    assert job.state == "running"


def test_a_key_can_be_added_without_losing_what_was_learned(job):
    before, measured = floors_of(job), job.measured[1]
    for day in (0, 1, 2):  # The logs so far have no such column.
        job.path(day).unlink()
    job.configure('"slot"]', '"slot", "device"]')
    keys = job.market.keys
    keys = job.market.keys = keys.with_columns(
        device=pl.Series(["phone", "desk"] * (len(keys) // 2))
    )
    assert {*job.night(3), *job.night(4)} <= {"page-function"}
    assert job.measured[1]["periods"] == measured["periods"] + 2
    for (arm,), rows in job.table.partition_by("arm", as_dict=True).items():
        assert np.median(look_up(rows, keys)) == pytest.approx(np.median(before[arm]), rel=0.5)
    if job.kind == "first-price":
        assert {"phone", "desk"} <= set(job.table["device"])
        assert (
            job.table["auctions"].max() >= job.read("earlier/000003/floors.csv")["auctions"].max()
        )


def test_the_command_line_prints_only_what_needs_saying(job, cli):
    job.send(3)
    assert cli("job", "run", job.job, "-q") == type(cli("--version"))(0, "", "")
    status = cli("job", "status", job.job, "--since", "last-1d", "--html", "day.html")
    assert (status.code, status.out.splitlines()[0][:19]) == (0, "The job is running.")
    assert status.out != cli("job", "status", job.job).out
    assert cli("job", "pause", job.job).code == 0
    ran = cli("job", "run", job.job, "-q", "--mute", "stale-log")
    assert (ran.code, ran.err[:18]) == (0, "warning [job-held]")
    assert cli("job", "run", job.job, "--fail-on", "job-held").code == 4
    job.configure("keep = 30", 'fail-on = ["stale-log"]')
    ran = cli("job", "run", job.job, "-q")
    assert (ran.code, ran.err.count("warning [stale-log]")) == (4, 1)
    assert "reservekit.toml" in cli("job", "run", job.logs).err


def test_every_change_is_published_once(job, tmp_path):
    (site := tmp_path / "site").mkdir()
    job.configure("[diff]", f'[publish]\nto = "{site}"\nfiles = ["floors.csv"]\n[diff]')
    for action in ("run", "pause", "resume"):
        job.do(action)
        assert (site / "floors.csv").read_bytes() == job.served["floors.csv"]
    changed = (site / "floors.csv").stat().st_mtime_ns
    job.do()
    assert (site / "floors.csv").stat().st_mtime_ns == changed


def test_a_key_that_prebid_would_not_know_is_refused_before_anything_is_learned(cli, tmp_path):
    def day(number, *served):
        path, date = f"logs/{number}.jsonl", f"2026-01-0{number}"
        assert (
            cli(
                "generate",
                "--scenario",
                "prebid",
                "--auctions",
                600,
                "--date",
                date,
                *served,
                "-o",
                path,
            ).code
            == 0
        )

    (tmp_path / "logs").mkdir()
    day(1)
    assert cli("init", "logs", "--dir", "job", "--by", "adUnitCode").code == 0
    assert cli("job", "run", "job").code == 0
    day(2, "--reserves", "job/floors.json")
    config, state = tmp_path / "job/reservekit.toml", tmp_path / "job/tuner.json"
    text, before = config.read_text(), state.read_bytes()
    config.write_text(text.replace('"adUnitCode"]', '"adUnitCode", "currency"]'))
    ran = cli("job", "run", "job")
    assert (ran.code, 'custom-field = ["currency"]' in ran.err, state.read_bytes()) == (
        2,
        True,
        before,
    )
    config.write_text(text.replace('"adUnitCode"]', '"adUnitCode", "mediaType"]'))
    assert cli("job", "run", "job").code == 0
    assert "mediaType" in (tmp_path / "job/floors.json").read_text()
    assert cli("job", "rollback", "job").code == 0


@pytest.mark.parametrize("lost", ["earlier", "job.json", "history.ledger"])
def test_a_job_goes_on_as_before_without_a_part_of_its_folder(job, twin, lost):
    (shutil.rmtree if (job.job / lost).is_dir() else os.unlink)(job.job / lost)
    assert job.night(3) == twin.night(3)
    assert (job.served, job.measured) == (twin.served, twin.measured)


def test_a_state_of_version_1_opens(tmp_path, monkeypatch):
    shutil.copy(ROOT / "tests/frozen/job-v1.json", tmp_path / "job.json")
    monkeypatch.chdir(tmp_path)
    state = JobState.load()
    assert (state.table, state.hold, state.rejected) == (2, None, ("37a329151d044a98",))
    assert state.served["floors.json"] == "531c330703387ee5"


@pytest.mark.parametrize("row", ["*,20,", "*,,0.02", "Slot_0,,1"])
def test_a_mistyped_override_that_is_taken_back_leaves_no_trace(job, row):
    def floors():
        return job.table.drop("round", strict=False)

    before = floors()
    (job.job / "overrides.csv").write_text(f"slot,min,max\n{row}\n")
    job.do()
    assert not floors().equals(before)
    (job.job / "overrides.csv").write_text("slot,min,max\n")
    job.do()
    assert floors().equals(before)


def test_a_pause_reads_no_log_even_if_the_nights_compare_tables_on_one(job):
    job.configure("logs = []", 'logs = ["nowhere"]')
    job.do("pause")
    assert list(floors_of(job)) == ["control"]


def test_floors_that_were_put_in_the_folder_before_the_first_table_are_left_alone(job):
    shutil.rmtree(job.job)
    job.init()
    for day in (1, 2):
        job.path(day).unlink()
    (job.job / "floors.csv").write_text(mine := "reserve\n1\n")
    assert "job-held" in job.do()
    assert (job.job / "floors.csv").read_text() == mine
    job.do("resume")
    job.do()
    assert (len(floors_of(job)), (job.job / "undone/floors.csv").read_text()) == (3, mine)
