"""The linear predictor: least squares on numbers, and a shrunken effect for each category level.

The two are fitted in turn until they settle (backfitting), so a feature with 100,000 levels
costs no more than one with two. How far a feature's effects shrink is estimated from the spread
between its levels beside the spread within them, so a feature of noise gets almost none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.market.policies.predictors import (
    CategoryTerm,
    NumberTerm,
    Term,
    TrainedPredictor,
    as_levels,
    numbers_of,
)

MOST_LEVELS = 100_000
_MOST_PASSES = 30
_ROWS_AT_ONCE = 2**15
_RIDGE = 1e-3
_RIDGE_ON_MISSING = 1.0


def blank_term(column: pl.Series) -> Term:
    """How a feature is read, with no effect yet. Bids play no part in it.

    A number is held within three spans of its central 99.8%, so that a stray 1e9 cannot set its
    slope. A level needs two auctions to have an effect. A new auction's level is as likely to be
    unknown as one of this log's would be had its auction been left out.
    """
    if column.dtype == pl.String:
        counts = as_levels(column).alias("level").value_counts(name="count")
        kept = counts.filter(pl.col("count") > 1).sort("count", "level", descending=[True, False])
        levels, sizes = kept["level"].head(MOST_LEVELS), kept["count"].to_numpy()[:MOST_LEVELS]
        unseen = 1 - int(sizes[sizes > 2].sum()) / max(len(column), 1)
        return CategoryTerm(column.name, levels, np.zeros(len(levels)), unseen)
    values = numbers_of(column)
    values = values[~np.isnan(values)]
    low = high = log_floor = 0.0
    if len(values):
        low, high = np.quantile(values, [0.001, 0.999], method="nearest").tolist()
        if low == high:
            low, high = float(values.min()), float(values.max())
        if low >= 0 and high > 0:
            log_floor = float(values[values > 0].min())
    margin = 3 * (high - low)
    return NumberTerm(column.name, low - margin, high + margin, 0.0, 0.0, log_floor, 0.0)


@dataclass(frozen=True)
class _Column:
    """A column of the matrix: `(raw - centre) / scale`, for one field of one term."""

    term: int
    field: str
    centre: float
    scale: float

    def standardised(self, raw: Floats, known: Flags) -> Floats:
        if self.field == "missing":
            return raw
        return np.where(known, (raw - self.centre) / self.scale, 0.0)


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The number features as standardised columns, after a column of ones.

    On the logarithmic scale, a feature that is not negative also has its logarithm.
    """

    terms: tuple[Term, ...]
    inputs: list[Floats | Ints]
    logarithmic: bool
    ceiling: float
    columns: tuple[_Column, ...]
    matrix: Floats

    @staticmethod
    def of(
        terms: Sequence[Term], inputs: list[Floats | Ints], logarithmic: bool, ceiling: float
    ) -> "DesignMatrix":
        wanted = [
            (at, term, field)
            for at, term in enumerate(terms)
            if isinstance(term, NumberTerm)
            for field, used in (
                ("slope", True),
                ("log_slope", logarithmic and term.log_floor > 0),
                ("missing", np.isnan(inputs[at]).any()),
            )
            if used
        ]
        matrix, columns = np.ones((len(inputs[0]), 1 + len(wanted)), order="F"), []
        for place, (at, term, field) in enumerate(wanted, 1):
            values = np.asarray(inputs[at], float)
            raw, known = _with(term, {field: 1.0})(values), ~np.isnan(values)
            centre, scale = 0.0, 1.0
            if field != "missing" and known.any():
                centre = float(raw[known].mean())
                scale = float(raw[known].std()) if np.ptp(raw[known]) > 1e-100 else np.inf
            columns.append(_Column(at, field, centre, scale))
            matrix[:, place] = columns[-1].standardised(raw, known)
        return DesignMatrix(tuple(terms), inputs, logarithmic, ceiling, tuple(columns), matrix)

    def without_matrix(self) -> "DesignMatrix":
        """Small enough to keep. `matrix_at` still works."""
        return replace(self, matrix=np.zeros((0, 0)))

    def matrix_at(self, rows: Ints) -> Floats:
        """Some rows of the matrix, from the inputs."""
        matrix = np.ones((len(rows), 1 + len(self.columns)))
        for place, column in enumerate(self.columns, 1):
            term, values = self.terms[column.term], self.inputs[column.term][rows].astype(float)
            assert isinstance(term, NumberTerm)
            raw = _with(term, {column.field: 1.0})(values)
            matrix[:, place] = column.standardised(raw, ~np.isnan(values))
        return matrix

    @property
    def categories(self) -> list[int]:
        return [at for at, term in enumerate(self.terms) if isinstance(term, CategoryTerm)]

    def predictor(self, weights: Floats, effects: dict[int, Floats]) -> TrainedPredictor:
        """From a weight for each column, and each category's effects with a last one of 0."""
        intercept, terms = float(weights[0]), list(self.terms)
        for column, weight in zip(self.columns, weights[1:].tolist(), strict=True):
            term, slope = terms[column.term], weight / column.scale
            assert isinstance(term, NumberTerm)
            if column.field == "missing":
                terms[column.term] = replace(term, missing=term.missing + slope)
            else:
                usual = term.missing + slope * column.centre
                terms[column.term] = _with(term, {"missing": usual, column.field: slope})
                intercept -= slope * column.centre
        for at, effect in effects.items():
            category = terms[at]
            assert isinstance(category, CategoryTerm)
            terms[at] = replace(category, effects=effect[:-1])
        return TrainedPredictor(intercept, tuple(terms), self.logarithmic, self.ceiling)


