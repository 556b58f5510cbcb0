"""The running total of days' records, in synthetic markets whose true lift is known."""

import numpy as np
import pytest

from benchmarks.live_lift import COVERAGE, holds, record_of, served_day
from benchmarks.open_market import KEYS, Market
from reservekit.live.measurement.records import DayRecord, running_total, summed

MARKET = Market(200, users=1500)


def records(seed, days, auctions=1000):
    served = (served_day(MARKET, auctions, 0.8, seed, day) for day in range(days))
    return [record_of(MARKET, *each[:3], KEYS[:1]) for each in served]


def test_months_give_the_total_that_their_days_give():
    days = [DayRecord(logged=50), *records(0, 7)]
    months = [summed(days[:1]), summed(days[1:4]), summed(days[4:])]
    by_day, by_month = (running_total(each, "cpm") for each in (days, months))
    for name, value in by_day.items():
        assert by_month[name] == pytest.approx(value)
    assert by_day["periods"] == 7
    assert by_day["money"] == pytest.approx(sum(each.gain for each in days) / 1000)
    assert by_day["money_ci95"][0] < by_day["money"] < by_day["money_ci95"][1]
    assert running_total(days[:1], "cpm") is None


def test_the_interval_is_about_three_standard_errors_each_way():
    totals = [running_total(records(seed, 3), "each") for seed in range(40)]
    low, high = np.array([each["lift_ci95"] for each in totals]).T
    assert 2.5 < (high - low).mean() / (high + low).std() < 4.5


def test_the_interval_holds_on_every_night_at_once():
    assert sum(holds(Market(seed), 500, 0.8, seed, nights=4) for seed in range(200, 220)) >= 19


@pytest.mark.slow
@pytest.mark.parametrize("name", COVERAGE)
def test_the_interval_holds_in_every_kind_of_market(name):
    auctions, multiple, settings = COVERAGE[name]
    seeds = range(400, 440)
    assert sum(holds(Market(n, **settings), auctions, multiple, n, nights=6) for n in seeds) >= 38
