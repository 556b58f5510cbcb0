"""Reducing rows that are grouped by auction to one record per auction, with its top two bids."""

from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    Ints,
    order_by,
    price_codes,
    run_lengths,
    run_numbers,
    run_starts,
    taken,
)
from reservekit.core.deferred_column import PackedText
from reservekit.core.errors import InputError, quoted, shell_word
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.parse.column_names import AD_UNIT, OF_THE_BID, SLOT
from reservekit.logs.parse.digests import combine_digests, digest_keys, digest_numbers
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.rows.check import NO_UNIT, Rows
from reservekit.logs.rows.eligibility import competing_prices, with_deals
from reservekit.market.auctions import UNNAMED, Auctions, Bids, key_label
from reservekit.market.policies.policy import Needs

BIDDER_LIMIT = 100_000
_GROUPING_SEED = 1000
_ENOUGH_TO_TELL = 4
"""The fewest bids at which the price paid shows whether a high bid won or a low one."""
_REMEDIES = {
    "value": "Give --value-col a column that describes the whole auction, in one currency. If the "
    "key covers several sales, add the column that tells them apart as a second --auction-col.",
    "arm": "An auction has only one arm. Prebid Server's Java version can draw a model group "
    "for each bidder, so there, draw the arm once per request and log that. If the key covers "
    "several auctions, add the column that tells them apart as a second --auction-col.",
    "unit": "Give --unit-col a column that describes the whole auction, such as its user.",
}


class Won(IntEnum):
    """Which of an auction's bids won, according to the log's own record of the result."""

    UNKNOWN = 0
    HIGHEST = 1
    LOWEST = 2
    SEVERAL = 3
    ANOTHER = 4


def key_starts(rows: Rows) -> Ints:
    """Return the index at which each run of rows with the same key begins."""
    key = rows.frame["key"]
    if key.dtype == pl.Int64:
        return run_starts(key.to_numpy())
    changes = np.flatnonzero((key[1:] != key[:-1]).to_numpy())
    return np.append(0, changes + 1)[: len(key)]


def group_by_key(rows: Rows) -> tuple[Rows, Ints]:
    """Sort rows so that those with the same key are adjacent. Also return where each key begins."""
    key = rows.frame["key"]
    spare_bits = max(len(rows) - 1, 1).bit_length() + 1
    code = (key.hash(_GROUPING_SEED).to_numpy() >> np.uint64(spare_bits)).view(np.int64)
    order = order_by(code)
    together = rows[order]
    starts = key_starts(together)
    if len(run_starts(code[order[starts]])) < len(starts):
        # Two keys share a hash, so their rows may be interleaved.
        together = rows[order_by(key.rank("dense").to_numpy().astype(np.int64))]
        starts = key_starts(together)
    return together, starts


def row_starts(rows: Rows) -> Ints:
    """Return where each auction's bids begin, in a log that has one row per auction."""
    if "nth" not in rows.frame.columns:
        return np.arange(len(rows))
    return run_starts(rows.frame["origin"].to_numpy(), rows.frame["nth"].to_numpy())


def reduce_rows(plan: LogPlan, rows: Rows, starts: Ints) -> Auctions:
    """Build auctions from rows that are grouped by auction, with each group beginning at `starts`.

    Bidder codes must follow the order of bidder names. If a column that was guessed to hold user
    ids varies within an auction, it is left out.
    """
    frame = rows.frame
    auction = run_numbers(starts, len(rows))
    _require_constant(plan, rows, starts)
    require_few_bidders(plan, rows, starts)
    value, arm = (_auction_cells(plan, rows, name, starts, auction) for name in ("value", "arm"))
    unit = _auction_cells(plan, rows, "unit", starts, auction) if plan.has_units else None
    features = [frame[f"feature {at}"].alias(f.name) for at, f in enumerate(plan.needs.features)]
    key = taken(frame["key"], starts).alias(plan.key_name)
    auctions = replace(
        ranked_bids(rows, starts, auction, key, plan.needs, plan.has_floors_by_bid),
        features=pl.DataFrame(features)[starts] if features else None,
        logged_value=None if value is None else value.to_numpy(),
        arm=arm,
    )
    if not plan.layout.auction:
        auctions = replace(auctions, digest=content_digests(auctions, bool(plan.layout.time)))
    if unit is None:
        return auctions
    named = unit.to_numpy()
    return replace(auctions, unit=np.where(named == NO_UNIT, auctions.digest, named))


