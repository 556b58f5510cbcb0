"""Splits a live log into the control and the arms that had floors, for `monitor`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.live.arms.assignment import label_codes
from reservekit.live.arms.prices import logged_as
from reservekit.market.arm_labels import ARMS, NO_FLOORS, SKIPPED, had_no_floors, read_label
from reservekit.market.auctions import Auctions

IN_CONTROL, LEFT_OUT = 0, -1


@dataclass(frozen=True, eq=False)
class Sides:
    """A rule that says whether each logged auction was in the control, or else in which arm.

    In a log with no arm labels, the control is the auctions with no floor, or with `control_floors`
    if those are given. All other auctions are in one arm, named `floors`.
    """

    arms: tuple[str, ...] = ("no floor", "floors")  # The arms' names, the control first.
    labels: Mapping[str, int] | None = None  # Each logged label's index in `arms`.
    control_floors: Floats | None = None  # By segment, where they identify the control.

    @property
    def guesses(self) -> bool:
        """Whether nothing names the control, so that it is taken to be whatever had no floor."""
        return self.labels is None and self.control_floors is None

    @cached_property
    def rounds(self) -> dict[str, int]:
        """A number from 1 for each label whose round, as in `low-7`, has a control and floors.

        It is empty if there are no two rounds to keep apart.
        """
        named = {text: _round_of(text) for text in self.labels or ()}
        sides = {(named[text], arm == IN_CONTROL) for text, arm in (self.labels or {}).items()}
        whole = sorted(n for n, side in sides if side and n is not None and (n, False) in sides)
        found = {text: 1 + whole.index(n) for text, n in named.items() if n in whole}
        return found if len(set(named.values())) > 1 else {}

    @staticmethod
    def of(labels: Sequence[str], control: str) -> "Sides":
        """Group a log's labels into arms, so that `low-7` and `low-8` are both the arm `low`.

        If no label matches `control`, the auctions that Prebid skipped at random are the control.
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
        """Return each auction's arm as an index, or `LEFT_OUT` (-1) if it is in no arm."""
        if self.control_floors is not None:
            is_control = logged_as(batch.floor, self.control_floors[batch.segment])
            arm = np.where(is_control, IN_CONTROL, np.where(batch.floor > 0, 1, LEFT_OUT))
        elif self.labels is None:
            arm = (batch.floor > 0).astype(np.int64)
        elif batch.arm is None or not self.labels:
            arm = np.full(len(batch), LEFT_OUT)
        else:
            arm = label_codes(batch, self.labels, LEFT_OUT)
        counts = batch.weight > 0
        return np.where(counts if self.labels else counts & ~had_no_floors(batch), arm, LEFT_OUT)


def _round_of(label: str) -> int | None:
    read = read_label(label)
    return read.numbers[0] if read and read.numbers else None


def _arm_of(label: str) -> str:
    read = read_label(label)
    return ARMS[read.arm] if read and read.arm != len(ARMS) - 1 else label
