"""Fits reserves from features: predict the top bid, cluster the predictions, price each cluster.

Everything is chosen by cross-validation inside the log that the solver is given.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats
from reservekit.core.errors import UsageError
from reservekit.core.progress import announce
from reservekit.core.reports.fitting import FeatureSections
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import UNNAMED
from reservekit.market.fit import GUARDRAILS, Capabilities, DeclaredSolver, Fit, FitSpec
from reservekit.market.limits import Limits, Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.contextual import Bounds, ContextualPolicy, Pricing
from reservekit.market.policies.matching import match_rows, widened
from reservekit.market.policies.policy import Feature, Needs
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.contextual import report
from reservekit.solvers.contextual.choice import (
    Trial,
    Validation,
    beats_the_mean,
    best_partitions,
    best_trial,
    clearly_better,
)
from reservekit.solvers.contextual.dc import dc_on_features, dc_on_prediction
from reservekit.solvers.contextual.pricing import (
    Market,
    Pricer,
    shrunk,
    single_pricing,
    with_safer_lines,
)
from reservekit.solvers.contextual.screening import leakage_notices, outlier_bids, outlier_notice
from reservekit.solvers.contextual.training import FOLDS, Candidate, Trainer, given_candidate
from reservekit.solvers.guardrails import held_to_minimums
from reservekit.solvers.options import RecipeOptions
from reservekit.solvers.tiers import cannot_sell

METHODS = ("ric", "offset", "lines", "dc")
LEAST_FOR_TREES = 1_000
_MEMORY_OVERHEAD = 9.0
_TRIES_TO_SELL = 8


@dataclass(frozen=True, kw_only=True)
class ContextualFit(Fit[ContextualPolicy]):
    chosen: FeatureSections


def contextual_solver(
    recipe: RecipeOptions, features: Sequence[Feature]
) -> DeclaredSolver[[], ContextualFit]:
    """The solver that sets reserves from these features."""
    needs = Needs(features=tuple(features))
    declare = Capabilities("features", (SECOND_PRICE,), GUARDRAILS | {"--random-floors"}, needs)
    return declare(partial(_solve, recipe, [each.name for each in features]))


def _solve(
    recipe: RecipeOptions, names: Sequence[str], log: AuctionLog, spec: FitSpec
) -> ContextualFit:
    """Fit a model that sets reserves from the named features. Its table describes the clusters."""
    auctions, bounds = log.collect(_MEMORY_OVERHEAD), allowed_reserves(log, spec)
    features = pl.DataFrame([auctions.all_features.get_column(name) for name in names])
    auctions = replace(auctions, features=None)
    window = bounds.by_segment(log.names)[auctions.segment]
    fold = auctions.part(spec.seed, "features", FOLDS)

    outlier = outlier_bids(auctions.top)
    market = Market(auctions, window, auctions.weight * ~outlier, spec)
    predictors, dc, trouble = _candidates(recipe, Trainer(market, features, fold))
    outlier |= outlier_bids(auctions.top, _closest(market, predictors).prediction)
    market = replace(market, weight=auctions.weight * ~outlier)

    announce("Choosing the method")
    validation = Validation.of(market, fold, recipe.fixed_clusters, log.workers)
    trials = _trials(recipe, validation, predictors, dc)
    is_given = recipe.prediction_col is not None
    useful = [each for each in predictors if is_given or beats_the_mean(market, each.prediction)]
    chosen = _best_trial(trials, useful) if recipe.method == "auto" else best_trial(trials[1:])

    predictor = chosen.candidate.finish()
    announce("Pricing the clusters")
    served = predictor(features)
    pricing, lowered = _final_pricing(market, chosen, validation.least_in_cluster, served)
    grid = Limits(tick=spec.limits.tick, ladder=spec.limits.ladder)
    policy = ContextualPolicy(predictor, pricing, bounds, grid)
    sections: FeatureSections = {
        "policy": {
            "method": chosen.method,
            "clusters": len(pricing.slopes),
            "single_reserve": pricing.fallback,
            "ignored_auctions": int(outlier.sum()),
        },
        "predictor": report.predictor_section(market, chosen, policy),
        "separation": report.separation_section(market, chosen, pricing, served, lowered),
        "validation": report.validation_section(validation, trials, predictors),
    }
    notices = [trouble, outlier_notice(auctions, outlier), *leakage_notices(auctions, features)]
    if chosen.method == "single":
        notices.append(_single_notice(bool(useful)))
    notices.append(_fewer_clusters(recipe, chosen, pricing))
    return ContextualFit(
        policy,
        report.cluster_table(market, pricing, served),
        notices=tuple(filter(None, notices)),
        frames=report.chart_frames(market, trials, chosen, pricing),
        chosen=sections,
    )


def _candidates(
    recipe: RecipeOptions, trainer: Trainer
) -> tuple[list[Candidate], Candidate | None, Notice | None]:
    """Train predictors of the top bid. Also returns any direct fit of reserves, and any warning."""
    wants_dc = recipe.method in ("auto", "dc")
    if recipe.prediction_col is not None:
        given = given_candidate(trainer.features, recipe.prediction_col)
        return [given], dc_on_prediction(trainer, given) if wants_dc else None, None
    fits = [trainer.linear(logarithmic) for logarithmic in (False, True)]
    predictors, trouble = [fit.candidate for fit in fits], None
    base = fits[predictors.index(_closest(trainer.market, predictors))]
    if recipe.method != "dc" and recipe.predictor == "trees":
        predictors = [trainer.trees(base)]
    elif recipe.method != "dc" and recipe.predictor == "auto":
        try:
            if np.count_nonzero(trainer.weight) >= LEAST_FOR_TREES:
                predictors.append(trainer.trees(base))
        except UsageError as error:
            trouble = Notice(Code.NO_TREES, f"Only linear predictors were tried, as {error}")
    return predictors, dc_on_features(trainer, fits[0]) if wants_dc else None, trouble


def _closest(market: Market, predictors: Sequence[Candidate]) -> Candidate:
    """The predictor with the least absolute error, a measure that resists very large bids."""
    losses = [report.accuracy(market, each.prediction)["absolute_loss"] for each in predictors]
    return predictors[int(np.argmin([loss or 0.0 for loss in losses]))]


def _trials(
    recipe: RecipeOptions,
    validation: Validation,
    predictors: Sequence[Candidate],
    dc: Candidate | None,
) -> list[Trial]:
    """Cross-validate a single reserve, and then each predictor with each allowed pricing method."""
    methods = [each for each in METHODS if recipe.method in ("auto", each) and each != "dc"]
    trials = [validation.single(predictors[0])]
    for number, candidate in enumerate(predictors):
        announce("Choosing the method", number / len(predictors))
        trials += validation.trials(candidate, methods)
    return trials + ([*validation.trials(dc, ["dc"])] if dc else [])


def _best_trial(trials: Sequence[Trial], useful: Sequence[Candidate]) -> Trial:
    """Pick the best result among `useful` predictors, unless a single reserve is about as good."""
    single, *others = trials
    if not useful:
        return single
    best = best_trial([each for each in others if each.method == "dc" or each.candidate in useful])
    return best if clearly_better(best, single) else single


def _single_notice(predicts: bool) -> Notice:
    reason = "No method clearly beat a single reserve on validation auctions"
    if not predicts:
        reason = "The features predict the top bid no better than its mean does"
    return Notice(
        Code.NO_FEATURE_LIFT,
        f"{reason}, so the model is a single reserve, and none of its lift is due to the features.",
    )


def _final_pricing(
    market: Market, trial: Trial, least: int, served: Floats
) -> tuple[Pricing, bool]:
    """Fit each cluster's reserve as a line in the prediction. Also says if any line was lowered.

    Lines are fitted on out-of-fold predictions, but applied to the final model's, which are
    `served`. If predictions are nearly exact, the best line runs just under many bids, and a tiny
    change can lift it over them all. So a lower line is tried too, fitted on the higher of the two
    predictions. The fit is repeated with a rising sales target until it meets `--min-sell-through`.
    """
    pricer, weight = Pricer(market, trial.candidate.prediction), market.auctions.weight
    edges = best_partitions(pricer.prediction, market.weight, trial.clusters, least)[-1]
    cautious = Pricer(market, np.maximum(pricer.prediction, served))
    wanted = asked = market.spec.limits.min_sell_through
    for attempt in range(_TRIES_TO_SELL, -1, -1):
        # The last attempt asks for an impossible share, which gives the lowest reserves.
        share = asked if attempt else 2.0
        fallback = single_pricing(market, share).fallback
        pricing = best = shrunk(pricer.price(edges, trial.shapes, fallback, share), market)
        if not np.array_equal(pricer.prediction, served, equal_nan=True):
            safe = shrunk(cautious.price(edges, trial.shapes, fallback, share), market)
            pricing = with_safer_lines(market, best, safe, served)
        short = wanted * weight.sum() - weight[market.outcome(pricing, served).sold].sum()
        if short <= 1e-10 * wanted * weight.sum():
            return pricing, pricing is not best
        asked += short / weight.sum() * 2 ** (_TRIES_TO_SELL - attempt)
    raise cannot_sell(wanted)


def _fewer_clusters(recipe: RecipeOptions, chosen: Trial, pricing: Pricing) -> Notice | None:
    count = len(pricing.slopes)
    if recipe.clusters in ("auto", count):
        return None
    reason = "there are too few distinct predictions, or too few auctions for --min-auctions"
    if chosen.method not in ("ric", "lines"):
        reason = f"validation chose the method {chosen.method!r}. --method ric or lines keeps them"
    return Notice(Code.FEWER_CLUSTERS, f"Made {count} of the {recipe.clusters} clusters: {reason}.")


def allowed_reserves(log: AuctionLog, spec: FitSpec) -> Bounds:
    """Return the reserve ranges allowed for each segment, each previous table row and overall."""
    names, limits = log.names, spec.limits
    segments = np.flatnonzero(log.segment_sizes > 0) if names.by else np.zeros(0, np.int64)
    segments = np.append(segments[names.may_have_row(segments)], UNNAMED)
    keys, floors = pl.DataFrame(names.keys(segments)), log.lowest_floors[segments]
    previous = limits.previous if limits.max_change is not None else None
    if previous is not None and previous.needs.by:
        # The previous table's order of columns decides which of its rows wins, so it is kept.
        order = list(dict.fromkeys([*previous.needs.by, *names.by]))
        old = widened(previous.key_frame, order)
        keys = pl.concat([pl.DataFrame([keys.get_column(key) for key in order]), old])
        plain = pl.DataFrame({str(at): column for at, column in enumerate(keys)})
        first = plain.to_struct().is_first_distinct()
        floors = np.append(floors, np.full(old.height, floors[-1]))[first.to_numpy()]
        keys = keys.filter(first)
    before = limits.previous_for(keys.get_columns(), len(floors))
    window = limits.window(spec.seller_value, floors, before)
    if limits.minimums is not None:
        keys, window = _with_minimums(limits.minimums, keys, window)
    if (window.low == window.low[0]).all() and (window.high == window.high[0]).all():
        return Bounds(pl.DataFrame(), Window(window.low[:1], window.high[:1]))
    return Bounds(keys, window)


def _with_minimums(
    least: ReserveTable, keys: pl.DataFrame, window: Window
) -> tuple[pl.DataFrame, Window]:
    """Raise the lower limits on reserves to the `--min-reserves` table, adding keys if needed."""
    lows = ReserveTable(pl.DataFrame([*keys, pl.Series("reserve", window.low)]), "single")
    held = held_to_minimums(lows, least)
    high = window.high[match_rows(keys, held.key_frame, held.frame.height)]
    return held.key_frame, Window(held.reserves, np.maximum(high, held.reserves))
