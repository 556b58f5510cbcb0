"""Files whose auction ids start afresh, as daily exports may. They would merge separate sales.

An auction may rightly span files, so shared ids prove nothing. The sign is a shared id whose rows
disagree between two files as they never do within one: in their time, or by repeating a bidder.
"""

import itertools

import numpy as np
import polars as pl

from reservekit.core.warnings import Code, Notice
from reservekit.logs.parse.keys import as_text
from reservekit.logs.plan import FilePlan, LogPlan
from reservekit.market.auctions import KEY_JOINER

_FILES_COMPARED = 3
_ROWS_COMPARED = 5_000
_LEAST_SHARED = 20
_LONGEST_AUCTION_SECONDS = 600


def reused_ids(plan: LogPlan) -> Notice | None:
    """`reused-ids`, judged by the first rows of the first few files."""
    layout, files = plan.layout, plan.files[:_FILES_COMPARED]
    if layout.form != "bids" or len(files) < 2 or not (layout.bidder or layout.time):
        return None
    heads = [(file.source.name, _head(file)) for file in files]
    for (name, rows), (other_name, other) in itertools.pairwise(heads):
        if sign := _sign(rows, other):
            return Notice(
                Code.REUSED_IDS,
                f"{name} and {other_name} share auction ids, {sign}, and rows with one id were "
                "read as one auction. If ids start afresh in each file, add the day or partition "
                "column as a second --auction-col.",
            )
    return None


def _head(file: FilePlan) -> pl.DataFrame:
    layout = file.layout
    names = [*layout.auction, *filter(None, (layout.bidder, layout.time))]
    names += file.filter.columns if file.filter else []
    head = file.source.head(list(dict.fromkeys(names)))[:_ROWS_COMPARED]
    if file.filter is not None:
        head = head.filter(pl.Series(file.filter.apply(head)[0]))
    parts = [
        as_text(head.get_column(name)).alias(str(at)) for at, name in enumerate(layout.auction)
    ]
    rows = pl.DataFrame(parts).select(key=pl.concat_str(pl.all(), separator=KEY_JOINER))
    if layout.bidder is not None:
        rows = rows.with_columns(bidder=as_text(head.get_column(layout.bidder)))
    if layout.time is not None:
        rows = rows.with_columns(time=np.array(file.time.read(head.get_column(layout.time))))
    return rows


def _sign(rows: pl.DataFrame, other: pl.DataFrame) -> str | None:
    shared = rows.join(other, on="key", how="semi")["key"].n_unique()
    if shared < _LEAST_SHARED:
        return None
    for column, sign, clashes in (
        ("time", "at other times", _with_several_times),
        ("bidder", "with the same bidders", _with_a_repeated_bidder),
    ):
        if column in rows.columns:
            within = clashes(rows) + clashes(other)
            if clashes(pl.concat([rows, other])) - within > max(5 * within, shared / 10):
                return sign
    return None


def _with_several_times(rows: pl.DataFrame) -> int:
    spans = rows.group_by("key").agg(pl.col("time").max() - pl.col("time").min())["time"]
    return int((spans > _LONGEST_AUCTION_SECONDS).sum())


def _with_a_repeated_bidder(rows: pl.DataFrame) -> int:
    named = rows.filter(pl.col("bidder") != "").select("key", "bidder")
    return named.filter(named.is_duplicated())["key"].n_unique()
