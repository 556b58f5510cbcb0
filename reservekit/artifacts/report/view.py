"""The `View` of a result: plain data that the terminal, the notebook and the page all show.

Every string in a view is plain text and may come from a user's log. The renderers escape it.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import polars as pl
from numpy.typing import ArrayLike

from reservekit.artifacts.report.formatting import amount, bounds, change, key_text
from reservekit.core.reports.shared import Lift, Report, WarningRecord

COLOURS = ("#1769aa", "#d9730d", "#0b9a6d", "#b8478f", "#7a5cc7", "#8a6d1b", "#3aa6c9", "#c23b3b")
BLUE, ORANGE, RED = COLOURS[0], COLOURS[1], COLOURS[-1]
GREEN, GREY, MUTED, INK = "#0b7a55", "#9aa5b1", "#66727f", "#1c2733"

Tone = Literal["good", "doubt", "bad", "plain"]
R_co = TypeVar("R_co", bound=Report, covariant=True)
Maker = TypeVar("Maker", bound=Callable[..., "View"])


class JobOutput(NamedTuple, Generic[R_co]):
    """A command's report, table and further frames, from which its view is made.

    `written` names the options whose files the command line wrote. From Python it is None.
    """

    report: R_co
    table: pl.DataFrame
    frames: Mapping[str, pl.DataFrame]
    written: Collection[str] | None


class Axis(NamedTuple):
    """An axis of a chart. A limit of None follows the data, and dates are given as ordinals."""

    label: str
    unit: Literal["number", "count", "share", "change", "date"] = "number"
    limits: tuple[float | None, float | None] = (None, None)
    log: bool = False


class Line(NamedTuple):
    """A line of a chart. `band` has the edges of an area to shade, and `mark` is a dot to draw."""

    label: str
    x: ArrayLike
    y: ArrayLike
    band: tuple[ArrayLike, ArrayLike] | None = None
    mark: tuple[float, float] | None = None
    colour: str | None = None
    style: Literal["solid", "dashed", "dots"] = "solid"


class LineChart(NamedTuple):
    """A chart of lines on one pair of axes. `level` is the height of a horizontal rule."""

    title: str
    lines: Sequence[Line]
    x: Axis
    y: Axis
    caption: str
    level: float | None = None

    @property
    def colours(self) -> list[str]:
        spare = iter(COLOURS * len(self.lines))
        return [line.colour or next(spare) for line in self.lines]

    @property
    def legend(self) -> Sequence[tuple[str, str]]:
        pairs = zip(self.lines, self.colours, strict=True)
        return [(line.label, colour) for line, colour in pairs if len(self.lines) > 1]


class Row(NamedTuple):
    """A row of a chart. A label that is a tuple holds a user's keys, which may be shortened."""

    label: str | tuple[str, ...]
    values: Sequence[float]
    interval: Sequence[float] = ()
    colour: str = BLUE


class RowChart(NamedTuple):
    """A chart of labelled rows along one horizontal axis.

    `estimates` and `bars` have one value per row, `dots` one per entry of the legend, and `boxes`
    the three quartiles. Only the figure draws the chart unless `on_page` is set. Never set that
    where the labels are a user's keys: a page lists keys in tables, where any script has a font.
    """

    title: str
    style: Literal["estimates", "bars", "dots", "boxes"]
    rows: Sequence[Row]
    x: Axis
    caption: str
    legend: Sequence[tuple[str, str]] = ()
    on_page: bool = False


Chart = LineChart | RowChart


class Column(NamedTuple):
    """A column of a page's table. A `minor` column is hidden on narrow screens."""

    name: str
    cells: Sequence[str]
    numeric: bool = False
    minor: bool = False
    bars: Sequence[float] = ()


class Table(NamedTuple):
    """A table on a page. `marked` is the index of a row to highlight."""

    title: str
    columns: Sequence[Column]
    caption: str = ""
    marked: int | None = None


def key_columns(frame: pl.DataFrame, names: Sequence[str]) -> list[Column]:
    return [Column(key_text([name]), [key_text([key]) for key in frame[name]]) for name in names]


def numbers(
    name: str,
    values: Iterable[Any],
    form: Callable[[Any], str] = amount,
    *,
    minor: bool = False,
    bars: bool = False,
) -> Column:
    """Make a column of numbers, with a dash for each missing one. `bars` draws them as well."""
    values = list(values)
    cells = ["\N{EN DASH}" if value is None else form(value) for value in values]
    return Column(name, cells, True, minor, [value or 0.0 for value in values] if bars else ())


@dataclass(eq=False)
class View:
    """Everything that is shown of one result. A command's function in `views/` fills it in."""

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
        """Add a line to the summary."""
        self.lines.append(line)

    def stat(self, label: str, value: str, note: str = "") -> None:
        """Add one of the page's main figures."""
        self.stats.append((label, value, note))

    def lift_stat(self, label: str, section: Lift | None) -> None:
        """Add a lift to the page's main figures, if it was measured and has an interval."""
        if section and section["lift"] is not None and section["lift_ci95"]:
            self.stat(label, change(section["lift"]), bounds(section["lift_ci95"]))


VIEWS: dict[str, Callable[[JobOutput[Any]], View]] = {}
"""The function that makes each command's view, under the command's name."""


def view_for(*commands: str) -> Callable[[Maker], Maker]:
    """Register the decorated function as the one that makes the view of these commands."""

    def register(function: Maker) -> Maker:
        VIEWS.update(dict.fromkeys(commands, function))
        return function

    return register
