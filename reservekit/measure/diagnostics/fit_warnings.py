"""Warnings that a fit's figures should not be taken at face value."""

from collections.abc import Iterator

from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy
from reservekit.measure.replay.score import Score

THIN = 30
_LEAST_SHOWN = 0.00005
"""A smaller lift is shown as 0.00%."""
_SLIGHT_LOSS, _GRAVE_LOSS = 0.01, 0.1


def lift_notices(
    fitted: Score, held: Score | None, baseline: str = "no reserve"
) -> Iterator[Notice]:
    """`overfit` and `no-lift`."""
    gains = fitted.gain > _LEAST_SHOWN * fitted.baseline.revenue
    if held is None:
        if not gains:
            yield Notice(
                Code.NO_LIFT, f"These reserves earn no more than {baseline}, even on this log."
            )
        return
    interval = held.lift_interval()
    if fitted.lift and fitted.lift > 0 and held.lift is not None and interval is not None:
        overfit = held.lift < fitted.lift / 2 and interval[1] < fitted.lift
        shown = f"{fitted.lift:+.2%} on the fitted auctions and {held.lift:+.2%} on held-out ones"
    else:
        promised, (_, most) = fitted.gain / fitted.weight * held.weight, held.gain_interval()
        overfit = promised > 0 and held.gain < promised / 2 and most < promised
        shown = "less than half as large on held-out auctions as on the fitted ones"
    if overfit and gains:
        yield Notice(
            Code.OVERFIT,
            f"The lift is {shown}, so the fit has partly memorised the log. Expect the held-out "
            "figure, and try --min-auctions auto, fewer segments or a longer log.",
        )
    if (interval or held.gain_interval())[0] <= 0:
        bounds = f" ({interval[0]:+.2%} to {interval[1]:+.2%})" if interval else ""
        yield Notice(
            Code.NO_LIFT,
            f"The held-out auctions do not show that these reserves earn more than {baseline}: "
            f"the 95% interval{bounds} does not lie above zero.",
        )


def untested_loss(departure: Score, held: Score, has_outlier: bool) -> float:
    """The share of revenue by which the held-out lift may flatter the table, or 0 if it is slight.

    `departure` replays the table beside the tested fit on that fit's own auctions. The table always
    loses a little there. It loses much when a mistyped bid among the held-out auctions has set it.
    """
    loss = -(departure.lift or 0.0)
    low, high = held.lift_interval() or (0.0, 0.0)
    slight = max(_SLIGHT_LOSS if has_outlier else _GRAVE_LOSS, (high - low) / 2)
    return loss if loss > slight else 0.0


def untested_notice(loss: float) -> Notice:
    return Notice(
        Code.UNTESTED,
        "Do not expect the held-out lift. The held-out auctions moved these reserves far from the "
        f"ones that they tested: on all the other auctions these earn {loss:.1%} less. Look for "
        "mistyped bids or a change of units, and leave them out with --trim or --where.",
    )


def thin_notice(policy: Policy, min_auctions: int | str | None) -> Notice | None:
    """For a table with rows that rest on few auctions. None is for a fit with no such option."""
    if (table := policy.table) is None or "auctions" not in table.frame.columns:
        return None
    if (thin := int(table.frame["auctions"].is_between(1, THIN - 1).sum())) == 0:
        return None
    message = (
        f"{thin:,} of {table.frame.height:,} reserves rest on fewer than {THIN} auctions each."
    )
    if min_auctions == "auto":
        message += " They were kept because such rows beat their fallback in cross-validation."
    elif min_auctions is not None:
        message += " With --min-auctions auto, such rows use their fallback where that earns more."
    return Notice(Code.THIN_SEGMENTS, message)


def censored_notice(log: AuctionLog, unused_floor: str | None) -> Notice | None:
    """`censored`, for a log whose auctions ran under floors."""
    if unused_floor is not None:
        return Notice(
            Code.CENSORED,
            f"Column {quoted(unused_floor)} looks like a floor that was in force. Without "
            "--floor-col, finding that floor again is counted as lift.",
        )
    floored = log.total(lambda batch: int((batch.floor > 0).sum())) if log.has_floors else 0
    if floored == 0:
        return None
    return Notice(
        Code.CENSORED,
        f"{floored:,} of {log.count:,} auctions ran under a floor, and the log cannot show what "
        "would have sold below it. A lower reserve may be better: serve some traffic with no floor "
        "to find out.",
    )
