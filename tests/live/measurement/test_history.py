"""`monitor --history`: every auction counts once, whatever is sent and in whatever order."""

import json
import os
import time
from datetime import timedelta
from pathlib import Path

import polars as pl
import polars.selectors as cs
import pytest

import reservekit
from reservekit.artifacts.saved.envelope import seal
from reservekit.live.saved import locked
from tests.support.live_logs import by_hand, live_log
from tests.support.process import ROOT

pytestmark = pytest.mark.slow

DAYS = [live_log(0, 2000, day=day) for day in range(4)]
FROZEN = ROOT / "tests/frozen/history-v1.json"  # It was made from the first two days.
OTHER_MARKS = [f"{n + 2**57:016x}" for n in range(16)]
GAINS = [by_hand(day)[1] for day in DAYS]
KEPT = pytest.mark.parametrize(
    "ledger", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["json", "ledger"]
)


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
@KEPT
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


@KEPT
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


@KEPT
@pytest.mark.parametrize("name", ["{}.csv", "bids-2025-03-0{}.csv", "bids-2025-03-03-{}.csv"])
def test_untimed_logs_of_one_size_are_not_taken_for_corrections(tmp_path, name, ledger):
    files = [tmp_path / name.format(number) for number in (3, 4)]
    for day, file in zip(DAYS, files, strict=False):
        day.drop("time").group_by("arm", maintain_order=True).head(500).write_csv(file)
    found = after(*files, *files, history="none.json", ledger=ledger)["periods"]
    assert sum(each["auctions"] + each["control_auctions"] for each in found) == 2000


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
    assert json.loads(FROZEN.read_text())["version"] == 1
    found, expected = after(*DAYS[1:], history=FROZEN), after(*DAYS)
    assert [each["gain"] for each in found["periods"]] == pytest.approx(GAINS)
    assert found["cumulative"]["lift_ci95"] == pytest.approx(expected["cumulative"]["lift_ci95"])


def test_a_history_of_version_2_opens_whole():
    """It has the first two days, and before them the same two again as closed days."""
    frozen = FROZEN.with_name("history-v2.json")
    assert json.loads(frozen.read_text())["version"] == 2
    found = after(*DAYS[1:], history=frozen)
    gains = [each["gain"] for each in found["periods"]]
    assert gains == pytest.approx([*GAINS[:2], *GAINS])
    assert [each["day"] for each in found["periods"][:2]] == ["2024-12-31", "2025-01-01"]
    assert found["cumulative"]["gain"] == pytest.approx(sum(gains))
    earlier = [day.with_columns(pl.col("time") - timedelta(days=62)) for day in DAYS[:2]]
    expected = after(pl.concat([*earlier, *DAYS]))["cumulative"]
    assert found["cumulative"]["lift_ci95"] == pytest.approx(expected["lift_ci95"])


def version_1(*records):
    """Return a history of version 1 that has these records of the frozen one, changed as given."""
    frozen = json.loads(FROZEN.read_text())["records"]
    own = [frozen[at] | changes for at, changes in records]
    return seal("reservekit-history", 1, {"currency": None, "records": own})


@pytest.mark.parametrize(
    "records",
    [
        [(0, {}), (0, {"gain": 1.0, "marks": OTHER_MARKS})],
        [(0, {"logged": 4000, "control_auctions": 1234, "marks": OTHER_MARKS})],
        [(0, {"logged": 2500, "gain": 1.0})],
    ],
    ids=["with other prices too", "doubled", "partly doubled"],
)
def test_a_day_that_version_1_counted_twice_is_mended_by_its_log(records):
    found = after(DAYS[0], history=version_1(*records, (1, {})))["periods"]
    assert [each["auctions"] + each["control_auctions"] for each in found] == [2000, 2000]
    assert found[0] == after(DAYS[0])["periods"][0]


@pytest.mark.parametrize("history", [FROZEN, FROZEN.with_name("history-v2.json")])
@pytest.mark.parametrize(
    "part", [DAYS[0].head(1990), DAYS[0].tail(1000), DAYS[0].sample(1500, seed=0)]
)
def test_a_fragment_does_not_replace_a_record_that_the_ledger_lacks(history, part):
    before = after(DAYS[3], history=history)["periods"]
    assert after(part, DAYS[3], history=history)["periods"] == before


@pytest.mark.parametrize("kind", ["first-price", "second-price"])
def test_a_released_job_s_days_are_replaced_by_their_logs_even_with_other_prices(kind, tmp_path):
    folder = ROOT / "tests/frozen/release-0.2.0/jobs" / kind
    before = json.loads((folder / "job/monitor.json").read_text())["live"]["periods"]
    for file in (folder / "logs").iterdir():
        log = pl.read_parquet(file)
        log.with_columns(cs.ends_with("bid") * 2).write_parquet(tmp_path / file.name)
    for logs in (folder / "logs", tmp_path):
        found = reservekit.monitor(logs, history=folder / "job/history.json", auction_type=kind)
        periods = found.report["live"]["periods"]
        for key in ("day", "auctions", "control_auctions"):
            assert [each[key] for each in periods] == [each[key] for each in before]
        assert periods == reservekit.monitor(logs, auction_type=kind).report["live"]["periods"]
