"""First-price auctions of like bidders in equilibrium, and what a floor truly earns in them."""

import numpy as np
import polars as pl
from scipy import stats

VALUES = {"uniform": stats.uniform(), "lognormal": stats.lognorm(0.5), "exponential": stats.expon()}


def equilibrium_log(values, bidders, auctions, random, level_sigma=0.0):
    """A value v bids the mean of the highest rival value, given that it is under v."""
    grid = VALUES[values].ppf(np.linspace(0, 1 - 1e-7, 20_001))
    wins = VALUES[values].cdf(grid) ** (bidders - 1)
    shade = np.cumsum(np.diff(grid) * (wins[1:] + wins[:-1]) / 2) / wins[1:]
    drawn = VALUES[values].rvs((auctions, bidders), random_state=random)
    bids = np.interp(drawn, grid, grid - np.append(0, shade))
    bids *= random.lognormal(0, level_sigma, (auctions, 1))
    return pl.DataFrame({"auction_id": np.arange(auctions).repeat(bidders), "bid": bids.ravel()})


def true_lifts(values, bidders, floors, level_sigma=0.0):
    """By revenue equivalence, those of a second-price auction, here on 200,000 fresh ones."""
    random = np.random.default_rng(99)
    drawn = np.sort(VALUES[values].rvs((200_000, bidders), random_state=random))
    second, top = (drawn[:, -2:] * random.lognormal(0, level_sigma, (200_000, 1))).T
    return np.array([np.maximum(second, r) @ (top >= r) / second.sum() - 1 for r in floors])
