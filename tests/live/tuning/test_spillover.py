"""The alarm, on series of the control's revenue with floors well over their start."""

import numpy as np
import pytest

from reservekit.live.tuning.safeguards import Watch, updated_watch

DAYS = np.arange(45)
WEEKENDS = np.where(DAYS % 7 > 4, np.log(0.5), 0)


def alarms(series, rise=1.0):
    watch = Watch()
    for number, value in enumerate(series, 1):
        watch = updated_watch(watch, np.array([value, 1e-4, value, rise, 1000]), number, number + 1)
    return watch.fall is not None


def noise(seed, deviation):
    return np.random.default_rng(seed).normal(0, deviation, len(DAYS))


@pytest.mark.parametrize("deviation", [0.03, 0.15])
@pytest.mark.parametrize("pattern", [0 * DAYS, WEEKENDS])
def test_days_that_differ_rarely_raise_an_alarm(deviation, pattern):
    assert sum(alarms(pattern + noise(seed, deviation)) for seed in range(200)) <= 10


def test_a_missing_log_does_not_make_a_weekend_look_like_a_fall():
    assert not any(alarms(np.delete(WEEKENDS + noise(day, 0.01), day)) for day in range(20))


@pytest.mark.parametrize("pace", [0.05, 0.35, 0.9])
@pytest.mark.parametrize("pattern", [0 * DAYS, WEEKENDS])
def test_a_fall_is_noticed_at_any_pace_but_only_under_higher_floors(pace, pattern):
    fall = np.log(0.8 + 0.2 * (1 - pace) ** np.maximum(DAYS - 2, 0))
    assert all(alarms(fall + pattern + noise(seed, 0.01)) for seed in range(10))
    assert not alarms(fall + pattern, rise=0.0)
