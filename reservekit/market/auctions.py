"""Auctions as numpy arrays, which is the form in which every solver and replay sees a log."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    Ints,
    mix_bits,
    order_by,
    price_codes,
    without_name,
)
from reservekit.core.deferred_column import (
    DeferredColumn,
    bytes_held,
    fetched,
    joined,
    take_deferred,
)
from reservekit.core.errors import quoted, require

T = TypeVar("T")

ANY = "*"
"""The wildcard key of a fallback row in a table."""

UNNAMED = -1
"""The code of a bidder with no name, of no bidder at all, and of the fallback segment."""

KEY_JOINER = "\x1f"
"""The separator between the parts of a composite auction key."""


def key_label(keys: pl.Series, position: int) -> str:
    """An auction's id as text for a message, preceded by the name of its column."""
    key = keys[position]
    return f"{keys.name} {quoted(key.replace(KEY_JOINER, ' / ')) if isinstance(key, str) else key}"


@dataclass(frozen=True, eq=False)
class Names:
    """The names behind the integer codes of segments and bidders.

    `segments` has one text column for each `--by` column and one row for each code; without
    `--by` it is empty and there is one segment. `bidders` is sorted by bytes, so of two equal
    bids the lower code wins.
    """

    segments: pl.DataFrame
    bidders: pl.Series

    @property
    def by(self) -> tuple[str, ...]:
        return tuple(self.segments.columns)

    @property
    def segment_count(self) -> int:
        return self.segments.height if self.by else 1

    @property
    def bidder_count(self) -> int:
        return len(self.bidders)

    def keys(self, segment: Ints, bidder: Ints | None = None) -> list[pl.Series]:
        """Turn segment and bidder codes into columns of names. The code -1 becomes `*`."""
        columns = [_spell(column, segment) for column in self.segments]
        if bidder is not None:
            columns.append(_spell(self.bidders, bidder).alias("bidder"))
        return columns

    def frame(self, segment: Ints, bidder: Ints | None = None, /, **columns: Any) -> pl.DataFrame:
        """Build a table of segment and bidder names from their codes, and add `columns`."""
        for name in self.by:
            require(name not in columns, f"--by cannot be {name!r}, a column of this table")
        values = [pl.Series(name, column, nan_to_null=True) for name, column in columns.items()]
        return pl.DataFrame([*self.keys(segment, bidder), *values])

    def place(self, segment: int) -> str:
        """Name a segment for a message, as in " in 'US / mobile'". Unsegmented logs give ""."""
        return f" in {quoted(' / '.join(self.segments.row(segment)))}" if self.by else ""

    def may_have_row(self, segment: Ints, bidder: Ints | None = None) -> Flags:
        """Flag the segments and bidders that a reserve table can list: those not named `*`."""
        allowed = np.ones(len(segment), bool)
        for column in self.keys(segment, bidder):
            allowed &= (column != ANY).to_numpy()
        return allowed

    def pair(self, segment: Ints, bidder: Ints) -> Ints:
        """Combine a segment code and a bidder code (-1 for none) into one non-negative code."""
        return segment.astype(np.int64) * (self.bidder_count + 1) + (bidder + 1)

    def unpair(self, pair: Ints) -> tuple[Ints, Ints]:
        """Split codes made by `pair` back into segment codes and bidder codes."""
        segment = pair // (self.bidder_count + 1)
        return segment, pair - segment * (self.bidder_count + 1) - 1


NO_NAMES = Names(pl.DataFrame(), pl.Series("bidder", [], pl.String))


def _spell(names: pl.Series, codes: Ints) -> pl.Series:
    with_any = without_name(names).extend_constant(ANY, 1)
    return with_any.gather(np.where(codes < 0, len(names), codes)).alias(names.name)


