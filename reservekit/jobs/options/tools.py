"""The options of the commands that fit nothing, such as `inspect`, `evaluate` and `monitor`."""

from datetime import date
from typing import TYPE_CHECKING, Literal

from reservekit.core.errors import UsageError, require
from reservekit.core.options import (
    UNDER_ONE,
    Check,
    Converted,
    KeywordError,
    Section,
    Texts,
    argument,
    column,
    guardrail,
    option,
    override,
    whole,
)
from reservekit.jobs.options.shared import (
    CHANGE,
    LOGS_HELP,
    FailOn,
    HoldoutShare,
    MaybeOnLog,
    MinReserves,
    OnLog,
    RandomFloorOption,
    SellerValue,
)
from reservekit.logs.options import (
    AUTO,
    ArmColumn,
    LogOptions,
    PathLike,
    Period,
    RowOptions,
    ValueColumn,
)
from reservekit.synthetic.options import MarketOptions

if TYPE_CHECKING:
    from reservekit.jobs.result import Reserves, State
    from reservekit.logs.look import Logs

_SHARE = Check(lambda share: 0 < share < 1, "above 0 and under 1")
_DELTA = _SHARE._replace(remedy="For 95%, pass 0.05.")
_ALPHA = Check(lambda level: 1e-9 <= level <= 0.5, "above 0 and at most 0.5", "The usual is 0.05.")
_POWER = Check(lambda chance: 0.5 <= chance < 1, "at least 0.5 and under 1", "The usual is 0.8.")
_PRICE = Check(lambda price: 0 < price <= 1e50, "a positive price")

test, bound = Section("The test"), Section("The worst-case bound")
curve = Section("The learning curve of a log")


class InspectOptions(OnLog, LogOptions):
    pass


class OnLogAndReserves(OnLog, kw_only=False):
    reserves: "Reserves" = argument("FILE", "The table or model.")


class ReplayOptions(OnLogAndReserves, SellerValue):
    mechanism: Literal["single", "lazy", "eager"] | None = option(
        None, "", "Supply or override the table's rule."
    )


class EvaluateOptions(ReplayOptions, HoldoutShare, RandomFloorOption, LogOptions, ValueColumn):
    holdout: float = override(
        default=0.0,
        help="Also replay the auctions that a fit with this share holds out. They are a fair test "
        "only of reserves fitted without them.",
    )


class ApplyOptions(OnLogAndReserves, RowOptions):
    bidder_col: str | None = override(help="The bidder, for a table by bidder. Default bidder.")
    reserve_col: str = column(
        "reserve", "COL", "The name of the new column.", Check(bool, "a name")
    )
    floor_col: str | None = column(
        None,
        "COL",
        "Each row's own floor, which its reserve never goes under, or auto, or none. Default the "
        "column that the table names under on_top_of.",
        Check(bool, "a name"),
        shared=False,
    )
    price_scale: float = override(
        help="Multiply a model's prediction column, or the rows' own floors. Must be the fit's."
    )

    def unknown(self, name: str) -> UsageError:
        needs_bids = name in LogOptions.declared
        return (
            KeywordError(f"apply has no option {name!r}") if needs_bids else super().unknown(name)
        )


class AbTestOptions(ReplayOptions, LogOptions):
    groups: int = test(
        40, "N", "Average over this many groups of bidders or more.", whole(1, 10**4)
    )
    treated_share: float = test(0.5, "F", "Share of auctions in the test arm.", _SHARE)
    alpha: float = test(0.05, "F", "The test's two-sided significance level.", _ALPHA)
    power: float = test(0.8, "F", "The chance that the test should detect the lift.", _POWER)


class SampleSizeOptions(MaybeOnLog, SellerValue, LogOptions):
    auctions: int | None = bound(
        None,
        "N",
        "Give the most that a fit on this many falls short, per auction.",
        whole(1, 2**62),
    )
    epsilon: float | None = bound(
        None, "P", "Give the auctions needed to fall short by at most this price.", _PRICE
    )
    delta: float = bound(0.05, "F", "The chance that the bound fails.", _DELTA)
    max_value: float | None = bound(
        None, "P", "No bid is higher. Default the log's highest bid, or else 1.", _PRICE
    )
    sequences: int = curve(1000, "N", "Sequences of auctions to draw.", whole(1, 10**6))
    length: int = curve(250, "N", "Auctions in a sequence.", whole(1, 10**5))
    max_segments: int = curve(100, "N", "Study this many of the largest segments.", whole(1, 10**6))
    seller_value: float = override(section=curve.title)

    def check_together(self) -> None:
        super().check_together()
        require(
            self.auctions is None or self.epsilon is None,
            "--auctions cannot go with --epsilon",
            "Give one of them, and the bound gives the other.",
        )


