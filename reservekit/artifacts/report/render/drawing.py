"""Drawing a view's chart with matplotlib, on the axes of a figure or as SVG for a page."""

import io
import re
from datetime import date
from functools import partial
from typing import Any, Literal

import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis as DrawnAxis
from matplotlib.figure import Figure

from reservekit.artifacts.report.charts import Axis, Chart, Colour, LineChart, RowChart
from reservekit.artifacts.report.formatting import MONTHS, change
from reservekit.artifacts.report.render.lettering import row_labels
from reservekit.core.arrays import Floats

STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "reservekit",
    "font.size": 9.5,
    "text.color": Colour.INK,
    "axes.edgecolor": "#c5ccd3",
    "axes.labelcolor": Colour.MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9edf0",
    "xtick.color": Colour.MUTED,
    "ytick.color": Colour.MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}
_SVG_INCHES = 4.7
_BROWSER_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"
_DAYS_BETWEEN_TICKS = (1, 2, 4, 7, 14, 28)
_MONTHS_BETWEEN_TICKS = (2, 3, 6, 12, 24, 60, 12 * 2000)


def as_svg(chart: Chart) -> str:
    """Return a chart as an SVG element. The title, legend and caption are left to the HTML."""
    text = io.StringIO()
    with style.context(["default", STYLE]):
        figure = Figure(figsize=(_SVG_INCHES, height_of(chart)), layout="constrained")
        draw(figure.add_subplot(), chart)
        unstamped = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=unstamped)
    svg = text.getvalue()
    # Group ids would repeat from chart to chart, and nothing refers to them.
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
    return re.sub(r"'DejaVu Sans'[^;\"]*", _BROWSER_FONTS, svg)


def height_of(chart: Chart) -> float:
    """Return a chart's height in inches."""
    if isinstance(chart, LineChart):
        return 3.0
    rows = len(chart.rows)
    return min(3.0, 1.0 + 0.4 * rows) if chart.style == "estimates" else max(1.8, 0.8 + 0.22 * rows)


def draw(axes: Axes, chart: Chart) -> None:
    if isinstance(chart, LineChart):
        _draw_lines(axes, chart)
        _set_axis(axes, "y", chart.y)
    else:
        _draw_rows(axes, chart)
    _set_axis(axes, "x", chart.x)


def _draw_lines(axes: Axes, chart: LineChart) -> None:
    if chart.level is not None:
        axes.axhline(chart.level, color=Colour.MUTED, linewidth=0.8)
    for line, colour in zip(chart.lines, chart.colours, strict=True):
        x, y = np.asarray(line.x, float), np.asarray(line.y, float)
        if line.band is not None:
            low, high = (np.asarray(edge, float) for edge in line.band)
            axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        if line.style == "dots" or len(x) == 1:
            alpha = 0.8 if len(x) < 100 else 0.35
            axes.plot(x, y, "o", color=colour, markersize=4, alpha=alpha, markeredgewidth=0)
        else:
            width = 2.0 if colour == Colour.INK else 1.5
            parts = _split_at_zero(x, y) if line.shows_losses else [(x, y)]
            for part, own in zip(parts, (colour, Colour.RED), strict=False):
                if np.isfinite(part[1]).any():
                    axes.plot(*part, color=own, linewidth=width, linestyle=line.style)
        if line.mark is not None:
            axes.plot(*line.mark, "o", color=colour, markeredgecolor="white", ms=7, zorder=5)


def _split_at_zero(x: Floats, y: Floats) -> list[tuple[Floats, Floats]]:
    """Return the part of a line that is above zero and the part below, each with NaN elsewhere."""
    at = np.flatnonzero(y[:-1] * y[1:] < 0)
    crossings = x[at] + (x[at + 1] - x[at]) * y[at] / (y[at] - y[at + 1])
    x, y = np.insert(x, at + 1, crossings), np.insert(y, at + 1, 0.0)
    return [(x, np.where(side * y >= 0, y, np.nan)) for side in (1, -1)]


