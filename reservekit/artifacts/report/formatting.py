"""Numbers, prices, periods and users' text, formatted for people to read."""

import re
from collections.abc import Iterable, Sequence
from typing import cast

from reservekit.core.reports.live import AUCTIONS_IN_A_PRICE
from reservekit.core.reports.shared import Input, Lift, Report, Revenue

MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)

_LONGEST_KEY = 80
_RESERVE_DECIMALS = 6
_CHANGE_COLUMN = re.compile(r"(\w+_)?lift(_low|_high)?")
_SHARE_COLUMN = re.compile(r"(\w+_)?(share|share_of_best|sell_through)|detected|shows_loss")


def amount(value: float) -> str:
    """Format a number with two decimals, or with four significant digits if it is under 1."""
    return f"{value:,.2f}" if abs(value) >= 1 or value == 0 else f"{value:.4g}"


def price(value: float) -> str:
    """Format a reserve with two decimals or more, never rounded, since someone may copy it."""
    return f"{value:.2f}" if round(value, 2) == value else repr(value)


def money(value: float, currency: str | None) -> str:
    figure = f"{value:,.0f}" if abs(value) >= 1000 else amount(value)
    return f"{figure} {currency}" if currency else figure


def count(value: float) -> str:
    return f"{value:,.0f}"


def share(value: float) -> str:
    return f"{value:.1%}"


def change(value: float) -> str:
    return f"{value:+.2%}"


def bounds(interval: Sequence[float]) -> str:
    return " to ".join(map(change, interval))


def lift(value: float | None, interval: Sequence[float] | None = None) -> str:
    if value is None:
        return "no lift can be given"
    return change(value) + (f" (95% interval {bounds(interval)})" if interval else "")


def lift_of(section: Lift | Revenue) -> str:
    """Format the lift in one section of a report, with its interval if it has one."""
    return lift(section["lift"], section.get("lift_ci95"))


def log_read(report: Report) -> Input | None:
    """Return the report's `input` section if the command read a log of bids, or else None."""
    read = cast("Input | None", report.get("input"))
    return read if read and "bids" in read else None


def as_price(value: float, report: Report) -> str:
    """Format a reserve, a bid or one auction's revenue, with the log's currency if it is known."""
    read = log_read(report)
    return f"{amount(value)} {read['currency']}" if read and read["currency"] else amount(value)


def in_money(value: float, report: Report) -> float:
    """Turn a sum of a log's prices into money, which is a thousandth of it if they are CPM."""
    read = log_read(report)
    return value / AUCTIONS_IN_A_PRICE[read.get("prices", "each") if read else "each"]


def total(value: float, report: Report) -> str:
    """Format a sum of prices as money, with no currency."""
    return amount(in_money(value, report))


def as_total(value: float, report: Report) -> str:
    """Format a sum of prices as money, with the log's currency if it is known."""
    return as_price(in_money(value, report), report)


def period_of(read: Input) -> str | None:
    """Format a log's first and last day in UTC, or the range of its times if they are numbers."""
    if not (period := read.get("period")):
        return None
    ends = [period["start"], period["end"]]
    span = list(dict.fromkeys(end.partition("T")[0] for end in ends))
    if all("T" in end for end in ends):
        return "files dated " * (period["time_column"] is None) + " to ".join(span)
    return f"time{'s' * (len(span) > 1)} {' to '.join(span)}"


def cell_text(column: str, value: object) -> str:
    """Format one value of a result table, as a percentage if its column is a lift or a share."""
    if not isinstance(value, float):
        return "" if value is None else printable(str(value))
    if column == "reserve":
        if not is_rounded(value):
            return str(value)
        return f"{value:.{_RESERVE_DECIMALS}{'f' if abs(value) >= 1 else 'g'}}"
    if _CHANGE_COLUMN.fullmatch(column):
        return change(value)
    if _SHARE_COLUMN.fullmatch(column) and 0 <= value <= 1:
        return share(value)
    return f"{value:,.2f}" if 1000 <= abs(value) < 1e15 else f"{value:.5g}"


def is_rounded(reserve: object) -> bool:
    """Return whether a reserve has so many digits that a displayed table must round it."""
    if not isinstance(reserve, float):
        return False
    shown = (round(reserve, _RESERVE_DECIMALS), float(f"{reserve:.{_RESERVE_DECIMALS}g}"))
    return reserve not in shown


def key_parts(cells: Iterable[object]) -> tuple[str, ...]:
    return tuple("(empty)" if cell in ("", None) else str(cell) for cell in cells)


def key_text(cells: Iterable[object]) -> str:
    """Join a row's key values into a label such as "top / mobile". Long values are shortened."""
    parts = key_parts(cells)
    return " / ".join(p if len(p) <= _LONGEST_KEY else p[: _LONGEST_KEY - 1] + "…" for p in parts)


def warning_label(code: str) -> str:
    return f"warning [{code}]:"


def printable(text: str, keep: str = "") -> str:
    """Escape unprintable characters, as in `\\x1b`. Those listed in `keep` are left alone."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)
