"""The options of `optimize-fpa`, `simulate-fpa` and `tune-fpa`."""

from typing import TYPE_CHECKING, Literal

from reservekit.core.options import UNDER_ONE, Check, Section, fitting, option, override, whole
from reservekit.jobs.options.shared import MaybeOnLog, MinReserves, OnLog, PriceLimits, PriceRange
from reservekit.live.options import TunerOptions
from reservekit.logs.options import (
    AUTO,
    ArmColumn,
    FullLogOptions,
    LogOptions,
    PathLike,
    ValueColumn,
)
from reservekit.solvers.first_price.options import (
    LIVE_SCHEDULES,
    MARKETS,
    BidderOptions,
    LearnerOptions,
    ResponseOptions,
    Schedule,
    learner,
)

if TYPE_CHECKING:
    from reservekit.jobs.result import Reserves, State

_START = Check(
    lambda price: 1e-50 <= price <= 1e50,
    "a positive price",
    "Probes are a share under and over it, so 0 cannot be a start.",
)
_NOT_USED = "Checked as the log is read, and of no use to the learner."
_FOR_THE_PERIOD = "When the auction ran, or auto. It only chooses and shows the period."

publisher = Section("A synthetic publisher")


class StartOptions(OnLog, ResponseOptions, PriceRange, MinReserves, LogOptions):
    min_auctions: int = fitting(1, "N", "Segments with fewer use the fallback.", whole(1))
    time_col: str | None = override(help=_FOR_THE_PERIOD, shared=False)


class FirstPriceOptions(LearnerOptions, PriceLimits):
    initial_reserve: float | None = option(None, "P", "Start an experiment here.", _START)
    seller_value: float = override(section=learner.title)
    max_change: float | None = override(help="Move no reserve by more than this share in a round.")


class SimulateOptions(MaybeOnLog, Schedule, BidderOptions, FirstPriceOptions, LogOptions):
    initial_reserve: float | None = override(
        help="Where to start. Default the median top bid, or 0.5 with no log."
    )
    half_life: float = override(
        help="How fast old rounds fade; inf keeps them, as Feng et al.'s do unless this is given."
    )
    market: str | None = publisher(
        None,
        "NAME",
        f"Rehearse tune-fpa itself on one of {', '.join(MARKETS)}. Each has its own defaults for "
        "--rounds, --samples, --trials and --initial-reserve.",
        choices=MARKETS,
    )
    slots: int | None = publisher(
        None, "N", "In the first four markets. Default 300.", whole(2, 20_000)
    )
    control_share: float | None = publisher(
        None, "F", "As in tune-fpa. Default 0.15 in the last three markets, or else 0.", UNDER_ONE
    )
    floor_col: str | None = override(help=_NOT_USED, python_only=True)
    time_col: str | None = override(help=_FOR_THE_PERIOD, shared=False)


class TunerSettings(TunerOptions, FirstPriceOptions):
    """The options of `tune-fpa` that its state remembers for later runs."""

    schedule: str = override(
        help="constant or decaying, which keeps the probes one distance apart, and multiplies "
        "--step-size by 20 over the square root of the round's number.",
        choices=LIVE_SCHEDULES,
    )


class TunerLogOptions(FullLogOptions):
    @property
    def dates_files(self) -> bool:
        """Whether every log file must have a date. That takes `--since` or `--until`."""
        return self.time_col == AUTO and not self.period.is_open


class TuneOptions(MaybeOnLog, TunerSettings, MinReserves, LogOptions, ValueColumn, ArmColumn):
    state: "State | None" = option(
        None,
        "",
        "The experiment so far: its path, its JSON document or the last result.",
        python_only=True,
    )
    reserves: "Reserves | None" = option(
        None, "FILE", "Start from this table of reserves by segment."
    )
    control_reserves: "Reserves | None" = option(
        None,
        "FILE",
        "The floors that the control keeps, such as today's. Default the starting ones.",
    )
    overrides: PathLike | None = option(
        None, "FILE", "A min, max or pin by segment, for every arm but the control."
    )
    new_only: bool = option(
        False,
        "",
        "Learn from each auction once, however logs arrive, so that LOG can be a growing folder.",
    )
    live_round: int | None = option(
        None,
        "N",
        "The round whose table you have put back in service. The next one goes on from its floors.",
        whole(1),
    )
    prices: Literal["auto", "cpm", "each"] = option(
        "auto", "", "With cpm a price is for a thousand auctions, as in an ad server's log."
    )
    time_col: str | None = override(help=_FOR_THE_PERIOD, shared=False)
