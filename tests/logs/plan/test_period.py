"""`--since`, `--until` and `auto` columns, against the same log cut by hand."""

import gzip
import os
import time
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit

START = datetime(2026, 1, 1)


def days_of_bids(days=6, auctions=120, start=START):
    """Each day is dearer than the last, so the wrong days give another table."""
    random, count = np.random.default_rng(0), days * auctions
    day = np.arange(count) // auctions
    seconds = day * 86_400 + random.integers(86_400, size=count)
    log = pl.DataFrame(
        {
            "auction_id": np.arange(count),
            "time": np.datetime64(start, "ms") + seconds * 1000,
            "slot": [f"s{each}" for each in (day + random.integers(2, size=count))],
        }
    )[np.arange(count).repeat(2)]
    bids = (random.lognormal(size=2 * count) * (1 + day.repeat(2))).round(2) + 0.01
    return log.with_columns(bidder=pl.Series(["a", "b"] * count), bid=bids)


LOG = days_of_bids()


def on(*days):
    return LOG.filter(pl.col("time").dt.day().is_in(days))


def fit(log, **options):
    return reservekit.optimize_single(log, **{"by": "slot", "time_col": "time", **options})


def assert_same(found, log):
    expected = fit(log)
    assert found.table.equals(expected.table)
    for key in ("auctions", "bids", "segments"):
        assert found.report["input"][key] == expected.report["input"][key]


@pytest.mark.parametrize(
    ("since", "until", "days"),
    [
        ("2026-01-03", "2026-01-05", (3, 4)),
        ("20260105", None, (5, 6)),
        (None, "2026-01-02T01:00+01:00", (1,)),
        (date(2026, 1, 6), None, (6,)),
        (str(int(datetime(2026, 1, 5, tzinfo=UTC).timestamp() * 1000)), None, (5, 6)),
        ("last-2d", None, (5, 6)),
        ("last-1d", "2026-01-04", (3,)),
        ("last-1w", None, (1, 2, 3, 4, 5, 6)),
    ],
)
def test_a_period_is_the_log_cut_by_hand(since, until, days):
    found = fit(LOG, since=since, until=until)
    assert_same(found, on(*days))
    assert found.report["holdout"] == fit(on(*days)).report["holdout"]
    period = found.report["input"]["period"]
    assert period["start"] == f"{on(*days)['time'].min():%Y-%m-%dT%H:%M:%SZ}"
    assert period["end"] == f"{on(*days)['time'].max():%Y-%m-%dT%H:%M:%SZ}"


@pytest.mark.parametrize(
    "written",
    [
        pl.col("time").dt.to_string("%d %B %Y %H:%M"),
        pl.col("time").dt.epoch("us"),
        pl.col("time").dt.to_string("%Y%m%d").cast(pl.Int64),
        pl.col("time").dt.date(),
        pl.col("time")
        .dt.cast_time_unit("ns")
        .dt.replace_time_zone("UTC")
        .dt.convert_time_zone("Asia/Tokyo"),
    ],
)
@pytest.mark.parametrize("since", ["2026-01-05", "last-2d"])
def test_however_times_are_written(tmp_path, written, since):
    for day in range(1, 7):
        on(day).with_columns(written).write_parquet(tmp_path / f"part{day}.parquet")
    assert_same(fit(tmp_path, since=since), on(5, 6))


def test_numbered_days_count_back_in_ones():
    assert_same(fit(LOG.with_columns(pl.col("time").dt.day()), since="last-2d"), on(5, 6))


def test_an_age_counts_back_from_now():
    now = datetime.now(UTC).replace(tzinfo=None)
    log = days_of_bids(start=now - timedelta(6))
    edge = now - timedelta(hours=36)
    log = log.filter((pl.col("time") - edge).abs() > timedelta(minutes=10))
    assert_same(fit(log, since="36h"), log.filter(pl.col("time") > edge))
    with pytest.raises(reservekit.InputError, match="last-7d from the log's own end"):
        fit(LOG.with_columns(pl.col("time") - timedelta(3000)), since="7d")


