"""The columns of an ad server's log that change what its other columns mean."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, nameless
from reservekit.logs.columns.names import Guesser
from reservekit.logs.columns.presets.preset import Clue, Preset
from reservekit.logs.columns.presets.skips import SKIP_CLUES, is_true, skip_label, word
from reservekit.logs.parse.cells import Cells

Clues = Mapping[Clue, str]
"""The column of each clue that a file has."""


def skip_flag(guess: Guesser, preset: Preset | None) -> str | None:
    """Prebid's flag for an auction with no floors. In any other log, its reason must be there."""
    is_prebid = bool(preset and preset.skipped) or guess.any_of(SKIP_CLUES["skipped reason"])
    return guess.any_of(SKIP_CLUES["skipped"]) if is_prebid else None


def find_clues(guess: Guesser, preset: Preset | None, arm: str | None) -> Clues:
    """An arm that the publisher drew itself holds whatever became of Prebid's floors."""
    wanted, flag = dict(preset.clues) if preset else {}, skip_flag(guess, preset)
    own = preset.arm if preset and preset.skipped else ["modelVersion"] * (flag is not None)
    if arm is not None and arm in (flag, *guess.all_of(own)):
        wanted |= SKIP_CLUES
    return {clue: column for clue, names in wanted.items() if (column := guess.any_of(names))}


def rows_where(cells: Cells, column: str | None, test: Callable[[str], bool]) -> Flags:
    """`test` is given each distinct cell as a `word`. With no column, no row passes."""
    if column is None:
        return np.zeros(cells.block.frame.height, bool)
    codes, texts = cells.coded(column)
    return np.array([test(word(text)) for text in texts], bool)[codes]


def texts_of(cells: Cells, column: str) -> pl.Series:
    codes, texts = cells.coded(column)
    return nameless(texts).gather(codes)


def overwrite(cells: Cells, column: str, rows: Flags, new: pl.Series | None) -> None:
    """Give these rows of a column the cells that they have in `new`, or else none."""
    if not rows.any():
        return
    block, is_text = cells.block, new is not None or column in cells.block.dictionaries
    old = texts_of(cells, column) if is_text else nameless(cells.column(column))
    changed = pl.select(pl.when(pl.Series(~rows)).then(old).otherwise(new)).to_series()
    cells.block = replace(
        block,
        frame=pl.DataFrame([changed.alias(column) if c.name == column else c for c in block.frame]),
        dictionaries={name: each for name, each in block.dictionaries.items() if name != column},
    )


def with_skips(clues: Clues, arm: str, cells: Cells) -> tuple[Ints, pl.Series]:
    """A code for each row's arm, and the label of each, with those of `skip_label` among them."""
    codes, labels = cells.coded(arm)
    labels = nameless(labels)
    if clues.keys().isdisjoint(SKIP_CLUES):
        return codes, labels
    if arm == clues.get("skipped"):
        labels = pl.repeat("", len(labels), eager=True)
    coded = {clue: cells.coded(clues[clue]) for clue in SKIP_CLUES if clue in clues}
    mixed = codes.astype(np.int64)
    for places, texts in coded.values():
        mixed = np.unique(mixed * len(texts) + places, return_inverse=True)[1]
    examples = np.unique(mixed, return_index=True)[1].tolist()
    found = [
        skip_label({clue: texts[int(at[row])] for clue, (at, texts) in coded.items()}, label)
        for row, label in zip(examples, labels.gather(codes[examples]), strict=True)
    ]
    return mixed, pl.Series(found, dtype=pl.String)


def name_real_bidders(clues: Clues, bidder: str | None, cells: Cells) -> None:
    """Prebid's multibid module gives a bidder's further bids aliases, such as `a2`."""
    if bidder is not None and (real := clues.get("real bidder")):
        overwrite(cells, bidder, rows_where(cells, real, bool), texts_of(cells, real))


def move_cached_wins(clues: Clues, cells: Cells, left_behind: list[str | None]) -> None:
    """A bid that Prebid kept from one auction, and rendered after a later one, is of the later.

    The columns that are `left_behind` describe the auction that the bid was made in.
    """
    if not {"auction", "targeted auction", "bid status"} <= clues.keys():
        return
    made, won = (texts_of(cells, clues[each]) for each in ("auction", "targeted auction"))
    moved = rows_where(cells, clues["bid status"], "rendered".__eq__) & (made != won).to_numpy()
    moved &= rows_where(cells, clues["targeted auction"], bool)
    overwrite(cells, clues["auction"], moved, won)
    for column in filter(None, [*left_behind, *map(clues.get, SKIP_CLUES)]):
        overwrite(cells, column, moved, None)


def are_deals(clues: Clues, cells: Cells) -> Flags:
    return rows_where(cells, clues.get("deal"), lambda deal: deal not in ("", "0"))


def shut_out(clues: Clues, cells: Cells) -> Flags:
    """The open bids of private auctions."""
    private = rows_where(cells, clues.get("private") if "deal" in clues else None, is_true)
    return private & ~are_deals(clues, cells) if private.any() else private


def at_fixed_price(clues: Clues, cells: Cells) -> Flags:
    """The bids for deals whose floor is the agreed price, which OpenRTB writes as `at` 3."""
    fixed = rows_where(cells, clues.get("deal rule"), ("3", "3.0").__contains__)
    return fixed & are_deals(clues, cells) if "deal" in clues and fixed.any() else fixed
