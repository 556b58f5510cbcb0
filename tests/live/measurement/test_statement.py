import json
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.artifacts.report.views.statement import statement_page
from reservekit.live.measurement.history import load_history
from reservekit.live.measurement.records import running_total
from reservekit.live.measurement.statement import days_to_tell, statement_of
from reservekit.logs.options import Period
from tests.support.live_logs import by_hand, live_log
from tests.support.pages import headline, tone
from tests.support.statements import day_records, history_of, statement_for, table_rows, words


@pytest.fixture(scope="module")
def spring(tmp_path_factory):
    """Floors that lose on 26 to 31 March, and gain on 1 to 8 April, with their history."""
    days = [live_log(0, 1500, 2.0 if day < 29 else 0.8, day=day) for day in range(23, 37)]
    path = str(tmp_path_factory.mktemp("spring") / "history.json")
    return days, reservekit.monitor(pl.concat(days), history=path, to_currency="EUR")


@pytest.mark.parametrize(("prices", "per"), [("each", 1), ("cpm", 1000)])
def test_each_month_is_the_sum_of_its_days_worked_out_by_hand(spring, prices, per):
    days, result = spring
    statement = statement_of(load_history(result.model), Period(), prices, "unclear", None)
    gains = [by_hand(each)[1] / per for each in days]
    months = [(m["month"], m["days_measured"], m["days"], m["money"]) for m in statement["months"]]
    assert months == [
        ("2025-03", 6, 31, pytest.approx(sum(gains[:6]))),
        ("2025-04", 8, 30, pytest.approx(sum(gains[6:]))),
    ]
    assert [each["certainty"] for each in statement["months"]] == ["loss", "gain"]
    monitored = result.report["live"]["cumulative"]
    assert statement["total"]["money"] * per == pytest.approx(monitored["money"])
    ends = np.multiply(statement["total"]["money_ci95"], per)
    assert ends == pytest.approx(monitored["money_ci95"], rel=1e-4)
    assert json.loads(json.dumps(statement, allow_nan=False))["currency"] == "EUR"


def test_closed_months_keep_their_money_and_their_range(tmp_path):
    days = [live_log(0, 400, 0.8, day=day) for day in range(0, 100, 2)]
    result = reservekit.monitor(pl.concat(days), history=str(tmp_path / "history.json"))
    history = load_history(result.model)
    assert history.closed
    march = statement_of(history, Period(), "each", None, None)["months"][0]
    alone = reservekit.monitor(pl.concat(days[:15])).report["live"]["cumulative"]
    assert (march["days_measured"], march["money"]) == (15, pytest.approx(alone["money"]))
    assert march["money_ci95"] == pytest.approx(alone["money_ci95"], rel=0.01)


def test_since_and_until_change_the_headline_of_monitor(spring):
    days, whole = spring

    def monitored(**period):
        return reservekit.monitor(pl.concat(days), history=whole, to_currency="EUR", **period)

    april, march = monitored(since="2025-04-01"), monitored(until="2025-04-01")
    for result, own, when, verdict, colour in (
        (april, days[6:], "from 1 to 8 April 2025", "gaining", "doubt"),  # The log is old.
        (march, days[:6], "from 26 to 31 March 2025", "losing", "bad"),
    ):
        live, gain = result.report["live"], sum(by_hand(each)[1] for each in own)
        assert live["in_period"]["money"] == pytest.approx(gain)
        assert live["cumulative"]["periods"] == len(days)
        size = re.match(rf"The floors earned ([\d,.]+) EUR .* control {when}", live["summary"])[1]
        assert float(size.replace(",", "")) == pytest.approx(abs(gain), abs=0.5)
        assert result.summary().startswith(headline(page := result.html()))
        assert (headline(page), live["verdict"], tone(page)) == (live["summary"], verdict, colour)
    assert "keep them" in april.report["live"]["summary"]
    assert "roll" not in march.report["live"]["summary"]  # Those floors are long gone.
    assert whole.report["live"]["in_period"] is None


@pytest.mark.parametrize(
    ("since", "until", "days", "when"),
    [
        (None, None, range(40), "from 3 March to 11 April 2025"),
        ("2025-04-01", None, range(29, 40), "from 1 to 11 April 2025"),
        ("2025-04-01T06:00", "2025-04-02T06:00", range(29, 31), "from 1 to 2 April 2025"),
        (None, "2025-03-04", range(1), "on 3 March 2025"),
        ("last-7d", None, range(33, 40), "from 5 to 11 April 2025"),
        ("last-2d", "2025-03-10", range(5, 7), "from 8 to 9 March 2025"),
    ],
)
def test_a_period_changes_the_headline_and_not_the_advice(since, until, days, when):
    gains = [1000.0 + 10 * day for day in range(40)]
    statement = statement_for(gains, "gaining", since=since, until=until)
    assert statement["total"]["money"] == pytest.approx(sum(gains[day] for day in days))
    assert statement["headline"].endswith(f" EUR {when}.")
    assert statement["action"] == "keep"


