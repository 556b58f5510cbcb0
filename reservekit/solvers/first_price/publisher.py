"""Synthetic publishers with many ad slots, few bidders, and prices that may vary by day.

A bidder's value is the slot's typical price times a lognormal factor for the user and one for the
bidder. It bids a share of that value. Under a floor some bids stay, and the rest rise to the floor
or a little above, if the value allows. Expected revenue is integrated, not sampled.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Floats, Ints, between_columns
from reservekit.solvers.first_price.learners.state import WEEK

Span = tuple[float, float]

_WEEKDAYS = 5
_STEP = 0.02
_GRID = np.exp(np.arange(-400, 201) * _STEP)
"""The prices over which revenue is integrated, as multiples of a slot's price level."""

_USERS, _USER_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


@dataclass(frozen=True)
class Recipe:
    """The parameters of a synthetic market. For a range, each ad slot draws a number from it."""

    slots: int = 300
    rounds: int = 30
    auctions: int = 100_000  # Per round.
    control_share: float = 0.0
    start: float = 0.15  # The one floor that the publisher begins with.
    zipf: float = 1.1  # A slot's traffic falls with this power of its rank.
    level_sigma: float = 0.8  # Each sigma is the standard deviation of a log price factor.
    user_sigma: float = 0.35
    bidder_sigma: Span = (0.3, 0.45)
    bidders: int = 6
    chance: Span = (0.1, 0.25)  # The probability that a bidder bids.
    shading: Span = (0.3, 0.55)
    ignoring: Span = (0.1, 0.35)  # The share of bids that do not react.
    overbid: Span = (0.05, 0.15)  # How far raised bids pass the floor, in half of the slots.
    fixed_chance: Span = (0.0, 0.0)  # The probability of one more buyer, whose value is this
    fixed_value: Span = (1.5, 2.5)  # fixed multiple of the level.
    fallback: Span = (0.0, 0.0)  # What an unsold auction earns, as a multiple of the level.
    weekend: float = 1.0  # Prices on two days in seven, as a multiple of the others'.
    leaving: float = 0.0  # The share of demand lost for each unit of floor over the start,
    sag: float = 0.0  # the share lost whatever the floors,
    pace: float = 0.35  # and the share of the way there that demand moves in a round.


_ONE_SLOT = Recipe(
    slots=1,
    rounds=45,
    auctions=60_000,
    control_share=0.15,
    level_sigma=0.0,
    shading=(0.35, 0.45),
    ignoring=(0.1, 0.25),
)
RECIPES = {
    "long-tail": Recipe(),
    "two-peaks": Recipe(fixed_chance=(0.1, 0.25)),
    "weekends": Recipe(weekend=0.5),
    "fallbacks": Recipe(fallback=(0.0, 0.8)),
    "steady": _ONE_SLOT,
    "leaving": replace(_ONE_SLOT, leaving=0.5),
    "sagging": replace(_ONE_SLOT, sag=0.2),
}


@dataclass(frozen=True)
class Day:
    """One day's conditions: prices relative to usual, and the share of demand that remains."""

    prices: float = 1.0
    demand: float = 1.0


