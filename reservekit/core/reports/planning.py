"""The reports of `simulate-ab` and `sample-size`."""

from typing import TypedDict

from reservekit.core.reports.shared import Input, Replay, Report


class RuleRollout(TypedDict):
    """The lift when all bidders get reserves, and the worst lift when only some of them do."""

    revenue: float
    lift: float | None
    misleading: bool
    worst_treated_bidders: int
    worst_lift: float | None
    worst_losing_share: float


class BidderRollout(TypedDict):
    bidders: int
    groups: int
    lazy: RuleRollout | None
    eager: RuleRollout | None


class AuctionSplit(TypedDict):
    treated_share: float
    alpha: float
    power: float
    auctions_needed: int | None
    lift_low: float | None
    lift_high: float | None
    detected: float | None
    shows_loss: float | None


class AbTestReport(Report, Replay):
    input: Input
    rollout: BidderRollout | None
    auction_split: AuctionSplit


class WorstCase(TypedDict):
    auctions: int
    epsilon: float
    delta: float
    max_value: float


class AuctionsNeeded(TypedDict):
    """How many auctions a reserve must be fitted on before it earns more than no reserve.

    A count is null if it is more than `length`, the most auctions that were tried.
    """

    sequences: int
    length: int
    best_lift: float | None
    needed_q05: int | None
    needed_q50: int | None
    needed_q95: int | None
    break_even: int | None


class BoundReport(Report):
    bound: WorstCase


class SampleSizeReport(BoundReport, total=False):
    input: Input
    learning: AuctionsNeeded