def ranked_bids(
    rows: Rows, starts: Ints, auction: Ints, key: pl.Series, needs: Needs, floors_by_bid: bool
) -> Auctions:
    """Return auctions with their top bids, floors, times and deals, from rows grouped by auction.

    `auction` numbers each row's auction, and `key` has each auction's id.
    """
    frame = rows.frame
    bidder = _each_unnamed_apart(frame["bidder"].to_numpy())

    def over_rows(name: str, choose: np.ufunc = np.fmin, gap: float = 0.0) -> Floats | None:
        if name not in frame.columns:
            return None
        values = frame[name].to_numpy()
        varies = _changes(values, starts).any()
        chosen = choose.reduceat(values, starts) if varies else values.take(starts)
        return np.nan_to_num(chosen, nan=gap)

    floor = over_rows("floor")
    price = competing_prices(frame, auction, floor)
    if floor is not None and floors_by_bid:
        price, floor = _without_bids_under_floors(
            price, frame["floor"].to_numpy(), floor, starts, auction
        )
    top = _greatest(price, auction, len(starts))
    tops = np.flatnonzero(price == top.take(auction))
    winner = np.full(len(starts), np.iinfo(bidder.dtype).max, bidder.dtype)
    np.minimum.at(winner, auction.take(tops), bidder.take(tops))
    if "second" in frame.columns and len(starts) == len(rows):
        second = frame["second"].to_numpy()
    else:
        second = _greatest(price * (bidder != winner.take(auction)), auction, len(starts))
        if (logged := over_rows("second", np.fmax)) is not None:
            second = np.maximum(second, logged)

    packed = PackedText.of(key) if key.dtype == pl.String else None
    auctions = Auctions(
        names=rows.names,
        logged_key=packed.late() if packed else key,
        digest=digest_keys(key, packed),
        segment=frame["segment"].to_numpy()[starts],
        winner=np.maximum(winner, UNNAMED),
        top=top,
        second=second,
        logged_weight=over_rows("weight"),
        logged_floor=floor,
        logged_paid=over_rows("paid", np.fmax),
        time=over_rows("time", gap=np.nan),
        bids=_highest_bids(auction, bidder, price, len(starts)) if needs.all_bids else None,
        who_won=_who_won(frame, starts, auction, bidder),
    )
    return with_deals(needs, auctions, frame, auction)


def reduce_whole_auctions(plan: LogPlan, rows: Rows) -> Auctions:
    return reduce_rows(plan, rows, row_starts(rows))


def _without_bids_under_floors(
    price: Floats, own: Floats, lowest: Floats, starts: Ints, auction: Ints
) -> tuple[Floats, Floats]:
    """Return the bids and one floor per auction, for a log where each bid has its own floor.

    Where an auction's floors differ, bids under theirs become 0, and the winner's floor is used.
    """
    if not _changes(own, starts).any():
        return price, lowest
    differ = np.fmax.reduceat(own, starts) > lowest
    own = np.fmax(own, lowest.take(auction))
    price = np.where(differ.take(auction) & (price < own), 0.0, price)
    top = _greatest(price, auction, len(starts))
    winners = np.fmin.reduceat(np.where(price == top.take(auction), own, np.nan), starts)
    return price, np.where(top > 0, winners, lowest)


def _greatest(price: Floats, auction: Ints, count: int) -> Floats:
    """Return each auction's highest price. Comparing floats as integers is done for speed."""
    greatest = np.zeros(count, np.int64)
    np.maximum.at(greatest, auction, price.view(np.int64))
    return greatest.view(np.float64)


def _each_unnamed_apart(bidder: Ints) -> Ints:
    """Give each bid with no bidder name a distinct negative code, so that each is a rival."""
    if len(bidder) == 0 or bidder.min() >= 0:
        return bidder
    apart, unnamed = bidder.copy(), np.flatnonzero(bidder < 0)
    apart[unnamed] = ~np.arange(len(unnamed))
    return apart


