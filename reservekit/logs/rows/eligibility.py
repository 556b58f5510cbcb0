"""What a log says became of each bid: whether it was eligible, met its floor, or won."""

from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, without_name
from reservekit.logs.columns.hints import is_winning
from reservekit.logs.columns.prebid_skips import is_true, normalize_cell
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.parse.column_names import NO_SLOT, WINNING_BID, is_one_of
from reservekit.logs.parse.numbers import MISSING, split_lists
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.rows import modifiers
from reservekit.logs.rows.cell_reader import CellReader
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.policies.policy import Needs

_FLAG_VALUES = 3
"""A column of flags holds at most true, false and an empty cell."""


def standings(file: FilePlan, cells: CellReader) -> Ints | None:
    """Return whether each bid could compete, as a `BidStanding`, or None if nothing says.

    A bid still counts if one status column rules it out but another says it only missed its floor.
    """
    standing = _preset_standings(file, cells)
    if not file.layout.hints.statuses:
        return standing
    out, under_floor = np.zeros((2, cells.block.frame.height), bool)
    for status in file.layout.hints.statuses:
        codes, texts = cells.coded(status.column)
        own = np.array([status.standing(text) for text in texts], np.int8)[codes]
        out |= own == BidStanding.OUT
        under_floor |= own == BidStanding.UNDER_FLOOR
    own = (out & ~under_floor) * np.int8(BidStanding.OUT)
    return own if standing is None else np.maximum(standing, own)


def _preset_standings(file: FilePlan, cells: CellReader) -> Ints | None:
    """Return whether each bid could compete, from a known ad server's columns and `--eligible`."""
    said = file.layout.modifiers
    if file.eligible is None and not file.layout.standing_columns:
        return None
    standing = np.zeros(cells.block.frame.height, np.int8)
    accepted = np.zeros(len(standing), bool)
    held = modifiers.rows_where(cells, said.get("floors deals"), is_true)
    for name, rule in file.layout.standing_columns.items():
        codes, texts = cells.coded(name)
        own = np.array([rule(normalize_cell(text)) for text in texts], np.int8)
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


def remove_ineligible(file: FilePlan, cells: CellReader, standing: Ints) -> Ints:
    """Blank out the bids that were not allowed to compete, and return how many each row had."""
    out = standing >= BidStanding.UNKNOWN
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
    bidders = [layout.bidder] if layout.form == "list" and layout.bidder else []
    cells.overwrite([*layout.prices, *bidders], out)
    return had


def apply_floor_outcomes(
    plan: LogPlan,
    file: FilePlan,
    cells: CellReader,
    standing: Ints | None,
    price: Floats,
    columns: dict[str, pl.Series],
) -> Floats:
    """Apply an ad server's record of whether each bid met its floor, and return the bids' prices.

    A bid for a fixed-price deal is lowered to that price. Each bid's status is added to `columns`
    as `standing`, unless its row holds several bids. For a replay, each row's `floor` is changed to
    the one that its bid really had to meet.
    """
    layout, is_replay = file.layout, not plan.needs.served_floors
    if is_replay and not plan.has_floor_outcomes:
        return price
    if standing is None or layout.form in ("wide", "list"):
        standing = np.zeros(len(cells.bad), np.int8)
    if layout.form != "bids":
        standing[standing > BidStanding.EXEMPT] = BidStanding.OPEN
    elif is_replay or layout.preset:
        floor = columns["floor"].to_numpy() if "floor" in columns else np.full(len(price), np.nan)
        fixed = modifiers.at_fixed_price(layout.modifiers, cells) & (floor > 0)
        price = np.where(fixed & (price > floor), floor, price)
        has_own = standing == BidStanding.OWN_FLOOR
        standing[has_own] = BidStanding.EXEMPT
        standing[has_own & (price < floor)] = BidStanding.UNDER_FLOOR
        if is_replay and "floor" in columns:
            floor, standing = as_replayed(price, floor, standing)
            columns["floor"] = pl.Series(floor)
    columns["standing"] = pl.Series(standing)
    return price


def as_replayed(price: Floats, floor: Floats, standing: Ints) -> tuple[Floats, Ints]:
    """Return the floor that each bid really had to meet, and its `BidStanding` under that floor."""
    admitted = _is_admitted(standing) & (price > 0)
    floor = np.where(admitted, np.minimum(np.nan_to_num(floor), price), floor)
    return floor, np.where(price < floor, np.int8(BidStanding.UNDER_FLOOR), standing)


