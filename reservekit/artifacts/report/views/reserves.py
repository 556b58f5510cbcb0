"""Tables and charts that several commands share: reserves, lift by segment and revenue curves."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl

from reservekit.artifacts.report import formatting as fmt
from reservekit.artifacts.report.charts import Axis, Chart, Colour, Line, LineChart, Row, RowChart
from reservekit.artifacts.report.tables import Table, key_columns, numbers
from reservekit.core.reports.shared import Report
from reservekit.market.auctions import ANY

TABLE_ROWS, CHART_ROWS, MOST_DOTS = 20, 12, 600
RESERVE_AXIS = Axis("Reserve", limits=(0, None))
SOLD_AXIS = Axis("Auctions sold", "share", (0, 1.03))

_FALLBACK = "A key of * is the fallback, for whatever has no row of its own."
_SEGMENTS_SIDE_BY_SIDE = 3
_MOST_CURVES, _LEAST_PRICES_IN_A_CURVE = 5, 30
_LEAST_SHARE_OF_PEAK = 0.75
_SPREAD_FOR_LOG_SCALE = 4


def keys_before(frame: pl.DataFrame, column: str = "reserve") -> list[str]:
    """Return the names of a frame's key columns, which are those to the left of `column`."""
    return frame.columns[: frame.get_column_index(column)]


def whole_log_rows(frame: pl.DataFrame, column: str) -> pl.DataFrame:
    """Return the rows for the log as a whole, which have `*` in every column left of `column`."""
    for name in keys_before(frame, column):
        frame = frame.filter(frame[name] == ANY)
    return frame


def busiest(table: pl.DataFrame, most: int = TABLE_ROWS) -> pl.DataFrame:
    """Return the rows that have the most auctions, in descending order."""
    return table.sort("auctions", descending=True, maintain_order=True).head(most)


def shown_of(total: int, which: str, things: str, most: int = TABLE_ROWS) -> str:
    """Return a caption such as "These are the 20 largest of 95 rows.", or "" if all are shown."""
    return f"These are the {most} {which} of {total:,} {things}." if total > most else ""


def chart_rows(
    frame: pl.DataFrame, keys: Sequence[str], values: Sequence[str], interval: Sequence[str] = ()
) -> list[Row]:
    """Make a chart `Row` of each frame row, from the named label, value and interval columns."""
    return [
        Row(
            fmt.key_parts(row[name] for name in keys) or "All auctions",
            [row[name] for name in values],
            [row[name] for name in interval],
        )
        for row in frame.iter_rows(named=True)
    ]


def reserve_tables(table: pl.DataFrame) -> Iterator[Table]:
    keys, shown = keys_before(table), busiest(table)
    if keys:
        shown = shown.sort(pl.nth(range(len(keys))))
    if "bidder" in keys and len(keys) > 1:
        yield from _bidders_by_segment(table, keys[:-1])
    columns = key_columns(shown, keys)
    columns.append(numbers("Auctions", shown["auctions"], fmt.count, minor=len(keys) > 1))
    if "reserve_low" in table.columns[len(keys) :]:
        columns.append(numbers("Interval from", shown["reserve_low"], fmt.price, minor=True))
        columns.append(numbers("to", shown["reserve_high"], fmt.price, minor=True))
    columns.append(numbers("Reserve", shown["reserve"], fmt.price, bars=bool(keys)))
    caption = f"{_FALLBACK} {shown_of(table.height, 'busiest', 'rows')}" if keys else ""
    yield Table("Reserves by bidder" if keys == ["bidder"] else "Reserves", columns, caption)


def _bidders_by_segment(table: pl.DataFrame, by: list[str]) -> Iterator[Table]:
    """Yield a table of the busiest bidders' reserves, with a column for each large segment."""
    keys = pl.nth(range(len(by)))
    segment = table.select(segment=pl.struct(keys).rank("dense")).to_series()
    is_named = table.select(pl.all_horizontal(keys != ANY)).to_series()
    rows = pl.DataFrame([segment, *(table[name] for name in ("bidder", "reserve", "auctions"))])
    rows = rows.with_row_index().filter(is_named)
    largest = busiest(rows.filter(bidder=ANY), _SEGMENTS_SIDE_BY_SIDE)
    rows = rows.filter(pl.col("segment").is_in(largest["segment"].to_list()))
    bidders = rows.group_by("bidder", maintain_order=True).agg(pl.sum("auctions"))
    shown = busiest(bidders)
    if shown.height < 2:
        return
    columns = key_columns(shown, ["bidder"])
    for place, (index, code) in enumerate(largest.select("index", "segment").iter_rows()):
        reserves = dict(rows.filter(segment=code).select("bidder", "reserve").iter_rows())
        heading = fmt.key_text(table.row(index)[: len(by)])
        cells = map(reserves.get, shown["bidder"])
        columns.append(numbers(heading, cells, fmt.price, minor=place > 0, bars=True))
    caption = "In the largest segments. A bidder with a dash gets the reserve of *. "
    caption += shown_of(bidders.height, "busiest", "bidders")
    yield Table("Reserves by bidder", columns, caption)