@pytest.mark.parametrize(
    "path",
    ["date=2026-01-0{}/part.csv", "year=2026/month=1/day={}/hour=3/part.csv", "dt=2026010{}/a.csv"],
)
@pytest.mark.parametrize("bounds", [{"since": "2026-01-05"}, {"since": "last-2d"}])
def test_partitions_outside_it_are_not_opened(tmp_path, path, bounds):
    for day in range(1, 7):
        (file := tmp_path / path.format(day)).parent.mkdir(parents=True)
        on(day).write_csv(file) if day > 4 else file.write_bytes(b"PAR1 is damaged")
    found = fit(tmp_path, **bounds)
    assert_same(found, on(5, 6))
    assert found.report["input"]["period"]["skipped_files"] == 4


def test_parquet_files_are_skipped_by_their_statistics(tmp_path):
    for day in range(1, 7):
        on(day).write_parquet(tmp_path / f"{7 - day}.parquet")
    found = fit(tmp_path, since="2026-01-03", until="2026-01-05")
    assert [Path(name).stem for name in found.report["input"]["files"]] == ["3", "4"]


def test_a_date_in_a_name_need_not_be_the_file_s_only_day(tmp_path):
    (tmp_path / "bids-2025-11-01.csv").write_bytes(b"PAR1 is damaged")
    LOG.head(2).with_columns(pl.col("time") - timedelta(30), auction_id=-1).write_csv(
        tmp_path / "bids-2025-12-01.csv"
    )
    LOG.write_csv(tmp_path / "bids-2026-01-01.csv")
    assert_same(fit(tmp_path, since="2026-01-05"), on(5, 6))


def test_an_auction_that_straddles_the_edge_stays_whole():
    late = pl.col("time") + pl.duration(hours=20) * (pl.col("bidder") == "b").cast(pl.Int64)
    found = fit(LOG.with_columns(late), since="2026-01-03", until="2026-01-05")
    assert found.table.equals(fit(on(3, 4)).table)
    assert (found.report["input"]["auctions"], found.report["input"]["dropped_auctions"]) == (
        240,
        0,
    )


def test_a_bad_row_outside_it_is_no_error(tmp_path):
    bad = (
        pl.when(pl.col("auction_id") == 0)
        .then(pl.lit("what"))
        .otherwise(pl.col("bid").cast(pl.String))
    )
    LOG.with_columns(bid=bad).write_csv(tmp_path / "log.csv")
    assert_same(fit(tmp_path / "log.csv", since="2026-01-05"), on(5, 6))


@pytest.mark.parametrize("apart", [False, True])
def test_one_wrong_clock_does_not_move_the_log_s_end(tmp_path, apart):
    log = days_of_bids(auctions=2000)
    wrong = log.head(2).with_columns(
        auction_id=pl.lit(-1, pl.Int64), time=pl.col("time") + timedelta(20_000)
    )
    for (slot,), own in log.partition_by("slot", as_dict=True).items():
        own.write_csv(tmp_path / f"{slot}.csv")
    with (tmp_path / ("wrong.csv" if apart else "s1.csv")).open("ab") as file:
        wrong.write_csv(file, include_header=apart)
    assert_same(fit(tmp_path, since="last-2d"), log.filter(pl.col("time").dt.day() > 4))


def test_a_file_that_is_sent_again_is_read_once(tmp_path):
    """With no names for bidders, a copy would make each top bid its own second."""
    text = LOG.drop("bidder").write_csv().encode()
    for name in ("first.csv.gz", "sent again.csv.gz"):
        with gzip.open(tmp_path / name, "wb") as file:
            file.write(text)
    found = fit(tmp_path, since="last-7d")
    assert_same(found, LOG.drop("bidder"))
    assert found.report["input"]["period"]["repeated_files"] == [
        str(tmp_path / "sent again.csv.gz")
    ]


def test_like_files_of_two_segments_are_both_read(tmp_path):
    for site in "ab":
        (tmp_path / f"site={site}").mkdir()
        on(1).write_csv(tmp_path / f"site={site}/part.csv")
    found = fit(tmp_path, since="last-7d", auction_col=["auction_id", "site"])
    assert found.report["input"]["auctions"] == 240


