"""Noticing buyers who answer higher floors slowly, by taking their budgets elsewhere.

All arms share those buyers, so no comparison within a round shows it. The control's own revenue
does: it is held against the same weekdays at the start. When it has fallen as floors rose, every
arm returns to the starting floors for a week. If revenue then recovers, the floors were the cause.
"""

import math
from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.track_record import WEEK, Sign, Status, Watch

_WINDOW = 3
"""The latest rounds that are compared, besides the whole week."""

_LEAST_FALL, _LEAST_RISE = 0.05, 0.1
_ERRORS_TO_ALARM, _ERRORS_TO_HOLD = 3.0, 2.0
_LEAST_RECOVERY = 0.25
"""Of the fall."""

_STEEP = math.log(0.72)

_QUIET_LOGS = 8 * WEEK
"""After floors are cleared of a fall, the same floors are not suspected again for this long."""

_MEDIAN_DEVIATION = 0.6745


def observed(watch: Watch, signs: Floats, number: int, upcoming: int) -> Watch:
    """After a log that is mostly of the round `number`. The `upcoming` one is served next."""
    is_remnant = signs[Sign.AUCTIONS] < watch.recent[Sign.AUCTIONS, -1] / 2
    if number <= watch.newest and is_remnant:
        return watch
    signs, start = signs.astype(np.float32).astype(np.float64), watch.start.copy()
    if watch.logs < WEEK:
        start[:, watch.logs] = signs
    watch = replace(
        watch,
        recent=np.column_stack([watch.recent[:, 1:], signs]),
        start=start,
        logs=watch.logs + 1,
        seen=watch.seen + 1,
        newest=max(number, watch.newest),
    )
    if watch.status != Status.CHECKING:
        return watch if watch.paused else _alarmed(watch, upcoming)
    watch = replace(watch, left=watch.left - (number >= watch.since))
    return watch if watch.left else _judged(watch, upcoming)


def _alarmed(watch: Watch, upcoming: int) -> Watch:
    if _fell_at_once(watch, WEEK):
        return replace(watch, start=watch.recent[:, -WEEK:], logs=WEEK)
    if any(_fell_at_once(watch, count) for count in range(1, WEEK)):
        return watch  # The new start needs a whole week at the new prices.
    rise = float(watch.recent[Sign.RISE, -_WINDOW:].mean())
    cleared = (watch.rise or 0.0) if watch.logs < _QUIET_LOGS else 0.0
    # A missing log puts weekdays out of step, which leaves the best day of a week as it is.
    best, first_best = watch.recent[Sign.CONTROL, -WEEK:].max(), watch.start[Sign.CONTROL].max()
    if rise < cleared + _LEAST_RISE or best > first_best - _LEAST_FALL / 2:
        return watch
    # The noise is itself an estimate, and a rough one at first.
    errors = _ERRORS_TO_ALARM * (1 + 2 * WEEK / min(watch.seen, watch.recent.shape[1]))
    for count in (count for count in (_WINDOW, WEEK) if watch.logs >= WEEK + count):
        now, then = (
            watch.recent[:, -count:],
            watch.start[:, np.arange(-count, 0) + watch.logs % WEEK],
        )
        change, error = _change(watch, now, then)
        if change < -max(_LEAST_FALL, errors * error):
            return replace(
                watch,
                status=Status.CHECKING,
                since=upcoming,
                left=WEEK,
                fall=math.expm1(change),
                overall=math.expm1(float((now[Sign.OVERALL] - then[Sign.CONTROL]).mean())),
                rise=rise,
                recovery=None,
            )
    return watch


def _fell_at_once(watch: Watch, count: int) -> bool:
    """Whether the last so many logs began with a steep fall, under floors that were not rising.

    Budgets move slowly, so that is the market's doing. It must show against the log before and
    against the same weekday, it must last, and it must be most of the fall since the start.
    """
    if watch.logs < WEEK + count:
        return False
    control, rise = watch.recent[[Sign.CONTROL, Sign.RISE]]
    step = control[-count] - min(control[-count - 1], control[-count - WEEK])
    start = watch.start[Sign.CONTROL, np.arange(-count, 0) + watch.logs % WEEK]
    whole = float((control[-count:] - start).mean())
    is_steady = rise[-count] < rise[-count - _WINDOW] + _LEAST_RISE
    return bool(is_steady and step < min(_STEEP, 0.7 * whole) and whole < _STEEP / 2)


def _judged(watch: Watch, upcoming: int) -> Watch:
    now, before = watch.recent[:, -_WINDOW:], watch.recent[:, -WEEK - _WINDOW : -WEEK]
    change, error = _change(watch, now, before)
    watch = replace(watch, since=upcoming, recovery=math.expm1(change))
    if change > max(-_LEAST_RECOVERY * math.log1p(watch.fall or 0.0), _ERRORS_TO_HOLD * error):
        return replace(watch, status=Status.HOLDING)
    return replace(watch, status=Status.LEARNING, start=watch.recent[:, -WEEK:], logs=WEEK)


def _change(watch: Watch, now: Floats, then: Floats) -> tuple[float, float]:
    """The mean change in the log of the control's revenue, and its standard error."""
    count = now.shape[1]
    sampling = float((now[Sign.VARIANCE] + then[Sign.VARIANCE]).mean())
    change = float((now[Sign.CONTROL] - then[Sign.CONTROL]).mean())
    return change, math.sqrt(max(sampling, 2 * _day_noise(watch) ** 2) / count)


def _day_noise(watch: Watch) -> float:
    """The deviation of one round. Medians keep a trend, a jump or a weekend from counting."""
    series, terms = watch.recent[Sign.CONTROL, -watch.seen :], 2
    if len(series) > 3 * WEEK:
        series, terms = series[WEEK:] - series[:-WEEK], 4
    steps = np.diff(series)
    return float(np.median(np.abs(steps - np.median(steps)))) / _MEDIAN_DEVIATION / terms**0.5
