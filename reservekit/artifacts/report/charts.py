"""The charts of a `View`, as plain data. `render/drawing.py` draws them."""

from collections.abc import Sequence
from enum import StrEnum
from itertools import cycle
from typing import Literal, NamedTuple

from numpy.typing import ArrayLike

Tone = Literal["good", "doubt", "bad", "plain"]
"""How a result stands. Only a gain that is proven is `good`, and only that is shown in green."""

# These colours only tell lines apart, so none is green.
_PALETTE = ("#1769aa", "#d9730d", "#7a5cc7", "#3aa6c9", "#b8478f", "#8a6d1b", "#e0b000", "#c23b3b")


class Colour(StrEnum):
    BLUE = _PALETTE[0]
    ORANGE = _PALETTE[1]
    RED = _PALETTE[-1]
    GREEN = "#0b7a55"
    GREY = "#9aa5b1"
    MUTED = "#66727f"
    INK = "#1c2733"


class Axis(NamedTuple):
    """An axis of a chart. A limit of None is set from the data. Dates use `date.toordinal`."""

    label: str
    unit: Literal["number", "count", "share", "change", "date"] = "number"
    limits: tuple[float | None, float | None] = (None, None)
    log: bool = False


class Line(NamedTuple):
    """A line of a chart. `band` has the edges of an area to shade, and `mark` is a dot to draw.

    A line that `shows_losses` is red wherever it is under zero.
    """

    label: str
    x: ArrayLike
    y: ArrayLike
    band: tuple[ArrayLike, ArrayLike] | None = None
    mark: tuple[float, float] | None = None
    colour: str | None = None
    style: Literal["solid", "dashed", "dots"] = "solid"
    shows_losses: bool = False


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
        spare = cycle(_PALETTE)
        return [line.colour or next(spare) for line in self.lines]

    @property
    def legend(self) -> Sequence[tuple[str, str]]:
        pairs = zip(self.lines, self.colours, strict=True)
        return [(line.label, colour) for line, colour in pairs if len(self.lines) > 1]


class Row(NamedTuple):
    """A labelled row of a chart, such as one bar. A tuple label lists a segment's key values."""

    label: str | tuple[str, ...]
    values: Sequence[float]
    interval: Sequence[float] = ()
    colour: str = Colour.BLUE


class RowChart(NamedTuple):
    """A chart of labelled rows along one horizontal axis.

    The styles `estimates` and `bars` take one value per row, `dots` one per legend entry, and
    `boxes` three quartiles. The HTML report omits the chart unless `on_page` is set. Leave that off
    if labels come from the user's data, since the chart's font may lack their letters.
    """

    title: str
    style: Literal["estimates", "bars", "dots", "boxes"]
    rows: Sequence[Row]
    x: Axis
    caption: str
    legend: Sequence[tuple[str, str]] = ()
    on_page: bool = False


class Bar(NamedTuple):
    """An upright bar, with `text` at its end. It is hollow if its tone is `doubt`."""

    label: str
    value: float
    text: str
    tone: Tone


class BarChart(NamedTuple):
    """A row of upright bars, which a page draws in plain HTML."""

    title: str
    bars: Sequence[Bar]
    caption: str


Chart = LineChart | RowChart
