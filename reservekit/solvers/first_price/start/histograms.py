"""Each segment's top two bids, on a grid of prices around its own price level."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from reservekit.core.arrays import Floats, Ints, sum_by
from reservekit.core.errors import InputError
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log

STEP, ASIDE = 0.02, 250
"""The log of the ratio of one price to the next, and how many lie on each side of the level."""

PRICES: Floats = np.exp(np.arange(-ASIDE, ASIDE + 1) * STEP)

_BORROWED = 300
"""Each segment is given this many auctions' worth of the shape that all of them have."""


@dataclass(frozen=True, eq=False)
class BidShares:
    """`tops` and `seconds` are (segments, prices), as shares of the auctions that have a bid.

    An auction with one bid has no entry in `seconds`.
    """

    tops: Floats
    seconds: Floats


@dataclass(frozen=True, eq=False)
class Histograms:
    """For each segment: its `level` in steps, and the weight and number of auctions with a bid.

    The prices of `tally` are places in `PRICES`, to which bids are rounded down.
    """

    level: Ints
    weight: Floats
    count: Floats
    tally: Tally

    @staticmethod
    def of(log: AuctionLog) -> "Histograms":
        weight, count, logs, squares = log.total(_moments)
        if not weight.any():
            raise InputError("no auction in the log has a bid", "Check --bid-col or --top-col.")
        level = np.rint(_shrunk_levels(weight, count, logs, squares) / STEP).astype(np.int64)
        return Histograms(level, weight, count, tally_log(log, partial(_on_grid, level)))

    @cached_property
    def overall(self) -> BidShares:
        place, total = self.tally.price.astype(np.int64), self.tally.tops.sum()
        both = (self.tally.tops, self.tally.seconds)
        return BidShares(*(sum_by(place, each, len(PRICES))[None] / total for each in both))

    def shares(self, first: int, count: int) -> BidShares:
        """Of these segments, where thin ones lean on the rest."""
        own, rows = self.tally.groups(first, count), slice(first, first + count)
        trust = (self.count[rows] / (self.count[rows] + _BORROWED))[:, None]
        dense = np.zeros((2, count, len(PRICES)))
        dense[:, own.group, own.price.astype(np.int64)] = own.tops, own.seconds
        dense *= trust / np.maximum(self.weight[rows], 1e-300)[:, None]
        tops, seconds = dense + (1 - trust) * np.array([self.overall.tops, self.overall.seconds])
        return BidShares(tops, seconds)


def _moments(batch: Auctions) -> Floats:
    weight = batch.weight * (batch.top > 0)
    logs = np.log(np.where(weight > 0, batch.top, 1.0))
    terms = (weight, weight > 0, weight * logs, weight * logs**2)
    return np.array([sum_by(batch.segment, term, batch.names.segment_count) for term in terms])


def _shrunk_levels(weight: Floats, count: Floats, logs: Floats, squares: Floats) -> Floats:
    """Each segment's mean log top bid, drawn towards the others' as far as it is in doubt."""
    seen = count > 0
    mean = logs / np.where(seen, weight, 1.0)
    spread = count @ (squares / np.where(seen, weight, 1.0) - mean**2)
    within = max(float(spread) / max(int(count.sum() - seen.sum()), 1), 1e-9)
    between = max(mean[seen].var() - (within / count[seen]).mean(), 1e-3)
    usual = mean[seen].mean()
    return usual + (mean - usual) * count / (count + within / between)


def _on_grid(level: Ints, batch: Auctions) -> Tally:
    kept = (batch.top > 0) & (batch.weight > 0)
    bids = Tally.of_sales(
        batch.segment[kept], batch.top[kept], batch.second[kept], batch.weight[kept]
    )
    place = np.floor(np.log(bids.price) / STEP + 1e-9) - level[bids.group] + ASIDE
    return Tally.of(bids.group, np.clip(place, 0, 2 * ASIDE), bids.tops, bids.seconds)
