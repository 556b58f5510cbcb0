"""A first-price experiment: what is being served, and what has been learned so far.

A *lane* is one independent learner: a row of the table in the tuner, a trial in the simulator.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.market.policies.table import ReserveTable
from reservekit.market.track_record import Ledger, Watch

ARMS = ("low", "high", "control")
LOW, HIGH, CONTROL = range(3)
"""The first two arms are the probes."""

SLOTS = 12
"""The size of a lane's history."""

HIDDEN = 15
"""The hidden units of a demand network."""

EARLIER = 8
"""How many earlier rounds' arms are kept, for logs that come late."""

COMPARISONS, DAYS = 6, 14
"""How many comparisons of two floors a lane keeps for the pool, and how many rounds' prices."""


class Slope(IntEnum):
    """One comparison of two floors. `PAID` and `SOLD` are changes for each log of the floor."""

    WEIGHT = 0
    LOW = 1
    HIGH = 2
    PAID = 3
    SOLD = 4


class Field(IntEnum):
    """What a history sums over auctions. Prices are multiples of the floor."""

    AUCTIONS = 0
    ROUNDS = 1
    AGE = 2
    LOG_FLOOR = 3
    SOLD = 4
    AT_FLOOR = 5
    NEAR = 6
    NEXT = 7
    CAPPED = 8
    EXCESS = 9
    EXCESS_SQUARED = 10


@dataclass(frozen=True, eq=False)
class Lanes:
    """Where each lane stands. Every array has one entry a lane.

    `position` moves freely, and `reserve` is the allowed price nearest to it. The probes lie the
    share `width` under and over the position. `unit` is the price that the paper would call 1.
    `volatility` is the variance, between rounds, of the log odds of a sale. `network` has no
    columns unless a network is being trained. `history` is (fields, lanes, slots, 2), and has no
    slots if the algorithm keeps none.
    """

    unit: Floats
    position: Floats
    reserve: Floats
    width: Floats
    volatility: Floats
    network: Floats
    history: Floats

    def take(self, lanes: Ints) -> "Lanes":
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        history = arrays.pop("history")[:, lanes]
        return Lanes(**{name: array[lanes] for name, array in arrays.items()}, history=history)


@dataclass(frozen=True, eq=False)
class Pool:
    """What lanes know that they can share. Prices are logs, less the `days` entry of their round.

    `days` has how dear each of the latest rounds was over all lanes, the newest last. `level` is a
    lane's median top bid, by its own evidence alone, and `certainty` one over its variance.
    `counts` (4, lanes) has the sales, and those at or near the floor, each beside the number that a
    typical market would give. `missed` is the number of sales that were expected since a lane's
    last one. `slopes` is (fields, lanes, `COMPARISONS`).
    """

    days: Floats
    level: Floats
    certainty: Floats
    counts: Floats
    missed: Floats
    slopes: Floats

    @staticmethod
    def empty(lanes: int) -> "Pool":
        slopes = np.zeros((len(Slope), lanes, COMPARISONS))
        level, certainty, missed = np.zeros((3, lanes))
        return Pool(np.zeros(DAYS), level, certainty, np.zeros((4, lanes)), missed, slopes)

    def take(self, lanes: Ints) -> "Pool":
        own = (self.level, self.certainty, self.counts, self.missed)
        level, certainty, counts, missed = (each[..., lanes] for each in own)
        return Pool(self.days, level, certainty, counts, missed, self.slopes[:, lanes])

    def without(self, lanes: Flags) -> "Pool":
        """With nothing known of these lanes."""
        own = (self.level, self.certainty, self.counts, self.missed)
        level, certainty, counts, missed = (np.where(lanes, 0.0, each) for each in own)
        slopes = np.where(lanes[:, None], 0.0, self.slopes)
        return Pool(self.days, level, certainty, counts, missed, slopes)


@dataclass(frozen=True, eq=False)
class Arms:
    """`floors` is (lanes, 3) and `shares` is (3,), in the order of `ARMS`."""

    floors: Floats
    shares: Floats

    def take(self, lanes: Ints) -> "Arms":
        return Arms(self.floors[lanes], self.shares)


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


@dataclass(frozen=True, eq=False)
class Experiment:
    """`keys` has the `--by` columns and a row for each lane, an all-`*` one among them.

    `arms` are being served, and the `earlier` ones were in the rounds before, the latest first. For
    each lane, `auctions` counts all that it has learned from, `waiting` (lanes, 2) those at each
    probe since it last stepped, and `idle` the rounds since it had any; `stepped` is for the latest
    round. `value` is what its unsold auctions earn by the logs, and NaN where they do not say.
    There is a `pool` if the lanes learn together. `logs` has the fingerprints of the latest logs,
    the newest last, and `marks` those of a few auctions in the newest. `files` has the ids of those
    that `--new-only` has met, and `minimums` the least reserves by key.
    """

    settings: Mapping[str, object]
    keys: pl.DataFrame
    lanes: Lanes
    arms: Arms
    earlier: tuple[Arms, ...]
    auctions: Ints
    waiting: Ints
    idle: Ints
    stepped: Flags
    value: Floats
    pool: Pool | None = None
    rounds: int = 0
    logs: tuple[str, ...] = ()
    marks: str = ""
    files: tuple[str, ...] = ()
    minimums: ReserveTable | None = None
    ledger: Ledger = field(default_factory=Ledger)
    watch: Watch = field(default_factory=Watch)
    brake: Brake = field(default_factory=Brake)

    def __len__(self) -> int:
        return len(self.auctions)

    @property
    def round(self) -> int:
        """The number of the round that is being served. The first is 1."""
        return self.rounds + 1

    def tables(self, newest: int) -> dict[int, Arms]:
        """The arms of each round that a log may be of, from this one back."""
        known = dict(zip(range(self.round, 0, -1), (self.arms, *self.earlier), strict=False))
        return {n: arms for n, arms in known.items() if newest - EARLIER < n <= newest}
