"""The arms of a first-price experiment, and the labels that logs give them, such as `low-7`."""

import re
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags
from reservekit.market.auctions import Auctions

ARMS = ("low", "high", "control")
LOW, HIGH, CONTROL = range(3)
"""The first two arms are the probes."""


SKIPPED = "skipped"
"""The label of an auction that Prebid drew at random to go without its floors."""

NO_FLOORS = "no-floors"
"""The label of one that Prebid had no floors for, as when they came too late. It is in no arm."""

_ARM = "|".join(ARMS)
_AS_A_WORD = re.compile(f"(?<![a-z])(?:{_ARM})(?=[^a-z]|$|(?:r|round)[0-9])")
_NUMBER = re.compile("(?<![0-9])[0-9]{1,7}(?![0-9])")


@dataclass(frozen=True)
class ArmLabel:
    """`arm` is a place in `ARMS`. `numbers` may be its round, the likeliest first.

    A label `is_plain` unless that number ends a word, as in `v2`.
    """

    arm: int
    numbers: tuple[int, ...]
    is_plain: bool = True


def had_no_floors(batch: Auctions) -> Flags:
    """The auctions that Prebid had no floors for. They are in no arm, whatever floor stood in."""
    return np.zeros(len(batch), bool) if batch.arm is None else (batch.arm == NO_FLOORS).to_numpy()


def read_label(text: str) -> ArmLabel | None:
    """None unless the text names one arm. `lowr7` names one, and `slow` and `highlights` none."""
    text = text.lower()
    found = list(_AS_A_WORD.finditer(text))
    if len({match[0] for match in found}) != 1:
        return None
    arm = found[-1]

    def doubt(number: re.Match[str]) -> tuple[bool, bool, int]:
        """One that is marked as a round comes first, and one that ends a word, as in `v2`, last.

        Otherwise the nearest to the arm wins, and one after the arm beats one before it.
        """
        before = text[: number.start()]
        marked = re.search(f"(?:^|[^a-z]|{_ARM})(?:r|round)[^a-z0-9]?$", before)
        ends_a_word = before[-1:].isalpha() and number.start() != arm.end()
        distance = max(2 * (number.start() - arm.end()), 2 * (arm.start() - number.end()) + 1)
        return not marked, ends_a_word and not marked, distance

    numbers = sorted(_NUMBER.finditer(text), key=doubt)
    is_plain = not numbers or not doubt(numbers[0])[1]
    return ArmLabel(ARMS.index(arm[0]), tuple(int(each[0]) for each in numbers), is_plain)
