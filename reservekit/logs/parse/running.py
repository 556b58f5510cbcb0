"""Which bids were in the running, by `--eligible` or by what the preset knows."""

from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, nameless
from reservekit.logs.columns.presets.preset import BidStanding, Judge
from reservekit.logs.parse.cells import Cells
from reservekit.logs.parse.census import most_common
from reservekit.logs.parse.lists import split_lists
from reservekit.logs.parse.numbers import MISSING
from reservekit.logs.plan import FilePlan


def standings(file: FilePlan, cells: Cells) -> Ints | None:
    """Each row's `BidStanding`. None where nothing speaks of it."""
    if file.eligible is None and not file.layout.judges:
        return None
    standing = np.zeros(cells.block.frame.height, np.int8)
    for column, judge in file.layout.judges.items():
        codes, texts = cells.coded(column)
        own = np.array([standing_of(judge, text) for text in texts], np.int8)
        standing = np.maximum(standing, own[codes])
    if file.eligible is not None:
        standing[standing >= BidStanding.UNKNOWN] = BidStanding.OPEN
        standing[~cells.matching(file.eligible)] = BidStanding.OUT
    return standing


def standing_of(judge: Judge, cell: str) -> BidStanding:
    words = " ".join(cell.lower().split())
    return judge.standing("" if words in (*MISSING, "undefined") else words)


def strike_out(file: FilePlan, cells: Cells, out: Flags) -> Ints:
    """Empty these rows' bids, so that they go unchecked. Returns how many bids each row had."""
    layout, frame, rows = file.layout, cells.block.frame, np.flatnonzero(out)
    had = np.zeros(frame.height, np.int64)
    if not len(rows):
        return had
    for name in layout.prices:
        prices, row = frame.get_column(name).gather(rows), rows
        if layout.form == "list":
            prices, sizes = split_lists(prices, layout.separator)
            row = np.repeat(rows, sizes.to_numpy())
        np.add.at(had, row, file.styles[name].read(prices, no_bid=True).values > 0)
    emptied = {*layout.prices, layout.bidder if layout.form == "list" else None}
    kept = pl.Series(~out)
    columns = [
        pl.select(pl.when(kept).then(nameless(each))).to_series().alias(each.name)
        if each.name in emptied
        else each
        for each in frame
    ]
    cells.block = replace(cells.block, frame=pl.DataFrame(columns))
    return had


def own_floors(standing: Ints, price: Floats, floor: Floats) -> tuple[Floats, Flags]:
    """The floor that each bid was really held to, and which bids lost to theirs."""
    let_in = (standing == BidStanding.ACCEPTED) & (price > 0)
    floor = np.where(let_in, np.minimum(np.nan_to_num(floor), price), floor)
    return floor, (standing == BidStanding.UNDER_FLOOR) | (price < floor)


def counted(cells: Cells, column: str, rows: Flags) -> Counter[str]:
    """How many of these rows have each value of a column."""
    codes, texts = cells.coded(column)
    counts = np.bincount(codes[rows], minlength=len(texts))
    met = np.flatnonzero(counts)
    return most_common(Counter(dict(zip(texts.gather(met), counts[met].tolist(), strict=True))))
