"""The table, report sections and chart data that describe a fit of reserves on features."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, round_sig, sum_by
from reservekit.core.reports.fitting import (
    Accuracy,
    ChosenPredictor,
    MethodsTried,
    MethodTried,
    Separation,
)
from reservekit.market.policies.contextual import ContextualPolicy, Pricing
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.contextual.choice import Trial, Validation, best_trial
from reservekit.solvers.contextual.pricing import Market
from reservekit.solvers.contextual.training import FOLDS, Candidate, even_sample

MOST_POINTS = 2_000


def cluster_table(market: Market, pricing: Pricing, prediction: Floats) -> pl.DataFrame:
    """A table of each cluster's reserve and revenue, and a last row for missing predictions."""
    auctions, value = market.auctions, market.spec.seller_value
    cluster, count = pricing.cluster_of(prediction), len(pricing.slopes)
    outcome = market.outcome(pricing, prediction)

    def total(values: Any) -> Floats:
        return round_sig(sum_by(cluster, values * auctions.weight, count + 1))

    known = prediction[~np.isnan(prediction)]
    span = np.concatenate([known, pricing.edges]) if len(known) else np.full(1, np.nan)
    slopes = np.append(pricing.slopes, 0.0)
    intercepts = np.append(pricing.intercepts, pricing.fallback)
    weight = total(1.0)
    table = pl.DataFrame(
        {
            "cluster": pl.Series([*range(1, count + 1), None], dtype=pl.Int64),
            "prediction_from": np.concatenate([[span.min()], pricing.edges, [np.nan]]),
            "prediction_to": np.concatenate([pricing.edges, [span.max(), np.nan]]),
            "reserve": np.where(slopes == 0, intercepts, np.nan),
            "slope": slopes,
            "intercept": intercepts,
            "auctions": np.bincount(cluster, minlength=count + 1),
            "baseline": total(SECOND_PRICE.lazy(auctions, value).revenue(value)),
            "revenue": total(outcome.revenue(value)),
            "sell_through": round_sig(total(outcome.sold) / np.where(weight > 0, weight, np.nan)),
        }
    ).fill_nan(None)
    return table if len(known) < len(prediction) else table.head(count)


def accuracy(market: Market, prediction: Floats) -> Accuracy:
    """The errors of predicted top bids, over the fitted auctions with a bid and a prediction."""
    rows = (market.auctions.top > 0) & (market.weight > 0) & ~np.isnan(prediction)
    if not rows.any():
        return {"squared_loss": None, "absolute_loss": None, "r_squared": None}
    top, weight = market.auctions.top[rows], market.weight[rows]
    loss = _mean((prediction[rows] - top) ** 2, weight)
    spread = _mean((top - _mean(top, weight)) ** 2, weight)
    return {
        "squared_loss": loss,
        "absolute_loss": _mean(np.abs(prediction[rows] - top), weight),
        "r_squared": 1 - loss / spread if np.ptp(top) > 0 and spread > 0 else None,
    }


def separation_bound(top: Floats, weight: Floats, cluster: Ints) -> float:
    """An upper bound on the mean gap between top bid and revenue, with a reserve per cluster.

    By Lemma 2 of Muñoz Medina and Vassilvitskii, it is
    (3 * mean top bid)^(1/3) * (mean over auctions of their cluster's deviation)^(2/3).
    """
    count = int(cluster.max()) + 1
    mass = sum_by(cluster, weight, count)
    mean = sum_by(cluster, weight * top, count) / np.where(mass > 0, mass, 1.0)
    squares = sum_by(cluster, weight * (top - mean[cluster]) ** 2, count)
    deviation = float(np.sqrt(mass * squares).sum() / weight.sum())
    return float((3 * _mean(top, weight)) ** (1 / 3) * deviation ** (2 / 3))


