"""Turning a block of cells, in any form of log, into checked rows with one bid each."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    Ints,
    run_lengths,
    sum_by,
    taken,
    without_name,
)
from reservekit.logs.columns.layout import Layout
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.formats.block import LINE_BITS, Block, line_of
from reservekit.logs.identity.periods import period_labels
from reservekit.logs.parse.column_names import NO_LABEL, currency_in
from reservekit.logs.parse.digests import digest_keys
from reservekit.logs.parse.keys import as_text, encode, encode_rows
from reservekit.logs.parse.numbers import scaled, split_lists
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.reduce.winners import winner_marks
from reservekit.logs.rows.cell_reader import SKIP_REMEDY, CellReader
from reservekit.logs.rows.eligibility import (
    apply_modifiers,
    as_they_ran,
    counted,
    standings,
    strike_out,
)
from reservekit.logs.rows.modifiers import arms_with_skips
from reservekit.logs.rows.prices import PriceReader
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.rows.totals import without_totals
from reservekit.market.auctions import KEY_JOINER, UNNAMED, Names
from reservekit.market.calendar import in_seconds

_RUINED = r"^-?\d(?:[.,]\d+)?[Ee]\+\d\d$"


@dataclass(frozen=True)
class Rows:
    """Bids with all that is known of their auctions.

    `frame` has `key`, `origin` (the file and line), `segment`, `bidder` and `price` (0 for no
    bid), and where the log has them, `second`, `weight`, `floor`, `time`, `feature 0` onward,
    `paid`, `value`, `arm`, `unit` (a hash of the user or page), `standing` (a `BidStanding`), `won`
    and `placed` (what the log says of the bid), `ad unit` (a hash of it) and `nth` (the row in its
    block, where that has several bids). The codes are those of `names`.
    """

    frame: pl.DataFrame
    names: Names

    def __len__(self) -> int:
        return self.frame.height

    def __getitem__(self, rows: slice | Ints) -> "Rows":
        return replace(self, frame=self.frame[rows])


def check_block(plan: LogPlan, file: FilePlan, block: Block) -> tuple[Rows, ReadStats]:
    """The block's good rows. A bad one is an error unless the user chose to skip them."""
    layout, options = file.layout, plan.options
    cells = CellReader(without_totals(file, block), file.styles, options.price_scale)
    cells.keep_matching(file.filter)
    times = _times_in_period(plan, file, cells)
    apply_modifiers(file, cells)
    money = PriceReader(cells, file.source, options, layout.assumed_currency)
    money.use_logged_rates(layout, file.styles)
    standing = _with_statuses(layout, cells, standings(file, cells))
    struck = None if standing is None else strike_out(file, cells, standing >= BidStanding.UNKNOWN)
    columns = _auction_columns(plan, file, cells, money)
    price, bidders, row = _bids(plan, file, cells, money, columns)
    if times is not None:
        columns["time"] = pl.Series(times)
        if options.needs_every_time:
            _refuse_timeless(layout, cells, times, price, row)
    price, ran = as_they_ran(plan, file, cells, standing, price, columns.get("floor"))
    columns |= ran
    values = _values_met(file, cells, price, row, struck)
    if plan.options.on_bad_rows == "error":
        cells.stop_at_fault(file.source, SKIP_REMEDY)

    good: slice | Ints = np.flatnonzero(~cells.bad) if cells.bad.any() else slice(None)
    labels = [
        (cells.column(own)[good].alias(name), block.dictionaries.get(own))
        for own, name in zip(layout.by, plan.needs.by, strict=True)
    ]
    frame = pl.DataFrame(columns)[good]
    segment, segments = encode_rows(labels, frame.height)
    frame = frame.hstack([pl.Series("segment", segment)])
    items = good
    if row is not None:
        items = np.flatnonzero(~cells.bad[row])
        frame = frame[(np.cumsum(~cells.bad) - 1)[row[items]]]
    price = price[items]
    idle = np.flatnonzero(~(price > 0))
    bid_count = len(price) - len(idle)
    if len(idle):
        price = price.copy()
        price[idle] = 0.0
    bidder, names = _bidder_codes(
        None if bidders is None else bidders[items],
        block.dictionaries.get(layout.bidder or ""),
        len(price),
        idle,
    )
    frame = frame.hstack([pl.Series("bidder", bidder), pl.Series("price", price)])

    census = replace(
        cells.census(file.source),
        bids=bid_count + (int((frame["second"] > 0).sum()) if "second" in columns else 0),
        ineligible_bids=0 if struck is None else int(struck[good].sum()),
        currencies=money.found,
        values=values,
        ruined_key=_ruined_key(cells, layout.auction),
    )
    return Rows(frame, Names(segments, names)), census


