"""The page of `simulate-fpa`: how a learner closes in on the best first-price reserve."""

import polars as pl

from reservekit.artifacts.report.formatting import as_price, lift
from reservekit.artifacts.report.html.blocks import Chart, JobOutput, Page, Stat
from reservekit.artifacts.report.html.canvas import MUTED
from reservekit.artifacts.report.html.columns import share, whole_log
from reservekit.artifacts.report.html.plot import Axis, Line, line_chart
from reservekit.artifacts.report.html.reserves import reserve_tables
from reservekit.artifacts.report.verdicts import (
    lifts_in_words,
    rehearsal_in_words,
    response_in_words,
)
from reservekit.core.reports.first_price import Rehearsal, SimulationReport

_ROUNDS = Axis("Round", "count")
_MOST_POINTS = 500


def simulation_page(found: JobOutput[SimulationReport]) -> Page:
    settings, learning = found.report["settings"], found.report["learning"]
    if market := learning["market"]:
        return _rehearsal_page(found, market)
    learned, best = (as_price(learning[key], found.report) for key in ("reserve", "best_reserve"))
    stats = [
        Stat("Learned reserve", learned, "median of the trials"),
        Stat("Best reserve", best, "against these bidders"),
    ]
    stats += [
        Stat(label, share(value), "of the best revenue")
        for value, label in (
            (learning["share_of_best"], "At the chosen reserve"),
            (learning["served_share_of_best"], "At the probes served"),
            (learning["final_share_of_best"], "After the last round"),
        )
        if value is not None
    ]
    assumed, stakes = response_in_words(learning["response"], learning["response_parameters"]), ""
    if lifts := found.report["lift_by_response"]:
        stats.append(Stat("If no bid changes", lift(lifts["none"]), "against no floor"))
        stakes = f" {lifts_in_words(learning['response'], lifts)}."
    served = learning["served_share_of_best"]
    earned = "nothing" if served is None else f"{served:.1%} of the best possible revenue"
    return Page(
        f"While learning, the reserve earns {earned} in simulation",
        f"The algorithm {learning['algorithm']} ran {settings['trials']:,} times for "
        f"{settings['rounds']:,} rounds of {settings['samples']:,} auctions, against simulated "
        f"bidders whose response is {assumed}.{stakes}",
        "plain",
        stats,
        [
            _learning_chart(found.frames["learning"]),
            _reserve_chart(whole_log(found.frames["trace"], "round"), learning["best_reserve"]),
            *_truth_charts(found.frames["curve"], learning["reserve"]),
        ],
        list(reserve_tables(found.table)) if found.table.height > 1 else [],
    )


def _rehearsal_page(found: JobOutput[SimulationReport], market: Rehearsal) -> Page:
    trace, best = found.frames["trace"], found.report["learning"]["best_reserve"]
    up = Axis("Revenue against the start", "change")
    caption = "Against keeping the starting floor. The mean over trials, with its 95% band."
    return Page(
        f"In a rehearsal, the tuner ends at {lift(market['final_lift'])} against its start",
        " ".join(f"{sentence}." for sentence in rehearsal_in_words(market)),
        "plain",
        [
            Stat("Best floors", lift(market["attainable_lift"]), "against the start"),
            Stat("While learning", lift(market["served_lift"]), "at the probes served"),
            Stat("At the end", lift(market["final_lift"]), "at the best guesses"),
        ],
        [
            line_chart("Lift by round", [_banded("", trace, "lift")], _ROUNDS, up, caption, 0),
            _reserve_chart(trace, best, "The best guess, averaged over traffic."),
        ],
        list(reserve_tables(found.table)) if found.table.height > 1 else [],
    )


def _banded(label: str, frame: pl.DataFrame, name: str) -> Line:
    frame = frame.gather_every(-(-frame.height // _MOST_POINTS))
    return Line(label, frame["round"], frame[name], (frame[f"{name}_low"], frame[f"{name}_high"]))


def _learning_chart(learning: pl.DataFrame) -> Chart:
    lines = [
        _banded("At the chosen reserve", learning, "share_of_best"),
        _banded("At the probes served", learning, "served_share_of_best"),
    ]
    up = Axis("Share of the best revenue", "share")
    return line_chart("Learning curve", lines, _ROUNDS, up, "Means over trials, with 95% bands.", 1)


def _reserve_chart(trace: pl.DataFrame, best: float, what: str = "For the whole log.") -> Chart:
    ends = [trace["round"][0], trace["round"][-1]]
    lines = [
        _banded("Learner", trace, "reserve"),
        Line("Best", ends, [best, best], colour=MUTED, style="dashed"),
    ]
    caption = f"{what} The mean over trials, with its 95% band."
    return line_chart("Reserve by round", lines, _ROUNDS, Axis("Reserve"), caption)


def _truth_charts(curve: pl.DataFrame, reserve: float) -> list[Chart]:
    learned = int((curve["reserve"] - reserve).abs().arg_min() or 0)
    return [
        line_chart(
            f"{title} against the reserve",
            [Line("", curve["reserve"], curve[name], mark=(reserve, curve[name][learned]))],
            Axis("Reserve"),
            up,
            "The truth of the simulation, which the learner never sees. The dot is its answer.",
        )
        for title, name, up in (
            ("Revenue", "revenue", Axis("Revenue an auction")),
            ("Sell-through", "sell_through", Axis("Auctions sold", "share", (0, 1.03))),
        )
    ]