class Publisher:
    """A synthetic publisher drawn from a `Recipe`, as arrays with one entry per ad slot."""

    def __init__(self, recipe: Recipe, random: np.random.Generator) -> None:
        def within(span: Span) -> Floats:
            return random.uniform(*span, recipe.slots)

        sizes = np.arange(1, recipe.slots + 1) ** -recipe.zipf
        self.recipe = recipe
        self.traffic: Floats = sizes / sizes.sum()
        self.level = random.lognormal(0, recipe.level_sigma, recipe.slots)
        self.bidder_sigma = within(recipe.bidder_sigma)
        self.chance = within(recipe.chance)
        self.shading = within(recipe.shading)
        self.ignoring = within(recipe.ignoring)
        self.overbid = within(recipe.overbid) * (random.random(recipe.slots) < 0.5)
        self.fixed_chance = within(recipe.fixed_chance)
        self.fixed_value = within(recipe.fixed_value)
        self.fallback = within(recipe.fallback) * self.level

    def prices_on(self, number: int) -> float:
        """Return prices on day `number` as a multiple of weekday prices. Day 0 is a Monday."""
        return self.recipe.weekend if number % WEEK >= _WEEKDAYS else 1.0

    def demand_after(self, demand: float, mean_floor: float) -> float:
        recipe = self.recipe
        settled = 1 - recipe.sag - recipe.leaving * max(mean_floor - recipe.start, 0)
        return demand + recipe.pace * (max(settled, 0) - demand)

    def paid(self, slot: Ints, floor: Floats, day: Day, random: np.random.Generator) -> Floats:
        """Draw an auction for each slot and floor given, and return its price, or 0 if unsold."""
        level = self.level[slot] * day.prices
        worth = level * random.lognormal(0, self.recipe.user_sigma, len(slot))
        bidders = random.binomial(self.recipe.bidders, self.chance[slot])
        auction = np.arange(len(slot)).repeat(bidders)
        own, least = slot[auction], floor[auction]
        value = worth[auction] * random.lognormal(0, self.bidder_sigma[own])
        bid, raised = value * self.shading[own], np.minimum(least * (1 + self.overbid[own]), value)
        reacts = (random.random(len(own)) >= self.ignoring[own]) & (value >= least)
        fixed = level * self.fixed_value[slot]
        buys = (random.random(len(slot)) < self.fixed_chance[slot]) & (fixed >= floor)
        paid = np.maximum(fixed * self.shading[slot], floor) * buys
        np.maximum.at(paid, auction, np.where(bid >= least, bid, raised * reacts))
        return paid * (random.random(len(slot)) < day.demand)

    def revenue(self, floors: Floats, day: Day) -> Floats:
        """Return the day's expected revenue per auction. `floors` has a row per ad slot."""
        level = self.level[:, None] * day.prices
        floor = floors / level
        sold, over = self._reaching(floor, floor), floor * self.overbid[:, None]
        raised = over * self._reaching(floor + over / 2, floor)
        unmoved = between_columns(self._over, np.log((floor + over) / _GRID[0]) / _STEP)
        paid = floor * sold + raised + unmoved
        return day.demand * paid * level + (1 - day.demand * sold) * self.fallback[:, None]

    def usual_revenue(self, floors: Floats, demand: float = 1.0) -> Floats:
        """Return the expected revenue per auction at these floors, averaged over a week."""
        prices, days = np.unique([self.prices_on(n) for n in range(WEEK)], return_counts=True)
        each = [self.revenue(floors, Day(float(price), demand)) for price in prices]
        return np.average(each, axis=0, weights=days)

    @cached_property
    def best_floors(self) -> Floats:
        """Each slot's revenue-maximising floor over a week, allowing for buyers who leave.

        The answer is exact if no buyers leave, or if there is only one slot.
        """

        def best_of(floors: Floats) -> Floats:
            staying = 1 - self.recipe.leaving * np.maximum(floors - self.recipe.start, 0)
            best = (self.usual_revenue(floors) * staying).argmax(axis=1)
            return np.take_along_axis(floors, best[:, None], axis=1)

        coarse = best_of(self.level[:, None] * np.exp(np.linspace(-3, 1.5, 31)))
        fixed = (self.level * self.fixed_value * (1 - 1e-9))[:, None]
        return best_of(np.hstack([coarse * np.exp(np.linspace(-0.15, 0.15, 21)), fixed]))[:, 0]

    @cached_property
    def _over(self) -> Floats:
        """The mean of max(top bid - price, 0) with no floor, by ad slot and price on a grid."""
        middles = np.sqrt(_GRID[1:] * _GRID[:-1])[None]
        steps = self._reaching(middles, None) * np.diff(_GRID)
        return np.pad(np.cumsum(steps[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))

    def _reaching(self, price: Floats, floor: Floats | None) -> Floats:
        """Return the probability that an auction fetches at least `price` under `floor`.

        The result is valid for prices up to the highest bid that is raised to meet the floor.
        """
        from scipy.special import ndtr

        shading, sigma = self.shading[:, None], self.bidder_sigma[:, None]
        missed = np.zeros(np.broadcast_shapes(price.shape, shading.shape))
        for user, weight in zip(_USERS * self.recipe.user_sigma, _USER_WEIGHTS, strict=True):
            one = ndtr((user - np.log(price / shading)) / sigma)
            if floor is not None:
                able, unmoved = (ndtr((user - np.log(p)) / sigma) for p in (price, floor / shading))
                one += (1 - self.ignoring[:, None]) * np.maximum(able - unmoved, 0)
            missed += weight * (1 - self.chance[:, None] * one) ** self.recipe.bidders
        fixed = self.fixed_value[:, None]
        pays = fixed * shading >= price
        if floor is not None:
            pays |= (price <= floor) & (floor <= fixed)
        return 1 - missed / _USER_WEIGHTS.sum() * (1 - self.fixed_chance[:, None] * pays)
