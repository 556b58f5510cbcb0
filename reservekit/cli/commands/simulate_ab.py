"""Revenue as reserves are rolled out to more bidders or traffic.

The table gives lazy and eager revenue for each number of treated bidders. The summary says how
many auctions a test split by auction needs. Use a log that the reserves were not fitted on.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE
from reservekit.jobs.options.replaying import AbTestOptions

if TYPE_CHECKING:
    from reservekit.core.reports.planning import AbTestReport


def _lines(report: "AbTestReport") -> Iterator[str]:
    from reservekit.artifacts.report.verdicts import rules_rolled_out

    for rule, found in rules_rolled_out(report).items():
        if found["lift"] is not None:
            yield f"Full rollout, {rule}: {found['lift']:+.2%}"
    split = report["auction_split"]
    if split["auctions_needed"] is not None:
        change = (
            "gain" if report["revenue"]["optimized"] > report["revenue"]["baseline"] else "loss"
        )
        yield (
            f"A test on {100 * split['treated_share']:g}% of auctions needs "
            f"{split['auctions_needed']:,} in all to detect this {change} "
            f"{100 * split['power']:g}% of the time"
        )
    if split["detected"] is not None and split["auctions_needed"] is not None:
        yield f"On this log, {split['detected']:.0%} of random splits by auction detect it"


command = Command(
    "simulate-ab",
    AbTestOptions,
    TABLE,
    HTML,
    help=__doc__,
    example="reservekit simulate-ab today.parquet --reserves floors.csv -o rollout.csv",
    lines=_lines,
)
