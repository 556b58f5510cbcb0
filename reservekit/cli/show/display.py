"""Tables and progress bars on a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from reservekit.artifacts.report.formatting import printable
from reservekit.cli.show.terminal import is_terminal
from reservekit.core.progress import listening

MOST_ROWS = 60
_MOST_NAMED = 6
_SLACK = 100


def show_table(frame: pl.DataFrame, more: bool = False) -> None:
    """The first rows, on standard output. `more` says that the frame is not the whole table."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from reservekit.cli.show.table_layout import lay_out

    console = Console(highlight=False)
    layout = lay_out(frame.head(MOST_ROWS), console.width)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for column in layout.columns:
        justify: Any = "right" if column.numeric else "left"
        table.add_column(Text(column.name), justify=justify, width=column.width, overflow="fold")
    for row in zip(*(column.cells for column in layout.columns), strict=True):
        table.add_row(*map(Text, row))
    # With room to spare, rich keeps to the widths that it is given.
    Console(highlight=False, width=console.width + _SLACK).print(table)
    notes = []
    if more or frame.height > MOST_ROWS:
        rest = "More" if more else f"{frame.height - MOST_ROWS:,} more"
        notes.append(f"{rest} rows follow.")
    if left_out := layout.left_out:
        others = f" and {len(left_out) - _MOST_NAMED:,} more" * (len(left_out) > _MOST_NAMED)
        notes.append(f"No room for {', '.join(left_out[:_MOST_NAMED])}{others}.")
    if layout.rounds_reserves:
        notes.append("Long reserves are rounded.")
    if notes:
        console.print(Text(f"{' '.join(notes)} Use -o FILE or a pipe for the whole table.", "dim"))


@contextmanager
def progress_shown(quiet: bool) -> Iterator[None]:
    """Draw the announcements made inside the block, if standard error is a terminal."""
    if quiet or not is_terminal(sys.stderr):
        yield
        return
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TaskID,
        TaskProgressColumn,
        TextColumn,
        TimeElapsedColumn,
    )

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    current: dict[str, TaskID] = {}

    def show(stage: str, done: float | None) -> None:
        if stage not in current:
            while current:
                bar.remove_task(current.popitem()[1])
            current[stage] = bar.add_task(printable(stage), total=None if done is None else 1.0)
        bar.update(current[stage], completed=done or 0.0)

    with bar, listening(show):
        yield
