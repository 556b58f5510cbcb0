"""Renders a command's result as HTML: a self-contained page, or a fragment for a notebook."""

import html
import json
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files

import polars as pl

from reservekit.artifacts.report.charts import LineChart
from reservekit.artifacts.report.formatting import cell_text, is_rounded, printable
from reservekit.artifacts.report.render.text import cut, size_of
from reservekit.artifacts.report.view import View
from reservekit.core.reports.shared import WarningRecord
from reservekit.version import __version__

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 10, 12, 60
# Without these classes, a notebook typesets whatever lies between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_WARNING = (
    "margin: 4px 0; padding: 3px 8px; border-left: 3px solid #c98a0b; "
    "background: rgba(201, 138, 11, 0.12)"
)


def page(view: View) -> str:
    """Return the self-contained HTML report that `--html` writes. The output is deterministic."""
    from jinja2 import Environment, StrictUndefined

    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        # Control characters are escaped in all text. Markup, a subclass of str, is our own.
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template, style = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css")
    )
    settings = {
        name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for name, value in view.settings.items()
        if value not in (None, [])
    }
    charts = []
    for chart in view.charts():
        if isinstance(chart, LineChart) or chart.on_page:
            from reservekit.artifacts.report.render.drawing import as_svg  # It imports matplotlib.

            charts.append((chart, as_svg(chart)))
    return environment.from_string(template, {"bar_spans": bar_spans}).render(
        view=view, charts=charts, settings=settings, style=style, version=__version__
    )


def bar_spans(values: Sequence[float]) -> list[tuple[float, float]]:
    """Return the left edge and width of each value's bar, as percentages of the space for bars."""
    low, high = min([0.0, *values]), max([0.0, *values])
    scale = 100 / (high - low) if high > low else 0.0
    return [((min(value, 0) - low) * scale, abs(value) * scale) for value in values]


def fragment(view: View, table: pl.DataFrame) -> str:
    """Return HTML for a notebook's cell: the summary, the warnings and the table's first rows.

    Styles are inline, and colours are inherited or translucent, so that it suits any theme.
    """
    parts = [
        f'<div class="{_NO_MATHS}" style="line-height: 1.5; overflow-wrap: anywhere">',
        f"<div><b>{_escaped(f'reservekit {view.command}'.strip())}</b></div>",
        *map(_warning, view.alerts),
        *(f"<div>{_escaped(line)}</div>" for line in view.lines),
        *map(_warning, view.warnings),
        *_first_rows(table, in_full=view.table_is_summary),
    ]
    return "\n".join([*parts, "</div>"])


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _warning(warning: WarningRecord) -> str:
    code, message = _escaped(warning["code"]), _escaped(warning["message"])
    return f'<div style="{_WARNING}"><b>{code}</b> {message}</div>'


def _first_rows(table: pl.DataFrame, in_full: bool) -> Iterator[str]:
    columns = (table if in_full else table.head(_MOST_ROWS)).get_columns()
    if not columns:
        return
    if len(columns) > _MOST_COLUMNS:  # The last may be the reserve that `apply` added.
        columns = [*columns[: _MOST_COLUMNS - 1], columns[-1]]

    def row(tag: str, texts: Iterable[str]) -> str:
        cells = (
            f'<{tag} style="text-align: {"right" if column.dtype.is_numeric() else "left"}">'
            f"{_escaped(text if in_full else cut(text, _LONGEST_CELL))}</{tag}>"
            for column, text in zip(columns, texts, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    texts = [[cell_text(each.name, value) for value in each.to_list()] for each in columns]
    yield '<div style="margin-top: 8px; overflow-x: auto; overflow-wrap: normal">'
    yield '<table style="margin: 0; table-layout: auto">'
    yield f"<thead>{row('th', (each.name for each in columns))}</thead><tbody>"
    yield from (row("td", cells) for cells in zip(*texts, strict=True))
    yield "</tbody></table></div>"
    notes = [f"{size_of(table)}."]
    if (len(columns[0]), len(columns)) != table.shape:
        notes.append("The whole is in .table.")
    if any(is_rounded(value) for each in columns if each.name == "reserve" for value in each):
        notes.append("Long reserves are rounded here.")
    yield f'<div style="font-size: 90%; opacity: 0.75">{" ".join(notes)}</div>'
