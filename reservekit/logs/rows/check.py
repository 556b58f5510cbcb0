"""Turning a block of a log's raw rows, whatever their layout, into checked rows of one bid each."""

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
    run_positions,
    sum_by,
    taken,
    without_name,
)
from reservekit.logs.columns.layout import Layout
from reservekit.logs.formats.block import LINE_BITS, Block, line_of
from reservekit.logs.parse.column_names import NO_LABEL, currency_in
from reservekit.logs.parse.digests import digest_keys
from reservekit.logs.parse.keys import as_text, encode, encode_rows
from reservekit.logs.parse.numbers import scaled, split_lists
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.rows import eligibility, modifiers
from reservekit.logs.rows.cell_reader import SKIP_REMEDY, CellReader
from reservekit.logs.rows.prices import PriceReader
from reservekit.logs.rows.stats import ReadStats, most_common
from reservekit.logs.rows.totals import find_totals, last_rows
from reservekit.market.auctions import KEY_JOINER, UNNAMED, Names
from reservekit.market.calendar import in_seconds

NO_UNIT = 0
"""The digest of the unit or the ad unit in a row that names none."""
SQL_NULL = "\\N"
KEY_CAUSE, KEY_REMEDY = "leaves the auction key missing", "Fill in the key, or remove the row."
_ROUNDED = r"^-?\d(?:[.,]\d+)?[Ee]\+\d\d$"


@dataclass(frozen=True)
class Rows:
    """Checked bids, one per row, each with what is known of its auction.

    `frame` always has `key`, `origin` (the file and line), `price` (0 for no bid), and `segment`
    and `bidder`, which are codes into `names`. Where the log has them, it also has `second`,
    `weight`, `floor`, `time`, `paid`, `value`, `arm`, `feature 0` onward, `period 0` onward, and:

    - `unit`: a digest of the user or page
    - `ad unit`: its name, or a digest of it
    - `rule`: what the row says of the auction's type
    - `standing`: a `BidStanding`
    - `won` and `placed`: whether the log says that the bid won, or got a slot
    - `nth`: the row's number in its block, where one logged row holds several bids
    """

    frame: pl.DataFrame
    names: Names

    def __len__(self) -> int:
        return self.frame.height

    def __getitem__(self, rows: slice | Ints) -> "Rows":
        return replace(self, frame=self.frame[rows])

    @property
    def files(self) -> Ints:
        """The number of the file that each row came from."""
        return self.frame["origin"].to_numpy() >> LINE_BITS


def check_block(plan: LogPlan, file: FilePlan, block: Block) -> tuple[Rows, ReadStats]:
    """Parse and check a block of raw rows. Return the good rows, and counts of what was read.

    A bad row is an error unless the user chose to skip them. Spreadsheet total rows are left out.
    """
    if not (totals := find_totals(plan, file, block, last_rows(block.lines))):
        rows, stats = _check(plan, file, block)
        if not len(rows):
            return rows, stats
        origin = rows.frame["origin"][int(rows.frame["price"].to_numpy().argmax())]
        highest = int(block.lines.searchsorted(origin - (file.number << LINE_BITS)))
        if not (totals := find_totals(plan, file, block, [highest])):
            return rows, stats
    rows, stats = _check(plan, file, block.filter(~np.isin(block.lines, totals)))
    return rows, replace(stats, total_rows=[file.source.place(line) for line in totals])