def _is_admitted(standing: Ints) -> Flags:
    """Flag the bids that the ad server let compete whatever their floor."""
    return (standing == BidStanding.ACCEPTED) | (standing == BidStanding.EXEMPT)


def competing_prices(frame: pl.DataFrame, auction: Ints, floor: Floats | None) -> Floats:
    """Return the rows' prices, with 0 for each bid that lost in the log but would win a replay.

    A replay uses an auction's lowest floor, so a bid that missed a higher floor could wrongly win.
    So could a bid that the ad server ranked below a cheaper deal or campaign. That second kind is
    kept if the user has excluded the real winner.
    """
    price = frame["price"].to_numpy()
    if "standing" not in frame.columns or not (standing := frame["standing"].to_numpy()).any():
        return price
    clears = price >= (0.0 if floor is None else floor.take(auction))
    price = np.where((standing == BidStanding.UNDER_FLOOR) & clears, 0.0, price)
    if not (lost := standing == BidStanding.OUTRANKED).any():
        return price
    best = _highest(price, auction, standing < BidStanding.OUTRANKED)
    ruled_out = (standing == BidStanding.VOIDED) | (_is_admitted(standing) & (price == 0))
    best[auction[ruled_out]] = np.inf
    return np.where(lost & (price > best.take(auction)), 0.0, price)


def _highest(price: Floats, auction: Ints, rows: Flags) -> Floats:
    """Return each auction's highest price among the flagged rows, or 0."""
    highest = np.zeros(auction[-1] + 1 if len(auction) else 0)
    np.fmax.at(highest, auction[rows], price[rows])
    return highest


def with_deals(needs: Needs, auctions: Auctions, frame: pl.DataFrame, auction: Ints) -> Auctions:
    """Record each auction's best bid that floors do not apply to, and any winning deal's floor."""
    if "standing" not in frame.columns:
        return auctions
    standing, price = frame["standing"].to_numpy(), frame["price"].to_numpy()
    deals = standing == BidStanding.EXEMPT
    rows = _is_admitted(standing) if needs.served_floors else deals
    exempt_bid, bidder = _highest(price, auction, rows), np.full(len(auctions), UNNAMED, np.int32)
    best = np.flatnonzero(rows)
    best = best[price[best] == exempt_bid[auction[best]]]
    np.maximum.at(bidder, auction[best], frame["bidder"].to_numpy()[best])
    auctions = replace(auctions, exempt_bid=exempt_bid, exempt_bidder=bidder)
    if "floor" not in frame.columns or not deals.any():
        return auctions
    wins = deals & (price == auctions.top.take(auction))
    least = np.minimum(_highest(frame["floor"].to_numpy(), auction, wins), auctions.top)
    if needs.served_floors:
        return replace(auctions, second=np.maximum(auctions.second, least))
    return replace(auctions, logged_floor=np.maximum(auctions.floor, least))


def winner_marks(file: FilePlan, cells: CellReader) -> dict[str, pl.Series]:
    """Flag the bids that the log marks as winners (`won`), or gives a position (`placed`)."""
    layout = file.layout
    won = placed = np.zeros(cells.block.frame.height, bool)
    if (name := layout.hints.won) is not None:
        codes, texts = cells.coded(name)
        won = np.array([is_winning(text) for text in texts], bool)[codes]
        if is_one_of(name, WINNING_BID) and len(texts) > _FLAG_VALUES:
            style = file.styles[layout.prices[0]]
            price = style.read(cells.column(layout.prices[0])).values
            won = style.read(texts).values[codes] == price
        elif layout.bidder is not None:
            bidder, bidders = cells.coded(layout.bidder)
            place = {text: at for at, text in enumerate(bidders) if text}
            is_a_name = np.array([place.get(text, -1) for text in texts], np.int64)
            if not set(texts) <= {"", "0", "1"} and (is_a_name >= 0).any():
                won = is_a_name[codes] == bidder
    if (name := layout.hints.position) is not None:
        codes, texts = cells.coded(name)
        has_no_slot = without_name(texts).str.to_lowercase().is_in([*MISSING, *NO_SLOT])
        placed = ~has_no_slot.to_numpy()[codes]
    return {"won": pl.Series(won), "placed": pl.Series(placed)}
