"""The options that set a synthetic market's size and shape. None means the scenario's default."""

import datetime
from typing import Literal

from reservekit.core.errors import require
from reservekit.core.options import POSITIVE, Check, Options, argument, between, option, whole

SCENARIOS = ("exchange", "uniform", "lognormal", "asymmetric", "correlated", "linear", "bimodal")
HARD_SCENARIOS = ("thin", "users", "days", "pareto", "jackpot", "floors")
LIVE_SCENARIOS = ("prebid", "marketplace")
FIRST_DAY = datetime.date(2026, 1, 5)


def _is_a_day(text: object) -> bool:
    try:
        return 1970 < datetime.date.fromisoformat(str(text)).year < 2200
    except ValueError:
        return False


class _Scenario(Options, kw_only=False):
    scenario: str = argument(
        "NAME",
        "The kind of market, such as exchange, prebid or marketplace.",
        default="exchange",
        choices=SCENARIOS + HARD_SCENARIOS + LIVE_SCENARIOS,
    )


class MarketOptions(_Scenario):
    auctions: int = option(10_000, "N", "How many auctions to make.", whole(1))
    bidders: int | None = option(
        None,
        "N",
        "How many there are. Default 12 in exchange, 3 in asymmetric, 2 in uniform and lognormal, "
        "and 6 in the others.",
        whole(1, 100_000),
    )
    slots: int = option(20, "N", "Ad slots in exchange.", whole(1, 10**7))
    bids_per_auction: float | None = option(
        None,
        "X",
        "The mean in exchange (5) and in the markets from thin on (0.35 a bidder).",
        POSITIVE,
    )
    features: int = option(10, "N", "Features in linear and bimodal.", whole(1, 1000))
    noise: float = option(0.1, "X", "Standard deviation in linear and bimodal.", between(0, 10**6))
    mu: float | None = option(
        None,
        "X",
        "Mean log bid in lognormal (0), and of the second in correlated (0.5).",
        between(-30, 30),
    )
    sigma: float | None = option(
        None,
        "X",
        "Its spread in lognormal (0.5), asymmetric (0.25) and correlated (0.1), or that of the "
        "price levels in users (1), days (0.25) and thin (1, as a multiple).",
        between(0, 10),
    )
    correlation: float = option(0.0, "X", "Of the log bids in correlated.", between(-1, 1))
    sites: int = option(200, "N", "Sites of ten slots in thin.", whole(1, 10**6))
    differ: Literal["level", "spread", "none"] = option(
        "level", "", "In thin, segments differ in price level, in spread too, or not at all."
    )
    fixed_prices: bool = option(False, "", "In thin, bids sit on a few fixed prices.")
    users: int = option(400, "N", "Users in users, four to a page.", whole(1, 10**7))
    days: int = option(14, "N", "Days in days.", whole(1, 10**4))
    tail_index: float = option(
        1.2, "X", "Of the bids in pareto and the price level in jackpot.", between(0.5, 100)
    )
    date: str | datetime.date | None = option(
        None,
        "DAY",
        f"The day of a prebid or marketplace log, which has its own auctions. Default {FIRST_DAY}.",
        Check(_is_a_day, "a day, such as 2026-01-31"),
        shared=False,
    )
    seed: int = option(0, "N", "Another seed gives fresh auctions from the same market.")
    market_seed: int = option(0, "N", "Another gives other slots and bidders.")

    @property
    def day(self) -> datetime.date:
        return datetime.date.fromisoformat(str(self.date or FIRST_DAY))

    def sigma_or(self, default: float) -> float:
        return default if self.sigma is None else self.sigma

    def check_together(self) -> None:
        super().check_together()
        for name in sorted({"date", "reserves"} & self.given.keys()):
            require(
                self.scenario in LIVE_SCENARIOS,
                f"--{name} is for the scenarios prebid and marketplace, not for {self.scenario}",
            )
