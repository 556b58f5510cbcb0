"""Picks and calls the function that presents a given command's result as a `View`."""

from collections.abc import Collection, Mapping
from typing import Any, cast

import polars as pl

from reservekit.artifacts.report.formatting import key_text, log_read, period_of
from reservekit.artifacts.report.verdicts import has_warning, was_kept
from reservekit.artifacts.report.view import VIEWS, JobOutput, View
from reservekit.artifacts.report.views import compare, files, first_price, fits, job, live, planning  # noqa: F401  Importing them fills VIEWS.
from reservekit.artifacts.report.views.summary import common_view
from reservekit.core.errors import counted
from reservekit.core.reports.fitting import RefusalReport
from reservekit.core.reports.shared import Heading, Report
from reservekit.core.warnings import Code


def view_of(
    document: Mapping[str, object],
    table: pl.DataFrame | None = None,
    frames: Mapping[str, pl.DataFrame] | None = None,
    written: Collection[str] | None = None,
) -> View:
    """Build the `View` that presents a command's JSON report, or an empty one for any other dict.

    `table` and `frames` are needed only if the view's charts or tables will be shown.
    """
    if not Heading.__required_keys__ <= document.keys():
        return View()
    report, frames = cast(Report, document), frames or {}
    command, warnings = report["command"], report["warnings"]
    # When the table in use was kept, the report is about the new fit, which is the candidate.
    table = frames.get("candidate", pl.DataFrame() if table is None else table)
    output: JobOutput[Any] = JobOutput(report, table, frames, written)
    is_first_price = has_warning(report, Code.FIRST_PRICE_LOG)
    refused_before_any_fit = report.keys() <= RefusalReport.__annotations__.keys()
    if is_first_price and command != "inspect":  # What `inspect` shows holds for any auction.
        view = fits.first_price_log_view(output)
    elif refused_before_any_fit or command not in VIEWS:
        view = common_view(report)
    else:
        view = VIEWS[command](output)
    view.command, view.settings, view.sources = command, report["settings"], _sources(report)
    view.alerts, view.warnings = warnings[:is_first_price], warnings[is_first_price:]
    if was_kept(report):
        view.was_kept, view.headline, view.tone = True, "The table in use was kept", "plain"
    interval_in_doubt = has_warning(report, Code.FLOORS_NOT_RANDOM, Code.FEW_DAYS)
    if view.tone == "good" and interval_in_doubt:
        view.headline, view.tone = f"{view.headline}, but see the warnings", "doubt"
    return view


def _sources(report: Report) -> list[str]:
    """Return short phrases for the log that was read, its period and its currency."""
    if not (read := log_read(report)) or not (names := read["files"]):
        return []
    name = key_text(names) if len(names) == 1 else f"{len(names):,} files"
    currency = read["currency"] and f"prices in {read['currency']}"
    size = f"{counted(read['auctions'], 'auction')} from {name}"
    return list(filter(None, [size, period_of(read), currency]))
