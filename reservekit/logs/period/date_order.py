"""Whether dates such as 01/02/2026 have the day or the month first, where the time is a guess."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import without_name
from reservekit.logs.columns.layout import Layout
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.source import Request, Source
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.times import TimeStyle, day_formats

_DATE = r"^\D*(\d\d?[-/]\d\d?[-/]\d{2,4})\b"
_FEW = 1_000


def date_order(
    sources: Sequence[Source],
    layouts: Sequence[Layout],
    heads: Sequence[pl.DataFrame],
    options: LogOptions,
) -> dict[int, str]:
    """The format of each file whose first rows leave it open, by the dates of the whole log.

    If those leave it open too, the order that puts them closest together is taken. It can only
    move auctions in or out of the holdout. Where a period or a daily record rests on the dates,
    nothing is chosen, and the reader asks.
    """
    if options.time_format or options.needs_every_time or options.dates_files:
        return {}
    cells = {
        at: head.get_column(layout.time)
        for at, (layout, head) in enumerate(zip(layouts, heads, strict=True))
        if layout.time is not None
        and head.get_column(layout.time).dtype in (pl.String, pl.Categorical)
    }
    dates = {at: found for at, each in cells.items() if len(found := _dates(each[:_FEW]))}
    if not (in_doubt := {at: days for at in dates if len(days := day_formats(cells[at])) > 1}):
        return {}
    for at in in_doubt:
        source, name = sources[at], cells[at].name
        blocks = source.stored.each_block(source, Request((name,)), partial(_dates_in, name))
        dates[at] = pl.concat(blocks)
    every = pl.concat(dates.values()).unique()

    def misfit(day: str) -> tuple[int, float]:
        times = TimeStyle(day=day).read(every)
        read = times[np.isfinite(times)]
        return len(times) - len(read), float(np.ptp(read)) if len(read) else 0.0

    return {at: min(days, key=misfit) for at, days in in_doubt.items()}


def _dates_in(name: str, block: Block) -> pl.Series:
    return _dates(block.frame.get_column(name))


def _dates(cells: pl.Series) -> pl.Series:
    return without_name(as_text(cells)).str.extract(_DATE).drop_nulls().unique()
