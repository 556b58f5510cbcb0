"""A view of a ledger reads as the log's own files do."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import reservekit
from reservekit.core.arrays import mix_bits
from reservekit.core.errors import InputError
from reservekit.live.ledger.ledger import Ledger
from reservekit.logs.options import DailyLogOptions
from reservekit.logs.reader import read_log
from reservekit.market.policies.policy import Needs
from tests.support.ad_servers import SERVERS, make_offers
from tests.support.ledgers import DAY, START, added, bids, held, top_two, true_auctions

EMPTY = Ledger.open(None)
LOG = pl.concat(bids(day, 300, first_id=1000 * day) for day in range(6))
COMPARED = ("top", "second", "floor", "weight", "exempt_bid", "logged_value")


def assert_same_auctions(ledger, logs, needs, **options):
    options = DailyLogOptions(**{"arm_col": "auto"} | options)
    own, raw = (read_log(each, options, needs, either_kind=True) for each in (ledger.view(), logs))
    for key in ("auctions", "bids", "bidders", "segments", "currency", "preset", "auction_type"):
        assert own.summary[key] == raw.summary[key], key
    assert own.log.has_units == raw.log.has_units
    own, raw = own.log.collect(), raw.log.collect()
    assert (own.digest == raw.digest).all()
    assert own.names.keys(own.segment, own.winner)[-1].equals(
        raw.names.keys(raw.segment, raw.winner)[-1]
    )
    for name in (name for name in COMPARED if getattr(raw, name) is not None):
        np.testing.assert_array_equal(getattr(own, name), getattr(raw, name), name)
    assert (mix_bits(own.unit_or_own) % 512 == mix_bits(raw.unit_or_own) % 512).all()


@pytest.mark.parametrize("server", SERVERS)
def test_each_ad_servers_log_is_served_and_replayed_as_its_files_are(server, tmp_path):
    writer, _, key, _ = SERVERS[server]
    (path := tmp_path / "log").write_bytes(writer(make_offers(0)))
    ledger = added(EMPTY, path, by=(key,))
    for needs in (Needs(served_floors=True, paid=True), Needs(all_bids=True)):
        assert_same_auctions(ledger, path, needs, by=(key,))


def test_users_weights_values_and_floors_by_bid():
    own = pl.col("auction_id")
    log = LOG.with_columns(user_id=own // 3, w=own % 4 + 1, v=pl.when(own % 2 == 0).then(0.1))
    log = log.with_columns(pl.col("floor") + pl.col("bidder").eq_missing("u"))
    options = {"weight_col": "w", "value_col": "v"}
    for needs in (Needs(served_floors=True), Needs()):
        assert_same_auctions(added(EMPTY, log, **options), log, needs, **options)


@pytest.mark.parametrize("options", [{}, {"random_floors": True, "since": "last-5d", "trim": 0.01}])
@pytest.mark.parametrize("log", [LOG, top_two(LOG).drop("auction_id")], ids=["bids", "no ids"])
def test_a_second_price_fit_is_that_of_the_files(log, options):
    log = log.with_columns(pl.col("time").clip(None, START + 6 * DAY - 1))
    view = added(added(EMPTY, log[900:]), log[:1000]).view()
    own, raw = (reservekit.optimize_single(each, by="slot", **options) for each in (view, log))
    assert_frame_equal(own.table, raw.table)
    assert own.report["holdout"]["lift"] == pytest.approx(raw.report["holdout"]["lift"])


def test_a_fit_is_refused_only_where_the_log_has_turned_first_price():
    days = [bids(0).with_columns(auction_type=pl.lit("second-price"))]
    days.append(bids(1).with_columns(auction_type=pl.lit("first-price")))
    ledger = added(EMPTY, days)
    assert (
        reservekit.optimize_single(ledger.view(ledger.days[:1])).report["input"]["auctions"] == 60
    )
    with pytest.raises(InputError, match="winners pay their own bids"):
        reservekit.optimize_single(ledger.view(), since="last-1d")


def test_the_summary_says_what_was_new():
    ledger = added(added(EMPTY, bids(0)), bids(1))
    lines = reservekit.optimize_single(ledger.view()).summary().splitlines()
    line = next(each for each in lines if each.startswith("Read "))
    assert line.startswith("Read 120 auctions")
    assert line.endswith("from the ledger, 2025-01-01 to 2025-01-02; the frame added 60 auctions")


def test_a_view_selects_by_delivery_and_knows_its_own_columns():
    before = bids(0).drop("floor", "arm")
    ledger = added(added(added(EMPTY, before), bids(1)), [bids(1), bids(2)])
    assert held(ledger.view(deliveries=[3])) == true_auctions([bids(2)])
    facts = [read_log(ledger.view([day]), DailyLogOptions()).facts for day in ledger.days]
    assert [(each.has_floors, each.has_arms) for each in facts[:2]] == [
        (False, False),
        (True, True),
    ]
