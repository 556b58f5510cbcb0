"""Warnings that a measured lift may mislead: overfitting, drift, outliers and too little data."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.measure.day_effects import ENOUGH_DAYS, effective_days
from reservekit.measure.holdout import Split
from reservekit.measure.replay import FEW_AUCTIONS, Score, Totals

THIN = 30
_LEAST_SHOWN = 0.00005  # A smaller lift is shown as 0.00%.
_LEAST_FALL = 0.001
_SLIGHT_LOSS, _GRAVE_LOSS = 0.01, 0.1
_LEAST_Z = 3.5
_LEAST_LEVEL, _LEAST_GAP = 0.05, 0.03  # Smaller moves in prices hardly change a reserve.
_OUTLIER_SALES, _OUTLIER_SELL_THROUGH = 5, 0.1

Replayed = tuple[AuctionLog, Policy, Totals]


def lift_shortfall(fitted: Score, held: Score) -> str | None:
    """Return a phrase saying that held-out lift is far below training lift, or None if not so."""
    held = held.sampling_only()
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


def shortfall_notice(
    split: Split, fitted: Score, held: Score, untested: float, try_first: str | None
) -> Notice | None:
    """Warn of price drift or of overfitting if the held-out lift is far below the training lift."""
    if not (fall := lift_shortfall(fitted, held)):
        return None
    if move := price_move(split):
        return Notice(
            Code.DRIFT,
            f"The lift is {fall}, and prices have moved: in the latest auctions {move}. Reserves "
            "fitted on the whole log suit the old prices. Fit on a shorter window, and often.",
        )
    if untested:  # That warning explains the shortfall better.
        return None
    options = f"{try_first}, " if try_first else ""
    return Notice(
        Code.OVERFIT,
        f"The lift is {fall}, so the fit has partly memorised the log. Expect the held-out "
        f"figure, and try {options}fewer segments or a longer log.",
    )


def no_lift_notice(fitted: Score, held: Score | None, baseline: str) -> Notice | None:
    if held is None:
        message = f"These reserves earn no more than {baseline}, even on this log."
        gains = fitted.gain > _LEAST_SHOWN * fitted.baseline.revenue
        return None if gains else Notice(Code.NO_LIFT, message)
    if held.shows_lift():
        return None
    interval = held.lift_interval()
    bounds = f" ({interval[0]:+.2%} to {interval[1]:+.2%})" if interval else ""
    return Notice(
        Code.NO_LIFT,
        f"The held-out auctions do not show that these reserves earn more than {baseline}: "
        f"the 95% interval{bounds} does not lie above zero.",
    )


def untested_loss(against_tested: Score, held: Score, has_outlier: bool) -> float:
    """Return the share of revenue lost by refitting with the holdout included, or 0 if slight.

    `against_tested` compares the refit with the first fit on the training auctions. The refit
    always loses a little there, and loses much when a mistyped held-out bid has set a reserve.
    """
    loss = -(against_tested.lift or 0.0)
    low, high = held.sampling_only().lift_interval() or (0.0, 0.0)
    slight = max(_SLIGHT_LOSS if has_outlier else _GRAVE_LOSS, (high - low) / 2)
    return loss if loss > slight else 0.0


def untested_notice(loss: float) -> Notice:
    return Notice(
        Code.UNTESTED,
        "Do not expect the held-out lift. Adding the held-out auctions changed the reserves so "
        f"much that, on all the other auctions, they earn {loss:.1%} less than those tested. Look "
        "for mistyped bids or a change of units, and leave them out with --trim or --where.",
    )


def thin_rows(policy: Policy) -> int:
    """Count the policy's reserves that were fitted on under `THIN` auctions. A model gives 0."""
    if (table := policy.table) is None or "auctions" not in table.frame.columns:
        return 0
    return int(table.frame["auctions"].is_between(1, THIN - 1).sum())


