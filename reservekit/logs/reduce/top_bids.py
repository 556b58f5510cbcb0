"""From rows that are grouped by auction to the auctions' top two bids."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    Ints,
    mix_bits,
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
from reservekit.logs.parse.digests import digest_keys, digest_numbers
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.reduce.shared_cells import shared_cell
from reservekit.logs.reduce.winners import who_won
from reservekit.logs.rows.check import NO_UNIT, Rows
from reservekit.logs.rows.eligibility import could_win, with_deals
from reservekit.logs.second_look import SeveralSalesError
from reservekit.market.auctions import UNNAMED, Auctions, Bids, key_label

BIDDER_LIMIT = 100_000
_GROUPING_SEED = 1000


def key_starts(rows: Rows) -> Ints:
    """Where each run of rows with one key begins."""
    key = rows.frame["key"]
    if key.dtype == pl.Int64:
        return run_starts(key.to_numpy())
    changes = np.flatnonzero((key[1:] != key[:-1]).to_numpy())
    return np.append(0, changes + 1)[: len(key)]


def group_by_key(rows: Rows) -> tuple[Rows, Ints]:
    """The rows with each auction's together, and where each auction begins."""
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
    """Where the bids of each logged row begin, for the forms in which a row is an auction."""
    if "nth" not in rows.frame.columns:
        return np.arange(len(rows))
    return run_starts(rows.frame["origin"].to_numpy(), rows.frame["nth"].to_numpy())


def reduce_rows(plan: LogPlan, rows: Rows, starts: Ints) -> Auctions:
    """One auction for each run of rows. The bidder codes must be in the order of their names."""
    frame = rows.frame
    auction = run_numbers(starts, len(rows))
    _require_one_sale(rows, starts)
    _require_constant(plan, rows, starts)
    require_few_bidders(plan, rows, starts)
    bidder = _each_unnamed_apart(frame["bidder"].to_numpy())

    def over_rows(name: str, choose: np.ufunc = np.fmin, gap: float = 0.0) -> Floats | None:
        if name not in frame.columns:
            return None
        values = frame[name].to_numpy()
        varies = _changes(values, starts).any()
        return np.nan_to_num(
            choose.reduceat(values, starts) if varies else values.take(starts), nan=gap
        )

    floor = over_rows("floor")
    price = could_win(frame, auction, floor)
    if floor is not None and plan.has_floors_by_bid:
        price, floor = _under_own_floors(price, frame["floor"].to_numpy(), floor, starts, auction)
    top = _greatest(price, auction, len(starts))
    tops = np.flatnonzero(price == top.take(auction))
    winner = np.full(len(starts), np.iinfo(bidder.dtype).max, bidder.dtype)
    np.minimum.at(winner, auction.take(tops), bidder.take(tops))
    if "second" in frame.columns:
        second = frame["second"].to_numpy()
    else:
        second = _greatest(price * (bidder != winner.take(auction)), auction, len(starts))

    value, arm, unit = (
        shared_cell(plan, rows, n, starts, auction) for n in ("value", "arm", "unit")
    )
    features = [frame[f"feature {at}"].alias(f.name) for at, f in enumerate(plan.needs.features)]
    key = taken(frame["key"], starts).alias(plan.key_name)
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
        bids=_highest_bids(auction, bidder, price, len(starts)) if plan.needs.all_bids else None,
        features=pl.DataFrame(features)[starts] if features else None,
        logged_value=None if value is None else value.to_numpy(),
        arm=arm,
        who_won=who_won(frame, starts, auction, bidder),
    )
    auctions = with_deals(plan, auctions, frame, auction)
    if not plan.layout.auction:
        auctions = replace(auctions, digest=_content(auctions, plan.layout.time is not None))
    if unit is None:
        return auctions
    named = unit.to_numpy()
    return replace(auctions, unit=np.where(named == NO_UNIT, auctions.digest, named))


def _under_own_floors(
    price: Floats, own: Floats, lowest: Floats, starts: Ints, auction: Ints
) -> tuple[Floats, Floats]:
    """Where floors differ, a bid under its own is out, and the auction's is that of its winner."""
    if not _changes(own, starts).any():
        return price, lowest
    differ = np.fmax.reduceat(own, starts) > lowest
    own = np.fmax(own, lowest.take(auction))
    price = np.where(differ.take(auction) & (price < own), 0.0, price)
    top = _greatest(price, auction, len(starts))
    winners = np.fmin.reduceat(np.where(price == top.take(auction), own, np.nan), starts)
    return price, np.where(top > 0, winners, lowest)


def _greatest(price: Floats, auction: Ints, count: int) -> Floats:
    """Each auction's highest price. Prices order as their bits do, and `reduceat` is slower."""
    greatest = np.zeros(count, np.int64)
    np.maximum.at(greatest, auction, price.view(np.int64))
    return greatest.view(np.float64)


