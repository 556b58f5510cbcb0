"""`View`, the plain data from which a result is shown in a terminal, a notebook or HTML.

Its strings are unescaped and may come from a user's log, so each renderer must escape them.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import polars as pl

from reservekit.artifacts.report.charts import BarChart, Chart, Tone
from reservekit.artifacts.report.formatting import bounds, change
from reservekit.artifacts.report.tables import Table
from reservekit.core.reports.shared import Lift, Report, WarningRecord

R_co = TypeVar("R_co", bound=Report, covariant=True)
Maker = TypeVar("Maker", bound=Callable[..., "View"])


class JobOutput(NamedTuple, Generic[R_co]):
    """What a command produced: its report, its main table and any other data frames.

    `written` names the output options whose files were written. It is None in the Python API.
    """

    report: R_co
    table: pl.DataFrame
    frames: Mapping[str, pl.DataFrame]
    written: Collection[str] | None


@dataclass(eq=False)
class View:
    """The text, charts and tables that present a command's result, in no particular format."""

    lines: list[str] = field(default_factory=list)
    """The summary, which every renderer shows."""
    headline: str = ""
    """The answer in one sentence. A view with no headline has no figure."""
    tone: Tone = "plain"
    detail: str = ""
    """The paragraph under the page's headline. A view with no detail has no page."""
    next_step: str = ""
    next_command: str | None = None
    stats: list[tuple[str, str, str]] = field(default_factory=list)
    """The page's main figures, each as a label, a value and a note."""
    charts: Callable[[], Iterable[Chart]] = tuple
    tables: Callable[[], Iterable[Table]] = tuple
    """Charts and tables are given as functions, so that printing a summary never builds them."""
    bars: BarChart | None = None
    """A chart that only the page shows, and that needs no matplotlib."""
    notes: Sequence[str] = ()
    """Paragraphs at the end of the page, on how to read it."""
    if_no_chart: str = "Look at its summary()."
    """The remedy in the error that `Result.plot` raises when there are no charts."""
    main_lift: tuple[str, Lift] | None = None
    """The lift that the result's `repr` gives, with its name."""
    footnote: str = ""
    table_is_summary: bool = False
    """Whether the result's table lists findings, which Python then shows in full."""

    # `view_of` fills in the rest, in the same way for every command.
    command: str = ""
    sources: Sequence[str] = ()
    settings: Mapping[str, object] = field(default_factory=dict)
    alerts: Sequence[WarningRecord] = ()
    """Warnings that are shown before the summary. The other `warnings` follow it."""
    warnings: Sequence[WarningRecord] = ()
    was_kept: bool = False
    """Whether the table in use was kept, so that the view shows a fit that was not shipped."""

    def say(self, line: str) -> None:
        self.lines.append(line)

    def stat(self, label: str, value: str, note: str = "") -> None:
        """Add a key number to the top of the HTML report."""
        self.stats.append((label, value, note))

    def lift_stat(self, label: str, section: Lift | None) -> None:
        """Add a lift to the HTML report's key numbers, if it has a confidence interval."""
        if section and section["lift"] is not None and section["lift_ci95"]:
            self.stat(label, change(section["lift"]), bounds(section["lift_ci95"]))


VIEWS: dict[str, Callable[[JobOutput[Any]], View]] = {}
"""The function that makes each command's view, under the command's name."""


def view_for(*commands: str) -> Callable[[Maker], Maker]:
    """Return a decorator that registers a function to build the `View` of these commands."""

    def register(function: Maker) -> Maker:
        VIEWS.update(dict.fromkeys(commands, function))
        return function

    return register
