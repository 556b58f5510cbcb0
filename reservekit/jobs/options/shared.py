"""The arguments and options that several kinds of command take."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from reservekit.core.errors import require
from reservekit.core.options import (
    PRICE,
    UNDER_ONE,
    Check,
    Converted,
    Options,
    argument,
    fitting,
    guardrail,
    option,
)

if TYPE_CHECKING:
    from reservekit.jobs.result import Reserves
    from reservekit.logs.formats.detect import Logs

_LOGS = "Files, folders or globs of Parquet, CSV, JSON, Avro or Excel, or a polars frame."
_TICK = Check(lambda price: 1e-12 <= price <= 1e50, "a positive price")
_CHANGE = Check(lambda share: 0 <= share < math.inf, "a share, such as 0.2")


class OnLog(Options, kw_only=False):
    logs: "Logs" = argument("LOG...", _LOGS)


class MaybeOnLog(Options, kw_only=False):
    logs: "Logs | None" = argument("[LOG...]", _LOGS, default=None)

    @property
    def any_logs(self) -> "Logs | None":
        return None if isinstance(self.logs, list | tuple) and not self.logs else self.logs


class OnLogAndReserves(OnLog, kw_only=False):
    reserves: "Reserves" = argument("FILE", "The table or model.")


class SellerValue(Options):
    seller_value: float = fitting(0.0, "V", "What an unsold item is worth.", PRICE)


class HoldoutShare(Options):
    holdout: float = fitting(0.2, "F", "Share held out to measure lift; 0 turns it off.", UNDER_ONE)


class RandomFloorOption(Options):
    random_floors: bool = fitting(
        False,
        "",
        "The logged floors were served at random, so reserves may go down to the lowest served.",
    )


class ReplayOptions(OnLogAndReserves, SellerValue):
    mechanism: Literal["single", "lazy", "eager"] | None = option(
        None, "", "Supply or override the table's rule."
    )


class PriceRange(SellerValue):
    """Prices are in the log's units after `--price-scale`."""

    min_reserve: float = guardrail(0.0, "P", "No reserve under this.", PRICE)
    max_reserve: float = guardrail(math.inf, "P", "No reserve over this.")
    tick: float | None = guardrail(None, "P", "Reserves are multiples of this.", _TICK)
    ladder: Converted[Sequence[float], tuple[float, ...]] = guardrail(
        (), "P,P,...", "Reserves come from this list.", PRICE
    )

    def check_together(self) -> None:
        super().check_together()
        require(self.max_reserve >= self.min_reserve, "--max-reserve cannot be under --min-reserve")
        require(self.tick is None or not self.ladder, "--tick cannot go with --ladder")


class PriceLimits(PriceRange):
    max_change: float | None = guardrail(
        None, "F", "Move no reserve by more than this share of its previous one.", _CHANGE
    )
