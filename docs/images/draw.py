"""Redraw the README's picture: the chart of `compare` on the sample log."""

from pathlib import Path

import reservekit
from reservekit.artifacts.report.html.pages.ranking import policy_chart

HERE = Path(__file__).parent

result = reservekit.compare(
    HERE.parents[1] / "sample_data" / "exchange.parquet",
    by="slot",
    feature=["country", "device", "viewability"],
)
chart = policy_chart(result.report["policies"], result.report["recommended_floors"]["policy"])
(HERE / "compare.svg").write_text(chart.svg, "utf-8")
