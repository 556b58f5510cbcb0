"""Checks of what fits assume about a log: no hidden bids, random floors, independent bidders."""

import math

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Floats,
    Ints,
    factorize,
    order_by,
    run_lengths,
    run_starts,
    sum_by,
)
from reservekit.core.reports.fitting import Correlation
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.log import AuctionLog

_FLOOR_SAMPLE = 200_000
_PARTNERS = 8
_FLOOR_MIN_Z = 3.5
_LEAST_LEAN = 0.03
_LEAST_TO_MIX = 100
_REMEDY = (
    "The reserves and their lift may then be wrong. Serve floors by a coin toss, or leave out "
    "--random-floors."
)


def floor_draw_notice(log: AuctionLog, seed: int) -> Notice | None:
    """`floors-not-random`. It is judged on about `_FLOOR_SAMPLE` at most, with no weights."""
    if log.random_floors is None:
        return None
    unmixed, lean = _mixing(log, seed)
    within = "a segment and a day" if log.has_times else "a segment"
    if unmixed > 0.5:
        message = f"Within {within}, {unmixed:.0%} of the auctions met only one floor."
        return Notice(Code.FLOORS_NOT_RANDOM, f"{message} {_REMEDY}")
    if not lean:
        return None
    cause = ", or the log may lack the auctions that went unsold" if lean > 0 else ""
    return Notice(
        Code.FLOORS_NOT_RANDOM,
        f"Of two auctions in {within}, the one with the higher floor has the better bids "
        f"{(1 + lean) / 2:.0%} of the time, where chance gives 50%. The floors may depend on "
        f"something that is not in --by, or bidders may react to them{cause}. {_REMEDY}",
    )


def floors_follow_bids(log: AuctionLog) -> bool:
    """Whether, within a segment, the auctions with higher floors clearly have the better bids."""
    return _mixing(log, 0)[1] > 0


def _mixing(log: AuctionLog, seed: int) -> tuple[float, float]:
    """The share of auctions whose segment and day met only one floor, and the `_lean`."""
    share, calendar = _FLOOR_SAMPLE / log.count, log.calendar if log.has_times else None

    def measure(batch: Auctions) -> Floats:
        luck = batch.draw(seed, "floor-draws", by_unit=False)
        batch, luck = batch.take(luck < share), luck[luck < share]
        place = batch.segment * len(calendar) + calendar.day(batch) if calendar else batch.segment
        return np.array([luck, place, batch.floor, batch.top, batch.draw(seed, "floor-units")])

    columns = log.fold(measure, np.hstack)
    columns = columns[:, np.lexsort(columns[::-1])]
    _, place, floor, top, unit = columns[:, order_by(columns[1].astype(np.int64))]
    units = np.unique(unit, return_inverse=True)[1]
    return _unmixed_share(run_starts(place), floor), _lean(place, floor, top, units)


def _unmixed_share(starts: Ints, floor: Floats) -> float:
    """Among the groups large enough to have met a rare floor. With none, the log is one group.

    A day with no floors at all hides nothing, so it does not count if other groups had some.
    """
    sizes = run_lengths(starts, len(floor))
    unmixed = np.minimum.reduceat(floor, starts) == np.maximum.reduceat(floor, starts)
    unmixed &= (floor[starts] > 0) | (not floor.any())
    if not (large := sizes >= _LEAST_TO_MIX).any():
        return float(unmixed.all())
    return float(sizes[large & unmixed].sum() / sizes[large].sum())


