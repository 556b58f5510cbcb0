"""Parses numbers as people write them: decimal commas, currency signs, and lists in one cell.

The style of a column is decided once, from its first rows.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, filled, round_sig, without_name
from reservekit.core.errors import InputError, quoted
from reservekit.logs.parse.keys import PADDING, as_text

MISSING = ["", "na", "n/a", "#n/a", "null", "none", "nan", "<na>", "\\n"]
_NO_BID = (
    r"(?i)^(?:[-\u2013\u2014]+|nb|nil|no[ _-]?(?:bids?|fill|response|floor|reserve|minimum)|"
    r"pass(?:ed|back)?|time(?:d)?[ _-]?out|unsold|undefined)$"
)

_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|[A-Z]{3}|kr\.?|zł|Kč|Ft|Fr\.?|Rs\.?|usd|eur|gbp)"
_AMOUNT = (
    rf"^(?<sign>[-+−]?)\s*(?<before>{_CURRENCY})?\s*(?<late_sign>[-+−]?)"  # noqa: RUF001
    rf"(?<digits>[0-9.,](?:[0-9.,\s'’]*[0-9.,])?(?:[eE][-+]?[0-9]+)?)\s*(?<after>{_CURRENCY})?$"  # noqa: RUF001
)
_SAME_CURRENCY = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "₹": "INR", "¥": "JPY"}
_SAME_CURRENCY |= {"R$": "BRL", "C$": "CAD", "CA$": "CAD", "A$": "AUD", "AU$": "AUD", "₩": "KRW"}
_SAME_CURRENCY |= {"zł": "PLN", "Kč": "CZK", "Ft": "HUF", "₽": "RUB", "₺": "TRY", "₴": "UAH"}
_SAME_CURRENCY |= {"₪": "ILS", "฿": "THB", "₫": "VND", "NZ$": "NZD", "HK$": "HKD", "S$": "SGD"}
_AMBIGUOUS = r"^[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1,234 may be 1234 or 1.234.

EXACT_LIMIT = 2.0**53  # Above this, a float cannot hold every integer.
_LONG = r"^[^eE]*[1-9](?:[.,]?[0-9]){16,}[1-9][^eE]*$"  # More digits than a float holds.
_LONG_BYTES = 18
_KEPT_DIGITS = 15

_BRACKETED = r"^(?:\[.*\]|\{.*\}|c\(.*\)|\(.*,.*\))$"
_SEVERAL = r"[0-9][^;|,\s]*\s*[;|,\s]\s*[^;|,\s]*[0-9]"


@dataclass(frozen=True)
class Numbers:
    """A column of cells parsed as numbers, with any currency signs that they carried."""

    values: Floats  # NaN where a cell is missing or unreadable.
    unreadable: Flags | None = None
    currencies: Mapping[str, Ints] = field(default_factory=dict)  # The rows that have each sign.

    @property
    def readable_count(self) -> int:
        return int(np.count_nonzero(np.isfinite(self.values)))

    @property
    def unreadable_count(self) -> int:
        return 0 if self.unreadable is None else int(np.count_nonzero(self.unreadable))


@dataclass(frozen=True)
class NumberStyle:
    """How a column writes its numbers: the decimal mark and the use of thousands separators."""

    decimal: str = "."
    grouped: bool = False  # Whether `1,234` is known to have a thousands separator.
    long: bool = False  # Whether some cells have more digits than a float holds.

    def read(self, column: pl.Series, no_bid: bool = False) -> Numbers:
        """Parse a column as numbers. With `no_bid`, words like `timeout` count as missing."""
        column = without_name(column)
        if column.dtype == pl.Float64 or column.dtype.is_integer() or column.dtype == pl.Null:
            return Numbers(filled(column.cast(pl.Float64), np.nan))
        # Going through text turns a Float32 or Decimal 0.7 into the double nearest to 0.7.
        text = column.cast(pl.String) if column.dtype.is_numeric() else column
        text = text if text.dtype == pl.String else as_text(text)
        plain = text
        if self.decimal == "," and not column.dtype.is_numeric():
            plain = text.str.replace_many([".", ","], ["?", "."])
        quick = plain.cast(pl.Float64, strict=False)
        if quick.null_count() == text.null_count():
            return Numbers(filled(quick, np.nan))
        values = quick.to_numpy(writable=True)
        rest = np.flatnonzero((quick.is_null() & text.is_not_null()).to_numpy())
        cells = _split_amounts(text.gather(rest))
        read = cells.select(self._value()).to_series()
        values[rest] = read.to_numpy()
        unreadable = np.zeros(len(values), bool)
        missing = cells["missing"] | cells["no_bid"] if no_bid else cells["missing"]
        unreadable[rest] = (read.is_null() & ~missing).to_numpy()
        found = pl.when(read.is_not_null()).then(pl.coalesce("before", "after"))
        signs = cells.select(found).to_series()
        distinct = signs.drop_nulls().unique().sort()
        currencies = {sign: rest[signs.eq_missing(sign).to_numpy()] for sign in distinct}
        return Numbers(values, unreadable, currencies)

    def _value(self) -> pl.Expr:
        digits, thousands = pl.col("digits"), "," if self.decimal == "." else "."
        valid = digits.str.contains(_grammar(self.decimal))
        if not self.grouped:
            valid &= ~(digits.str.contains(_AMBIGUOUS) & digits.str.contains(f"[{thousands}]"))
        bare = digits.str.replace_all(rf"[{thousands}\s'’]", "").str.replace(",", ".")  # noqa: RUF001
        negative = (pl.col("sign") + pl.col("late_sign")).str.contains("[-−]")  # noqa: RUF001
        number = bare.cast(pl.Float64, strict=False)
        return pl.when(valid).then(pl.when(negative).then(-number).otherwise(number))


def decide_style(
    column: pl.Series,
    others: Sequence[pl.Series],
    decimal: str | None,
    delimiter: object,
    name: str,
) -> NumberStyle:
    """Infer a column's decimal and thousands marks, from the `others` columns if it is unclear."""
    long = _has_long_cells(column)
    if column.dtype != pl.String:
        return NumberStyle(long=long)
    if decimal is not None:
        return NumberStyle(decimal, grouped=True, long=long)
    digits = _digits(column)
    unclear = digits.filter(digits.str.contains(_AMBIGUOUS))
    shown = _decimal_shown(digits)
    if shown is None and (texts := [other for other in others if other.dtype == pl.String]):
        shown = _decimal_shown(pl.concat([_digits(other) for other in texts]))
    # A program that writes 900 without decimals does not write 1.25 as 1.250.
    mixed = unclear.str.ends_with("0").any() and digits.str.contains(r"^[1-9][0-9]{0,2}$").any()
    foreign = delimiter == ";" or unclear.str.contains(",").any() or mixed
    if shown is None and len(unclear) and foreign:
        raise InputError(
            f"{name}: {quoted(unclear[0])} in column {quoted(column.name)} could have a decimal "
            "mark or a thousands separator",
            "Say which mark is the decimal one, with --decimal . or --decimal ,",
        )
    shown = shown or "."
    thousands = "," if shown == "." else "."
    sound = digits.filter(digits.str.contains(_grammar(shown)))
    return NumberStyle(shown, bool(sound.str.contains(thousands, literal=True).any()), long)


