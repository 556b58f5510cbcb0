"""Columns from records that are Python objects. Every value is handed on as text."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from reservekit.logs.formats.block import Block, Fault
from reservekit.logs.formats.nested.paths import (
    ColumnPath,
    Extracted,
    Record,
    Steps,
    assembled,
)

_MISSHAPEN = object()


@dataclass(frozen=True)
class RecordBatch:
    """Some records, the line that each begins on, and what could not be read as a record."""

    records: list[Record]
    lines: Sequence[int]
    faults: Sequence[Fault] = ()

    @staticmethod
    def joined(batches: Iterable["RecordBatch"]) -> "RecordBatch":
        records: list[Record] = []
        lines: list[int] = []
        faults: list[Fault] = []
        for batch in batches:
            records += batch.records
            lines += batch.lines
            faults += batch.faults
        return RecordBatch(records, lines, faults)


def block_of(batches: Iterable[RecordBatch], wanted: Mapping[str, ColumnPath]) -> Block:
    """The first column's path decides which lists give a row for each element.

    Each batch is let go before the next is asked for.
    """
    spine = next(iter(wanted.values())).lists
    starts = [0, *map(len, spine)]
    depths = {name: path.level_on(spine) for name, path in wanted.items()}
    sizes: list[list[int]] = [[] for _ in spine]
    cells: dict[str, list[Any]] = {name: [] for name in wanted}
    lines: list[int] = []
    faults: list[Fault] = []
    for batch in batches:
        levels: list[list[Any]] = [batch.records]
        for start, steps, counts in zip(starts, spine, sizes, strict=False):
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
    return assembled(columns, [np.array(counts, np.int64) for counts in sizes], block)


def _values(objects: list[Any], steps: Steps) -> list[Any]:
    for key in steps:
        objects = [each.get(key) if type(each) is dict else _inside(each, key) for each in objects]
    return objects


def _inside(value: Any, key: str) -> Any:
    """For what is not an object. A list of one object stands for that object."""
    if type(value) is list and len(value) == 1 and type(value[0]) is dict:
        return value[0].get(key)
    return None if value in (None, "", []) else _MISSHAPEN


def _column(values: list[Any], level: int) -> Extracted:
    texts = [each if each is None or type(each) is str else text_of(each) for each in values]
    try:
        cells = pl.Series(texts, dtype=pl.String)
    except UnicodeError:  # JSON can spell half of a surrogate pair.
        whole = [each and each.encode(errors="backslashreplace").decode() for each in texts]
        cells = pl.Series(whole, dtype=pl.String)
    if _MISSHAPEN not in values:
        return Extracted(cells, level)
    return Extracted(cells, level, np.array([each is _MISSHAPEN for each in values]))


def text_of(value: Any) -> str | None:
    """A number is spelt as polars spells it, so that a key is the same whichever parser read it."""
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
