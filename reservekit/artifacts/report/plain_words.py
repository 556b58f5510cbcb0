"""Money, dates and certainty in the words of a statement, whose reader knows no statistics."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from reservekit.artifacts.report.formatting import MONTHS
from reservekit.core.errors import counted
from reservekit.core.reports.shared import Interval
from reservekit.core.reports.statement import Earned, Statement

_STEPS_IN_A_MARGIN = 10  # Money is rounded so that its margin of error has two digits.
_DIGITS_WITH_NO_RANGE, _MOST_DIGITS = 2, 4


@dataclass(frozen=True)
class MoneyFormat:
    """A way to write money in whole steps of 10 ** `exponent`, so that no digit is mere noise."""

    exponent: int

    @staticmethod
    def of(figures: Sequence[Earned]) -> "MoneyFormat":
        """Return the rounding that suits a typical one of these figures."""
        exponents = []
        for each in figures:
            size, ends = abs(each["money"] or 0), each["money_ci95"]
            step = size * 10 ** (1 - (_MOST_DIGITS if ends else _DIGITS_WITH_NO_RANGE))
            if step := max(step, (ends[1] - ends[0]) / 2 / _STEPS_IN_A_MARGIN if ends else 0):
                exponents.append(math.floor(math.log10(step)))
        return MoneyFormat(statistics.median_low(exponents or [0]))

    def steps(self, money: float) -> float:
        return round(money / 10.0**self.exponent, 9)

    def text(self, steps: int, signed: bool = False) -> str:
        """Write a whole number of steps as money, with its sign if `signed`, or else as a size."""
        decimals = 0 if self.exponent >= 0 or not steps else max(2, -self.exponent)
        sign = ("+" if steps > 0 else "\N{MINUS SIGN}") if signed and steps else ""
        return f"{sign}{abs(steps) * 10.0**self.exponent:,.{decimals}f}"

    def ends(self, interval: Interval, signed: bool = False) -> tuple[str, str]:
        """Write a range, rounded outwards. An end that would become zero gets another digit."""

        def end(money: float, outwards: int) -> str:
            steps = outwards * math.ceil(outwards * self.steps(money))
            if money and not steps:
                return MoneyFormat(self.exponent - 1).ends((money, money), signed)[outwards > 0]
            return self.text(steps, signed)

        return end(interval[0], -1), end(interval[1], 1)

    def parts(self, amounts: Sequence[float], total: float) -> list[int]:
        """Round amounts up or down to whole steps, so that they add up to their rounded total."""
        exact = [self.steps(each) for each in amounts]
        steps = [math.floor(each) for each in exact]
        nearest_to_rising = sorted(range(len(exact)), key=lambda at: steps[at] - exact[at])
        for at in nearest_to_rising[: max(0, round(self.steps(total)) - sum(steps))]:
            steps[at] += 1
        return steps


def day_in_words(day: str) -> str:
    """Write the date of an ISO 8601 time as in "5 March 2026"."""
    return f"{int(day[8:10])} {MONTHS[int(day[5:7]) - 1]} {day[:4]}"


def span_in_words(first: str, last: str) -> str:
    """Write two ISO 8601 dates as in "from 3 March to 5 May 2026", or one as "on 5 May 2026"."""
    if first == last:
        return f"on {day_in_words(last)}"
    shared = (first[:4] == last[:4]) + (first[:7] == last[:7])
    return f"from {' '.join(day_in_words(first).split()[: 3 - shared])} to {day_in_words(last)}"


def wait_in_words(days: int) -> str:
    """Write a forecast no more exactly than it is known, as in "roughly 3 more weeks"."""
    unit, length = ("week", 7) if days <= 56 else ("month", 30)
    count = math.ceil(days / length)
    return f"roughly another {unit}" if count == 1 else f"roughly {count} more {unit}s"


def days_in_words(statement: Statement, count: int) -> str:
    """Return "3 days", or "3 periods" if some of the statement's logs have no dates."""
    is_dated = all(each["month"] for each in statement["months"])
    return counted(count, "day" if is_dated else "period")


def headline_of(statement: Statement, is_whole: bool, is_early: bool, is_losing: bool) -> str:
    """Return one sentence on how much the floors gained or lost in a statement's period.

    `is_whole` says that the period has all of the history, `is_early` that more days may yet settle
    it, and `is_losing` that it ends with days on which the floors lost.
    """
    total, first, last = statement["total"], statement["first_day"], statement["last_day"]
    when = "in all" if is_whole else "in the period chosen"
    if first and last and all(each["month"] for each in statement["months"]):
        when = span_in_words(first, last)
    if (money := total["money"]) is None:
        if not statement["months"] and not is_whole:
            return "The job has no days on record in the period chosen."
        if first or not is_whole:
            return f"Nothing could be measured {when}."
        return "Nothing has been measured yet."
    form, certainty = MoneyFormat.of(statement["months"]), total["certainty"]
    steps = round(form.steps(money))
    earned = (
        f"{'lost' if money < 0 else 'gained'} about {_with_currency(form.text(steps), statement)}"
    )
    if certainty in ("gain", "loss"):
        turned = ", but the latest days show a loss" * (is_losing and certainty == "gain")
        return f"The floors {earned} {when}{turned}."
    seem = f"floors seem to have {earned if steps else 'broken even'} {when}"
    if certainty == "doubtful":
        return f"The {seem}, but that is in doubt."
    if is_losing:
        return f"The {seem}, which could be chance, but the latest days show a loss."
    if is_early:
        return f"It is too early to tell, but the {seem}."
    return f"The {seem}" + (", but that could be chance." if steps else ".")


def certainty_in_words(statement: Statement) -> str:
    """Return a sentence or two on how sure a statement's total is, with its range."""
    total = statement["total"]
    if not statement["months"]:
        return "Figures appear here once the job has measured a day of the period."
    if total["certainty"] == "unmeasured":
        return (
            "A gain can be measured only when some traffic runs with the floors and some without."
        )
    if total["certainty"] == "doubtful":
        return "The job has a warning about how this was measured, so do not rely on the figure."
    if not (interval := total["money_ci95"]):
        return "There has been too little traffic to say how far off that figure may be."
    low, high = MoneyFormat.of([total]).ends(interval)
    if total["certainty"] == "unclear":
        worst, best = _with_currency(low, statement), _with_currency(high, statement)
        return f"The true figure could be anything from a loss of {worst} to a gain of {best}."
    least, most = (low, high) if total["certainty"] == "gain" else (high, low)
    between = f"between about {least} and {_with_currency(most, statement)}"
    return f"That is almost certainly a {total['certainty']}: {between}."


def _with_currency(figure: str, statement: Statement) -> str:
    return f"{figure} {statement['currency']}" if statement["currency"] else figure
