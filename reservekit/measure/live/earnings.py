"""What live floors earned, in the groupings that `monitor` shows, and where they lose.

Arms that are drawn alike everywhere are compared as wholes, which anyone can check by hand. Where
the control's share differs by day or segment, each of those is held against its own control. The
days of the history and the tests for a loss always are, since that takes out much of the noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags
from reservekit.market.log import AuctionLog
from reservekit.measure.live.cells import Live, LiveSums
from reservekit.measure.live.lifts import Grouping, Lifts, arm_lifts, lifts_of

_IN_ALL, _LATELY, _IN_SEGMENTS = 0.025, 0.01, 0.015
"""The chances of a false `losing` where floors change nothing. They add up to 5%."""

_NIGHTLY = 0.2
"""With a history someone looks every night, and each chance is this share of the above."""

_AFTER_A_FALL = 0.15
"""Floors that were fitted before a steep fall lose more often than not, so one error is enough."""

_RECOVERED, _STILL_LOSING = 2.0, 1.0


@dataclass(frozen=True)
class Loss:
    """Over so many of the last `days`, or with 0 over the whole log."""

    lifts: Lifts
    days: int

    @property
    def share(self) -> float:
        return -float(self.lifts.lift[0])


@dataclass(frozen=True, eq=False)
class Earnings:
    """`lately` has the last day, the last two and all of them, as far as the log has so many."""

    cells: LiveSums
    stratified: bool
    whole: Lifts
    by_day: Lifts
    by_segment: Lifts
    last_day_by_segment: Lifts
    lately: tuple[Lifts, ...]
    nightly: bool

    @staticmethod
    def of(log: AuctionLog, live: Live, nightly: bool) -> "Earnings":
        cells = LiveSums.of(log, live)
        day, segment = np.indices((live.days, live.segments))
        uneven, thick = cells.are_uneven, cells.thick
        # Thin segments share a stratum within their day, and thin days within their segment.
        in_day = day * (live.segments + 1) + (segment + 1) * thick
        in_segment = segment * (live.days + 1) + (day + 1) * thick
        age = cells.last_day - day
        ways = [
            Grouping(day * 0, in_day * uneven),
            Grouping(day, in_day),
            Grouping(segment, in_segment if uneven else segment),
            Grouping(np.where(age == 0, segment, -1), segment),
            *(Grouping(np.where(age < n, 0, -1), in_day) for n in (1, 2, np.inf)[: live.days]),
        ]
        whole, by_day, by_segment, last, *lately = lifts_of(log, live, cells, ways)
        return Earnings(cells, uneven, whole, by_day, by_segment, last, tuple(lately), nightly)

    @cached_property
    def by_arm(self) -> Lifts:
        return arm_lifts(self.cells)

    def loss(self, prices_fell: bool) -> Loss | None:
        """After a fall in prices a loss is likely, and less evidence is asked of the last days."""
        *last, whole = self.lately
        tests = [(own, days, _LATELY / len(last)) for days, own in enumerate(last, 1)]
        for own, days, chance in [*tests, (whole, 0, _IN_ALL)]:
            chance *= _NIGHTLY if self.nightly else 1
            chance = _AFTER_A_FALL if prices_fell and (days or len(last) < 2) else chance
            if own.chance_of_no_loss[0] < chance and self._goes_on(own, self.lately[0])[0]:
                return Loss(own, days)
        return None

    @cached_property
    def losing_segments(self) -> Flags:
        """By Bonferroni's bound, so that many segments raise no more false alarms than one."""
        own, chance = self.by_segment, _IN_SEGMENTS * (_NIGHTLY if self.nightly else 1)
        loses = own.chance_of_no_loss < chance / max(int(own.testable.sum()), 1)
        return loses & self._goes_on(own, self.last_day_by_segment)

    @property
    def lost_in_segments(self) -> float:
        """What the losing segments lose, as a share of all that the control would have earned."""
        own, losing = self.by_segment, self.losing_segments
        return float(-own.gain[losing].sum() / own.baseline.sum()) if losing.any() else 0.0

    def _goes_on(self, over_days: Lifts, last_day: Lifts) -> Flags:
        """A loss under an earlier table is no news. Each night must show some of it afresh."""
        if self.nightly:
            return ~last_day.testable | (last_day.lift < -_STILL_LOSING * last_day.error)
        better = last_day.lift - over_days.lift > _RECOVERED * last_day.error
        return ~(last_day.testable & better & (last_day.lift > 0))
