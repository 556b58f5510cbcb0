"""Evaluates `--where` and `--eligible`, which are SQL conditions on the rows as they were logged.

Text files have no types, so each column in the condition is tried as several types, the likeliest
first, until the condition is valid.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags
from reservekit.core.errors import UsageError, require
from reservekit.logs.columns.lookup import require_column
from reservekit.logs.formats.source import Source
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import NumberStyle, decide_style
from reservekit.logs.parse.times import ISO, TimeStyle, day_formats, decide_time_style

_EXAMPLES = {"--where": "country = 'US' AND bid < 50", "--eligible": "status = 'ok'"}
_MOST_CHARACTERS = 500_000
_MOST_OPERATORS = 500
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|(?<=[(,])\s*-(?=\d)""")
_OPERATOR = re.compile(r"\b(?:and|or|xor|is|in|like|ilike)\b|::|[-+*/%^&|<>=~]+", re.IGNORECASE)
_MOST_TRIALS = 500
_TRUTH = {"true": True, "false": False, "t": True, "f": False, "1": True, "0": False}


@dataclass(frozen=True)
class _Operand:
    """A column named in an SQL condition, and the type that its cells are converted to."""

    name: str
    column: str
    kind: str  # as-is, number, integer, flag, time or text
    number: NumberStyle = NumberStyle()
    time: TimeStyle = TimeStyle()

    def read(self, frame: pl.DataFrame) -> tuple[pl.Series, Flags | None]:
        """Return the column converted to its type, and flags for the cells that did not convert."""
        cells = frame.get_column(self.column)
        if self.kind == "as-is":
            return cells, None
        if self.kind == "number":
            numbers = self.number.read(cells, no_bid=True)
            return pl.Series(numbers.values, nan_to_null=True), numbers.unreadable
        text = as_text(cells).replace("", None)
        if self.kind == "flag":
            values = text.str.to_lowercase().replace_strict(_TRUTH, default=None)
        elif self.kind == "integer":
            values = text.cast(pl.Int128, strict=False)
        elif self.kind == "time":
            micros = pl.Series(np.rint(self.time.read(cells) * 1e6), nan_to_null=True)
            values = micros.cast(pl.Int64).cast(pl.Datetime("us"))
        else:
            values = text
        return values, (values.is_null() & text.is_not_null()).to_numpy()


@dataclass(frozen=True)
class RowFilter:
    """An SQL condition that is ready to be applied to blocks of rows."""

    condition: str
    operands: tuple[_Operand, ...]
    option: str
    parts: tuple["RowFilter", ...] = ()  # If there are any, they are applied instead.
    emptied: tuple[str, ...] = ()  # If there are any, a failing row stays but loses these cells.

    @property
    def columns(self) -> list[str]:
        return [operand.column for operand in self.operands]

    def apply(self, frame: pl.DataFrame) -> tuple[Flags, dict[str, Flags]]:
        """Return a mask of matching rows, and by column a mask of rows too garbled to test."""
        if not self.operands:
            return np.ones(frame.height, bool), {}
        read = [operand.read(frame) for operand in self.operands]
        values = {op.name: cells for op, (cells, _) in zip(self.operands, read, strict=True)}
        try:
            result = _evaluate(self.condition, values)
        except pl.exceptions.PolarsError as error:
            raise _unusable(error, self.option) from None
        unknown = result.is_null().to_numpy()
        undecided = {
            operand.column: unreadable & unknown
            for operand, (_, unreadable) in zip(self.operands, read, strict=True)
            if unreadable is not None
        }
        return np.broadcast_to(result.fill_null(False).to_numpy(), frame.height), undecided


def named_columns(condition: str | None, option: str = "--where") -> list[str]:
    """Return the column names that appear in an SQL condition."""
    if condition is None or _is_always_true(condition):
        return []
    return list(_parsed(condition, option)[0])


def _is_always_true(condition: str) -> bool:
    return condition.strip().lower() == "true"


@lru_cache(maxsize=4)
def _parsed(condition: str, option: str) -> tuple[tuple[str, ...], bool]:
    """Return an SQL condition's columns, and whether it has an aggregate or window function."""
    # Polars' parsing time grows with the cube of a condition's length, hence the limits.
    too_long = len(condition) > _MOST_CHARACTERS
    if too_long or len(_OPERATOR.findall(_QUOTED.sub("", condition))) > _MOST_OPERATORS:
        raise UsageError(
            f"{option} is past the limit of {_MOST_CHARACTERS:,} characters and "
            f"{_MOST_OPERATORS} operators",
            "Write a run of ORs as one IN (...), or filter the log beforehand.",
        )
    try:
        pl.sql_expr(condition)
        parsed = pl.sql_expr(f"({_with_paths(condition)}\n)").meta
    except pl.exceptions.PolarsError as error:
        raise _unusable(error, option) from None
    if not (names := tuple(dict.fromkeys(parsed.root_names()))):
        raise UsageError(f"{option} names no column", _remedy(option))
    tree = parsed.serialize(format="json")
    aggregates = any(f'{{"{node}":' in tree for node in ("Agg", "Over", "Window"))
    return names, aggregates or '"Len"' in tree