def separation_section(
    market: Market, trial: Trial, pricing: Pricing, prediction: Floats, lowered: bool
) -> Separation:
    """Report the mean gap between top bid and revenue, and a theoretical upper bound on it.

    `value` is the saved model's gap, and `out_of_fold` is the gap with out-of-fold predictions. The
    bound does not apply if reserves were `lowered` after fitting.
    """
    auctions, spec, out_of_fold = market.auctions, market.spec, trial.candidate.prediction
    served = market.outcome(pricing, prediction).revenue(spec.seller_value)
    section: Separation = {
        "mean_top_bid": _mean(auctions.top, auctions.weight),
        "value": _mean(auctions.top - served, auctions.weight),
        "out_of_fold": None,
        "bound": None,
        "bound_applies": False,
    }
    if not market.weight.sum() > 0:
        return section
    earned = market.outcome(pricing, out_of_fold).revenue(spec.seller_value)
    limits = spec.limits
    free = (market.window.low == spec.seller_value).all() and np.isinf(market.window.high).all()
    free &= not (limits.tick or limits.ladder or limits.min_sell_through or limits.shrink < 1)
    free &= not auctions.floor.any() and not np.isnan(out_of_fold).any()
    return {
        **section,
        "out_of_fold": _mean(auctions.top - earned, market.weight),
        "bound": separation_bound(auctions.top, market.weight, pricing.cluster_of(out_of_fold)),
        "bound_applies": bool(free and not lowered and trial.method in ("single", "ric", "lines")),
    }


def predictor_section(market: Market, trial: Trial, policy: ContextualPolicy) -> ChosenPredictor:
    predictor = policy.predictor
    return {
        "kind": trial.candidate.name,
        "logarithmic": predictor.logarithmic,
        "trees": len(predictor.forest.trees) if predictor.forest else 0,
        "features": [{"name": each.name, "kind": each.kind} for each in predictor.features],
        **accuracy(market, trial.candidate.prediction),
    }


def validation_section(
    validation: Validation, trials: Sequence[Trial], predictors: Sequence[Candidate]
) -> MethodsTried:
    """The report's best validation result for each method. The single reserve comes first."""
    market, single = validation.market, trials[0].revenue
    value = market.spec.seller_value
    baseline = SECOND_PRICE.lazy(market.auctions, value).revenue(value)
    methods: dict[str, MethodTried] = {}
    for method in dict.fromkeys(trial.method for trial in trials):
        best = best_trial([trial for trial in trials if trial.method == method])
        methods[method] = {
            "revenue": best.revenue,
            "lift_over_single": best.revenue / single - 1 if single > 0 else None,
            "gain_standard_error": best.gain_error,
            "predictor": None if method == "single" else best.candidate.name,
            "clusters": best.clusters,
        }
        if method == "dc":
            methods[method]["gamma"] = best.candidate.gamma
    return {
        "auctions": int(np.count_nonzero(market.weight)),
        "folds": FOLDS,
        "baseline": float((baseline * market.weight).sum()),
        "methods": methods,
        "predictors": {
            each.name: accuracy(market, each.prediction[validation.rows]) for each in predictors
        },
    }


def chart_frames(
    market: Market, trials: Sequence[Trial], chosen: Trial, pricing: Pricing
) -> dict[str, pl.DataFrame]:
    """The data for the charts: every validation trial, and a sample of predictions and bids."""
    rows = even_sample(np.flatnonzero(market.weight > 0), MOST_POINTS)
    part, prediction = market.take(rows), chosen.candidate.prediction[rows]
    points = {
        "prediction": prediction,
        "top_bid": part.auctions.top,
        "second_bid": part.auctions.second,
        "reserve": pricing.reserves(prediction, part.window, market.spec.limits),
    }
    tried = {
        "method": [trial.method for trial in trials],
        "predictor": [trial.candidate.name for trial in trials],
        "clusters": [trial.clusters for trial in trials],
        "revenue": [trial.revenue for trial in trials],
        "chosen": [trial is chosen for trial in trials],
    }
    return {"validation": pl.DataFrame(tried), "predictions": pl.DataFrame(points).fill_nan(None)}


def _mean(values: Floats, weight: Floats) -> float:
    total = weight.sum()
    return float((values * weight).sum() / total) if total > 0 else 0.0
