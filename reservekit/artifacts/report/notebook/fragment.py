"""A result as HTML inside a notebook's own page.

Styles are inline, and colours are inherited or translucent, so any theme can show it.
"""

import html
from collections.abc import Iterable, Iterator

import polars as pl

from reservekit.artifacts.report.formatting import cell_text, is_long, printable
from reservekit.artifacts.report.notebook.texts import cut, is_whole, parts_of, size_of
from reservekit.core.reports.shared import Report, WarningRecord

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 10, 12, 60
# Without these classes, a notebook typesets whatever lies between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_WARNING = (
    "margin: 4px 0; padding: 3px 8px; border-left: 3px solid #c98a0b; "
    "background: rgba(201, 138, 11, 0.12)"
)


def fragment(report: Report, table: pl.DataFrame) -> str:
    """The summary, the warnings and the first rows."""
    alerts, lines, warnings = parts_of(report)
    title = f"reservekit {report['command']}" if is_whole(report) else "reservekit"
    parts = [
        f"<div><b>{_text(title)}</b></div>",
        *_warnings(alerts),
        *(f"<div>{_text(line)}</div>" for line in lines),
        *_warnings(warnings),
        *_table(table, in_full=report.get("command") == "inspect"),
    ]
    style = "line-height: 1.5; overflow-wrap: anywhere"
    return "\n".join([f'<div class="{_NO_MATHS}" style="{style}">', *parts, "</div>"])


def _text(text: str) -> str:
    return html.escape(printable(text))


def _warnings(warnings: Iterable[WarningRecord]) -> Iterator[str]:
    for each in warnings:
        yield f'<div style="{_WARNING}"><b>{_text(each["code"])}</b> {_text(each["message"])}</div>'


def _table(table: pl.DataFrame, in_full: bool) -> Iterator[str]:
    columns = (table if in_full else table.head(_MOST_ROWS)).get_columns()
    if not columns:
        return
    if len(columns) > _MOST_COLUMNS:  # The last may be the reserve that `apply` added.
        columns = [*columns[: _MOST_COLUMNS - 1], columns[-1]]

    def row(tag: str, texts: Iterable[str]) -> str:
        cells = (
            f'<{tag} style="text-align: {"right" if column.dtype.is_numeric() else "left"}">'
            f"{_text(text if in_full else cut(text, _LONGEST_CELL))}</{tag}>"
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
    if any(is_long(value) for each in columns if each.name == "reserve" for value in each):
        notes.append("Long reserves are rounded here.")
    yield f'<div style="font-size: 90%; opacity: 0.75">{" ".join(notes)}</div>'
