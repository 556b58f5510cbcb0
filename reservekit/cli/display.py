"""Tables and progress bars on a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from reservekit.artifacts.words import printable
from reservekit.cli.terminal import is_terminal
from reservekit.progress import listening

MOST_ROWS = 60


def show_table(frame: pl.DataFrame, more: bool = False) -> None:
    """The first rows, on standard output. `more` says that the frame is not the whole table."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name, dtype in frame.schema.items():
        justify: Any = "right" if dtype.is_numeric() else "left"
        table.add_column(Text(printable(name)), justify=justify, overflow="fold")
    for row in frame.head(MOST_ROWS).iter_rows():
        table.add_row(
            *(Text(_cell(name, value)) for name, value in zip(frame.columns, row, strict=True))
        )
    console = Console(highlight=False)
    console.print(table)
    if more or frame.height > MOST_ROWS:
        rest = "More" if more else f"{frame.height - MOST_ROWS:,} more"
        console.print(Text(f"{rest} rows follow: use -o FILE or a pipe for all of them.", "dim"))


def _cell(column: str, value: object) -> str:
    """A reserve is shown in full, since someone may copy it."""
    if isinstance(value, float) and column != "reserve":
        return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.5g}"
    return "" if value is None else printable(str(value))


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
