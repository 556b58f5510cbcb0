"""Summaries for the commands that only look at a log or write files, and have no HTML report."""

from collections.abc import Iterator

from reservekit.artifacts.report.charts import Axis, Chart, Row, RowChart
from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views.summary import common_view
from reservekit.core.errors import quoted
from reservekit.core.reports.files import ApplyReport, GenerateReport, InspectReport, PublishReport
from reservekit.core.reports.live import InitReport


@view_for("inspect")
def inspect_view(output: JobOutput[InspectReport]) -> View:
    view = common_view(output.report)
    view.headline, view.table_is_summary = "The bids of this log", True
    view.charts = lambda: _bid_charts(output.report)
    return view


def _bid_charts(report: InspectReport) -> Iterator[Chart]:
    names = {"bid": "Every bid", "top_bid": "Top bid", "second_bid": "Second bid"}
    rows = [
        Row(names[kind], [at["p25"], at["p50"], at["p75"]], [at["p01"], at["p99"]])
        for kind, at in report["quantiles"].items()
        if at
    ]
    if rows:
        caption = "The dot is the median. The box holds the middle half of the bids above 0, and "
        caption += "the line all but the lowest and the highest 1%."
        yield RowChart("Bids", "boxes", rows, Axis("Price (log scale)", log=True), caption)


@view_for("init")
def init_view(output: JobOutput[InitReport]) -> View:
    view, job = common_view(output.report), output.report["job"]
    view.lines += job["notes"]
    if output.written is None:
        view.say(f"Nothing was written. The table holds {', '.join(job['files'])} for {job['dir']}")
    else:
        view.say(f"Wrote {', '.join(job['files'])} in {job['dir']}")
    return view


@view_for("apply")
def apply_view(output: JobOutput[ApplyReport]) -> View:
    view, given = View(), output.report["output"]
    rows, fallback = given["rows"], given["fallback_rows"]
    view.say(f"Gave {rows:,} rows a reserve; {fallback:,} used a fallback or matched no row")
    if column := given.get("floor_column"):
        kept = given["own_floor_rows"]
        view.say(f"{kept:,} kept their own floor from {quoted(column)}, which was higher")
    return view


@view_for("publish")
def publish_view(output: JobOutput[PublishReport]) -> View:
    verb = "The command line would copy" if output.written is None else "Copied"
    copies = output.report["output"]
    return View([f"{verb} {each['file']} to {each['destination']}" for each in copies])


@view_for("generate")
def generate_view(output: JobOutput[GenerateReport]) -> View:
    return View([f"Generated {output.report['output']['rows']:,} rows of a synthetic log"])
