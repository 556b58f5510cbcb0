"""A spreadsheet's row of totals, which is no auction.

Each block's last row is glanced at. Only if it might be a total are the files summed to see.
"""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, without_name
from reservekit.logs.formats.block import LINE_BITS, Block
from reservekit.logs.formats.source import Request
from reservekit.logs.plan.plans import FilePlan
from reservekit.logs.second_look import TotalRowError

_WORD = (
    r"(?i)^\W*(?:(?:grand|sub|overall)[ -]?)?"
    r"(?:totals?|sum|summe|gesamt|gesamtergebnis|totale|totaal|somme|suma)(?: general)?\W*$"
)
_ROUNDED = 1e-3


def without_totals(file: FilePlan, block: Block) -> Block:
    if file.totals is not None:
        return block.filter(~np.isin(block.lines, file.totals)) if file.totals else block
    for row in _last_rows(block.lines):
        last = block.frame.row(row, named=True)
        no_key = any(last[name] in (None, "") for name in file.layout.auction)
        if no_key or any(isinstance(cell, str) and re.match(_WORD, cell) for cell in last.values()):
            raise TotalRowError(f"{file.source.place(int(block.lines[row]))} may be a total")
    return block


def _last_rows(lines: Ints) -> list[int]:
    """Of each file that the block has rows of."""
    if not len(lines) or lines[0] >> LINE_BITS == lines[-1] >> LINE_BITS:
        return [-1] * bool(len(lines))
    return np.flatnonzero(np.diff(lines >> LINE_BITS, append=-1)).tolist()


def with_totals_found(file: FilePlan) -> FilePlan:
    """With the lines that are called a total, and whose prices sum the rows above them."""
    if file.totals is not None:
        return file
    layout = file.layout
    labels = [*layout.auction, *filter(None, [layout.bidder]), *file.source.own_columns[:3]]
    request = Request(tuple(dict.fromkeys([*layout.prices, *labels])), glanced=frozenset(labels))
    lines: list[int] = []
    since_last, since_start, subtotals = np.zeros((3, len(layout.prices)))
    for task in file.source.tasks(request):
        block = task.parse()
        texts = [without_name(each) for each in block.frame if each.dtype == pl.String]
        called = np.zeros(block.frame.height, bool)
        for text in texts:
            called |= text.str.contains(_WORD).fill_null(False).to_numpy()
        read = [file.styles[name].read(block.frame.get_column(name)) for name in layout.prices]
        prices = np.nan_to_num(np.column_stack([each.values for each in read]), posinf=0, neginf=0)
        start = 0
        for row in np.flatnonzero(called).tolist():
            above, start = prices[start:row].sum(axis=0), row
            since_last, since_start = since_last + above, since_start + above
            filled = prices[row] > 0
            sums = (
                np.allclose(prices[row, filled], s[filled], _ROUNDED)
                for s in (since_last, since_start, since_start + subtotals)
            )
            if any(sums) and _has_no_key(file, block, row, bool(filled.any())):
                lines.append(int(block.lines[row]))
                since_last, subtotals, start = since_last * 0, subtotals + prices[row], row + 1
        rest = prices[start:].sum(axis=0)
        since_last, since_start = since_last + rest, since_start + rest
    return replace(file, totals=tuple(lines))


def _has_no_key(file: FilePlan, block: Block, row: int, is_summed: bool) -> bool:
    """A bid by a bidder named `sum` has a key of its own. With no key, only the sum can tell."""
    cells = [block.frame.get_column(name)[row] for name in file.layout.auction]
    return all(not cell or re.match(_WORD, str(cell)) for cell in cells) if cells else is_summed
