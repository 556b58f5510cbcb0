"""On a first-price log, a fit stops, and no replay claims a lift."""

from pathlib import Path

import polars as pl
import pytest

import reservekit
from tests.support import brute
from tests.support.ad_servers import make_offers
from tests.support.samples import codes

SALES = [offer.sale for offer in make_offers(0, pages=400)]
LOG = brute.frame(SALES).with_columns(at=1, noise=pl.col("auction_id") % 7)
OPTIONS = {"floor_col": "logged_floor", "by": "segment"}
FITS = {
    "optimize_single": {},
    "optimize_lazy": {},
    "optimize_eager_lp": {},
    "optimize_myerson": {},
    "cluster_reserves": {"feature": "noise", "predictor": "linear"},
}


def own_bids(reserve_of, mechanism="lazy"):
    won = (brute.run(s, lambda bidder, s=s: reserve_of(s, bidder), mechanism) for s in SALES)
    return sum(result[1] for result in won if result)


@pytest.mark.parametrize("job", FITS)
def test_a_fit_stops_unless_the_log_is_said_to_be_second_price(job):
    fit, options = getattr(reservekit, job), OPTIONS | FITS[job]
    with pytest.raises(reservekit.InputError, match="pay their own bids"):
        fit(LOG, **options)
    assert (
        fit(LOG, **options, auction_type="second-price", holdout=0).report["revenue"]["lift"] > 0.05
    )


def test_the_planning_commands_stop_too():
    with pytest.raises(reservekit.InputError, match="pay their own bids"):
        reservekit.sample_size(LOG)
    with pytest.raises(reservekit.InputError, match="pay their own bids"):
        reservekit.simulate_ab(LOG, pl.DataFrame({"reserve": [1.0]}))


@pytest.mark.parametrize("mechanism", ["lazy", "eager"])
def test_evaluate_equals_brute_force(mechanism):
    reserves = {"11": 2.0, "22": 0.5, "33": 1.2, "44": 0.0}
    table = pl.DataFrame({"bidder": list(reserves), "reserve": list(reserves.values())})
    report = reservekit.evaluate(LOG, table, mechanism=mechanism, **OPTIONS).report
    truth = own_bids(lambda _, bidder: reserves[bidder], mechanism)
    assert report["revenue"]["optimized"] == pytest.approx(truth)


def test_a_stopped_fit_leaves_even_a_worse_table(cli):
    LOG.write_csv("log.csv")
    Path("floors.csv").write_text("reserve\n50\n")
    options = ["--previous", "floors.csv", "-o", "floors.csv", "--require-lift", 0]
    assert cli("optimize-single", "log.csv", *options).code == 3
    assert Path("floors.csv").read_text() == "reserve\n50\n"


def test_compare_recommends_nothing():
    report = reservekit.compare(LOG, **OPTIONS).report
    assert (report["recommended"]["command"], report["holdout"]["lift"]) == (None, 0)


def test_the_summary_and_the_page_open_with_what_to_do_instead(cli):
    LOG.write_csv("my log.csv")
    ran = cli("compare", "my log.csv", "--by", "segment", "--html", "page.html")
    assert "first-price-log" in ran.err.splitlines()[0]
    assert "reservekit optimize-fpa 'my log.csv' --by segment" in ran.err
    page = Path("page.html").read_text()
    assert "tune-fpa" in page
    assert "under first-price rules" in page


def test_a_first_price_command_takes_a_log_as_first_price_unless_it_says_otherwise():
    silent, second = (
        reservekit.simulate_fpa(log, rounds=2) for log in (LOG.drop("at"), LOG.with_columns(at=2))
    )
    assert silent.report["input"]["auction_type"] == "first-price"
    assert ("second-price-log" in codes(silent), "second-price-log" in codes(second)) == (
        False,
        True,
    )
