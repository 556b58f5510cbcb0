"""The tuner's two safeguards: a brake for floors that lose, and a watch for buyers who leave.

The *brake* returns to the last good floors for a few rounds when the test floors clearly earn less
than the control. It reads only what the arms earned, so it works whatever went wrong in learning.

The *spillover watch* looks for buyers who slowly move their budgets elsewhere as floors rise. All
arms share those buyers, so comparing arms cannot show it. The sign is that the control earns less
than on the same weekdays of the first week. Every arm then returns to the starting floors for a
week. If revenue recovers, the floors were the cause.
"""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.live.arms.assignment import Arms
from reservekit.live.saved import as_stored
from reservekit.market.arm_labels import CONTROL, HIGH, LOW
from reservekit.solvers.first_price.learners.state import WEEK

_TOLERANCE = 0.02
"""The share of revenue that the probes may lose against the control without a penalty."""

_MOST_CREDIT = 0.3
"""The most past gain, as a share of one round's revenue, that may offset later losses."""

_ERRORS = 2.5  # The standard errors by which a loss must show.
_FIRST_HOLD, _LONGEST_HOLD = 2, 16  # In rounds.
_ALIKE = 0.1
"""The mean difference in logs under which two sets of floors count as the same."""


@dataclass(frozen=True, eq=False)
class Brake:
    """The state of the safeguard that undoes floors which clearly earn less than the control.

    It then *holds* both test arms at the last good floors for some rounds, before learning resumes.
    """

    good: Floats | None = None  # The last floors that kept up with the control, if any have.
    excess: float = 0.0  # The sum of the probes' lifts since then, each plus the tolerance,
    variance: float = 0.0  # and the variance of that sum.
    since: int = 0  # The round in which the latest hold began,
    rounds: int = 0  # its length,
    lift: float = 0.0  # and the lift that caused it.

    def left(self, number: int) -> int:
        """Return for how many more rounds floors stay frozen after a loss, counting `number`."""
        return max(self.since + self.rounds - number, 0)

    def put_off(self, lift: float, upcoming: int) -> "Brake":
        """Carry a hold that was not served into the next round, unless the probes have recovered.

        That happens when the loss shows in a late log. `lift` is NaN if the round has no evidence.
        """
        return Brake() if lift >= -_TOLERANCE else replace(self, since=upcoming)

    def last_good(self, arms: Arms) -> Floats:
        return arms.floors[:, CONTROL] if self.good is None else self.good

    def take(self, rows: Ints) -> "Brake":
        return self if self.good is None else replace(self, good=self.good[rows])


def updated_brake(
    brake: Brake, arms: Arms, sizes: Ints, lift: float, error: float, upcoming: int
) -> Brake:
    """Record a round's lift and standard error. On a clear loss, go back to the last good floors.

    The round is tested alone and together with all rounds since the last good one, so that a small
    but lasting loss is found too. `sizes` is auctions per table row. `upcoming` is the next round.
    """
    centre, own = arms.floors[:, [LOW, HIGH]].mean(axis=1), lift + _TOLERANCE
    # Rounded, since further digits depend on the order in which the auctions were added up.
    excess, variance = round(brake.excess + own, 6), round(brake.variance + error**2, 10)
    if excess >= 0:
        credit = round(min(max(excess - _TOLERANCE - error, 0.0), _MOST_CREDIT), 6)
        return replace(brake, good=centre if own >= 0 else brake.good, excess=credit, variance=0.0)
    if max(own, excess) >= -_ERRORS * error and excess >= -_ERRORS * math.sqrt(variance):
        return replace(brake, excess=excess, variance=variance)
    # If the last good floors are the ones that just lost, go back to the control's instead.
    moved = np.average(np.abs(np.log(centre / brake.last_good(arms))), weights=sizes)
    again = brake.rounds and upcoming < brake.since + brake.rounds + WATCHED
    return Brake(
        good=brake.good if moved > _ALIKE else None,
        since=upcoming,
        rounds=min(2 * brake.rounds, _LONGEST_HOLD) if again else _FIRST_HOLD,
        lift=round(lift, 6),
    )


_WINDOW = 3
"""The number of latest rounds that are compared with the start, besides the whole last week."""

_LEAST_FALL, _LEAST_RISE = 0.05, 0.1
_ERRORS_TO_ALARM, _ERRORS_TO_HOLD = 3.0, 2.0
_LEAST_RECOVERY = 0.25
"""The share of the fall that revenue must regain at the starting floors to blame the floors."""

_STEEP = math.log(0.72)  # A fall in one round that is too sudden for buyers' budgets.
_QUIET_LOGS = 8 * WEEK
"""The number of logs for which floors that were cleared of causing a fall are not suspected."""

_MEDIAN_DEVIATION = 0.6745  # The median absolute deviation of a standard normal.
WATCHED = 28
"""The number of latest logs whose revenue the spillover watch keeps."""


class Status(StrEnum):
    """What the tuner is doing. Unless it is learning, every arm serves the starting floors."""

    LEARNING = "learning"
    CHECKING = "checking"
    HOLDING = "holding"


class Signal(IntEnum):
    """The figures recorded for each log, to detect buyers who leave as floors rise."""

    CONTROL = 0  # The logarithm of the control's revenue per auction,
    VARIANCE = 1  # and its variance.
    OVERALL = 2  # The logarithm of all traffic's revenue per auction.
    RISE = 3  # The mean log ratio of the floors to the starting ones.
    AUCTIONS = 4


