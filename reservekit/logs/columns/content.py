"""Which columns hold what a key, a bidder and a bid would. It is for suggestions only."""

import re

import polars as pl

from reservekit.core.arrays import nameless
from reservekit.logs.columns.spelling import folded
from reservekit.logs.columns.vocabulary import KEY_NAMES
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import NumberStyle

_ROWS = 2_000
_EPOCH = 1e9
_PRICE = re.compile(r"(bid|price|cpm|amount|amt|offer)s?(usd|eur|micros)?$")


def likely_columns(head: pl.DataFrame) -> dict[str, str]:
    """A column for as many of `auction_id`, `bid` and `bidder` as one fits."""
    plain = [c for c in head[:_ROWS] if not c.dtype.is_nested() and not c.dtype.is_temporal()]
    texts = {column.name: nameless(as_text(column)) for column in plain}
    texts = {name: cells for name, cells in texts.items() if cells.n_unique() > 1}
    numbers = {name: kind for name, cells in texts.items() if (kind := _numbers(cells))}
    found: dict[str, str] = {}

    # A key has many values, and each comes in one run of rows.
    called = {name: cells for name, cells in texts.items() if folded(name) in KEY_NAMES}
    keys = [
        name
        for name, cells in (called or texts).items()
        if numbers.get(name) != "fractions" and (cells != "").all()
        if cells.rle().len() <= 1.1 * cells.n_unique() and cells.n_unique() <= 0.9 * len(cells)
    ]
    key = max(keys, key=lambda name: texts[name].n_unique(), default=None)
    if key is not None:
        found["auction_id"] = key

    def spread(name: str) -> int:
        """In how many ways it goes with the key. The auction's own columns add nothing."""
        if key is None:
            return texts[name].n_unique()
        return pl.DataFrame({"k": texts[key], "v": texts[name]}).n_unique() - texts[key].n_unique()

    varying = [name for name in texts if name != key and spread(name) > 0]
    varying = [name for name in varying if name not in called]
    prices = [name for name in varying if numbers.get(name) in ("fractions", "whole")]
    prices = [name for name in prices if _PRICE.search(folded(name))] or prices
    prices = [name for name in prices if numbers[name] == "fractions"] or prices
    # With no key, nothing tells a bid from any other number.
    if len(prices) == 1 or (prices and key is not None):
        found["bid"] = max(prices, key=lambda name: texts[name].n_unique())
    names = [n for n in varying if n != found.get("bid") and numbers.get(n) in (None, "whole")]
    names = [name for name in names if texts[name].n_unique() < max(len(texts[name]) / 2, 10)]
    if names and key is not None:
        found["bidder"] = max(names, key=lambda name: (name not in numbers, spread(name)))
    return found


def _numbers(cells: pl.Series) -> str | None:
    """`fractions`, `whole`, or `long` for the likes of times and ids. None for other text."""
    for mark in ".,":
        read = NumberStyle(mark, grouped=True).read(cells, no_bid=True)
        values = pl.Series(read.values).drop_nans()
        if len(values) > len(cells) / 2:
            if (values >= _EPOCH).all():
                return "long"
            return "fractions" if (values != values.floor()).any() else "whole"
    return None
