"""Giving integer codes to the segments and bidders of a whole log.

Each block of rows is parsed with its own codes. Names get log-wide codes as they arrive, and are
renumbered in sorted order at the end, so that the codes do not depend on the order of the rows.
"""

from dataclasses import dataclass, replace
from threading import Lock

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.logs.rows.check import Rows
from reservekit.market.auctions import NO_NAMES, UNNAMED, Auctions, Names


@dataclass(frozen=True)
class Recoding:
    """A map from old segment and bidder codes to new ones. `UNNAMED` maps to itself."""

    names: Names
    segment: Ints
    bidder: Ints

    def rows(self, rows: Rows) -> Rows:
        new = {"segment": self.segment, "bidder": self.bidder}
        columns = [
            pl.Series(c.name, new[c.name].take(c.to_numpy())) if c.name in new else c
            for c in rows.frame
        ]
        return Rows(pl.DataFrame(columns), self.names)

    def auctions(self, auctions: Auctions) -> Auctions:
        bids, exempt = auctions.bids, auctions.exempt_bidder
        return replace(
            auctions,
            names=self.names,
            segment=self.segment.take(auctions.segment),
            winner=self.bidder.take(auctions.winner),
            exempt_bidder=None if exempt is None else self.bidder.take(exempt),
            bids=None if bids is None else replace(bids, bidder=self.bidder.take(bids.bidder)),
        )


class Catalog:
    """The segment and bidder names seen so far in a log. Several threads may add to it."""

    def __init__(self, by: tuple[str, ...]) -> None:
        self._by = by
        self._segments = _Register(len(by))
        self._bidders = _Register(1)
        self._lock = Lock()

    def adopt(self, names: Names) -> Recoding:
        """Register the names in a block of rows, and map its codes to log-wide ones."""
        with self._lock:
            segment = self._segments.codes(names.segments) if self._by else np.zeros(1, np.int32)
            bidder = self._bidders.codes(names.bidders.to_frame())
        return Recoding(NO_NAMES, segment, np.append(bidder, np.int32(UNNAMED)))

    def finish(self) -> Recoding:
        """Return the map that renumbers segments and bidders from arrival order to name order."""
        bidders, bidder = self._bidders.sorted(("bidder",))
        segments = pl.DataFrame()
        segment: Ints = np.zeros(1, np.int32)
        if self._by:
            segments, segment = self._segments.sorted(self._by)
        names = Names(segments, bidders.to_series())
        return Recoding(names, segment, np.append(bidder, np.int32(UNNAMED)))


class _Register:
    def __init__(self, width: int) -> None:
        self._on = [f"key{at}" for at in range(width)]
        self._known = pl.DataFrame(schema={"code": pl.UInt32} | dict.fromkeys(self._on, pl.String))
        self._last: tuple[pl.DataFrame, Ints] = (self._known, np.zeros(0, np.int32))

    def codes(self, distinct: pl.DataFrame) -> Ints:
        """Return an integer code for each row of names. Unseen names get new codes."""
        if not distinct.equals(self._last[0]):
            self._last = distinct, self._joined(distinct)
        return self._last[1]

    def _joined(self, distinct: pl.DataFrame) -> Ints:
        asked = pl.DataFrame(dict(zip(self._on, distinct, strict=True)))
        found = asked.join(self._known, on=self._on, how="left", maintain_order="left")["code"]
        codes = found.fill_null(0).to_numpy().astype(np.int32)
        if found.has_nulls():
            new = asked.filter(found.is_null()).with_row_index("code", self._known.height)
            codes[found.is_null().to_numpy()] = new["code"].to_numpy()
            self._known = pl.concat([self._known, new], rechunk=True)
        return codes

    def sorted(self, names: tuple[str, ...]) -> tuple[pl.DataFrame, Ints]:
        ordered = self._known.sort(self._on)
        rank = np.zeros(ordered.height, np.int32)
        rank[ordered["code"].to_numpy()] = np.arange(ordered.height)
        return pl.DataFrame(dict(zip(names, ordered.drop("code"), strict=True))), rank
