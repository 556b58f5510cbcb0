"""Which bids were in the running, by `--eligible` or by what the preset knows."""

from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, without_name
from reservekit.logs.columns.prebid_skips import is_true, normalize_cell
from reservekit.logs.columns.preset import BidStanding, StandingColumn
from reservekit.logs.parse.numbers import split_lists
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.rows import modifiers
from reservekit.logs.rows.cell_reader import CellReader
from reservekit.logs.rows.stats import most_common
from reservekit.market.auctions import UNNAMED, Auctions


def apply_modifiers(file: FilePlan, cells: CellReader) -> None:
    """Give each bid of a flat export its real bidder, and the auction that it competed in."""
    layout = file.layout
    if layout.modifiers and layout.form == "bids":
        modifiers.name_real_bidders(layout.modifiers, layout.bidder, cells)
        modifiers.move_cached_wins(layout.modifiers, cells, [layout.floor, layout.arm])


def standings(file: FilePlan, cells: CellReader) -> Ints | None:
    """Each row's `BidStanding`. None where nothing speaks of it."""
    said = file.layout.modifiers
    if file.eligible is None and not file.layout.standing_columns:
        return None
    standing = np.zeros(cells.block.frame.height, np.int8)
    accepted = np.zeros(len(standing), bool)
    held = modifiers.rows_where(cells, said.get("floors deals"), is_true)
    for column, judge in file.layout.standing_columns.items():
        codes, texts = cells.coded(column)
        own = np.array([standing_of(judge, text) for text in texts], np.int8)
        if file.eligible is not None:
            own[own >= BidStanding.UNKNOWN] = BidStanding.OPEN
        own = own[codes]
        own[held & (own == BidStanding.EXEMPT)] = BidStanding.OPEN
        accepted |= own == BidStanding.ACCEPTED
        standing = np.maximum(standing, own)
    standing[accepted & (standing == BidStanding.OWN_FLOOR)] = BidStanding.EXEMPT
    if file.eligible is None:
        standing[modifiers.shut_out(said, cells) & ~accepted] = BidStanding.OUT
    else:
        out = np.where(accepted, BidStanding.VOIDED, BidStanding.OUT).astype(np.int8)
        standing = np.where(cells.matching(file.eligible), standing, out)
    return standing


def standing_of(judge: StandingColumn, cell: str) -> BidStanding:
    return judge.standing(normalize_cell(cell))


def strike_out(file: FilePlan, cells: CellReader, out: Flags) -> Ints:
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
        pl.select(pl.when(kept).then(without_name(each))).to_series().alias(each.name)
        if each.name in emptied
        else each
        for each in frame
    ]
    cells.block = replace(cells.block, frame=pl.DataFrame(columns))
    return had


def as_they_ran(
    plan: LogPlan,
    file: FilePlan,
    cells: CellReader,
    standing: Ints | None,
    price: Floats,
    floors: pl.Series | None,
) -> tuple[Floats, dict[str, pl.Series]]:
    """The bids at their real prices, and the rows' `standing` and `floor`, where a job needs them.

    For a replay, each floor is the one that its bid was really held to. A row's standing says
    nothing of any one bid where the row has several.
    """
    if not (plan.has_own_floors or plan.needs.served_floors):
        return price, {}
    if standing is None or file.layout.form in ("wide", "list"):
        standing = np.zeros(len(cells.bad), np.int8)
    if file.layout.form != "bids":
        standing[standing > BidStanding.EXEMPT] = BidStanding.OPEN
        return price, {"standing": pl.Series(standing)}
    if plan.needs.served_floors and not file.layout.preset:
        return price, {"standing": pl.Series(standing)}
    floor = np.full(len(price), np.nan) if floors is None else floors.to_numpy()
    fixed = modifiers.at_fixed_price(file.layout.modifiers, cells) & (floor > 0)
    price = np.where(fixed & (price > floor), floor, price)
    has_own = standing == BidStanding.OWN_FLOOR
    standing[has_own] = BidStanding.EXEMPT
    standing[has_own & (price < floor)] = BidStanding.UNDER_FLOOR
    if plan.needs.served_floors:
        return price, {"standing": pl.Series(standing)}
    let_in = _let_in(standing) & (price > 0)
    floor = np.where(let_in, np.minimum(np.nan_to_num(floor), price), floor)
    standing[price < floor] = BidStanding.UNDER_FLOOR
    columns = {"standing": pl.Series(standing)}
    return price, columns | ({} if floors is None else {"floor": pl.Series(floor)})


def _let_in(standing: Ints) -> Flags:
    return (standing == BidStanding.ACCEPTED) | (standing == BidStanding.EXEMPT)


def could_win(frame: pl.DataFrame, auction: Ints, floor: Floats | None) -> Floats:
    """The rows' prices, with 0 for the bids that a replay would make winners against the log.

    An auction has one floor, its lowest, and a bid that lost to a higher one must not win by it.
    Nor must one that lost to a lower bid, such as a deal's, or to a line item, unless the user
    has left the winner out.
    """
    price = frame["price"].to_numpy()
    if "standing" not in frame.columns or not (standing := frame["standing"].to_numpy()).any():
        return price
    clears = price >= (0.0 if floor is None else floor.take(auction))
    price = np.where((standing == BidStanding.UNDER_FLOOR) & clears, 0.0, price)
    if not (lost := standing == BidStanding.OUTRANKED).any():
        return price
    best = _highest(price, auction, standing < BidStanding.OUTRANKED)
    best[auction[(standing == BidStanding.VOIDED) | (_let_in(standing) & (price == 0))]] = np.inf
    return np.where(lost & (price > best.take(auction)), 0.0, price)


def _highest(price: Floats, auction: Ints, rows: Flags) -> Floats:
    """Each auction's highest price among these rows, or 0."""
    highest = np.zeros(auction[-1] + 1 if len(auction) else 0)
    np.fmax.at(highest, auction[rows], price[rows])
    return highest


def with_deals(plan: LogPlan, auctions: Auctions, frame: pl.DataFrame, auction: Ints) -> Auctions:
    """With their `let_in` bids. A deal that wins pays at least its own floor, at either rule."""
    if "standing" not in frame.columns:
        return auctions
    standing, price = frame["standing"].to_numpy(), frame["price"].to_numpy()
    deals = standing == BidStanding.EXEMPT
    rows = _let_in(standing) if plan.needs.served_floors else deals
    let_in, bidder = _highest(price, auction, rows), np.full(len(auctions), UNNAMED, np.int32)
    best = np.flatnonzero(rows)
    best = best[price[best] == let_in[auction[best]]]
    np.maximum.at(bidder, auction[best], frame["bidder"].to_numpy()[best])
    auctions = replace(auctions, let_in=let_in, let_in_bidder=bidder)
    if "floor" not in frame.columns or not deals.any():
        return auctions
    wins = deals & (price == auctions.top.take(auction))
    least = np.minimum(_highest(frame["floor"].to_numpy(), auction, wins), auctions.top)
    if plan.needs.served_floors:
        return replace(auctions, second=np.maximum(auctions.second, least))
    return replace(auctions, logged_floor=np.maximum(auctions.floor, least))


def counted(cells: CellReader, column: str, rows: Flags) -> Counter[str]:
    """How many of these rows have each value of a column."""
    codes, texts = cells.coded(column)
    counts = np.bincount(codes[rows], minlength=len(texts))
    met = np.flatnonzero(counts)
    return most_common(Counter(dict(zip(texts.gather(met), counts[met].tolist(), strict=True))))