def _with_paths(condition: str) -> str:
    """Double-quote names such as `a.b` in an SQL condition, so that each is read as one column."""
    return re.sub(
        r"""('[^']*'|"[^"]*")|(?<![\w."])([^\W\d]\w*(?:\.[^\W\d]\w*)+)""",
        lambda found: found[1] or f'"{found[2]}"',
        condition,
    )


def one_of(column: str, values: Sequence[str]) -> str:
    """Write an SQL condition that is true where a column has one of the given values."""
    is_plain = re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)*", column, re.ASCII)
    name = column if is_plain else '"' + column.replace('"', '""') + '"'
    texts = ["'" + value.replace("'", "''") + "'" for value in values if value]
    tests = [f"{name} = {texts[0]}" if len(texts) == 1 else f"{name} IN ({', '.join(texts)})"]
    return " OR ".join(tests * bool(texts) + [f"{name} IS NULL"] * ("" in values))


def plan_filter(source: Source, options: LogOptions, option: str = "--where") -> RowFilter | None:
    """Prepare the condition of `--where` or `--eligible` for one file, if the user gave one."""
    if (given := options.where if option == "--where" else options.eligible) is None:
        return None
    if _is_always_true(given):
        return RowFilter(given, (), option)
    columns = {
        name: require_column(source, name, f"{option} (text takes single quotes)")
        for name in named_columns(given, option)
    }
    condition = _with_paths(given)
    head = source.head(list(dict.fromkeys(columns.values())))
    choices = [_kinds(name, head.get_column(columns[name]), source, options) for name in columns]
    failure: Exception = ValueError("it is not true or false for each row")
    for operands in itertools.islice(itertools.product(*choices), _MOST_TRIALS):
        values = {operand.name: operand.read(head.head(20))[0] for operand in operands}
        try:
            result = _evaluate(condition, values)
        except pl.exceptions.PolarsError as error:
            failure = error
            continue
        if result.dtype == pl.Boolean:
            # An average or a rank would be taken over each batch, and so depend on the row order.
            cause = f"{option} cannot use an aggregate or a window"
            require(not _parsed(given, option)[1], cause, _remedy(option))
            return RowFilter(condition, operands, option)
    raise _unusable(failure, option)


def _kinds(name: str, head: pl.Series, source: Source, options: LogOptions) -> list[_Operand]:
    """Return the types that a column could be read as, the likeliest first."""
    number, time = NumberStyle(), TimeStyle()
    if head.dtype in (pl.Date, pl.Datetime):
        kinds = ["time", "text"]
    elif head.dtype.is_integer() or head.dtype == pl.Boolean:
        kinds = ["as-is", "text", "flag"]
    elif head.dtype.is_numeric():
        kinds = ["number", "text"]
    elif days := day_formats(head):
        given = options.time_format if days != [ISO] else None
        time, kinds = decide_time_style(head, given, source.name), ["time", "text"]
    else:
        delimiter = source.dialect.get("delimiter")
        number = decide_style(head, [], options.decimal_mark, delimiter, source.name)
        values = number.read(head).values
        if as_text(head).str.contains(r"^-?\d{16,}$").any():
            kinds = ["integer", "text"]
        elif 2 * np.isfinite(values).sum() >= (as_text(head) != "").sum():
            kinds = ["number", "text", "flag"]
        else:
            kinds = ["text", "flag", "number"]
    return [_Operand(name, head.name, kind, number, time) for kind in kinds]


def _evaluate(condition: str, values: dict[str, pl.Series]) -> pl.Series:
    rows = pl.SQLContext(log=pl.DataFrame(values))
    return rows.execute(f"SELECT ({condition}\n) AS kept FROM log", eager=True).to_series()


def _unusable(error: Exception, option: str) -> UsageError:
    cause = str(error).splitlines()[0].rstrip(".")[:300]
    return UsageError(f"{option} cannot be used: {cause}", _remedy(option))


def _remedy(option: str) -> str:
    return f'Write a condition on one row, as in {option} "{_EXAMPLES[option]}".'
