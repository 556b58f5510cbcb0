"""Parses times into seconds since 1970. A column's format is decided from its first rows."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, without_name
from reservekit.core.errors import InputError, UsageError, quoted
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import MISSING, NumberStyle, decide_style
from reservekit.market.calendar import DAY

ISO = "%Y-%m-%d"

_CLOCKS = (" %H:%M:%S%.f", " %H:%M:%S%.f%#z", " %H:%M", " %H:%M%#z")
_CLOCKS_AM_PM = (" %I:%M:%S%.f %p", " %I:%M %p")
_DAYS = {
    ISO: r"\d{4}-\d\d?-",
    "%Y/%m/%d": r"\d{4}/",
    "%Y.%m.%d": r"\d{4}\.",
    "%Y%m%d": r"\d{8} ",
    **{
        f"%{first}{mark}%{second}{mark}%{year}": rf"\d\d?\{mark}\d\d?\{mark}\d{{{digits}}}\b"
        for year, digits in (("Y", 4), ("y", 2))
        for mark, first, second in ("/md", "/dm", "-md", "-dm", ".dm")
    },
    "%d %B %Y": r"\d\d? [A-Za-z]+ \d{4}",
    "%d-%B-%Y": r"\d\d?-[A-Za-z]+-\d{4}",
    "%d-%B-%y": r"\d\d?-[A-Za-z]+-\d\d\b",
    "%d/%B/%Y": r"\d\d?/[A-Za-z]+/\d{4}",
    "%B %d %Y": r"[A-Za-z]+ \d\d? \d{4}",
}
_CENTURY, _NO_CENTURY = r"(?:19[89]|20\d)", r"(?:1[0-8]|2[1-9])\d"
_COMPACT = [  # The first three digits, the length and the format of all-digit timestamps.
    (_CENTURY, 10, "%Y%m%d%H"),
    (_CENTURY, 12, "%Y%m%d%H%M"),
    (_CENTURY, 14, "%Y%m%d%H%M%S"),
    (_CENTURY, 17, "%Y%m%d%H%M%S%3f"),
    (_CENTURY, 20, "%Y%m%d%H%M%S%6f"),
    (_NO_CENTURY, 8, "%y%m%d%H"),
    (_NO_CENTURY, 12, "%y%m%d%H%M%S"),
]
_SERIAL_1970, _SERIAL_2000, _SERIAL_2100 = 25_569, 36_526, 73_051
_ROWS_TRIED, _NEARLY_ALL = 2_000, 0.9


@dataclass(frozen=True)
class TimeStyle:
    """How a column writes its times: as formatted text, an epoch or a spreadsheet date."""

    format: str | None = None  # A complete strptime format.
    day: str | None = None  # The format of the date alone, which any time of day may follow.
    number: NumberStyle = NumberStyle()
    per_second: float = 1.0  # For an epoch: 1 for seconds, 1000 for milliseconds and so on.
    is_serial: bool = False  # Whether the numbers are a spreadsheet's days since 1899.

    def read(self, column: pl.Series) -> Floats:
        """Parse a column into seconds since 1970, with NaN for a missing or unreadable cell."""
        column = without_name(column)
        if column.dtype in (pl.Date, pl.Datetime):
            return _seconds(column)
        if self.format is not None and self.format.endswith("%d%H"):
            # Polars cannot parse an hour without minutes.
            return _seconds(_strptime(as_text(column) + "00", self.format + "%M"))
        if self.format is not None:
            return _seconds(_strptime(as_text(column), self.format))
        if self.day is not None:
            return _read_days(_tidied(column), self.day)
        if column.dtype.is_temporal():
            column = column.to_physical()
        values = self.number.read(column).values
        values = np.where(np.isfinite(values), values, np.nan)
        if self.is_serial:
            return np.rint((values - _SERIAL_1970) * DAY)
        return values / self.per_second

    def in_other_units(self, column: pl.Series) -> Flags:
        """Flag the Unix times whose unit is unlike the rest, such as ms among seconds."""
        if column.dtype.is_temporal():
            return np.zeros(len(column), bool)
        values = self.number.read(column).values
        return np.isfinite(values) & (_per_second(values) != self.per_second)


def decide_time_style(column: pl.Series, given: str | None, name: str) -> TimeStyle:
    """Infer how a column writes times, unless a format is `given`. Errors cite the file `name`."""
    if column.dtype.is_temporal():
        return TimeStyle()
    if given is not None:
        return TimeStyle(day=given) if given in _DAYS else TimeStyle(format=given)
    if days := day_formats(column):
        if len(days) > 1:
            raise InputError(
                f"{name}: dates such as {quoted(without_name(column).drop_nulls()[0])} in column "
                f"{quoted(column.name)} could have the day or the month first",
                f"Say which, with --time-format '{days[0]}' or --time-format '{days[1]}'.",
            )
        return TimeStyle(day=days[0])
    if compact := _compact_format(column):
        return TimeStyle(format=compact)
    number = decide_style(column, [], None, None, name)
    values = number.read(column).values
    if _are_serials(values := values[np.isfinite(values)], column.name):
        return TimeStyle(number=number, is_serial=True)
    typical = float(np.median(values)) if len(values) else 0.0
    return TimeStyle(number=number, per_second=float(_per_second(np.array([typical]))[0]))


def _are_serials(values: Floats, name: str) -> bool:
    """Whether numbers are Excel dates. If all are whole, the column's name must contain `date`."""
    if not len(values) or not _SERIAL_2000 <= values.min() <= values.max() < _SERIAL_2100:
        return False
    seconds = values % 1 * DAY
    looks_like_date = seconds.any() or "date" in name.lower()
    return bool(looks_like_date and np.abs(seconds - np.rint(seconds)).max() < 0.05)


