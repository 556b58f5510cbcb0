"""The columns of the ledger's rows, their hashes, and `Spool`, which holds any number of rows.

A row is one bid, or one line of a log that has a whole auction on each. Rows that a correction
replaced are kept and are not `live`, so that a copy of them is known for what it is.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from enum import IntEnum, IntFlag
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, mix_bits
from reservekit.logs.parse.digests import digest_keys, digest_numbers
from reservekit.logs.parse.keys import encode
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.scratch import Offsets, ScratchFile

Table = TypeVar("Table", pl.DataFrame, pl.LazyFrame)

ROWS_AT_ONCE = 2**18
ROWS_IN_A_GROUP = 2**15
_BYTES_PER_CELL = 12

SCHEMA: dict[str, pl.DataType] = {
    # Which auction the row belongs to. `auction` is a number that the ledger gave it.
    **dict.fromkeys(("id", "sale", "auction"), pl.UInt64()),
    "start": pl.Float64(),
    "clock": pl.Int8(),
    "delivery": pl.UInt32(),  # The one in which the auction first came.
    # Where the row came from. A newer file has a higher number, and `name` is a hash of its name.
    "file": pl.UInt32(),
    "name": pl.UInt64(),
    "line": pl.Int64(),
    "edge": pl.Int8(),
    "whole": pl.Boolean(),  # Whether its line has the whole auction.
    "live": pl.Boolean(),
    # What it says. The keys follow, as `key 0` onward.
    **dict.fromkeys(("time", "price", "second", "floor", "paid", "value", "weight"), pl.Float64()),
    "standing": pl.Int8(),
    "unit": pl.UInt64(),
    **dict.fromkeys(("bidder", "arm", "rule"), pl.String()),
}
OPTIONAL_COLUMNS = ("floor", "arm", "paid", "value", "weight")
_PRICES = ("price", "second", "floor", "paid", "value", "weight", "standing")


class Dating(IntEnum):
    """How the time of an auction is known."""

    EXACT = 0
    DATE = 1  # A column has its date, or the number of its day.
    PATH = 2  # Its file's path has a date.
    CHANGE = 3  # It has the day on which its file was last changed.
    NONE = 4  # It came in a data frame with no times, and has the day on which it was added.


class Edge(IntFlag):
    """Marks the rows on a file's first and last lines, where an auction may be cut in two."""

    FIRST = 1
    LAST = 2


def key_columns(rows: pl.DataFrame) -> list[str]:
    return [name for name in rows.columns if name.startswith("key ")]


def conformed(rows: Table, keys: int) -> Table:
    """Return rows with all of the ledger's columns in order, and with null in those they lacked."""
    schema = SCHEMA | {f"key {at}": pl.String() for at in range(keys)}
    own = set(rows.collect_schema())
    return rows.select(
        (pl.col(name) if name in own else pl.lit(None)).cast(kind).alias(name)
        for name, kind in schema.items()
    )


def stacked(pieces: Sequence[pl.DataFrame], keys: int) -> pl.DataFrame:
    """Join pieces of rows, which may each lack some columns, into one that has them all."""
    return conformed(pl.concat(pieces, how="diagonal", rechunk=True), keys)


def without_unused(rows: pl.DataFrame) -> pl.DataFrame:
    """Drop the columns that are null in every row."""
    return pl.DataFrame([each for each in rows if each.null_count() < len(rows)])


def content_hashes(rows: pl.DataFrame, with_keys: bool = True) -> Digests:
    """Hash what each row says. Numbers are rounded, since a copy may store them less precisely.

    An empty cell hashes as a missing column does, and the hash is the same in every release.
    """
    total = np.zeros(len(rows), np.uint64)
    for name in ("time", *_PRICES, "bidder", "arm", *key_columns(rows) * with_keys):
        if (column := rows[name]).null_count() == len(rows):
            continue
        salt = digest_keys(pl.Series([name]))
        if column.dtype == pl.String:
            codes, texts = encode(column)
            own = np.where(
                (texts == "").to_numpy(), np.uint64(0), mix_bits(digest_keys(texts) ^ salt)
            )
            total += own[codes]
            continue
        numbers = column.cast(pl.Float64).to_numpy()
        with np.errstate(over="ignore"):
            numbers = np.floor(numbers) if name == "time" else numbers.astype(np.float32)
        own = mix_bits(digest_numbers(numbers.astype(np.float64)) ^ salt)
        is_said = np.isfinite(numbers) & ((numbers != 0) | (name == "value"))
        total += own * is_said
    return mix_bits(total)


class IdRange(NamedTuple):
    """A range of the hashes of auction ids: number `number` of `of`, which is a power of two."""

    number: int = 0
    of: int = 1

    @staticmethod
    def enough_for(rows: int, most: float = math.inf) -> "list[IdRange]":
        count = 2 ** max(0, math.ceil(math.log2(max(rows, 1) / min(ROWS_AT_ONCE, most))))
        return [IdRange(number, count) for number in range(count)]

    @property
    def holds(self) -> pl.Expr:
        width = 2**64 // self.of
        first, last = self.number * width, (self.number + 1) * width - 1
        return pl.col("id").is_between(pl.lit(first, pl.UInt64), pl.lit(last, pl.UInt64))

    def meets(self, other: "IdRange") -> bool:
        few, many = sorted((self, other), key=lambda each: each.of)
        return many.number * few.of // many.of == few.number


class Spool:
    """Rows that are filed by day and range of ids, and wait on disk if memory is short."""

    def __init__(self, budget: Budget) -> None:
        self.rows_at_once = budget.block_rows / 2  # How many of them can be merged together.
        self.counts = Counter[float]()  # Rows, by day.
        self._room, self._scratch = budget.partitions / 4, ScratchFile(budget.temp_dir)
        self._pieces: dict[float, list[tuple[IdRange, pl.DataFrame | Offsets]]] = defaultdict(list)

    def add(self, rows: pl.DataFrame, ids: IdRange, day: float = 0.0) -> None:
        rows = without_unused(rows)
        self.counts[day] += len(rows)
        self._room -= len(rows) * rows.width * _BYTES_PER_CELL
        self._pieces[day].append((ids, rows if self._room > 0 else self._scratch.put(rows)))

    def read(self, ids: IdRange, day: float = 0.0) -> list[pl.DataFrame]:
        """Return a day's rows in a range of ids. Those of one id keep the order they came in."""
        found = []
        for own, piece in self._pieces[day]:
            if own.meets(ids):
                rows = piece if isinstance(piece, pl.DataFrame) else self._scratch.get(piece)
                found.append(rows if own.of >= ids.of else rows.filter(ids.holds))
        return found

    def discard(self, ids: IdRange, day: float = 0.0) -> None:
        """Free the rows in a range of ids, which must not be narrower than those added."""
        self._pieces[day] = [each for each in self._pieces[day] if not each[0].meets(ids)]
