"""Predictors with their out-of-fold predictions.

A flexible model fits its own training auctions too well, and reserves set from that fit are too
high. So each auction is predicted by a model that was trained on the other folds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.core.progress import announce
from reservekit.market.policies.predictors import GivenPrediction, Predictor, Term, TrainedPredictor
from reservekit.solvers.contextual.linear import DesignMatrix, blank_term, fit_linear
from reservekit.solvers.contextual.pricing import OFFSET, Market, Shape
from reservekit.solvers.contextual.trees import Booster

FOLDS = 4
TRAINING = "Training the predictor"


@dataclass(frozen=True, eq=False)
class Candidate:
    """`prediction` is out of fold. `finish` trains the predictor on every auction.

    For the DC baseline, `shapes` is its line and `gamma` the smoothing that was chosen.
    """

    name: str
    prediction: Floats
    finish: Callable[[], Predictor]
    shapes: tuple[Shape, ...] = OFFSET
    gamma: float | None = None


@dataclass(frozen=True, eq=False)
class Trainer:
    """Trains on the auctions that have a bid, since no reserve matters in the others."""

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
        design, target = self._design(logarithmic), self._target(logarithmic)
        parts = [fit_linear(design, target, self.weight * rows) for rows in self.training_rows]
        models = [design.predictor(*each) for each in parts]
        return LinearFits(design.without_matrix(), parts, models[-1], self.out_of_fold(models))

    def trees(self, linear: "LinearFits") -> Candidate:
        """Stacked on the linear score out of fold. The first fold decides how many trees."""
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
        """Those of each fold's model, and last those of the whole one.

        A fold that holds every bid of a tiny log has to be trained on itself.
        """
        others = [self.fold != fold for fold in range(FOLDS + 1)]
        return [rows if self.weight[rows].any() else others[-1] for rows in others]

    def _design(self, logarithmic: bool) -> DesignMatrix:
        ceiling = float(self.market.auctions.top[self.weight > 0].max(initial=0))
        return DesignMatrix.of(self._terms, self._inputs, logarithmic, ceiling)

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
    """`parts` has `fit_linear`'s answer for each fold and then for the `whole` log."""

    design: DesignMatrix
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
    """At most so many of the rows, evenly. Canonical order makes that a random sample."""
    if len(rows) <= most:
        return rows
    return rows[np.linspace(0, len(rows), most, endpoint=False).astype(np.int64)]
