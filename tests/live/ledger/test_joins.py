"""Logs that were joined or archived away, and what the ledger and the history make of them."""

import gzip
import os
import tarfile

import polars as pl
import pytest

import reservekit
from reservekit.live.ledger.ledger import Ledger
from tests.support.ledgers import DAY, START, added, bids, held, night, true_auctions
from tests.support.live_logs import live_log

EMPTY = Ledger.open(None)
DAYS = [bids(0).with_columns(arm=pl.lit("")), bids(1), bids(2)]
FILES = [DAYS[0].drop("time", "arm", "floor"), DAYS[1], DAYS[2].select(DAYS[2].columns[::-1])]


def cat(path, *logs, day=60):
    text = "".join(log.write_csv() for log in logs).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    os.utime(path, (START + day * DAY,) * 2)
    return path


@pytest.mark.parametrize("name", ["all.csv", "all.csv.gz"])
def test_files_with_other_columns_may_be_joined(tmp_path, name):
    files = [cat(tmp_path / f"2025-01-0{at}.csv", log) for at, log in enumerate(FILES, 1)]
    apart, joined = added(EMPTY, files), cat(tmp_path / name, *FILES)
    assert added(apart, joined).digest == apart.digest
    assert held(alone := added(EMPTY, joined)) == true_auctions(DAYS)
    assert [day.start for day in alone.days] == [day.start for day in apart.days]


def test_a_short_first_part_is_not_taken_for_a_title(tmp_path):
    short = bids(0, 5).with_columns(arm=pl.lit(""))
    joined = cat(tmp_path / "all.csv", short.select(FILES[0].columns), DAYS[1])
    assert held(added(EMPTY, joined)) == true_auctions([short, DAYS[1]])


def test_a_tar_archive_is_to_be_moved_out(tmp_path):
    with tarfile.open(tmp_path / "old.tar.gz", "w:gz") as archive:
        archive.add(cat(tmp_path / "a.csv", DAYS[1]), "a.csv")
    with pytest.raises(reservekit.InputError, match="move it out of the folder"):
        added(EMPTY, tmp_path)


def test_a_bad_row_in_a_later_part_is_named_by_its_own_line(tmp_path):
    joined = cat(tmp_path / "all.csv", *FILES[:2])
    joined.write_text(text := joined.read_text() + "1,a\n")
    delivery = added(EMPTY, joined, few_bad_rows=True).last_delivery
    assert delivery.rejects["line"].to_list() == [text.count("\n")]
    assert any("rejects.csv" in each.message for each in delivery.notices)


def test_the_undated_part_of_a_joined_file_does_not_return_once_its_day_has_closed(tmp_path):
    rest = pl.concat(bids(day, 10) for day in range(1, 43))
    files = [cat(tmp_path / "2025-01-01.csv", FILES[0]), cat(tmp_path / "rest.csv", rest)]
    ledger = night(tmp_path / "h.ledger", files)
    assert added(ledger, cat(tmp_path / "all.csv", FILES[0], rest)).last_delivery.new == 0


@pytest.mark.parametrize("dropped", [["time"], ["time", "bidder"]])
def test_joined_days_are_told_apart_where_their_ids_restart_on_other_ad_units(tmp_path, dropped):
    unit = pl.when(pl.col("auction_id") < 2).then(pl.col("time").min()).otherwise(0)
    days = [bids(day).with_columns(ad_unit=unit).drop(dropped) for day in range(3)]
    ledger = added(EMPTY, [cat(tmp_path / f"{at}.csv", x, day=at) for at, x in enumerate(days)])
    assert added(ledger, cat(tmp_path / "all.csv", *days)).last_delivery.new == 0


def test_a_key_that_is_added_when_every_log_has_gone_is_any(tmp_path):
    ledger = added(added(EMPTY, bids(0)), tmp_path, by=("slot", "device"))
    assert [each[0] for each in held(ledger, "device")] == ["*"] * 60


@pytest.mark.parametrize("joined", [1, 2])
@pytest.mark.parametrize("day", [63, 150], ids=["on the next log's day", "a stray"])
def test_a_history_keeps_its_days_when_their_untimed_logs_lose_their_dates(tmp_path, joined, day):
    days, history = [live_log(0, 300, day=at).drop("time") for at in range(3)], None
    names = [tmp_path / f"2025-03-0{at}.csv" for at in (3, 4, 5)]
    for name, log in zip(names[:2], days, strict=False):
        history = reservekit.monitor(cat(name, log), history=history).model
    expected = reservekit.monitor(cat(names[2], days[2]), history=history).report["live"]["periods"]
    ledger = added(EMPTY, cat(tmp_path / "all.csv", *days[:joined], day=day))
    history = reservekit.monitor(ledger.view(), history=history).model
    result = reservekit.monitor(added(ledger, names[2]).view(), history=history)
    assert result.report["live"]["periods"] == expected