def _lean(place: Floats, floor: Floats, top: Floats, unit: Ints) -> float:
    """The mean sign over pairs that differ, if it is clear and large enough to matter. Else 0."""
    influence, total, pairs = np.zeros(int(unit.max(initial=0)) + 1), 0.0, 0
    for lag in range(1, _PARTNERS + 1):
        one = np.flatnonzero(place[:-lag] == place[lag:])
        other = one + lag
        shown = np.maximum(top[one], top[other]) >= np.maximum(floor[one], floor[other])
        sign = np.sign(floor[one] - floor[other]) * np.sign(top[one] - top[other]) * shown
        total, pairs = total + sign.sum(), pairs + int(np.count_nonzero(sign))
        influence += sum_by(unit[one], sign, len(influence))
        influence += sum_by(unit[other], sign, len(influence))
    variance = max(float(influence.var() * len(influence)) - pairs, pairs)
    is_clear = abs(total) > max(_FLOOR_MIN_Z * math.sqrt(variance), _LEAST_LEAN * pairs)
    return float(total / pairs) if is_clear else 0.0


_MOST_AUCTIONS = 100_000
_LEAST_BIDS = 30
_LEAST_Z = 3.0
_MATTERS = {"spearman": 0.1, "conditional-kendall": 0.05}


def dependence_notice(found: Correlation) -> Notice | None:
    size = found["correlation"] or 0
    if abs(size) < _MATTERS[found["measure"]] or abs(found["z"]) < _LEAST_Z:
        return None
    return Notice(
        Code.CORRELATED_BIDS,
        f"Bids in the same auction are correlated (rank correlation {size:+.2f}), "
        "and Myerson's auction assumes that they are independent. It stays truthful, but it is "
        "no longer the best auction and may earn less than a single reserve. Segment --by what "
        "moves the bids together, or use optimize-eager-lp, which makes no such assumption.",
    )


def dependence(log: AuctionLog, seed: int) -> Correlation:
    """Measured on at most about `_MOST_AUCTIONS` auctions, without their weights."""
    share = _MOST_AUCTIONS / log.count
    auctions = log.where(lambda b: b.draw(seed, "dependence", by_unit=False) < share).collect()
    if auctions.bids is None:
        return _summed("conditional-kendall", *_concordance(auctions))
    return _summed("spearman", *_rank_products(auctions))


def _summed(measure: str, terms: Floats, scale: float) -> Correlation:
    """The terms are uncorrelated, with mean zero, if bidders are independent."""
    squares = float(np.square(terms).sum())
    if scale <= 0 or squares == 0:
        return Correlation(measure=measure, correlation=None, z=0.0)
    total = float(terms.sum())
    return Correlation(measure=measure, correlation=total / scale, z=total / math.sqrt(squares))


def _rank_products(auctions: Auctions) -> tuple[Floats, float]:
    """Each auction's sum of products of two centred ranks, and what perfect agreement would give.

    Bidders with few bids are ranked together.
    """
    bids, names = auctions.all_bids, auctions.names
    auction = bids.auction
    segment = auctions.segment[auction]
    _, own = factorize(names.pair(segment, bids.bidder))
    bidder = np.where(np.bincount(own)[own] < _LEAST_BIDS, UNNAMED, bids.bidder)
    frame = pl.DataFrame({"group": names.pair(segment, bidder), "bid": bids.price})
    centred = ((pl.col("bid").rank() - 0.5) / pl.len() - 0.5).over("group")
    rank = frame.select(centred).to_series().to_numpy()
    squares = sum_by(auction, rank**2, len(auctions))
    products = sum_by(auction, rank, len(auctions)) ** 2 - squares
    return products, float((squares * (np.diff(bids.start) - 1)).sum())


def _concordance(auctions: Auctions) -> tuple[Floats, float]:
    """The sign of agreement in each pair that can be compared, and their number.

    No auction is in two pairs, and their order is that of a hash.
    """
    group = auctions.names.pair(auctions.segment, auctions.winner)
    order = order_by(group)
    one, other = order[: len(order) // 2 * 2].reshape(-1, 2).T
    top, second = auctions.top, auctions.second
    hidden_below = np.maximum(second, auctions.floor)
    compared = (group[one] == group[other]) & (
        np.minimum(top[one], top[other]) > np.maximum(hidden_below[one], hidden_below[other])
    )
    signs = (np.sign(top[one] - top[other]) * np.sign(second[one] - second[other]))[compared]
    return signs, float(np.count_nonzero(signs))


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
