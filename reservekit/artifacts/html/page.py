"""One page for a job's result. It has no script and loads nothing."""

import json
from collections.abc import Callable, Mapping
from importlib.resources import files

import polars as pl
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from reservekit.artifacts.html import columns, replays
from reservekit.artifacts.html.blocks import Findings, Page
from reservekit.artifacts.reports import Report
from reservekit.artifacts.words import printable

_PAGES: dict[str, Callable[[Findings], Page]] = {
    "optimize-single": replays.fit_page,
    "optimize-lazy": replays.fit_page,
    "optimize-eager-lp": replays.fit_page,
    "evaluate": replays.evaluate_page,
}


def render_page(report: Report, table: pl.DataFrame, frames: Mapping[str, pl.DataFrame]) -> str:
    """The HTML of a `Result`'s report, table and frames. The same result gives the same page."""
    page = _PAGES.get(report["command"], _table_page)(Findings(report, table, frames))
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
        page=page, report=report, settings=settings, source=_source(report), style=style
    )


def _table_page(found: Findings) -> Page:
    tables = [columns.first_rows("Table", found.table)]
    return Page(f"The result of {found.report['command']}", "", tables=tables)


def _as_text(value: object) -> object:
    """Control and bidirectional characters are spelt out wherever a string is set in the page."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _source(report: Report) -> str:
    read = report.get("input") or {}
    if not (names := read.get("files")) or "auctions" not in read:
        return ""
    name = columns.key_text(names) if len(names) == 1 else f"{len(names):,} files"
    return f"{read['auctions']:,} auctions from {name}"