class GenerateOptions(MarketOptions, FailOn):
    reserves: "Reserves | None" = option(
        None,
        "FILE",
        "In prebid or marketplace, serve this table, arms or floors file, and log what happens.",
        shared=False,
    )


class _OnFiles(FailOn, kw_only=False):
    files: Texts = argument("FILE...", "The tables, floors files or pages.", default=())


class PublishOptions(_OnFiles):
    to: Converted[PathLike | None, str | None] = option(
        None, "DIR", "A folder, or a prefix such as s3://BUCKET/floors.", Check(bool, "a place")
    )


class MonitorOptions(OnLog, SellerValue, LogOptions, ValueColumn, ArmColumn):
    control: str = option(
        "control", "ARM", "The arm that ran without the floors.", Check(bool, "a name")
    )
    reserves: "Reserves | None" = option(
        None, "FILE", "The table, arms or floors file that is live. The log is checked against it."
    )
    tolerance: float = option(
        0.0, "F", "Warn of a loss only if it is over this share of the revenue.", UNDER_ONE
    )
    prices: Literal["auto", "cpm", "each"] = option(
        "auto", "", "With cpm a price is for a thousand auctions, as in an ad server's log."
    )
    headline: Literal["period", "total"] = option(
        "period",
        "",
        "With a history, lead with the days within --since and --until, or with all its days.",
    )
    history: "State | None" = option(
        None,
        "",
        "The history so far: its path, its JSON document or the last result.",
        python_only=True,
    )
    seller_value: float = override(section="Options")
    arm_col: str | None = override(default=AUTO, help="The arm that the auction got.")
    floor_col: str | None = override(default=AUTO, help="The floor that it ran under.")
    time_col: str | None = override(default=AUTO, help="When it ran.")


class _OnTwoTables(FailOn, kw_only=False):
    old: "Reserves" = argument("OLD", "The earlier table or floors file.")
    new: "Reserves" = argument("NEW", "The later one.")
    logs: "Logs | None" = argument("[LOG...]", LOGS_HELP, default=None)


class DiffOptions(_OnTwoTables, SellerValue, RandomFloorOption, LogOptions):
    seller_value: float = override(section="Options")
    random_floors: bool = override(
        section="Options",
        help="The logged floors were served at random, so a replay sees under them.",
    )


class _OnAJob(FailOn, kw_only=False):
    action: Literal["run", "status", "pause", "resume", "rollback"] = argument(
        "ACTION", "What to do."
    )
    dir: Converted[PathLike, str] = argument("[DIR]", "The job's folder.", default=".")


class JobOptions(_OnAJob):
    since: str | date | None = option(
        None,
        "WHEN",
        "The statement covers the days from this date or age, such as last-30d.",
        shared=False,
    )
    until: str | date | None = option(None, "WHEN", "It covers those before this.", shared=False)
    max_change: float | None = guardrail(
        None,
        "F",
        "At second price, no floor moves by more than this share for a day of logs. Default 0.5.",
        CHANGE,
        shared=False,
    )
    pause_on_loss: bool = guardrail(True, "", "Pause when the floors have clearly lost for days.")
    keep: int = option(30, "N", "Keep this many earlier tables to roll back to.", whole(1))

    def check_together(self) -> None:
        super().check_together()
        Period.of(self.since, self.until)


class InitOptions(OnLog, MinReserves, SellerValue, LogOptions, ValueColumn, ArmColumn):
    dir: Converted[PathLike | None, str | None] = option(
        None,
        "DIR",
        "The job's folder, made if need be. Default the working one.",
        Check(bool, "a folder"),
    )
    publish: Converted[PathLike | None, str | None] = option(
        None,
        "DIR",
        "Each night, copy what is to be served to this folder or prefix, such as s3://BUCKET/floors.",
        Check(bool, "a place"),
    )
    previous: "Reserves | None" = guardrail(
        None, "FILE", "The table or Prebid floors file now in use."
    )
    seller_value: float = override(section="Options")
