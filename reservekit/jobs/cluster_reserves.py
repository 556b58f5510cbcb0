"""The `cluster-reserves` command: reserves that depend on each auction's features."""

from collections.abc import Sequence
from dataclasses import replace

from reservekit.artifacts.saved.models import contextual_document
from reservekit.core.errors import require
from reservekit.core.reports.fitting import ClusterReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.fitting import ClusterOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.fitting import Fitting
from reservekit.market.policies.policy import Feature
from reservekit.measure.replay import Score
from reservekit.solvers.contextual.choice import LEAST_IN_CLUSTER
from reservekit.solvers.contextual.pricing import flat
from reservekit.solvers.contextual.solve import contextual_solver
from reservekit.solvers.contextual.training import import_lightgbm
from reservekit.solvers.options import FeatureOptions, RecipeOptions


@job(ClusterOptions)
def cluster_reserves(options: ClusterOptions) -> Result:
    """Set each auction's reserve from its features, or from your own prediction of the top bid.

    Columns of `by` are category features too, unless `prediction_col` is given.

    Returns
    -------
    Result
        `model` is the policy that `apply` and `evaluate` take. `table` only describes its clusters.
        `report["holdout"]` has the lift on held-out auctions and its interval, and
        `report["revenue"]` has the lift on the auctions that were fitted, which flatters it.
        `report["policy"]` names the method that was chosen.

        `frames["validation"]` has a row for each way to price that was tried: `method`,
        `predictor`, `clusters`, `revenue` and `chosen`. `frames["predictions"]` has up to 2,000
        auctions: `prediction` (out of fold), `top_bid`, `second_bid` and `reserve`. With
        `charts=True`, `frames["curve"]` is revenue at each single reserve, and
        `frames["breakdown"]` is the lift by segment and bidder.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> log = pl.DataFrame({"guess": [1.0, 3.0] * 200, "top_bid": [1.0, 3.0] * 200})
    >>> log = log.with_columns(second_bid=0.5)
    >>> fit = reservekit.cluster_reserves(log, prediction_col="guess")
    >>> reservekit.apply(pl.DataFrame({"guess": [1.0, 3.0]}), fit).table["reserve"].to_list()
    [1.0, 3.0]
    """
    given = options.prediction_col
    features = features_named(options, options.by) if given is None else (Feature(given, "price"),)
    if options.predictor == "trees":
        import_lightgbm()
    asked = options.min_auctions
    if asked == "auto":
        # The number of clusters is cross-validated already, which is what `auto` asks for.
        options = options.changed(min_auctions=LEAST_IN_CLUSTER)

    solver = contextual_solver(RecipeOptions.within(options), features)
    fitting = Fitting.start("cluster-reserves", options, solver.capabilities.needs)
    measured = fitting.measure(solver)
    fit, trained = measured.fit, measured.training_fit
    method = fit.chosen["policy"]["method"]
    paired = differ = None
    if fitting.split and trained:
        single = replace(trained.policy, pricing=flat(trained.policy.pricing.fallback))
        paired = fitting.split.score(trained.policy, fitting.spec.seller_value, single)
        differ = _methods_differ(method, trained.chosen["policy"]["method"])
    notices = _no_feature_lift(method, paired), differ
    report: ClusterReport = {**fitting.report(measured, *notices), **fit.chosen}
    report["settings"]["min_auctions"] = asked
    if (held := report["holdout"]) and trained and paired:
        tested = trained.chosen["policy"]
        held["method"], held["clusters"] = tested["method"], tested["clusters"]
        held["against_single"] = {"single": paired.baseline.revenue, **paired.lift_section()}
    policy = replace(fit.policy, price_scale=float(options.price_scale))
    return fitting.finish(measured, report, contextual_document(policy, method))


def features_named(options: FeatureOptions, by: Sequence[str]) -> tuple[Feature, ...]:
    """Return the features in `--feature`, `--category` and `--by`. Having none is an error."""
    features = {name: Feature(name) for name in options.feature}
    features |= {name: Feature(name, "category") for name in (*options.category, *by)}
    require(
        bool(features),
        "there is nothing to predict bids from",
        "Name columns that are known before the auction with --feature, or a prediction of your "
        "own with --prediction-col.",
    )
    return tuple(features.values())


def _no_feature_lift(method: str, paired: Score | None) -> Notice | None:
    """Warn if a feature-based model does not clearly beat a single reserve on the holdout."""
    if method == "single" or paired is None or paired.shows_lift():
        return None
    return Notice(
        Code.NO_FEATURE_LIFT,
        "The held-out auctions do not show that the features earn more than a single reserve, "
        "which is simpler to serve.",
    )


def _methods_differ(saved: str, trained: str) -> Notice | None:
    """Warn if only one of the final fit and the training fit settled on a single reserve."""
    if saved == trained or "single" not in (saved, trained):
        return None
    here, there = ("a single reserve" if m == "single" else f"method {m}" for m in (saved, trained))
    return Notice(
        Code.METHODS_DIFFER,
        f"The saved model is {here}, but without the held-out auctions the fit chose {there}. The "
        "held-out figures describe that fit, and not the saved model. Set --method to measure one "
        "method, or use a longer log.",
    )
