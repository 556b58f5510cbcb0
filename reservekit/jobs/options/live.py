"""The options of the commands that run floors day by day: `monitor`, `diff` and `init`."""

from typing import TYPE_CHECKING, Literal

from reservekit.core.options import (
    UNDER_ONE,
    Check,
    Converted,
    guardrail,
    option,
    override,
)
from reservekit.jobs.options.shared import (
    MinReserves,
    OnLog,
    OnTwoTables,
    RandomFloorOption,
    SellerValue,
)
from reservekit.logs.options import AUTO, ArmColumn, LogOptions, PathLike, ValueColumn

if TYPE_CHECKING:
    from reservekit.jobs.result import Reserves, State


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


class DiffOptions(OnTwoTables, SellerValue, RandomFloorOption, LogOptions):
    seller_value: float = override(section="Options")
    random_floors: bool = override(
        section="Options",
        help="The logged floors were served at random, so a replay sees under them.",
    )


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