def _with(term: NumberTerm, changes: Mapping[str, float]) -> NumberTerm:
    return replace(term, **changes)  # type: ignore[arg-type]


def fit_linear(
    design: DesignMatrix, target: Floats, weight: Floats
) -> tuple[Floats, dict[int, Floats]]:
    """The arguments of `DesignMatrix.predictor`. Rows of weight 0 are left out."""
    matrix, used = design.matrix, np.count_nonzero(weight)
    weight = weight * (used / weight.sum()) if used else weight
    penalty = [_RIDGE_ON_MISSING if each.field == "missing" else _RIDGE for each in design.columns]
    gram = np.diag([1e-12, *penalty])
    for start in range(0, len(target), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        gram += (matrix[rows] * weight[rows, None]).T @ matrix[rows]

    weights, residual = np.zeros(matrix.shape[1]), target.copy()
    effects = {
        at: np.zeros(len(term.levels) + 1)
        for at, term in enumerate(design.terms)
        if isinstance(term, CategoryTerm)
    }
    loss = np.inf
    for _ in range(_MOST_PASSES):
        residual += matrix @ weights
        weights = np.linalg.solve(gram, (weight * residual) @ matrix)
        residual -= matrix @ weights
        before, loss = loss, float((weight * residual**2).sum())
        if not effects or not used or loss >= before * (1 - 1e-4):
            break
        for at, effect in effects.items():
            codes = np.asarray(design.inputs[at], np.intp)
            residual += effect[codes]
            effects[at] = _shrunken_means(codes, residual, weight, len(effect))
            residual -= effects[at][codes]
    return weights, effects


def _shrunken_means(codes: Ints, values: Floats, weight: Floats, levels: int) -> Floats:
    """Each level's effect under a one-way random-effects model. The last level gets none."""
    mass, total = sum_by(codes, weight, levels), weight.sum()
    values = values - (weight * values).sum() / total
    sums, seen = sum_by(codes, weight * values, levels), mass > 0
    effects, groups = np.zeros(levels), int(seen.sum())
    if groups < 2 or total < groups + 0.5:
        return effects
    between = float((sums[seen] ** 2 / mass[seen]).sum())
    noise = max(float((weight * values**2).sum()) - between, 0.0) / (total - groups)
    spread = (between - (groups - 1) * noise) / max(total - (mass**2).sum() / total, 1e-9)
    if spread > 0:
        effects[seen] = sums[seen] / (mass[seen] + noise / spread)
    effects[-1] = 0.0
    return effects
