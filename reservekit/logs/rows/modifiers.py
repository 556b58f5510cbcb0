"""The columns of an ad server's log that change what its other columns mean."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, without_name
from reservekit.logs.columns.prebid_skips import SKIP_COLUMNS, is_true, normalize_cell, skip_label
from reservekit.logs.columns.preset import Modifiers
from reservekit.logs.rows.cell_reader import CellReader


def rows_where(cells: CellReader, column: str | None, test: Callable[[str], bool]) -> Flags:
    """`test` is given each distinct cell as a `word`. With no column, no row passes."""
    if column is None:
        return np.zeros(cells.block.frame.height, bool)
    codes, texts = cells.coded(column)
    return np.array([test(normalize_cell(text)) for text in texts], bool)[codes]


def texts_of(cells: CellReader, column: str) -> pl.Series:
    codes, texts = cells.coded(column)
    return without_name(texts).gather(codes)


def overwrite(cells: CellReader, column: str, rows: Flags, new: pl.Series | None) -> None:
    """Give these rows of a column the cells that they have in `new`, or else none."""
    if not rows.any():
        return
    block, is_text = cells.block, new is not None or column in cells.block.dictionaries
    old = texts_of(cells, column) if is_text else without_name(cells.column(column))
    changed = pl.select(pl.when(pl.Series(~rows)).then(old).otherwise(new)).to_series()
    cells.block = replace(
        block,
        frame=pl.DataFrame([changed.alias(column) if c.name == column else c for c in block.frame]),
        dictionaries={name: each for name, each in block.dictionaries.items() if name != column},
    )


def arms_with_skips(modifiers: Modifiers, arm: str, cells: CellReader) -> tuple[Ints, pl.Series]:
    """A code for each row's arm, and the label of each, with those of `skip_label` among them."""
    codes, labels = cells.coded(arm)
    labels = without_name(labels)
    if modifiers.keys().isdisjoint(SKIP_COLUMNS):
        return codes, labels
    if arm == modifiers.get("skipped"):
        labels = pl.repeat("", len(labels), eager=True)
    coded = {
        modifier: cells.coded(modifiers[modifier])
        for modifier in SKIP_COLUMNS
        if modifier in modifiers
    }
    mixed = codes.astype(np.int64)
    for places, texts in coded.values():
        mixed = np.unique(mixed * len(texts) + places, return_inverse=True)[1]
    examples = np.unique(mixed, return_index=True)[1].tolist()
    found = [
        skip_label(
            {modifier: texts[int(at[row])] for modifier, (at, texts) in coded.items()}, label
        )
        for row, label in zip(examples, labels.gather(codes[examples]), strict=True)
    ]
    return mixed, pl.Series(found, dtype=pl.String)


def name_real_bidders(modifiers: Modifiers, bidder: str | None, cells: CellReader) -> None:
    """Prebid's multibid module gives a bidder's further bids aliases, such as `a2`."""
    if bidder is not None and (real := modifiers.get("real bidder")):
        overwrite(cells, bidder, rows_where(cells, real, bool), texts_of(cells, real))


def move_cached_wins(
    modifiers: Modifiers, cells: CellReader, left_behind: list[str | None]
) -> None:
    """A bid that Prebid kept from one auction, and rendered after a later one, is of the later.

    The columns that are `left_behind` describe the auction that the bid was made in.
    """
    if not {"auction", "targeted auction", "bid status"} <= modifiers.keys():
        return
    made, won = (texts_of(cells, modifiers[each]) for each in ("auction", "targeted auction"))
    moved = rows_where(cells, modifiers["bid status"], "rendered".__eq__) & (made != won).to_numpy()
    moved &= rows_where(cells, modifiers["targeted auction"], bool)
    overwrite(cells, modifiers["auction"], moved, won)
    for column in filter(None, [*left_behind, *map(modifiers.get, SKIP_COLUMNS)]):
        overwrite(cells, column, moved, None)


def are_deals(modifiers: Modifiers, cells: CellReader) -> Flags:
    return rows_where(cells, modifiers.get("deal"), lambda deal: deal not in ("", "0"))


def shut_out(modifiers: Modifiers, cells: CellReader) -> Flags:
    """The open bids of private auctions."""
    private = rows_where(cells, modifiers.get("private") if "deal" in modifiers else None, is_true)
    return private & ~are_deals(modifiers, cells) if private.any() else private


def at_fixed_price(modifiers: Modifiers, cells: CellReader) -> Flags:
    """The bids for deals whose floor is the agreed price, which OpenRTB writes as `at` 3."""
    fixed = rows_where(cells, modifiers.get("deal rule"), ("3", "3.0").__contains__)
    return fixed & are_deals(modifiers, cells) if "deal" in modifiers and fixed.any() else fixed
