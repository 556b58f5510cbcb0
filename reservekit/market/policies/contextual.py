"""The policy that sets an auction's reserve from a prediction of its top bid."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints
from reservekit.market.auctions import Auctions, Names
from reservekit.market.limits import Limits, Window
from reservekit.market.policies.matching import RowFinder, match_rows
from reservekit.market.policies.policy import Auctioneer, Needs
from reservekit.market.policies.predictors import Predictor
from reservekit.market.rules import Outcome, second_price


@dataclass(frozen=True, eq=False)
class Pricing:
    """A line `slope * prediction + intercept` for each cluster of predictions.

    Cluster `j` has the predictions above `edges[j - 1]` and up to `edges[j]`. An auction with no
    prediction meets `fallback`.
    """

    edges: Floats
    slopes: Floats
    intercepts: Floats
    fallback: float

    def cluster_of(self, prediction: Floats) -> Ints:
        """No prediction is one cluster more, after the last."""
        found = np.searchsorted(self.edges, prediction)
        return np.where(np.isnan(prediction), len(self.slopes), found)

    def reserves(self, prediction: Floats, window: Window, limits: Limits) -> Floats:
        """The lines' values, raised to the tick or ladder and held in each auction's window."""
        cluster = np.searchsorted(self.edges, prediction)
        line = self.slopes[cluster] * prediction + self.intercepts[cluster]
        line = np.where(np.isnan(prediction), self.fallback, line)
        return limits.round_up(np.clip(line, window.low, window.high))


@dataclass(frozen=True, eq=False)
class Bounds:
    """The reserves allowed in each segment. `keys` match as a table's do, and one row is all `*`.

    Where every segment is alike, `keys` is empty and the window has one entry.
    """

    keys: pl.DataFrame
    window: Window

    def at(self, rows: Ints) -> Window:
        return Window(self.window.low[rows], self.window.high[rows])

    def by_segment(self, names: Names) -> Window:
        """The window for each of a log's segment codes."""
        segments = np.arange(names.segment_count)
        rows = RowFinder(self.keys, names)(segments, segments * 0)
        return self.at(rows)


@dataclass(frozen=True, eq=False)
class ContextualPolicy:
    """Of `limits`, only the tick or ladder counts: the rest is in `bounds` and `pricing`.

    `price_scale` is the `--price-scale` of the log that it was fitted on.
    """

    predictor: Predictor
    pricing: Pricing
    bounds: Bounds
    limits: Limits
    price_scale: float = 1.0

    @property
    def needs(self) -> Needs:
        return Needs(by=tuple(self.bounds.keys.columns), features=self.predictor.features)

    def reserves_for(self, keys: pl.DataFrame, prediction: Floats) -> Floats:
        """The reserve for rows with these text keys and predictions."""
        window = self.bounds.at(match_rows(self.bounds.keys, keys, len(prediction)))
        return self.pricing.reserves(prediction, window, self.limits)

    def bind(self, names: Names) -> Auctioneer:
        allowed = self.bounds.by_segment(names)

        def run(auctions: Auctions) -> Outcome:
            prediction = self.predictor(features_of(auctions))
            window = Window(allowed.low[auctions.segment], allowed.high[auctions.segment])
            reserve = self.pricing.reserves(prediction, window, self.limits)
            return second_price(auctions, reserve, np.isnan(prediction))

        return run


def features_of(auctions: Auctions) -> pl.DataFrame:
    """`features`, for code that asked the reader for them."""
    if auctions.features is None:
        raise ValueError("these auctions were read without their features")
    return auctions.features
