"""Trains predictors of the top bid: a linear model, and boosted trees that correct it.

A flexible model fits its own training auctions too well, and reserves set from that fit are too
high. So each auction is also predicted out of fold, by a model trained on the other folds.

The linear part carries trends beyond the range of the log, and categories with very many levels.
The trees find thresholds and interactions in its residuals.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import UsageError
from reservekit.core.progress import announce
from reservekit.market.policies.predictors import (
    MOST_LEAVES,
    Branch,
    CategoryTerm,
    Forest,
    GivenPrediction,
    NumberTerm,
    Predictor,
    Term,
    TrainedPredictor,
    Tree,
    as_levels,
    numbers_of,
)
from reservekit.solvers.contextual.pricing import OFFSET, Market, Shape

FOLDS = 4
TRAINING = "Training the predictor"


@dataclass(frozen=True, eq=False)
class Candidate:
    """A predictor of the top bid: its out-of-fold predictions, and `finish` to train on all data.

    A difference-of-convex fit also sets `gamma`, its smoothing, and perhaps a slope in `shapes`.
    """

    name: str
    prediction: Floats
    finish: Callable[[], Predictor]
    shapes: tuple[Shape, ...] = OFFSET
    gamma: float | None = None


@dataclass(frozen=True, eq=False)
class Trainer:
    """Trains predictors fold by fold, on the auctions that have a bid."""

    market: Market
    features: pl.DataFrame
    fold: Ints

    @cached_property
    def weight(self) -> Floats:
        return self.market.weight * (self.market.auctions.top > 0)

    @cached_property
    def _terms(self) -> list[Term]:
        return [blank_term(column) for column in self.features]

    @cached_property
    def _inputs(self) -> list[Floats | Ints]:
        return [term.read(self.features) for term in self._terms]

    def linear(self, logarithmic: bool) -> "LinearFits":
        announce(TRAINING)
        ceiling = float(self.market.auctions.top[self.weight > 0].max(initial=0))
        design = DesignMatrix.of(self._terms, self._inputs, logarithmic, ceiling)
        target = self._target(logarithmic)
        parts = [fit_linear(design, target, self.weight * rows) for rows in self.training_rows]
        models = [design.predictor(*each) for each in parts]
        design = replace(design, matrix=np.zeros((0, 0)))  # Too large to keep.
        return LinearFits(design, parts, models[-1], self.out_of_fold(models))

    def trees(self, linear: "LinearFits") -> Candidate:
        """Train trees on the linear model's residuals. Early stopping on fold 0 sets how many."""
        announce(TRAINING)
        base = linear.whole
        inputs = [*(np.asarray(each, float) for each in self._inputs), linear.score]
        categories = [at for at, each in enumerate(base.features) if each.kind == "category"]
        residual = self._target(base.logarithmic) - linear.score
        booster = Booster(inputs, categories, residual, self.weight, self.market.spec.seed)
        first, *others, everything = self.training_rows
        forests = [booster.train_while_improving(first)]
        size = len(forests[0].trees)
        for rows in others:
            announce(TRAINING, len(forests) / FOLDS)
            forests.append(booster.train(rows, size))
        score = linear.score.copy()
        for fold, forest in enumerate(forests):
            score[self.fold == fold] += forest([each[self.fold == fold] for each in inputs])

        def finish() -> Predictor:
            announce(TRAINING)
            return replace(base, forest=booster.train(everything, size))

        return Candidate("trees", base.as_price(score), finish)

    @cached_property
    def training_rows(self) -> list[Flags]:
        """A mask of the training auctions for each fold's model, and then for the final model.

        If the other folds have no bids, as in a tiny log, a fold's model trains on every auction.
        """
        others = [self.fold != fold for fold in range(FOLDS + 1)]
        return [rows if self.weight[rows].any() else others[-1] for rows in others]

    def _target(self, logarithmic: bool) -> Floats:
        top = np.where(self.weight > 0, self.market.auctions.top, 1.0)
        return np.log(top) if logarithmic else top

    def out_of_fold(self, models: list[TrainedPredictor]) -> Floats:
        score = np.zeros(len(self.fold))
        for fold in range(FOLDS):
            rows = np.flatnonzero(self.fold == fold)
            score[rows] = models[fold].linear_score([each[rows] for each in self._inputs])
        return score


@dataclass(frozen=True, eq=False)
class LinearFits:
    """The linear models of each fold and of the `whole` log, and their out-of-fold `score`."""

    design: "DesignMatrix"
    parts: list[tuple[Floats, dict[int, Floats]]]
    whole: TrainedPredictor
    score: Floats

    @cached_property
    def candidate(self) -> Candidate:
        name = "log-linear" if self.whole.logarithmic else "linear"
        return Candidate(name, self.whole.as_price(self.score), lambda: self.whole)


def given_candidate(features: pl.DataFrame, column: str) -> Candidate:
    predictor = GivenPrediction(column)
    return Candidate("given", predictor(features), lambda: predictor)


def even_sample(rows: Ints, most: int) -> Ints:
    """Take up to `most` evenly spaced rows. Auctions are sorted by a hash, so this is random."""
    if len(rows) <= most:
        return rows
    return rows[np.linspace(0, len(rows), most, endpoint=False).astype(np.int64)]


MOST_LEVELS = 100_000
_MOST_PASSES = 30
_ROWS_AT_ONCE = 2**15
_RIDGE = 1e-3
_RIDGE_ON_MISSING = 1.0


