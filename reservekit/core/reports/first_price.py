"""The reports of the first-price commands. A `...Row` also has the `--by` columns."""

from typing import NotRequired, TypedDict

from reservekit.core.reports.shared import Input, Interval, Lift, Report


class Assumed(TypedDict):
    """`shading` is for the perfect response. `bidders` is null if the log has second bids."""

    response: str
    shading: float
    equilibrium_shading: float
    bidders: int | None


class StartReport(Report):
    """`lift_by_response` is the table's, over the log with no floor."""

    input: Input
    assumed: Assumed
    lift_by_response: dict[str, float]


class Shares(TypedDict):
    """They are null if the limits allow no reserve that earns anything."""

    best_revenue: float
    share_of_best: float | None
    share_of_best_ci95: Interval | None
    served_share_of_best: float | None
    served_share_of_best_ci95: Interval | None
    final_share_of_best: float | None
    final_share_of_best_ci95: Interval | None


class SimulatedRow(TypedDict):
    reserve: float
    initial_reserve: float
    best_reserve: float
    best_revenue: float
    share_of_best: float | None
    served_share_of_best: float | None


class Rehearsal(TypedDict):
    """Means over trials. A share of lift is null where the best floors gain nothing."""

    name: str
    slots: int
    attainable_lift: float
    served_lift: float
    final_lift: float
    served_share_of_lift: float | None
    final_share_of_lift: float | None
    collapsed: float  # The share of floors that end under a tenth of their best.
    alarms: float  # The shares of trials that warned of spillover,
    holds: float  # and that ended in a hold.


class Simulation(Shares):
    """In `response_parameters`, a null epsilon is a tenth of each segment's median top bid."""

    response: str
    response_parameters: NotRequired[dict[str, float | None]]
    algorithm: str
    reserve: float
    best_reserve: float
    market: NotRequired[Rehearsal | None]
    reserves: list[SimulatedRow]


class SimulationReport(Report):
    """`lift_by_response` is the table's, over the log with no floor. With no log it is null."""

    input: Input | None
    lift_by_response: NotRequired[dict[str, float] | None]
    learning: Simulation


class FloorCounts(TypedDict):
    matched: int
    no_floor: int
    unmatched: int
    rounding: str


class ArmRevenue(TypedDict):
    arm: str
    share: float
    auctions: int
    revenue: float
    sell_through: float | None
    revenue_per_auction: float | None
    revenue_per_auction_ci95: Interval | None


class RoundInLog(TypedDict):
    round: int
    auctions: int
    against_control: Lift | None


class LoggedRound(TypedDict):
    """`arms` and `against_control` are of the round that has the most auctions in the log."""

    floors: FloorCounts | None
    arms: list[ArmRevenue]
    against_control: Lift | None
    logged_rounds: NotRequired[list[RoundInLog]]


class Cumulative(Lift):
    """It is `overstated` if buyers seem to have left, since that lowers the control too."""

    gain: float
    rounds: int
    overstated: bool


class Spillover(TypedDict):
    """The changes are in revenue an auction, at the last alarm and against the start."""

    control_change: float
    overall_change: float
    recovery: float | None
    since_round: int
    rounds_left: int


class Braking(TypedDict):
    """The latest return to the last good floors. `lift` is that of the round which caused it."""

    lift: float
    since_round: int
    rounds_left: int


class TunedRow(TypedDict):
    reserve: float
    auctions: int
    stepped: bool


class Tuning(LoggedRound):
    """`status` is learning, braking, checking or holding."""

    algorithm: str
    rounds: int
    stepped: bool
    status: NotRequired[str]
    reason: NotRequired[str]
    spillover: NotRequired[Spillover | None]
    brake: NotRequired[Braking | None]
    cumulative: NotRequired[Cumulative | None]
    reserves: list[TunedRow]


class TuningReport(Report):
    input: Input | None
    learning: Tuning