def read_with_either_mark(cells: pl.Series, no_bid: bool = True) -> Iterator[Numbers]:
    """Yield a column parsed twice: with a decimal point, and then with a decimal comma."""
    return (NumberStyle(mark, grouped=True).read(cells, no_bid) for mark in ".,")


def currency_code(text: str) -> str:
    return _SAME_CURRENCY.get(text, text.upper())


def _grammar(decimal: str) -> str:
    thousands = "," if decimal == "." else "."
    western = rf"[1-9][0-9]{{0,2}}(?:[{thousands}\s'’][0-9]{{3}})+"  # noqa: RUF001
    indian = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    whole = rf"(?:[0-9]+|{western}{indian})"
    return rf"^(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


def _split_amounts(text: pl.Series) -> pl.DataFrame:
    text = text.str.strip_chars(PADDING + "\t")
    missing = text.str.to_lowercase().is_in(MISSING).alias("missing")
    parts = text.str.extract_groups(_AMOUNT).struct.unnest()
    return parts.with_columns(missing, no_bid=text.str.contains(_NO_BID))


def _digits(column: pl.Series) -> pl.Series:
    """Return a column's distinct numbers as text, without currency, plus or minus signs."""
    cells = without_name(column).drop_nulls().unique(maintain_order=True)
    if cells.cast(pl.Float64, strict=False).has_nulls():
        return _split_amounts(cells)["digits"].drop_nulls()
    return cells.str.strip_chars_start(" +-")


def _decimal_shown(digits: pl.Series) -> str | None:
    point, comma = (digits.str.contains(_grammar(mark)) for mark in ".,")
    points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
    return None if points == commas == 0 else "." if points >= commas else ","


