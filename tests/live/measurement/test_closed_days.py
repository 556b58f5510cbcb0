"""A history past the ledger's window: closed days are small, and still give the right totals."""

import json
import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.live.ledger.days import OPEN_DAYS
from reservekit.live.ledger.ledger import Ledger
from reservekit.live.ledger.manifest import Folder, Manifest
from reservekit.live.measurement.history import LiveHistory, Measuring
from reservekit.live.measurement.lifts import UNIT_BUCKETS
from reservekit.live.measurement.overlap import StoredDay
from reservekit.live.measurement.records import running_total
from reservekit.logs.options import LogOptions, Period
from reservekit.market.calendar import DAY
from tests.support.live_logs import codes, live_log

NEW_YEAR = 1_735_689_600.0
LONG_AFTER = Ledger(Folder(None), Manifest(closed_before=NEW_YEAR + 1000 * DAY))


def year(seed, sticky, days=365):
    """Return a history of open days, and the same with all that can be closed."""
    random = np.random.default_rng(seed)
    lasting, records = random.normal(size=(2, UNIT_BUCKETS)) * sticky, []
    for at in range(days):
        errors = (lasting + random.normal(size=(2, UNIT_BUCKETS))) * random.lognormal(0, 0.3)
        errors = errors.astype(np.float32).astype(float)
        start, gain = NEW_YEAR + at * DAY, round(random.normal(10, 20), 6)
        own = {"weight": 900.0, "gain": gain, "baseline": 1e3, "units": 100, "errors": errors}
        records.append(StoredDay(start, True, start, start + 9, 1000, 900, 100, **own).as_one_day())
    whole = LiveHistory(tuple(records))
    closed = whole.updated(LONG_AFTER, Measuring(LogOptions(), "second-price"))
    return whole, LiveHistory.parse(json.loads(json.dumps(closed.body())))


def width(records):
    return np.ptp(running_total(records, "each")["money_ci95"])


@pytest.mark.parametrize("sticky", [0, 1])
def test_closing_keeps_each_day_s_figures_and_the_total_of_whole_months(sticky):
    whole, closed = year(0, sticky)
    assert len(closed.records) == OPEN_DAYS
    assert len(json.dumps(closed.body())) < (OPEN_DAYS + 11) * 6000 + 325 * 200
    assert [(each.day, each.gain, each.lift) for each in closed.periods] == [
        (each.day, each.gain, each.lift) for each in whole.periods
    ]
    noise = [[each.baseline_variance for each in own.periods] for own in (whole, closed)]
    assert noise[1] == pytest.approx(noise[0], rel=1e-5)
    for period in (Period(), Period.of("2025-02-01", "2025-04-01"), Period.of("2025-11-01", None)):
        assert width(closed.during(period)) == pytest.approx(width(whole.during(period)), rel=1e-5)


@pytest.mark.parametrize("sticky", [0, 0.3, 1])
def test_a_period_that_cuts_a_closed_month_is_not_surer_than_its_days(sticky):
    whole, closed = year(1, sticky, days=140)
    ratios = []
    for first, end in np.sort(np.random.default_rng(2).integers(140, size=(40, 2))):
        period = Period(NEW_YEAR + first * DAY, NEW_YEAR + (end + 1) * DAY)
        exact, found = whole.during(period), closed.during(period)
        assert [each.gain for each in found] == [each.gain for each in exact]
        ratios.append(width(found) / width(exact))
    # An interval from 512 buckets is itself uncertain by about 3%.
    assert min(ratios) > 0.93 and np.mean(ratios) > 0.995
    assert sticky or max(ratios) < 1.15


def test_a_folded_history_has_the_same_total_and_does_not_grow():
    (whole, closed), shorter = year(3, 0.3), year(3, 0.3, days=60)[1]
    folded = LiveHistory.parse(closed.folded().body())
    expected, found = (running_total(each.periods, "each") for each in (whole, folded))
    for key, value in expected.items():
        assert found[key] == pytest.approx(value, rel=1e-5)
    assert len(json.dumps(folded.body())) < 1.001 * len(json.dumps(shorter.folded().body()))


@pytest.mark.slow
def test_nights_past_the_window_give_the_history_of_one_delivery(cli):
    earlier = pl.col("time") - timedelta(days=10)
    days = [live_log(0, 300, day=day).with_columns(earlier) for day in range(OPEN_DAYS + 14)]
    words = ["--history", "h.json", "--report", "r.json", "-q"]

    def live(*more):
        assert (ran := cli("monitor", *more, *words)).code == 0, ran.err
        return json.loads(Path("r.json").read_text())["live"]

    Path("logs").mkdir()
    for number, day in enumerate(days):
        day.write_parquet(f"logs/{number}.parquet")
        if number > OPEN_DAYS - 3 and number % 4:
            live("logs", "--since", "last-3d")
    saved, every = Path("h.json").read_bytes(), reservekit.monitor("logs").report["live"]
    assert json.loads(saved) == reservekit.monitor(pl.concat(days), history="none.json").model
    assert len(Ledger.open(Path("h.ledger")).days) == len(json.loads(saved)["records"]) == OPEN_DAYS
    found = live("logs")
    assert found["periods"] == every["periods"]
    assert found["cumulative"]["lift_ci95"] == pytest.approx(every["cumulative"]["lift_ci95"])

    # A log whose days are all closed is still measured, and changes nothing.
    days[0].with_columns(pl.col("top_bid") * 2).write_parquet("late.parquet")
    assert live("late.parquet")["lift"] == reservekit.monitor("late.parquet").report["live"]["lift"]
    assert "too-late" in Path("r.json").read_text()

    # February is closed, and the history answers for it with or without its logs.
    february = reservekit.monitor("logs", until="2025-03-01").report["live"]["cumulative"]
    for logs in ("logs", "logs/50.parquet"):
        found = live(logs, "--until", "2025-03-01")
        assert "from 21 to 28 February 2025" in found["summary"]
        for key, value in february.items():
            assert found["in_period"][key] == pytest.approx(value, rel=1e-5)

    shutil.rmtree("h.ledger")
    live("logs")
    assert Path("h.json").read_bytes() == saved
    assert "too-late" not in Path("r.json").read_text()
    more = days[0].with_columns(pl.col("auction_id") + 10**6)
    result = reservekit.monitor(pl.concat([days[0], more]), history=json.loads(saved))
    assert (result.model, "too-late" in codes(result)) == (json.loads(saved), True)