def thin_notice(
    policy: Policy, min_auctions: int | str | None, can_pool: bool = False
) -> Notice | None:
    """Warn of reserves fitted on few auctions. The other arguments choose the advice."""
    if (table := policy.table) is None or (thin := thin_rows(policy)) == 0:
        return None
    rows = table.frame.height
    message = f"{thin:,} of {rows:,} reserves rest on fewer than {THIN} auctions each."
    if min_auctions == "auto":
        message += " They were kept because such rows beat their fallback in cross-validation."
    elif min_auctions is not None and not can_pool:
        message += " With --min-auctions auto, such rows use their fallback where that earns more."
    if can_pool:
        message += (
            " With --pooling auto, the default, such rows borrow from similar ones and earn more."
        )
    return Notice(Code.THIN_SEGMENTS, message)


def price_move(split: Split) -> str | None:
    """Describe how prices moved between the training auctions and the later ones, if they did.

    Each segment is compared with itself, so a change in the mix of traffic does not count. The test
    looks at the two things that decide a reserve: the top bid, and how near the second comes to it.
    """
    if split.rule != "latest":
        return None
    before, after = (side.total(_price_moments) for side in (split.training, split.held_out))
    unit_size = after[0].sum() / split.units if split.units else 1.0
    level, own_level = _mean_shift(before[:3], after[:3], _LEAST_LEVEL, unit_size)
    gap, own_gap = _mean_shift(before[[0, 3, 4]], after[[0, 3, 4]], _LEAST_GAP, unit_size)
    if level:
        return f"top bids are {abs(math.expm1(level)):.0%} {'higher' if level > 0 else 'lower'}"
    if gap:
        return f"second bids are {'nearer to' if gap > 0 else 'further from'} the top ones"
    return "prices rose in some segments and fell in others" if own_level or own_gap else None


def _price_moments(batch: Auctions) -> Floats:
    """Return per segment the count, sum and sum of squares of log(top) and of second / top."""
    bid = batch.top > 0
    level, gap = np.log(batch.top[bid]), batch.second[bid] / batch.top[bid]
    terms = (np.ones(len(level)), level, level**2, gap, gap**2)
    return np.array([sum_by(batch.segment[bid], each, batch.names.segment_count) for each in terms])


def _mean_shift(
    before: Floats, after: Floats, least: float, unit_size: float
) -> tuple[float, bool]:
    """Return the average change in segments' means, or 0, and whether any moved beyond chance.

    The variance is multiplied by `unit_size`, the auctions per user, since those may move together.
    """
    both = (before[0] > 0) & (after[0] > 0)
    (count, total, squares), segments = np.stack([before, after], 1)[:, :, both], int(both.sum())
    if (df := count.sum() - 2 * segments) <= 0:
        return 0.0, False
    noise = max(unit_size, 1.0) * float((squares - total**2 / count).sum() / df)
    change, weight = np.diff(total / count, axis=0)[0], count.prod(axis=0) / count.sum(axis=0)
    common = float(weight @ change / weight.sum())
    is_clear = abs(common) > max(least, _LEAST_Z * math.sqrt(max(noise, 0) / weight.sum()))
    beyond_chance = float(weight @ change**2) - segments * noise
    most = max(4 * least**2 * weight.sum(), 2 * _LEAST_Z * math.sqrt(2 * segments) * noise)
    return common if is_clear else 0.0, bool(beyond_chance > most)


@dataclass(frozen=True)
class Outliers:
    """A few very high prices that decide some reserves, and total at most `max_revenue`.

    `rest` is the log without those auctions. `trim` is a `--trim` share that drops the highest.
    """

    notice: Notice
    max_revenue: float
    rest: AuctionLog
    trim: float


def outlier_notice(log: AuctionLog, policy: Policy) -> Notice | None:
    outliers = find_outliers(log, policy)
    return outliers.notice if outliers else None


