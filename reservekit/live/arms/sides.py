"""Splits a live log into the control and the arms that had floors, for `monitor`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints
from reservekit.live.arms.prices import logged_as
from reservekit.market.arm_labels import ARMS, NO_FLOORS, SKIPPED, had_no_floors, read_label
from reservekit.market.auctions import Auctions

IN_CONTROL, LEFT_OUT = 0, -1


@dataclass(frozen=True, eq=False)
class Sides:
    """`arms` names the control and then the others. `labels` has each label's place among them.

    With no labels, an auction with no floor is in the control, and any other in the arm `floors`.
    But where the live table gives the control floors of its own, it is told by those: they are
    `control_floors`, by segment.
    """

    arms: tuple[str, ...] = ("no floor", "floors")
    labels: Mapping[str, int] | None = None
    control_floors: Floats | None = None

    @staticmethod
    def of(labels: Sequence[str], control: str) -> "Sides":
        """`low-7` is of the arm `low`. Prebid's skipped auctions are the control if no arm is.

        Those that it had no floors for are on neither side.
        """
        if not (labels := [label for label in labels if label not in ("", NO_FLOORS)]):
            return Sides()
        if labels == [SKIPPED] and control in (SKIPPED, ARMS[-1]):  # The floors have no name.
            return Sides((SKIPPED, "floors"), {SKIPPED: IN_CONTROL, "": 1})
        name = re.escape(control.casefold())
        is_exact = control.casefold() in map(str.casefold, labels)
        pattern = f"^{name}(?:[-_ ][0-9]+)?$" if is_exact else f"(?<![a-z0-9]){name}(?![a-z])"
        controls = [label for label in labels if re.search(pattern, label.casefold())]
        if not controls and control == ARMS[-1] and SKIPPED in labels:
            control, controls = SKIPPED, [SKIPPED]
        others = {label: _arm_of(label) for label in labels if label not in (*controls, SKIPPED)}
        names = sorted(set(others.values()))
        places = {label: 1 + names.index(arm) for label, arm in others.items()}
        return Sides((control, *names), dict.fromkeys(controls, IN_CONTROL) | places)

    def arm(self, batch: Auctions) -> Ints:
        if self.control_floors is not None:
            is_control = logged_as(batch.floor, self.control_floors[batch.segment])
            arm = np.where(is_control, IN_CONTROL, np.where(batch.floor > 0, 1, LEFT_OUT))
        elif self.labels is None:
            arm = (batch.floor > 0).astype(np.int64)
        elif batch.arm is None or not self.labels:
            arm = np.full(len(batch), LEFT_OUT)
        else:
            known = dict(self.labels)
            arm = batch.arm.replace_strict(
                known, default=LEFT_OUT, return_dtype=pl.Int64
            ).to_numpy()
        counts = batch.weight > 0
        return np.where(counts if self.labels else counts & ~had_no_floors(batch), arm, LEFT_OUT)


def _arm_of(label: str) -> str:
    read = read_label(label)
    return ARMS[read.arm] if read and read.arm != len(ARMS) - 1 else label
