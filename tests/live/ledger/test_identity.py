"""Which rows the ledger takes for one auction, for a copy, for a part and for a correction."""

import gzip
import os

import numpy as np
import polars as pl
import pytest

from reservekit.live.ledger.ledger import Ledger
from tests.support.deliveries import mispriced
from tests.support.ledgers import DAY, START, added, bids, held, top_two, true_auctions

pytestmark = pytest.mark.slow

LOG, NEXT = bids(0), bids(1)
EMPTY = Ledger.open(None)


@pytest.fixture
def deliver(tmp_path):
    """Write files, which are named by the keywords, and add the folder to the ledger so far."""
    ledger, writes = EMPTY, 0

    def write_and_add(options=None, **files):
        nonlocal ledger, writes
        for name, rows in files.items():
            rows.write_csv(path := tmp_path / f"{name}.csv")
            writes += 1
            os.utime(path, (START + writes * DAY, START + writes * DAY))
        ledger = added(ledger, tmp_path, **options or {})
        return ledger

    return write_and_add


def untimed(log):
    return log.drop("time")


def dated(log):
    return log.with_columns(time=pl.from_epoch(pl.col("time").min()).dt.date())


def numbered(log):
    return log.with_columns(day=(pl.col("time").min() - START) // DAY).drop("time")


def without_ids(log):
    return top_two(log).drop("auction_id")


SHAPES = {
    "timed": lambda log: log,
    "unnamed": lambda log: log.drop("bidder"),
    "dated": dated,
    "numbered": numbered,
    "untimed": untimed,
    "untimed and unnamed": lambda log: untimed(log).drop("bidder"),
    "untimed top two": lambda log: untimed(top_two(log)),
    "no ids": without_ids,
    "no ids, dated": lambda log: dated(without_ids(log)),
    "no ids or times": lambda log: untimed(without_ids(log)),
}


QUICK = ("timed", "untimed", "no ids")
EVERY_SHAPE = [
    pytest.param(shape, id=name, marks=() if name in QUICK else pytest.mark.slow)
    for name, shape in SHAPES.items()
]


@pytest.mark.parametrize("shape", EVERY_SHAPE)
def test_copies_add_nothing_and_ids_that_restart_lose_nothing(shape, deliver):
    first, second = shape(LOG), shape(NEXT)
    deliver(a=first)
    digest = deliver(b=second).digest
    ledger = deliver(copy=first, joined=pl.concat([first, second]), overlap=second[20:50])
    assert (ledger.digest, ledger.deliveries, ledger.last_delivery.new) == (digest, 2, 0)
    assert held(ledger) == true_auctions([LOG, NEXT])


@pytest.mark.parametrize("shape", EVERY_SHAPE)
def test_a_correction_replaces_and_the_old_version_does_not_come_back(shape, deliver):
    wrong = shape(mispriced(LOG, 1.5))
    deliver(a=wrong, b=shape(NEXT))
    assert held(deliver(fixed=shape(LOG))) == true_auctions([LOG, NEXT])
    ledger = deliver(again=wrong, joined=pl.concat([shape(LOG), wrong]))
    assert held(ledger) == true_auctions([LOG, NEXT])


@pytest.mark.parametrize("shape", ["timed", "unnamed", "dated", "untimed"])
def test_a_file_that_is_split_in_mid_auction_is_joined(shape, deliver):
    log = SHAPES[shape](LOG)
    at = int(np.flatnonzero(np.diff(log["auction_id"]) == 0)[30]) + 1
    deliver(a=log[:at])
    assert held(deliver(b=log[at:])) == true_auctions([LOG])


@pytest.mark.parametrize("shape", ["timed", "unnamed", "dated", "untimed"])
def test_the_logs_of_two_groups_of_bidders_are_joined(shape, deliver):
    is_early = (LOG["bidder"] < "x").fill_null(True)
    deliver(a=SHAPES[shape](LOG).filter(is_early))
    assert held(deliver(b=SHAPES[shape](LOG).filter(~is_early))) == true_auctions([LOG])


@pytest.mark.parametrize("shape", ["timed", "unnamed"])
def test_shuffled_rows_in_several_files_are_joined(shape, deliver):
    log = SHAPES[shape](LOG).sample(fraction=1, shuffle=True, seed=0)
    deliver(a=log[:70])
    assert held(deliver(b=log[70:], again=log)) == true_auctions([LOG])


def test_equal_bids_on_both_sides_of_a_split_are_a_tie_where_prices_are_few(deliver):
    log = LOG.drop("bidder").with_columns(pl.col("bid") * 0 + 1)
    at = int(np.flatnonzero(np.diff(log["auction_id"]) == 0)[30]) + 1
    assert deliver(a=log[:at], b=log[at:]).digest == added(EMPTY, log).digest


def test_a_file_that_is_written_again_may_go_back_and_may_withdraw_bids(deliver):
    deliver(a=LOG)
    deliver(a=mispriced(LOG, 2))
    assert held(deliver(a=LOG)) == true_auctions([LOG])
    fewer = LOG.filter(pl.col("bidder").ne_missing("u") | (pl.len().over("auction_id") == 1))
    assert held(deliver(a=fewer)) == true_auctions([fewer])


def test_a_correction_of_one_bidder_leaves_the_others(deliver):
    is_own = pl.col("bidder").eq_missing("u")
    deliver(a=LOG.with_columns(pl.when(is_own).then(pl.col("bid") * 9).otherwise("bid")))
    assert held(deliver(fixed=LOG.filter(is_own))) == true_auctions([LOG])


def test_a_correction_may_change_the_floor_the_arm_and_the_keys(deliver):
    deliver(a=LOG.with_columns(floor=9.0, arm=pl.lit("wrong"), slot=pl.lit("z")))
    ledger = deliver(fixed=LOG)
    assert (ledger.digest, ledger.last_delivery.corrected) == (added(EMPTY, LOG).digest, 60)


@pytest.mark.parametrize("shape", ["timed", "untimed", "no ids or times"])
def test_a_file_that_is_overwritten_with_new_auctions_loses_none(shape, deliver):
    deliver(today=SHAPES[shape](LOG))
    assert held(deliver(today=SHAPES[shape](NEXT))) == true_auctions([LOG, NEXT])


def test_ad_units_under_one_id_are_auctions_of_their_own_in_any_file(deliver):
    one, other = (
        log.with_columns(slot=pl.lit(s)) for s, log in [("a", LOG), ("b", mispriced(LOG, 3))]
    )
    deliver(a=one)
    ledger = deliver(b=other)
    both = pl.concat([one, other]).sort("auction_id", maintain_order=True)
    assert held(ledger) == true_auctions([both])
    assert deliver(both=both).digest == ledger.digest == added(EMPTY, both).digest


@pytest.mark.parametrize("key", ["slot", "site"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_lines_that_are_whole_auctions_may_share_an_id_and_a_time(key, is_shuffled, deliver):
    page = pl.col("auction_id") // 3
    log = top_two(LOG).with_columns(
        pl.col("time").min().over(page), auction_id=page, slot=pl.col("auction_id") % 3
    )
    log = log.rename({"slot": key}).sample(fraction=1, shuffle=is_shuffled, seed=0)
    deliver({"by": (key,)}, a=mispriced(log, 2))
    found = held(deliver({"by": (key,)}, fixed=log, copy=log), key)
    assert sorted(each[1:] for each in found) == sorted(each[1:] for each in true_auctions([LOG]))


def test_an_auction_whose_bids_come_over_days_is_one_auction(deliver):
    nth = pl.int_range(pl.len()).over("auction_id")
    log = LOG.with_columns(pl.col("time") + nth * 30_000).sort("time")
    deliver(a=log[:100])
    assert held(deliver(b=log[100:])) == true_auctions([LOG])


def test_ids_that_restart_every_minute_are_apart_and_a_late_bid_is_not(deliver):
    rows = [(1, START + 1, "u", 1.0), (1, START + 1, "v", 2.0), (1, START + 61, "u", 3.0)]
    rows += [(1, START + 61, "v", 4.0), (2, START + 99, "u", 5.0), (2, START + 300, "v", 6.0)]
    log = pl.DataFrame(rows, ["auction_id", "time", "bidder", "bid"], orient="row")
    found = held(deliver(a=log.with_columns(slot=pl.lit("s"), arm=pl.lit("x"))))
    assert [each[2:] for each in found] == [(2, 1), (4, 3), (6, 5)]


def test_the_phantom_of_a_cut_line_goes_when_the_line_is_completed(tmp_path):
    log = bids(0, 12, first_id=100).select(pl.exclude("auction_id"), "auction_id")
    text = log.write_csv().encode()
    (tmp_path / "a.csv").write_bytes(text[: text.index(b",108\n") + 3])
    cut = added(EMPTY, tmp_path)
    (tmp_path / "a.csv").unlink()
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text))
    assert sum(day.auctions for day in cut.days) == 9
    assert added(cut, tmp_path).digest == added(EMPTY, log).digest


def test_an_added_key_is_filled_in_from_the_files_that_remain(deliver, tmp_path):
    first, second = (log.with_columns(site=pl.lit("s")) for log in (LOG, NEXT))
    deliver(older=bids(-1), a=mispriced(first, 2), gone=second)
    deliver(fixed=first)
    for name in ("gone", "fixed"):
        (tmp_path / f"{name}.csv").unlink()
    ledger = deliver({"by": ("slot", "site")}, c=bids(2).with_columns(site=pl.lit("t")))
    assert held(ledger) == true_auctions([bids(-1), LOG, NEXT, bids(2)])
    sites = [{each[0] for each in held(ledger.view([day]), "site")} for day in ledger.days]
    assert sites == [{"*"}, {"s"}, {"*"}, {"t"}]


def test_a_filter_reaches_files_that_were_compressed_or_moved_since(deliver, tmp_path):
    deliver(a=LOG, b=NEXT, c=bids(2).filter(slot="a"))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress((tmp_path / "a.csv").read_bytes()))
    (tmp_path / "a.csv").unlink()
    deliver()
    (tmp_path / "moved").mkdir()
    (tmp_path / "b.csv").rename(tmp_path / "moved/b.csv")
    kept = [log.filter(pl.col("slot") != "a") for log in (LOG, NEXT)]
    assert held(deliver({"where": "slot <> 'a'"})) == true_auctions(kept)


def test_other_reading_options_read_the_files_again(deliver):
    deliver(a=mispriced(LOG, 2), b=NEXT)
    deliver(fixed=LOG)
    ledger = deliver({"where": "slot <> 'a'", "price_scale": 4})
    kept = [
        log.filter(pl.col("slot") != "a").with_columns(pl.col("bid") * 4) for log in (LOG, NEXT)
    ]
    assert held(ledger) == true_auctions(kept)
