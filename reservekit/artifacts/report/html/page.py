"""One page for a job's result. It has no script and loads nothing."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files
from typing import Any, cast

import polars as pl
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from reservekit.artifacts.report.formatting import counted, period_of, printable
from reservekit.artifacts.report.html import columns
from reservekit.artifacts.report.html.blocks import JobOutput, Page
from reservekit.artifacts.report.html.pages import (
    clusters,
    monitoring,
    myerson,
    planning,
    ranking,
    replays,
    simulation,
    starting_floors,
    tuning,
)
from reservekit.artifacts.report.html.pages.first_price_log import first_price_page
from reservekit.artifacts.report.verdicts import has_warning, interval_in_doubt, was_kept
from reservekit.core.reports.shared import Input
from reservekit.core.warnings import Code

PAGES: dict[str, Callable[[JobOutput[Any]], Page]] = {
    "optimize-single": replays.fit_page,
    "optimize-lazy": replays.fit_page,
    "optimize-eager-lp": replays.fit_page,
    "optimize-myerson": myerson.myerson_page,
    "cluster-reserves": clusters.clusters_page,
    "optimize-fpa": starting_floors.starting_page,
    "simulate-fpa": simulation.simulation_page,
    "tune-fpa": tuning.tuning_page,
    "compare": ranking.compare_page,
    "simulate-ab": planning.rollout_page,
    "sample-size": planning.sample_size_page,
    "evaluate": replays.evaluate_page,
    "monitor": monitoring.monitor_page,
}


def job_output(
    report: Mapping[str, Any], table: pl.DataFrame, frames: Mapping[str, pl.DataFrame]
) -> JobOutput[Any]:
    """Where the table in use was kept, the report is about the new fit, and so is the page."""
    return JobOutput(cast(Any, report), frames.get("candidate", table), frames)


def page_for(found: JobOutput[Any]) -> Page:
    misplaced = has_warning(found.report, Code.FIRST_PRICE_LOG)
    page = (first_price_page if misplaced else PAGES[found.report["command"]])(found)
    if was_kept(found.report):
        detail = f"This page shows the new fit, which was not shipped. {page.detail}"
        page = replace(page, answer="The table in use was kept", detail=detail, tone="plain")
    if page.tone == "good" and interval_in_doubt(found.report):
        page = replace(page, answer=f"{page.answer}, but see the warnings", tone="doubt")
    return page


def render_page(
    report: Mapping[str, Any], table: pl.DataFrame, frames: Mapping[str, pl.DataFrame]
) -> str:
    """The HTML of a `Result`'s report, table and frames. The same result gives the same page."""
    page = page_for(job_output(report, table, frames))
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template, style = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css")
    )
    settings = {
        name.replace("_", "-"): value if isinstance(value, str) else _json(value)
        for name, value in report["settings"].items()
        if value not in (None, [])
    }
    return environment.from_string(template).render(
        page=page,
        report=report,
        settings=settings,
        sources=sources_of(report.get("input")),
        style=style,
    )


def _as_text(value: object) -> object:
    """Control and bidirectional characters are spelt out wherever a string is set in the page."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def sources_of(read: Input | None) -> list[str]:
    """What was read, the period that it covers, and its currency."""
    if not read or not (names := read["files"]):
        return []
    name = columns.key_text(names) if len(names) == 1 else f"{len(names):,} files"
    currency = read["currency"] and f"prices in {read['currency']}"
    size = f"{counted(read['auctions'], 'auction')} from {name}"
    return list(filter(None, [size, period_of(read), currency]))
