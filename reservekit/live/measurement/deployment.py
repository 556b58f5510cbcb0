"""Checks that a live log shows the floors and the arms' traffic shares of the deployed table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats
from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.live.arms.prices import logged_as
from reservekit.live.arms.sides import Sides
from reservekit.live.measurement.lifts import sums_by, sums_by_bucket
from reservekit.market.arm_labels import ARMS, CONTROL, SKIPPED, read_label
from reservekit.market.auctions import Auctions, Names
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable

_ERRORS, _LEAST_OFF = 4.5, 0.05  # How far an arm's share may be off: in errors, and relatively.
_TOLERATED = 0.02  # The share of auctions that may have a wrong floor or an unknown arm.
_ROUNDS_BEHIND = 2
_PROBES = ("low", "high")


@dataclass(frozen=True, eq=False)
class Deployment:
    """The floors and traffic shares that a live log should show if a given table was in use."""

    name: str
    sides: Sides
    floors: Floats  # (arms, segments), with NaN where the table does not say.
    others: Floats  # In a log with no labels, the floors of every arm but the control.
    shares: Mapping[str, float]  # By the log's arms. Empty for a table with no arms.
    round: int | None

    @staticmethod
    def of(name: str, table: ReserveTable, sides: Sides, names: Names) -> "Deployment":
        def floors_of(part: ReserveTable | None) -> Floats:
            if part is None or table.personalised:
                return np.full(names.segment_count, np.nan)
            return part.reserves_for(names.segments, names.segment_count)

        own = {arm.name: floors_of(arm.table) for arm in table.arms if arm.name is not None}
        shares = {arm.name: arm.share for arm in table.arms if arm.name is not None}
        unknown, others = floors_of(None), np.zeros((0, names.segment_count))
        if not own:
            own = {arm: floors_of(table) for arm in sides.arms[1:] if arm not in _PROBES}
        elif sides.labels is None:
            control, share = own.pop(ARMS[CONTROL], unknown), shares.get(ARMS[CONTROL])
            if (control > 0).any():
                sides = Sides((ARMS[CONTROL], sides.arms[1]), None, control)
            others = np.array(list(own.values()) or [unknown])
            own, shares = {sides.arms[1]: others[0]}, {}
            # An arm whose floor is the control's cannot be told from it.
            if share and not logged_as(others, control).any():
                shares = dict(zip(sides.arms, (share, 1 - share), strict=True))
        floors = np.array([own.get(arm, unknown) for arm in sides.arms])
        has_round = "round" in table.frame.columns[len(table.keys) :]
        number = table.frame["round"].cast(pl.Int64, strict=False)[0] if has_round else None
        return Deployment(name, sides, floors, others, shares, number)

    def floor_of(self, batch: Auctions) -> Floats:
        """Return the floor that the table gives each auction, or 0 where the table does not say."""
        arm = self.sides.arm(batch)
        return np.where(arm < 0, 0.0, np.nan_to_num(self.floors[arm, batch.segment]))

    def notices(self, latest: AuctionLog, names: Names, checks_floors: bool) -> list[Notice | None]:
        """Warn where the `latest` auctions lack the table's floors, traffic shares or round."""
        found = [self._uneven(latest.total(self._sizes)) if self.shares else None]
        read = {label: read_label(label) for label in self.sides.labels or ()}
        rounds = {text: r.numbers[0] for text, r in read.items() if r and r.numbers and r.is_plain}
        # A log that arrives a day late is a round or two behind, which is normal.
        behind = self.round - max(rounds.values()) if self.round is not None and rounds else 0
        if behind > _ROUNDS_BEHIND:
            message = f"The log's latest arms are {behind} rounds behind {self.name}."
            found.append(Notice(Code.UNMATCHED_FLOORS, f"{message} Check that it is deployed."))
        elif checks_floors and behind <= 0:
            labels = [label for label, number in rounds.items() if number == self.round]
            found.append(self._unmatched(latest.total(partial(self._wrong_floors, labels)), names))
        return found

    def _sizes(self, batch: Auctions) -> Floats:
        arm, arms = self.sides.arm(batch), len(self.sides.arms)
        return sums_by_bucket(batch, arm, arms, [np.ones(len(batch))]).reshape(arms, -1)

    def _wrong_floors(self, labels: list[str], batch: Auctions) -> Floats:
        """By arm and segment, count the floors checked, then count and sum the wrong ones."""
        arm, logged, floors = self.sides.arm(batch), batch.floor, self.floors.ravel()
        cell = arm.clip(0) * self.floors.shape[1] + batch.segment
        # Many logs omit the floor of an auction that had no bid, so those are not checked.
        checked = (arm >= 0) & np.isfinite(floors[cell]) & (batch.top + logged > 0)
        if labels and batch.arm is not None:
            checked &= batch.arm.is_in(labels).to_numpy()
        wrong = checked & ~logged_as(logged, floors[cell])
        wrong &= ~logged_as(logged, self.others[:, batch.segment]).any(axis=0)
        return sums_by(cell, len(floors), (checked, wrong, wrong * logged))

    def _uneven(self, sizes: Floats) -> Notice | None:
        """Warn if the arms' shares of the auctions differ significantly from the table's."""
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
            least = _LEAST_OFF * min(share, 1 - share) or _TOLERATED
            if abs(seen - share) > max(_ERRORS * variance**0.5 / total, least):
                off.append(f"{quoted(arm)} has {seen:.1%} of the auctions, not {share:.1%}")
        message = (
            f"The arms' sizes are not those of {self.name}: {'; '.join(off[:4])}. If an arm loses "
            "auctions from the log, such as its unsold ones, the lift is wrong."
        )
        return Notice(Code.UNEVEN_ARMS, message) if off else None

    def _unmatched(self, counts: Floats, names: Names) -> Notice | None:
        checked, wrong, sums = counts
        if wrong.sum() <= _TOLERATED * checked.sum():
            return None
        arm, segment = np.unravel_index(wrong.argmax(), self.floors.shape)
        return Notice(
            Code.UNMATCHED_FLOORS,
            f"{wrong.sum() / checked.sum():.0%} of the latest auctions ran under floors that are "
            f"not those of {self.name}. The arm {quoted(self.sides.arms[arm])}"
            f"{names.place(int(segment))} should have {self.floors[arm, segment]:.6g}, and its "
            f"other floors were {sums[wrong.argmax()] / wrong.max():.4g} on average. Check that "
            "the table is deployed.",
        )
