"""Columns such as `day`, which are no part of the key and may tell apart ids that start afresh."""

from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, without_name
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.column_names import folded
from reservekit.logs.parse.digests import digest_keys
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.rows.cell_reader import CellReader

DAYS = (
    *("day", "date", "dt", "ds", "event_date", "log_date", "auction_date", "sale_date"),
    *("partition_date", "week", "month", "year"),
)
HOURS = ("hour", "hr")
_OTHERS = ("period", "batch", "run", "partition", "file", "filename")
_MOST_COLUMNS = 3


def has_own_times(plan: LogPlan) -> bool:
    """Whether every file has its times in its rows, and not in its path."""
    return all(f.layout.time and not _is_in_path(f, f.layout.time) for f in plan.files)


def _is_in_path(file: FilePlan, column: str) -> bool:
    return column in file.source.partition and column not in file.source.own_columns


def with_periods(plan: LogPlan) -> LogPlan:
    """The plan that also reads those that every file has. Times of day make them needless."""
    first = plan.files[0]
    if not first.layout.auction or first.source.stored is not first.source:
        return plan
    wanted = [*DAYS, *HOURS, *_OTHERS, *names.TIME]
    if has_own_times(plan):
        wanted = [*HOURS] if folded(str(first.layout.time)) in map(folded, DAYS) else []
    spelt = {
        file.source.name: {folded(name): name for name in file.source.own_columns}
        for file in plan.files
        if wanted and file.lender is None
    }
    taken = set(map(folded, first.layout.auction))
    common = [
        name
        for name in dict.fromkeys(map(folded, wanted))
        if name not in taken and all(name in own for own in spelt.values())
    ][:_MOST_COLUMNS]
    if not common:
        return plan

    def changed(file: FilePlan) -> FilePlan:
        own = spelt.get(file.source.name) or spelt.get(file.lender or "")
        own = own or {folded(name): name for name in file.source.own_columns}
        return replace(file, periods=tuple(own[name] for name in common))

    return replace(plan, files=tuple(map(changed, plan.files)))


def period_changes_early(plan: LogPlan) -> bool:
    """Whether an id of the first rows has two periods, as when a log is sorted by reused ids."""
    for file in plan.files:
        if file.periods and file.lender is None and file.layout.form == "bids":
            key = file.layout.auction
            head = file.source.head([*key, *file.periods])
            flat = (column for column in head if not column.dtype.is_nested())
            rows = pl.DataFrame([column.alias(str(at)) for at, column in enumerate(flat)])
            if rows.n_unique() > rows.n_unique(rows.columns[: len(key)]):
                return True
    return False


def period_labels(file: FilePlan, cells: CellReader) -> dict[str, pl.Series]:
    """`period 0` onward: a number for each cell, in the order of time where its text shows that."""
    labels = {}
    for at, name in enumerate(file.periods):
        values = np.zeros(len(cells.bad))
        if not cells.column(name).dtype.is_nested():
            codes, texts = cells.coded(name)
            values = _as_numbers(without_name(texts)).take(codes)
        labels[f"period {at}"] = pl.Series(values)
    return labels


def _as_numbers(texts: pl.Series) -> Floats:
    stamps = texts.str.extract(r"^(\d{4}\D\d\d\D\d\d.*)").str.replace_all(r"\D", "")
    stamps = stamps.str.pad_end(14, "0").str.slice(0, 14).cast(pl.Float64)
    numbers = texts.cast(pl.Float64, strict=False).fill_null(stamps).to_numpy()
    return np.where(np.isfinite(numbers), numbers, digest_keys(texts) >> np.uint64(12))
