"""What every table and model has in common."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, Protocol

from reservekit.core.errors import require
from reservekit.market.auctions import Auctions, Names
from reservekit.market.rules import Outcome, second_price

Auctioneer = Callable[[Auctions], Outcome]


@dataclass(frozen=True)
class Feature:
    """A column that describes an auction.

    A `number` is read as Float64 with null for missing, a `price` likewise and scaled as bids
    are, and a `category` as text with "" for missing. `auto` is a number if the log's first rows
    all are, and a category otherwise.
    """

    name: str
    kind: Literal["auto", "number", "price", "category"] = "auto"


@dataclass(frozen=True)
class Needs:
    """What must be read from a log besides the top two bids."""

    by: tuple[str, ...] = ()
    features: tuple[Feature, ...] = ()
    bidders: bool = False
    all_bids: bool = False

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
        )


class Policy(Protocol):
    """A way to run auctions, stated in names so that it applies to any log."""

    @property
    def needs(self) -> Needs: ...

    def bind(self, names: Names) -> Auctioneer:
        """The function that runs the auctions of a log with these names."""


@dataclass(frozen=True)
class FlatReserve:
    """The same reserve everywhere. At the seller value it is the baseline of every report."""

    reserve: float

    @property
    def needs(self) -> Needs:
        return Needs()

    def bind(self, names: Names) -> Auctioneer:
        return partial(second_price, reserve=self.reserve)
