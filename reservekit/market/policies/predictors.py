"""Models that predict an auction's top bid from its features: linear terms and boosted trees.

A row's prediction does not depend on the other rows, down to the last bit, so `apply` and a replay
agree however they cut a file into batches. Polars computes the logarithms and powers, because
numpy's last bit depends on the processor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reservekit.core.arrays import Floats, Ints, without_name
from reservekit.market.policies.policy import Feature

_TIME = r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)"
_RESPELLINGS = (
    (r"^(-?\d+)\.0+$", "${1}"),
    (_TIME + r"(?:\.0+|(\.\d*[1-9])0*)?(Z|[+-][\d:]+)?$", "${1} ${2}${3}${4}"),
    (_TIME + r"(\.\d+)?(?:Z|\+00(?::?00)?)$", "${1} ${2}${3}Z"),
    (_TIME + r"(\.\d+)?([+-]\d\d)(\d\d)$", "${1} ${2}${3}${4}:${5}"),
)


def as_levels(column: pl.Series) -> pl.Series:
    """Normalise the spelling of category values, so that `1.0` is `1` and equal times are equal.

    `1.10` stays apart from `1.1`, and `01` from `1`, since they may be versions or codes.
    """
    cells = without_name(column)
    texts = cells.unique()
    levels = texts = texts.filter(texts.str.contains(r"^-?\d+[.-]"))
    for pattern, spelling in _RESPELLINGS:
        levels = levels.str.replace(pattern, spelling)
    if levels.equals(texts):
        return column
    return cells.replace(texts, levels).alias(column.name)


def level_codes(column: pl.Series, levels: pl.Series) -> Ints:
    """Each value's index in the list of known values, `levels`, or `len(levels)` if absent."""
    if levels.is_empty() or column.is_empty():
        return np.zeros(len(column), np.int32)
    codes = pl.Series(np.arange(len(levels), dtype=np.int32))
    cells = without_name(as_levels(column))
    return cells.replace_strict(levels, codes, default=len(levels)).cast(pl.Int32).to_numpy()


MOST_LEAVES = 32
_ALL_LEAVES = 2**MOST_LEAVES - 1
_CELLS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Branch:
    """One split in a regression tree, which tests the input with index `input`.

    A value goes left if it is at most `test` or, if `test` is a tuple of category codes, among
    them. The leaves on the left are numbered `first` to `last - 1`.
    """

    input: int
    test: float | tuple[int, ...]
    missing_left: bool
    first: int
    last: int


@dataclass(frozen=True)
class Tree:
    branches: tuple[Branch, ...]
    leaves: tuple[float, ...]


@dataclass(frozen=True)
class _Lookup:
    """A table of which tree leaves a row can still reach, given the value of one feature.

    `words[range, tree]` is a bit mask of leaves. The feature's values fall into ranges: one up to
    each of the `edges`, one above them all, and one for missing values.
    """

    edges: Floats
    words: NDArray[np.uint32]

    def places(self, values: Floats) -> Ints:
        return np.where(np.isnan(values), len(self.edges) + 1, np.searchsorted(self.edges, values))


