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
    """How rows with few auctions borrow data from the broader rows above them, their parents.

    The parent's data counts as `strength` auctions, and is first brought to the row's own price
    level if `scaled` is true.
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
    """Which solver ran, and whether the whole log and the training set shared one pass.

    `reason` says why they did not, and is null if they did.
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
    """Myerson's auction compared with a single reserve. `revenue` and `lift` are the reserve's."""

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
    """The report of `optimize-myerson` on a log of only top two bids: too few for a replay."""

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
    """One policy in the ranking of `compare`.

    `against_best` is its lift over the highest earner. `beaten_by` names a policy that clearly
    earns more, and `beaten_by_floors` does so without counting Myerson's auction.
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
    """How predictions become reserves.

    `ignored_auctions` were left out of the fit, since their top bids are outliers.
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

    `value` is for the saved model, and `out_of_fold` for cross-validated predictions. `bound`
    (Muñoz Medina and Vassilvitskii, Lemma 2) limits `out_of_fold` if `bound_applies`.
    """

    mean_top_bid: float
    value: float
    out_of_fold: float | None
    bound: float | None
    bound_applies: bool


class MethodTried(TypedDict):
    """A method's best validation revenue, and the predictor and clusters that earned it."""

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
