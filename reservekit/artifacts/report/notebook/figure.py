"""A result's charts in one matplotlib figure, which pyplot never hears of."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.text import Text

from reservekit.artifacts.report.formatting import counted, log_read
from reservekit.artifacts.report.html.blocks import Chart, JobOutput, Page
from reservekit.artifacts.report.html.canvas import MUTED, STYLE
from reservekit.artifacts.report.html.page import PAGES, page_for, sources_of
from reservekit.artifacts.report.notebook.charts import WITHOUT_A_PAGE, charts_for
from reservekit.artifacts.report.notebook.lettering import (
    font_families,
    lacks_a_font,
    legible,
    told_apart,
)
from reservekit.artifacts.report.verdicts import has_warning, was_kept
from reservekit.core.errors import UsageError, require
from reservekit.core.reports.shared import Report
from reservekit.core.warnings import Code

# In inches.
_WIDTH, _LONE_WIDTH, _MARGIN = 5.0, 7.0, 0.12
_HEADLINE, _TITLE, _LINE = 0.24, 0.3, 0.17
# In letters to the inch.
_BOLD, _SMALL = 8.8, 14.5

_SHOWN_DPI = 96
_LONGEST_LABEL = 22
_NO_FONT = "Letters with no font here are shown as codes. The table has the names in full."
_NOTHING_DRAWN = {
    "diff": "No reserve changes.",
    "sample-size": "Give it a log to draw a learning curve.",
    "monitor": "A lift needs auctions with the floors and others without.",
}


class ResultFigure(Figure):
    """A notebook shows a plain `Figure` as a picture only once pyplot has started."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=2 * _SHOWN_DPI, transparent=False)
        return picture.getvalue(), {"width": round(self.get_figwidth() * _SHOWN_DPI)}


def figure_of(found: JobOutput[Any]) -> Figure:
    """Under the page's headline, two charts to a row. The user's own settings play no part."""
    command = found.report["command"]
    require(
        command in PAGES or command in WITHOUT_A_PAGE,
        f"a result of {command} has no chart",
        "Look at its summary() or its table.",
    )
    page = page_for(found) if command in PAGES else Page(WITHOUT_A_PAGE[command], "")
    if not (charts := charts_for(found, page.charts)):
        remedy = _NOTHING_DRAWN.get(command, "Look at its summary().")
        if command in PAGES and has_warning(found.report, Code.FIRST_PRICE_LOG):
            remedy = "Winners pay their own bids in this log. Use optimize_fpa and tune_fpa."
        raise UsageError(f"this result of {command} has nothing to draw", remedy)
    lettering = {"text.parse_math": False, "font.family": list(font_families())}
    with style.context(["default", STYLE, lettering]):
        notes = _notes(found.report)
        figure = _laid_out(page.answer, notes, charts)
        if any(lacks_a_font(text.get_text()) for text in figure.findobj(Text)):
            return _laid_out(page.answer, [*notes, _NO_FONT], charts)
        return figure


def _notes(report: Report) -> list[str]:
    """A figure may be pasted anywhere, so it says what it rests on and what is in doubt."""
    source = [f"reservekit {report['command']}", *sources_of(log_read(report))]
    notes = [" · ".join(source)]
    if was_kept(report):
        notes.append("The charts show the new fit, which was not shipped.")
    if codes := list(dict.fromkeys(each["code"] for each in report["warnings"])):
        notes.append(
            f"{counted(len(report['warnings']), 'warning').capitalize()}: {', '.join(codes)}"
        )
    return notes


def _laid_out(headline: str, notes: Sequence[str], charts: Sequence[Chart]) -> Figure:
    across, each = (2, _WIDTH) if len(charts) > 1 else (1, _LONE_WIDTH)
    rows = [charts[at : at + across] for at in range(0, len(charts), across)]
    heights = [max(_height(chart, each) for chart in row) for row in rows]
    width = across * each
    head = _wrapped(headline, width * _BOLD)
    small = [line for note in notes for line in _wrapped(note, width * _SMALL)]
    under = _MARGIN + _HEADLINE * len(head)
    top = under + _LINE * len(small) + _MARGIN
    height = top + sum(heights)

    figure = ResultFigure((width, height), layout=ConstrainedLayoutEngine(w_pad=_MARGIN))
    parts = figure.subfigures(2, 1, squeeze=False, height_ratios=[top, sum(heights)], hspace=0)
    banner, body = parts.flat
    left = _MARGIN / width
    banner.text(left, 1 - _MARGIN / top, "\n".join(head), va="top", size=12.5, weight="bold")
    banner.text(left, 1 - under / top, "\n".join(small), va="top", size=8.5, color=MUTED)
    cells = body.subfigures(len(rows), across, squeeze=False, height_ratios=heights)
    for cell, chart in zip(cells.flat, charts, strict=False):
        _draw(cell, chart, each)
    return figure


def _draw(cell: SubFigure, chart: Chart, width: float) -> None:
    axes, left = cell.add_subplot(), _MARGIN / width
    chart.draw(axes)
    axes.set_label(chart.title)
    title = legible(chart.title, int(width * _BOLD))
    cell.suptitle(title, x=left, ha="left", size=10.5, weight="bold")
    caption = "\n".join([*_wrapped(chart.caption, width * _SMALL), ""])
    cell.supxlabel(caption, x=left, ha="left", size=8.5, color=MUTED)
    if chart.legend:
        legend = axes.legend(
            [Line2D([], [], color=colour, linewidth=3) for _, colour in chart.legend],
            ["key"] * len(chart.legend),  # matplotlib drops a label that starts with _.
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=_legend_columns(chart, width),
            fontsize=8.5,
            frameon=False,
            borderaxespad=0,
            handlelength=1.2,
            columnspacing=1.2,
        )
        for text, label in zip(legend.get_texts(), _legend_labels(chart), strict=True):
            text.set_text(label)
    # A tick takes the settings of the moment at which it is made, and later ones copy the first.
    axes.xaxis.get_major_ticks()
    axes.yaxis.get_major_ticks()


def _legend_labels(chart: Chart) -> list[str]:
    return told_apart([label for label, _ in chart.legend], _LONGEST_LABEL)


def _legend_columns(chart: Chart, width: float) -> int:
    longest = max(map(len, _legend_labels(chart)), default=0)
    return max(1, int((width - 0.5) * _SMALL / (longest + 6)))


def _height(chart: Chart, width: float) -> float:
    legend = -(-len(chart.legend) // _legend_columns(chart, width))
    caption = len(_wrapped(chart.caption, width * _SMALL))
    return _TITLE + 0.85 * chart.height + _LINE * (legend + caption + 1)


def _wrapped(text: str, letters: float) -> list[str]:
    return textwrap.wrap(legible(text), int(letters), break_on_hyphens=False)