@dataclass(frozen=True, eq=False)
class Forest:
    """A sum of regression trees, evaluated with numpy so that a saved model needs no LightGBM.

    As in QuickScorer, a tree's leaves are the bits of an integer, left to right. A split that sends
    a row right clears the bits on its left, and the lowest remaining bit is the row's leaf.
    """

    trees: tuple[Tree, ...]

    def __call__(self, inputs: Sequence[Floats]) -> Floats:
        """Sum the trees' outputs for each row. Pass categories as codes, and NaN if missing."""
        count, width = len(inputs[0]), len(self.trees)
        total = np.zeros(count)
        if width == 0:
            return total
        places = [(each.words, each.places(inputs[at])) for at, each in self._lookups.items()]
        leaves, before = self._leaves, np.arange(width) * MOST_LEAVES - 1
        step = max(_CELLS_AT_ONCE // width, 1)
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            standing = np.full((rows.stop - start, width), _ALL_LEAVES, np.uint32)
            for words, place in places:
                standing &= words.take(place[rows], axis=0)
            standing ^= standing - np.uint32(1)
            total[rows] = leaves.take(before + np.bitwise_count(standing)).sum(axis=1)
        return total

    @cached_property
    def _leaves(self) -> Floats:
        padded = np.zeros((len(self.trees), MOST_LEAVES))
        for row, tree in zip(padded, self.trees, strict=True):
            row[: len(tree.leaves)] = tree.leaves
        return padded.ravel()

    @cached_property
    def _lookups(self) -> dict[int, _Lookup]:
        by_input: dict[int, list[tuple[int, Branch]]] = {}
        for number, tree in enumerate(self.trees):
            for branch in tree.branches:
                by_input.setdefault(branch.input, []).append((number, branch))
        return {at: _lookup(branches, len(self.trees)) for at, branches in by_input.items()}


def _lookup(branches: list[tuple[int, Branch]], trees: int) -> _Lookup:
    cuts: set[float] = set()
    for _, branch in branches:
        if isinstance(branch.test, tuple):
            cuts.update(branch.test, (code - 1 for code in branch.test))
        else:
            cuts.add(branch.test)
    edges = np.array(sorted(cuts), np.float64)
    place = {cut: at for at, cut in enumerate(edges.tolist())}
    words = np.full((len(edges) + 2, trees), _ALL_LEAVES, np.uint32)
    for tree, branch in branches:
        mask = np.uint32(_ALL_LEAVES ^ (2**branch.last - 2**branch.first))
        if isinstance(branch.test, tuple):
            goes_right = np.delete(np.arange(len(edges) + 1), [place[c] for c in branch.test])
            words[goes_right, tree] &= mask
        else:
            words[place[branch.test] + 1 : -1, tree] &= mask
        if not branch.missing_left:
            words[-1, tree] &= mask
    return _Lookup(edges, words)


@dataclass(frozen=True)
class GivenPrediction:
    """A predictor of top bids that just reads them from the user's column, with NaN if empty."""

    column: str
    categories, logarithmic, forest = (), False, None

    @property
    def features(self) -> tuple[Feature, ...]:
        return (Feature(self.column, "price"),)

    def __call__(self, features: pl.DataFrame) -> Floats:
        return numbers_of(features.get_column(self.column))


@dataclass(frozen=True)
class NumberTerm:
    """A numeric feature's effect on a prediction: `slope*x + log_slope*log(max(x, log_floor))`.

    x is first clipped between `low` and `high`. A missing value has the effect `missing`.
    """

    name: str
    low: float
    high: float
    slope: float
    log_slope: float
    log_floor: float
    missing: float

    def read(self, features: pl.DataFrame) -> Floats:
        return numbers_of(features.get_column(self.name))

    def __call__(self, values: Floats) -> Floats:
        held = np.clip(values, self.low, self.high)
        effect = self.slope * held
        if self.log_slope:
            effect += self.log_slope * pl.Series(np.maximum(held, self.log_floor)).log().to_numpy()
        return np.where(np.isnan(values), self.missing, effect)


@dataclass(frozen=True, eq=False)
class CategoryTerm:
    """A categorical feature's effect on a prediction, for each known value in `levels`.

    The commonest is first. `unseen` is the expected share of new auctions with an unknown value.
    """

    name: str
    levels: pl.Series
    effects: Floats
    unseen: float = 0.0

    def read(self, features: pl.DataFrame) -> Ints:
        return level_codes(features.get_column(self.name), self.levels)

    def __call__(self, codes: Ints) -> Floats:
        return np.append(self.effects, 0.0)[codes]


Term = NumberTerm | CategoryTerm


@dataclass(frozen=True, eq=False)
class TrainedPredictor:
    """Predicts the top bid, or its logarithm, by a linear model that boosted trees may correct.

    The trees take the features in the order of `terms`, and then the linear model's output. No
    prediction is negative or above `ceiling`.
    """

    intercept: float
    terms: tuple[Term, ...]
    logarithmic: bool
    ceiling: float
    forest: Forest | None = None

    @property
    def features(self) -> tuple[Feature, ...]:
        return tuple(
            Feature(term.name, "number" if isinstance(term, NumberTerm) else "category")
            for term in self.terms
        )

    @property
    def categories(self) -> tuple[CategoryTerm, ...]:
        return tuple(term for term in self.terms if isinstance(term, CategoryTerm))

    def __call__(self, features: pl.DataFrame) -> Floats:
        inputs = [term.read(features) for term in self.terms]
        score = self.linear_score(inputs)
        if self.forest is not None:
            numbers = [each.astype(float, copy=False) for each in inputs]
            score = score + self.forest([*numbers, score])
        return self.as_price(score)

    def linear_score(self, inputs: list[Floats | Ints]) -> Floats:
        """The linear model's output, before any trees, given one array for each feature."""
        score = np.full(len(inputs[0]), self.intercept)
        for term, values in zip(self.terms, inputs, strict=True):
            score += term(values)  # type: ignore[arg-type]
        return score

    def as_price(self, score: Floats) -> Floats:
        price = pl.Series(np.minimum(score, 700.0)).exp().to_numpy() if self.logarithmic else score
        return np.clip(price, 0.0, self.ceiling)


Predictor = GivenPrediction | TrainedPredictor


def numbers_of(column: pl.Series) -> Floats:
    return column.cast(pl.Float64).to_numpy()
