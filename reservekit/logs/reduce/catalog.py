"""One set of codes for the segments and bidders of a whole log.

Each block names its own. The catalog numbers them as they arrive, and once all have arrived,
in the order of their bytes, so that the final codes do not depend on the order of the rows.
"""

from dataclasses import dataclass, replace
from threading import Lock

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.logs.parse.rows import Rows
from reservekit.market.auctions import NO_NAMES, UNNAMED, Auctions, Names


@dataclass(frozen=True)
class Recoding:
    """The new code for each old one. `bidder` ends with `UNNAMED`, which so maps to itself."""

    names: Names
    segment: Ints
    bidder: Ints

    def rows(self, rows: Rows) -> Rows:
        frame = rows.frame.with_columns(
            segment=pl.Series(self.segment.take(rows.frame["segment"].to_numpy())),
            bidder=pl.Series(self.bidder.take(rows.frame["bidder"].to_numpy())),
        )
        return Rows(frame, self.names)

    def auctions(self, auctions: Auctions) -> Auctions:
        bids = auctions.bids
        return replace(
            auctions,
            names=self.names,
            segment=self.segment.take(auctions.segment),
            winner=self.bidder.take(auctions.winner),
            bids=None if bids is None else replace(bids, bidder=self.bidder.take(bids.bidder)),
        )


class Catalog:
    def __init__(self, by: tuple[str, ...]) -> None:
        self._by = by
        self._segments = _Register()
        self._bidders = _Register()
        self._lock = Lock()
        self.pending = NO_NAMES

    def adopt(self, names: Names) -> Recoding:
        """From a block's codes to codes by arrival, which have no names until `finish`."""
        with self._lock:
            segment = self._segments.codes(names.segments) if self._by else np.zeros(1, np.int32)
            bidder = self._bidders.codes(names.bidders.to_frame())
        return Recoding(self.pending, segment, np.append(bidder, np.int32(UNNAMED)))

    def finish(self) -> Recoding:
        """From codes by arrival to the final ones."""
        bidders, bidder = self._bidders.sorted(("bidder",))
        segments = pl.DataFrame()
        segment: Ints = np.zeros(1, np.int32)
        if self._by:
            segments, segment = self._segments.sorted(self._by)
        names = Names(segments, bidders.to_series())
        return Recoding(names, segment, np.append(bidder, np.int32(UNNAMED)))


class _Register:
    def __init__(self) -> None:
        self._known: dict[tuple[str, ...], int] = {}

    def codes(self, distinct: pl.DataFrame) -> Ints:
        known, rows = self._known, zip(*(column.to_list() for column in distinct), strict=True)
        return np.array([known.setdefault(row, len(known)) for row in rows], np.int32)

    def sorted(self, names: tuple[str, ...]) -> tuple[pl.DataFrame, Ints]:
        columns = {f"key{at}": [row[at] for row in self._known] for at in range(len(names))}
        frame = pl.DataFrame(columns, dict.fromkeys(columns, pl.String))
        ordered = frame.with_row_index("code").sort(list(columns))
        rank = np.zeros(ordered.height, np.int32)
        rank[ordered["code"].to_numpy()] = np.arange(ordered.height)
        return pl.DataFrame(dict(zip(names, ordered.drop("code"), strict=True))), rank
