"""The cells that place an auction in an experiment: its arm, and its user or page."""

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, run_lengths, taken, without_name
from reservekit.logs.columns.layout import Layout
from reservekit.logs.parse.column_names import NO_LABEL
from reservekit.logs.parse.keys import as_text
from reservekit.logs.reduce.digests import digest_keys
from reservekit.logs.rows.cell_reader import CellReader
from reservekit.logs.rows.modifiers import arms_with_skips
from reservekit.market.auctions import KEY_JOINER

NO_UNIT = 0
"""In place of the hash of a unit, for a row that names none."""


def arm_labels(layout: Layout, cells: CellReader) -> pl.Series:
    """Each row's label, or "". Only the distinct labels are ever handled as text."""
    if layout.arm is None:
        return pl.repeat("", cells.block.frame.height, eager=True)
    codes, labels = arms_with_skips(layout.clues, layout.arm, cells)
    return labels.replace(NO_LABEL, "").gather(codes)


def unit_digests(layout: Layout, cells: CellReader) -> Digests:
    """A hash of each row's unit. A unit of several columns is missing only if all are empty."""
    if not layout.unit or not cells.block.frame.height:
        return np.full(cells.block.frame.height, NO_UNIT, np.uint64)
    columns = [without_name(cells.column(name)) for name in layout.unit]
    # An auction's rows are mostly together, so only the first of each run is hashed.
    changes = np.logical_or.reduce([each[1:].ne_missing(each[:-1]).to_numpy() for each in columns])
    starts = np.append(0, np.flatnonzero(changes) + 1)
    parts = [as_text(taken(each, starts), cells.block.padded) for each in columns]
    nobody = [*NO_LABEL, *layout.nobody]
    empty = np.logical_and.reduce([part.is_in(nobody).to_numpy() for part in parts])
    if len(parts) > 1:
        parts = [pl.select(pl.concat_str(parts, separator=KEY_JOINER)).to_series()]
    # One real hash is the mark for no unit, and takes its neighbour's place.
    digests = np.where(empty, np.uint64(NO_UNIT), np.maximum(digest_keys(parts[0]), np.uint64(1)))
    return np.repeat(digests, run_lengths(starts, len(columns[0])))
