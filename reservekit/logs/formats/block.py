"""Rows as a format hands them over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints

LINE_BITS = 40
"""Where the lines of several files meet, each has the number of its file above this many bits."""

L = TypeVar("L", int, Ints)


def line_of(origin: L) -> L:
    """Without the number of its file."""
    return origin & (2**LINE_BITS - 1)


@dataclass(frozen=True)
class Fault:
    """Why a row cannot be used."""

    line: int
    cause: str
    remedy: str


@dataclass(frozen=True)
class Block:
    """Some rows, the line that each begins on, and the rows that could not be split in cells.

    `padded` is false if no cell has a space in it. A column that is in `dictionaries` holds
    places in its dictionary, and not the values. The place past its end is a missing value.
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
    """A block whose rows follow one another from this line."""
    return Block(frame, np.arange(first, first + frame.height))


def columns_of(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Like `select`, but a name such as `*` or `^a$` is only a name."""
    return pl.DataFrame([frame.get_column(name) for name in names])
