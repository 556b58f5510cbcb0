"""What reserves truly earn in the hard synthetic markets of `generate`.

These are integrals over the bid distributions. They take the markets' constants from reservekit,
and share no other code with it.
"""

from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import ndtr

from reservekit.synthetic.hard_markets import HardMarket
from reservekit.synthetic.options import MarketOptions

LOGS = np.linspace(-8, 14, 2201)


class Truth:
    def __init__(self, scenario, **options):
        self.options = MarketOptions(scenario, **options)
        self.market = HardMarket(self.options)

    def payments(self, spread=1.0):
        """What each bidder pays on average at level 0, at each lazy reserve of exp(LOGS).

        That is r * P(it tops and bids r or more), plus for each higher price x the chance that it
        tops and the second bid is above x.
        """
        market, x = self.market, np.exp(LOGS)
        z = (LOGS - market.strength[:, None]) / (spread * market.spread[:, None])
        above = ndtr(-z)
        if self.options.scenario == "pareto":
            above[:] = np.minimum(x**-self.options.tail_index, 1)
        below = 1 - market.turnout * above
        rivals = np.array([np.delete(below, n, axis=0).prod(axis=0) for n in range(len(below))])
        tops = _upward(_middles(rivals) * np.diff(below)) + 1 - below[:, -1:]
        return x * tops + _upward(_middles(tops - (1 - below) * rivals) * np.diff(x))

    @cached_property
    def single(self):
        """An auction's revenue at level 0, at each single reserve of exp(LOGS)."""
        return self.payments().sum(axis=0)

    def lift(self, reserves, levels=(0.0,), chances=None):
        """The mean lift of these reserves, when each meets auctions of all these log levels."""
        logs, levels = _log(np.atleast_1d(reserves)), np.asarray(levels)
        weights = np.exp(levels) * (1.0 if chances is None else chances)
        earned = np.interp(logs[:, None] - levels, LOGS, self.single) @ weights
        return earned.mean() / (self.single[0] * weights.sum()) - 1

    def lift_over_normal_levels(self, reserves, sigma):
        z = np.linspace(-6, 6, 241)
        return self.lift(reserves, sigma * z, np.exp(-(z**2) / 2))

    def lift_over_pareto_levels(self, reserve):
        levels = (np.arange(8_000) + 0.5) / 100
        return self.lift(reserve, levels, np.exp(-self.options.tail_index * levels))

    @cached_property
    def by_segment(self):
        """`payments` for each segment of `thin`, times its level and its share of the traffic."""
        segments = self.market.segments
        curves = {each: self.payments(each) for each in segments["spread"].unique()}
        weights = segments["traffic"] * segments["level"].exp()
        return np.array([curves[s] * w for s, w in zip(segments["spread"], weights, strict=True)])

    def share_of_lift(self, table):
        """A single or lazy table's lift in `thin`, over that of the best table of its kind."""
        paid, keys = self.by_segment, self.market.segments.select("site", "slot", "level")
        if "bidder" in table.columns:
            keys = keys.join(self.market.bidders.alias("bidder").to_frame(), how="cross")
            paid = paid.reshape(-1, len(LOGS))
        else:
            paid = paid.sum(axis=1)
        at = _log(look_up(table, keys)) - keys["level"].to_numpy()
        earned = sum(np.interp(x, LOGS, curve) for x, curve in zip(at, paid, strict=True))
        return (earned - paid[:, 0].sum()) / (paid.max(axis=1) - paid[:, 0]).sum()


def look_up(table, rows):
    """Each row's reserve: that of the match with fewest stars, then with the left-most keys."""
    names = table.columns[: table.columns.index("reserve")]
    reserves = dict(zip(table.select(names).iter_rows(), table["reserve"], strict=True))
    masks = sorted(range(2 ** len(names)), key=lambda bits: (bits.bit_count(), bits))

    def found(key):
        for mask in masks:
            starred = tuple("*" if mask >> len(key) - 1 - n & 1 else k for n, k in enumerate(key))
            if starred in reserves:
                return reserves[starred]
        return 0.0

    return np.array([found(key) for key in rows.select(pl.col(names)).iter_rows()])


def _log(prices):
    return np.log(np.maximum(prices, 1e-30))


def _upward(values):
    return np.pad(np.cumsum(values[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))


def _middles(values):
    return (values[:, 1:] + values[:, :-1]) / 2
