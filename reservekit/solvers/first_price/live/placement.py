"""Which round and arm each auction of a log was in, once that has been worked out.

A floor may have been rounded on its way: down to four places in a Prebid file, or to cents by the
logger. One logger has one habit, so one rounding is taken for the whole log.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.market.arm_labels import had_no_floors
from reservekit.market.auctions import Auctions
from reservekit.market.experiment import ARMS, Arms
from reservekit.solvers.first_price.live.sales import TOLERANCE


def _down(floors: Floats, scale: float) -> Floats:
    return np.floor(floors * scale * (1 + 1e-12)) / scale


ROUNDINGS: dict[str, Callable[[Floats], Floats]] = {
    "none": lambda floors: floors,
    "down to 4 places": lambda floors: _down(floors, 1e4),
    "up to 4 places": lambda floors: np.ceil(floors * 1e4 * (1 - 1e-12)) / 1e4,
    "to 4 places": lambda floors: _down(floors + 5e-5, 1e4),
    "to cents": lambda floors: _down(floors + 0.005, 100),
    "to cents, halves to even": lambda floors: np.round(floors, 2),
    "to cents, as printed": lambda floors: np.strings.mod("%.2f", floors).astype(float),
    "down to cents": lambda floors: _down(floors, 100),
    "up to cents": lambda floors: np.ceil(floors * 100 * (1 - 1e-12)) / 100,
}


def as_logged(arms: Arms, rounding: str) -> Floats:
    """NaN for an arm that no logged floor can match: a floor of 0 is traffic with no floor."""
    logged = ROUNDINGS[rounding](arms.floors)
    return np.where((arms.shares > 0) & (logged > 0), logged, np.nan)


def same_floor(logged: Floats, expected: Floats) -> Flags:
    return np.abs(expected - logged) <= TOLERANCE * logged


def arm_of(floor: Floats, segment: Ints, logged: Floats) -> Ints:
    """The first arm of its segment that each floor matches, or -1."""
    arm = np.full(len(floor), -1)
    for each in reversed(range(len(ARMS))):
        arm[same_floor(floor, logged[:, each][segment])] = each
    return arm


def label_codes(batch: Auctions, codes: Mapping[str, int], other: int) -> Ints:
    assert batch.arm is not None
    return batch.arm.replace_strict(dict(codes), default=other, return_dtype=pl.Int64).to_numpy()


@dataclass(frozen=True, eq=False)
class Placement:
    """`tables` has the rounds in the log, each with a row of arms for each of the log's segments.

    A *cell* is one arm of one segment in one round, and they are numbered in that order from the
    right. `labels` gives the place of each label among the rounds' arms. Without labels there is
    one round, and floors tell its arms apart. Those that are logged alike share the first's cell.
    """

    tables: Mapping[int, Arms]
    rounding: str
    labels: Mapping[str, int] | None = None

    @cached_property
    def served(self) -> Floats:
        """Each cell's floor."""
        return np.concatenate([arms.floors for arms in self.tables.values()]).ravel()

    @cached_property
    def logged(self) -> Floats:
        """Each cell's floor as the log spells it."""
        each = [as_logged(arms, self.rounding) for arms in self.tables.values()]
        return np.concatenate(each).ravel()

    @cached_property
    def hurdles(self) -> Floats:
        """A bid that met the floor as it was served or as it was logged has won."""
        if self.rounding == "none":
            return self.served
        return np.fmin(self.logged, _down(self.served, 1e4))

    @cached_property
    def shared(self) -> Ints:
        """(rounds, segments, arms): the cell that holds each arm's auctions."""
        cell = np.arange(len(self.served))
        if self.labels is None:
            first = arm_of(self.logged, cell // len(ARMS), self.logged.reshape(-1, len(ARMS)))
            cell = np.where(first < 0, cell, cell - cell % len(ARMS) + first)
        return cell.reshape(len(self.tables), -1, len(ARMS))

    def cells(self, batch: Auctions) -> Ints:
        """Each auction's cell, or -1."""
        segment = batch.segment.astype(np.int64)
        if self.labels is None:
            arm = arm_of(batch.floor, segment, self.logged.reshape(-1, len(ARMS)))
            place = np.where(had_no_floors(batch), -1, arm)
        else:
            place = label_codes(batch, self.labels, -1)
            part, arm = np.divmod(place, len(ARMS))
            segment += part * batch.names.segment_count
        return np.where((place >= 0) & (batch.weight > 0), segment * len(ARMS) + arm, -1)

    def astray(self, batch: Auctions, cell: Ints) -> Flags:
        """The auctions that were logged with a floor which is not their arm's."""
        if self.labels is None:
            return np.zeros(len(batch), bool)
        return (batch.floor > 0) & ~same_floor(batch.floor, self.logged[cell])

    def settled(self, batch: Auctions, cell: Ints) -> Floats:
        """What was paid where the arm's floor did not decide it, and otherwise NaN.

        That is where a deal was let in under the floor, or the auction had another floor.
        """
        deal = np.zeros(len(batch)) if batch.let_in is None else batch.let_in
        astray = self.astray(batch, cell)
        met = batch.top >= np.where(astray, batch.floor, self.hurdles[cell]) * (1 - TOLERANCE)
        return np.where(astray | (~met & (deal > 0)), np.where(met, batch.top, deal), np.nan)