def test_like_files_are_both_read_if_their_partition_is_a_named_column(tmp_path):
    for day in (1, 2):
        (tmp_path / f"date=2026-01-0{day}").mkdir()
        on(1).write_csv(tmp_path / f"date=2026-01-0{day}/part.csv")
    found = fit(tmp_path, since="last-7d", auction_col=["auction_id", "date"])
    assert found.report["input"]["auctions"] == 240
    assert fit(tmp_path, since="last-7d").report["input"]["auctions"] == 120


def test_auto_does_not_take_a_day_of_the_month_for_a_time(tmp_path):
    for day, folder in enumerate(("month=1/day=30", "month=1/day=31", "month=2/day=1"), 4):
        (tmp_path / "year=2026" / folder).mkdir(parents=True)
        on(day).drop("time").write_csv(tmp_path / "year=2026" / folder / "part.csv")
    assert_same(fit(tmp_path, time_col="auto", since="last-2d"), on(5, 6))


def test_auto_dates_a_bare_file_by_its_name_or_else_its_last_change(tmp_path):
    for folder in ("named", "plain"):
        (tmp_path / folder).mkdir()
    for day in range(1, 7):
        on(day).drop("time").write_csv(tmp_path / f"named/2026-01-0{day}.csv")
        on(day).drop("time").write_csv(plain := tmp_path / f"plain/{'fcadeb'[day - 1]}.csv")
        os.utime(plain, (time.time() - (7 - day) * 86_400,) * 2)
    for folder in ("named", "plain"):
        assert_same(fit(tmp_path / folder, time_col="auto", since="last-2d"), on(5, 6))


@pytest.mark.parametrize("time_col", [None, "none"])
def test_finding_the_time_neither_dates_a_file_nor_drops_one(tmp_path, time_col):
    on(1).drop("time").write_csv(tmp_path / "2026-01-01.csv")
    assert fit(tmp_path, time_col=time_col).report["input"]["period"] is None
    on(2).write_csv(tmp_path / "2026-01-02.csv")
    read = fit(tmp_path, time_col=time_col).report["input"]
    assert (read["auctions"], read["period"]) == (240, None)


def test_a_period_needs_a_time_or_a_date_in_the_path(tmp_path):
    on(1).drop("time").write_csv(tmp_path / "2026-01-01.csv")
    on(2).write_csv(tmp_path / "timed.csv")
    assert fit(tmp_path, since="last-7d", time_col=None).report["input"]["auctions"] == 240
    on(3).rename({"time": "when"}).write_csv(tmp_path / "other.csv")
    with pytest.raises(reservekit.UsageError, match=r"other\.csv shows none"):
        fit(tmp_path, since="last-7d", time_col=None)


def test_auto_columns_are_used_once_they_appear(tmp_path):
    options = {"time_col": "auto", "floor_col": "auto", "random_floors": True, "since": "last-7d"}
    on(1).drop("time").write_csv(tmp_path / "bare.csv")
    read = fit(tmp_path, **options).report["input"]
    assert (read["floor_column"], read["random_floors"], read["period"]["time_column"]) == (
        None,
        False,
        None,
    )
    on(2).rename({"time": "Timestamp"}).with_columns(day=pl.lit("Mon"), floor_price=0.0).write_csv(
        tmp_path / "full.csv"
    )
    read = fit(tmp_path, **options).report["input"]
    assert (read["floor_column"], read["random_floors"], read["auctions"]) == (
        "floor_price",
        True,
        120,
    )
    assert (read["period"]["time_column"], read["period"]["skipped_files"]) == ("Timestamp", 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"since": "yesterday"}, "--since cannot be 'yesterday'"),
        ({"until": "last-7d"}, "--until cannot be"),
        ({"since": "last-0d"}, "no time at all"),
        ({"since": "2026-01-05", "until": "2026-01-05"}, "must come before"),
        ({"since": "7d", "time_col": "none"}, "--time-col"),
    ],
)
def test_a_period_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(reservekit.UsageError, match=words):
        fit(LOG, **options)