GAIN, LOSS, NOISE = [200] * 40, [-200] * 40, [10, -10] * 5


@pytest.mark.parametrize(
    ("gains", "verdict", "more", "action", "verb", "says"),
    [
        ([], None, {}, "wait", None, "Nothing has been measured yet"),
        (GAIN, "gaining", {}, "keep", None, "gained about 8,000 EUR"),
        (NOISE, "unclear", {}, "wait", None, "too early to tell"),
        (NOISE * 10, "unclear", {}, "look", "status", "too small to tell"),
        (LOSS, "losing", {}, "rollback", "rollback", "lost about 8,000 EUR"),
        (LOSS, "unclear", {}, "look", "status", "no loss shows now"),
        ([*GAIN, -500], "losing", {}, "rollback", "rollback", "but the latest days show a loss"),
        (
            GAIN * 3 + [-90] * 30,
            "gaining",
            {},
            "look",
            "status",
            "lost money over the last 30 days",
        ),
        ([None] * 3, "unmeasured", {}, "look", "status", "Nothing could be measured from 3 to 5"),
        (GAIN, "gaining", {"until": "2025-01-01"}, "keep", None, "no days on record"),
        (GAIN, "gaining", {"warnings": ["stale-log"]}, "look", "status", "no recent log"),
        (GAIN, "gaining", {"warnings": ["spillover"]}, "look", "status", "that is in doubt"),
        (GAIN, "losing", {"warnings": ["no-unsold"]}, "rollback", "rollback", "that is in doubt"),
        (GAIN, "unclear", {}, "look", "status", "that is in doubt"),
        (GAIN, "gaining", {"hold": "paused"}, "resume", "resume", "paused since 24 April 2025"),
        (LOSS, "losing", {"hold": "paused-itself"}, "resume", "resume", "paused itself on 24"),
        (GAIN, "gaining", {"hold": "edited"}, "resume", "resume", "edited by hand"),
        (GAIN, "losing", {"hold": "rolled-back"}, "pause", "pause", "rolled back on 24 April"),
    ],
)
def test_the_advice_follows_from_the_present(gains, verdict, more, action, verb, says):
    statement = statement_for(gains, verdict, folder="my job", **more)
    assert statement["action"] == action
    assert statement["command"] == (verb and f"reservekit job {verb} 'my job'")
    assert says in f"{statement['headline']} {statement['advice']}"


def test_paused_days_add_nothing_and_cast_no_doubt():
    statement = statement_for(
        [200] * 29 + [None] * 30 + [200] * 2 + [None],
        "unmeasured",
        "paused",
        warnings=["no-control"],
    )
    assert (statement["total"]["certainty"], statement["days_unmeasured"]) == ("gain", 31)
    assert [row[:3] for row in table_rows(statement_page(statement))] == [
        ["Mar 2025*", "29 of 31", "+5,800"],
        ["Apr 2025", "0", "\N{EN DASH}"],
        ["May 2025*", "2 of 31", "+400"],
        ["Total", "31", "+6,200"],
    ]


@pytest.mark.parametrize("days", [[None] * 3, [1.0, 2.0, 3.0]])
def test_logs_with_no_dates_make_one_row(days):
    pairs = zip(day_records([500] * 3), days, strict=True)
    history = history_of([replace(each, day=day, timed=day is not None) for each, day in pairs])
    statement = statement_of(history, Period(), "each", "gaining", None)
    assert statement["headline"] == "The floors gained about 1,500 EUR in all."
    page = statement_page(statement)
    assert [row[0] for row in table_rows(page)] == ["Undated", "Total"]
    assert "3 periods measured" in words(page)
    later = statement_of(history, Period(since=2), "each", "gaining", None)
    assert later["total"]["money"] == (days[0] and 1000)


def test_the_forecast_is_when_the_same_gain_would_be_proven():
    for gain in (45, 55, 65):
        records = day_records([gain] * 200)
        proven = next(
            n for n in range(1, 200) if running_total(records[:n], "each")["lift_ci95"][0] > 0
        )
        assert 20 + days_to_tell(records[:20]) == pytest.approx(proven, rel=0.15)


def test_there_is_no_forecast_where_it_would_be_a_guess():
    assert days_to_tell(day_records([90] * 6)) is None
    assert days_to_tell(day_records([10] * 30)) is None
    assert days_to_tell(day_records([300] * 30, is_sticky=True)) is None
    assert statement_for([50] * 20, "unclear")["advice"].endswith("roughly 3 more weeks to prove.")


def test_floors_that_do_nothing_are_seldom_called_a_gain_or_a_loss():
    claims = 0
    for seed in range(100):
        history = history_of(day_records([0.0] * 29, seed=seed, is_exact=False))
        page = statement_of(history, Period(), "each", None, None)["headline"]
        claims += "too early to tell" not in page
    assert claims <= 5
