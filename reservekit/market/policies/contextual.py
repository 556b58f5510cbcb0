"""The policy that sets an auction's reserve from a prediction of its top bid."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.market.auction_rule import AuctionRule, Outcome
from reservekit.market.auctions import Auctions, Names
from reservekit.market.limits import Limits, Window
from reservekit.market.policies.matching import RowFinder, match_rows
from reservekit.market.policies.policy import Auctioneer, Needs, Policy, RowPricer
from reservekit.market.policies.predictors import CategoryTerm, Predictor
from reservekit.market.rules.second_price import SECOND_PRICE


@dataclass(frozen=True, eq=False)
class Pricing:
    """Turns a predicted top bid into a reserve, by one straight line for each range of predictions.

    Range `j`, which the paper calls a cluster, is above `edges[j - 1]` and up to `edges[j]`. An
    auction with no prediction gets `fallback`.
    """

    edges: Floats
    slopes: Floats
    intercepts: Floats
    fallback: float

    def cluster_of(self, prediction: Floats) -> Ints:
        """The index of the price range that each predicted bid is in. NaN gets an extra index."""
        found = np.searchsorted(self.edges, prediction)
        return np.where(np.isnan(prediction), len(self.slopes), found)

    def reserves(self, prediction: Floats, window: Window, limits: Limits) -> Floats:
        """Turn predicted top bids into reserves, clipped and rounded up to allowed prices."""
        cluster = np.searchsorted(self.edges, prediction)
        line = self.slopes[cluster] * prediction + self.intercepts[cluster]
        line = np.where(np.isnan(prediction), self.fallback, line)
        return limits.round_up(np.clip(line, window.low, window.high))


@dataclass(frozen=True, eq=False)
class Bounds:
    """The lowest and highest reserve that a model may set in each segment named in `keys`.

    If every segment has the same range, `keys` is empty and `window` holds that one range.
    """

    keys: pl.DataFrame
    window: Window

    def by_segment(self, names: Names) -> Window:
        """The allowed range of reserves for each of a log's segment codes."""
        segments = np.arange(names.segment_count)
        return self.window[RowFinder(self.keys, names)(segments, segments * 0)]


@dataclass(frozen=True, eq=False)
class ContextualPolicy(Policy):
    """A policy that predicts each auction's top bid from features, and sets a reserve from it."""

    predictor: Predictor
    pricing: Pricing
    bounds: Bounds
    limits: Limits
    price_scale: float = 1.0
    mechanism = None

    @property
    def needs(self) -> Needs:
        return Needs(by=tuple(self.bounds.keys.columns), features=self.predictor.features)

    @property
    def key_frame(self) -> pl.DataFrame:
        return self.bounds.keys

    @property
    def categories(self) -> tuple[CategoryTerm, ...]:
        is_single_reserve = len(self.pricing.slopes) == 1 and self.pricing.slopes[0] == 0
        return () if is_single_reserve else self.predictor.categories

    @property
    def row_pricer(self) -> RowPricer:
        def price(keys: pl.DataFrame, place: Ints, rows: pl.DataFrame) -> tuple[Floats, Flags, int]:
            prediction = self.predictor(rows)
            bounds = self.bounds
            window = bounds.window[match_rows(bounds.keys, keys, max(keys.height, 1))[place]]
            return self.pricing.reserves(prediction, window, self.limits), np.isnan(prediction), 0

        return price

    def bind(self, names: Names, rule: AuctionRule = SECOND_PRICE) -> Auctioneer:
        allowed = self.bounds.by_segment(names)

        def run(auctions: Auctions) -> Outcome:
            prediction = self.predictor(auctions.all_features)
            reserve = self.pricing.reserves(prediction, allowed[auctions.segment], self.limits)
            return replace(rule.lazy(auctions, reserve), fallback=np.isnan(prediction))

        return run