def _draw_rows(axes: Axes, chart: RowChart) -> None:
    if chart.style == "bars" or chart.x.unit == "change":
        axes.axvline(0, color=Colour.MUTED, linewidth=0.8)
    for at, (_, values, interval, colour) in enumerate(chart.rows):
        span = np.array(interval, float), [at] * len(interval)
        match chart.style:
            case "estimates":
                axes.plot(*span, color=colour, linewidth=2.5)
                axes.plot(values[0], at, "o", color=colour, markeredgecolor="white", ms=9)
            case "bars":
                axes.barh(at, values[0], 0.62, color=Colour.RED if values[0] < 0 else colour)
                axes.plot(*span, color=Colour.INK, linewidth=1.2)
                # The value is written at the right, where no line or other bar can run into it.
                text = change(values[0]) if chart.x.unit == "change" else f"{values[0]:,.6g}"
                axes.text(1.02, at, text, transform=axes.get_yaxis_transform(), va="center")
            case "boxes":
                axes.plot(*span, color=colour, linewidth=1.2)
                axes.barh(at, values[2] - values[0], 0.45, values[0], color=colour)
                axes.plot(values[1], at, "o", color="white", markeredgecolor=Colour.INK)
                axes.use_sticky_edges = False
            case "dots":
                axes.plot([min(values), max(values)], [at, at], color=Colour.GREY, linewidth=1.2)
    if chart.style == "dots":
        for at, (_, colour) in enumerate(chart.legend):  # Later dots are smaller, and hide none.
            x = [row.values[at] for row in chart.rows]
            axes.plot(x, range(len(x)), "o", color=colour, ms=9 - 1.5 * at, clip_on=False)
        axes.update_datalim([(0, 0)])
        axes.tick_params("y", pad=8)  # A dot at 0 reaches past the axis.
    rows = len(chart.rows)
    spare = 0 if chart.style == "estimates" else max(0, 3 - rows) / 2
    axes.set_yticks(range(rows), row_labels([row.label for row in chart.rows]))
    axes.set_ylim(rows - 0.5 + spare, -0.5 - spare)
    axes.grid(False, axis="y")


def _set_axis(axes: Axes, which: Literal["x", "y"], axis: Axis) -> None:
    scale = axes.xaxis if which == "x" else axes.yaxis
    if axis.log:
        axes.set(**{f"{which}scale": "log"})
        scale.set_minor_locator(ticker.NullLocator())
    if axis.limits[0] != axis.limits[1]:
        axes.set(**{f"{which}lim": axis.limits})
    least, most = scale.get_view_interval()
    if axis.log and most > 8 * least:
        multiples = (1, 3) if most < 2000 * least else (1,)
        scale.set_major_locator(ticker.LogLocator(subs=multiples, numticks=8))
    elif axis.unit == "date" and most - least > 6 * _DAYS_BETWEEN_TICKS[-1]:
        _set_month_ticks(scale, least, most)
        return
    elif axis.unit == "date":
        step = next(n for n in _DAYS_BETWEEN_TICKS if most - least <= 6 * n)
        scale.set_major_locator(ticker.MultipleLocator(step))
    else:
        whole = axis.unit == "count"
        scale.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole))
    scale.set_label_text(axis.label)
    scale.set_major_formatter(ticker.FuncFormatter(partial(_tick_label, axis.unit)))


def _set_month_ticks(scale: DrawnAxis, least: float, most: float) -> None:
    """Label a long axis of dates with the first days of some months, as in "Jul 2026"."""
    first, last = (_date_at(each) for each in (least, most))
    months = range(12 * first.year + first.month, 12 * last.year + last.month)
    step = next(n for n in _MONTHS_BETWEEN_TICKS if len(months) <= 5 * n)
    days = [date(each // 12, each % 12 + 1, 1) for each in months if each % step == 0]
    labels = [f"{MONTHS[each.month - 1][:3]} {each.year}" for each in days]
    scale.set_ticks([each.toordinal() for each in days], labels)


def _date_at(ordinal: float) -> date:
    return date.fromordinal(min(max(round(ordinal), 1), date.max.toordinal()))


def _tick_label(unit: str, value: float, _position: int | None) -> str:
    if unit == "date":
        day = _date_at(value)
        return f"{day.day} {MONTHS[day.month - 1][:3]}"
    if unit in ("share", "change"):
        sign = "+" if unit == "change" and value > 1e-12 else ""
        return f"{sign}{round(100 * value, 9) + 0:,.6g}%"
    for size, suffix in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if size * (10 if suffix == "k" else 1) <= abs(value) < 1e12:
            return f"{value / size:.6g}{suffix}"
    return f"{value + 0:,.6g}"
