"""`--since` and `--until` as seconds. `--help` reads this, so it imports nothing heavy."""

import math
import re
import time
from datetime import UTC, datetime
from typing import NamedTuple

from reservekit.core.errors import UsageError, quoted, require

DAY = 86_400.0

_UNITS = {"h": 3600.0, "d": DAY, "w": 7 * DAY}
_AGE = re.compile(r"(last-)?([0-9]{1,6}(?:\.[0-9]+)?)([hdw])")
_NUMBER = re.compile(r"[0-9]{1,19}(?:\.[0-9]+)?")


class Period(NamedTuple):
    """From `since` up to but not including `until`.

    `last` is a length counted back from the log's end, and is None once that end is known.
    """

    since: float = -math.inf
    until: float = math.inf
    last: float | None = None

    @staticmethod
    def of(since: object, until: object) -> "Period":
        now, age = time.time(), _AGE.fullmatch(str(since))
        end = math.inf if until is None else _instant(str(until), "--until", now)
        if age and age[1]:
            require(float(age[2]) > 0, f"--since {since} leaves no time at all")
            return Period(until=end, last=float(age[2]) * _UNITS[age[3]])
        start = -math.inf if since is None else _instant(str(since), "--since", now)
        require(start < end, "--since must come before --until", "--until itself is left out.")
        return Period(start, end)

    @property
    def is_open(self) -> bool:
        return self == Period()

    def misses(self, first: float, last: float) -> bool:
        """Whether it holds no time from the first to the last, both included."""
        return last < self.since or first >= self.until

    def ending_at(self, end: float, day: float = DAY) -> "Period":
        """With `last` counted back from a log's end. Whole days begin at midnight."""
        if self.last is None:
            return self
        until, days = min(self.until, math.nextafter(end, math.inf)), self.last / DAY
        if days % 1:
            return Period(until - days * day, until)
        return Period((math.ceil(until / day) - days) * day, until)


def _instant(text: str, option: str, now: float) -> float:
    if (age := _AGE.fullmatch(text)) and not age[1]:
        return now - float(age[2]) * _UNITS[age[3]]
    if _NUMBER.fullmatch(text) and not re.fullmatch("(19|20)[0-9]{6}", text):
        return float(text) / 1000.0 ** sum(float(text) >= bound for bound in (1e11, 1e14, 1e17))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        ages = "7d or 36h" + ", or last-7d for the log's own last days" * (option == "--since")
        raise UsageError(
            f"{option} cannot be {quoted(text)}",
            f"Give a date such as 2026-01-05, a time such as 2026-01-05T06:00, or an age: {ages}.",
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
