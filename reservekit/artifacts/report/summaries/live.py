"""The own lines of `monitor`, `diff` and `init`."""

from collections.abc import Iterator

from reservekit.artifacts.report.formatting import as_total, counted, lift
from reservekit.core.reports.live import DiffReport, InitReport, MonitorReport


def monitor_lead(report: MonitorReport) -> Iterator[str]:
    live = report["live"]
    yield live["summary"]
    if live["gain"] is not None:
        rule, sold = report["input"]["auction_type"].replace("-", " "), live["sell_through"]
        yield (
            f"Lift as paid, at {rule}: {lift(live['lift'], live['lift_ci95'])} on "
            f"{counted(live['auctions'], 'auction')}, against {live['control_auctions']:,} in the "
            "control"
        )
        yield f"Sell-through: {sold['floors']:.1%}, against {sold['control']:.1%} in the control"
    if live["no_floors"]:
        yield (
            f"No floors: {live['no_floors_share']:.1%} of the auctions ({live['no_floors']:,}), as "
            "the floors came late or not at all. They count on neither side"
        )
    if (total := live["cumulative"]) and report["settings"].get("history"):
        periods = counted(total["periods"], "period")
        yield f"Running total over {periods}: {lift(total['lift'], total['lift_ci95'])}"


def diff_lead(report: DiffReport) -> Iterator[str]:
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
        revenue = f"{as_total(stake['revenue'], report)} ({stake['share_of_revenue'] or 0:.1%})"
        yield f"At stake: {traffic}, with a revenue of {revenue}"
        if (gain := stake["gain"]) is not None:
            yield (
                f"Replayed on this log, the new table earns {as_total(abs(gain), report)} "
                f"{'less' if gain < 0 else 'more'}. That flatters a table that was fitted on it"
            )


def init_lines(report: InitReport) -> list[str]:
    return report["job"]["notes"]
