"""The page of `optimize-fpa`: what its floors earn under each response of bidders."""

from reservekit.artifacts.report.html.blocks import JobOutput, Page, Stat, Step
from reservekit.artifacts.report.html.columns import change
from reservekit.artifacts.report.html.plot import Axis, Line, line_chart
from reservekit.artifacts.report.html.reserves import evidence_charts, reserve_tables
from reservekit.artifacts.report.verdicts import IF_BIDDERS, start_in_words
from reservekit.core.reports.first_price import StartReport


def starting_page(found: JobOutput[StartReport]) -> Page:
    lifts, assumed = found.report["lift_by_response"], found.report["assumed"]
    curve = found.frames["curve"]
    chart = line_chart(
        "Lift under each response",
        [Line(name, curve["multiple"], curve[name], mark=(1, lifts[name])) for name in lifts],
        Axis("Multiple of the table's floors"),
        Axis("Lift over no floor", "change"),
        "The dots are this table. Lower floors gain less, and risk less.",
        0,
    )
    if assumed["response"] in lifts:
        hoped = f"{change(lifts[assumed['response']])} if bidders react as assumed, and "
    else:
        hoped = f"up to {change(max(lifts.values()))} if bidders react, and "
    return Page(
        f"These floors earn {hoped * (assumed['response'] != 'none')}{change(lifts['none'])} if no "
        "bid changes",
        f"{start_in_words(assumed)} Only an experiment can show how they really react.",
        "doubt",
        [
            Stat(f"Response {name}", change(lift), f"if bidders {IF_BIDDERS[name]}")
            for name, lift in lifts.items()
        ],
        [chart, *evidence_charts(found.table)],
        list(reserve_tables(found.table)),
        [
            Step(
                "Start an experiment from the table, here called start.csv.",
                "reservekit tune-fpa --reserves start.csv --state tuner.json -o arms.csv",
            )
        ],
    )