@dataclass(frozen=True, eq=False)
class Bids:
    """The bids of a batch of auctions, with only the highest from each bidder in an auction.

    Auction `a` has rows `start[a]:start[a + 1]`, in falling order of price.
    """

    start: Ints
    bidder: Ints
    price: Floats

    @property
    def auction(self) -> Ints:
        """For each bid, the index in the batch of the auction that it was made in."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    def take(self, auctions: Ints) -> "Bids":
        counts = self.start[auctions + 1] - self.start[auctions]
        start = np.concatenate([[0], np.cumsum(counts)])
        rows = np.repeat(self.start[auctions] - start[:-1], counts) + np.arange(start[-1])
        return Bids(start, self.bidder[rows], self.price[rows])

    @staticmethod
    def concat(parts: Sequence["Bids"]) -> "Bids":
        counts = np.concatenate([np.diff(part.start) for part in parts])
        return Bids(
            np.concatenate([[0], np.cumsum(counts)]),
            np.concatenate([part.bidder for part in parts]),
            np.concatenate([part.price for part in parts]),
        )


def _required(part: T | None, what: str) -> T:
    if part is None:
        raise ValueError(f"these auctions were read without their {what}")
    return part


_ARRAYS: tuple[str, ...] = ("digest", "segment", "winner", "top", "second", "time")
_ARRAYS += ("logged_weight", "logged_floor", "logged_paid", "logged_value", "unit")
_ARRAYS += ("exempt_bid", "exempt_bidder", "who_won", "delivery")


@dataclass(frozen=True, eq=False)
class Auctions:
    """A batch of whole auctions, as arrays with one entry per auction.

    `top` and `second` are the two best bids of distinct bidders, 0 where there is none, and
    `winner` made the top one. `key` is the auction's id as logged, and `digest` is a hash of it
    that is the same in every format and release. `bids`, `features` and these are optional:

    - `logged_value` is what the auction earns if it goes unsold, and NaN where the log is silent.
    - `arm` is the label of its experiment arm, and "" where it has none.
    - `unit` is a hash that the auctions of one user or page share.
    - `exempt_bid` is its highest bid that is exempt from floors, such as a deal's, or 0.
      `exempt_bidder` made it. When floors are read as served, any accepted bid is exempt.
    - `who_won` says which of its bids the log names as the winner, such as the highest.
    - `delivery` numbers the run that first added it to a ledger.
    """

    names: Names
    logged_key: pl.Series | DeferredColumn
    digest: Digests
    segment: Ints
    winner: Ints
    top: Floats
    second: Floats
    logged_weight: Floats | None = None
    logged_floor: Floats | None = None
    time: Floats | None = None
    bids: Bids | None = None
    features: pl.DataFrame | None = None
    logged_paid: Floats | None = None
    logged_value: Floats | None = None
    arm: pl.Series | None = None
    unit: Digests | None = None
    exempt_bid: Floats | None = None
    exempt_bidder: Ints | None = None
    who_won: Ints | None = None
    delivery: Ints | None = None

    def __len__(self) -> int:
        return len(self.top)

    @property
    def key(self) -> pl.Series:
        return fetched(self.logged_key)

    @property
    def weight(self) -> Floats:
        return self._or_constant(self.logged_weight, 1.0)

    @property
    def floor(self) -> Floats:
        return self._or_constant(self.logged_floor, 0.0)

    @property
    def can_sell(self) -> Flags:
        """Which auctions have a top bid that meets their logged floor."""
        has_bid = self.top > 0
        return has_bid if self.logged_floor is None else has_bid & (self.top >= self.logged_floor)

    @property
    def rival(self) -> Floats:
        """The price that each top bid has to beat: the second bid, or the floor if higher."""
        return self.second if self.logged_floor is None else np.maximum(self.second, self.floor)

    @property
    def unit_or_own(self) -> Digests:
        """A hash of each auction's user or page, or of the auction id if neither is logged."""
        return self.digest if self.unit is None else self.unit

    def unsold_value(self, seller_value: float) -> Floats:
        """What each auction earns if unsold: the amount in the log, or else `seller_value`."""
        if self.logged_value is None:
            return self._or_constant(None, float(seller_value))
        return np.where(np.isnan(self.logged_value), seller_value, self.logged_value)

    def _or_constant(self, logged: Floats | None, value: float) -> Floats:
        return np.broadcast_to(value, len(self)) if logged is None else logged

    @property
    def all_bids(self) -> Bids:
        return _required(self.bids, "bids")

    @property
    def all_features(self) -> pl.DataFrame:
        return _required(self.features, "features")

    @property
    def all_times(self) -> Floats:
        return _required(self.time, "times")

    @property
    def bid_pairs(self) -> Ints:
        """For each bid, one integer that identifies both its segment and its bidder."""
        return self.names.pair(self.segment[self.all_bids.auction], self.all_bids.bidder)

    @property
    def winner_pairs(self) -> Ints:
        """For each auction, one integer that identifies both its segment and its top bidder."""
        return self.names.pair(self.segment, self.winner)

    @cached_property
    def nbytes(self) -> int:
        arrays = [getattr(self, name) for name in _ARRAYS]
        if self.bids is not None:
            arrays += [self.bids.start, self.bids.bidder, self.bids.price]
        features = 0 if self.features is None else self.features.estimated_size()
        text = bytes_held(self.logged_key)
        text += 0 if self.arm is None else bytes_held(self.arm)
        return int(sum(array.nbytes for array in arrays if array is not None) + features + text)

    def renamed(self, names: Names) -> "Auctions":
        return replace(self, names=names)

    def label(self, position: int) -> str:
        """The id of the auction at this position, as text for a message."""
        return key_label(fetched(self.logged_key, np.array([position])), 0)

    def draw(self, seed: int, purpose: str, *, by_unit: bool = True) -> Floats:
        """A repeatable random number in [0, 1) per auction, from its id, the seed and the purpose.

        With `by_unit`, the auctions of one user or page get the same number and so stay together.
        """
        digest = self.unit_or_own if by_unit else self.digest
        salt = mix_bits(np.array([seed % 2**64], np.uint64)) + zlib.crc32(purpose.encode())
        return (mix_bits(digest ^ mix_bits(salt)) >> np.uint64(11)) * 2.0**-53

    def part(self, seed: int, purpose: str, parts: int) -> Ints:
        """Assign each auction a random but repeatable group number, from 0 to `parts - 1`."""
        return (self.draw(seed, purpose) * parts).astype(np.int64)

    def take(self, rows: Ints | Flags) -> "Auctions":
        if rows.dtype == np.bool_ and rows.all():
            return self
        index = np.flatnonzero(rows) if rows.dtype == np.bool_ else rows.astype(np.int64)
        arrays = {
            name: array.take(index)
            for name in _ARRAYS
            if (array := getattr(self, name)) is not None
        }
        return replace(
            self,
            logged_key=take_deferred(self.logged_key, index),
            arm=None if self.arm is None else self.arm.gather(index),
            bids=None if self.bids is None else self.bids.take(index),
            features=None if self.features is None else self.features[index],
            **arrays,
        )

    def in_canonical_order(self) -> "Auctions":
        """The auctions sorted by segment and id hash, so the log's row order does not matter."""
        order = np.argsort(self.digest)
        if (self.digest[order[1:]] == self.digest[order[:-1]]).any():
            order = np.lexsort((self.winner, self.second, price_codes(self.top), self.digest))
        return self.take(order[order_by(self.segment[order])])

    @staticmethod
    def concat(parts: Sequence["Auctions"]) -> "Auctions":
        """Concatenate batches that use the same segment and bidder codes."""
        first = parts[0]
        if len(parts) == 1:
            return first
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in _ARRAYS
            if getattr(first, name) is not None
        }
        features = [part.features for part in parts if part.features is not None]
        arms = [part.arm for part in parts if part.arm is not None]
        return Auctions(
            names=first.names,
            logged_key=joined([part.logged_key for part in parts]),
            arm=pl.concat(arms) if arms else None,
            bids=None if first.bids is None else Bids.concat([part.all_bids for part in parts]),
            features=pl.concat(features, how="vertical_relaxed") if features else None,
            **arrays,
        )
