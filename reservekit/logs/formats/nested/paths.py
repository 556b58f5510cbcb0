"""Dotted paths such as `bids.price`, and the flat columns that they select from nested data.

The data is either a typed frame with structs and lists, or records that are Python objects.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, without_name
from reservekit.core.errors import InputError, quoted
from reservekit.logs.formats.block import Block, Fault

DEPTH_LIMIT = 100
MOST_PATHS = 2_000
_MISSHAPEN = object()
_MISSHAPEN_PATH = (
    "its path meets text or a number where an object should be, or a list of several elements "
    "that the bids are not in"
)
_MEND_PATH = "Mend the record, or name a path that lies beside the bids or above them."

Record = dict[str, Any]
Steps = tuple[str, ...]


@dataclass(frozen=True)
class ColumnPath:
    """The sequence of keys that leads to a value in a nested record."""

    steps: Steps
    lists: tuple[Steps, ...] = ()  # Each prefix of `steps` that ends at a list of objects.

    def level_on(self, exploded: Sequence[Steps]) -> int:
        """Count the lists in `exploded`, each given by its keys, that this path lies inside."""
        return sum(len(at) < len(self.steps) and self.steps[: len(at)] == at for at in exploded)


@dataclass(frozen=True)
class _PathValues:
    """The values of one nested field, before they are repeated to give one per flat row."""

    cells: pl.Series
    level: int  # How many lists deep the values lie. At 0 there is one per record.
    misshapen: Flags | None = None  # Where the path led to no single value.


def paths_in(records: Iterable[Record]) -> dict[str, ColumnPath]:
    """Return the dotted path of every nested value in some records, the shallowest first."""
    found: dict[str, ColumnPath] = {}
    level: list[tuple[ColumnPath, list[Record]]] = [(ColumnPath(()), list(records))]
    for _ in range(DEPTH_LIMIT):
        deeper = []
        for path, objects in level:
            for key, values in _by_key(objects).items():
                steps = (*path.steps, key)
                inner = [value for value in values if type(value) is dict]
                listed = [x for v in values if type(v) is list for x in v if type(x) is dict]
                if inner or listed:
                    lists = (*path.lists, steps) if listed else path.lists
                    deeper.append((ColumnPath(steps, lists), inner + listed))
                elif path.steps and len(found) < MOST_PATHS:
                    found.setdefault(".".join(steps), ColumnPath(steps, path.lists))
        level = deeper
    return found


def _by_key(objects: list[Record]) -> dict[str, list[Any]]:
    values: dict[str, list[Any]] = {}
    for each in objects:
        for key, value in each.items():
            values.setdefault(str(key), []).append(value)
    return values


def _assemble_rows(columns: Mapping[str, _PathValues], sizes: Sequence[Ints], of: Block) -> Block:
    """Build flat rows from nested values, with one row per element of the innermost list.

    `sizes` has the list lengths at each depth. An empty list counts as one null element, so that an
    auction without bids keeps a row. `of` supplies the records' line numbers and errors.
    """
    owner: list[Ints | None] = [None]
    for size in reversed(sizes):
        parent = np.repeat(np.arange(len(size)), size)
        owner.insert(0, parent if owner[0] is None else parent[owner[0]])
    lines = of.lines if owner[0] is None else of.lines[owner[0]]
    series, faults, sound = [], list(of.faults), np.ones(len(lines), bool)
    for name, column in columns.items():
        rows = owner[column.level]
        series.append((column.cells if rows is None else column.cells.gather(rows)).alias(name))
        if (wrong := column.misshapen) is not None:
            wrong = (wrong if rows is None else wrong[rows]) & sound
            cause = f"{quoted(name)} has no one value: {_MISSHAPEN_PATH}"
            faults += [Fault(line, cause, _MEND_PATH) for line in lines[wrong].tolist()]
            sound &= ~wrong
    return Block(pl.DataFrame(series), lines, faults, dictionaries=of.dictionaries).filter(sound)


def too_deep(place: str) -> InputError:
    return InputError(
        f"{place} is nested deeper than the limit of {DEPTH_LIMIT} levels", "Flatten it."
    )


def paths_of(schema: Mapping[str, pl.DataType], name: str) -> dict[str, ColumnPath]:
    """Return the dotted path, such as `bids.price`, of every nested field in a polars schema."""

    def example(dtype: Any, depth: int) -> object:
        if depth > DEPTH_LIMIT:
            raise too_deep(name)
        if isinstance(dtype, pl.Struct):
            return {field.name: example(field.dtype, depth + 1) for field in dtype.fields}
        return [example(dtype.inner, depth + 1)] if isinstance(dtype, pl.List | pl.Array) else None

    return paths_in([{column: example(dtype, 2) for column, dtype in schema.items()}])


def unnested(block: Block, wanted: Mapping[str, ColumnPath]) -> Block:
    """Flatten polars structs into `wanted` columns, with a row per value of the first column."""
    exploded = next(iter(wanted.values())).lists
    sizes: dict[Steps, Ints] = {}
    columns = {}
    for name, path in wanted.items():
        cells, misshapen = without_name(block.frame.get_column(path.steps[0])), None
        for depth, key in enumerate(path.steps[1:], 1):
            if isinstance(cells.dtype, pl.List | pl.Array):
                cells = cells.cast(pl.List(cells.dtype.inner))
                size = cells.list.len().fill_null(1).clip(1).to_numpy().astype(np.int64)
                if path.steps[:depth] in exploded:
                    sizes[path.steps[:depth]] = size
                    cells = cells.explode(empty_as_null=True, keep_nulls=True)
                else:
                    misshapen = size > 1 if misshapen is None else misshapen | (size > 1)
                    cells = cells.list.first()
            cells = without_name(cells.struct.unnest().get_column(key))
        columns[name] = _PathValues(cells, path.level_on(exploded), misshapen)
    return _assemble_rows(columns, [sizes[steps] for steps in exploded], block)


@dataclass(frozen=True)
class RecordBatch:
    """Decoded records with their line numbers, and an error for each line that was malformed."""

    records: list[Record] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)


def records_in(batches: Iterable[RecordBatch]) -> list[Record]:
    return [record for batch in batches for record in batch.records]


def block_of(batches: Iterable[RecordBatch], wanted: Mapping[str, ColumnPath]) -> Block:
    """Flatten dicts into the `wanted` text columns, with a row per value of the first column."""
    exploded = next(iter(wanted.values())).lists
    starts = [0, *map(len, exploded)]
    depths = {name: path.level_on(exploded) for name, path in wanted.items()}
    sizes: list[list[int]] = [[] for _ in exploded]
    cells: dict[str, list[Any]] = {name: [] for name in wanted}
    lines: list[int] = []
    faults: list[Fault] = []
    for batch in batches:
        levels: list[list[Any]] = [batch.records]
        for start, steps, counts in zip(starts, exploded, sizes, strict=False):
            found = _values(levels[-1], steps[start:])
            lists = [each or [None] if type(each) is list else [each] for each in found]
            counts += map(len, lists)
            levels.append([element for each in lists for element in each])
        for name, level in depths.items():
            cells[name] += _values(levels[level], wanted[name].steps[starts[level] :])
        lines += batch.lines
        faults += batch.faults
    columns = {name: _column(cells[name], level) for name, level in depths.items()}
    block = Block(pl.DataFrame(), np.array(lines, np.int64), faults)
    return _assemble_rows(columns, [np.array(counts, np.int64) for counts in sizes], block)


def _values(objects: list[Any], steps: Steps) -> list[Any]:
    for key in steps:
        objects = [
            each.get(key) if type(each) is dict else _look_into(each, key) for each in objects
        ]
    return objects


def _look_into(value: Any, key: str) -> Any:
    """Return `value[0].get(key)` for a list of one dict, None if empty, or else `_MISSHAPEN`."""
    if type(value) is list and len(value) == 1 and type(value[0]) is dict:
        return value[0].get(key)
    return None if value in (None, "", []) else _MISSHAPEN


def _column(values: list[Any], level: int) -> _PathValues:
    texts = [each if each is None or type(each) is str else text_of(each) for each in values]
    try:
        cells = pl.Series(texts, dtype=pl.String)
    except UnicodeError:  # JSON can spell half of a surrogate pair.
        whole = [each and each.encode(errors="backslashreplace").decode() for each in texts]
        cells = pl.Series(whole, dtype=pl.String)
    misshapen = np.array([each is _MISSHAPEN for each in values]) if _MISSHAPEN in values else None
    return _PathValues(cells, level, misshapen)


def text_of(value: Any) -> str | None:
    """Convert a JSON or Avro value to text. Numbers are spelt as in polars, so that ids match."""
    if type(value) is float:
        return repr(value).removesuffix(".0")
    if value is None or value is _MISSHAPEN:
        return None
    if type(value) is int:
        return str(value)
    if type(value) is bool:
        return "true" if value else "false"
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=text_of)
    if isinstance(value, bytes):
        return value.decode() if value.isascii() else value.hex()
    if isinstance(value, Decimal):
        return f"{value:f}".rstrip("0").rstrip(".") if "." in f"{value:f}" else f"{value:f}"
    return value.isoformat() if isinstance(value, date) else str(value)
