"""Applies the ad server columns, such as `originalBidder`, that change what other columns mean."""

from collections.abc import Callable

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, without_name
from reservekit.logs.columns.prebid_skips import SKIP_COLUMNS, is_true, normalize_cell, skip_label
from reservekit.logs.columns.preset import Modifiers
from reservekit.logs.parse.keys import encode_rows
from reservekit.logs.rows.cell_reader import CellReader


def rows_where(cells: CellReader, column: str | None, test: Callable[[str], bool]) -> Flags:
    """Flag the rows whose lower-cased value in `column` passes `test`. None flags no rows."""
    if column is None:
        return np.zeros(cells.block.frame.height, bool)
    codes, texts = cells.coded(column)
    return np.array([test(normalize_cell(text)) for text in texts], bool)[codes]


def arms_with_skips(modifiers: Modifiers, arm: str, cells: CellReader) -> tuple[Ints, pl.Series]:
    """Return each row's arm as a code, and the arms' names, which show if Prebid skipped floors."""
    fields = {role: modifiers[role] for role in SKIP_COLUMNS if role in modifiers}
    if not fields:
        codes, labels = cells.coded(arm)
        return codes, without_name(labels)
    named = enumerate([arm, *fields.values()])
    columns = [(cells.column(n).alias(str(at)), cells.block.dictionaries.get(n)) for at, n in named]
    codes, distinct = encode_rows(columns, len(cells.bad))
    has_labels = arm != fields.get("skipped")
    found = [
        skip_label(dict(zip(fields, rest, strict=True)), label if has_labels else "")
        for label, *rest in distinct.rows()
    ]
    return codes, pl.Series(found, dtype=pl.String)


def name_real_bidders(modifiers: Modifiers, bidder: str | None, cells: CellReader) -> None:
    """Replace the bidder aliases that Prebid gives to extra bids, such as `a2`, by real names."""
    if bidder is not None and (real := modifiers.get("real bidder")):
        cells.overwrite([bidder], rows_where(cells, real, bool), cells.texts(real))


def move_cached_wins(
    modifiers: Modifiers, cells: CellReader, left_behind: list[str | None]
) -> None:
    """Move each cached Prebid bid from the auction it was made in to the later auction it won.

    The `left_behind` columns describe the first auction, so they are emptied.
    """
    if not {"auction", "targeted auction", "bid status"} <= modifiers.keys():
        return
    made, won = (cells.texts(modifiers[each]) for each in ("auction", "targeted auction"))
    moved = rows_where(cells, modifiers["bid status"], "rendered".__eq__) & (made != won).to_numpy()
    moved &= rows_where(cells, modifiers["targeted auction"], bool)
    cells.overwrite([modifiers["auction"]], moved, won)
    cells.overwrite(list(filter(None, [*left_behind, *map(modifiers.get, SKIP_COLUMNS)])), moved)


def _are_deals(modifiers: Modifiers, cells: CellReader) -> Flags:
    return rows_where(cells, modifiers.get("deal"), lambda deal: deal not in ("", "0"))


def shut_out(modifiers: Modifiers, cells: CellReader) -> Flags:
    """Flag the bids that could not win because the auction was open only to private deals."""
    private = rows_where(cells, modifiers.get("private") if "deal" in modifiers else None, is_true)
    return private & ~_are_deals(modifiers, cells) if private.any() else private


def at_fixed_price(modifiers: Modifiers, cells: CellReader) -> Flags:
    """Flag the bids for fixed-price deals, which OpenRTB marks with an `at` of 3."""
    fixed = rows_where(cells, modifiers.get("deal rule"), ("3", "3.0").__contains__)
    return fixed & _are_deals(modifiers, cells) if "deal" in modifiers and fixed.any() else fixed
