"""What live floors have earned so far, and whether their buyers are staying."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import ClassVar

import numpy as np

from reservekit.core.arrays import Digests, Floats, Ints, mix_bits

BUCKETS = 512
"""Users or pages are hashed into this many groups, which vary independently of each other."""

MARKS = 16
"""Ids may start afresh in each log, so a few auctions can recur by chance. This many cannot."""

WEEK, WATCHED = 7, 28
"""The rounds in which traffic repeats itself, and those whose revenue is kept."""


def bucket_of(units: Digests) -> Ints:
    return (mix_bits(units) % np.uint64(BUCKETS)).astype(np.int64)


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


@dataclass(frozen=True, eq=False)
class Record:
    """What one log showed of one `day`. It is `timed` if the log said when each auction ran.

    It `logged` so many auctions from `first` to `last`. The other sums are over those that had both
    floors and a control to hold them against: `auctions` of that `weight`, which earned `gain` over
    a `baseline`. `errors` (2, `BUCKETS`) has each group's part in the error of those two, and the
    smaller side fills `units` groups. The `fingerprint` is of all its auctions, `marks` are the
    lowest hashes among them, and `files` are the ids of its files if it is not timed.
    """

    ADDITIVE: ClassVar = (
        *("logged", "auctions", "control_auctions", "weight", "gain", "baseline"),
        *("sold", "control_sold", "floor", "errors"),
    )

    day: float | None
    timed: bool
    first: float
    last: float
    logged: int
    auctions: int
    control_auctions: int
    units: int
    weight: float
    gain: float
    baseline: float
    sold: float
    control_sold: float
    floor: float
    fingerprint: str
    marks: tuple[int, ...]
    files: tuple[str, ...]
    errors: Floats


@dataclass(frozen=True)
class LiveHistory:
    """What `monitor` keeps. The records are in the order of their days."""

    records: tuple[Record, ...] = ()
    currency: str | None = None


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
