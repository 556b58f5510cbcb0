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
from reservekit.measure.sampling import subsample

_FLOOR_SAMPLE = 200_000
_PARTNERS = 8
_FLOOR_MIN_Z = 3.5
_MIN_ASSOCIATION = 0.03
_LEAST_TO_MIX = 100
_DEPENDENCE_SAMPLE = 100_000
_LEAST_BIDS = 30
_DEPENDENCE_MIN_Z = 3.0
_MIN_CORRELATION = {"spearman": 0.1, "conditional-kendall": 0.05}
_REMEDY = (
    "The reserves and their lift may then be wrong. Serve floors by a coin toss, or leave out "
    "--random-floors."
)


def floor_draw_notice(log: AuctionLog, seed: int) -> Notice | None:
    """Warn if the user passed `--random-floors` but the logged floors do not look random."""
    if log.random_floors is None:
        return None
    one_floor, association = _test_floors(log, seed)
    within = "a segment and a day" if log.has_times else "a segment"
    if one_floor > 0.5:
        message = f"Within {within}, {one_floor:.0%} of the auctions met only one floor."
        return Notice(Code.FLOORS_NOT_RANDOM, f"{message} {_REMEDY}")
    if not association:
        return None
    cause = ", or the log may lack the auctions that went unsold" if association > 0 else ""
    return Notice(
        Code.FLOORS_NOT_RANDOM,
        f"Of two auctions in {within}, the one with the higher floor has the better bids "
        f"{(1 + association) / 2:.0%} of the time, where chance gives 50%. The floors may depend "
        f"on something that is not in --by, or bidders may react to them{cause}. {_REMEDY}",
    )


def floors_follow_bids(log: AuctionLog) -> bool:
    """Whether, within a segment, the auctions with higher floors clearly have the better bids."""
    return _test_floors(log, 0)[1] > 0


def _test_floors(log: AuctionLog, seed: int) -> tuple[float, float]:
    """Return the share of auctions whose floor never varied, and how far bids rise with floors."""
    share, calendar = _FLOOR_SAMPLE / log.count, log.calendar if log.has_times else None

    def measure(batch: Auctions) -> Floats:
        draw = batch.draw(seed, "floor-draws", by_unit=False)
        batch, draw = batch.take(draw < share), draw[draw < share]
        group = batch.segment * len(calendar) + calendar.day(batch) if calendar else batch.segment
        return np.array([draw, group, batch.floor, batch.top, batch.draw(seed, "floor-units")])

    columns = log.fold(measure, np.hstack)
    columns = columns[:, np.lexsort(columns[::-1])]
    _, group, floor, top, unit = columns[:, order_by(columns[1].astype(np.int64))]
    units = np.unique(unit, return_inverse=True)[1]
    one_floor = _single_floor_share(run_starts(group), floor)
    return one_floor, _floor_bid_association(group, floor, top, units)


def _single_floor_share(starts: Ints, floor: Floats) -> float:
    """Return the share of auctions whose segment had only one floor on their day.

    Segment-days too small to show a rare floor are ignored, unless all are. A floor of 0 hides no
    bids, so it counts as the one floor only if the whole log has no other.
    """
    sizes = run_lengths(starts, len(floor))
    one_floor = np.minimum.reduceat(floor, starts) == np.maximum.reduceat(floor, starts)
    one_floor &= (floor[starts] > 0) | (not floor.any())
    if not (large := sizes >= _LEAST_TO_MIX).any():
        return float(one_floor.all())
    return float(sizes[large & one_floor].sum() / sizes[large].sum())


