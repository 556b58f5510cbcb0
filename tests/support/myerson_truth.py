"""Myerson's auction for three lognormal bidders (Coey et al., section 5.2), from the true curves.

Nothing here imports reservekit.
"""

import numpy as np
import polars as pl
from scipy.special import erfcx

MUS, SIGMA = (0.5, 0.75, 1.0), 0.25


def marginal_revenue(bid, mu):
    """bid - (1 - F) / f."""
    z = (np.log(bid) - mu) / SIGMA
    return bid * (1 - SIGMA * np.sqrt(np.pi / 2) * erfcx(z / np.sqrt(2)))


def true_revenue(log: pl.DataFrame, seller_value=0.0):
    """The total on a log in which each auction has the three bids, the weakest bidder's first."""
    bids = log.sort("auction_id", "bidder")["bid"].to_numpy().reshape(-1, len(MUS))
    ranks = marginal_revenue(bids, np.array(MUS))
    to_beat = np.maximum(np.sort(ranks, axis=1)[:, -2], seller_value)
    earned, prices = np.full(len(bids), float(seller_value)), np.geomspace(0.5, 30, 20_001)
    for number, mu in enumerate(MUS):
        wins = (ranks.argmax(axis=1) == number) & (ranks[:, number] >= seller_value)
        earned[wins] = np.interp(to_beat[wins], marginal_revenue(prices, mu), prices)
    return earned.sum()