def _highest_bids(auction: Ints, bidder: Ints, price: Floats, count: int) -> Bids:
    """Return each bidder's highest bid in each auction, from the highest to the lowest."""
    made = np.flatnonzero(price > 0)
    auction, bidder, price = auction[made], bidder[made], price[made]
    codes = price_codes(price)
    falling = codes.max(initial=0) - codes
    name = np.maximum(bidder, UNNAMED) + 1
    order = order_by(auction, name, falling)
    order = order[run_starts(auction[order], bidder[order])]
    order = order[order_by(auction[order], falling[order])]
    start = np.append(0, np.cumsum(np.bincount(auction[order], minlength=count)))
    return Bids(start, name[order] - 1, price[order])


def content_digests(auctions: Auctions, with_times: bool) -> Digests:
    """Hash each auction's segment, winner and prices, to identify it in a log with no ids."""
    parts = [digest_keys(column)[auctions.segment] for column in auctions.names.segments]
    parts.append(digest_keys(auctions.names.bidders.extend_constant("", 1))[auctions.winner])
    numbers = (auctions.top, auctions.second, auctions.logged_weight, auctions.logged_floor)
    time = auctions.time if with_times else None
    parts += [digest_numbers(each) for each in (*numbers, time) if each is not None]
    for column in () if auctions.features is None else auctions.features:
        is_text = column.dtype == pl.String
        parts.append(digest_keys(column) if is_text else digest_numbers(column.to_numpy()))
    return combine_digests(parts)


def ad_units(plan: LogPlan, rows: Rows) -> pl.Series:
    """Return each row's ad unit, where the ad unit column is not part of the auction key."""
    if not plan.segments_by_ad_unit:
        return rows.frame["ad unit"]
    at = plan.layout.by.index(str(plan.layout.hints.ad_unit))
    return rows.names.segments.to_series(at).gather(rows.frame["segment"])


def runs_with_several_sales(plan: LogPlan, rows: Rows, starts: Ints) -> Ints:
    """Return the indices of the auctions whose rows name more than one ad unit."""
    cheapest = "segment" if plan.segments_by_ad_unit else "ad unit"
    if not (plan.has_unkeyed_ad_unit and _changes(rows.frame[cheapest], starts).any()):
        return starts[:0]
    auction = run_numbers(starts, len(rows))
    if plan.segments_by_ad_unit:  # An empty ad unit is then a segment of its own, and so differs.
        return auction[1:][_changes(ad_units(plan, rows), starts)]
    filled, differs = _conflicts(rows.frame["ad unit"], auction)
    return auction[filled[1:][differs]]


def _conflicts(column: pl.Series, auction: Ints) -> tuple[Ints, Flags]:
    """Return the indices of non-empty values, and flag where they change within an auction."""
    empty = "" if column.dtype == pl.String else NO_UNIT
    has_value = column.is_not_nan() if column.dtype.is_float() else column != empty
    filled = np.flatnonzero(has_value.to_numpy())
    cells, owner = column.gather(filled), auction[filled]
    return filled, (cells[1:] != cells[:-1]).to_numpy() & (owner[1:] == owner[:-1])


def _auction_cells(
    plan: LogPlan, rows: Rows, name: str, starts: Ints, auction: Ints
) -> pl.Series | None:
    """Return one value of a column per auction. The auction's non-empty rows must agree."""
    if name not in rows.frame.columns:
        return None
    column, chosen = rows.frame[name], starts.copy()
    if plan.layout.form == "bids":
        filled, differs = _conflicts(column, auction)
        if differs.any():
            if name == "unit" and any(file.layout.has_guessed_user for file in plan.files):
                return None
            at = int(differs.argmax())
            raise _change_error(plan, rows, name, filled[at : at + 2].tolist(), _REMEDIES[name])
        chosen[auction[filled]] = filled
    return column.gather(chosen)


