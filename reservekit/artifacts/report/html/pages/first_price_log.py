"""The page of any second-price command that was given a first-price log."""

from collections.abc import Iterator

from reservekit.artifacts.report.formatting import as_total
from reservekit.artifacts.report.html.blocks import JobOutput, Page, Stat
from reservekit.artifacts.report.html.columns import change, share
from reservekit.core.reports.shared import ReplayReport


def first_price_page(found: JobOutput[ReplayReport]) -> Page:
    """It has none of the command's own charts, which would describe another auction."""
    return Page(
        "Winners pay their own bids in this log, so no replay can show a lift",
        "In a replay, a floor can only turn bids away. Do not serve second-price reserves here. "
        "Learn floors on live traffic with tune-fpa, as the first warning shows.",
        "bad",
        list(_stats(found.report)),
    )


def _stats(report: ReplayReport) -> Iterator[Stat]:
    if "revenue" not in report:
        return
    revenue, sold = report["revenue"], report["sell_through"]
    paid = as_total(revenue["baseline"], report)
    yield Stat("Winners paid", paid, f"{share(sold['baseline'])} sold")
    if revenue["lift"] is not None:
        note = f"{share(sold['optimized'])} sold, if bids stay as they are"
        yield Stat("With these reserves", change(revenue["lift"]), note)
