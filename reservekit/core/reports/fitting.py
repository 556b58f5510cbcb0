"""The reports of the commands that fit second-price reserves."""

from typing import NotRequired, TypedDict

from reservekit.core.reports.shared import (
    Guardrails,
    Heading,
    Holdout,
    Input,
    Interval,
    Lift,
    ReplayReport,
    Report,
)


class Pooling(TypedDict):
    """How a segment with few auctions borrows data from the broader segment that contains it.

    The borrowed data counts as `strength` auctions. If `scaled` is true, its prices are first
    scaled to match the small segment's.
    """

    strength: int
    scaled: bool


class CrossValidation(TypedDict):
    min_auctions: int
    pooling: NotRequired[Pooling]


class Confidence(TypedDict):
    level: float
    revenue_ci: Interval | None
    rows_without_interval: int


class SolverPath(TypedDict):
    """Which solver ran, and whether one read of the log gave both the full and training fits.

    `reason` says why one read was not enough, and is otherwise null.
    """

    name: str
    one_pass: bool
    reason: str | None


class FitSections(TypedDict, total=False):
    guardrails: Guardrails
    fit: CrossValidation
    confidence: Confidence
    solver: SolverPath


class FitReport(ReplayReport, FitSections):
    pass


class RefusalReport(Heading):
    """The report of a fit for which no allowed reserves meet the guardrails."""

    input: Input
    guardrails: Guardrails


class Rounding(TypedDict):
    draws: int
    mean_draw_revenue: float
    revenue: float


class SolvedLp(Rounding):
    value: float
    variables: int
    grid: int
    grid_spacing: str


class EagerMethods(TypedDict):
    lp: NotRequired[SolvedLp]
    dual: NotRequired[Rounding]
    baselines: dict[str, float]


class Search(TypedDict):
    stopped_early: bool
    cut_short: list[str]


class EagerReport(FitReport, EagerMethods):
    search: Search


class Correlation(TypedDict):
    """How strongly the bids of one auction move together.

    `correlation` is null if there is nothing to compare, and `z` is its size in standard errors.
    """

    measure: str
    correlation: float | None
    z: float


class BesideSingle(TypedDict):
    """A single reserve's `revenue` and `lift`, beside the lift of Myerson's auction."""

    revenue: float
    lift: float | None
    myerson_lift: float | None
    myerson_lift_ci95: NotRequired[Interval | None]


class SingleReserve(BesideSingle):
    holdout: BesideSingle | None


class MyersonSections(TypedDict):
    single_reserve: SingleReserve
    dependence: Correlation


class MyersonReport(FitReport, MyersonSections):
    pass


class Unreplayed(TypedDict):
    baseline: float
    optimized: None
    lift: NotRequired[None]


class CurvesReport(Report, FitSections, MyersonSections):
    """The report of `optimize-myerson` if the log has only the top two bids, so has no replay."""

    input: Input
    revenue: Unreplayed
    sell_through: Unreplayed
    welfare: Unreplayed
    holdout: None


class Recommended(TypedDict):
    """The policy that `compare` recommends.

    `level` is the confidence level at which policies were compared, and `is_floors` is false for
    Myerson's auction.
    """

    policy: str
    title: str
    reason: str
    command: str | None
    level: float
    is_floors: bool
    beats_previous: bool | None
    warnings: list[str]


class RecommendedFloors(Recommended):
    holdout: Holdout


class RankedPolicy(Lift):
    """One policy in the ranking that the `compare` command makes.

    `against_best` is its lift over the highest earner. `beaten_by` names a policy that clearly
    earns more. `beaten_by_floors` names one other than Myerson's auction.
    """

    policy: str
    title: str
    recommended: bool
    revenue: float
    gain_ci95: Interval
    sell_through: float
    welfare: float
    fitted_lift: float | None
    against_best: float | None
    against_best_ci95: Interval | None
    beaten_by: str | None
    beaten_by_floors: NotRequired[str | None]
    command: str | None


class Skipped(TypedDict):
    policy: str
    reason: str


class CompareReport(Report):
    input: Input
    recommended: Recommended
    recommended_floors: RecommendedFloors | None
    holdout: Holdout
    policies: list[RankedPolicy]
    skipped: list[Skipped]


class ChosenPricing(TypedDict):
    """The method that was chosen to turn predicted top bids into reserves.

    `ignored_auctions` counts the auctions left out of the fit because their top bids are outliers.
    """

    method: str
    clusters: int
    single_reserve: float
    ignored_auctions: int


class Accuracy(TypedDict):
    """How well the top bid is predicted for auctions that the predictor was not trained on."""

    squared_loss: float | None
    absolute_loss: float | None
    r_squared: float | None


class FeatureKind(TypedDict):
    name: str
    kind: str


class ChosenPredictor(Accuracy):
    kind: str
    logarithmic: bool
    trees: int
    features: list[FeatureKind]


class Separation(TypedDict):
    """How far revenue falls short of the top bids, and a theoretical bound on that shortfall.

    `value` is the saved model's shortfall, and `out_of_fold` is the cross-validated one. If
    `bound_applies`, the latter is at most `bound` (Muñoz Medina and Vassilvitskii, Lemma 2).
    """

    mean_top_bid: float
    value: float
    out_of_fold: float | None
    bound: float | None
    bound_applies: bool


class MethodTried(TypedDict):
    """The best validation revenue of one way to set reserves from features, with its settings."""

    revenue: float
    lift_over_single: float | None
    gain_standard_error: float | None
    predictor: str | None
    clusters: int
    gamma: NotRequired[float | None]


class MethodsTried(TypedDict):
    auctions: int
    folds: int
    baseline: float
    methods: dict[str, MethodTried]
    predictors: dict[str, Accuracy]


class FeatureSections(TypedDict):
    policy: ChosenPricing
    predictor: ChosenPredictor
    separation: Separation
    validation: MethodsTried


class ClusterReport(FitReport, FeatureSections):
    pass
