"""Recognising a spreadsheet's total and subtotal rows, which are not auctions.

Such a row has a word like Total, has no auction id, and sums the prices above it. For speed, a
block of rows is searched only if its last row or its highest-priced row looks like a total.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, without_name
from reservekit.logs.formats.block import LINE_BITS, Block, line_of
from reservekit.logs.formats.source import Request
from reservekit.logs.plan.plans import FilePlan, LogPlan

_WORD = (
    r"(?i)^\W*(?:(?:grand|sub|overall)[ -]?)?"
    r"(?:totals?|sum|summe|gesamt|gesamtergebnis|totale|totaal|somme|suma)(?: general)?\W*$"
)
_TOLERANCE = 1e-3


def last_rows(lines: Ints) -> list[int]:
    """Return the index of the last row of each file in a block."""
    if not len(lines) or lines[0] >> LINE_BITS == lines[-1] >> LINE_BITS:
        return [len(lines) - 1] * bool(len(lines))
    return np.flatnonzero(np.diff(lines >> LINE_BITS, append=-1)).tolist()


def find_totals(plan: LogPlan, file: FilePlan, block: Block, suspects: list[int]) -> list[int]:
    """Return the line numbers of spreadsheet total rows, if any of `suspects` looks like one."""
    source, layout = file.source, file.layout
    if source.stored is not source or layout.form == "list" or source.path(layout.prices[0]).lists:
        return []
    found: list[int] = []
    for row in (row for row in suspects if _looks_like_a_total(file, block, row)):
        member = int(block.lines[row] >> LINE_BITS)  # It is 0 except in a bundle of small files.
        own = block.filter(block.lines >> LINE_BITS == member)
        is_total = _test_named_rows(file, [own])
        if not (all(is_total.values()) and block.lines[row] in is_total):
            in_file = _totals_of_file(plan, replace(file, number=file.number + member))
            here = own.lines[np.isin(line_of(own.lines), in_file)]
            is_total |= dict.fromkeys(here.tolist(), True)
        found += sorted(line for line, holds in is_total.items() if holds)
    return found


def _looks_like_a_total(file: FilePlan, block: Block, row: int) -> bool:
    if _has_key(file, block, row):
        return False
    is_named = any(isinstance(c, str) and re.match(_WORD, c) for c in block.frame.row(row))
    if is_named == bool(file.layout.auction):
        return is_named
    # A bad row with no key, or a winner named Total, is seldom the highest in its file too.
    prices, own = _prices(file, block), block.lines >> LINE_BITS == block.lines[row] >> LINE_BITS
    return bool((prices[row] >= prices[own].max(axis=0)).any())


def _totals_of_file(plan: LogPlan, file: FilePlan) -> list[int]:
    """Read a whole file to find its total rows, since a total may sum rows of earlier blocks."""
    if file.number not in plan.total_row_lines:
        source, layout = plan.files[file.number].source, file.layout
        labels = [*layout.auction, *filter(None, [layout.bidder]), *source.own_columns[:3]]
        wanted = tuple(dict.fromkeys([*layout.prices, *labels]))
        tasks = source.tasks(Request(wanted, unchecked=frozenset(labels)))
        is_total = _test_named_rows(file, (task.parse() for task in tasks))
        plan.total_row_lines[file.number] = [line for line, holds in is_total.items() if holds]
    return plan.total_row_lines[file.number]


def _test_named_rows(file: FilePlan, blocks: Iterable[Block]) -> dict[int, bool]:
    """Map the line of each row labelled like Total to whether it really sums the rows above."""
    is_total = {}
    since_last, since_start, subtotals = np.zeros((3, len(file.layout.prices)))
    for block in blocks:
        named, prices, start = np.zeros(block.frame.height, bool), _prices(file, block), 0
        for text in (without_name(each) for each in block.frame if each.dtype == pl.String):
            named |= text.str.contains(_WORD).fill_null(False).to_numpy()
        for row in (n for n in np.flatnonzero(named).tolist() if not _has_key(file, block, n)):
            above, start, filled = prices[start:row].sum(axis=0), row, prices[row] > 0
            since_last, since_start = since_last + above, since_start + above
            sums = (since_last, since_start, since_start + subtotals)
            holds = any(np.allclose(prices[row, filled], s[filled], _TOLERANCE) for s in sums)
            holds = holds and bool(file.layout.auction or filled.any())
            is_total[int(block.lines[row])] = holds
            if holds:
                since_last, subtotals, start = since_last * 0, subtotals + prices[row], row + 1
        rest = prices[start:].sum(axis=0)
        since_last, since_start = since_last + rest, since_start + rest
    return is_total


def _prices(file: FilePlan, block: Block) -> Floats:
    read = [file.styles[n].read(block.frame.get_column(n)).values for n in file.layout.prices]
    return np.nan_to_num(np.column_stack(read), posinf=0, neginf=0)


def _has_key(file: FilePlan, block: Block, row: int) -> bool:
    cells = (block.frame.get_column(name)[row] for name in file.layout.auction)
    return any(cell not in (None, "") and not re.match(_WORD, str(cell)) for cell in cells)
