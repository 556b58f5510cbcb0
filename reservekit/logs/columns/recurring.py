"""Whether a column's values will come again, as the keys of a table must."""

import polars as pl

from reservekit.logs.columns.layout import Layout
from reservekit.logs.formats.source import Source
from reservekit.market.policies.made_up_keys import looks_made_up, never_recur


def is_made_up(source: Source, layout: Layout, column: str) -> bool:
    """Whether the file's first rows show a new value for each page view or request."""
    if not looks_made_up(source.head([column]).get_column(column).unique()).any():
        return False
    head = source.head(list(dict.fromkeys([column, *layout.auction[:1]])))
    pages = head.get_column(layout.auction[0]) if layout.auction else pl.Series(range(head.height))
    return never_recur(head.get_column(column), pages)
