"""`cluster-reserves`."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Literal, Unpack

from reservekit.artifacts.saved.contextual_model import contextual_document
from reservekit.core.errors import UsageError, quoted, require, suggestion
from reservekit.core.warnings import Notice
from reservekit.jobs.options.signature import Columns, FitKeywords, listed
from reservekit.jobs.result import Result
from reservekit.jobs.steps.fitting import Fitting, Measured
from reservekit.logs.formats.detect import Logs
from reservekit.market.fit import Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.contextual import ContextualPolicy
from reservekit.market.policies.policy import Feature, Needs
from reservekit.measure.replay.score import Score, score
from reservekit.solvers.contextual.choice import LEAST_IN_CLUSTER
from reservekit.solvers.contextual.predictors.trees import import_lightgbm
from reservekit.solvers.contextual.pricing import flat
from reservekit.solvers.contextual.solve import Recipe, solve_contextual

_OWN_KEYWORDS = ("feature", "category", "prediction_col", "predictor", "method", "clusters")


def cluster_reserves(
    logs: Logs,
    *,
    feature: Columns = (),
    category: Columns = (),
    prediction_col: str | None = None,
    predictor: Literal["auto", "linear", "trees"] = "auto",
    method: Literal["auto", "ric", "offset", "lines", "dc"] = "auto",
    clusters: int | Literal["auto"] = "auto",
    **options: Unpack[FitKeywords],
) -> Result:
    """Reserves from auction features, or from the user's own prediction of the top bid.

    The table describes the clusters, and `model` is the policy that `apply` and `evaluate` take.
    Columns of `by` are category features too, unless `prediction_col` is given.

    `frames["validation"]` has a row for each way to price that was tried: `method`, `predictor`,
    `clusters`, `revenue` and `chosen`. `frames["predictions"]` has up to 2,000 auctions:
    `prediction` (out of fold), `top_bid`, `second_bid` and `reserve`.
    """
    known = [*_OWN_KEYWORDS, *FitKeywords.__annotations__]
    for name in options:
        if name not in known:
            raise UsageError(f"unknown option {name!r}", suggestion(name, known).strip())
    if isinstance(clusters, Integral):
        clusters = int(clusters)
    features = features_named(listed(feature), listed(category), options.get("by"), prediction_col)
    recipe = Recipe(
        tuple(each.name for each in features),
        prediction_col is not None,
        predictor or "auto",
        method or "auto",
        None if clusters == "auto" else clusters,
    )
    if recipe.predictor == "trees":
        import_lightgbm()
    settings: dict[str, Any] = {
        "feature": listed(feature),
        "category": listed(category),
        "prediction_col": prediction_col,
        "predictor": recipe.predictor,
        "method": recipe.method,
        "clusters": recipe.clusters or "auto",
    }
    if options.get("min_auctions") == "auto":
        # The number of clusters is cross-validated already, which is what `auto` asks for.
        options["min_auctions"], settings["min_auctions"] = LEAST_IN_CLUSTER, "auto"

    fitting = Fitting.start("cluster-reserves", logs, options, Needs(features=features))
    blind: dict[str, Any] = {}

    def solve_blind(log: AuctionLog, spec: FitSpec) -> Fit:
        fit = solve_contextual(recipe, log, spec)
        blind.update({key: fit.details["policy"][key] for key in ("method", "clusters")})
        return fit

    measured = fitting.measure(partial(solve_contextual, recipe), solve_blind)
    policy, chosen = measured.fit.policy, measured.fit.details["policy"]["method"]
    assert isinstance(policy, ContextualPolicy)
    policy = replace(policy, price_scale=float(fitting.reading.plan.options.price_scale))
    paired = _against_single(fitting, measured)
    return fitting.finish(
        measured,
        settings,
        {} if paired is None else {"holdout": {**blind, "against_single": _paired_section(paired)}},
        notices=[_no_feature_lift(chosen, paired), _methods_differ(chosen, blind.get("method"))],
        model=contextual_document(policy, chosen),
    )


def features_named(
    guessed: tuple[str, ...], categories: tuple[str, ...], by: Columns | None, given: str | None
) -> tuple[Feature, ...]:
    if given is not None:
        require(
            not guessed and not categories,
            "--prediction-col cannot go with --feature or --category",
            f"To use that prediction beside other features, pass {quoted(given)} as a --feature.",
        )
        return (Feature(given, "price"),)
    features = {name: Feature(name) for name in guessed}
    features |= {name: Feature(name, "category") for name in (*categories, *listed(by))}
    require(
        bool(features),
        "there is nothing to predict bids from",
        "Name columns that are known before the auction with --feature, or a prediction of your "
        "own with --prediction-col.",
    )
    return tuple(features.values())


def _against_single(fitting: Fitting, measured: Measured) -> Score | None:
    """The held-out replay beside the single reserve of the same training auctions."""
    if fitting.split is None or not isinstance(blind := measured.blind, ContextualPolicy):
        return None
    single = replace(blind, pricing=flat(blind.pricing.fallback))
    return score(fitting.split.held_out, blind, fitting.spec.seller_value, single)


def _paired_section(paired: Score) -> dict[str, Any]:
    return {
        "single": paired.baseline.revenue,
        "lift": paired.lift,
        "lift_ci95": paired.lift_interval(),
    }


def _no_feature_lift(method: str, paired: Score | None) -> Notice | None:
    """Where it chose a single reserve, the solver has warned already."""
    if method == "single" or paired is None:
        return None
    if (paired.lift_interval() or paired.gain_interval())[0] > 0:
        return None
    return Notice(
        "no-feature-lift",
        "The held-out auctions do not show that the features earn more than a single reserve, "
        "which is simpler to serve.",
    )


def _methods_differ(saved: str, blind: str | None) -> Notice | None:
    """Two methods on features are near kin, and often trade places. A single reserve is not."""
    if blind is None or saved == blind or "single" not in (saved, blind):
        return None
    here, there = ("a single reserve" if m == "single" else f"method {m}" for m in (saved, blind))
    return Notice(
        "methods-differ",
        f"The saved model is {here}, but without the held-out auctions the fit chose {there}. The "
        "held-out figures describe that fit, and not the saved model. Set --method to measure one "
        "method, or use a longer log.",
    )
