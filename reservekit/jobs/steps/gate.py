"""The guardrails that refuse a new table: `--min-sell-through` and `--require-lift`."""

from reservekit.measure.replay.score import Score

FIRST_PRICE = "winners pay their own bids in this log, so no replay can meet --require-lift"


def short_of_sales(fitted: Score, least: float) -> str | None:
    if (sold := fitted.share(fitted.policy.sold)) >= least * (1 - 1e-9):
        return None
    return f"the reserves sell {sold:.2%} of the auctions, under --min-sell-through {least:g}"


def is_unbeaten(paired: Score | None, least: float) -> bool:
    """Whether the only fault of the new table is that its lift over the rival is not shown."""
    if paired is None:
        return False
    interval = paired.lift_interval()
    return paired.gain_interval()[0] <= 0 if interval is None else interval[0] <= least


def short_of_lift(paired: Score | None, untested: float, rival: str, least: float) -> str | None:
    """`paired` is the held-out replay beside the `rival`. The `untested` share comes off it."""
    if paired is None:
        return "the log is too small to hold auctions out, so --require-lift cannot be met"
    if (interval := paired.lift_interval()) is None:
        gains = paired.gain_interval()[0] > 0 and not untested
        return None if gains else f"the held-out auctions show no gain over {rival}"
    if interval[0] > least:
        if (1 + interval[0]) * (1 - untested) - 1 > least or not untested:
            return None
        return (
            f"the new reserves are not the ones that cleared --require-lift {least:g}: they "
            f"earn {untested:.1%} less on the auctions that were not held out"
        )
    return (
        f"the held-out lift over {rival} could be as low as {interval[0]:+.2%}, which does not "
        f"clear --require-lift {least:g}"
    )