def blank_term(column: pl.Series) -> Term:
    """Describe one feature for the linear model: its range or its categories, with zero effects.

    A number may exceed its central 99.8% range by three times that range, so that a stray 1e9
    cannot set its slope. A category needs two auctions to have an effect. The share of future
    auctions with an unknown category is estimated by leaving one out.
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
    """How one column of the design matrix is standardised: `(raw - centre) / scale`."""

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
    """The numeric features as a matrix of standardised columns, after a column of ones.

    If the model predicts log bids, each non-negative feature also gets a column for its logarithm.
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

    def matrix_at(self, rows: Ints) -> Floats:
        """Rebuild some rows of the matrix from the inputs, so the whole need not be kept."""
        matrix = np.ones((len(rows), 1 + len(self.columns)))
        for place, column in enumerate(self.columns, 1):
            term, values = self.terms[column.term], self.inputs[column.term][rows].astype(float)
            assert isinstance(term, NumberTerm)
            raw = _with(term, {column.field: 1.0})(values)
            matrix[:, place] = column.standardised(raw, ~np.isnan(values))
        return matrix

    def predictor(self, weights: Floats, effects: dict[int, Floats]) -> TrainedPredictor:
        """Build the predictor from a weight per column and each category's effects."""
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
    """Fit a weight per numeric column and a shrunken effect per category level, by backfitting.

    Least squares and the categories take turns until they settle, so a feature with 100,000 levels
    costs no more than one with two. A feature of pure noise gets almost no effect.
    """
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
    """Estimate each category's random effect on `values`. The last code, for unknowns, gets 0."""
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


MOST_TREES = 300
_PATIENCE = 15
_LEAST_ROWS = 40
_LEVELS_SPLIT = 250
_ROWS_FOR_THREADS = 200_000


def import_lightgbm() -> Any:
    """Import and return LightGBM, or raise a `UsageError` that says what to install."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        remedy = "Install it with `pip install lightgbm`."
        if isinstance(error, OSError):
            remedy = (
                "It needs the OpenMP runtime: `apt install libgomp1`, `dnf install libgomp` or "
                "`brew install libomp`."
            )
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise UsageError(f"trees need LightGBM, which cannot be loaded ({cause})", remedy) from None
    return lightgbm


class Booster:
    """Trains LightGBM forests on subsets of the rows of one table, which is binned only once.

    The same table and seed give the same trees, with any number of threads.
    """

    def __init__(
        self,
        inputs: Sequence[Floats],
        categories: list[int],
        residual: Floats,
        weight: Floats,
        seed: int,
    ) -> None:
        self._lightgbm, self._usable = import_lightgbm(), weight > 0
        self._scale = float(residual[self._usable].std()) if self._usable.any() else 0.0
        self._settings = {
            "objective": "l2",
            "boost_from_average": False,
            "learning_rate": 0.1,
            "num_leaves": MOST_LEAVES - 1,
            "min_data_in_leaf": 20,
            "lambda_l2": 1.0,
            "feature_pre_filter": False,
            "deterministic": True,
            "force_col_wise": True,
            "seed": seed % 2**31,
            "num_threads": 0 if len(residual) >= _ROWS_FOR_THREADS else 1,
            "verbosity": -1,
        }
        if self._can_train(self._usable):
            matrix = np.column_stack(inputs)
            for at in categories:
                matrix[matrix[:, at] >= _LEVELS_SPLIT, at] = np.nan
            self._table = self._lightgbm.Dataset(
                matrix,
                residual / self._scale,
                weight=weight / weight[self._usable].mean(),
                categorical_feature=categories,
                params=self._settings,
            ).construct()

    def train(self, rows: Flags, trees: int) -> Forest:
        if trees == 0 or not self._can_train(rows):
            return Forest(())
        return forest_of(self._lightgbm.train(self._settings, self._part(rows), trees), self._scale)

    def train_while_improving(self, rows: Flags) -> Forest:
        """Train on these rows, adding trees until the error on the other rows stops falling."""
        if not self._can_train(rows) or not (~rows & self._usable).any():
            return Forest(())
        stop = self._lightgbm.early_stopping(_PATIENCE, verbose=False)
        training, others = self._part(rows), [self._part(~rows)]
        model = self._lightgbm.train(self._settings, training, MOST_TREES, others, callbacks=[stop])
        return forest_of(model, self._scale)

    def _can_train(self, rows: Flags) -> bool:
        return self._scale > 0 and int((rows & self._usable).sum()) >= _LEAST_ROWS

    def _part(self, rows: Flags) -> Any:
        return self._table.subset(np.flatnonzero(rows & self._usable).tolist())


def forest_of(model: Any, scale: float = 1.0) -> Forest:
    """Convert a LightGBM booster to a `Forest`, with its leaf values multiplied by `scale`."""
    trees = model.dump_model()["tree_info"]
    return Forest(tuple(_tree(each["tree_structure"], scale) for each in trees))


def _tree(root: dict[str, Any], scale: float) -> Tree:
    branches: list[Branch] = []
    leaves: list[float] = []

    def walk(node: dict[str, Any]) -> None:
        if "left_child" not in node:
            leaves.append(node["leaf_value"] * scale)
            return
        first = len(leaves)
        walk(node["left_child"])
        branches.append(Branch(node["split_feature"], *_test(node), first, len(leaves)))
        walk(node["right_child"])

    walk(root)
    return Tree(tuple(branches), tuple(leaves))


def _test(node: dict[str, Any]) -> tuple[float | tuple[int, ...], bool]:
    """Return a LightGBM split's threshold or category codes, and whether missing values go left.

    If training saw no missing value, they follow the branch that most training rows took.
    """
    if node["decision_type"] == "==":
        return tuple(int(code) for code in str(node["threshold"]).split("||")), False
    left, right = (
        node[side].get("internal_count", node[side].get("leaf_count"))
        for side in ("left_child", "right_child")
    )
    seen = node["missing_type"] == "NaN"
    return float(node["threshold"]), bool(node["default_left"] if seen else left >= right)
