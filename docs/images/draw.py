"""Redraw the README's picture: the chart of `compare` on the sample log."""

from pathlib import Path

import reservekit
from reservekit.artifacts.report.render.drawing import as_svg
from reservekit.artifacts.report.views.registry import view_of

HERE = Path(__file__).parent

result = reservekit.compare(
    HERE.parents[1] / "sample_data" / "exchange.parquet",
    by="slot",
    feature=["country", "device", "viewability"],
)
ranking, *_ = view_of(result.report).charts()
(HERE / "compare.svg").write_text(as_svg(ranking), "utf-8")
