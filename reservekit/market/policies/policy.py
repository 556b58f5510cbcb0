"""The `Policy` interface of reserve tables and models, and what a policy needs from a log."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.core.errors import require
from reservekit.market.auction_rule import AuctionRule, Outcome
from reservekit.market.auctions import Auctions, Names
from reservekit.market.rules.second_price import SECOND_PRICE

if TYPE_CHECKING:
    from reservekit.market.policies.predictors import CategoryTerm
    from reservekit.market.policies.table import ReserveTable

Auctioneer = Callable[[Auctions], Outcome]
RowPricer = Callable[[pl.DataFrame, Ints, pl.DataFrame], tuple[Floats, Flags, int]]
"""Prices rows, given the distinct keys, each row's index among them, and the rows' features. It
returns the reserves, which of them are fallbacks, and how many rows matched nothing."""

ON_TOP_NOTES = ("on_top_of", "on_top_scale", "on_top_rates")
"""The columns of a table, and the keys of a model, in which an `OnTop` is stored."""


@dataclass(frozen=True)
class Feature:
    """A column that describes an auction, from which a model can predict the auction's bids.

    A `number` is a float, and a `price` is a float that is scaled as bids are. Both are null if
    missing. A `category` is text, and "" if missing. `auto` means `number` if the column's first
    rows are all numeric, and `category` otherwise.
    """

    name: str
    kind: Literal["auto", "number", "price", "category"] = "auto"


@dataclass(frozen=True)
class Needs:
    """What must be read from a log besides the top two bids.

    `served_floors` is for measuring live floors. Each auction then keeps its logged floor, even if
    a deal sold for less, and its arm, user and best bid exempt from floors are read too. `paid`
    asks for the prices paid, if they are logged. `ad_units` asks for the column of ad units
    even where a row is a whole auction.
    """

    by: tuple[str, ...] = ()
    features: tuple[Feature, ...] = ()
    bidders: bool = False
    all_bids: bool = False
    served_floors: bool = False
    paid: bool = False
    ad_units: bool = False

    def __or__(self, other: "Needs") -> "Needs":
        features: dict[str, Feature] = {}
        for feature in self.features + other.features:
            earlier = features.setdefault(feature.name, feature)
            require(
                earlier == feature or "auto" in (earlier.kind, feature.kind),
                f"{feature.name!r} cannot be read both as a {earlier.kind} and as a {feature.kind}",
            )
            features[feature.name] = feature if earlier.kind == "auto" else earlier
        return Needs(
            tuple(dict.fromkeys(self.by + other.by)),
            tuple(features.values()),
            self.bidders or other.bidders,
            self.all_bids or other.all_bids,
            self.served_floors or other.served_floors,
            self.paid or other.paid,
            self.ad_units or other.ad_units,
        )


EVERY_BID = Needs(bidders=True, all_bids=True)


class Policy(ABC):
    """A way to set reserves, such as a table or a model, that can be applied to any log.

    Callers use its properties, and never test its class. `mechanism` names how the reserves apply,
    such as "lazy". `price_scale` is the `--price-scale` that it was fitted with, if recorded.
    """

    mechanism: str | None
    price_scale: float | None = None

    @property
    def needs(self) -> Needs:
        return Needs()

    @abstractmethod
    def bind(self, names: Names, rule: AuctionRule = SECOND_PRICE) -> Auctioneer:
        """Return a function that runs a batch of auctions under this policy and auction rule."""

    @property
    def row_pricer(self) -> RowPricer | None:
        """A function that gives each row of a file its reserve, or None if bids are needed."""
        return None

    @property
    def table(self) -> "ReserveTable | None":
        """The policy as a `ReserveTable`, or None if it is a model."""
        return None

    @property
    def key_frame(self) -> pl.DataFrame:
        """The segment and bidder names that the policy lists, as a frame of text columns."""
        return pl.DataFrame()

    @property
    def has_exact_rows(self) -> bool:
        """Whether the policy has a reserve table row with no `*` wildcard in it."""
        return False

    @property
    def categories(self) -> "tuple[CategoryTerm, ...]":
        """The category features whose values affect the policy's reserves."""
        return ()


@dataclass(frozen=True)
class FlatReserve(Policy):
    """A policy of one reserve for every auction, which reports use as their baseline.

    If the log says what each auction earns when unsold, that amount is the reserve instead.
    """

    reserve: float
    mechanism = "single"

    def bind(self, names: Names, rule: AuctionRule = SECOND_PRICE) -> Auctioneer:
        return lambda b: rule.lazy(b, self.reserve if b.logged_value is None else b.logged_value)


@dataclass(frozen=True)
class OnTop:
    """Names the log column of existing floors that a policy may raise but never lower.

    `scale` and the exchange `rates` convert those floors to match the reserves. `rates` is empty if
    no currency was converted. Otherwise its first entry is the reserves' currency, at a rate of 1.
    """

    column: str
    scale: float = 1.0
    rates: dict[str, float] = field(default_factory=dict)

    @property
    def notes(self) -> dict[str, str]:
        """The floor column's name, and any scale and exchange rates, as text to save."""
        rates = " ".join(f"{code}={rate!r}" for code, rate in self.rates.items())
        texts = (self.column, "" if self.scale == 1 else repr(self.scale), rates)
        return {name: text for name, text in zip(ON_TOP_NOTES, texts, strict=True) if text}

    @staticmethod
    def of(column: str, scale: str, rates: str) -> "OnTop | None":
        """Parse a saved floor column, scale and rates. Raise `ValueError` on a number <= 0."""
        if not column:
            return None
        pairs = (pair.partition("=") for pair in rates.split())
        found = OnTop(column, float(scale or 1), {code: float(rate) for code, _, rate in pairs})
        if not all(0 < each < float("inf") for each in (found.scale, *found.rates.values())):
            raise ValueError("a scale or a rate is not a positive number")
        return found
