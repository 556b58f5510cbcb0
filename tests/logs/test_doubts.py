"""A log that would be read backwards stops the command, and its ordinary relatives do not."""

import re
import shlex

import numpy as np
import polars as pl
import pytest

import reservekit
from tests.support.process import CASES
from tests.support.samples import baseline, codes, earned

DEFAULTS = CASES / "defaults"
AUCTION, BID = pl.col("auction_id"), pl.col("bid")
_SIZES = np.random.default_rng(0).integers(1, 7, 300)
LOG = pl.DataFrame(
    {
        "auction_id": np.repeat(np.arange(300), _SIZES),
        "bidder": [f"b{at}" for size in _SIZES for at in range(size)],
        "bid": np.random.default_rng(1).uniform(50, 150, _SIZES.sum()).round(2),
    }
)
PLACE = BID.rank("ordinal", descending=True).over(AUCTION)
IS_LOWEST = BID.min().over(AUCTION) == BID


def nth(place, **order):
    return BID.sort(**order).slice(place, 1).first().over(AUCTION)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("mechanism.csv", [], "winners pay their own bids"),
        ("ceiling.csv", [], "the lowest bid wins"),
        ("ceiling.csv", ["--floor-col", "reserve_price"], "the lowest bid wins"),
        ("tenders.csv", [], "the lowest bid won"),
        ("tenders.csv", ["--auction-type", "second-price"], "the lowest bid won"),
        ("winners-only.csv", ["--bid-col", "Winning Bid"], "only the winners"),
    ],
)
def test_the_cases_stop(name, options, cause, cli):
    ran = cli("optimize-single", DEFAULTS / name, *options)
    assert (ran.code, ran.out) == (3, "")
    assert cause in " ".join(ran.err.split())


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"won": IS_LOWEST}, "lowest bid won"),
        ({"Awarded": pl.when(IS_LOWEST).then(pl.lit("Y"))}, "lowest bid won"),
        ({"status": pl.when(IS_LOWEST).then(pl.lit("Won")).otherwise(pl.lit("Lost"))}, "lowest"),
        ({"winner": pl.col("bidder").filter(IS_LOWEST).first().over(AUCTION)}, "lowest bid won"),
        ({"price_paid": nth(1)}, "lowest bid won"),
        ({"award_price": nth(0)}, "lowest bid won"),
        ({"max_price": 150, "supplier": pl.col("bidder")}, "ceiling of a tender"),
        ({"rank": BID.rank("ordinal").over(AUCTION)}, "lowest bid won"),
        ({"auction_type": pl.lit("Reverse auction")}, "the lowest bid wins"),
        ({"mechanism": pl.lit("GSP")}, "several bids win"),
        ({"position": pl.when(PLACE <= 2).then(PLACE).otherwise(0)}, "several bids won"),
        ({"slot": pl.when(PLACE <= 2).then(PLACE).otherwise(0)}, "several bids won"),
        ({"winning_bid": nth(0)}, "lowest bid won"),
        ({"is_winner": (PLACE <= 2).cast(int)}, "several bids won"),
        ({"position": pl.when(PLACE <= 3).then(PLACE)}, "several bids won"),
        ({"slot": pl.when(PLACE <= 3).then(PLACE)}, "several bids won"),
        ({"price_paid": pl.when(PLACE <= 3).then(BID * 0.9)}, "several bids won"),
    ],
)
def test_a_log_whose_results_show_another_rule_stops(columns, cause):
    log = LOG.with_columns(**columns).sample(fraction=1, shuffle=True, seed=0)
    for job in (reservekit.optimize_single, reservekit.optimize_fpa):
        with pytest.raises(reservekit.InputError, match=f"{cause}.*--winner highest"):
            job(log)
    assert {"ceiling", "several-sales"} & set(codes(reservekit.inspect(log)))
    assert earned(log, winner="highest", auction_type="second-price") == earned(LOG)


