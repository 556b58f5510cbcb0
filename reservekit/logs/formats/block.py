"""`Block`, the batch of unparsed rows that every format yields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints

LINE_BITS = 40
"""One integer can name a file and a line: the low 40 bits are the line, and the rest the file."""

L = TypeVar("L", int, Ints)


def line_of(origin: L) -> L:
    """Extract the line number from an integer that packs a file number and a line number."""
    return origin & (2**LINE_BITS - 1)


@dataclass(frozen=True)
class Fault:
    """A row that cannot be used: its line, the reason, and what the user can do about it."""

    line: int
    cause: str
    remedy: str


@dataclass(frozen=True)
class Block:
    """A batch of a file's rows, with each row's line number and a list of the malformed rows.

    `padded` is False if no cell has spaces to trim. A column named in `dictionaries` is
    dictionary-encoded: it holds indices into the values listed there.
    """

    frame: pl.DataFrame
    lines: Ints
    faults: Sequence[Fault] = ()
    padded: bool = True
    dictionaries: Mapping[str, pl.Series] = field(default_factory=dict)

    def filter(self, keep: Flags) -> "Block":
        if keep.all():
            return self
        return replace(self, frame=self.frame.filter(pl.Series(keep)), lines=self.lines[keep])


def numbered(frame: pl.DataFrame, first: int) -> Block:
    """Wrap a frame as a `Block`, giving its rows the line numbers `first`, `first + 1`, etc."""
    return Block(frame, np.arange(first, first + frame.height))


def columns_of(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Select columns by exact name. Polars' `select` would take `*` or `^a$` as a pattern."""
    return pl.DataFrame([frame.get_column(name) for name in names])
