"""A synthetic first-price market in which to test live floors, with its truth at hand.

Five keys with Zipf traffic multiply into a price level, which also moves with the hour. A user whom
no key shows shifts all values. Eight bidders each take part in some auctions, and bid about half of
their value. They answer a floor in one of three ways. The ad server has demand of its own, which
takes the impression if it pays more. The market's seed draws all of these numbers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.core.arrays import mix_bits

KEYS = ("device", "slot", "browser", "country", "site")
BIDDERS = 8
IGNORES, RISES, SHADES_LESS = range(3)
"""A bidder ignores floors, rises to one it can afford, or shades less as one nears its value."""

DAY, FIRST_DAY = 86_400, 1_767_225_600
_VALUES = ((2, 3), (4, 8), (3, 6), (10, 20), (25, 40))
_CELL_SPREAD = 0.15  # What a whole combination of keys adds to its keys' own effects, in logs.


@dataclass(frozen=True)
class Traffic:
    """Auctions before any floor is set. `values` has a column per bidder, with 0 for no bid."""

    cell: np.ndarray  # The combination of keys.
    user: np.ndarray
    second: np.ndarray  # Of the day.
    level: np.ndarray  # What the keys and the hour make prices, relative to the average.
    values: np.ndarray
    own_demand: np.ndarray  # What the ad server's own demand pays, or 0.

    def __len__(self):
        return len(self.cell)


class Market:
    """The market of one seed, in which `responding` bidders answer floors.

    With `users`, that many people come back every day, and keep their level. Otherwise each auction
    has a new one. With `tail`, users' levels also have a Pareto tail of that index.
    """

    def __init__(self, seed, responding=5, users=None, tail=None):
        random = np.random.default_rng([seed, 1])
        self.users, self.tail = users, tail
        self.shape = tuple(int(random.integers(least, most + 1)) for least, most in _VALUES)
        share, level = np.ones(1), np.ones(1)
        for count in self.shape:
            share = np.outer(share, np.arange(1, count + 1) ** -random.uniform(0.7, 1.3)).ravel()
            level = np.outer(level, random.lognormal(0, random.uniform(0.3, 0.7), count)).ravel()
        level *= random.lognormal(0, _CELL_SPREAD, len(level))
        self.shares = share / share.sum()
        self.levels = level / (self.shares @ level)
        phase = 2 * np.pi * (np.arange(24) / 24 + random.random())
        self.by_hour = 1 + random.uniform(0.05, 0.3) * np.sin(phase)
        self.user_spread, self.value_spread = random.uniform(0.3, 0.6), random.uniform(0.3, 0.6)
        self.takes_part = random.uniform(0.12, 0.4, BIDDERS)
        self.worth = 2 * random.lognormal(0, 0.25, BIDDERS)
        self.shading = random.uniform(0.4, 0.6, BIDDERS)
        responds = random.permutation(BIDDERS) < responding
        self.kinds = np.where(responds, random.choice([RISES, SHADES_LESS], BIDDERS), IGNORES)
        self.fill, self.own_price = random.uniform(0.3, 0.7), random.uniform(0.3, 0.6)
        self._people = self._user_levels(users or 0, random)

    def _user_levels(self, count, random):
        levels = random.lognormal(-(self.user_spread**2) / 2, self.user_spread, count)
        if self.tail:
            levels *= (1 + random.pareto(self.tail, count)) * (1 - 1 / self.tail)
        return levels

    def traffic(self, auctions, random):
        """Draw one day's auctions, in order of time."""
        cell = np.searchsorted(np.cumsum(self.shares)[:-1], random.random(auctions))
        second = np.sort(random.integers(DAY, size=auctions))
        level = self.levels[cell] * self.by_hour[second // 3600]
        user = random.integers(self.users or 2**62, size=auctions)
        price = level * (self._people[user] if self.users else self._user_levels(auctions, random))
        auction, bidder = np.nonzero(random.random((auctions, BIDDERS)) < self.takes_part)
        values = np.zeros((auctions, BIDDERS))
        luck = random.lognormal(0, self.value_spread, len(auction))
        values[auction, bidder] = price[auction] * self.worth[bidder] * luck
        own = price * self.own_price * random.lognormal(0, 0.3, auctions)
        return Traffic(
            cell, user, second, level, values, own * (random.random(auctions) < self.fill)
        )

    def bids(self, traffic, floors):
        """Return each bid, or 0 if under its floor. `floors` is by auction, or by bidder too."""
        floors = np.asarray(floors, float)
        floors, values = floors[:, None] if floors.ndim == 1 else floors, traffic.values
        usual = values * self.shading
        nearer = usual + (1 - self.shading) * floors**2 / np.maximum(values, 1e-300)
        bids = np.where(self.kinds == SHADES_LESS, np.minimum(nearer, values), usual)
        bids = np.where((self.kinds == RISES) & (values >= floors), np.maximum(bids, floors), bids)
        return np.where(bids >= floors, bids, 0.0)

    def revenue(self, traffic, floors):
        """Return what each auction earns. Other floors on the same traffic show the true gain."""
        return np.maximum(self.bids(traffic, floors).max(axis=1), traffic.own_demand)

    def expected_revenue(self, floors_of, auctions=400_000):
        """Return the mean revenue under `floors_of(traffic)`, always on the same large sample."""
        traffic = self.traffic(auctions, np.random.default_rng(0))
        return float(self.revenue(traffic, floors_of(traffic)).mean())

    def in_control(self, traffic, share, seed):
        """Draw the control. Under one `seed`, a user who comes back stays on one side."""
        salt = np.random.default_rng(seed).integers(2**62)
        return mix_bits((traffic.user + salt).astype(np.uint64)) < share * 2.0**64

    @cached_property
    def keys(self):
        """A row of keys for each cell."""
        codes = np.unravel_index(np.arange(len(self.levels)), self.shape)
        return pl.DataFrame(dict(zip(KEYS, codes, strict=True))).cast(pl.String)

    def log(self, traffic, floors, arms, day=0):
        """Return a log with a row for each auction, where one floor held for all bidders.

        The ad server's own demand is logged as a bid, which pays whatever the floor was.
        """
        paid = self.revenue(traffic, floors)
        return self.keys[traffic.cell].with_columns(
            auction_id=day * 10**9 + np.arange(len(traffic)),
            time=FIRST_DAY + day * DAY + traffic.second,
            auction_type=pl.lit("first-price"),
            user=traffic.user,
            arm=pl.Series(arms),
            floor=floors,
            top_bid=paid,
            second_bid=0.0,
            price_paid=paid,
        )
