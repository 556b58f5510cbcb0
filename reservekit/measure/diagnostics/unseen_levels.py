"""How often a model meets category levels that it does not know, beside what its fit expected."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from reservekit.core.errors import quoted
from reservekit.core.reports.files import LevelsMet, UnseenShare
from reservekit.core.warnings import Code, Notice
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy

if TYPE_CHECKING:
    from reservekit.market.policies.predictors import CategoryTerm

_LEAST_EXCESS = 0.02
_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class UnseenLevels:
    """Of some `rows`, for each term, how many have an unknown level, and the first by bytes."""

    terms: "tuple[CategoryTerm, ...]"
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
            features.get_column(term.name).alias("")[
                np.flatnonzero(term.read(features) == len(term.levels))
            ]
            for term in self.terms
        ]
        examples = tuple(str(cells.min()) if len(cells) else None for cells in unknown)
        more = UnseenLevels(self.terms, features.height, tuple(map(len, unknown)), examples)
        return UnseenLevels.merge([self, more])

    def sections(self) -> LevelsMet:
        """The report's `unseen_levels`, for a model with categories."""
        shares: list[UnseenShare] = [
            {"feature": term.name, "share": count / max(self.rows, 1), "expected": term.unseen}
            for term, count in zip(self.terms, self.counts, strict=True)
        ]
        return {"unseen_levels": shares} if shares else {}

    def notices(self, unit: str) -> Iterator[Notice]:
        """`unseen-levels`. `unit` is the plural of what was counted."""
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
    """Twice the share expected or half way from it to all, and more than chance would give."""
    chance = _STANDARD_ERRORS * math.sqrt(expected * (1 - expected) / rows)
    return share - expected > max(_LEAST_EXCESS, min(expected, (1 - expected) / 2), chance)
