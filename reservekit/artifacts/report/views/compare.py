"""Presents the result of `compare`: which policy to ship, and how each one ranked."""

from collections.abc import Iterator

from reservekit.artifacts.report import formatting as fmt
from reservekit.artifacts.report.charts import Axis, Chart, Colour, Row, RowChart, Tone
from reservekit.artifacts.report.tables import Column, Table, numbers
from reservekit.artifacts.report.verdicts import NEW_RULE, baseline_name
from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views import fits
from reservekit.artifacts.report.views.reserves import curve_charts, lift_tables
from reservekit.artifacts.report.views.summary import replay_view
from reservekit.core.reports.fitting import CompareReport, Recommended
from reservekit.core.reports.shared import Holdout
from reservekit.core.warnings import Code

_NO_FLOORS = "No policy that sets floors was tried."
_CEILING, _UNBEATEN = ("Ceiling", Colour.ORANGE), ("Not clearly beaten", Colour.BLUE)
_LEGEND = (_CEILING, _UNBEATEN, ("Clearly beaten", Colour.GREY))
_Standings = list[tuple[str, Colour]]


@view_for("compare")
def compare_view(output: JobOutput[CompareReport]) -> View:
    report, floors = output.report, output.report["recommended_floors"]
    chosen, baseline = floors or report["recommended"], baseline_name(report["input"])
    held = floors["holdout"] if floors else report["holdout"]
    title, untested = chosen["title"], str(Code.UNTESTED) in chosen["warnings"]
    unbeaten = fits.previous_verdict(held, title)
    label = "Best of those tried" if unbeaten or untested else "Recommended"
    named, ceiling = f"{label}: {title}.", _ceiling(report)

    view = View([f"{named} {chosen['reason']}"] if floors else [_NO_FLOORS, *ceiling])
    if unbeaten:
        view.say(f"{unbeaten[0]}.")
    if untested:
        view.say("Do not ship it yet: its fit on the whole log is untested. See the warnings.")
    if chosen["command"]:
        view.say(f"To fit it: {chosen['command']}")
        new_rule = "" if chosen["is_floors"] else f"{title} {NEW_RULE}. "
        view.next_step = f"{new_rule}{f'{fits.UNTESTED} ' * untested}To fit it:"
        view.next_command = chosen["command"]
    view = replay_view(report, view)
    view.lines += ceiling if floors else []
    skipped: dict[str, list[str]] = {}
    for each in report["skipped"]:
        skipped.setdefault(each["reason"], []).append(each["policy"])
    view.lines += (f"Skipped {', '.join(names)}: {reason}" for reason, names in skipped.items())

    view.headline, view.tone = _verdict(chosen, held, baseline)
    detail = [f"Measured on {held['auctions']:,} auctions that no fit saw."]
    if unbeaten:
        view.headline, view.tone, why = unbeaten
        detail.append(why)
    if untested:
        view.headline = f"Do not ship yet: {title} ranks best, but its final fit is untested"
        view.tone = "bad"
    if chosen["policy"] != "none":
        detail.append(fits.interval_sentence(held, baseline))
        fits.add_holdout_stats(view, held)
        before = f"from {fmt.as_total(held['baseline'], report)}"
        view.stat("Revenue, held out", fmt.total(held["optimized"], report), before)
        fits.add_cost_stats(view, held, "held out")
    if unbeaten or untested:
        detail.append(named)
    view.detail = " ".join([*detail, chosen["reason"], *(ceiling if floors else [_NO_FLOORS])])

    winner = label, Colour.GREEN if view.tone == "good" else Colour.INK
    standings = _standings(report, chosen["policy"], winner)
    own = "breakdown" if chosen["policy"] == report["recommended"]["policy"] else "floors_breakdown"
    view.charts = lambda: [
        _policy_chart(report, standings, winner),
        *curve_charts(output.frames.get("curve"))[:1],
    ]
    view.tables = lambda: [
        *_policy_tables(report, standings, label),
        *lift_tables(report, output.frames.get(own), "held-out auctions", baseline),
    ]
    return view


