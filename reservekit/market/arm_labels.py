"""The names under which an ad server logs an experiment's arms, such as `low` or `rk-7-high`."""

import re
from dataclasses import dataclass

from reservekit.market.experiment import ARMS

_ARM = "|".join(ARMS)
_AS_A_WORD, _ANYWHERE = re.compile(f"(?<![a-z])(?:{_ARM})(?![a-z])"), re.compile(_ARM)
_NUMBER = re.compile("(?<![0-9])[0-9]{1,7}(?![0-9])")


@dataclass(frozen=True)
class ArmLabel:
    """`arm` is a place in `ARMS`. `numbers` may be its round, the nearest to the arm first."""

    arm: int
    numbers: tuple[int, ...]


def read_label(text: str) -> ArmLabel | None:
    """None unless the text names one arm. `slow` and `highlights` name none."""
    text = text.lower()
    found = list(_AS_A_WORD.finditer(text))
    if not found:  # As in `r7low` or `lowr7`, where only the round's own prefix touches the arm.
        found = [m for m in _ANYWHERE.finditer(text) if re.match("(r|round)[0-9]", text[m.end() :])]
    if len({match[0] for match in found}) != 1:
        return None
    arm = found[-1]

    def distance(number: re.Match[str]) -> tuple[int, int]:
        """One that is marked as a round comes first, and one after the arm beats one before it."""
        marked = re.search(f"(?:^|[^a-z]|{_ARM})(?:r|round)[^a-z0-9]?$", text[: number.start()])
        return not marked, max(
            2 * (number.start() - arm.end()), 2 * (arm.start() - number.end()) + 1
        )

    numbers = sorted(_NUMBER.finditer(text), key=distance)
    return ArmLabel(ARMS.index(arm[0]), tuple(int(each[0]) for each in numbers))
