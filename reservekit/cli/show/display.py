"""Tables and progress bars on a terminal."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from reservekit.artifacts.report.formatting import cell_text, is_rounded, printable
from reservekit.cli.show.terminal import is_terminal
from reservekit.core.errors import first_few
from reservekit.core.progress import listening

MOST_ROWS = 60
_GAP, _FOLD_AT = 2, 24
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")


def show_table(frame: pl.DataFrame, more: bool = False) -> None:
    """Print a table's first rows to fit the terminal. Set `more` if `frame` is only its start."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console, head = Console(highlight=False), frame.head(MOST_ROWS)
    if {"gain", "money"} <= set(head.columns):  # People read money, so it takes the earlier place.
        swapped = ({"gain": "money", "money": "gain"}.get(name, name) for name in head.columns)
        head = pl.DataFrame([head.get_column(name) for name in swapped])
    cells = {each.name: [cell_text(each.name, value) for value in each] for each in head}
    widths = _column_widths(head, cells, console.width)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for name, width in widths.items():
        table.add_column(
            Text(printable(name)),
            justify="right" if head.schema[name].is_numeric() else "left",
            width=width,
            overflow="fold",
        )
    for row in zip(*(cells[name] for name in widths), strict=True):
        table.add_row(*map(Text, row))
    # Rich keeps to the widths that it is given only when it has room to spare.
    Console(highlight=False, width=console.width + 100).print(table)
    notes = []
    if more or frame.height > MOST_ROWS:
        rest = "More" if more else f"{frame.height - MOST_ROWS:,} more"
        notes.append(f"{rest} rows follow.")
    if left_out := [printable(name) for name in cells if name not in widths]:
        notes.append(f"No room for {first_few(left_out, 6)}.")
    if "reserve" in cells and any(map(is_rounded, head["reserve"])):
        notes.append("Long reserves are rounded.")
    if notes:
        console.print(Text(f"{' '.join(notes)} Use -o FILE or a pipe for the whole table.", "dim"))


def _column_widths(frame: pl.DataFrame, cells: dict[str, list[str]], room: int) -> dict[str, int]:
    """Choose column widths that fit in `room` characters. Text may wrap, but numbers never do.

    Columns that do not fit are dropped from the right, except for a final `reserve` column.
    """
    from rich.cells import cell_len

    widest, widths = {}, {}
    for name, kind in frame.schema.items():
        widest[name] = max(map(cell_len, [printable(name), *cells[name]]))
        whole = [cell_len(c) for c in cells[name] if kind.is_numeric() or _NUMBER.fullmatch(c)]
        widths[name] = max(1, min(widest[name], _FOLD_AT), *whole)
    spare = room + _GAP - sum(width + _GAP for width in widths.values())
    while spare < 0 and len(widths) > 1:
        *_, before_last, last = widths
        spare += widths.pop(before_last if last == "reserve" else last) + _GAP
    for name in widths:
        extra = min(widest[name] - widths[name], spare)
        widths[name], spare = widths[name] + extra, spare - extra
    return widths


@contextmanager
def progress_shown(quiet: bool) -> Iterator[None]:
    """Show a progress bar for the work inside the `with` block, if standard error is a terminal."""
    if quiet or not is_terminal(sys.stderr):
        yield
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    current: dict[str, progress.TaskID] = {}

    def show(stage: str, done: float | None) -> None:
        if stage not in current:
            while current:
                bar.remove_task(current.popitem()[1])
            current[stage] = bar.add_task(printable(stage), total=None if done is None else 1.0)
        bar.update(current[stage], completed=done or 0.0)

    with bar, listening(show):
        yield
