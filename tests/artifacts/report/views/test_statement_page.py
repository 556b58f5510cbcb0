import re
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.artifacts.report.charts import Colour
from reservekit.artifacts.report.plain_words import MoneyFormat
from reservekit.artifacts.report.views.statement import statement_page
from tests.support.live_logs import live_log
from tests.support.pages import HOSTILE, SPELT, headline, tone
from tests.support.statements import CASES, number, statement_for, table_rows, words

AMOUNT = r"(\d[\d,]*(?:\.\d+)?)"


@pytest.mark.parametrize("seed", range(20))
def test_the_words_and_the_rounded_figures_follow_from_the_exact_ones(seed):
    random = np.random.default_rng(seed)
    noise = 10 ** random.uniform(-3, 7)
    gains = noise * random.normal(0, 0.6, 5).repeat(25)[: random.integers(1, 125)]
    statement = statement_for(gains.tolist(), None, noise=noise)
    page, (low, high) = statement_page(statement), statement["total"]["money_ci95"]
    slack, text = (high - low) / 20, words(page)

    *months, total = rows = table_rows(page)
    assert sum(number(row[2]) for row in months) == pytest.approx(number(total[2]))
    assert number(total[2]) == pytest.approx(gains.sum(), abs=slack)
    if number(total[2]):
        verb = "gained" if gains.sum() > 0 else "lost"
        assert f"{verb} about {total[2][1:]} EUR" in headline(page)

    if low > 0 or high < 0:
        kind = "gain" if low > 0 else "loss"
        ends = re.search(f"certainly a {kind}: between about {AMOUNT} and {AMOUNT} EUR", text)
        least, most = sorted(number(each) * np.sign(low) for each in ends.groups())
        assert least * most > 0
    else:
        ends = re.search(f"from a loss of {AMOUNT} EUR to a gain of {AMOUNT} EUR", text)
        least, most = -number(ends[1]), number(ends[2])
        assert "seem" in headline(page) and "That is almost certainly" not in text
    assert low - slack <= least <= low and high <= most <= high + slack

    bars = re.findall(r'<li><i class="(\w+)', page)
    for at, each in enumerate(statement["months"]):
        low, high = each["money_ci95"]
        expected = ("good", "A clear gain") if low > 0 else ("doubt", "Could be chance")
        assert (bars[at], rows[at][4]) == (("bad", "A clear loss") if high < 0 else expected)


def test_money_is_rounded_to_what_is_known():
    def written(money, interval):
        form = MoneyFormat.of([{"money": money, "money_ci95": interval}])
        return form.text(round(form.steps(money))), *(form.ends(interval) if interval else ())

    assert written(226_699, (179_679, 273_720)) == ("227,000", "179,000", "274,000")
    assert written(0.92317, (0.41, 1.436)) == ("0.92", "0.41", "1.44")
    assert written(2030, (31, 4029)) == ("2,000", "30", "4,100")  # A proven gain is never 0.
    assert written(12_345.678, None) == ("12,000",)
    assert written(0.0, (0.0, 0.0)) == ("0", "0", "0")


@pytest.mark.parametrize("case", CASES)
def test_a_page_has_no_jargon_and_is_green_only_for_a_proven_gain_to_keep(case):
    page = statement_page(statement := CASES[case]())
    text = words(page)
    assert not re.findall(r"(?i)\b(interval|lift|arms?|cpm|confidence|none|nan|inf)\b", text)
    assert "header bids" in text and "the control" in text
    assert statement["headline"] == headline(page) and statement["advice"] in text
    assert (statement["command"] or "") in text
    assert (tone(page) == "good") == (case == "gain")
    assert (tone(page) == "bad") == (case in ("loss", "turned"))
    assert ("names no currency" in text) == (case == "one day")


@pytest.mark.parametrize("at", range(7))
def test_a_currency_and_a_folder_stay_text(at):
    page = statement_page(statement_for([-500], "losing", currency=HOSTILE[at], folder=HOSTILE[at]))
    assert SPELT[at] in headline(page) and SPELT[at] in words(page.partition("<pre>")[2])
    assert not re.search("<script|<img|<!--", page)


def test_the_page_needs_no_matplotlib():
    program = (
        "import sys; from tests.support.statements import CASES;"
        "from reservekit.artifacts.report.views.statement import statement_page;"
        "statement_page(CASES['gain']()); sys.exit('matplotlib' in sys.modules)"
    )
    root = __file__.rpartition("/tests/")[0]
    assert subprocess.run([sys.executable, "-c", program], cwd=root, check=False).returncode == 0


def monitored(floors, auctions=1500):
    days = [live_log(0, auctions, floor, day=day) for day, floor in enumerate(floors)]
    return reservekit.monitor(pl.concat(days))


@pytest.mark.parametrize(
    ("floors", "drawn"),
    [
        ([0.8] * 4, {(Colour.BLUE, "-")}),
        ([2.0] * 4, {(Colour.RED, "-")}),
        ([2.0] + [0.8] * 7, {(Colour.RED, "-"), (Colour.BLUE, "-")}),
        ([0.8, 2.0, 2.0, 2.0], {(Colour.RED, "-"), (Colour.MUTED, "-")}),
        ([0.8, 1.9, 0.8], {(Colour.RED, "--"), (Colour.MUTED, "--")}),
    ],
)
def test_the_running_gain_is_red_under_zero_and_dashed_until_proven(floors, drawn):
    result = monitored(floors)
    _zero, *lines = result.plot().axes[0].lines
    assert {(line.get_color(), line.get_linestyle()) for line in lines} == drawn
    for line in lines:
        side = -1 if line.get_color() == Colour.RED else 1
        assert np.nanmin(side * line.get_ydata()) >= 0
    total = result.report["live"]["cumulative"]
    assert ("Could be chance" in words(result.html())) == (np.prod(total["lift_ci95"]) < 0)


def test_a_long_history_is_drawn_by_the_week_with_its_years():
    floors = 0.5 + np.arange(200) / 400
    _, lift, served, _ = monitored(floors, 60).plot().axes[:4]
    weeks = served.lines[0].get_ydata()
    assert (len(weeks), weeks[-1]) == (28, pytest.approx(floors[-7:].mean(), abs=0.002))
    assert [each.get_text() for each in lift.get_xticklabels()][-2:] == ["Jul 2025", "Sep 2025"]
