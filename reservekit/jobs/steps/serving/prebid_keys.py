"""A floors file's keys as a log spells them. Prebid has its own field names, and ignores case."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.logs.parse.column_names import AD_UNIT, SLOT, folded
from reservekit.market.policies.table import ReserveTable

_SLOT = (*SLOT, *AD_UNIT, "ad_unit_code")
_SITE = ("site", "domain", "site_domain", "host", "hostname")
_COLUMNS = {
    "adUnitCode": _SLOT,
    "gptSlot": _SLOT,
    "domain": _SITE,
    "siteDomain": _SITE,
    "pubDomain": ("publisher", "publisher_domain"),
    "mediaType": ("format", "ad_format", "media"),
    "size": ("ad_size",),
    "deviceType": ("device", "device_category"),
    "country": ("geo", "geo_country"),
}
"""The names that logs commonly give to what each field holds."""


def columns_for(fields: Iterable[str], by: Sequence[str]) -> dict[str, str]:
    """Of the columns that are no field themselves, the one that each field plainly stands for."""
    fields = list(fields)
    free, found = [name for name in by if name not in fields], {}
    for field in (field for field in fields if field not in by):
        usual = set(map(folded, _COLUMNS.get(field, ())))
        if len(names := [name for name in free if folded(name) in usual]) == 1:
            found[field] = names[0]
            free.remove(names[0])
    return found


def in_case_of(table: ReserveTable, columns: Iterable[pl.Series]) -> ReserveTable:
    """Each rule once for each way in which these columns write its keys."""
    frame = table.frame
    for column in (column for column in columns if column.name in table.keys):
        spelt = without_name(column).unique().sort()
        known = pl.DataFrame({"lower": spelt.str.to_lowercase(), "spelt": spelt})
        own = without_name(frame.get_column(column.name))
        rows = pl.DataFrame({"own": own, "lower": own.str.to_lowercase()}).with_row_index()
        rows = rows.join(known, on="lower", how="left", maintain_order="left_right")
        keys = rows["spelt"].fill_null(rows["own"]).alias(column.name)
        frame = pl.DataFrame([keys if c.name == keys.name else c for c in frame[rows["index"]]])
    return replace(table, frame=frame)


def in_lower_case(frame: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    lowered = (
        without_name(c).str.to_lowercase().alias(c.name) if c.name in keys else c for c in frame
    )
    return pl.DataFrame(list(lowered))
