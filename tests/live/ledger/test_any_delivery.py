"""However the same auctions are delivered, the ledger holds what one clean delivery gives."""

import random
from contextlib import suppress

import polars as pl
import pytest

from reservekit.live.ledger import manifest, rows
from reservekit.live.ledger.ledger import Ledger
from tests.support import ledgers
from tests.support.deliveries import FORMATS, Courier, encoded
from tests.support.ledgers import added, bids, held, night, true_auctions

FORMS = {
    "named": lambda log: log,
    "unnamed": lambda log: log.drop("bidder"),
    "top-two": ledgers.top_two,
    "winners": lambda log: log.drop("bidder"),
    "events": ledgers.events,
}


class Killed(BaseException):
    pass


def save_until_killed(ledger, writes, monkeypatch):
    write, left = manifest.write_file, iter(range(writes))

    def write_or_die(path, content):
        if next(left, None) is None:
            raise Killed
        write(path, content)

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(manifest, "write_file", write_or_die)
        ledger.save()


def check(form, seed, folder, monkeypatch):
    days, chance = [bids(day, seed=seed) for day in range(4)], random.Random(seed)
    days = list(map(ledgers.winners, days)) if form == "winners" else days
    logs, key = [FORMS[form](day) for day in days], "adUnitCode" if form == "events" else "slot"
    formats, encode = (("jsonl",), ledgers.event_bytes) if form == "events" else (FORMATS, encoded)
    options = {"by": (key,), "few_bad_rows": True}
    (folder / "clean").write_bytes(encode(pl.concat(logs), formats[0]))
    clean = added(Ledger.open(None), folder / "clean", **options)

    spoil = {"spoil": spoil_events} if form == "events" else {}
    courier = Courier(folder / "logs", seed, formats, encode=encode, **spoil)
    courier.write("empty", logs[0][:0], "jsonl").is_final = False
    while logs or courier.owes or courier.nights < 7:
        courier.night(logs.pop(0) if logs else None)
        if chance.random() < 0.3:
            staged = added(Ledger.open(folder / "ledger"), courier.folder, **options)
            save_until_killed(staged, chance.randrange(3), monkeypatch)
        night(folder / "ledger", courier.folder, **options)

    before = {path: path.stat().st_mtime_ns for path in (folder / "ledger").iterdir()}
    ledger, diary = night(folder / "ledger", courier.folder, **options), "\n".join(courier.diary)
    assert {path: path.stat().st_mtime_ns for path in (folder / "ledger").iterdir()} == before
    assert held(clean, key) == true_auctions(days)
    assert held(ledger, key) == true_auctions(days), diary
    described = [
        [(d.start, d.auctions, d.digest, d.labels) for d in e.days] for e in (ledger, clean)
    ]
    assert described[0] == described[1], diary
    assert len(before) == len(ledger.manifest.files) + 1


def spoil_events(log, factor):
    return log.with_columns(pl.col("bid").list.eval(pl.element() * factor))


@pytest.mark.parametrize("form", ["named", "unnamed"])
def test_any_delivery_gives_the_auctions_of_a_clean_one(form, tmp_path, monkeypatch):
    check(form, 0, tmp_path, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("form", FORMS)
def test_many_deliveries(form, seed, tmp_path, monkeypatch):
    check(form, seed, tmp_path, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["named", "top-two"])
def test_a_day_that_is_merged_in_several_ranges_of_ids(form, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "ROWS_AT_ONCE", 50)
    check(form, 0, tmp_path, monkeypatch)
    assert all(len(day.files) > 1 for day in Ledger.open(tmp_path / "ledger").days)
