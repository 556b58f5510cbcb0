"""Synthetic histories whose true daily gains are known, and the parts of a statement's page."""

import html
import re
from datetime import UTC, timedelta

import numpy as np

from reservekit.live.measurement.history import LiveHistory
from reservekit.live.measurement.lifts import UNIT_BUCKETS
from reservekit.live.measurement.overlap import StoredDay
from reservekit.live.measurement.records import DayRecord
from reservekit.live.measurement.statement import statement_of
from reservekit.logs.options import Period
from tests.support.live_logs import START


def day_records(gains, noise=100.0, seed=0, is_sticky=False, is_exact=True):
    """A record for each day from 3 March 2025, whose gain has the standard error `noise`.

    A gain of None is a day with only the control. Unless `is_exact`, the gain has the noise.
    """
    random, records, errors = np.random.default_rng(seed), [], None
    for at, gain in enumerate(gains):
        day = (START + timedelta(at)).replace(tzinfo=UTC).timestamp()
        own = {"day": day, "timed": True, "first": day, "last": day + 86_399, "logged": 10_000}
        if errors is None or not is_sticky:
            errors = random.normal(0, noise / UNIT_BUCKETS**0.5, UNIT_BUCKETS)
        if gain is not None:
            own |= {"auctions": 9000, "control_auctions": 1000, "weight": 9000.0}
            own |= {"gain": gain + (0.0 if is_exact else errors.sum()), "baseline": 50 * noise}
            own |= {"units": UNIT_BUCKETS, "errors": np.outer([1, -1], errors - errors.mean())}
        records.append(DayRecord(**own).as_one_day())
    return records


def history_of(records, currency="EUR"):
    days = (StoredDay(**vars(each), digest=str(at)) for at, each in enumerate(records))
    return LiveHistory(tuple(days), currency=currency)


def statement_for(gains, verdict, hold=None, since=None, until=None, currency="EUR", **more):
    records = day_records(gains, more.pop("noise", 100.0))
    hold = hold and {"kind": hold, "since": "2025-04-24T06:00:00Z"}
    period, prices = Period.of(since, until), more.pop("prices", "each")
    return statement_of(history_of(records, currency), period, prices, verdict, hold, **more)


def words(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup.split("<body>")[-1])).split())


def table_rows(page):
    rows = re.findall("<tr.*?</tr>", page.partition("<tbody>")[2], re.DOTALL)
    return [[words(cell) for cell in re.findall("<td.*?</td>", row)] for row in rows]


def number(text):
    return float(text.replace(",", "").replace("\N{MINUS SIGN}", "-"))


CASES = {
    "nothing": lambda: statement_for([], None),
    "one day": lambda: statement_for([30], "unclear", currency=None),
    "gain": lambda: statement_for([200] * 70, "gaining"),
    "loss": lambda: statement_for([-200] * 40, "losing"),
    "turned": lambda: statement_for([200] * 59 + [-400] * 7, "losing"),
    "paused": lambda: statement_for([200] * 52 + [None] * 50, "unmeasured", "paused-itself"),
    "control": lambda: statement_for([None] * 3, "unmeasured"),
    "no days": lambda: statement_for([200] * 9, "gaining", until="2025-01-01"),
    "doubt": lambda: statement_for([200] * 70, "unclear", warnings=["no-unsold"]),
    "15 months": lambda: statement_for([2e5] * 440, "gaining", "edited", noise=1e5),
    "3 years": lambda: statement_for(
        (3e4 + 9e4 * np.sin(np.arange(1100) / 90)).tolist(), "gaining", "rolled-back", noise=1e5
    ),
}