@dataclass(frozen=True, eq=False)
class Watch:
    """The state of the check for buyers who leave: the control's past revenue, and the last alarm.

    `recent` and `start` have a row per recorded figure and a column per log, the newest last, with
    0 where there is no log yet. `start` is the reference week with which later weeks are compared.
    """

    status: Status = Status.LEARNING
    recent: Floats = field(default_factory=lambda: np.zeros((len(Signal), WATCHED)))
    start: Floats = field(default_factory=lambda: np.zeros((len(Signal), WEEK)))
    logs: int = 0  # The number of logs since `start` began,
    seen: int = 0  # and in all.
    newest: int = 0  # The latest round in any log.
    since: int = 1  # The round in which the current status began.
    left: int = 0  # The rounds that remain of a check.
    fall: float | None = None  # At the last alarm: the relative change in the control's revenue,
    overall: float | None = None  # the same for all traffic,
    rise: float | None = None  # and how far the floors had risen.
    recovery: float | None = None  # The control's change once back at the starting floors.

    @property
    def paused(self) -> bool:
        return self.status != Status.LEARNING

    def latest_and_start(self, count: int) -> tuple[Floats, Floats]:
        """Return figures for the last `count` logs, and the reference week's same weekdays."""
        return self.recent[:, -count:], self.start[:, np.arange(-count, 0) + self.logs % WEEK]


def updated_watch(watch: Watch, signals: Floats, number: int, upcoming: int) -> Watch:
    """Record a log's figures, and start or end a test for buyers driven away by higher floors.

    Most of the log is from round `number`, and `upcoming` is the next round to be served.
    """
    is_remnant = signals[Signal.AUCTIONS] < watch.recent[Signal.AUCTIONS, -1] / 2
    if number <= watch.newest and is_remnant:
        return watch
    signals, start = as_stored(signals), watch.start.copy()
    if watch.logs < WEEK:
        start[:, watch.logs] = signals
    watch = replace(
        watch,
        recent=np.column_stack([watch.recent[:, 1:], signals]),
        start=start,
        logs=watch.logs + 1,
        seen=watch.seen + 1,
        newest=max(number, watch.newest),
    )
    if watch.status != Status.CHECKING:
        return watch if watch.paused else _with_alarm(watch, upcoming)
    watch = replace(watch, left=watch.left - (number >= watch.since))
    return watch if watch.left else _after_check(watch, upcoming)


def _with_alarm(watch: Watch, upcoming: int) -> Watch:
    """Start a week at the starting floors if the control's revenue clearly fell as floors rose."""
    if _fell_at_once(watch, WEEK):
        return replace(watch, start=watch.recent[:, -WEEK:], logs=WEEK)
    if any(_fell_at_once(watch, count) for count in range(1, WEEK)):
        return watch  # The new start needs a whole week at the new prices.
    rise = float(watch.recent[Signal.RISE, -_WINDOW:].mean())
    cleared = (watch.rise or 0.0) if watch.logs < _QUIET_LOGS else 0.0
    # Compare each week's best day too, since a missing log misaligns the weekdays.
    best, first_best = watch.recent[Signal.CONTROL, -WEEK:].max(), watch.start[Signal.CONTROL].max()
    if rise < cleared + _LEAST_RISE or best > first_best - _LEAST_FALL / 2:
        return watch
    # The threshold is higher at first, while the estimate of the noise is still rough.
    errors = _ERRORS_TO_ALARM * (1 + 2 * WEEK / min(watch.seen, watch.recent.shape[1]))
    for count in (count for count in (_WINDOW, WEEK) if watch.logs >= WEEK + count):
        now, then = watch.latest_and_start(count)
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
    """Test whether the control's revenue fell suddenly `count` logs ago, with floors not rising.

    Budgets move slowly, so such a fall is due to the market. It must show against both the previous
    log and the same weekday, it must last, and it must be most of the fall since the start.
    """
    if watch.logs < WEEK + count:
        return False
    control, rise = watch.recent[[Signal.CONTROL, Signal.RISE]]
    step = control[-count] - min(control[-count - 1], control[-count - WEEK])
    now, then = watch.latest_and_start(count)
    whole = float((now - then)[Signal.CONTROL].mean())
    is_steady = rise[-count] < rise[-count - _WINDOW] + _LEAST_RISE
    return bool(is_steady and step < min(_STEEP, 0.7 * whole) and whole < _STEEP / 2)


def _after_check(watch: Watch, upcoming: int) -> Watch:
    """End a test week at the starting floors. Keep them if revenue recovered, or resume tuning."""
    now, before = watch.recent[:, -_WINDOW:], watch.recent[:, -WEEK - _WINDOW : -WEEK]
    change, error = _change(watch, now, before)
    watch = replace(watch, since=upcoming, recovery=math.expm1(change))
    if change > max(-_LEAST_RECOVERY * math.log1p(watch.fall or 0.0), _ERRORS_TO_HOLD * error):
        return replace(watch, status=Status.HOLDING)
    return replace(watch, status=Status.LEARNING, start=watch.recent[:, -WEEK:], logs=WEEK)


def _change(watch: Watch, now: Floats, then: Floats) -> tuple[float, float]:
    """Return the mean change in the control's log revenue, and its standard error."""
    count = now.shape[1]
    sampling = float((now[Signal.VARIANCE] + then[Signal.VARIANCE]).mean())
    change = float((now[Signal.CONTROL] - then[Signal.CONTROL]).mean())
    return change, math.sqrt(max(sampling, 2 * _day_noise(watch) ** 2) / count)


def _day_noise(watch: Watch) -> float:
    """Estimate the standard deviation of a round's log revenue, robustly to trends and weekends."""
    series, terms = watch.recent[Signal.CONTROL, -watch.seen :], 2
    if len(series) > 3 * WEEK:
        series, terms = series[WEEK:] - series[:-WEEK], 4
    steps = np.diff(series)
    return float(np.median(np.abs(steps - np.median(steps)))) / _MEDIAN_DEVIATION / terms**0.5
