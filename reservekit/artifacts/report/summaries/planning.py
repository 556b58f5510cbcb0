"""The own lines of `simulate-ab` and `sample-size`."""

from collections.abc import Iterator

from reservekit.artifacts.report.formatting import as_price
from reservekit.artifacts.report.verdicts import rules_rolled_out
from reservekit.core.reports.planning import AbTestReport, SampleSizeReport


def rollout_lines(report: AbTestReport) -> Iterator[str]:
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


def sample_size_lines(report: SampleSizeReport) -> Iterator[str]:
    if learning := report.get("learning"):
        median, most, even = (
            f"more than {learning['length']:,}" if count is None else f"{count:,}"
            for count in (learning["needed_q50"], learning["needed_q95"], learning["break_even"])
        )
        yield (
            f"Auctions until a fitted reserve first beats none: {median} in half of the sequences, "
            f"{most} in 95%"
        )
        yield f"Auctions until it stays ahead on average: {even}"
    bound = report["bound"]
    within, most = as_price(bound["epsilon"], report), as_price(bound["max_value"], report)
    yield (
        f"Worst case: with probability {100 * (1 - bound['delta']):.10g}%, a reserve fitted on "
        f"{bound['auctions']:,} auctions earns within {within} an auction of the "
        f"best, if no bid is over {most}"
    )
