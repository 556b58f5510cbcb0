"""The reports of the commands that run floors day by day: `monitor`, `diff` and `init`."""

from typing import Literal, NotRequired, TypedDict

from reservekit.core.reports.shared import Input, Interval, Lift, Report

Prices = Literal["cpm", "each"]
AUCTIONS_IN_A_PRICE = {"cpm": 1000, "each": 1}

Verdict = Literal["gaining", "unclear", "losing", "unmeasured"]


class Versus(TypedDict):
    """One figure, such as sell-through, in the control and under the floors."""

    control: float | None
    floors: float | None


class LiveArm(Lift):
    arm: str
    auctions: int
    share: float
    revenue_per_auction: float | None
    sell_through: float | None
    mean_floor: float | None


class LiveRow(Lift):
    """The lift that live floors earned over the control in one segment.

    `auctions` counts the auctions that had the floors. `gain` is how much more they earned than the
    same number of control auctions, as a sum of prices, and `money` is that in money.
    """

    auctions: int
    control_auctions: int
    gain: float | None
    money: float | None
    revenue_per_auction: Versus
    sell_through: Versus
    losing: bool


class LivePeriod(Lift):
    """The lift of live floors over the control on one day. `day` is null if it is not known."""

    day: str | None
    auctions: int
    control_auctions: int
    gain: float | None
    running_gain: float
    mean_floor: float | None
    sell_through: Versus


class RunningTotal(Lift):
    """The total gain over the control to date, with intervals that are safe to check every day."""

    gain: float
    money: float
    money_ci95: Interval | None
    periods: int


class PeriodTotal(RunningTotal):
    """The total gain on the history's days within `--since` and `--until`. Days count whole."""

    first_day: str | None
    last_day: str | None


class LiveResult(Lift):
    """What the live floors earned against the control.

    `gain` is a sum of logged prices. `money` is the same, but divided by 1,000 if prices are CPM.
    `no_floors` counts the auctions that Prebid had no floors for, as when the file came too late.
    They are among the `left_out`, and make up `no_floors_share` of the log.
    """

    summary: str
    verdict: Verdict
    steady_days: int | None
    control: str
    auctions: int
    control_auctions: int
    left_out: int
    no_floors: int
    no_floors_share: float
    stratified: bool
    gain: float | None
    money: float | None
    prices: Literal["cpm", "each"]
    revenue_per_auction: Versus
    sell_through: Versus
    arms: list[LiveArm]
    segments: list[LiveRow]
    periods: list[LivePeriod]
    cumulative: RunningTotal | None
    in_period: NotRequired[PeriodTotal | None]  # Older reports lack it.


class MonitorReport(Report):
    input: Input
    live: LiveResult


class AtStake(TypedDict):
    """The number and revenue of the auctions whose reserve differs between two tables.

    `gain` is what the new table would add, or null if a replay cannot estimate that.
    """

    auctions: int
    share_of_auctions: float
    revenue: float
    share_of_revenue: float | None
    gain: float | None


class ArmChange(TypedDict):
    arm: str
    old_share: float | None
    new_share: float | None


class Changes(TypedDict):
    """How many rows differ between two reserve tables, by kind of change.

    `to_fallback` counts the removed rows whose auctions now get a wildcard row's reserve.
    """

    added: int
    removed: int
    changed: int
    unchanged: int
    to_fallback: int
    from_fallback: int
    raised: int
    lowered: int
    arms: list[ArmChange]
    mechanisms: tuple[str, str] | None
    at_stake: AtStake | None


class DiffReport(Report):
    input: Input | None
    changes: Changes


class JobSetup(TypedDict):
    """The nightly job that `init` wrote.

    `serve` is the file that the ad server needs, and `to_log` lists what the server must log.
    """

    dir: str
    auction_type: str
    files: list[str]
    serve: str
    cron: str
    to_log: list[str]
    notes: list[str]


class InitReport(Report):
    input: Input
    job: JobSetup
