"""`monitor --history` on a folder of logs that is kept as real folders are."""

import gzip
import json
import os
import shutil
from datetime import timedelta
from pathlib import Path

import polars as pl
import pytest

import reservekit
from tests.support.live_logs import live_log

pytestmark = pytest.mark.slow

DAYS = [live_log(0, 600, day=day).drop("truth") for day in range(8)]
AHEAD = DAYS[0].head(20).with_columns(pl.col("time") + timedelta(days=365))


def repriced(log):
    return log.with_columns((pl.col("top_bid", "second_bid") * 1.25).round(4))


def send(name, *parts):
    """Write a log into the folder, later than every file that is there."""
    (folder := Path("logs")).mkdir(exist_ok=True)
    latest = max((each.stat().st_mtime for each in folder.iterdir()), default=1_741_000_000)
    text = pl.concat(parts).write_csv().encode()
    (folder / name).write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    os.utime(folder / name, (latest + 60,) * 2)


def clean(*days):
    return reservekit.monitor(pl.concat(days), history=Path("none.json")).model


@pytest.fixture(params=["command", "document", pytest.param("result", marks=pytest.mark.slow)])
def night(request, cli):
    """Runs a night as a job does, keeping the history in one of three ways, and returns it."""
    kept = Path("history.json")

    def run():
        nonlocal kept
        if request.param == "command":
            ran = cli("monitor", "logs", "--since", "last-3d", "--history", kept, "-q")
            assert ran.code == 0, ran.err
            return json.loads(kept.read_text())
        result = reservekit.monitor("logs", since="last-3d", history=kept)
        kept = result if request.param == "result" else json.loads(json.dumps(result.model))
        return result.model

    return run


def test_logs_that_are_compressed_joined_or_overlap_count_once(night):
    for number in range(3):
        send(f"{number}.csv", DAYS[number])
    first = night()
    send("0.csv.gz", DAYS[0])
    assert night() == first
    shutil.rmtree("logs")
    send("joined.csv", *DAYS[:3])
    send("dump.csv", DAYS[2].tail(300), DAYS[3])
    assert night() == clean(*DAYS[:4])


def test_the_latest_log_may_be_completed_and_compressed_after_it_was_read(night):
    send("0.csv", DAYS[0])
    send("1.csv", DAYS[1].head(250))
    night()
    send("1.csv", DAYS[1])
    assert night() == clean(*DAYS[:2])
    Path("logs/1.csv").unlink()
    send("1.csv.gz", DAYS[1])
    assert night() == clean(*DAYS[:2])


@pytest.mark.parametrize("name", ["0.csv", "0-again.csv"])
def test_a_day_with_corrected_prices_replaces_the_wrong_one(night, name):
    send("0.csv", DAYS[0])
    send("1.csv", DAYS[1])
    wrong = night()
    send(name, repriced(DAYS[0]))
    assert night() == clean(repriced(DAYS[0]), DAYS[1]) != wrong


def test_missed_nights_and_a_late_log_reach_the_history(night):
    send("0.csv", DAYS[0])
    night()
    for number in (1, 2, 4, 5, 6, 7):
        send(f"{number}.csv", DAYS[number])
    assert night() == clean(*DAYS[:3], *DAYS[4:])
    send("3.csv", DAYS[3])
    assert night() == clean(*DAYS)


def test_a_small_file_dated_a_year_ahead_stays_out(night):
    send("0.csv", DAYS[0])
    send("1.csv", DAYS[1])
    night()
    send("ahead.csv", AHEAD)
    assert night() == clean(*DAYS[:2])
    send("2.csv", DAYS[2])
    assert night() == clean(*DAYS[:3])


def monitored(cli, *words):
    ran = cli("monitor", *words, "--history", "history.json", "--report", "report.json", "-q")
    assert ran.code == 0, ran.err
    return json.loads(Path("report.json").read_text())


def stored_files():
    files = [Path("history.json"), *Path("history.ledger").rglob("*")]
    return {each: each.read_bytes() for each in files if each.is_file()}


def test_this_log_is_the_named_files_within_the_period_even_if_they_were_read_before(cli):
    for number in range(5):
        send(f"{number}.csv", DAYS[number])
    send("morning.csv", DAYS[2].head(200))
    monitored(cli, "logs")
    for logs, period in [
        ("logs/1.csv", {}),
        ("logs/morning.csv", {}),
        ("logs/[0-4].csv", {"since": "last-2d"}),
        ("logs/[0-2].csv", {"since": "last-2d"}),
        ("logs/[0-4].csv", {"since": "2025-03-04T12:00", "until": "2025-03-06"}),
    ]:
        found = monitored(cli, logs, *(f"--{name}={at}" for name, at in period.items()))["live"]
        alone = reservekit.monitor(logs, **period).report["live"]
        for key in ("auctions", "control_auctions", "lift", "gain", "arms"):
            assert found[key] == alone[key]
        assert found["cumulative"]["periods"] == 5