def _check(plan: LogPlan, file: FilePlan, block: Block) -> tuple[Rows, ReadStats]:
    layout, options = file.layout, plan.options
    cells = CellReader(block, file.styles, options.price_scale)
    cells.keep_matching(file.filter)
    times = _times_in_period(plan, file, cells)
    if layout.modifiers and layout.form == "bids":
        modifiers.name_real_bidders(layout.modifiers, layout.bidder, cells)
        modifiers.move_cached_wins(layout.modifiers, cells, [layout.floor, layout.arm])
    money = PriceReader(cells, file.source, options, layout.assumed_currency)
    money.use_logged_rates(layout, file.styles)
    standing = eligibility.standings(file, cells)
    removed = None if standing is None else eligibility.remove_ineligible(file, cells, standing)
    columns = _auction_columns(plan, file, cells, money)
    price, bidders, row = _bids(plan, file, cells, money, columns)
    if times is not None:
        columns["time"] = pl.Series(times)
        if options.needs_every_time:
            _require_times(layout, cells, times, price, row)
    price = eligibility.apply_floor_outcomes(plan, file, cells, standing, price, columns)
    values = _count_values(file, cells, price, row, removed)
    if options.on_bad_rows == "error":
        cells.stop_at_fault(file.source, SKIP_REMEDY)

    good: slice | Ints = np.flatnonzero(~cells.bad) if cells.bad.any() else slice(None)
    coded = cells.block.dictionaries
    labels = [
        (cells.column(own)[good].alias(name), coded.get(own))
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
    if len(no_bid := np.flatnonzero(~(price > 0))):
        price = price.copy()
        price[no_bid] = 0.0
    bidder: Ints = np.full(len(price), UNNAMED, np.int32)
    names = pl.Series(dtype=pl.String)
    if bidders is not None:
        nameless = no_bid[:0] if plan.keeps_rows else no_bid
        bidder, names = encode(bidders[items], coded.get(layout.bidder or ""), nameless)
        if len(names) and names[0] == "":
            bidder += UNNAMED
            names = names[1:]
    frame = frame.hstack([pl.Series("bidder", bidder), pl.Series("price", price)])

    seconds = int((frame["second"] > 0).sum()) if "second" in columns else 0
    stats = replace(
        cells.stats(file.source),
        bids=len(price) - len(no_bid) + seconds,
        ineligible_bids=0 if removed is None else int(removed[good].sum()),
        currencies=money.found,
        values=values,
        rounded_id=_rounded_id(cells, layout.auction),
    )
    return Rows(frame, Names(segments, names.alias("bidder"))), stats


def _times_in_period(plan: LogPlan, file: FilePlan, cells: CellReader) -> Floats | None:
    """Drop the rows outside `--since` and `--until`, and return the remaining rows' times."""
    if (name := file.layout.time) is None:
        return None if file.day is None else np.full(len(cells.bad), file.day)
    times = file.time.read(cells.column(name))
    if plan.filters_rows_by_time:
        seconds = in_seconds(times)
        if (outside := (seconds < plan.period.since) | (seconds >= plan.period.until)).any():
            cells.keep(~outside)
            times = times[~outside]
    return times


def _require_times(
    layout: Layout, cells: CellReader, times: Floats, price: Floats, row: Ints | None
) -> None:
    """Mark the rows with no readable time as bad. A row with no bid may leave its time empty."""
    if layout.time is None or not (timeless := np.isnan(times)).any():
        return
    column = cells.column(layout.time)
    is_empty = (as_text(column) == "").to_numpy() & ~_has_bid(price, row, len(times))
    remedy = "Mend the cell, or say how times are written with --time-format."
    cells.refuse(timeless & ~is_empty, column, "is not a readable time", remedy)


def _has_bid(price: Floats, row: Ints | None, height: int) -> Flags:
    return price > 0 if row is None else sum_by(row, price > 0, height) > 0


def _count_values(
    file: FilePlan, cells: CellReader, price: Floats, row: Ints | None, removed: Ints | None
) -> dict[str, Counter[str]]:
    """Count how often each value occurs in the auction type and bid status columns."""
    hints, good = file.layout.hints, ~cells.bad
    counted = dict.fromkeys(filter(None, (hints.rule, hints.caution)), good)
    if hints.statuses:
        has_bid = _has_bid(price, row, len(good)) | (removed is not None and removed > 0)
        counted |= dict.fromkeys((status.column for status in hints.statuses), good & has_bid)
    if removed is not None and file.eligible is None and removed.any():
        counted |= dict.fromkeys(file.layout.standing_columns, good & (removed > 0))
    values = {}
    for column, rows in counted.items():
        codes, texts = cells.coded(column)
        counts = np.bincount(codes[rows], minlength=len(texts))
        pairs = zip(texts.filter(counts > 0), counts[counts > 0].tolist(), strict=True)
        values[column] = most_common(Counter(dict(pairs)))
    return values


def _auction_columns(
    plan: LogPlan, file: FilePlan, cells: CellReader, money: PriceReader
) -> dict[str, pl.Series]:
    """Parse everything in a block of rows except the bids: auction key, floor, arm and so on."""
    layout, lines = file.layout, cells.block.lines
    columns = {
        "key": _keys(plan, file, cells),
        "origin": pl.Series(lines + (file.number << LINE_BITS)),
    }
    for at, name in enumerate(file.periods):
        columns[f"period {at}"] = pl.Series(_period_numbers(cells, name))
    if layout.weight is not None:
        weight = cells.amounts(cells.column(layout.weight), "weight").values
        cells.refuse(np.isnan(weight), cells.column(layout.weight), "is no weight", "Fill it in.")
        columns["weight"] = pl.Series(weight)
    if layout.form in ("wide", "list"):
        columns["nth"] = pl.Series(np.arange(len(lines), dtype=np.int32))
    if plan.has_floors:
        columns["floor"] = pl.Series(_floors(file, cells, money))
    if layout.value is not None:
        # A value is in the floor's currency, unless the column's name ends with its own.
        stated = currency_in(layout.value)
        currency = None if stated else layout.floor_currency or layout.currency
        reader = replace(money, assumed=stated) if stated else money
        columns["value"] = pl.Series(reader.prices(cells.column(layout.value), currency, "value"))
    if layout.arm is not None:
        codes, labels = modifiers.arms_with_skips(layout.modifiers, layout.arm, cells)
        columns["arm"] = labels.replace(NO_LABEL, "").gather(codes)
    elif plan.has_arms:
        columns["arm"] = pl.repeat("", len(lines), eager=True)
    if plan.has_units:
        columns["unit"] = pl.Series(_unit_digests(layout, cells))
    if plan.has_prices_paid:
        paid = np.full(len(lines), np.nan)
        if layout.hints.paid is not None:
            numbers = file.styles[layout.prices[0]].read(cells.column(layout.hints.paid))
            paid = money.converted_unchecked(numbers, layout.currency)
        columns["paid"] = pl.Series(paid)
    if plan.shows_winners:
        columns |= eligibility.winner_marks(file, cells)
    if plan.keeps_rows:
        for role, own in (("ad unit", layout.hints.ad_unit), ("rule", layout.hints.rule)):
            columns[role] = cells.texts(own) if own else pl.repeat("", len(lines), eager=True)
    elif plan.has_unkeyed_ad_unit and not plan.segments_by_ad_unit:
        codes, units = cells.coded(str(layout.hints.ad_unit))
        if plan.keeps_ad_unit_names:
            columns["ad unit"] = units.gather(codes)
        else:  # Digests are quicker to gather and to compare.
            columns["ad unit"] = pl.Series(label_digests(units, (units == "").to_numpy())[codes])
    for at, (name, feature) in enumerate(zip(layout.features, plan.needs.features, strict=True)):
        columns[f"feature {at}"] = cells.feature(name, feature)
    return columns


def _floors(file: FilePlan, cells: CellReader, money: PriceReader) -> Floats:
    layout = file.layout
    if layout.floor is None:
        return np.full(len(cells.bad), np.nan)
    logged, known = cells.column(layout.floor), len(cells.faults)
    if layout.no_floor is not None:
        has_none = file.styles[layout.floor].read(logged).values == layout.no_floor
        logged = logged.clone().scatter(np.flatnonzero(has_none), None)
    floor = money.prices(logged, layout.floor_currency or layout.currency, "floor")
    if layout.floor in layout.guessed:
        advice = " If the column is no floor price, pass --floor-col none."
        cells.faults[known:] = [replace(f, remedy=f.remedy + advice) for f in cells.faults[known:]]
    return scaled(floor, layout.floor_scale)


def _keys(plan: LogPlan, file: FilePlan, cells: CellReader) -> pl.Series:
    parts = []
    for name in file.layout.auction:
        column = cells.column(name)
        part = column.cast(pl.Int64) if plan.integer_keys else as_text(column, cells.block.padded)
        if part.has_nulls() or not plan.integer_keys:
            missing = part.is_null() if plan.integer_keys else (part == "") | (part == SQL_NULL)
            if missing.any():
                cells.refuse(missing.to_numpy(), column, KEY_CAUSE, KEY_REMEDY)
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
    """Return the bids' prices and bidders. If rows hold several bids, also return their rows."""
    layout = file.layout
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
        row, nth = run_positions(sizes.to_numpy().astype(np.int64))
        if bidders is not None:
            names, counts = split_lists(bidders, layout.separator)
            cause = "does not have one name for each bid"
            cells.refuse((counts != sizes).to_numpy(), bidders, cause, "Mend the row.")
            count = counts.to_numpy().astype(np.int64)
            first_name = np.cumsum(count) - count
            bidders = names.gather(first_name[row] + np.minimum(nth, count[row] - 1))
        return read(items, row=row), bidders, row
    price = read(first)
    if len(layout.prices) == 2:
        second = np.nan_to_num(read(cells.column(layout.prices[1])), posinf=0.0)
        remedy = "Check --top-col and --second-col."
        above = second > np.nan_to_num(price)
        cells.refuse(above, cells.column(layout.prices[1]), "is above the top bid", remedy)
        columns["second"] = pl.Series(second)
    return price, bidders, None


def _rounded_id(cells: CellReader, columns: tuple[str, ...]) -> str | None:
    """Search a sample of auction ids for one that a spreadsheet rounded, like 3.1E+11."""
    for name in columns:
        if not (column := cells.column(name)).dtype.is_integer():
            sample = as_text(column.gather_every(max(len(column) // 2000, 1)))
            if len(rounded := sample.filter(sample.str.contains(_ROUNDED))):
                return str(rounded[0])
    return None


def _unit_digests(layout: Layout, cells: CellReader) -> Digests:
    """Hash each row's user or page id. A row with neither gets `NO_UNIT`."""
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
    return np.repeat(label_digests(parts[0], empty), run_lengths(starts, len(columns[0])))


def label_digests(labels: pl.Series, is_missing: Flags) -> Digests:
    """Hash each label to 64 bits. Missing labels get `NO_UNIT`, which no other label can get."""
    return np.where(is_missing, np.uint64(NO_UNIT), np.maximum(digest_keys(labels), np.uint64(1)))


def _period_numbers(cells: CellReader, name: str) -> Floats:
    """Turn the values of a day or batch column into numbers. Later dates get larger ones."""
    if cells.column(name).dtype.is_nested():
        return np.zeros(len(cells.bad))
    codes, texts = cells.coded(name)
    texts = without_name(texts)
    stamps = texts.str.extract(r"^(\d{4}\D\d\d\D\d\d.*)").str.replace_all(r"\D", "")
    stamps = stamps.str.pad_end(14, "0").str.slice(0, 14).cast(pl.Float64)
    numbers = texts.cast(pl.Float64, strict=False).fill_null(stamps).to_numpy()
    return np.where(np.isfinite(numbers), numbers, digest_keys(texts) >> np.uint64(12)).take(codes)
