"""The arms of a first-price experiment, and the labels that logs give them, such as `low-7`."""

import re
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags
from reservekit.market.auctions import Auctions

ARMS = ("low", "high", "control")
LOW, HIGH, CONTROL = range(3)
"""Indices into `ARMS`. The low and high arms are the *probes*, on either side of the reserve."""


SKIPPED = "skipped"
"""The label of an auction that Prebid chose at random to run without its floors."""

NO_FLOORS = "no-floors"
"""The label of an auction for which Prebid had no floors, as when they loaded too late."""

_ARM = "|".join(ARMS)
_AS_A_WORD = re.compile(f"(?<![a-z])(?:{_ARM})(?=[^a-z]|$|(?:r|round)[0-9])")
_NUMBER = re.compile("(?<![0-9])[0-9]{1,7}(?![0-9])")


@dataclass(frozen=True)
class ArmLabel:
    """A parsed experiment label such as `rk-7-high`: its arm, and what may be its round number."""

    arm: int  # An index into `ARMS`.
    numbers: tuple[int, ...]  # The numbers in the label, the likeliest round first.
    is_plain: bool = True  # False if that number ends a word, as in `v2`.


def had_no_floors(batch: Auctions) -> Flags:
    """Flag the auctions for which Prebid had no floors. They belong to no arm."""
    return np.zeros(len(batch), bool) if batch.arm is None else (batch.arm == NO_FLOORS).to_numpy()


def read_label(text: str) -> ArmLabel | None:
    """Parse a label such as `low-7` into arm and round, or None unless it has exactly one arm.

    The arm's name must not be inside a longer word: `lowr7` counts, but `slow` does not.
    """
    text = text.lower()
    found = list(_AS_A_WORD.finditer(text))
    if len({match[0] for match in found}) != 1:
        return None
    arm = found[-1]

    def rank(number: re.Match[str]) -> tuple[bool, bool, int]:
        """Rank a number by how likely it is to be the round. The lowest rank is the likeliest.

        A number marked with `r` or `round` comes first, and one that ends a word, as in `v2`, last.
        Otherwise the nearest to the arm wins, and one after the arm beats one before it.
        """
        before = text[: number.start()]
        marked = re.search(f"(?:^|[^a-z]|{_ARM})(?:r|round)[^a-z0-9]?$", before)
        ends_a_word = before[-1:].isalpha() and number.start() != arm.end()
        distance = max(2 * (number.start() - arm.end()), 2 * (arm.start() - number.end()) + 1)
        return not marked, ends_a_word and not marked, distance

    numbers = sorted(_NUMBER.finditer(text), key=rank)
    is_plain = not numbers or not rank(numbers[0])[1]
    return ArmLabel(ARMS.index(arm[0]), tuple(int(each[0]) for each in numbers), is_plain)