def _times_in_period(plan: LogPlan, file: FilePlan, cells: CellReader) -> Floats | None:
    """Rows outside the period are dropped first, so that nothing else in them is checked."""
    if (name := file.layout.time) is None:
        return None if file.day is None else np.full(len(cells.bad), file.day)
    times = file.time.read(cells.column(name))
    if plan.cuts_rows:
        seconds = in_seconds(times)
        if (outside := (seconds < plan.period.since) | (seconds >= plan.period.until)).any():
            cells.keep(~outside)
            times = times[~outside]
    return times


def _refuse_timeless(
    layout: Layout, cells: CellReader, times: Floats, price: Floats, row: Ints | None
) -> None:
    """A log may give the time of each bid, and so have none for an auction with no bids."""
    if layout.time is None or not (timeless := np.isnan(times)).any():
        return
    column = cells.column(layout.time)
    is_empty = (as_text(column) == "").to_numpy() & ~_has_bid(price, row, len(times))
    remedy = "Mend the cell, or say how times are written with --time-format."
    cells.refuse(timeless & ~is_empty, column, "is not a readable time", remedy)


def _has_bid(price: Floats, row: Ints | None, height: int) -> Flags:
    return price > 0 if row is None else sum_by(row, price > 0, height) > 0


def _with_statuses(layout: Layout, cells: CellReader, standing: Ints | None) -> Ints | None:
    """With the bids that a status rules out. One that was refused for its price stays in."""
    if not layout.hints.statuses:
        return standing
    out, under_floor = np.zeros((2, cells.block.frame.height), bool)
    for status in layout.hints.statuses:
        codes, texts = cells.coded(status.column)
        own = np.array([status.standing(text) for text in texts], np.int8)[codes]
        out |= own == BidStanding.OUT
        under_floor |= own == BidStanding.UNDER_FLOOR
    own = (out & ~under_floor) * np.int8(BidStanding.OUT)
    return own if standing is None else np.maximum(standing, own)


def _unsold_values(layout: Layout, name: str, cells: CellReader, money: PriceReader) -> Floats:
    """In the floor's currency, unless the column's name ends with its own."""
    if stated := currency_in(name):
        return replace(money, assumed=stated).prices(cells.column(name), None, "value")
    return money.prices(cells.column(name), layout.floor_currency or layout.currency, "value")


def _values_met(
    file: FilePlan, cells: CellReader, price: Floats, row: Ints | None, struck: Ints | None
) -> dict[str, Counter[str]]:
    """The cells that say what the log means. A status counts only beside a bid."""
    layout, good = file.layout, ~cells.bad
    values = {n: counted(cells, n, good) for n in (layout.hints.rule, layout.hints.caution) if n}
    if layout.hints.statuses:
        has_bid = _has_bid(price, row, len(good)) | (struck is not None and struck > 0)
        values |= {
            s.column: counted(cells, s.column, good & has_bid) for s in layout.hints.statuses
        }
    if struck is not None and file.eligible is None and struck.any():
        values |= {
            name: counted(cells, name, good & (struck > 0)) for name in layout.standing_columns
        }
    return values