def _each_unnamed_apart(bidder: Ints) -> Ints:
    """A code of its own for each unnamed bid. No name sorts before every name."""
    if len(bidder) == 0 or bidder.min() >= 0:
        return bidder
    apart, unnamed = bidder.copy(), np.flatnonzero(bidder < 0)
    apart[unnamed] = ~np.arange(len(unnamed))
    return apart


def _highest_bids(auction: Ints, bidder: Ints, price: Floats, count: int) -> Bids:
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


def _content(auctions: Auctions, with_time: bool) -> Digests:
    """For a log with no auction key, a digest of what the auction holds."""
    parts = [digest_keys(column)[auctions.segment] for column in auctions.names.segments]
    parts.append(digest_keys(auctions.names.bidders.extend_constant("", 1))[auctions.winner])
    numbers = (auctions.top, auctions.second, auctions.logged_weight, auctions.logged_floor)
    time = auctions.time if with_time else None
    parts += [digest_numbers(each) for each in (*numbers, time) if each is not None]
    for column in () if auctions.features is None else auctions.features:
        is_text = column.dtype == pl.String
        parts.append(digest_keys(column) if is_text else digest_numbers(column.to_numpy()))
    digest = parts[0]
    for part in parts[1:]:
        digest = mix_bits(digest) ^ part
    return digest


def _require_one_sale(rows: Rows, starts: Ints) -> None:
    if "ad unit" in rows.frame.columns:
        unit = rows.frame["ad unit"].to_numpy()
        if not _changes(unit, starts).any():
            return
        if (np.fmin.reduceat(unit, starts) < np.fmax.reduceat(unit, starts)).any():
            raise SeveralSalesError("the ad unit changes inside an auction")


def _require_constant(plan: LogPlan, rows: Rows, starts: Ints) -> None:
    """Segments, weights and features belong to the auction, so its rows must agree on them."""
    if plan.layout.form != "bids":
        return
    parts = {"segment": "the segment", "weight": "the weight"}
    parts |= {
        f"feature {at}": f"feature {quoted(f.name)}" for at, f in enumerate(plan.needs.features)
    }
    for name, what in parts.items():
        if name not in rows.frame.columns or (name == "segment" and not plan.needs.by):
            continue
        column = rows.frame[name]
        if column.dtype == pl.String or column.has_nulls():
            changes = column[1:].ne_missing(column[:-1]).to_numpy(writable=True)
            changes[starts[1:] - 1] = False
        else:
            changes = _changes(column.to_numpy(), starts)
        if changes.any():
            row = int(changes.argmax())
            if name == "segment" and plan.segments_by_ad_unit:
                units = rows.names.segments.to_series(
                    plan.layout.by.index(str(plan.layout.hints.ad_unit))
                )
                if units[column[row]] != units[column[row + 1]]:
                    raise SeveralSalesError("the ad unit changes inside an auction")
            raise _changes_inside(plan, rows, name, what, row)


def _changes(values: Floats | Ints, starts: Ints) -> Flags:
    """For each row but the last, whether the next is of the same auction and differs."""
    changes = values[1:] != values[:-1]
    changes[starts[1:] - 1] = False
    return changes


def _changes_inside(plan: LogPlan, rows: Rows, name: str, what: str, row: int) -> InputError:
    def value(at: int) -> str:
        cell: Any = rows.frame[name][at]
        return quoted(" / ".join(rows.names.segments.row(cell)) if name == "segment" else cell)

    earlier, later = sorted((row, row + 1), key=lambda at: rows.frame["origin"][at])
    return InputError(
        f"{plan.place(rows.frame['origin'][later])}: {what} changes inside an auction "
        f"({key_label(rows.frame['key'].alias(plan.key_name), row)}), from {value(earlier)} to "
        f"{value(later)}",
        _way_out(plan, rows, name, row),
    )


def _way_out(plan: LogPlan, rows: Rows, name: str, row: int) -> str:
    """A column of the bid must stay out of the key, where it would split a sale and add lift."""
    layout, column = plan.layout, None
    if name == "segment":
        pairs = zip(
            *(rows.names.segments.row(rows.frame[name][row + n]) for n in (0, 1)), strict=True
        )
        column = next(
            own for own, (one, other) in zip(layout.by, pairs, strict=True) if one != other
        )
    elif name.startswith("feature"):
        column = layout.features[int(name.split()[1])]
    guess = ColumnFinder(plan.files[0].source, layout.prices[0])
    units = guess.all_of(["adUnitCode", "tagid", *AD_UNIT, *SLOT], anywhere=True)
    is_of_bid = column in guess.all_of(OF_THE_BID, anywhere=True)
    if column is None or not (is_of_bid or (layout.preset and column not in units)):
        return (
            "Use a column that describes the whole auction. If the key covers several sales, add "
            "the column that tells them apart as a second --auction-col."
        )
    instead = f", as in --by {shell_word(units[0])}" if units else ""
    return f"{quoted(column)} belongs to the bid, and not to the sale. Use the ad unit{instead}"


def require_few_bidders(plan: LogPlan, rows: Rows, starts: Ints) -> None:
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
