"""The same synthetic auctions, delivered in many ways, against the auctions that were made."""

import gzip
import random
import shlex
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path

import polars as pl
import pytest

import reservekit
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from tests.logs.spill.test_spill import cramped  # noqa: F401
from tests.support import ad_servers, brute

CASES = Path(__file__).parents[1] / "cases/identity"
START = datetime(2027, 1, 1)
SCHEMA = {"auction_id": pl.Int64, "day": pl.Int64, "time": pl.Datetime}
SCHEMA |= {"bidder": pl.String, "bid": pl.Float64}


def market(chance, days=1, auctions=60, restart=False):
    """Rows in order. Prices are coarse enough to tie, and some auctions have no bid."""
    rows = []
    for day in range(days):
        for at in range(auctions + chance.randrange(auctions // 2)):
            time = START + timedelta(day, 61 * at + chance.randrange(1, 50))
            sale = (at if restart else 10_000 * day + at, day, time)
            names = chance.sample("abcde", chance.choice([0, 1, 2, 2, 3, 3]))
            bids = [(name, chance.randint(1, 60) / 20) for name in names]
            rows += [(*sale, *bid) for bid in bids or [(None, None)]]
    return pl.DataFrame(rows, SCHEMA, orient="row")


def truth(log, key=("auction_id", "day")):
    sales = [brute.Sale(own["bidder", "bid"].rows()) for own in log.partition_by(key)]
    return Counter((*(price for _, price in sale.ranked), 0.0, 0.0)[:2] for sale in sales)


def found(paths, **options):
    reading = read_log(paths, LogOptions(**options))
    auctions = reading.log.collect()
    return Counter(zip(auctions.top.tolist(), auctions.second.tolist(), strict=True)), reading


def deliver(folder, files, chance=None):
    """Each in a format of its own, and listed in any order."""
    chance, paths = chance or random.Random(0), []
    for name, rows in files.items():
        kind = chance.choice(["csv", "csv.gz", "parquet", "ndjson"])
        (path := folder / f"{name}.{kind}").parent.mkdir(parents=True, exist_ok=True)
        if kind == "csv.gz":
            path.write_bytes(gzip.compress(rows.write_csv().encode()))
        else:
            getattr(rows, f"write_{kind}")(path)
        paths.append(path)
    return chance.sample(paths, len(paths))


def shuffled(rows, chance):
    return rows.sample(fraction=1, shuffle=True, seed=chance.randrange(99))


def cut(rows, chance, parts=3, overlap=0):
    ends = [0, *sorted(chance.sample(range(20, len(rows) - 20, 5), parts - 1)), len(rows)]
    return [rows[max(ends[at] - overlap, 0) : ends[at + 1]] for at in range(parts)]


def dealt(rows, chance, parts=3):
    return rows.with_columns(
        part=pl.Series(chance.choices(range(parts), k=len(rows)))
    ).partition_by("part", include_key=False)


WAYS = {
    "cut": cut,
    "spread": dealt,
    "copied": lambda rows, chance: [rows, shuffled(rows, chance), rows],
    "overlapping": lambda rows, chance: cut(rows, chance, overlap=chance.randint(12, 20)),
    "joined beside cut": lambda rows, chance: [*cut(rows, chance), rows],
    "joined beside spread": lambda rows, chance: [*dealt(rows, chance, 7), rows],
    "growing": lambda rows, chance: [rows[: len(rows) * at // 7] for at in range(1, 8)],
    "spread and one copied": lambda rows, chance: (parts := dealt(rows, chance)) + parts[:1],
}


def check_unique_ids(folder, way, seed):
    chance = random.Random(f"{way} {seed}")
    log = market(chance, days=2)
    rows = log.drop("day", *(name for name in ("time", "bidder") if chance.random() < 0.5))
    files = {f"{chance.random():.6f}": part for part in WAYS[way](rows, chance)}
    auctions, reading = found(deliver(folder, files, chance))
    assert auctions == truth(log)
    assert reading.stats.bids == log["bid"].count()
    assert bool(reading.summary["repeated_auctions"]) == (way not in ("cut", "spread"))


def by_day(log, name):
    return {name.format(day + 1): own for (day,), own in log.group_by("day", maintain_order=True)}


RESTARTS = {
    "time": ("time", lambda log, chance: {"log": log}),
    "time, sorted by id": ("time", lambda log, chance: {"log": log.sort("auction_id")}),
    "time, spread": ("time", lambda log, chance: dict(enumerate(dealt(log, chance)))),
    "time, overlapping": ("time", lambda log, chance: dict(enumerate(cut(log, chance, 3, 20)))),
    "day": ("day", lambda log, chance: {"log": shuffled(log, chance)}),
    "day, sorted by id": ("day", lambda log, chance: {"log": log.sort("auction_id")}),
    "day, copied": ("day", lambda log, chance: {"a": log, "b": log}),
    "folders": ("", lambda log, chance: by_day(log, "dt=2027-01-0{}/part")),
    "folders of shards": (
        "",
        lambda log, chance: {
            f"{name}/{at}": part
            for name, own in by_day(log, "2027/01/0{}").items()
            for at, part in enumerate(dealt(own, chance, 2))
        },
    ),
    "names": ("", lambda log, chance: by_day(log, "bids-2027010{}")),
    "names, one sent again": (
        "",
        lambda log, chance: by_day(log, "Day{}") | {"Day9": log.filter(day=0)},
    ),
}


def check_restarts(folder, way, seed):
    chance, (column, files) = random.Random(f"{way} {seed}"), RESTARTS[way]
    log = market(chance, days=3, restart=True)
    columns = ["auction_id", "bid", *filter(None, [column]), *["bidder"] * (seed % 2)]
    files = {name: rows[columns] for name, rows in files(log, chance).items()}
    auctions, reading = found(deliver(folder, files, chance))
    assert auctions == truth(log)
    assert reading.summary["reused_ids"] >= 60


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("way", WAYS)
def test_each_auction_counts_once(tmp_path, way, seed):
    check_unique_ids(tmp_path, way, seed)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("way", RESTARTS)
def test_ids_that_start_afresh_are_told_apart(tmp_path, way, seed):
    check_restarts(tmp_path, way, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 12))
def test_more_deliveries(tmp_path, seed):
    for at, way in enumerate([*WAYS, *RESTARTS]):
        (check_unique_ids if way in WAYS else check_restarts)(tmp_path / str(at), way, seed)


def test_on_disk_too(tmp_path, cramped):  # noqa: F811
    chance = random.Random(1)
    log = market(chance, days=3, auctions=300, restart=True)
    files = dict(enumerate(cut(log.drop("day", "bidder"), chance, 3, 20)))
    spilled = cramped()
    assert found(deliver(tmp_path, files))[0] == truth(log)
    assert spilled


@pytest.mark.parametrize("copied", [0, 10, 9000])
def test_a_copy_is_found_among_many_auctions_that_lie_in_two_files(tmp_path, copied):
    ids = pl.int_range(20_000, eager=True)
    rows = pl.DataFrame({"auction_id": ids // 2, "bid": ids.shuffle(0) / 100 + 1})
    files = {"a": rows[::2], "b": rows[1::2], "c": rows[::2][:copied]}
    auctions, reading = found(deliver(tmp_path, files))
    assert auctions == Counter((max(p), min(p)) for p in rows["bid"].reshape((-1, 2)).to_list())
    assert reading.summary["repeated_auctions"] == copied


@pytest.mark.parametrize(
    ("name", "auctions", "reserve", "revenue"),
    [
        ("ids-restart.csv", 900, 0.45, (303.78, 381.42)),
        ("ids-restart-by-folder", 900, 0.45, (303.78, 381.42)),
        ("overlap", 600, 0.55, (202.97, 261.43)),
        ("joined-gzip", 900, 4.59, (1898.98, 2280.29)),
    ],
)
def test_cases(name, auctions, reserve, revenue):
    fit = reservekit.optimize_single(CASES / name, holdout=0, pooling="none", time_col="auto")
    assert (fit.report["input"]["auctions"], fit.table["reserve"][0]) == (auctions, reserve)
    earned = fit.report["revenue"]
    assert (earned["baseline"], earned["optimized"]) == pytest.approx(revenue)
    assert any("once" in said or "afresh" in said for said in fit.report["input"]["findings"])


@pytest.mark.parametrize("written", ["time", "date", "folders"])
@pytest.mark.parametrize("kind", ["ascending", "ascending, unnamed", "sealed", "any bids"])
def test_auctions_that_last_for_weeks_stay_whole(tmp_path, kind, written):
    chance, rows = random.Random(kind), []
    for sale in range(80):
        count, opens = chance.randint(2, 9), chance.randrange(20) * (kind == "any bids")
        times = sorted(timedelta(opens + 14 * chance.random()) for _ in range(count))
        prices = [chance.randint(1, 9999) / 100 for _ in times]
        names = (chance.sample if kind == "sealed" else chance.choices)("abcdefghij", k=count)
        if kind.endswith("unnamed"):
            names = [None] * count
        prices = sorted(prices) if kind.startswith("ascending") else prices
        rows += [(sale, t.days, START + t, *b) for t, *b in zip(times, names, prices, strict=True)]
    log = pl.DataFrame(rows, SCHEMA, orient="row")
    files = {"log": log.drop("day")}
    if written == "date":
        files = {"log": log.drop("day", "time").with_columns(date=log["time"].dt.date())}
    elif written == "folders":
        files = {n: own.drop("day", "time") for n, own in by_day(log, "day={}/part").items()}
    auctions, reading = found(deliver(tmp_path, files))
    assert (auctions, reading.summary["reused_ids"]) == (truth(log, "auction_id"), 0)


def test_bidders_tell_apart_files_with_no_sign_of_a_day(tmp_path):
    log = market(random.Random(2), days=3, restart=True)
    files = {n: own.drop("day", "time") for n, own in by_day(log, "export-{}").items()}
    paths = deliver(tmp_path, files)
    assert found(paths)[0] == truth(log)
    assert found(paths, auction_col="auction_id")[0] == truth(log, "auction_id")


def test_without_them_it_stops_with_choices_that_run(tmp_path, cli):
    log = market(random.Random(2), days=3, restart=True)
    deliver(tmp_path, {n: own["auction_id", "bid"] for n, own in by_day(log, "part-{}").items()})
    with pytest.raises(reservekit.InputError, match="whether ids start afresh") as stop:
        reservekit.optimize_single(tmp_path)
    apart, together = stop.value.remedy.split("`")[1::2]
    for choice, key in ((apart, ("auction_id", "day")), (together, "auction_id")):
        said = cli("optimize-single", tmp_path, *shlex.split(choice)).err
        assert f"Read {log.n_unique(key)} auctions" in said


def test_a_log_of_one_bid_an_auction_stops_if_its_ids_come_round_each_day():
    log = market(random.Random(4), days=4, restart=True).drop_nulls().unique(["auction_id", "day"])
    with pytest.raises(reservekit.InputError, match="--auction-col auction_id --auction-col time"):
        found(log.drop("day"))


def test_a_tie_that_lies_in_two_files_is_no_copy(tmp_path):
    rows = pl.DataFrame({"auction_id": [1, 1, 2, 2, 3, 3], "bid": [1.1, 2.2, 5.5, 5.5, 3.3, 3.3]})
    expected = Counter([(2.2, 1.1), (5.5, 5.5), (3.3, 3.3)])
    assert found(deliver(tmp_path / "cut", {"a": rows[:3], "b": rows[3:]}))[0] == expected
    assert found(deliver(tmp_path / "dealt", {"a": rows[::2], "b": rows[1::2]}))[0] == expected
    assert found(deliver(tmp_path / "copied", {"a": rows, "b": rows}))[0] == expected


@pytest.mark.parametrize("form", ["top-two", "wide", "list"])
def test_logs_with_one_row_an_auction(tmp_path, form):
    log = market(chance := random.Random(3), days=2, restart=True)
    sales = log.group_by("auction_id", "day", maintain_order=True).agg(
        bids=pl.col("bid").drop_nulls().sort(descending=True)
    )
    ranked = [pl.col("bids").list.get(at, null_on_oob=True) for at in range(2)]
    columns, options = {"top_bid": ranked[0], "second_bid": ranked[1]}, {}
    if form == "wide":
        options = {"bid_col": tuple(columns)}
    elif form == "list":
        columns = {"bids": pl.col("bids").cast(pl.List(pl.String)).list.join(";")}
    rows = sales.select("auction_id", "day", **columns)
    keyless = rows.drop("auction_id", "day").with_columns(slot=pl.lit("top"))
    for name, files in {
        "daily": [own.drop("day") for own in rows.partition_by("day")],
        "overlapping": cut(rows, chance, 3, 15),
        "keyless copy": [keyless, shuffled(keyless, chance)],
        "keyless joined": [keyless, *cut(keyless, chance)],
    }.items():
        auctions, reading = found(deliver(tmp_path / name, dict(enumerate(files))), **options)
        assert (auctions, reading.notices) == (truth(log), ()), name


def test_keyless_files_that_are_alike_in_a_row_are_both_read(tmp_path):
    row = pl.DataFrame({"top_bid": [5], "second_bid": [4]})
    assert found(deliver(tmp_path, {"a": row, "b": row}))[0] == {(5, 4): 2}


def test_two_dumps_of_prebid_s_events_overlap(tmp_path):
    lines = ad_servers.prebid_events(ad_servers.make_offers(0)).splitlines(keepends=True)
    for name, own in (("whole", lines), ("a", lines[:25]), ("b", lines[15:])):
        (tmp_path / name).write_bytes(b"".join(own))
    (whole, one), (both, two) = found(tmp_path / "whole"), found([tmp_path / "b", tmp_path / "a"])
    assert (both, two.stats.bids) == (whole, one.stats.bids)
    assert two.summary["repeated_auctions"] > 0


def test_days_that_are_joined_with_no_time_are_told_apart_by_their_place():
    timed = pl.read_csv(CASES / "ids-restart.csv")
    table, report = reservekit.optimize_single(timed.drop("time"), holdout=0)
    assert (report["input"]["auctions"], table["reserve"].item()) == (900, 0.45)
    assert report["revenue"]["baseline"] == pytest.approx(303.78)
    for order in ("bidder", "bid"):
        one_day = timed.filter(pl.col("time").str.starts_with("2027-01-01")).drop("time")
        assert reservekit.inspect(one_day.sort(order)).report["input"]["auctions"] == 300


def test_the_options_that_inspect_offers_keep_restarted_ids_apart(cli):
    pins = reservekit.inspect(log := CASES / "ids-restart.csv").report["pin_options"]
    assert "Read 900 auctions" in cli("optimize-single", log, *pins).err
