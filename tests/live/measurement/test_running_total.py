import numpy as np
import pytest

from reservekit.live.measurement.lifts import UNIT_BUCKETS
from reservekit.live.measurement.rounds import CumulativeGain, RoundTotals

LIFT, USERS = 0.1, 1500


def nightly_intervals(random, is_sticky):
    """Users differ in worth and come back every night, to the same arm or to a fresh one."""
    total, bucket = CumulativeGain(), random.integers(UNIT_BUCKETS, size=USERS)
    worth, arm = random.lognormal(0, 0.6, USERS), None
    for number in range(1, 21):
        if arm is None or not is_sticky:
            arm = random.choice(3, USERS, p=[0.4, 0.4, 0.2])
        paid = worth * random.exponential(1 + number % 2, USERS) * np.where(arm < 2, 1 + LIFT, 1)
        sums = [
            np.bincount(arm * UNIT_BUCKETS + bucket, each, 3 * UNIT_BUCKETS)
            for each in (None, None, paid)
        ]
        total = total.with_round(RoundTotals(None, np.reshape(sums, (3, 3, -1)), True), number)
        yield total.section(False)["lift_ci95"]


@pytest.mark.parametrize("is_sticky", [False, True])
def test_the_interval_holds_on_every_night_at_once(is_sticky):
    random = np.random.default_rng(0)
    low, high = np.array([list(nightly_intervals(random, is_sticky)) for _ in range(80)]).T
    assert ((low <= LIFT) & (high >= LIFT)).all(axis=0).mean() >= 0.93
    # It is no wider than it need be: about three standard errors each way.
    assert 2.5 < (high - low)[-1].mean() / (high + low)[-1].std() < 4
