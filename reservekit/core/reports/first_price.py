"""The report types of the first-price commands. Each `...Row` also has its segment's columns."""

from typing import NotRequired, TypedDict

from reservekit.core.reports.live import Prices
from reservekit.core.reports.shared import Input, Interval, Lift, Report


class Assumed(TypedDict):
    """What was assumed about how bidders respond to a floor.

    `shading` is a bid as a share of the bidder's value, and only the `perfect` response uses it.
    `bidders` is the number of bidders, or null if the log's second bids were used instead.
    """

    response: str
    shading: float
    equilibrium_shading: float
    bidders: int | None


class StartReport(Report):
    """The report of `optimize-fpa`.

    `lift_by_response` is the table's lift over no floor, under each assumed response of bidders.
    """

    input: Input
    assumed: Assumed
    lift_by_response: dict[str, float]


class Shares(TypedDict):
    """A simulated tuning algorithm's revenue, as shares of the best possible revenue.

    The shares are null if the limits allow no reserve that earns anything.
    """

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
    """How the live floor tuner did on a synthetic publisher, as means over trials.

    The `share_of_lift` fields compare its lift with the best floors' lift, and are null if those
    floors gain nothing.
    """

    name: str
    slots: int
    attainable_lift: float
    served_lift: float
    final_lift: float
    served_share_of_lift: float | None
    final_share_of_lift: float | None
    collapsed: float  # The share of floors that end under a tenth of their best.
    alarms: float  # The share of trials that warned of spillover.
    holds: float  # The share that ended held at the starting floors.


class Simulation(Shares):
    """The floors and revenue that a floor-tuning algorithm reached in simulation.

    In `response_parameters`, `epsilon` is the most by which a raised bid exceeds the floor. Null
    stands for a tenth of each segment's median top bid.
    """

    response: str
    response_parameters: NotRequired[dict[str, float | None]]
    algorithm: str
    reserve: float
    best_reserve: float
    market: NotRequired[Rehearsal | None]
    reserves: list[SimulatedRow]


class SimulationReport(Report):
    """The report of `simulate-fpa`.

    `lift_by_response` is the table's lift over no floor under each response of bidders, and is null
    if there was no log.
    """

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
    """What each arm earned in the log.

    If the log holds several rounds, `arms` and `against_control` describe the one with the most
    auctions.
    """

    floors: FloorCounts | None
    arms: list[ArmRevenue]
    against_control: Lift | None
    logged_rounds: NotRequired[list[RoundInLog]]


class Cumulative(Lift):
    """The revenue gained over the control in all rounds of a live experiment so far.

    It is `monitor`'s running total: `gain` is in the log's prices, and `money` is in money.
    `overstated` is true if buyers seem to have left, since that lowers the control's revenue too.
    """

    gain: float
    money: NotRequired[float]
    money_ci95: NotRequired[Interval | None]
    prices: NotRequired[Prices]
    periods: NotRequired[int]
    rounds: int
    overstated: bool


class Spillover(TypedDict):
    """Evidence that higher floors are driving buyers away, even from the control arm.

    The `_change` fields compare revenue per auction at the latest warning with that at the start.
    """

    control_change: float
    overall_change: float
    recovery: float | None
    since_round: int
    rounds_left: int


class Braking(TypedDict):
    """The floor tuner's latest return to its last good floors, after a round that lost `lift`."""

    lift: float
    since_round: int
    rounds_left: int


class RoundEvidence(TypedDict):
    """The auctions that one round learned from. Equal auctions give an equal `digest`."""

    round: int
    auctions: int
    digest: str


class TunedRow(TypedDict):
    reserve: float
    auctions: int
    stepped: bool


class Tuning(LoggedRound):
    """The report section on the progress of a live experiment that tunes first-price floors."""

    algorithm: str
    rounds: int
    stepped: bool
    status: NotRequired[str]
    reason: NotRequired[str]
    spillover: NotRequired[Spillover | None]
    brake: NotRequired[Braking | None]
    cumulative: NotRequired[Cumulative | None]
    evidence: NotRequired[list[RoundEvidence]]
    reserves: list[TunedRow]


class TuningReport(Report):
    input: Input | None
    learning: Tuning
