"""`monitor --history`: every auction counts once, whatever is sent and in whatever order."""

import json
import os
import time
from pathlib import Path

import polars as pl
import pytest

import reservekit
from reservekit.live.saved import locked
from tests.support.live_logs import by_hand, live_log
from tests.support.process import ROOT

DAYS = [live_log(0, 2000, day=day) for day in range(4)]
GAINS = [by_hand(day)[1] for day in DAYS]


def after(*logs, history=None, ledger=False):
    """The report after these logs, for a caller who keeps the ledger or only the JSON."""
    for log in logs:
        result = reservekit.monitor(log, history=history)
        history = result if ledger else json.loads(json.dumps(result.model))
    return result.report["live"]


@pytest.mark.parametrize(
    "logs",
    [
        DAYS,
        DAYS[::-1],
        [DAYS[0], DAYS[1], DAYS[1], DAYS[2], DAYS[0], DAYS[3]],
        [pl.concat(DAYS[:end]) for end in (1, 2, 3, 4)],
        [pl.concat(DAYS[:3]), pl.concat([DAYS[1].tail(15), *DAYS[2:]])],
        [DAYS[0].head(500), DAYS[1].sample(900, seed=0), pl.concat(DAYS)],
    ],
    ids=["nightly", "backwards", "resent", "growing", "sliding", "late rows"],
)
@pytest.mark.parametrize("keys", [[], ["auction_id"]], ids=["keyed", "keyless"])
@pytest.mark.parametrize("ledger", [False, True], ids=["json", "ledger"])
def test_each_day_counts_once(logs, keys, ledger):
    found = after(*(log.drop(keys) for log in logs), ledger=ledger)
    assert [each["day"] for each in found["periods"]] == [f"2025-03-0{n}" for n in (3, 4, 5, 6)]
    assert [each["gain"] for each in found["periods"]] == pytest.approx(GAINS)
    assert found["cumulative"]["gain"] == pytest.approx(sum(GAINS))


@pytest.mark.parametrize(
    "part", [pl.col("time").dt.hour() // 8, pl.col("auction_id") % 3], ids=["hours", "shards"]
)
def test_the_parts_of_a_day_add_up_to_one_period(part):
    parts = DAYS[0].with_columns(part=part).partition_by("part")
    (period,) = after(*parts, parts[1])["periods"]
    assert period["gain"] == pytest.approx(sum(by_hand(each)[1] for each in parts))
    assert period["auctions"] + period["control_auctions"] == 2000
    (period,) = after(*parts, parts[1], history="none.json", ledger=True)["periods"]
    assert period["gain"] == pytest.approx(GAINS[0])


@pytest.mark.parametrize("ledger", [False, True], ids=["json", "ledger"])
def test_logs_with_no_times_are_periods_even_if_their_ids_start_afresh(tmp_path, ledger):
    files = [tmp_path / f"{name}.csv" for name in "abcd"]
    for day, file in zip(DAYS, files, strict=True):
        day.drop("time").with_columns(pl.col("auction_id") % 2000).write_csv(file)
    again = tmp_path / "again.parquet"
    pl.read_csv(files[1]).write_parquet(again)
    os.utime(again, (time.time() + 3 * 86_400,) * 2)
    for logs in ([*files, again], [pl.read_csv(file) for file in (*files, files[1])]):
        found = after(*logs, history="none.json", ledger=ledger)["periods"]
        assert [each["gain"] for each in found] == pytest.approx(GAINS)


def test_a_user_who_stays_in_one_arm_is_one_draw_for_the_running_total():
    def width(**options):
        result = None
        for day in range(6):
            result = reservekit.monitor(live_log(1, day=day, users=150), history=result, **options)
        low, high = result.report["live"]["cumulative"]["lift_ci95"]
        return high - low

    assert width(unit_col="person") > 5 * width()


def test_the_history_is_named_among_the_files_written(cli):
    DAYS[0].write_csv("log.csv")
    assert (
        "Wrote a.csv, h.json\n"
        in cli("monitor", "log.csv", "--history", "h.json", "-o", "a.csv").err
    )


def test_the_file_is_the_same_after_a_rerun_and_safe_from_others(cli):
    DAYS[0].write_csv("log.csv")
    words = ["monitor", "log.csv", "--history", "history.json", "-q"]
    assert cli(*words).code == 0
    first = Path("history.json").read_bytes()
    assert (cli(*words).code, Path("history.json").read_bytes()) == (0, first)
    with locked("history.json"):
        assert cli(*words).code == 5
    assert cli(*words, "--to-currency", "EUR").code == 0
    assert "is in EUR" in cli(*words, "--to-currency", "USD").err
    for text, cause in (
        (first[:-40], "damaged"),
        (first.replace(b'"version": 2', b'"version": 3'), "newer"),
    ):
        Path("history.json").write_bytes(text)
        ran = cli(*words)
        assert (ran.code, cause in ran.err, Path("history.json").read_bytes()) == (3, True, text)


def test_a_history_of_version_1_opens_whole():
    """It was made from the first two days."""
    frozen = ROOT / "tests/frozen/history-v1.json"
    assert json.loads(frozen.read_text())["version"] == 1
    found, expected = after(*DAYS[1:], history=frozen), after(*DAYS)
    assert [each["gain"] for each in found["periods"]] == pytest.approx(GAINS)
    assert found["cumulative"]["lift_ci95"] == pytest.approx(expected["cumulative"]["lift_ci95"])
