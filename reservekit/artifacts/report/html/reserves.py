"""A reserve table on a page: its largest rows, its bidders, and all of it at a glance."""

from collections.abc import Iterator

import polars as pl

from reservekit.artifacts.report.html import columns
from reservekit.artifacts.report.html.blocks import Chart, Table
from reservekit.artifacts.report.html.columns import MOST_ROWS, count, key_text, numbers, price
from reservekit.artifacts.report.html.plot import Axis, Line, line_chart
from reservekit.market.auctions import ANY

_MOST_DOTS = 600
_SEGMENTS_ACROSS = 3


def key_names(table: pl.DataFrame) -> list[str]:
    return table.columns[: table.get_column_index("reserve")]


def busiest(table: pl.DataFrame, most: int = MOST_ROWS) -> pl.DataFrame:
    """The rows that rest on most auctions, those with most first."""
    return table.sort("auctions", descending=True, maintain_order=True).head(most)


def reserve_tables(table: pl.DataFrame) -> Iterator[Table]:
    keys, shown = key_names(table), busiest(table)
    if keys:
        shown = shown.sort(pl.nth(range(len(keys))))
    if "bidder" in keys and len(keys) > 1:
        yield from _by_bidder(table, keys[:-1])
    interval = [
        numbers(heading, shown[name], price, minor=True)
        for heading, name in (("Interval from", "reserve_low"), ("to", "reserve_high"))
        if name in table.columns[len(keys) :]
    ]
    fallback = "A key of * is the fallback, for whatever has no row of its own. " if keys else ""
    yield Table(
        "Reserves by bidder" if keys == ["bidder"] else "Reserves",
        [
            *columns.keys(shown, keys),
            numbers("Auctions", shown["auctions"], count, minor=len(keys) > 1),
            *interval,
            numbers("Reserve", shown["reserve"], price, bars=bool(keys)),
        ],
        fallback + columns.shown_of(table.height, "busiest", "rows"),
    )


def evidence_charts(table: pl.DataFrame) -> Iterator[Chart]:
    """For a table too long to list, each reserve against the auctions behind it."""
    rows = table.filter((table["auctions"] > 0) & (table["reserve"] > 0))
    if rows.height <= MOST_ROWS:
        return
    step = -(-rows.height // _MOST_DOTS)
    drawn = busiest(rows, rows.height).gather_every(step)
    some = f"; one in {step:,} is drawn" if step > 1 else ""
    yield line_chart(
        "Reserves against their evidence",
        [Line("", drawn["auctions"], drawn["reserve"], style="dots")],
        Axis("Auctions behind the reserve", log=True),
        Axis("Reserve", log=True),
        f"A dot is a row with a reserve above 0{some}. Those at the left rest on little, and "
        "are the least to be trusted.",
    )


def _by_bidder(table: pl.DataFrame, by: list[str]) -> Iterator[Table]:
    """The busiest bidders side by side in the largest segments."""
    segment = pl.Series(table.select(pl.struct(pl.nth(range(len(by)))).rank("dense")).to_series())
    own = (
        table.select(pl.nth(range(len(by))) != ANY).select(pl.all_horizontal(pl.all())).to_series()
    )
    rows = pl.DataFrame(
        [segment.alias("segment"), *(table[n] for n in ("bidder", "reserve", "auctions"))]
    )
    rows = rows.with_row_index().filter(own)
    largest = busiest(rows.filter(bidder=ANY), _SEGMENTS_ACROSS)
    rows = rows.filter(pl.col("segment").is_in(largest["segment"].to_list()))
    bidders = rows.group_by("bidder", maintain_order=True).agg(pl.sum("auctions"))
    shown = busiest(bidders)
    if shown.height < 2:
        return
    across = []
    for place, (index, code) in enumerate(largest.select("index", "segment").iter_rows()):
        reserves = dict(rows.filter(segment=code).select("bidder", "reserve").iter_rows())
        heading = key_text(table.row(index)[: len(by)])
        cells = map(reserves.get, shown["bidder"])
        across.append(numbers(heading, cells, price, minor=place > 0, bars=True))
    yield Table(
        "Reserves by bidder",
        [*columns.keys(shown, ["bidder"]), *across],
        "In the largest segments. A bidder with a dash meets the reserve of *. "
        + columns.shown_of(bidders.height, "busiest", "bidders"),
    )
