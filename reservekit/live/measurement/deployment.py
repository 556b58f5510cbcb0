"""Checks that a live log was served as its table says: in the arms' shares, and at their floors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.live.arms.prices import logged_as
from reservekit.live.arms.sides import Sides
from reservekit.live.measurement.sums import UNIT_BUCKETS, bucket_of
from reservekit.market.arm_labels import ARMS, SKIPPED, read_label
from reservekit.market.auctions import Auctions, Names
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable

_ERRORS, _LEAST_OFF = 4.5, 0.05
_STRAYS = 0.02
_ROUNDS_BEHIND = 2
_PROBES = ("low", "high")


@dataclass(frozen=True, eq=False)
class Deployment:
    """What a table called `name` gives a log: `floors` is (arms, segments), NaN where it is silent.

    Where the log names no arms, an auction outside the control may also have any of the `others`,
    which is (more arms, segments). `shares` is by the log's arms, and empty for a plain table.
    """

    name: str
    sides: Sides
    floors: Floats
    others: Floats
    shares: Mapping[str, float]
    round: int | None

    @staticmethod
    def of(name: str, table: ReserveTable, sides: Sides, names: Names) -> "Deployment":
        def floors_of(part: ReserveTable | None) -> Floats:
            if part is None or table.personalised:
                return np.full(names.segment_count, np.nan)
            return part.reserves_for(names.segments, names.segment_count)

        own = {arm.name: floors_of(arm.table) for arm in table.arms if arm.name is not None}
        shares = {arm.name: arm.share for arm in table.arms if arm.name is not None}
        silent, others = floors_of(None), np.zeros((0, names.segment_count))
        if not own:
            own = {arm: floors_of(table) for arm in sides.arms[1:] if arm not in _PROBES}
        elif sides.labels is None:
            control, share = own.pop(ARMS[-1], silent), shares.get(ARMS[-1])
            if (control > 0).any():
                sides = Sides((ARMS[-1], sides.arms[1]), None, control)
            others = np.array(list(own.values()) or [silent])
            own, shares = {sides.arms[1]: others[0]}, {}
            # An arm whose floor is the control's cannot be told from it.
            if share and not logged_as(others, control).any():
                shares = dict(zip(sides.arms, (share, 1 - share), strict=True))
        floors = np.array([own.get(arm, silent) for arm in sides.arms])
        has_round = "round" in table.frame.columns[len(table.keys) :]
        number = table.frame["round"].cast(pl.Int64, strict=False)[0] if has_round else None
        return Deployment(name, sides, floors, others, shares, number)

    @property
    def floor_of(self) -> Callable[[Auctions], Floats]:
        return partial(_expected, self.sides, np.nan_to_num(self.floors))

    def notices(self, latest: AuctionLog, names: Names, checks_floors: bool) -> list[Notice | None]:
        """`latest` has the auctions that this table should have served."""
        sides, floors = self.sides, self.floors
        sizes = latest.total(partial(_sizes, sides))
        found = [self._uneven(sizes) if self.shares else None]
        if (behind := self._rounds_behind()) > _ROUNDS_BEHIND:
            message = f"The log's latest arms are {behind} rounds behind {self.name}."
            found.append(Notice(Code.UNMATCHED_FLOORS, f"{message} Check that it is deployed."))
        elif checks_floors and behind <= 0:
            counts = latest.total(
                partial(_strays, sides, floors, self.others, self._of_this_round())
            )
            found.append(self._unmatched(counts, names))
        return found

    def _rounds(self) -> dict[str, int]:
        read = {label: read_label(label) for label in self.sides.labels or ()}
        return {text: r.numbers[0] for text, r in read.items() if r and r.numbers and r.is_plain}

    def _rounds_behind(self) -> int:
        """A log that arrives a day late is a round or two behind, and all is well."""
        rounds = self._rounds().values()
        return self.round - max(rounds) if self.round is not None and rounds else 0

    def _of_this_round(self) -> list[str] | None:
        labels = [label for label, number in self._rounds().items() if number == self.round]
        return labels or None

    def _uneven(self, sizes: Floats) -> Notice | None:
        """`sizes` is (arms, `UNIT_BUCKETS`). Arms that are drawn once a user vary more in size."""
        arms, shares = self.sides.arms, self.shares
        logged = {arm: own for arm, own in zip(arms, sizes, strict=True) if arm != SKIPPED}
        everyone = np.sum(list(logged.values()), axis=0)
        if not (total := float(np.sum(everyone))):
            return None
        off = []
        for arm in dict.fromkeys([*shares, *logged]):
            share, own = shares.get(arm, 0.0), logged.get(arm, everyone * 0)
            seen = own.sum() / total
            variance = max(total * share * (1 - share), np.square(own - seen * everyone).sum())
            least = _LEAST_OFF * min(share, 1 - share) or _STRAYS
            if abs(seen - share) > max(_ERRORS * variance**0.5 / total, least):
                off.append(f"{quoted(arm)} has {seen:.1%} of the auctions, for {share:.1%}")
        message = (
            f"The arms' sizes are not those of {self.name}: {'; '.join(off[:4])}. If an arm loses "
            "auctions from the log, such as its unsold ones, the lift is wrong."
        )
        return Notice(Code.UNEVEN_ARMS, message) if off else None

    def _unmatched(self, counts: Floats, names: Names) -> Notice | None:
        checked, strays, sums = counts
        if strays.sum() <= _STRAYS * checked.sum():
            return None
        arm, segment = np.unravel_index(strays.argmax(), self.floors.shape)
        return Notice(
            Code.UNMATCHED_FLOORS,
            f"{strays.sum() / checked.sum():.0%} of the latest auctions ran under floors that are "
            f"not those of {self.name}. The arm {quoted(self.sides.arms[arm])}"
            f"{names.place(int(segment))} should have {self.floors[arm, segment]:.6g}, and its "
            f"strays had {sums[strays.argmax()] / strays.max():.4g} on average. Check that the "
            "table is deployed.",
        )


def _expected(sides: Sides, floors: Floats, batch: Auctions) -> Floats:
    arm = sides.arm(batch)
    return np.where(arm < 0, 0.0, floors[arm, batch.segment])


def _sizes(sides: Sides, batch: Auctions) -> Floats:
    place = (sides.arm(batch) + 1) * UNIT_BUCKETS + bucket_of(batch.unit_or_own)
    sizes = np.bincount(place, minlength=(len(sides.arms) + 1) * UNIT_BUCKETS)
    return sizes.reshape(-1, UNIT_BUCKETS)[1:].astype(np.float64)


def _strays(
    sides: Sides, floors: Floats, others: Floats, labels: list[str] | None, batch: Auctions
) -> Floats:
    """By arm and segment: the auctions checked, those at another floor, and their floors' sum."""
    arm, logged = sides.arm(batch), batch.floor
    cell: Ints = arm.clip(0) * floors.shape[1] + batch.segment
    # Many logs give an auction with no bid no floor.
    checked: Flags = (arm >= 0) & np.isfinite(floors.ravel()[cell]) & (batch.top + logged > 0)
    if labels is not None and batch.arm is not None:
        checked &= batch.arm.is_in(labels).to_numpy()
    stray = checked & ~logged_as(logged, np.nan_to_num(floors.ravel()[cell]))
    stray &= ~logged_as(logged, others[:, batch.segment]).any(axis=0)
    return np.array([sum_by(cell, each, floors.size) for each in (checked, stray, stray * logged)])
