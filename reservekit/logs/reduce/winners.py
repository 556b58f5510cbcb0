"""What a log's own record of each result shows: whether the one highest bid won.

It is read from a column that marks the winners, from the slots that they got, or from their prices.
"""

from enum import IntEnum

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, without_name
from reservekit.logs.columns.hints import is_winning
from reservekit.logs.parse.column_names import NO_SLOT, WINNING_BID, is_one_of
from reservekit.logs.parse.numbers import MISSING
from reservekit.logs.plan.plans import FilePlan
from reservekit.logs.rows.cell_reader import CellReader

_FLAGS = 3
"""True, false and an empty cell."""
_ENOUGH_TO_TELL = 4
"""With fewer bids, the second lowest may be the second highest or the highest."""


class Won(IntEnum):
    UNKNOWN = 0
    HIGHEST = 1
    LOWEST = 2
    SEVERAL = 3
    ANOTHER = 4


def winner_marks(file: FilePlan, cells: CellReader) -> dict[str, pl.Series]:
    """For each row, whether the log says that its bid `won`, and that it was `placed` in a slot."""
    layout = file.layout
    won = placed = np.zeros(cells.block.frame.height, bool)
    if (name := layout.hints.won) is not None:
        codes, texts = cells.coded(name)
        won = np.array([is_winning(text) for text in texts], bool)[codes]
        if is_one_of(name, WINNING_BID) and len(texts) > _FLAGS:
            style = file.styles[layout.prices[0]]
            won = (
                style.read(texts).values[codes] == style.read(cells.column(layout.prices[0])).values
            )
        elif layout.bidder is not None:
            bidder, bidders = cells.coded(layout.bidder)
            place = {text: at for at, text in enumerate(bidders) if text}
            is_a_name = np.array([place.get(text, -1) for text in texts], np.int64)
            if not set(texts) <= {"", "0", "1"} and (is_a_name >= 0).any():
                won = is_a_name[codes] == bidder
    if (name := layout.hints.position) is not None:
        codes, texts = cells.coded(name)
        placed = (
            ~without_name(texts).str.to_lowercase().is_in([*MISSING, *NO_SLOT]).to_numpy()[codes]
        )
    return {"won": pl.Series(won), "placed": pl.Series(placed)}


def who_won(frame: pl.DataFrame, starts: Ints, auction: Ints, bidder: Ints) -> Ints | None:
    """A `Won` for each auction. `bidder` has a code of its own for each unnamed bid."""
    if "won" not in frame.columns or not len(starts):
        return None
    price = frame["price"].to_numpy()
    made = price > 0

    def count(rows: Flags) -> Ints:
        return np.add.reduceat(rows & made, starts, dtype=np.int64)

    def span(values: Floats | Ints, rows: Flags) -> tuple[Floats, Floats]:
        kept = np.where(rows & made, values, np.nan)
        return np.fmin.reduceat(kept, starts), np.fmax.reduceat(kept, starts)

    bids, (bottom, top) = count(made), span(price, made)
    shown = np.zeros(len(starts), np.int8)

    def settle(where: Flags, won: Won) -> None:
        shown[where & (shown == Won.UNKNOWN) & (bottom < top)] = won

    paid = frame["paid"].to_numpy() if "paid" in frame.columns else np.zeros(len(price))
    placed = frame["placed"].to_numpy()
    for marked in filter(np.any, (frame["won"].to_numpy(), placed, paid > 0)):
        # A column that marks every bid describes the auction, and tells nothing of who won.
        tells = (count(marked) > 0) & (count(marked) < bids)
        least, most = span(price, marked)
        several = tells & (least < most) & np.less(*span(bidder, marked))
        if marked is placed:  # Ranks that start at 0 mark every bid but the top one.
            settle(several & (most == top), Won.SEVERAL)
            continue
        settle(several, Won.SEVERAL)
        settle(tells & (most == top), Won.HIGHEST)
        settle(tells & (least == bottom), Won.LOWEST)
        settle(tells, Won.ANOTHER)
    if (paid > 0).any():
        least, most = span(paid, paid > 0)
        settle((least < most) & (count(placed) > 1), Won.SEVERAL)
        # In a tender, the price is the lowest bid or the second lowest.
        price_paid = most.take(auction)
        over, under = count(price > price_paid), count(price < price_paid)
        is_a_bid = count(price == price_paid) > 0
        settle(is_a_bid & (over >= 2) & (under <= 1), Won.LOWEST)
        settle((most > 0) & (bids >= _ENOUGH_TO_TELL) & (over <= 1), Won.HIGHEST)
        settle((most > 0) & (bids >= _ENOUGH_TO_TELL), Won.ANOTHER)
    return shown
