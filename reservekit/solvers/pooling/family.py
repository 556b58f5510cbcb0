"""The rows of a pooled table, and whom each borrows from.

With the keys `site` and `slot`, the rows are `*,*`, each `site,*` and each `site,slot`. A table by
bidder has each of those again for each bidder.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, factorize, nameless, sum_by
from reservekit.market.auctions import ANY, UNNAMED, Names

_COMMON_SHARE = 0.02


@dataclass(frozen=True)
class Generation:
    """The rows that have their first `depth` keys, and perhaps a bidder.

    `of_pair` is the row of each of the family's pairs. `segment` is one of each row's segments.
    `parents` groups the rows ever more finely, beginning with all of them as one.
    """

    depth: int
    by_bidder: bool
    of_pair: Ints
    segment: Ints
    bidder: Ints
    parents: list[Ints]

    def __len__(self) -> int:
        return len(self.segment)

    def keys(self, names: Names, with_bidder: bool) -> list[pl.Series]:
        keys = names.keys(self.segment, self.bidder if with_bidder else None)
        for at in range(self.depth, len(names.by)):
            keys[at] = pl.repeat(ANY, len(self), eager=True).alias(keys[at].name)
        return keys

    def eligible(self, keys: list[pl.Series]) -> Flags:
        """No row can be written for a name that is `*`, or for a bidder with none."""
        exact = [*keys[: self.depth], *keys[-1:] * self.by_bidder]
        return np.all([np.ones(len(self), bool), *((k != ANY).to_numpy() for k in exact)], axis=0)


@dataclass(frozen=True)
class Family:
    """The pairs of a segment and a bidder that rows are made of, in the order of their codes.

    `values` has, for each key, each segment's value as a number. `prefixes` likewise numbers its
    first 0, 1, 2 and so on keys together.
    """

    pairs: Ints
    segment: Ints
    bidder: Ints
    values: list[Ints]
    prefixes: list[Ints]
    by_bidder: bool

    @staticmethod
    def of(names: Names, segments: Ints, seen: Ints, counts: Floats, by_bidder: bool) -> "Family":
        """`seen` has the pair of each of `counts`. Common bidders get a row in every segment."""
        bidder = names.unpair(seen)[1] + 1
        totals = sum_by(bidder, counts, names.bidder_count + 1)
        common = np.flatnonzero(totals >= max(_COMMON_SHARE * totals.sum(), 1)) - 1
        bidders = np.union1d(common, [UNNAMED])
        everywhere = names.pair(segments[:, None], bidders).ravel()
        pairs = factorize(np.concatenate([seen, everywhere]))[0]
        values = [
            nameless(key).rank("dense").to_numpy().astype(np.int64) - 1 for key in names.segments
        ]
        prefixes: list[Ints] = [np.zeros(names.segment_count, np.int64)]
        for value in values:
            prefixes.append(factorize(prefixes[-1].astype(np.int64) * len(value) + value)[1])
        return Family(pairs, *names.unpair(pairs), values, prefixes, by_bidder)

    def only(self, kept: Ints) -> "Family":
        pairs, segment, bidder = (each[kept] for each in (self.pairs, self.segment, self.bidder))
        return replace(self, pairs=pairs, segment=segment, bidder=bidder)

    def generations(self) -> list[Generation]:
        """The broadest first, so that the last is the rows that most auctions will meet."""
        kinds = (False, True) if self.by_bidder else (False,)
        return [self._generation(at, kind) for kind in kinds for at in range(len(self.prefixes))]

    def _generation(self, depth: int, by_bidder: bool) -> Generation:
        width = int(self.bidder.max()) + 2

        def grouped(keys: int, segment: Ints, bidder: Ints) -> Ints:
            return factorize(self.prefixes[keys][segment].astype(np.int64) * width + bidder + 1)[1]

        bidder = self.bidder if by_bidder else np.full(len(self.pairs), UNNAMED)
        of_pair = grouped(depth, self.segment, bidder)
        first = np.unique(of_pair, return_index=True)[1]
        segment, bidder = self.segment[first], bidder[first]
        parents = [np.zeros(len(first), np.int64)] * by_bidder
        parents += [grouped(keys, segment, bidder) for keys in range(depth)]
        return Generation(depth, by_bidder, of_pair, segment, bidder, parents)