def reserve_bars(table: pl.DataFrame) -> Chart:
    keys, rows, things = keys_before(table), table, "rows"
    if len(keys) > 1 and table.height > CHART_ROWS:  # The fallbacks are busiest, and would fill it.
        own = table.filter(np.all([table.get_column(key) != ANY for key in keys], axis=0))
        rows, things = (own, "rows that are not fallbacks") if own.height else (rows, things)
    shown = busiest(rows, CHART_ROWS).sort("reserve", descending=True, maintain_order=True)
    captions = [_FALLBACK] if any((shown[key] == ANY).any() for key in keys) else []
    interval = [n for n in ("reserve_low", "reserve_high") if n in table.columns[len(keys) :]]
    if interval:
        captions.append("A line is the reserve's interval.")
    if shown.height < table.height:
        left_out = shown_of(rows.height, "busiest", things, CHART_ROWS)
        captions.append(left_out or "Fallbacks are left out.")
    title = f"Reserves by {' / '.join(keys)}" if keys else "Reserve"
    bars = chart_rows(shown, keys, ["reserve"], interval)
    return RowChart(title, "bars", bars, RESERVE_AXIS, " ".join(captions))


def evidence_charts(table: pl.DataFrame) -> Iterator[Chart]:
    """Yield a scatter plot of reserve against auction count, if the table is too long to list."""
    rows = table.filter((table["auctions"] > 0) & (table["reserve"] > 0))
    if rows.height <= TABLE_ROWS:
        return
    step = -(-rows.height // MOST_DOTS)
    drawn = busiest(rows, rows.height).gather_every(step)
    some = f"; one in {step:,} is drawn" if step > 1 else ""
    yield LineChart(
        "Reserves against their evidence",
        [Line("", drawn["auctions"], drawn["reserve"], style="dots")],
        Axis("Auctions behind the reserve", log=True),
        Axis("Reserve", log=True),
        f"A dot is a row with a reserve above 0{some}. Those at the left were fitted on few "
        "auctions, and are the least reliable.",
    )


def lift_tables(
    report: Report, breakdown: pl.DataFrame | None, where: str, baseline: str
) -> Iterator[Table]:
    """Yield tables of lift by segment and by bidder. `where` is text like "held-out auctions"."""
    if breakdown is None:
        return
    by = [name for name in keys_before(breakdown, "level") if name != "bidder"]
    money = partial(fmt.total, report=report)
    earning = breakdown.filter((breakdown["baseline"] > 0) | (breakdown["optimized"] > 0))
    for level, keys, title, last in (
        ("segment", by, "Lift by segment", "Lift"),
        ("bidder", ["bidder"], "What each bidder pays", "Change"),
    ):
        if (rows := earning.filter(level=level)).height < 2:
            continue
        shown = rows.sort("baseline", "optimized", descending=True, maintain_order=True)
        shown, gain = shown.head(TABLE_ROWS), rows["optimized"] - rows["baseline"]
        columns = [
            *key_columns(shown, keys),
            numbers("Auctions", shown["auctions"], fmt.count, minor=True),
            numbers(
                baseline.removeprefix("the ").capitalize(), shown["baseline"], money, minor=True
            ),
            numbers("With reserves", shown["optimized"], money, minor=True),
            numbers("Sold", shown["sell_through"], fmt.share, minor=len(keys) > 1),
            numbers(last, shown["lift"], fmt.change, bars=True),
        ]
        caption = f"On {where}, revenue rises for {(gain > 0).sum():,} and falls for "
        caption += f"{(gain < 0).sum():,}. A row with few auctions is mostly noise. "
        yield Table(title, columns, caption + shown_of(rows.height, "largest", f"{level}s"))


def lift_bars(breakdown: pl.DataFrame | None, where: str, baseline: str) -> Iterator[Chart]:
    """Yield a bar chart of lift by segment. `where` is caption text like "held-out auctions"."""
    if breakdown is None or len(rows := breakdown.filter(level="segment").drop_nulls("lift")) < 2:
        return
    by = [name for name in keys_before(breakdown, "level") if name != "bidder"]
    shown = rows.sort("baseline", descending=True, maintain_order=True).head(CHART_ROWS)
    caption = f"On {where}, with the segments in order of revenue. One with few auctions is "
    caption += f"mostly noise. {shown_of(rows.height, 'largest', 'segments', CHART_ROWS)}"
    across = Axis(f"Lift over {baseline}", "change")
    yield RowChart("Lift by segment", "bars", chart_rows(shown, by, ["lift"]), across, caption)


def curve_charts(curve: pl.DataFrame | None) -> list[LineChart]:
    """Return charts of revenue and of sell-through at each reserve, from the `--curve` table."""
    if curve is None:
        return []
    parts, segments = _largest_curves(curve)
    relative = all(part["revenue"][0] > 0 for part in parts.values())
    revenue: list[Line] = []
    sales: list[Line] = []
    highest = 0.0
    for at, (label, part) in enumerate(parts.items()):
        reserve, earned, sold = (part[n].to_numpy() for n in ("reserve", "revenue", "sell_through"))
        best, colour = int(earned.argmax()), None if at else Colour.INK
        near_peak = np.flatnonzero(earned >= _LEAST_SHARE_OF_PEAK * earned[best])
        highest = max(highest, reserve[min(near_peak[-1] + 1, len(reserve) - 1)])
        height = earned / earned[0] - 1 if relative else earned
        for lines, y in ((revenue, height), (sales, sold)):
            lines.append(Line(label, reserve, y, mark=(reserve[best], y[best]), colour=colour))
    across = Axis("Reserve", limits=(0, 1.05 * highest))
    optima = [line.mark[0] for line in revenue if line.mark and line.mark[0] > 0]
    if optima and max(optima) > _SPREAD_FOR_LOG_SCALE * min(optima):
        across = Axis("Reserve (log scale)", limits=(min(optima) / 6, 1.05 * highest), log=True)
    up = Axis("Revenue", limits=(0, None))
    if relative:
        peaks = [float(np.max(line.y)) for line in revenue]
        lowest = min(_LEAST_SHARE_OF_PEAK * (1 + peaks[0]) - 1, -0.1 * max(peaks))
        up = Axis("Change in revenue", "change", (lowest, 1.1 * max(peaks) + 0.02))
    caption = "On the whole log, if all the auctions of a line had the same reserve. A dot marks "
    caption += "the best one before any guardrail."
    if segments and len(parts) == 1:
        caption += " No segment has enough bids for a curve of its own."
    elif segments >= len(parts):
        drawn = f"{len(parts) - 1} of {segments:,} segments"
        caption += f" Drawn: {drawn}, the largest with enough bids."
    of_sales = "The share of auctions that still sell, on the whole log."
    return [
        LineChart("Revenue at each reserve price", revenue, across, up, caption, level=0),
        LineChart("Sell-through at each reserve price", sales, across, SOLD_AXIS, of_sales),
    ]


def _largest_curves(curve: pl.DataFrame) -> tuple[dict[str, pl.DataFrame], int]:
    """Return revenue curves for the whole log and its largest segments, and the segment count.

    A curve with few points is left out, since its noise would dwarf the other curves.
    """
    if not (by := keys_before(curve)):
        return {"Whole log": curve}, 0
    numbered = [f"key{at}" for at in range(len(by))]
    curve = curve.rename(dict(zip(by, numbered, strict=True)))
    whole = pl.all_horizontal(pl.col(numbered) == ANY)
    segments = curve.filter(~whole).group_by(numbered, maintain_order=True)
    sizes = segments.agg(pl.first("revenue"), pl.len(), best=pl.max("revenue"))
    usable = sizes.filter(pl.col("len") >= _LEAST_PRICES_IN_A_CURVE)
    largest = usable.sort("revenue", "best", descending=True, maintain_order=True)
    parts = {"Whole log": curve.filter(whole)}
    for key in largest.head(_MOST_CURVES).select(numbered).iter_rows(named=True):
        label = fmt.key_text(key.values())
        while label in parts:
            label += " "
        parts[label] = curve.filter(**key)
    return parts, sizes.height
