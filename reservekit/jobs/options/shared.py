"""The arguments and options that several kinds of command take."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from reservekit.core.errors import quoted, require, suggestion
from reservekit.core.options import (
    PRICE,
    UNDER_ONE,
    Check,
    Converted,
    Options,
    Texts,
    argument,
    fitting,
    guardrail,
)
from reservekit.core.warnings import FORMER_CODES, Code

if TYPE_CHECKING:
    from reservekit.jobs.result import Reserves
    from reservekit.logs.look import Logs

LOGS_HELP = "Files, folders, globs, URLs, Delta or Iceberg tables, or frames of any library."
_TICK = Check(lambda price: 1e-12 <= price <= 1e50, "a positive price")
CHANGE = Check(lambda share: 0 <= share < math.inf, "a share, such as 0.2")


def require_codes(option: str, codes: Sequence[str]) -> None:
    known = list(map(str, Code))
    for code in codes:
        remedy = f"{suggestion(code, known)}A warning begins with its code, in square brackets."
        require(code in (*known, *FORMER_CODES), f"{option} cannot be {quoted(code)}", remedy)


class FailOn(Options):
    """The option `--fail-on`, which every command has."""

    fail_on: Texts = guardrail(
        (), "CODE", "Refuse the table, with exit code 4, if this warning comes."
    )

    def check_together(self) -> None:
        super().check_together()
        require_codes("--fail-on", self.fail_on)


class OnLog(FailOn, kw_only=False):
    logs: "Logs" = argument("LOG...", LOGS_HELP)


class MaybeOnLog(FailOn, kw_only=False):
    logs: "Logs | None" = argument("[LOG...]", LOGS_HELP, default=None)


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


class PriceRange(SellerValue):
    """The options that limit reserves. Their prices compare with bids after `--price-scale`."""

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


class MinReserves(Options):
    min_reserves: "Reserves | None" = guardrail(
        None, "FILE", "A table of minimum reserves by key, for contracts and rate cards."
    )


class PriceLimits(PriceRange):
    max_change: float | None = guardrail(
        None, "F", "Move no reserve by more than this share of its previous one.", CHANGE
    )
