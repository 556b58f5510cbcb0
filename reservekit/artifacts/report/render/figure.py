"""Draws a command's result as one matplotlib figure, with a headline, charts and a summary."""

import io
import textwrap
from collections.abc import Sequence

from matplotlib import style
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.text import Text

from reservekit.artifacts.report.charts import Chart, Colour
from reservekit.artifacts.report.render.drawing import STYLE, draw, height_of
from reservekit.artifacts.report.render.lettering import (
    distinct_labels,
    font_families,
    lacks_a_font,
    legible,
)
from reservekit.artifacts.report.view import View
from reservekit.core.errors import counted, require

# Sizes in inches.
_WIDTH, _LONE_WIDTH, _MARGIN = 5.0, 7.0, 0.12
_HEADLINE, _TITLE, _LINE = 0.24, 0.3, 0.17
# Letters per inch.
_BOLD, _SMALL = 8.8, 14.5

_SHOWN_DPI = 96
_LONGEST_LABEL = 22
_NO_FONT = "Letters with no font here are shown as codes. The table has the names in full."


class ResultFigure(Figure):
    """A figure that a notebook shows as a picture even when pyplot has not been imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=2 * _SHOWN_DPI, transparent=False)
        return picture.getvalue(), {"width": round(self.get_figwidth() * _SHOWN_DPI)}


def figure_of(view: View) -> Figure:
    """Draw a result's charts in two columns, ignoring the user's matplotlib settings."""
    charts = list(view.charts())
    require(bool(charts), f"this result of {view.command} has nothing to draw", view.if_no_chart)
    # A figure may be pasted anywhere, so it names its source and its warnings.
    notes = [" · ".join([f"reservekit {view.command}", *view.sources])]
    if view.was_kept:
        notes.append("The charts show the new fit, which was not shipped.")
    if warnings := [*view.alerts, *view.warnings]:
        codes = dict.fromkeys(each["code"] for each in warnings)
        notes.append(f"{counted(len(warnings), 'warning')}: {', '.join(codes)}")
    lettering = {"text.parse_math": False, "font.family": list(font_families())}
    with style.context(["default", STYLE, lettering]):
        figure = _lay_out(view, notes, charts)
        if any(lacks_a_font(text.get_text()) for text in figure.findobj(Text)):
            return _lay_out(view, [*notes, _NO_FONT], charts)
        return figure


def _lay_out(view: View, notes: Sequence[str], charts: Sequence[Chart]) -> Figure:
    across, each = (2, _WIDTH) if len(charts) > 1 else (1, _LONE_WIDTH)
    rows = [charts[at : at + across] for at in range(0, len(charts), across)]
    heights = [max(_height(chart, each) for chart in row) for row in rows]
    width = across * each
    head = _wrapped([view.headline], width * _BOLD)
    small, summary = _wrapped(notes, width * _SMALL), _wrapped(view.lines, width * _SMALL)
    under = _MARGIN + _HEADLINE * len(head)
    top = under + _LINE * len(small) + _MARGIN
    parts = [top, sum(heights), _LINE * len(summary) + _MARGIN]

    figure = ResultFigure((width, sum(parts)), layout=ConstrainedLayoutEngine(w_pad=_MARGIN))
    banner, body, foot = figure.subfigures(3, 1, squeeze=False, height_ratios=parts, hspace=0).flat
    left = _MARGIN / width
    banner.text(left, 1 - _MARGIN / top, "\n".join(head), va="top", size=12.5, weight="bold")
    banner.text(left, 1 - under / top, "\n".join(small), va="top", size=8.5, color=Colour.MUTED)
    foot.text(left, 1, "\n".join(summary), va="top", size=8.5, linespacing=1.4)
    cells = body.subfigures(len(rows), across, squeeze=False, height_ratios=heights)
    for cell, chart in zip(cells.flat, charts, strict=False):
        _draw_with_text(cell, chart, each)
    return figure


def _draw_with_text(cell: SubFigure, chart: Chart, width: float) -> None:
    axes, left = cell.add_subplot(), _MARGIN / width
    draw(axes, chart)
    axes.set_label(chart.title)
    title = legible(chart.title, int(width * _BOLD))
    cell.suptitle(title, x=left, ha="left", size=10.5, weight="bold")
    caption = "\n".join([*_wrapped([chart.caption], width * _SMALL), ""])
    cell.supxlabel(caption, x=left, ha="left", size=8.5, color=Colour.MUTED)
    if chart.legend:
        labels, columns = _legend_layout(chart, width)
        legend = axes.legend(
            [Line2D([], [], color=colour, linewidth=3) for _, colour in chart.legend],
            ["key"] * len(labels),  # matplotlib drops a label that starts with _.
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=columns,
            fontsize=8.5,
            frameon=False,
            borderaxespad=0,
            handlelength=1.2,
            columnspacing=1.2,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
    # Make the first ticks while our style is in force. matplotlib copies them for later ones.
    axes.xaxis.get_major_ticks()
    axes.yaxis.get_major_ticks()


def _legend_layout(chart: Chart, width: float) -> tuple[list[str], int]:
    """Return a legend's labels as they are drawn, and how many fit side by side."""
    labels = distinct_labels([label for label, _ in chart.legend], _LONGEST_LABEL)
    return labels, max(1, int((width - 0.5) * _SMALL / (max(map(len, labels), default=0) + 6)))


def _height(chart: Chart, width: float) -> float:
    labels, columns = _legend_layout(chart, width)
    lines = -(-len(labels) // columns) + len(_wrapped([chart.caption], width * _SMALL))
    return _TITLE + 0.85 * height_of(chart) + _LINE * (lines + 1)


def _wrapped(texts: Sequence[str], letters: float) -> list[str]:
    wrapper = textwrap.TextWrapper(int(letters), break_on_hyphens=False)
    return [line for text in texts for line in wrapper.wrap(legible(text))]