def has_long_numbers(column: pl.Series) -> bool:
    """Whether a float column has values too large to be exact, and must be re-read as text."""
    return column.dtype == pl.Float64 and bool((without_name(column).max() or 0) >= EXACT_LIMIT)  # type: ignore[operator]


def _has_long_cells(head: pl.Series) -> bool:
    if head.dtype not in (pl.String, pl.Decimal):
        return False
    text = without_name(head).cast(pl.String)
    return bool(text.filter(text.str.len_bytes() >= _LONG_BYTES).str.contains(_LONG).any())


def rounded_down(values: Floats, cells: pl.Series, decimal: str, long: bool) -> Floats:
    """Where parsing rounded a price up, as with a 20-digit bid, use the next lower float.

    Otherwise a reserve set at the parsed price would reject the bid that it came from.
    """
    if cells.dtype.is_float() or not (long or (values >= EXACT_LIMIT).any()):
        return values
    text = without_name(cells).cast(pl.String)
    suspect = (values >= EXACT_LIMIT) | (
        long & text.str.contains(_LONG).fill_null(False).to_numpy()
    )
    rows, values = np.flatnonzero(suspect & np.isfinite(values) & (values > 0)), values.copy()
    mark = decimal if cells.dtype == pl.String else "."
    others = re.compile(rf"^\D*[^\d{mark}]|[^\d{mark}]|[{mark}]\D*$")
    for row, cell, value in zip(rows, text.gather(rows), values[rows].tolist(), strict=True):
        if re.search(r"\d[eE][-+]?\d", cell):
            continue
        digits = others.sub("", cell).replace(mark, ".")
        logged = Decimal(digits)
        if value >= EXACT_LIMIT:
            above = max(Decimal(value), Decimal(repr(value))) > logged
        else:  # A cell that spells out a float's exact digits is that float.
            places = len(digits.partition(".")[2])
            above = Decimal(repr(value)) > logged and f"{value:.{places}f}" != digits
        if above:
            values[row] = math.nextafter(value, 0)
    return values


def scaled(values: Floats, scale: Floats | float) -> Floats:
    """Multiply prices by `scale` and round to 15 digits, so that 70,000 micros are exactly 0.07.

    A price with more than 15 digits is first rounded down, never up.
    """
    if np.all(scale == 1):
        return values
    if (long := (values >= 10.0**_KEPT_DIGITS) & np.isfinite(values)).any():
        step = 10.0 ** (np.floor(np.log10(np.where(long, values, 1.0))) - _KEPT_DIGITS + 1)
        cut = round_sig(np.floor(values / step) * step, _KEPT_DIGITS)
        values = np.where(long & (round_sig(values, _KEPT_DIGITS) > values), cut, values)
    return round_sig(values * scale, _KEPT_DIGITS)


def list_separator(head: pl.Series) -> str | None:
    """Return the separator if the cells hold lists such as `[3.1, 2.5]` or `3.1;2.5`, else None."""
    if isinstance(head.dtype, pl.List | pl.Array):
        return ","
    if head.dtype != pl.String or not head.cast(pl.Float64, strict=False).has_nulls():
        return None
    cells = as_text(head)
    cells = cells.filter(cells != "").head(2000)
    several = cells.filter(cells.str.contains(_SEVERAL))
    for mark in ".,":
        unreadable = NumberStyle(mark, grouped=True).read(several).unreadable
        several = several.clear() if unreadable is None else several.filter(unreadable)
    # A few such cells are bad data in a column of single bids, and are refused later.
    if 5 * max(len(several), int(cells.str.contains(_BRACKETED).sum())) <= len(cells):
        return None
    return next((mark for mark in ";|," if cells.str.contains(mark, literal=True).any()), " ")


def split_lists(column: pl.Series, separator: str) -> tuple[pl.Series, pl.Series]:
    """Split list cells. Return all items, and the number per cell, where an empty cell has one."""
    if isinstance(column.dtype, pl.List | pl.Array):
        lists = column.cast(pl.List(column.dtype.inner))
        items = lists.explode(empty_as_null=True, keep_nulls=True)
        return items, lists.list.len().fill_null(1).clip(1)
    inner = as_text(column).str.replace(r"(?s)^(?:c?\(|[\[{])(.*)[\]})]$", "$1").str.strip_chars()
    if separator == " ":
        inner = inner.str.replace_all(r"[\s,]+", " ")
    lists = inner.str.split(separator)
    items = lists.explode(empty_as_null=True, keep_nulls=True).str.strip_chars(" \"'")
    return items, lists.list.len().clip(1)