def test_a_rerun_parses_nothing_and_changes_nothing(cli):
    send("0.csv", DAYS[0])
    monitored(cli, "logs")
    send("1.csv", DAYS[1])
    send("2.csv", live_log(0, 600, day=2, prices=0.4).drop("truth"))
    send("3.csv", live_log(0, 600, day=3, prices=0.4).drop("truth"))
    first, files = monitored(cli, "logs"), stored_files()
    for log in Path("logs").iterdir():  # The name, size and time stay, and the content is lost.
        status = log.stat()
        log.write_bytes(b"?" * status.st_size)
        os.utime(log, ns=(status.st_atime_ns, status.st_mtime_ns))
    again = monitored(cli, "logs")
    assert stored_files() == files
    assert again["live"]["periods"] == first["live"]["periods"]
    alarms = [each["code"] for each in first["warnings"]]
    assert "drift" in alarms
    assert sorted(each["code"] for each in again["warnings"]) == sorted([*alarms, "stale-log"])


def test_a_run_that_is_killed_before_it_writes_the_history_is_harmless(cli):
    send("0.csv", DAYS[0].drop("time", "auction_id"))
    monitored(cli, "logs")
    before = Path("history.json").read_bytes()
    send("0.csv", repriced(pl.concat(DAYS[:2])).drop("time", "auction_id"))
    report, files = monitored(cli, "logs"), stored_files()
    Path("history.json").write_bytes(before)
    assert monitored(cli, "logs")["live"] == report["live"]
    assert stored_files() == files


def test_a_failed_run_stores_nothing(cli):
    send("0.csv", DAYS[0])
    words = ["monitor", "logs", "--history", "history.json", "-q"]
    assert cli(*words, "--since", "2026-01-01").code == 3
    assert not Path("history.ledger").exists()
    assert cli(*words).code == 0
    files = stored_files()
    send("1.csv", DAYS[1])
    assert cli(*words, "--since", "2026-01-01").code == 3
    assert cli(*words, "--report", "history.ledger/report.json").code == 2
    assert stored_files() == files


def test_an_old_day_that_lacks_its_floors_is_unmeasured_and_stops_nothing(cli):
    send("0.csv", DAYS[0].drop("floor"))
    send("1.csv", DAYS[1])
    periods = monitored(cli, "logs", "--since", "last-1d")["live"]["periods"]
    assert [each["gain"] is None for each in periods] == [True, False]


def test_files_that_prove_to_have_times_move_to_their_own_days(cli):
    send("a.csv", pl.concat(DAYS[1:3]).rename({"time": "t0"}))
    assert len(monitored(cli, "logs")["live"]["periods"]) == 1
    monitored(cli, "logs", "--time-col", "t0")
    assert json.loads(Path("history.json").read_text()) == clean(*DAYS[1:3])


def test_the_history_may_lie_among_logs_that_a_glob_names(cli):
    Path("logs").mkdir()
    for number in range(2):
        DAYS[number].write_parquet(f"logs/{number}.parquet")
        assert cli("monitor", "logs/**/*.parquet", "--history", "logs/h.json", "-q").code == 0
    assert json.loads(Path("logs/h.json").read_text()) == clean(*DAYS[:2])
    assert reservekit.monitor("logs/**/*.parquet").report["input"]["auctions"] == 1200


def test_another_setting_measures_the_open_days_again(cli):
    for number in range(3):
        send(f"{number}.csv", DAYS[number])
    monitored(cli, "logs")
    found = monitored(cli, "logs/2.csv", "--seller-value", "0.3")["live"]
    assert (
        found["periods"] == reservekit.monitor("logs", seller_value=0.3).report["live"]["periods"]
    )


def test_a_period_heads_the_report_unless_it_is_a_config_file_s_last_days(cli):
    for number in range(5):
        send(f"{number}.csv", DAYS[number])
    whole = monitored(cli, "logs")["live"]
    chosen = monitored(cli, "logs", "--since", "last-3d")["live"]
    assert (whole["in_period"], chosen["cumulative"]) == (None, whole["cumulative"])
    gains = [each["gain"] for each in chosen["periods"]]
    assert chosen["in_period"]["gain"] == pytest.approx(sum(gains[2:]))
    Path("job.toml").write_text('[monitor]\nsince = "last-3d"\n')
    nightly = monitored(cli, "logs", "--config", "job.toml")["live"]
    assert (nightly["in_period"], nightly["auctions"]) == (None, chosen["auctions"])
    assert "over 5 days" in nightly["summary"] and "over 5 days" not in chosen["summary"]
    asked = monitored(cli, "logs", "--config", "job.toml", "--since", "last-3d")["live"]
    assert asked["summary"] == chosen["summary"]
