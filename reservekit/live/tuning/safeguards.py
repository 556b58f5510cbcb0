"""The tuner's two safeguards: a brake for floors that lose, and a watch for buyers who leave.

The *brake* returns to the last good floors for a few rounds when the probes clearly earn less than
the control. It reads only what the arms earned, so it works whatever went wrong in the learner.

The *spillover watch* looks for buyers who respond to higher floors slowly, by moving their budgets
elsewhere. All arms share those buyers, so no comparison within a round shows it, but the control's
own revenue falls against the same weekdays at the start. Every arm then returns to the starting
floors for a week. If revenue recovers, the floors were the cause.
"""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.live.arms.assignment import Arms
from reservekit.market.arm_labels import CONTROL, HIGH, LOW
from reservekit.solvers.first_price.learners.state import WEEK

_TOLERANCE = 0.02
"""The share of revenue that probing may cost."""

_MOST_CREDIT = 0.3
"""Of one round's revenue. Good floors may lose on a cheap day some of what the others gained."""

_ERRORS = 2.5
_FIRST_HOLD, _LONGEST_HOLD = 2, 16
_ALIKE = 0.1
"""Floors are much the same if their logs differ by less than this on average."""


@dataclass(frozen=True, eq=False)
class Brake:
    """`good` has each lane's last floor that kept up with the control, or None for the control's.

    `excess` and `variance` sum the probes' lifts since then, each less the least that is allowed.
    The latest hold is of so many `rounds` from the round `since`, and followed a round of `lift`.
    """

    good: Floats | None = None
    excess: float = 0.0
    variance: float = 0.0
    since: int = 0
    rounds: int = 0
    lift: float = 0.0

    def left(self, number: int) -> int:
        """The rounds that are still held, with this one."""
        return max(self.since + self.rounds - number, 0)

    def take(self, lanes: Ints) -> "Brake":
        return self if self.good is None else replace(self, good=self.good[lanes])


def updated_brake(
    brake: Brake, arms: Arms, sizes: Ints, lift: float, error: float, upcoming: int
) -> Brake:
    """After a round whose probes earned this `lift`, with this standard error.

    `arms` and `sizes` are by lane. The round is judged alone, and together with those since the
    last good one, so that a small loss which lasts is found too.
    """
    centre, own = arms.floors[:, [LOW, HIGH]].mean(axis=1), lift + _TOLERANCE
    # Further digits depend on the order in which the auctions were added up.
    excess, variance = round(brake.excess + own, 6), round(brake.variance + error**2, 10)
    if excess >= 0:
        credit = round(min(max(excess - _TOLERANCE - error, 0.0), _MOST_CREDIT), 6)
        return replace(brake, good=centre if own >= 0 else brake.good, excess=credit, variance=0.0)
    if max(own, excess) >= -_ERRORS * error and excess >= -_ERRORS * math.sqrt(variance):
        return replace(brake, excess=excess, variance=variance)
    # If the good floors are those that have just lost, only the control's are left to go back to.
    moved = np.average(np.abs(np.log(centre / last_good(brake, arms))), weights=sizes)
    again = brake.rounds and upcoming < brake.since + brake.rounds + WATCHED
    return Brake(
        good=brake.good if moved > _ALIKE else None,
        since=upcoming,
        rounds=min(2 * brake.rounds, _LONGEST_HOLD) if again else _FIRST_HOLD,
        lift=round(lift, 6),
    )


def last_good(brake: Brake, arms: Arms) -> Floats:
    return arms.floors[:, CONTROL] if brake.good is None else brake.good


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


WATCHED = 28
"""The rounds in which traffic repeats itself, and those whose revenue is kept."""


class Status(StrEnum):
    """While checking or holding, every arm has the starting floors."""

    LEARNING = "learning"
    CHECKING = "checking"
    HOLDING = "holding"


class Signal(IntEnum):
    """What is kept of one log. `CONTROL` and `OVERALL` are logs of revenue an auction.

    `VARIANCE` is the control's. `RISE` is the mean log by which floors stood over their start.
    """

    CONTROL = 0
    VARIANCE = 1
    OVERALL = 2
    RISE = 3
    AUCTIONS = 4


@dataclass(frozen=True, eq=False)
class Watch:
    """`recent` and `start` are (signs, logs), the newest last, with 0 where there was no log yet.

    `start` has the week that later ones are held against, and `logs` counts from its beginning.
    `seen` counts all logs, and `newest` is the latest round among them. The `status` began with the
    round `since`, and `left` rounds of a check remain. The last alarm saw the control's revenue
    change by the share `fall`, and that of all traffic by `overall`, with floors at `rise`. Back at
    the starting floors, it changed by `recovery`.
    """

    status: Status = Status.LEARNING
    recent: Floats = field(default_factory=lambda: np.zeros((len(Signal), WATCHED)))
    start: Floats = field(default_factory=lambda: np.zeros((len(Signal), WEEK)))
    logs: int = 0
    seen: int = 0
    newest: int = 0
    since: int = 1
    left: int = 0
    fall: float | None = None
    overall: float | None = None
    rise: float | None = None
    recovery: float | None = None

    @property
    def paused(self) -> bool:
        return self.status != Status.LEARNING


def updated_watch(watch: Watch, signs: Floats, number: int, upcoming: int) -> Watch:
    """After a log that is mostly of the round `number`. The `upcoming` one is served next."""
    is_remnant = signs[Signal.AUCTIONS] < watch.recent[Signal.AUCTIONS, -1] / 2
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
    rise = float(watch.recent[Signal.RISE, -_WINDOW:].mean())
    cleared = (watch.rise or 0.0) if watch.logs < _QUIET_LOGS else 0.0
    # A missing log puts weekdays out of step, which leaves the best day of a week as it is.
    best, first_best = watch.recent[Signal.CONTROL, -WEEK:].max(), watch.start[Signal.CONTROL].max()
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
                overall=math.expm1(float((now[Signal.OVERALL] - then[Signal.CONTROL]).mean())),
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
    control, rise = watch.recent[[Signal.CONTROL, Signal.RISE]]
    step = control[-count] - min(control[-count - 1], control[-count - WEEK])
    start = watch.start[Signal.CONTROL, np.arange(-count, 0) + watch.logs % WEEK]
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
    sampling = float((now[Signal.VARIANCE] + then[Signal.VARIANCE]).mean())
    change = float((now[Signal.CONTROL] - then[Signal.CONTROL]).mean())
    return change, math.sqrt(max(sampling, 2 * _day_noise(watch) ** 2) / count)


def _day_noise(watch: Watch) -> float:
    """The deviation of one round. Medians keep a trend, a jump or a weekend from counting."""
    series, terms = watch.recent[Signal.CONTROL, -watch.seen :], 2
    if len(series) > 3 * WEEK:
        series, terms = series[WEEK:] - series[:-WEEK], 4
    steps = np.diff(series)
    return float(np.median(np.abs(steps - np.median(steps)))) / _MEDIAN_DEVIATION / terms**0.5
