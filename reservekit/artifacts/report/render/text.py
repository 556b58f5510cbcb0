"""Renders a command's result as plain text: the printed summary, and the one-line `repr`."""

from collections.abc import Iterable

import polars as pl

from reservekit.artifacts.report.formatting import lift_of, printable, warning_label
from reservekit.artifacts.report.view import View
from reservekit.core.errors import counted
from reservekit.core.reports.shared import WarningRecord

_MOST_CODES, _LONGEST_CODE = 3, 24


def summary_text(view: View, table: pl.DataFrame) -> str:
    """Return the summary and the warnings, as the command line prints them on standard error."""
    rows = table.iter_rows() if view.table_is_summary else ()
    lines = [*(": ".join(row) for row in rows), *view.lines] or [f"A table of {size_of(table)}"]
    return "\n".join(map(printable, [*_labelled(view.alerts), *lines, *_labelled(view.warnings)]))


def one_line(view: View, table: pl.DataFrame) -> str:
    """Return a result's short `repr`: its command, table size, lift and warning codes."""
    parts = [size_of(table)]
    if not view.command:
        return f"<Result: {parts[0]}>"
    if view.was_kept:
        parts.append("the table in use was kept")
    elif view.main_lift and view.main_lift[1]["lift"] is not None:
        parts.append(f"{view.main_lift[0]} {lift_of(view.main_lift[1])}")
    warnings = [*view.alerts, *view.warnings]
    codes = list(dict.fromkeys(cut(each["code"], _LONGEST_CODE) for each in warnings))
    named = ", ".join(codes[:_MOST_CODES] + ["..."] * (len(codes) > _MOST_CODES))
    parts.append(f"{counted(len(warnings), 'warning')} ({named})" if codes else "no warnings")
    return f"<Result of {view.command}: {', '.join(parts)}>"


def size_of(table: pl.DataFrame) -> str:
    return f"{counted(table.height, 'row')} of {counted(table.width, 'column')}"


def cut(text: str, most: int) -> str:
    """Return the text made printable and cut to `most` characters, ending in "..." if cut."""
    text = printable(text[: most + 1])
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _labelled(warnings: Iterable[WarningRecord]) -> list[str]:
    return [f"{warning_label(each['code'])} {each['message']}" for each in warnings]
