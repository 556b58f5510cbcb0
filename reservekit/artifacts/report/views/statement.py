"""Presents a job's statement as `statement.html`, one page for whoever pays for the floors."""

import math
from collections.abc import Sequence

from reservekit.artifacts.report import formatting as fmt
from reservekit.artifacts.report.charts import Bar, BarChart, Tone
from reservekit.artifacts.report.plain_words import (
    MoneyFormat,
    certainty_in_words,
    days_in_words,
)
from reservekit.artifacts.report.render.html import page
from reservekit.artifacts.report.tables import Column, Table
from reservekit.artifacts.report.view import View
from reservekit.core.reports.statement import Certainty, Earned, Month, Statement

_DASH = "\N{EN DASH}"
_MOST_NAMED_BARS, _MOST_AMOUNTS, _MOST_DATES = 13, 8, 5
_HOW_SURE: dict[Certainty, str] = {
    "gain": "A clear gain",
    "loss": "A clear loss",
    "unclear": "Could be chance",
    "doubtful": "In doubt",
    "unmeasured": "Not measured",
}


def statement_page(statement: Statement) -> str:
    """Return a statement as a self-contained HTML page. The output is deterministic."""
    return page(statement_view(statement))


def statement_view(statement: Statement) -> View:
    total, months = statement["total"], statement["months"]
    view = View(command="statement", headline=statement["headline"], tone=_tone(statement))
    view.detail = certainty_in_words(statement)
    view.next_step, view.next_command = f"What to do: {statement['advice']}", statement["command"]
    if statement["command"]:
        view.next_step += " The command, in the job's folder, is:"
    if total["money"] is not None:
        view.sources = [f"{days_in_words(statement, total['days_measured'])} measured"]
        form = MoneyFormat.of(months)
        steps = form.parts([each["money"] or 0.0 for each in months], total["money"])
        view.tables = lambda: [_table(statement, form, steps)]
        view.bars = _bars(months, [form.text(each, signed=True) for each in steps])
    view.notes = _notes(statement)
    return view


def _tone(statement: Statement) -> Tone:
    certainty = statement["total"]["certainty"]
    if certainty == "loss" or statement["action"] in ("rollback", "pause"):
        return "bad"
    if certainty == "gain" and statement["action"] == "keep":
        return "good"
    return "plain" if certainty == "unmeasured" and statement["action"] == "wait" else "doubt"


def _tone_of(earned: Earned) -> Tone:
    tones: dict[Certainty, Tone] = {"gain": "good", "loss": "bad"}
    return tones.get(earned["certainty"], "doubt")


def _name(month: Month) -> str:
    name = month["month"]
    return f"{fmt.MONTHS[int(name[5:]) - 1][:3]} {name[:4]}" if name else "Undated"


def _mark(month: Month) -> str:
    """Return an asterisk for a month of which only a part was measured."""
    return "*" * (0 < month["days_measured"] < (month["days"] or 0))


def _bars(months: Sequence[Month], amounts: Sequence[str]) -> BarChart:
    """Return a bar for each month. When there are many, only some have a label."""
    bars, every = [], 3 * math.ceil(len(months) / _MOST_DATES / 3)
    for at, (month, amount) in enumerate(zip(months, amounts, strict=True)):
        label = _name(month).split()[0] + _mark(month)
        if len(months) > _MOST_NAMED_BARS:
            label = _name(month) * (at % every == 1)
        shown = amount * (len(months) <= _MOST_AMOUNTS)
        bars.append(Bar(label, month["money"] or 0.0, shown, _tone_of(month)))
    caption = "A solid bar is almost certainly a gain or a loss. A hollow bar is not proven."
    return BarChart("Gain or loss by month", bars, caption)


def _table(statement: Statement, form: MoneyFormat, steps: Sequence[int]) -> Table:
    months, total = statement["months"], statement["total"]
    rows: list[Earned] = [*months, total]
    days = [
        f"{each['days_measured']:,}" + f" of {each['days']}" * bool(_mark(each)) for each in months
    ]
    amounts = [
        _DASH if each["money"] is None else form.text(own, signed=True)
        for each, own in zip(rows, [*steps, sum(steps)], strict=True)
    ]
    ranges = [
        " to ".join(MoneyFormat.of([each]).ends(each["money_ci95"], signed=True))
        if each["money_ci95"] and each["certainty"] != "doubtful"
        else _DASH
        for each in rows
    ]
    unit = f", {statement['currency']}" if statement["currency"] else ""
    counted = "Days" if all(each["month"] for each in months) else "Periods"
    columns = [
        Column("Month", [*(_name(each) + _mark(each) for each in months), "Total"]),
        Column(counted, [*days, f"{total['days_measured']:,}"], numeric=True, minor=True),
        Column(f"Gain or loss{unit}", amounts, numeric=True, tones=list(map(_tone_of, rows))),
        Column("Likely range", ranges, numeric=True, minor=True),
        Column("How sure", [_HOW_SURE[each["certainty"]] for each in rows]),
    ]
    caption = "* Only part of the month was measured." * any(map(_mark, months))
    return Table("Month by month", columns, caption, has_total=True)


def _notes(statement: Statement) -> list[str]:
    total = statement["total"]
    notes = [
        "A floor is the lowest price that an auction accepts. A random share of the traffic, the "
        "control, runs without the job's floors. The gain is what the rest of the traffic earned, "
        "less what it would have earned in the control.",
        "The money is the revenue in the auction log. For Prebid that is header bids, which is "
        "not the ad server's total revenue.",
    ]
    if total["money"] is None:
        return notes
    if lift := total["lift"]:
        notes[0] += (
            f" Here it seems to have earned {abs(lift):.1%} {'less' if lift < 0 else 'more'}."
        )
    if not statement["currency"]:
        notes[1] += " The log names no currency, so the money is in the currency of its prices."
    notes.append(
        "Revenue varies by chance, so every figure is an estimate, rounded to what is known. Its "
        "range holds the true figure about 19 times in 20, however often you check. The total can "
        "be sure when no single month is."
    )
    if days := statement["days_unmeasured"]:
        notes.append(
            f"The figures leave out {days_in_words(statement, days)} with nothing to compare, as "
            "when the floors are paused."
        )
    return notes
