"""What changes between two tables or Prebid floors files.

The table has each row that is added, removed or changed, the greatest effect first. A key with
no row of its own is shown at the fallback that it meets. With a log, it also gives the traffic
and the revenue at stake.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.artifacts.report.formatting import amount, counted
from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import TABLE
from reservekit.jobs.options.live import DiffOptions

if TYPE_CHECKING:
    from reservekit.core.reports.live import DiffReport


def _lines(report: "DiffReport") -> Iterator[str]:
    found = report["changes"]
    yield (
        f"Rows: {found['changed']:,} changed, {found['added']:,} added, {found['removed']:,} "
        f"removed, {found['unchanged']:,} the same; {found['raised']:,} reserves rise and "
        f"{found['lowered']:,} fall"
    )
    if found["to_fallback"] or found["from_fallback"]:
        leave = found["from_fallback"]
        yield f"Moved to a fallback: {counted(found['to_fallback'], 'key')}; from one: {leave:,}"
    for arm in found["arms"]:
        old, new = arm["old_share"] or 0, arm["new_share"] or 0
        yield f"Arm {arm['arm']}: {old:.1%} -> {new:.1%} of the traffic"
    if rules := found["mechanisms"]:
        yield f"The mechanism changes from {rules[0]} to {rules[1]}"
    if stake := found["at_stake"]:
        traffic = f"{counted(stake['auctions'], 'auction')} ({stake['share_of_auctions']:.1%})"
        revenue = f"{amount(stake['revenue'])} ({stake['share_of_revenue'] or 0:.1%})"
        yield f"At stake: {traffic}, with a revenue of {revenue}"
        if (gain := stake["gain"]) is not None:
            yield (
                f"Replayed on this log, the new table earns {amount(abs(gain))} "
                f"{'less' if gain < 0 else 'more'}. That flatters a table that was fitted on it"
            )


command = Command(
    "diff",
    DiffOptions,
    TABLE,
    help=__doc__,
    example="reservekit diff yesterday.csv floors.csv\n"
    "reservekit diff live.json floors.csv today.parquet --by slot -o changes.csv",
    lead=_lines,
)
