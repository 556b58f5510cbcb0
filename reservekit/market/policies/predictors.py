"""Predictors of an auction's top bid from its features (the paper's h).

A row's prediction does not depend on the rows beside it, down to the last bit, so that `apply`
and a replay agree however they cut a file into batches. Polars takes the logarithms and powers, as
numpy's last bit depends on the processor features in use, which the command line may change.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints
from reservekit.market.policies.categories import level_codes
from reservekit.market.policies.forest import Forest
from reservekit.market.policies.policy import Feature


@dataclass(frozen=True)
class GivenPrediction:
    """The user's own prediction. It is NaN where the column is empty."""

    column: str
    categories, logarithmic, forest = (), False, None

    @property
    def features(self) -> tuple[Feature, ...]:
        return (Feature(self.column, "price"),)

    def __call__(self, features: pl.DataFrame) -> Floats:
        return numbers_of(features.get_column(self.column))


@dataclass(frozen=True)
class NumberTerm:
    """`slope * x + log_slope * log(max(x, log_floor))`, with x held from `low` to `high`."""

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
    """An effect for each level, the commonest first. Any other level has none.

    `unseen` is the share of new auctions that the fit expects to have such another level.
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
    """A linear score, which the forest may correct, of the top bid or of its logarithm.

    The forest's inputs are the features in the order of the terms, and then the linear score.
    No prediction is negative or above `ceiling`.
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
            score = score + self.forest(
                [*(each.astype(float, copy=False) for each in inputs), score]
            )
        return self.as_price(score)

    def linear_score(self, inputs: list[Floats | Ints]) -> Floats:
        """From what each term's `read` gives."""
        score = np.full(len(inputs[0]), self.intercept)
        for term, values in zip(self.terms, inputs, strict=True):
            score += term(values)  # type: ignore[arg-type]
        return score

    def as_price(self, score: Floats) -> Floats:
        price = pl.Series(np.minimum(score, 700.0)).exp().to_numpy() if self.logarithmic else score
        return np.clip(price, 0.0, self.ceiling)


Predictor = GivenPrediction | TrainedPredictor


def numbers_of(column: pl.Series) -> Floats:
    """A number feature, with NaN for missing."""
    return column.cast(pl.Float64).to_numpy()
