"""`--by a,b` is two columns in every command, unless the log has a column of that name."""

import io
import json
import os
import sys
import threading
import tomllib
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import reservekit

IDS = np.arange(240).repeat(2)
LOG = pl.DataFrame(
    {
        "auction_id": IDS,
        "slot": np.array(["top", "side"])[IDS % 2],
        "device": np.array(["phone", "desk", "tv"])[IDS % 3],
        "arm": np.array(["control", "floors"])[IDS // 6 % 2],
        "bidder": ["a", "b"] * 240,
        "bid": np.random.default_rng(0).lognormal(size=480).round(2),
    }
)
NAMED = LOG.with_columns(pl.lit("x").alias("slot,device"))
TABLE = pl.DataFrame({"slot": ["top", "*"], "device": ["tv", "*"], "reserve": [1.0, 0.5]})
BOTH = ["slot", "device"]
JOBS = {
    "inspect": ([LOG], {}),
    "optimize_single": ([LOG], {"previous": TABLE, "min_reserves": TABLE}),
    "compare": ([LOG], {"policy": ["segment", "lazy"]}),
    "evaluate": ([LOG, TABLE], {}),
    "monitor": ([LOG], {"auction_type": "first-price"}),
    "diff": ([TABLE, TABLE.with_columns(reserve=2.0), LOG], {}),
    "optimize_fpa": ([LOG], {}),
    "tune_fpa": ([], {"initial_reserve": 1}),
}


def keys(table):
    return table.columns[: table.get_column_index("reserve")]


@pytest.mark.parametrize("job", JOBS)
def test_commas_give_the_result_of_a_list(job):
    arguments, keywords = JOBS[job]
    joined, listed = (
        getattr(reservekit, job)(*arguments, by=by, **keywords) for by in ("slot, device", BOTH)
    )
    assert_frame_equal(joined.table, listed.table)
    assert (joined.report, joined.model) == (listed.report, listed.model)
    assert joined.report["settings"]["by"] == BOTH


@pytest.mark.parametrize(
    ("log", "by", "expected"),
    [
        (NAMED, "slot,device", ["slot,device"]),
        (NAMED, "Slot, Device", ["Slot, Device"]),
        (NAMED, ["slot,device", "device,arm"], ["slot,device", "device", "arm"]),
        (LOG.with_columns(slot_device=1), "slot,device", BOTH),
    ],
)
def test_only_a_column_with_a_comma_in_its_name_keeps_the_name_whole(log, by, expected, tmp_path):
    (tmp_path / "0.csv").write_text("auction_id,bid\n")
    log.write_csv(tmp_path / "1.csv")
    for given in (log, tmp_path):
        assert keys(reservekit.optimize_single(given, by=by).table) == expected


def test_a_file_from_outside_the_period_does_not_decide(tmp_path):
    for day, log in (("2026-03-01", LOG), ("2026-03-09", NAMED)):
        (folder := tmp_path / f"date={day}").mkdir()
        log.write_parquet(folder / "log.parquet")
    fit = reservekit.optimize_single(
        tmp_path, by="slot,device", time_col="date", since="2026-03-08"
    )
    assert keys(fit.table) == ["slot,device"]


def test_a_key_with_a_comma_is_found_late_in_json(tmp_path):
    early = json.dumps({"top_bid": 1, "second_bid": 0, "note": "x" * 200}) + "\n"
    (log := tmp_path / "log.jsonl").write_text(early * 20_000 + '{"top_bid": 2, "w,h": "big"}\n')
    assert keys(reservekit.optimize_single(log, by="w,h").table) == ["w,h"]


@pytest.mark.parametrize(
    ("by", "error", "message"),
    [
        ("slot,devise", reservekit.InputError, "no column 'devise'.*Did you mean 'device'"),
        ("slot,slot", reservekit.UsageError, "--by names a column twice"),
        ("slot,bidder", reservekit.UsageError, "--by cannot be 'bidder'"),
        (",", reservekit.InputError, "no column ','"),
    ],
)
def test_each_part_meets_the_usual_checks(by, error, message):
    with pytest.raises(error, match=message):
        reservekit.optimize_single(LOG, by=by)


def test_the_other_lists_of_columns_take_commas():
    wide = LOG.pivot("bidder", index=["auction_id", *BOTH], values="bid")
    found = reservekit.inspect(wide, bid_col="a,b", auction_col="slot,auction_id").report["input"]
    assert (found["auctions"], found["bidders"]) == (240, 2)
    fit = reservekit.cluster_reserves(LOG, feature="slot,device", method="offset", holdout=0)
    assert fit.report["settings"]["feature"] == BOTH


def test_a_config_and_a_pipe(cli, tmp_path, monkeypatch):
    LOG.write_csv("log.csv")
    expected = cli("optimize-single", "log.csv", "--by", "slot", "--by", "device").out
    assert expected.startswith("slot,device,reserve")
    (tmp_path / "c.toml").write_text('by = "slot, device"')
    assert cli("optimize-single", "log.csv", "--config", "c.toml").out == expected

    piped = SimpleNamespace(buffer=io.BytesIO(LOG.write_csv().encode()), isatty=lambda: False)
    monkeypatch.setattr(sys, "stdin", piped)
    assert cli("optimize-single", "-", "--by", "slot,device").out == expected

    os.mkfifo(fifo := tmp_path / "fifo")
    threading.Thread(target=fifo.write_text, args=[LOG.write_csv()], daemon=True).start()
    assert cli("optimize-single", fifo, "--by", "slot,device").out == expected


def test_init_writes_the_names_apart(cli, tmp_path):
    LOG.write_csv("log.csv")
    job = ("--dir", "job", "--auction-type", "second-price")
    assert cli("init", "log.csv", "--by", "slot,device", *job).code == 0
    assert tomllib.loads((tmp_path / "job/reservekit.toml").read_text())["by"] == BOTH


def test_with_no_log_the_tuner_s_own_keys_decide():
    table = pl.DataFrame({"slot,device": ["*"], "reserve": [1.0]})
    started = reservekit.tune_fpa(by="slot,device", reserves=table, min_reserves=table)
    again = reservekit.tune_fpa(by="slot,device", state=started)
    assert keys(started.table) == keys(again.table) == ["slot,device"]