def _floor_bid_association(group: Floats, floor: Floats, top: Floats, unit: Ints) -> float:
    """Return how strongly higher floors go with higher bids, from -1 to 1, or 0 if not significant.

    This is a sign test on pairs of auctions in one `group`. A pair counts only if its best bid
    meets both floors, so that neither could hide it. With random floors, either auction is as
    likely to have that bid. The variance allows for pairs that share an auction or a user.
    """
    influence, total, pairs = np.zeros(int(unit.max(initial=0)) + 1), 0.0, 0
    for lag in range(1, _PARTNERS + 1):
        one = np.flatnonzero(group[:-lag] == group[lag:])
        other = one + lag
        shown = np.maximum(top[one], top[other]) >= np.maximum(floor[one], floor[other])
        sign = np.sign(floor[one] - floor[other]) * np.sign(top[one] - top[other]) * shown
        total, pairs = total + sign.sum(), pairs + int(np.count_nonzero(sign))
        influence += sum_by(unit[one], sign, len(influence))
        influence += sum_by(unit[other], sign, len(influence))
    variance = max(float(influence.var() * len(influence)) - pairs, pairs)
    is_clear = abs(total) > max(_FLOOR_MIN_Z * math.sqrt(variance), _MIN_ASSOCIATION * pairs)
    return float(total / pairs) if is_clear else 0.0


def dependence_notice(found: Correlation) -> Notice | None:
    size = found["correlation"] or 0
    if abs(size) < _MIN_CORRELATION[found["measure"]] or abs(found["z"]) < _DEPENDENCE_MIN_Z:
        return None
    return Notice(
        Code.CORRELATED_BIDS,
        f"Bids in the same auction are correlated (rank correlation {size:+.2f}), "
        "and Myerson's auction assumes that they are independent. It stays truthful, but it is "
        "no longer the best auction and may earn less than a single reserve. Segment --by what "
        "moves the bids together, or use optimize-eager-lp, which makes no such assumption.",
    )


def dependence(log: AuctionLog, seed: int) -> Correlation:
    """Estimate the rank correlation between the bids in an auction, on a sample of the log.

    If the log has every bid, this is Spearman's, with bids ranked within bidder and segment. If it
    has only the top two, their ordering alone would correlate them. Kendall's tau is then used, on
    pairs of auctions with the same winner in which both top bids exceed both second bids.
    """
    auctions = subsample(log, _DEPENDENCE_SAMPLE, seed, "dependence").collect()
    if auctions.bids is None:
        return _correlation("conditional-kendall", *_concordance(auctions))
    return _correlation("spearman", *_rank_products(auctions))


def _correlation(measure: str, terms: Floats, scale: float) -> Correlation:
    """Return sum(`terms`) / `scale` as a correlation, with a z-score against a mean of 0."""
    squares = float(np.square(terms).sum())
    if scale <= 0 or squares == 0:
        return Correlation(measure=measure, correlation=None, z=0.0)
    total = float(terms.sum())
    return Correlation(measure=measure, correlation=total / scale, z=total / math.sqrt(squares))


def _rank_products(auctions: Auctions) -> tuple[Floats, float]:
    """Return the numerator, by auction, and the denominator of Spearman's correlation of bids.

    Bids are ranked within bidder and segment. Bidders with few bids are ranked together.
    """
    bids, names = auctions.all_bids, auctions.names
    auction = bids.auction
    _, own = factorize(auctions.bid_pairs)
    bidder = np.where(np.bincount(own)[own] < _LEAST_BIDS, UNNAMED, bids.bidder)
    frame = pl.DataFrame(
        {"group": names.pair(auctions.segment[auction], bidder), "bid": bids.price}
    )
    centred = ((pl.col("bid").rank() - 0.5) / pl.len() - 0.5).over("group")
    rank = frame.select(centred).to_series().to_numpy()
    squares = sum_by(auction, rank**2, len(auctions))
    products = sum_by(auction, rank, len(auctions)) ** 2 - squares
    return products, float((squares * (np.diff(bids.start) - 1)).sum())


def _concordance(auctions: Auctions) -> tuple[Floats, float]:
    """Return Kendall's signs of top against second bid for auction pairs, and the nonzero count."""
    group = auctions.winner_pairs
    order = order_by(group)
    one, other = order[: len(order) // 2 * 2].reshape(-1, 2).T
    top, second, hidden_below = auctions.top, auctions.second, auctions.rival
    compared = (group[one] == group[other]) & (
        np.minimum(top[one], top[other]) > np.maximum(hidden_below[one], hidden_below[other])
    )
    signs = (np.sign(top[one] - top[other]) * np.sign(second[one] - second[other]))[compared]
    return signs, float(np.count_nonzero(signs))


def censored_notice(log: AuctionLog) -> Notice | None:
    """Return the `censored` warning if auctions ran under floors, which hide the lower bids."""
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