def _require_constant(plan: LogPlan, rows: Rows, starts: Ints) -> None:
    """Refuse an auction whose rows differ in their segment, their weight or a feature."""
    features = [f"feature {at}" for at in range(len(plan.needs.features))]
    names = ["segment"] * bool(plan.needs.by) + ["weight"] * bool(plan.layout.weight) + features
    for name in names if plan.layout.form == "bids" else ():
        if (changes := _changes(rows.frame[name], starts)).any():
            row = int(changes.argmax())
            raise _change_error(plan, rows, name, [row, row + 1], _remedy(plan, rows, name, row))


def _changes(values: Floats | pl.Series, starts: Ints) -> Flags:
    """Flag each row that differs from the next row of the same auction."""
    if isinstance(values, pl.Series) and (values.dtype == pl.String or values.has_nulls()):
        changes = values[1:].ne_missing(values[:-1]).to_numpy(writable=True)
    else:
        numbers = values.to_numpy() if isinstance(values, pl.Series) else values
        changes = numbers[1:] != numbers[:-1]
    changes[starts[1:] - 1] = False
    return changes


def _change_error(plan: LogPlan, rows: Rows, name: str, pair: list[int], remedy: str) -> InputError:
    def value(at: int) -> str:
        cell: Any = rows.frame[name][at]
        return quoted(" / ".join(rows.names.segments.row(cell)) if name == "segment" else cell)

    what = f"the {name}"
    if name.startswith("feature"):
        what = f"feature {quoted(plan.needs.features[int(name.split()[1])].name)}"
    earlier, later = sorted(pair, key=lambda at: rows.frame["origin"][at])
    change = f", from {value(earlier)} to {value(later)}" * (name != "unit")
    return InputError(
        f"{plan.place(rows.frame['origin'][later])}: {what} changes inside an auction "
        f"({key_label(rows.frame['key'].alias(plan.key_name), later)}){change}",
        remedy,
    )


def _remedy(plan: LogPlan, rows: Rows, name: str, row: int) -> str:
    """Return advice for the error that a segment, weight or feature changes within an auction."""
    layout, column = plan.layout, None
    if name == "segment":
        one, other = (rows.names.segments.row(rows.frame[name][row + n]) for n in (0, 1))
        column = next(own for own, a, b in zip(layout.by, one, other, strict=True) if a != b)
    elif name.startswith("feature"):
        column = layout.features[int(name.split()[1])]
    finder = ColumnFinder(plan.files[0].source, layout.prices[0])
    units = finder.all_of(["adUnitCode", "tagid", *AD_UNIT, *SLOT], anywhere=True)
    is_of_bid = column in finder.all_of(OF_THE_BID, anywhere=True)
    if column is None or not (is_of_bid or (layout.preset and column not in units)):
        return (
            "Use a column that describes the whole auction. If the key covers several sales, add "
            "the column that tells them apart as a second --auction-col."
        )
    instead = f", as in --by {shell_word(units[0])}" if units else ""
    return f"{quoted(column)} belongs to the bid, and not to the sale. Use the ad unit{instead}"


def require_few_bidders(plan: LogPlan, rows: Rows, starts: Ints) -> None:
    """Refuse an auction with more than `BIDDER_LIMIT` bidders, which suggests a wrong key."""
    sizes = run_lengths(starts, len(rows))
    for large in np.flatnonzero(sizes > BIDDER_LIMIT):
        start, stop = int(starts[large]), int(starts[large] + sizes[large])
        made = rows.frame["price"].to_numpy()[start:stop] > 0
        bidder = _each_unnamed_apart(rows.frame["bidder"].to_numpy()[start:stop])
        if len(np.unique(bidder[made])) > BIDDER_LIMIT:
            raise InputError(
                f"{plan.place(rows.frame['origin'][start])}: "
                f"{key_label(rows.frame['key'].alias(plan.key_name), start)} has over "
                f"{BIDDER_LIMIT:,} bidders, which is the limit for one auction",
                "Check that --auction-col names the key of one sale.",
            )


def _who_won(frame: pl.DataFrame, starts: Ints, auction: Ints, bidder: Ints) -> Ints | None:
    """Classify each auction by which bid the log says won: highest, lowest, several or other."""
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
        # A column that marks every bid describes the auction, and says nothing about who won.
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
