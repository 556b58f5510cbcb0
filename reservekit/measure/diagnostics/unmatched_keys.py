"""Warnings about input keys that a policy does not know: misspelt keys and new categories."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from unicodedata import normalize

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, factorize, without_name
from reservekit.core.errors import first_few, quoted
from reservekit.core.reports.files import LevelsMet, UnseenShare
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import ANY, Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.matching import NO_ROW, count_stars, match_rows, numbered_keys
from reservekit.market.policies.policy import Policy
from reservekit.market.policies.predictors import CategoryTerm, as_levels

_MOST_KEPT = 100_000
_MOST_NAMED = 3
_LEAST_EXCESS = 0.02
_STANDARD_ERRORS = 3.0


@dataclass
class MisspeltKeys:
    """Finds rows of a table that go unused only because the input spells their keys differently.

    A row counts as misspelt if no input key used it, but one would if case, punctuation and leading
    zeros were ignored. Up to 100,000 input keys that had no row of their own are kept to compare.
    """

    columns: list[str]
    rules: pl.DataFrame
    used: Flags
    unmatched: pl.DataFrame

    @staticmethod
    def of(policy: Policy) -> "MisspeltKeys":
        keys = policy.key_frame
        rules = numbered_keys(keys, keys.columns)
        return MisspeltKeys(keys.columns, rules, np.zeros(keys.height, bool), rules.clear())

    @staticmethod
    def in_log(log: AuctionLog, policy: Policy) -> "MisspeltKeys":
        misspelt, names = MisspeltKeys.of(policy), log.names
        if "bidder" in misspelt.columns:
            pairs = log.fold(_pair_codes, lambda parts: np.unique(np.concatenate(parts)))
            misspelt.see(pl.DataFrame(names.keys(*names.unpair(pairs))))
        elif misspelt.columns:
            misspelt.see(pl.DataFrame(names.keys(np.flatnonzero(log.segment_sizes))))
        return misspelt

    def see(self, keys: pl.DataFrame) -> None:
        """Note which table rows these input keys use. `keys` needs every key column, as text."""
        if not self.columns or (self.used | (self._stars[:-1] == len(self.columns))).all():
            return
        keys = numbered_keys(keys, self.columns).unique(maintain_order=True)
        row = match_rows(self.rules, keys, keys.height)
        self.used[row[row != NO_ROW]] = True
        if self.unmatched.height < _MOST_KEPT:
            unmatched = pl.concat([self.unmatched, keys.filter(self._stars[row] > 0)])
            self.unmatched = unmatched.unique(maintain_order=True).head(_MOST_KEPT)

    def notice(self, name: str) -> Notice | None:
        """Return the `misspelt-keys` warning for the table called `name`, if it applies."""
        unused = np.flatnonzero(~self.used)
        if len(unused) == 0 or self.unmatched.height == 0:
            return None
        keys, stars = self.unmatched, self._stars
        near = match_rows(_normalised_keys(self.rules[unused]), _normalised_keys(keys), keys.height)
        near = np.append(unused, NO_ROW)[near]
        near_miss = np.flatnonzero(stars[near] < stars[match_rows(self.rules, keys, keys.height)])
        rows, first = np.unique(near[near_miss], return_index=True)
        if len(rows) == 0:
            return None
        pairs = [
            _describe_pair(self.rules.row(int(row)), keys.row(int(key)))
            for row, key in zip(rows[:_MOST_NAMED], near_miss[first], strict=False)
        ]
        return Notice(
            Code.MISSPELT_KEYS,
            f"In {name}, some unused keys look like keys of the input that have no row: "
            f"{first_few(pairs, total=len(rows))}. Keys are compared as text, so spell them alike.",
        )

    @cached_property
    def _stars(self) -> Ints:
        """The number of `*` wildcards in each row, then a larger number for keys with no row."""
        return np.append(count_stars(self.rules), len(self.columns) + 1)


def _pair_codes(batch: Auctions) -> Ints:
    """Return the distinct codes of the (segment, bidder) pairs that bid in a batch."""
    return factorize(batch.winner_pairs if batch.bids is None else batch.bid_pairs)[0]


def _describe_pair(rule: tuple[str, ...], key: tuple[str, ...]) -> str:
    meant = [ANY if own == ANY else cell for own, cell in zip(rule, key, strict=True)]
    typed, logged = quoted(" / ".join(rule)), quoted(" / ".join(meant))
    pair = f"{typed} for {logged}"
    look_alike = normalize("NFKC", typed) == normalize("NFKC", logged)
    return pair.encode("ascii", "backslashreplace").decode() if look_alike else pair


def _normalised_keys(keys: pl.DataFrame) -> pl.DataFrame:
    columns = (as_levels(column) for column in keys)
    return pl.DataFrame(
        [c.replace({text: _normalised(text) for text in c.unique()}) for c in columns]
    )


def _normalised(text: str) -> str:
    """Strip case, punctuation and leading zeros, but keep decimal points and a leading minus."""
    words = re.findall(r"^-(?=\d)|\d+(?:\.\d+)*|[^\W\d_]+", normalize("NFKC", text).casefold())
    numbered = [f"<{word.lstrip('0')}>" if word[0].isdigit() else word for word in words]
    return "".join(numbered) or text


@dataclass(frozen=True)
class UnseenLevels:
    """For each categorical feature of a model, counts the input rows with a value new to it."""

    terms: tuple[CategoryTerm, ...]
    rows: int
    counts: tuple[int, ...]
    examples: tuple[str | None, ...]

    @staticmethod
    def none(policy: Policy) -> "UnseenLevels":
        terms = policy.categories
        return UnseenLevels(terms, 0, (0,) * len(terms), (None,) * len(terms))

    @staticmethod
    def in_log(log: AuctionLog, policy: Policy) -> "UnseenLevels":
        if not (start := UnseenLevels.none(policy)).terms:
            return start
        return log.fold(lambda batch: start.plus(batch.all_features), UnseenLevels.merge)

    @staticmethod
    def merge(parts: Sequence["UnseenLevels"]) -> "UnseenLevels":
        counts = zip(*(part.counts for part in parts), strict=True)
        examples = zip(*(part.examples for part in parts), strict=True)
        return UnseenLevels(
            parts[0].terms,
            sum(part.rows for part in parts),
            tuple(map(sum, counts)),
            tuple(min((t for t in texts if t is not None), default=None) for texts in examples),
        )

    def plus(self, features: pl.DataFrame) -> "UnseenLevels":
        unknown = [
            without_name(features[term.name]).filter(term.read(features) == len(term.levels))
            for term in self.terms
        ]
        examples = tuple(str(cells.min()) if len(cells) else None for cells in unknown)
        more = UnseenLevels(self.terms, features.height, tuple(map(len, unknown)), examples)
        return UnseenLevels.merge([self, more])

    def sections(self) -> LevelsMet:
        """Report each categorical feature's share of values not seen in training."""
        shares: list[UnseenShare] = [
            {"feature": term.name, "share": count / max(self.rows, 1), "expected": term.unseen}
            for term, count in zip(self.terms, self.counts, strict=True)
        ]
        return {"unseen_levels": shares} if shares else {}

    def notices(self, unit: str) -> Iterator[Notice]:
        """Warn of features with many values unseen in training. `unit` is, say, "rows"."""
        for term, count, example in zip(self.terms, self.counts, self.examples, strict=True):
            if count and _far_above(count / self.rows, term.unseen, self.rows):
                known = f" It knows {quoted(term.levels[0])}." if len(term.levels) else ""
                yield Notice(
                    Code.UNSEEN_LEVELS,
                    f"{count:,} of {self.rows:,} {unit} ({count / self.rows:.1%}, where the fit "
                    f"expected {term.unseen:.1%}) have a level of {quoted(term.name)} that the "
                    f"model does not know, such as {quoted(example)}, so their reserves ignore "
                    f"that feature.{known} Check spelling and case, or fit on a newer log.",
                )


def _far_above(share: float, expected: float, rows: int) -> bool:
    """Whether `share` is significantly over `expected`, and twice it or halfway from it to 1."""
    chance = _STANDARD_ERRORS * math.sqrt(expected * (1 - expected) / rows)
    return share - expected > max(_LEAST_EXCESS, min(expected, (1 - expected) / 2), chance)
