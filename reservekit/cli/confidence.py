"""`--confidence`: the option, and its line of the summary."""

from collections.abc import Iterator
from typing import Any

from reservekit.artifacts.report.formatting import amount
from reservekit.cli.options.declare import number, section

CONFIDENCE = section(
    "Fitting",
    number("--confidence", "LEVEL", "Add intervals for each reserve and for revenue, as in 0.95."),
)


def confidence_lines(report: dict[str, Any]) -> Iterator[str]:
    if (found := report.get("confidence")) and found["revenue_ci"]:
        low, high = map(amount, found["revenue_ci"])
        yield (
            f"Expected revenue of this many auctions: {low} to {high} "
            f"({100 * found['level']:g}% interval)"
        )