def _auction_columns(
    plan: LogPlan, file: FilePlan, cells: CellReader, money: PriceReader
) -> dict[str, pl.Series]:
    layout, lines = file.layout, cells.block.lines
    columns = {
        "key": _keys(plan, file, cells),
        "origin": pl.Series(lines + (file.number << LINE_BITS)),
    }
    columns |= period_labels(file, cells)
    if layout.weight is not None:
        weight = cells.amounts(cells.column(layout.weight), "weight").values
        cells.refuse(np.isnan(weight), cells.column(layout.weight), "is no weight", "Fill it in.")
        columns["weight"] = pl.Series(weight)
    if layout.form in ("wide", "list"):
        columns["nth"] = pl.Series(np.arange(len(lines), dtype=np.int32))
    if plan.has_floors:
        floor = np.full(len(lines), np.nan)
        if layout.floor is not None:
            currency = layout.floor_currency or layout.currency
            logged = cells.column(layout.floor)
            if layout.no_floor is not None:
                has_none = file.styles[layout.floor].read(logged).values == layout.no_floor
                logged = logged.clone().scatter(np.flatnonzero(has_none), None)
            known = len(cells.faults)
            floor = money.prices(logged, currency, "floor")
            if layout.floor in layout.guessed:
                way_out = " If the column is no floor price, pass --floor-col none."
                cells.faults[known:] = [
                    replace(f, remedy=f.remedy + way_out) for f in cells.faults[known:]
                ]
            floor = scaled(floor, layout.floor_scale)
        columns["floor"] = pl.Series(floor)
    if layout.value is not None:
        columns["value"] = pl.Series(_unsold_values(layout, layout.value, cells, money))
    if plan.has_arms:
        columns["arm"] = arm_labels(layout, cells)
    if plan.has_units:
        columns["unit"] = pl.Series(unit_digests(layout, cells))
    if plan.has_prices_paid:
        paid = np.full(len(lines), np.nan)
        if layout.hints.paid is not None:
            numbers = file.styles[layout.prices[0]].read(cells.column(layout.hints.paid))
            paid = money.leniently(numbers, layout.currency)
        columns["paid"] = pl.Series(paid)
    if plan.shows_winners:
        columns |= winner_marks(file, cells)
    if plan.watches_ad_unit and not plan.segments_by_ad_unit:
        codes, units = cells.coded(str(layout.hints.ad_unit))
        hashes = (digest_keys(units) >> np.uint64(12)).astype(np.float64)
        columns["ad unit"] = pl.Series(np.where((units == "").to_numpy(), np.nan, hashes)[codes])
    for at, (name, feature) in enumerate(zip(layout.features, plan.needs.features, strict=True)):
        columns[f"feature {at}"] = cells.feature(name, feature)
    return columns


def _keys(plan: LogPlan, file: FilePlan, cells: CellReader) -> pl.Series:
    parts = []
    for name in file.layout.auction:
        column = cells.column(name)
        part = column.cast(pl.Int64) if plan.integer_keys else as_text(column, cells.block.padded)
        if part.has_nulls() or not plan.integer_keys:
            missing = part.is_null() if plan.integer_keys else (part == "") | (part == "\\N")
            if missing.any():
                remedy = "Fill in the key, or remove the row."
                cells.refuse(missing.to_numpy(), column, "leaves the auction key missing", remedy)
        parts.append(part)
    if len(parts) > 1:
        return pl.select(pl.concat_str(parts, separator=KEY_JOINER)).to_series()
    return parts[0] if parts else pl.Series(line_of(cells.block.lines))


