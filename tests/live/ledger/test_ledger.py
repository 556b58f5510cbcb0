"""The ledger's folder and window, what it parses, and what it refuses."""

import gzip
import json
import os
import shutil
import time
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from reservekit.core.arrays import mix_bits, unmix_bits
from reservekit.core.errors import InputError, MissingColumnError
from reservekit.live.ledger.ledger import Ledger, ledger_folder
from reservekit.logs.engines import local
from tests.support.ledgers import DAY, START, added, bids, held, night, true_auctions
from tests.support.process import ROOT

EMPTY = Ledger.open(None)


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs"


@pytest.fixture
def folder(tmp_path):
    return ledger_folder(tmp_path / "history.json")


def write(logs, day, auctions=8):
    path = logs / f"{date(2025, 1, 1) + timedelta(day)}.csv"
    bids(day, auctions).write_csv(path)
    return path


def codes(ledger):
    return [notice.code.name for notice in ledger.last_delivery.notices]


def test_each_row_of_a_new_file_is_parsed_once_and_no_other(logs, folder, monkeypatch):
    parsed, check = [], local.check_block
    monkeypatch.setattr(
        local, "check_block", lambda *given: parsed.append(given[2].frame.height) or check(*given)
    )
    for days in ([0, 1], [2], [], range(3, 15)):
        rows, parsed[:] = sum(len(pl.read_csv(write(logs, day))) for day in days), []
        ledger = night(folder, logs)
        held(ledger)
        assert (sum(parsed), len(ledger.last_delivery.files)) == (rows, len(days))


def test_nothing_is_written_until_it_is_saved(logs, folder):
    write(logs, 0)
    ledger = added(Ledger.open(folder), logs)
    assert (folder.name, folder.exists()) == ("history.ledger", False)
    ledger.save()
    assert Ledger.open(folder).days == ledger.days


def test_forty_days_stay_open_and_later_news_of_the_rest_is_reported_once(logs, folder):
    paths = [write(logs, day) for day in range(45) if day != 2]
    write(logs, 400, auctions=1)
    assert len(added(Ledger.open(folder), logs).days) == 45
    ledger = night(folder, logs)
    assert (ledger.closed_before, len(ledger.days)) == (START + 5 * DAY, 41)
    assert len(list(folder.iterdir())) == 43

    paths[0].with_suffix(".csv.gz").write_bytes(gzip.compress(paths[0].read_bytes()))
    paths[1].rename(logs / "renamed.csv")
    assert codes(night(folder, logs)) == []
    write(logs, 2)
    late = night(folder, logs)
    assert (codes(late), late.last_delivery.too_late) == (["TOO_LATE"], 8)
    assert (late.digest, codes(night(folder, logs))) == (ledger.digest, [])


def test_files_older_than_the_window_and_the_period_are_not_opened(logs, folder):
    for day in range(0, 90, 3):
        write(logs, day)
    (logs / "2024-06-01.csv").write_bytes(b"\0 unreadable")
    for _ in range(2):
        ledger = night(folder, logs, since="last-7d")
        assert START < ledger.days[0].start < START + 30 * DAY


def test_a_small_file_far_ahead_is_set_aside_until_the_calendar_reaches_it(logs, folder):
    write(logs, 0, 40), write(logs, 1, 40), write(logs, 7, 3), write(logs, 365, 15)
    ledger = night(folder, logs)
    assert [day.is_stray for day in ledger.days] == [False, False, True, True]
    assert (codes(ledger), codes(night(folder, logs))) == (["STRAY_DAY"], [])
    assert held(ledger, since="last-1d") == true_auctions([bids(1, 40)])
    write(logs, 5, 40)
    assert [day.is_stray for day in night(folder, logs).days] == [False] * 4 + [True]
    write(logs, 400, 40)
    assert not any(day.is_stray for day in night(folder, logs).days)


def test_a_full_day_is_a_stray_in_the_future_and_not_after_a_break():
    today = int(time.time() - START) // DAY
    ledger = added(EMPTY, pl.concat(bids(today + day) for day in (-90, -89, -1, 3)))
    assert [day.is_stray for day in ledger.days] == [False, False, False, True]


def test_auctions_dated_by_their_file_are_left_out_of_a_period_of_timed_ones(logs):
    bids(0).drop("time", "arm", "floor").write_csv(logs / "old.csv")
    write(logs, 1, 60)
    ledger = added(EMPTY, logs)
    assert [day.timed for day in ledger.days] == [True, False]
    assert len(held(ledger)) == 120
    assert held(ledger, since="last-7d") == true_auctions([bids(1)])


@pytest.mark.parametrize(
    ("kind", "ending"),
    [
        ("csv", b'7,"a,'),
        ("csv", b"7,a,17"),
        ("csv", "7,a,1735689700,u,1,0,é".encode()[:-1]),
        ("ndjson", '{"auction_id":7,"slot":"é'.encode()[:-1]),
    ],
)
@pytest.mark.parametrize("is_last", [False, True])
def test_a_line_that_was_cut_short_is_left_out_and_listed(kind, ending, is_last, logs):
    log = bids(0).with_columns(pl.col("slot") + ",")
    lines = getattr(log, f"write_{kind}")().encode().splitlines()
    at = len(lines) if is_last else 30
    (logs / "log").write_bytes(b"\n".join([*lines[:at], ending, *lines[at:]]))
    ledger = added(EMPTY, logs, few_bad_rows=True)
    assert held(ledger) == true_auctions([log])
    assert (ledger.last_delivery.rejects["line"].to_list(), codes(ledger)) == (
        [at + 1],
        ["REJECTED_ROWS"],
    )
    for strict in ({}, {"few_bad_rows": True, "on_bad_rows": "error"}):
        with pytest.raises(InputError, match=f"line {at + 1}"):
            added(EMPTY, logs, **strict)


