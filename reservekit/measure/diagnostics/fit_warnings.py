"""Warnings that a fit's figures should not be taken at face value."""

from reservekit.core.warnings import Code, Notice
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy
from reservekit.measure.replay.score import Score

THIN = 30
_LEAST_SHOWN = 0.00005
"""A smaller lift is shown as 0.00%."""
_LEAST_FALL = 0.001
_SLIGHT_LOSS, _GRAVE_LOSS = 0.01, 0.1


def fall_from(fitted: Score, held: Score) -> str | None:
    """The two lifts in words, if the held-out one is far lower, and by more than sampling error."""
    held = held.on_these_days()
    if fitted.gain <= _LEAST_FALL * fitted.baseline.revenue:
        return None
    if fitted.lift and held.lift is not None and (interval := held.lift_interval()):
        falls = held.lift < fitted.lift / 2 and interval[1] < fitted.lift
        shown = f"{fitted.lift:+.2%} on the fitted auctions and {held.lift:+.2%} on held-out ones"
    else:
        promised, (_, most) = fitted.gain / fitted.weight * held.weight, held.gain_interval()
        falls = promised > 0 and held.gain < promised / 2 and most < promised
        shown = "less than half as large on held-out auctions as on the fitted ones"
    return shown if falls else None


def drift_notice(fall: str, move: str) -> Notice:
    return Notice(
        Code.DRIFT,
        f"The lift is {fall}, and prices have moved: in the latest auctions {move}. Reserves "
        "fitted on the whole log suit the old prices. Fit on a shorter window, and often.",
    )


def overfit_notice(fall: str, try_first: str | None) -> Notice:
    options = f"{try_first}, " * bool(try_first)
    return Notice(
        Code.OVERFIT,
        f"The lift is {fall}, so the fit has partly memorised the log. Expect the held-out "
        f"figure, and try {options}fewer segments or a longer log.",
    )


def no_lift_notice(fitted: Score, held: Score | None, baseline: str) -> Notice | None:
    if held is None:
        message = f"These reserves earn no more than {baseline}, even on this log."
        return None if _gains(fitted) else Notice(Code.NO_LIFT, message)
    if ((interval := held.lift_interval()) or held.gain_interval())[0] > 0:
        return None
    bounds = f" ({interval[0]:+.2%} to {interval[1]:+.2%})" if interval else ""
    return Notice(
        Code.NO_LIFT,
        f"The held-out auctions do not show that these reserves earn more than {baseline}: "
        f"the 95% interval{bounds} does not lie above zero.",
    )


def _gains(fitted: Score) -> bool:
    return fitted.gain > _LEAST_SHOWN * fitted.baseline.revenue


def untested_loss(departure: Score, held: Score, has_outlier: bool) -> float:
    """The share of revenue by which the held-out lift may flatter the table, or 0 if it is slight.

    `departure` replays the table beside the tested fit on that fit's own auctions. The table always
    loses a little there. It loses much when a mistyped bid among the held-out auctions has set it.
    """
    loss = -(departure.lift or 0.0)
    low, high = held.on_these_days().lift_interval() or (0.0, 0.0)
    slight = max(_SLIGHT_LOSS if has_outlier else _GRAVE_LOSS, (high - low) / 2)
    return loss if loss > slight else 0.0


def untested_notice(loss: float) -> Notice:
    return Notice(
        Code.UNTESTED,
        "Do not expect the held-out lift. The held-out auctions moved these reserves far from the "
        f"ones that they tested: on all the other auctions these earn {loss:.1%} less. Look for "
        "mistyped bids or a change of units, and leave them out with --trim or --where.",
    )


def thin_rows(policy: Policy) -> int:
    """How many rows of a table rest on few auctions. A model has none."""
    if (table := policy.table) is None or "auctions" not in table.frame.columns:
        return 0
    return int(table.frame["auctions"].is_between(1, THIN - 1).sum())


def thin_notice(
    policy: Policy, min_auctions: int | str | None, can_pool: bool = False
) -> Notice | None:
    """For a table that was not pooled. None is for a fit with no `--min-auctions`."""
    if (table := policy.table) is None or (thin := thin_rows(policy)) == 0:
        return None
    message = (
        f"{thin:,} of {table.frame.height:,} reserves rest on fewer than {THIN} auctions each."
    )
    if min_auctions == "auto":
        message += " They were kept because such rows beat their fallback in cross-validation."
    elif min_auctions is not None and not can_pool:
        message += " With --min-auctions auto, such rows use their fallback where that earns more."
    if can_pool:
        message += (
            " With --pooling auto, the default, such rows borrow from similar ones and earn more."
        )
    return Notice(Code.THIN_SEGMENTS, message)


def censored_notice(log: AuctionLog) -> Notice | None:
    """`censored`, for a log whose auctions ran under floors."""
    if log.random_floors is not None:
        return None
    floored = log.total(lambda batch: int((batch.floor > 0).sum())) if log.has_floors else 0
    if floored == 0:
        return None
    return Notice(
        Code.CENSORED,
        f"{floored:,} of {log.count:,} auctions ran under a floor, and the log cannot show what "
        "would have sold below it. A lower reserve may be better: serve a random share of the "
        "traffic with no floor, and pass --random-floors.",
    )