def find_outliers(log: AuctionLog, policy: Policy) -> Outliers | None:
    """Find reserves set by outliers: each sells one to five auctions, and blocks 90% or more."""
    run = log.replay(policy)
    group, groups = _grouping(log, policy)

    def count(batch: Auctions) -> Ints:
        state = 3 * group(batch) + batch.can_sell + run(batch).sold
        return np.bincount(state, minlength=3 * groups)

    _, blocked, sold = log.total(count).reshape(groups, 3).T
    suspect: Flags = (
        (sold > 0) & (sold <= _OUTLIER_SALES) & (sold <= _OUTLIER_SELL_THROUGH * (sold + blocked))
    )
    if not suspect.any():
        return None

    def highest(batch: Auctions) -> tuple[float, str, int, int]:
        outcome, own = run(batch), group(batch)
        price = np.where(outcome.sold & suspect[own], outcome.price, -1.0)
        if len(batch) == 0 or price.max() < 0:
            return -1.0, "", 0, 0
        return max(
            (float(price[at]), batch.label(int(at)), int(own[at]), int(batch.segment[at]))
            for at in np.flatnonzero(price == price.max())
        )

    price, label, worst, segment = log.fold(highest, lambda parts: max(parts))
    needed = sold[worst] / log.segment_sizes[segment]
    share = min(10.0 ** math.ceil(math.log10(needed) - 1e-9), 0.1)
    others = f" {suspect.sum() - 1:,} more reserves are like it." if suspect.sum() > 1 else ""
    notice = Notice(
        Code.OUTLIER,
        f"A handful of auctions decide a reserve{log.names.place(segment)}: it sells "
        f"{sold[worst]} of {sold[worst] + blocked[worst]:,}, and {label} pays {price:,.14g}."
        f"{others} If such bids are mistakes or will not recur, leave them out with "
        f"--trim {share:g} or --where.",
    )
    rest = log.where(lambda batch: ~(run(batch).sold & suspect[group(batch)]))
    return Outliers(notice, price * float(sold[suspect].sum()), rest, share)


def _grouping(log: AuctionLog, policy: Policy) -> tuple[Callable[[Auctions], Ints], int]:
    """Return a function giving each auction's table row (or else segment), and how many exist."""
    if (table := policy.table) and not table.needs.all_bids:
        find = table.finder(log.names)
        return lambda batch: find(batch.segment, batch.winner) + 1, table.frame.height + 1
    return lambda batch: batch.segment, log.names.segment_count


def replay_notices(
    log: AuctionLog, policy: Policy, replayed: Score, seller_value: float
) -> list[Notice | None]:
    """Return the warnings about a policy's replay on a log: heavy tails, few days and outliers."""
    sides = [(log, FlatReserve(seller_value), replayed.baseline), (log, policy, replayed.policy)]
    return [heavy_tail(sides, seller_value), few_days(log, replayed), outlier_notice(log, policy)]


def heavy_tail(sides: Iterable[Replayed], seller_value: float) -> Notice | None:
    """Warn if a few auctions hold most of the variance of revenue in any of these replays."""
    heavy = (side for side in sides if side[2].is_heavy(side[0].count) and not side[0].first_price)
    if (found := next(heavy, None)) is None:
        return None
    log, policy, totals = found
    run = log.replay(policy)

    def highest(parts: list[Floats]) -> Floats:
        return np.sort(np.concatenate(parts))[-FEW_AUCTIONS:]

    def measure(batch: Auctions) -> Floats:
        return highest([run(batch).revenue(seller_value) * batch.weight])

    most = log.fold(measure, highest)
    return Notice(
        Code.HEAVY_TAIL,
        f"In one replay, the highest-priced of {log.count:,} auctions earns "
        f"{most[-1] / totals.revenue * log.count:,.0f} times the mean, and the top "
        f"{FEW_AUCTIONS} earn {min(most.sum() / totals.revenue, 1):.1%} of the revenue. Another "
        "log may have far more or fewer such bids, and the interval allows for that. Use --trim to "
        "see the lift without those auctions.",
    )


def few_days(log: AuctionLog, replayed: Score) -> Notice | None:
    """Warn if a second-price log covers too few days to show how the lift varies by day."""
    if log.first_price or not replayed.days:
        return None
    if round(days := effective_days(replayed.days[0][0].sum(axis=1))) >= ENOUGH_DAYS:
        return None
    span = "one day" if round(days) <= 1 else f"{round(days)} days"
    return Notice(
        Code.FEW_DAYS,
        f"The log has about {span} of traffic, which is too short to show how days differ. The "
        f"lift on other days may lie outside its interval. Give {ENOUGH_DAYS} days or more.",
    )
