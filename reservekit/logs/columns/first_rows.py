"""A file's first rows, as evidence of what a column holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, nameless
from reservekit.logs.parse.keys import as_text, encode, encode_rows
from reservekit.logs.parse.numbers import Numbers, NumberStyle

_ROWS = 10_000


@dataclass(frozen=True)
class FirstRows:
    """`key` has the columns of the auction's key. In a log `of_bids`, an auction has many rows."""

    head: pl.DataFrame
    key: tuple[str, ...]
    price: str
    of_bids: bool

    def cells(self, name: str) -> pl.Series:
        return self.head.get_column(name)[:_ROWS]

    def if_plain(self, name: str | None) -> str | None:
        """The name, if its column holds text, numbers or flags."""
        if name is None:
            return None
        kind = self.head.get_column(name).dtype
        return None if kind.is_nested() or kind.is_temporal() or kind == pl.Object else name

    def text(self, name: str) -> pl.Series:
        return nameless(as_text(self.cells(name)))

    def values(self, name: str) -> list[str]:
        return encode(self.cells(name))[1].to_list()

    def amounts(self, name: str) -> Numbers:
        """With whichever decimal mark reads more of the cells."""
        cells = self.cells(name)
        read = NumberStyle(grouped=True).read(cells, no_bid=True)
        if read.unreadable is None or not read.unreadable.any():
            return read
        other = NumberStyle(",", grouped=True).read(cells, no_bid=True)
        return max(read, other, key=lambda each: np.count_nonzero(np.isfinite(each.values)))

    def numbers(self, name: str) -> Floats:
        return self.amounts(name).values

    @cached_property
    def bids(self) -> Floats:
        return self.numbers(self.price)

    @cached_property
    def auction(self) -> Ints:
        """A code for the auction of each row."""
        height = min(self.head.height, _ROWS)
        if not self.of_bids:
            return np.arange(height)
        parts = (self.cells(name).alias(str(at)) for at, name in enumerate(self.key))
        return encode_rows([(part, None) for part in parts], height)[0]

    @property
    def are_in_runs(self) -> bool:
        """Whether many rows follow another of their auction, as they do unless shuffled."""
        return bool(np.count_nonzero(np.diff(self.auction) == 0) > len(self.auction) / 10)

    def changes_inside(self, name: str, with_gaps: bool = False) -> bool:
        """Whether some auction has two values. An empty cell counts as one only `with_gaps`."""
        codes, texts = encode(self.cells(name))
        counted = slice(None) if with_gaps else (nameless(texts) != "").to_numpy()[codes]
        auction = self.auction[counted].astype(np.int64)
        return len(np.unique(auction * len(texts) + codes[counted])) > len(np.unique(auction))

    def is_of_the_auction(self, name: str) -> bool:
        """Whether some auctions have several rows, and the column changes in none."""
        return len(np.unique(self.auction)) < len(self.auction) and not self.changes_inside(name)
