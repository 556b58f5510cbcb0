"""What a live experiment has earned so far, and whether its buyers are staying."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum

import numpy as np

from reservekit.core.arrays import Floats

BUCKETS = 512
"""Users or pages are hashed into this many groups, which vary independently of each other."""

WEEK, WATCHED = 7, 28
"""The rounds in which traffic repeats itself, and those whose revenue is kept."""


@dataclass(frozen=True, eq=False)
class Ledger:
    """The running total. `baseline` is what the probes' auctions would have earned in the control.

    `buckets` (4, `BUCKETS`) has each group's part in the error of the gain and of the baseline, and
    its auctions at the probes and in the control. `scale` is the variance of the gain when that was
    first known. `rounds` counts those in the total, of which `newest` is the latest. Bit i of
    `counted` says whether the round i before that one is among them. It is `overstated` for good
    once floors have been found to drive buyers away.
    """

    gain: float = 0.0
    baseline: float = 0.0
    scale: float = 0.0
    rounds: int = 0
    newest: int = 0
    counted: int = 0
    buckets: Floats = field(default_factory=lambda: np.zeros((4, BUCKETS)))
    overstated: bool = False


class Status(StrEnum):
    """While checking or holding, every arm has the starting floors."""

    LEARNING = "learning"
    CHECKING = "checking"
    HOLDING = "holding"


class Sign(IntEnum):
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
    recent: Floats = field(default_factory=lambda: np.zeros((len(Sign), WATCHED)))
    start: Floats = field(default_factory=lambda: np.zeros((len(Sign), WEEK)))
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
