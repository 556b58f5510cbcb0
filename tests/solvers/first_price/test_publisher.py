import numpy as np
import pytest

from reservekit.solvers.first_price.publisher import Day, Publisher, Recipe


@pytest.mark.parametrize("multiple", [0.1, 0.6, 1.7])
def test_expected_revenue_is_the_mean_of_fresh_auctions(multiple):
    random, day = np.random.default_rng(0), Day(prices=0.8, demand=0.9)
    recipe = Recipe(slots=4, fixed_chance=(0.1, 0.3), fallback=(0.0, 0.5))
    publisher, slot = Publisher(recipe, random), np.arange(4).repeat(100_000)
    floors = multiple * publisher.level
    paid = publisher.paid(slot, floors[slot], day, random)
    earned = np.where(paid > 0, paid, publisher.fallback[slot]).reshape(4, -1)
    error = earned.mean(axis=1) - publisher.revenue(floors[:, None], day)[:, 0]
    assert (np.abs(error) < 4 * earned.std(axis=1) / 100_000**0.5).all()