def _bids(
    plan: LogPlan,
    file: FilePlan,
    cells: CellReader,
    money: PriceReader,
    columns: dict[str, pl.Series],
) -> tuple[Floats, pl.Series | None, Ints | None]:
    """The price and bidder of each bid, and its row where a row has several."""
    layout, height = file.layout, cells.block.frame.height
    first, read = cells.column(layout.prices[0]), partial(money.prices, column=layout.currency)
    bidders = None if layout.bidder is None else cells.column(layout.bidder)
    if layout.form == "wide":
        prices = np.column_stack([read(cells.column(name)) for name in layout.prices])
        # The first cell stays even when it is no bid, so that an unsold auction has a row.
        row, place = np.nonzero((prices > 0) | (np.arange(len(layout.prices)) == 0))
        names = pl.Series(plan.options.bid_col, dtype=pl.Enum(plan.options.bid_col))
        return prices[row, place], names.gather(place), row
    if layout.form == "list":
        items, sizes = split_lists(first, layout.separator)
        row = np.repeat(np.arange(height), sizes.to_numpy())
        if bidders is not None:
            names, counts = split_lists(bidders, layout.separator)
            cause = "does not have one name for each bid"
            cells.refuse((counts != sizes).to_numpy(), bidders, cause, "Mend the row.")
            count, size = (each.to_numpy().astype(np.int64) for each in (counts, sizes))
            nth = np.arange(len(row)) - (np.cumsum(size) - size)[row]
            bidders = names.gather(
                (np.cumsum(count) - count)[row] + np.minimum(nth, count[row] - 1)
            )
        return read(items, row=row), bidders, row
    price = read(first)
    if len(layout.prices) == 2:
        second = np.nan_to_num(read(cells.column(layout.prices[1])), posinf=0.0)
        remedy = "Check --top-col and --second-col."
        above = second > np.nan_to_num(price)
        cells.refuse(above, cells.column(layout.prices[1]), "is above the top bid", remedy)
        columns["second"] = pl.Series(second)
    return price, bidders, None


def _bidder_codes(
    bidders: pl.Series | None, dictionary: pl.Series | None, count: int, idle: Ints
) -> tuple[Ints, pl.Series]:
    """Codes for those who made a bid under a name, and `UNNAMED` for the `idle` and the rest."""
    if bidders is None:
        return np.full(count, UNNAMED, np.int32), pl.Series("bidder", [], pl.String)
    codes, names = encode(bidders, dictionary, idle)
    if len(names) and names[0] == "":
        codes += UNNAMED
        names = names[1:]
    return codes, names.alias("bidder")


def _ruined_key(cells: CellReader, columns: tuple[str, ...]) -> str | None:
    """An id that has been through a float. A spreadsheet does that to a whole column."""
    for name in columns:
        if not (column := cells.column(name)).dtype.is_integer():
            sample = as_text(column.gather_every(max(len(column) // 2000, 1)))
            if len(ruined := sample.filter(sample.str.contains(_RUINED))):
                return str(ruined[0])
    return None


NO_UNIT = 0
"""In place of the hash of a unit, for a row that names none."""


def arm_labels(layout: Layout, cells: CellReader) -> pl.Series:
    """Each row's label, or "". Only the distinct labels are ever handled as text."""
    if layout.arm is None:
        return pl.repeat("", cells.block.frame.height, eager=True)
    codes, labels = arms_with_skips(layout.modifiers, layout.arm, cells)
    return labels.replace(NO_LABEL, "").gather(codes)


def unit_digests(layout: Layout, cells: CellReader) -> Digests:
    """A hash of each row's unit. A unit of several columns is missing only if all are empty."""
    if not layout.unit or not cells.block.frame.height:
        return np.full(cells.block.frame.height, NO_UNIT, np.uint64)
    columns = [without_name(cells.column(name)) for name in layout.unit]
    # An auction's rows are mostly together, so only the first of each run is hashed.
    changes = np.logical_or.reduce([each[1:].ne_missing(each[:-1]).to_numpy() for each in columns])
    starts = np.append(0, np.flatnonzero(changes) + 1)
    parts = [as_text(taken(each, starts), cells.block.padded) for each in columns]
    nobody = [*NO_LABEL, *layout.anonymous_users]
    empty = np.logical_and.reduce([part.is_in(nobody).to_numpy() for part in parts])
    if len(parts) > 1:
        parts = [pl.select(pl.concat_str(parts, separator=KEY_JOINER)).to_series()]
    # One real hash is the mark for no unit, and takes its neighbour's place.
    digests = np.where(empty, np.uint64(NO_UNIT), np.maximum(digest_keys(parts[0]), np.uint64(1)))
    return np.repeat(digests, run_lengths(starts, len(columns[0])))
