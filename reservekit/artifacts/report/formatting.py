"""Numbers, prices, periods and users' text, formatted for people to read."""

import re
from collections.abc import Sequence
from typing import cast

from reservekit.core.reports.shared import Input, Report


def amount(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 1 or value == 0 else f"{value:.4g}"


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def lift(value: float | None, interval: Sequence[float] | None = None) -> str:
    if value is None:
        return "no lift can be given"
    return f"{value:+.2%}" + (
        f" (95% interval {interval[0]:+.2%} to {interval[1]:+.2%})" if interval else ""
    )


def warning_label(code: str) -> str:
    return f"warning [{code}]:"


def printable(text: str, keep: str = "") -> str:
    """The text with anything that is not printable spelt out, as in `\\x1b`."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


_RESERVE_DECIMALS = 6
_CHANGE = re.compile(r"(\w+_)?lift(_low|_high)?")
_SHARE = re.compile(r"(\w+_)?(share|share_of_best|sell_through)|detected|shows_loss")


def cell_text(column: str, value: object) -> str:
    """A reserve is shown in full unless it is long, since someone may copy it."""
    if not isinstance(value, float):
        return "" if value is None else printable(str(value))
    if column == "reserve":
        if not is_long(value):
            return str(value)
        return f"{value:.{_RESERVE_DECIMALS}{'f' if abs(value) >= 1 else 'g'}}"
    if _CHANGE.fullmatch(column):
        return f"{value:+.2%}"
    if _SHARE.fullmatch(column) and 0 <= value <= 1:
        return f"{value:.1%}"
    return f"{value:,.2f}" if 1000 <= abs(value) < 1e15 else f"{value:.5g}"


def is_long(value: object) -> bool:
    """It has more decimals than are shown, and more significant digits too."""
    if not isinstance(value, float):
        return False
    return value not in (round(value, _RESERVE_DECIMALS), float(f"{value:.{_RESERVE_DECIMALS}g}"))


def log_read(report: Report) -> Input | None:
    """The report's `input`, if the command read a log of bids."""
    read = cast("Input | None", report.get("input"))
    return read if read and "bids" in read else None


def as_price(value: float, report: Report) -> str:
    """A reserve, a bid or what one auction earns, with the log's currency if that is known."""
    read = log_read(report)
    return f"{amount(value)} {read['currency']}" if read and read["currency"] else amount(value)


def as_total(value: float, report: Report) -> str:
    """A sum of prices. An ad server's are CPMs, whose sum is a thousand times the money."""
    read = log_read(report)
    is_cpm = bool(read and read["currency"] and read.get("preset"))
    return as_price(value, report) + " in summed CPMs" * is_cpm


def period_of(read: Input) -> str | None:
    """The first and the last day in UTC, if times were read. Some logs only number their times."""
    if not (period := read.get("period")):
        return None
    ends = [period["start"], period["end"]]
    span = list(dict.fromkeys(end.partition("T")[0] for end in ends))
    if all("T" in end for end in ends):
        return "files dated " * (period["time_column"] is None) + " to ".join(span)
    return f"time{'s' * (len(span) > 1)} {' to '.join(span)}"
