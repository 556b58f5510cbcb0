"""Parses and checks the values in a block of rows, and records the rows that cannot be used."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, without_name
from reservekit.core.errors import InputError, quoted
from reservekit.logs.columns.where import RowFilter
from reservekit.logs.formats.block import Block, Fault
from reservekit.logs.formats.source import Source
from reservekit.logs.parse.keys import as_text, encode
from reservekit.logs.parse.numbers import EXACT_LIMIT, Numbers, NumberStyle, rounded_down, scaled
from reservekit.logs.rows.stats import MOST_REJECTS_LISTED, ReadStats
from reservekit.market.policies.policy import Feature

_LARGEST = 1e50  # Sums of squares of numbers up to this size stay finite.
SKIP_REMEDY = " To leave out bad rows, pass --on-bad-rows skip."
_NUMBER_REMEDY = "Mend the cell, or say how numbers are written with --decimal."


class CellReader:
    """Reads the columns of one block of rows, and records each row that has a bad cell."""

    def __init__(self, block: Block, styles: Mapping[str, NumberStyle], scale: float = 1.0) -> None:
        self.block, self._styles, self._scale = block, styles, scale
        self.faults = list(block.faults)
        self.rejected, self.filtered = len(self.faults), 0
        self._rows = block.frame.height + len(block.faults)
        self.bad = np.zeros(block.frame.height, bool)
        self._outside: Flags | None = None  # Rows whose bid `--where` emptied.

    def column(self, name: str) -> pl.Series:
        return self.block.frame.get_column(name)

    def coded(self, name: str) -> tuple[Ints, pl.Series]:
        """Return a column dictionary-encoded: a code per row, and the text of each code."""
        return encode(self.column(name), self.block.dictionaries.get(name))

    def refuse(
        self,
        wrong: Flags | None,
        cells: pl.Series,
        cause: str,
        remedy: str,
        row: Ints | None = None,
    ) -> None:
        """Record as bad the rows flagged in `wrong`. If flags are per list item, pass `row`."""
        if wrong is None or not wrong.any():
            return
        places = np.flatnonzero(wrong)
        rows, first = np.unique(places if row is None else row[places], return_index=True)
        if self._outside is not None:
            self.bad[rows[self._outside[rows]]] = True
        fresh = ~self.bad[rows]
        rows, places = rows[fresh], places[first][fresh][:MOST_REJECTS_LISTED]
        self.bad[rows] = True
        self.rejected += len(rows)
        for line, cell in zip(self.block.lines[rows].tolist(), cells.gather(places), strict=False):
            cell = None if cell != cell else cell  # A reader may give NaN for an empty cell.
            shown = quoted(repr(cell).removesuffix(".0") if isinstance(cell, float) else cell)
            problem = f"{shown} in column {quoted(cells.name)} {cause}"
            self.faults.append(Fault(line, problem, remedy))

    def keep_matching(self, condition: RowFilter | None) -> None:
        """Drop the rows that fail `--where`, so that their values are never checked.

        If the failed condition is about the bid, only the bid is removed, and the auction counts.
        """
        parts = () if condition is None else condition.parts or (condition,)
        for part in parts:
            if not part.emptied:
                self.keep(self.matching(part))
        for emptied, fails in [(p.emptied, ~self.matching(p)) for p in parts if p.emptied]:
            if (fails := fails & ~self.bad).any():
                self._outside = fails if self._outside is None else self._outside | fails
                self.overwrite(emptied, fails)

    def texts(self, name: str) -> pl.Series:
        codes, texts = self.coded(name)
        return without_name(texts).gather(codes)

    def overwrite(
        self, columns: Collection[str], rows: Flags, new: pl.Series | None = None
    ) -> None:
        """Set the given rows of some columns to the text in `new`, or to null if it is None."""
        if not rows.any():
            return
        cells, coded = {each.name: each for each in self.block.frame}, dict(self.block.dictionaries)
        for name in cells.keys() & set(columns):
            if new is not None:
                cells[name] = self.texts(name)
                coded.pop(name, None)
            changed = pl.when(pl.Series(~rows)).then(without_name(cells[name])).otherwise(new)
            cells[name] = pl.select(changed).to_series().alias(name)
        self.block = replace(self.block, frame=pl.DataFrame(cells), dictionaries=coded)

    def keep(self, keep: Flags) -> None:
        """Drop all but the flagged rows, and count the dropped ones as filtered."""
        self.block, self.bad = self.block.filter(keep), self.bad[keep]
        self._outside = None if self._outside is None else self._outside[keep]
        self.filtered = self._rows - self.rejected - self.block.frame.height

    def matching(self, condition: RowFilter) -> Flags:
        """Flag the rows that meet an SQL condition. Rows of the wrong type are marked bad."""
        matches, undecided = condition.apply(self.block.frame)
        for name, wrong in undecided.items():
            cause = f"is not of the type that {condition.option} compares it with"
            self.refuse(wrong, self.column(name), cause, "Mend the cell.")
        return matches

    def amounts(self, cells: pl.Series, what: str, row: Ints | None = None) -> Numbers:
        """Parse prices or weights, with NaN where empty. A negative one marks its row as bad."""
        numbers, style = self._numbers(cells, what, row), self._styles[cells.name]
        values = numbers.values
        if not len(values) or (values.min() >= 0 and values.max() < EXACT_LIMIT and not style.long):
            return numbers
        self.refuse(values < 0, cells, f"is a negative {what}", "Mend or empty the cell.", row)
        self.refuse(values > _LARGEST, cells, f"is an infinite {what}", "Mend the cell.", row)
        return replace(numbers, values=rounded_down(values, cells, style.decimal, style.long))

    def feature(self, name: str, feature: Feature) -> pl.Series:
        cells = self.column(name)
        if feature.kind == "category":
            return as_text(cells).alias(feature.name)
        values = self._numbers(cells, "number", None).values
        self.refuse(np.abs(values) > _LARGEST, cells, "is an infinite number", "Empty the cell.")
        values = scaled(values, self._scale) if feature.kind == "price" else values
        return pl.Series(feature.name, values, nan_to_null=True)

    def _numbers(self, cells: pl.Series, what: str, row: Ints | None) -> Numbers:
        numbers = self._styles[cells.name].read(cells, no_bid=what in ("price", "floor"))
        self.refuse(numbers.unreadable, cells, f"is not a readable {what}", _NUMBER_REMEDY, row)
        return numbers

    def stats(self, source: Source, most_listed: int | None = None) -> ReadStats:
        faults = sorted(self.faults, key=lambda fault: fault.line)[:most_listed]
        rejects = [(*source.locate(fault.line), fault.cause) for fault in faults]
        filtered = self.filtered + (0 if self._outside is None else int(self._outside.sum()))
        return ReadStats(self._rows, self.rejected, filtered, rejects=rejects)

    def stop_at_fault(self, source: Source, way_out: str = "") -> None:
        """Raise an error for the first bad row, if there is one."""
        if self.faults:
            first = min(self.faults, key=lambda fault: fault.line)
            raise InputError(f"{source.place(first.line)}: {first.cause}", first.remedy + way_out)
