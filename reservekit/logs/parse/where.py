"""`--where`: an SQL condition on the rows as they are logged.

Text files have no types, so each column that the condition names is tried as what its first
rows suggest, and then as text or a number, until the condition makes sense.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags
from reservekit.core.errors import UsageError
from reservekit.logs.columns.names import require_column
from reservekit.logs.formats.source import Source
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import NumberStyle, decide_style
from reservekit.logs.parse.times import ISO, TimeStyle, day_formats, decide_time_style

_REMEDY = """Write a condition on one row, as in --where "country = 'US' AND bid < 50"."""
_MOST_TRIALS = 500
_TRUTH = {"true": True, "false": False, "t": True, "f": False, "1": True, "0": False}


@dataclass(frozen=True)
class _Operand:
    """A column as the condition sees it: `as-is`, `number`, `integer`, `flag`, `time`, `text`."""

    name: str
    column: str
    kind: str
    number: NumberStyle = NumberStyle()  # noqa: RUF009
    time: TimeStyle = TimeStyle()  # noqa: RUF009

    def read(self, frame: pl.DataFrame) -> tuple[pl.Series, Flags | None]:
        """The values, and which cells are not of this kind."""
        cells = frame.get_column(self.column)
        if self.kind == "as-is":
            return cells, None
        if self.kind == "number":
            numbers = self.number.read(cells)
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
    condition: str
    operands: tuple[_Operand, ...]

    @property
    def columns(self) -> list[str]:
        return [operand.column for operand in self.operands]

    def apply(self, frame: pl.DataFrame) -> tuple[Flags, dict[str, Flags]]:
        """Which rows match, and by column, the rows left undecided by an unreadable cell."""
        read = [operand.read(frame) for operand in self.operands]
        values = {op.name: cells for op, (cells, _) in zip(self.operands, read, strict=True)}
        try:
            result = _evaluate(self.condition, values)
        except pl.exceptions.PolarsError as error:
            raise _unusable(error) from None
        unknown = result.is_null().to_numpy()
        undecided = {
            operand.column: unreadable & unknown
            for operand, (_, unreadable) in zip(self.operands, read, strict=True)
            if unreadable is not None
        }
        return result.fill_null(False).to_numpy(), undecided


def named_columns(condition: str | None) -> list[str]:
    """The columns that a condition names, as it spells them."""
    if condition is None:
        return []
    try:
        pl.sql_expr(condition)
        names = list(dict.fromkeys(pl.sql_expr(f"({condition}\n)").meta.root_names()))
    except pl.exceptions.PolarsError as error:
        raise _unusable(error) from None
    if not names:
        raise UsageError("--where names no column", _REMEDY)
    return names


def plan_filter(source: Source, options: LogOptions) -> RowFilter | None:
    if options.where is None:
        return None
    columns = {
        name: require_column(source, name, "--where (text takes single quotes)")
        for name in named_columns(options.where)
    }
    head = source.head(list(dict.fromkeys(columns.values())))
    choices = [_kinds(name, head.get_column(columns[name]), source, options) for name in columns]
    failure: Exception = ValueError("it is not true or false for each row")
    for operands in itertools.islice(itertools.product(*choices), _MOST_TRIALS):
        values = {operand.name: operand.read(head.head(20))[0] for operand in operands}
        try:
            result = _evaluate(options.where, values)
        except pl.exceptions.PolarsError as error:
            failure = error
            continue
        if result.dtype == pl.Boolean:
            _refuse_aggregates(options.where)
            return RowFilter(options.where, operands)
    raise _unusable(failure)


def _kinds(name: str, head: pl.Series, source: Source, options: LogOptions) -> list[_Operand]:
    """The ways to read a column, the likeliest first."""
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


def _refuse_aggregates(condition: str) -> None:
    """An average or a rank would be taken over each batch, and so depend on the row order."""
    tree = pl.sql_expr(f"({condition}\n)").meta.serialize(format="json")
    if any(f'{{"{node}":' in tree for node in ("Agg", "Over", "Window")) or '"Len"' in tree:
        raise UsageError("--where cannot use an aggregate or a window", _REMEDY)


def _unusable(error: Exception) -> UsageError:
    return UsageError(f"--where cannot be used: {str(error).splitlines()[0].rstrip('.')}", _REMEDY)