def _verdict(chosen: Recommended, held: Holdout, baseline: str) -> tuple[str, Tone]:
    title = chosen["title"]
    if chosen["policy"] == "none":
        verb = "Keep" if baseline == "the logged floors" else "Ship"
        return f"{verb} {title}: no floors that were tried clearly earn more", "doubt"
    gain = "" if held["lift"] is None else f"{held['lift']:.2%} more than {baseline}"
    if not chosen["is_floors"]:
        return f"{title} earns {gain or 'the most'}, but needs a new auction rule", "doubt"
    is_clear = held["gain_ci95"][0] > 0
    return f"Ship {title}{gain and f', for {gain}'}", "good" if is_clear else "doubt"


def _ceiling(report: CompareReport) -> list[str]:
    """Return a sentence on Myerson's auction against the best floors, or [] if it was not tried."""
    ranked = {each["policy"]: each for each in report["policies"]}
    if (own := ranked.get("myerson")) is None:
        return []
    floors, earned = report["recommended_floors"], fmt.total(own["revenue"], report)
    if own["lift"] is not None:
        earned = f"{fmt.lift_of(own)} over {baseline_name(report['input'])}"
    if floors and ranked[floors["policy"]]["revenue"] >= own["revenue"]:
        return [f"{own['title']} would not do better: it earns {earned}, and {NEW_RULE}."]
    return [f"The ceiling is {own['title']}, at {earned}. It {NEW_RULE}."]


def _standings(report: CompareReport, chosen: str, winner: tuple[str, Colour]) -> _Standings:
    """Return a verdict, such as "Beaten by lazy", and a colour for each ranked policy."""
    earned = next(each["revenue"] for each in report["policies"] if each["policy"] == chosen)
    standings = []
    for each in report["policies"]:
        if each["policy"] == chosen:
            standings.append(winner)
        elif each["policy"] == "myerson" and each["revenue"] > earned:
            standings.append(_CEILING)
        elif rival := each.get("beaten_by_floors"):
            standings.append((f"Beaten by {rival}", Colour.GREY))
        else:
            standings.append(_UNBEATEN)
    return standings


def _policy_chart(
    report: CompareReport, standings: _Standings, winner: tuple[str, Colour]
) -> Chart:
    """Chart each policy's held-out lift, or its revenue if the baseline earns nothing."""
    relative, rows = all(each["lift"] is not None for each in report["policies"]), []
    for each, (_, colour) in zip(report["policies"], standings, strict=True):
        value = (each["lift"] or 0.0) if relative else fmt.in_money(each["revenue"], report)
        gains = [fmt.in_money(end, report) for end in each["gain_ci95"]]
        interval = (relative and each["lift_ci95"]) or gains
        rows.append(Row(each["policy"], [value], interval, colour))
    across = Axis("Held-out revenue")
    if relative:
        across = Axis(f"Held-out lift over {baseline_name(report['input'])}", "change")
    used = {row.colour for row in rows}
    legend = [entry for entry in [winner, *_LEGEND] if entry[1] in used]
    caption = "Each line is a paired 95% interval."
    return RowChart("Lift by policy", "estimates", rows, across, caption, legend, on_page=True)


def _policy_tables(report: CompareReport, standings: _Standings, label: str) -> Iterator[Table]:
    policies, verdicts = report["policies"], [words for words, _ in standings]
    level = (report["recommended_floors"] or report["recommended"])["level"]
    columns = [
        Column("Policy", [each["policy"] for each in policies]),
        Column("What it is", [each["title"] for each in policies], minor=True),
        numbers("Lift", [each["lift"] for each in policies], fmt.change),
        numbers("95% interval", [each["lift_ci95"] for each in policies], fmt.bounds, minor=True),
        numbers("Fitted lift", [each["fitted_lift"] for each in policies], fmt.change, minor=True),
        numbers("Sold", [each["sell_through"] for each in policies], fmt.share),
        Column("Verdict", verdicts),
    ]
    caption = (
        "On the held-out auctions. A policy is clearly beaten when other floors' paired "
        f"{level:.1%} interval over it lies above zero. A fitted lift far above the held-out one "
        "is a sign of overfitting."
    )
    yield Table("Ranking", columns, caption, verdicts.index(label))
    if skipped := report["skipped"]:
        names, reasons = [each["policy"] for each in skipped], [each["reason"] for each in skipped]
        yield Table("Skipped", [Column("Policy", names), Column("Why", reasons)])
