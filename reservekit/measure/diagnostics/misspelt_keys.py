"""Rows of a table that match nothing because a key is spelt a little otherwise than in the log."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from unicodedata import normalize

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, factorize
from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import ANY, Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.categories import as_levels
from reservekit.market.policies.matching import NO_ROW, count_stars, match_rows, numbered_keys
from reservekit.market.policies.policy import Policy

_MOST_KEPT = 100_000
_MOST_NAMED = 3


@dataclass
class MisspeltKeys:
    """Watches keys go by. Of those that meet a fallback or no row, it keeps the first 100,000.

    A row is misspelt if nothing used it, and it would take such a key were spelling loose. A row
    whose segment is simply absent resembles no key, and is not.
    """

    columns: list[str]
    rules: pl.DataFrame
    used: Flags
    fallen: pl.DataFrame = field(default_factory=pl.DataFrame)

    @staticmethod
    def of(policy: Policy) -> "MisspeltKeys":
        keys = policy.key_frame
        return MisspeltKeys(
            keys.columns, numbered_keys(keys, keys.columns), np.zeros(keys.height, bool)
        )

    @staticmethod
    def in_log(log: AuctionLog, policy: Policy) -> "MisspeltKeys":
        misspelt, names = MisspeltKeys.of(policy), log.names
        if "bidder" in misspelt.columns:
            pairs = log.fold(_pairs, lambda parts: np.unique(np.concatenate(parts)))
            misspelt.see(pl.DataFrame(names.keys(*names.unpair(pairs))))
        elif misspelt.columns:
            misspelt.see(pl.DataFrame(names.keys(np.flatnonzero(log.segment_sizes))))
        return misspelt

    def see(self, keys: pl.DataFrame) -> None:
        """`keys` has at least the policy's key columns, as text."""
        if not self.columns or (self.used | (self._stars[:-1] == len(self.columns))).all():
            return
        keys = numbered_keys(keys, self.columns).unique(maintain_order=True)
        row = match_rows(self.rules, keys, keys.height)
        self.used[row[row != NO_ROW]] = True
        if self.fallen.height < _MOST_KEPT:
            fallen = keys.filter(self._stars[row] > 0)
            fallen = pl.concat([self.fallen, fallen]) if self.fallen.width else fallen
            self.fallen = fallen.unique(maintain_order=True).head(_MOST_KEPT)

    def notice(self, name: str) -> Notice | None:
        """`misspelt-keys`."""
        unused = np.flatnonzero(~self.used)
        if len(unused) == 0 or self.fallen.height == 0:
            return None
        keys, stars = self.fallen, self._stars
        near = match_rows(_loosened(self.rules[unused]), _loosened(keys), keys.height)
        near = np.append(unused, NO_ROW)[near]
        near_miss = np.flatnonzero(stars[near] < stars[match_rows(self.rules, keys, keys.height)])
        rows, first = np.unique(near[near_miss], return_index=True)
        if len(rows) == 0:
            return None
        pairs = [
            _beside(self.rules.row(int(row)), keys.row(int(key)))
            for row, key in zip(rows[:_MOST_NAMED], near_miss[first], strict=False)
        ]
        more = f", and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else ""
        return Notice(
            Code.MISSPELT_KEYS,
            f"In {name}, keys that match nothing look like keys of the input that met a fallback "
            f"or no row: {', '.join(pairs)}{more}. Keys are compared as text, so spell them alike.",
        )

    @cached_property
    def _stars(self) -> Ints:
        """How many `*` each row has, and last, at `NO_ROW`, more than any."""
        return np.append(count_stars(self.rules), len(self.columns) + 1)


def _pairs(batch: Auctions) -> Ints:
    """The codes of each segment and bidder that a reserve is looked up for."""
    segment, bidder = batch.segment, batch.winner
    if batch.bids is not None:
        segment, bidder = segment[batch.bids.auction], batch.bids.bidder
    return factorize(batch.names.pair(segment, bidder))[0]


def _beside(rule: tuple[str, ...], key: tuple[str, ...]) -> str:
    meant = [ANY if own == ANY else cell for own, cell in zip(rule, key, strict=True)]
    typed, logged = quoted(" / ".join(rule)), quoted(" / ".join(meant))
    pair = f"{typed} for {logged}"
    look_alike = normalize("NFKC", typed) == normalize("NFKC", logged)
    return pair.encode("ascii", "backslashreplace").decode() if look_alike else pair


def _loosened(keys: pl.DataFrame) -> pl.DataFrame:
    columns = (as_levels(column) for column in keys)
    return pl.DataFrame([c.replace({text: _loose(text) for text in c.unique()}) for c in columns])


def _loose(text: str) -> str:
    """Without case, punctuation or leading zeros. `1.5` is still not `15`, nor `-1` `1`."""
    words = re.findall(r"^-(?=\d)|\d+(?:\.\d+)*|[^\W\d_]+", normalize("NFKC", text).casefold())
    numbered = [f"<{word.lstrip('0')}>" if word[0].isdigit() else word for word in words]
    return "".join(numbered) or text