@pytest.mark.parametrize(
    "columns",
    [
        {"won": PLACE == 1},
        {"won": True},
        {"winner": pl.col("bidder").filter(PLACE == 1).first().over(AUCTION)},
        {"winning_bid": nth(0, descending=True)},
        {"rank": PLACE},
        {"rank": PLACE - 1},
        {"position": PLACE},
        {"position": PLACE - 1},
        {"position": AUCTION % 3},
        {"position": PLACE, "price_paid": nth(1, descending=True)},
        {"price_paid": nth(1, descending=True)},
        {"clearing_price": 0.7 * nth(1, descending=True)},
        {"max_price": 150},
    ],
)
def test_an_ordinary_log_with_its_results_is_read(columns):
    assert earned(LOG.with_columns(**columns)) == earned(LOG)


WINNERS = LOG.filter(PLACE == 1)


@pytest.mark.parametrize(
    "log",
    [
        WINNERS,
        WINNERS.select(top_bid=BID),
        WINNERS.with_columns(floor=40),
        pl.concat([WINNERS, LOG.filter(PLACE == 2)[:1]]).with_columns(floor=0.01),
        WINNERS[:20].with_columns(floor=40, price_paid=BID * 0.8),
    ],
)
def test_a_second_price_fit_needs_losing_bids(log):
    for job in (reservekit.optimize_single, reservekit.compare):
        with pytest.raises(reservekit.InputError, match="only the winners"):
            job(log)
    assert "one-bid" in codes(reservekit.inspect(log))
    assert earned(log, auction_type="second-price")[1] > 0


def test_the_refusal_names_the_guess_that_left_only_winners():
    cancelled = pl.when(PLACE == 1).then(pl.lit("active")).otherwise(pl.lit("cancelled"))
    with pytest.raises(reservekit.InputError, match="--eligible true"):
        earned(LOG.with_columns(status=cancelled))
    with pytest.raises(reservekit.InputError, match=r"'slot'.*--auction-col auction_id\."):
        earned(LOG.with_columns(slot=PLACE))


def test_close_bids_hide_no_maximum():
    ticks = pl.Series(np.random.default_rng(2).integers(0, 6, LOG.height)) / 100
    log = LOG.with_columns(bid=(BID.first().over(AUCTION) + ticks).round(2))
    assert earned(log)[0] == baseline(log)


def test_a_lone_buyer_is_an_ordinary_log():
    log = WINNERS.with_columns(bidder=pl.lit("only"), floor=40)
    assert (earned(log)[0], earned(log.drop("floor"))[0]) == (40 * 300, 0)


def test_a_hidden_maximum_is_not_first_price_and_needs_the_opening_price():
    closing = pl.min_horizontal(BID, nth(1, descending=True).fill_null(0) + 8).round(2)
    log = LOG.with_columns(bid=pl.when(PLACE == 1).then(closing).otherwise(BID))
    log = log.with_columns(closing_price=BID.max().over(AUCTION))
    assert reservekit.inspect(log).report["input"]["auction_type"] == "second-price"
    with pytest.raises(reservekit.InputError, match="hides what the winners would have paid"):
        reservekit.optimize_single(log)
    assert earned(log, floor_col="none")[0] == baseline(LOG)
    assert earned(log.with_columns(opening_bid=8))[0] == pytest.approx(
        baseline(LOG) + 8 * (_SIZES == 1).sum()
    )


@pytest.mark.parametrize("word", ["NULL", "Grand Total", "NaN"])
def test_an_id_that_is_no_id_stops_with_a_way_to_leave_it_out(word, cli):
    log = pl.DataFrame({"auction_id": ["1", "1", word, word], "bid": [1.0, 2.0, 3.0, 4.0]})
    log.write_csv("log.csv")
    with pytest.raises(reservekit.InputError, match=word) as refusal:
        earned("log.csv")
    [where] = shlex.split(re.findall(r"--where (.+)\. To take", refusal.value.remedy)[0])
    assert earned("log.csv", where=where) == earned(log[:2]) == (1, 2)
    assert "suspect-ids" in codes(reservekit.optimize_single(log, auction_col="auction_id"))


def test_ids_that_a_spreadsheet_rounded_stop():
    log = pl.DataFrame({"auction_id": ["3.1066E+11"] * 2, "bid": [5, 4]})
    with pytest.raises(reservekit.InputError, match=r"rounded.*--auction-col auction_id"):
        earned(log)
    assert earned(log, auction_col="auction_id") == (4, 5)