def test_a_last_cell_that_was_cut_short_makes_no_second_currency_or_arm(logs):
    log = bids(0).with_columns(pl.col("time").min().over("auction_id"), currency=pl.lit("USD"))
    (logs / "a.csv").write_text(log.write_csv()[:-2])
    lines = log.drop("currency").write_csv().splitlines()
    at = int(np.flatnonzero(np.diff(log["auction_id"]) == 0)[0]) + 1
    (logs / "b.csv").write_text("\n".join([*lines[:at], lines[at][:-3], *lines[at + 1 :], ""]))
    ledger = added(EMPTY, logs, few_bad_rows=True)
    assert (ledger.currency, ledger.last_delivery.bad_rows) == ("USD", 2)
    assert held(ledger) == true_auctions([log])


def test_many_bad_rows_in_one_file_stop_the_delivery(logs):
    write(logs, 0, 2000)
    (logs / "torn.csv").write_text(bids(1).write_csv() + "1,a\n" * 6)
    with pytest.raises(InputError, match=r"torn\.csv has 6 bad rows of"):
        added(EMPTY, logs, few_bad_rows=True)
    assert added(EMPTY, logs, few_bad_rows=True, on_bad_rows="skip").last_delivery.bad_rows == 6


@pytest.mark.parametrize(
    "content", ["", "auction_id,slot,bid\n", '{"auction_id": 1, "sl', "auction_id,s"]
)
def test_a_file_with_no_rows_yet_is_no_error(content, logs, folder):
    write(logs, 0)
    digest = night(folder, logs).digest
    (logs / "begun").write_text(content)
    assert night(folder, logs, few_bad_rows=True).digest == digest


@pytest.mark.parametrize("pattern", ["", "/*.csv"])
def test_a_folder_may_be_empty_once_the_ledger_has_days(pattern, logs):
    with pytest.raises(InputError, match="no file"):
        added(EMPTY, f"{logs}{pattern}")
    ledger = added(EMPTY, bids(0))
    assert added(ledger, f"{logs}{pattern}").digest == ledger.digest
    with pytest.raises(InputError, match="no file matches"):
        added(ledger, f"{logs}-misspelt{pattern}")


def test_days_vanish_when_their_files_prove_to_have_times(logs):
    bids(0).rename({"time": "t0"}).write_csv(logs / "a.csv")
    before = added(EMPTY, logs)
    after = added(before, logs, time_col="t0")
    assert (after.digest, after.vanished_digests) == (
        added(EMPTY, bids(0)).digest,
        (before.days[0].digest,),
    )


def test_another_currency_or_a_missing_key_is_refused():
    ledger = added(EMPTY, bids(0).with_columns(currency=pl.lit("EUR")))
    with pytest.raises(InputError, match="the ledger is in EUR, and the log is in USD"):
        added(ledger, bids(1).with_columns(currency=pl.lit("USD")))
    with pytest.raises(MissingColumnError, match="slot"):
        added(ledger, bids(1).drop("slot"))


def test_no_id_is_stored_and_a_users_hash_cannot_be_run_backwards(logs, folder):
    log = bids(0).with_columns(user_id=pl.col("auction_id") // 2 + 7_000_000_000)
    log.with_columns(auction_id="secret-" + pl.col("auction_id").cast(str)).write_csv(
        logs / "a.csv"
    )
    night(folder, logs, unit_col="user_id")
    [rows] = map(pl.read_parquet, folder.glob("2025*"))
    users, stored = log["user_id"].to_numpy().astype(np.uint64), rows["unit"].to_numpy()
    assert "secret" not in rows.write_csv()
    assert (unmix_bits(mix_bits(users)) == users).all()
    assert len(set(stored)) == 30
    for guess in (stored, unmix_bits(stored), unmix_bits(unmix_bits(stored))):
        assert not np.isin(guess, users).any()


def test_the_first_version_of_the_folder_still_opens(tmp_path):
    ledger = Ledger.open(shutil.copytree(ROOT / "tests/frozen/ledger-v1", tmp_path / "old"))
    assert held(ledger) == true_auctions([bids(0, 20), bids(1, 20)])
    again = added(ledger, pl.concat([bids(0, 20), bids(1, 20)]))
    assert again.digest == ledger.digest == added(EMPTY, [bids(0, 20), bids(1, 20)]).digest


def test_a_damaged_or_newer_ledger_is_refused(logs, folder):
    write(logs, 0)
    night(folder, logs)
    [rows] = folder.glob("2025*")
    os.truncate(rows, 100)
    with pytest.raises(InputError, match=r"history\.ledger is damaged \(the checksum of 2025"):
        held(Ledger.open(folder))
    rows.unlink()
    with pytest.raises(InputError, match="is missing"):
        Ledger.open(folder)
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"version": 2}))
    with pytest.raises(InputError, match="format version 2, newer"):
        Ledger.open(folder)


def test_a_ledger_inside_the_folder_of_logs_is_not_read_as_a_log(logs):
    write(logs, 0)
    night(logs / "history.ledger", logs)
    assert len(added(EMPTY, f"{logs}/**/*.*").last_delivery.files) == 1