def _per_second(values: Floats) -> Floats:
    """Guess from its size whether each Unix time is in s, ms, us or ns, as 1, 1e3, 1e6 or 1e9."""
    return np.array([1, 1e3, 1e6, 1e9])[np.searchsorted([1e11, 1e14, 1e17], values, side="right")]


def _compact_format(column: pl.Series) -> str | None:
    """Return the format of all-digit timestamps such as 20131021192300738, or None."""
    if not (column.dtype.is_integer() or column.dtype in (pl.String, pl.Categorical)):
        return None
    text = as_text(without_name(column)[:_ROWS_TRIED])
    text = text.filter(~text.str.to_lowercase().is_in(MISSING))
    for start, length, pattern in _COMPACT:
        if len(text) and len(text[0]) == length and re.match(start, text[0]):
            fits = text.str.contains(rf"^{start}\d{{{length - 3}}}$").to_numpy()
            if (fits & np.isfinite(TimeStyle(format=pattern).read(text))).mean() >= _NEARLY_ALL:
                return pattern
    return None


def day_formats(column: pl.Series) -> list[str]:
    """Return the date formats that fit a column best, or [] if none fits over half its values."""
    if column.dtype not in (pl.String, pl.Categorical):
        return []
    text = _tidied(without_name(column).unique(maintain_order=True))
    text = text.filter(~text.str.to_lowercase().is_in(MISSING))
    read = {
        day: int(np.isfinite(_read_days(text, day)).sum())
        for day, shape in _DAYS.items()
        if text.head(20).str.contains(f"^{shape}").any()
    }
    most = max(read.values(), default=0)
    return [day for day, count in read.items() if count == most and 2 * most > len(text)]


def _tidied(column: pl.Series) -> pl.Series:
    """Normalize date text: one space before the time of day, and no weekday or `UTC`."""
    return (
        as_text(column)
        .str.replace(r"^(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? ", "")
        .str.replace(r"^([A-Za-z]+ \d\d?),", "$1")
        .str.replace(
            r"^(\d+[-/.]\w+[-/.]\d+|\d{8}|\w+ \w+ \d{4})(?:[T_:-]|,?\s+(?:at )?)(\d\d?:)", "$1 $2"
        )
        .str.replace(r"\s*(?:UTC|GMT)$", "")
        .str.replace(r"(:\d\d),(\d)", "$1.$2")
        .str.replace(r"\s+([+-]\d\d:?\d*)$", "$1")
        .str.replace(r"\s*([AaPp][Mm])$", " $1")
    )


def _read_days(text: pl.Series, day: str) -> Floats:
    seconds = np.full(len(text), np.nan)
    pending = np.flatnonzero(text.str.contains(f"^{_DAYS[day]}").to_numpy())
    for clock in (*_CLOCKS, *_CLOCKS_AM_PM, ""):
        if len(pending):
            seconds[pending] = _seconds(_strptime(text.gather(pending), day + clock))
            pending = pending[np.isnan(seconds[pending])]
    return seconds


def _strptime(text: pl.Series, pattern: str) -> pl.Series:
    try:
        return text.str.to_datetime(pattern, time_unit="us", strict=False)
    except pl.exceptions.PolarsError as error:
        raise UsageError(
            f"--time-format {pattern!r} cannot be used: {str(error).splitlines()[0]}",
            "Write it like '%d/%m/%Y %H:%M:%S'.",
        ) from None


def _seconds(times: pl.Series) -> Floats:
    return times.dt.epoch("us").cast(pl.Float64).to_numpy() / 1e6
