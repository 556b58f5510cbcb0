"""Synthetic markets that apply a table of floors for one day, and log what their buyers did.

These markets stand in for an ad server, so that the nightly job can be rehearsed. A buyer's value
is the segment's typical price, times one lognormal for the visitor or item and one for the buyer.
The draws do not depend on the floors, so two tables tried on the same day meet the same buyers.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.random import Generator

from reservekit.core.arrays import Flags, Floats, Ints, generator
from reservekit.core.errors import quoted, require
from reservekit.market.policies.table import ReserveTable
from reservekit.synthetic.columns import DAY, bid_rows, numbered_names, times
from reservekit.synthetic.hard_markets import HardMarket
from reservekit.synthetic.options import FIRST_DAY, MarketOptions

CURRENCIES = {"prebid": "USD", "marketplace": "EUR"}

_AD_UNITS = {"article": 3.0, "footer": 0.9, "sidebar": 1.6, "top": 4.5}
_CATEGORIES = {"bikes": 120.0, "books": 8.0, "cameras": 200.0, "games": 20.0, "watches": 350.0}
_PAGE = ("auctionId", "timestamp")
_SHARED_SIGMA = 0.35
_SHADING = (0.35, 0.5)  # The share of its value that a first-price buyer bids with no floor.
_IGNORING = 0.15  # The share of first-price bids that do not rise to meet a floor.


@dataclass(frozen=True)
class Floors:
    """The floors for a simulated market to apply, and each arm's share of pages that skip them."""

    table: ReserveTable
    skipped: Mapping[str | None, float]


@dataclass(frozen=True)
class _Serving:
    """Each simulated auction's floor and arm, and whether Prebid runs it without the floor."""

    floor: Floats
    arm: pl.Series
    skipped: Flags


class LiveMarket:
    """A simulated market that applies floors. It draws `count` auctions, with ids from `first`."""

    def __init__(self, options: MarketOptions, floors: Floors | None) -> None:
        self._options, self._floors, self._buyers = options, floors, HardMarket(options)
        self._shading = generator(options.market_seed, 7).uniform(*_SHADING, options.bidders or 6)

    def prebid(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw first-price auctions as Prebid events. A page's four auctions share one arm."""
        page, unit = np.divmod(np.arange(count), len(_AD_UNITS))
        keys = pl.DataFrame({"adUnitCode": pl.Series(list(_AD_UNITS))[unit]}).with_columns(
            domain=pl.lit("news.example"), mediaType=pl.lit("banner")
        )
        served = self._serve(random, keys, page)
        value = self._values(random, np.array(list(_AD_UNITS.values()))[unit], page)
        floor = np.where(served.skipped, 0.0, served.floor)[:, None]
        usual = np.ceil(value * self._shading * 100) / 100
        rises = (random.random(value.shape) >= _IGNORING) & (value >= floor) & (value > 0)
        bids = np.where(rises, np.maximum(usual, floor), usual)
        opening = first + page * len(_AD_UNITS)
        sales = keys.with_columns(
            auctionId=self._ids(opening),
            timestamp=self._times(opening).dt.epoch("ms"),
            arm=served.arm.fill_null("floors"),
            floor=floor[:, 0],
            skipped=served.skipped,
        )
        sale, bidder = np.nonzero(bids)
        made = sales[sale].with_columns(bidder=self._buyers.bidders[bidder], cpm=bids[sale, bidder])
        return _auction_end_events(sales, made, CURRENCIES["prebid"], self._floors is not None)

    def marketplace(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw second-price auctions. Buyers bid their values, and never bid under the floor."""
        own, kind = np.arange(count), random.integers(len(_CATEGORIES), size=count)
        keys = pl.DataFrame({"category": pl.Series(list(_CATEGORIES))[kind]})
        served = self._serve(random, keys, own)
        bids = self._values(random, np.array(list(_CATEGORIES.values()))[kind], own).round(2)
        bids[bids < served.floor[:, None]] = 0.0
        auctions = pl.DataFrame({"auction_id": self._ids(first + own)}).with_columns(
            time=self._times(first + own),
            **keys.to_dict(),
            currency=pl.lit(CURRENCIES["marketplace"]),
        )
        if served.arm.count():
            auctions = auctions.with_columns(arm=served.arm)
        if self._floors is not None:
            auctions = auctions.with_columns(floor=served.floor)
        return bid_rows(auctions, numbered_names("buyer", bids.shape[1]), bids)

    def _values(self, random: Generator, level: Floats, group: Ints) -> Floats:
        """Draw an (auctions, buyers) matrix of what buyers would pay, with 0 for an absent one.

        `level` is each auction's typical price. Auctions in one `group` share a random multiplier.
        """
        buyers, shape = self._buyers, (len(level), len(self._shading))
        worth = level * random.lognormal(0, _SHARED_SIGMA, group[-1] + 1)[group]
        values = worth[:, None] * random.lognormal(buyers.strength, buyers.spread, shape)
        return values * (random.random(shape) < buyers.turnout)

    def _serve(self, random: Generator, keys: pl.DataFrame, group: Ints) -> _Serving:
        """Draw one arm for each `group` of auctions, and look up each auction's floor."""
        count, chance = keys.height, random.random(group[-1] + 1)[group]
        if self._floors is None:
            no_arm = pl.repeat(None, count, dtype=pl.String, eager=True)
            return _Serving(np.zeros(count), no_arm, np.zeros(count, bool))
        table = self._floors.table
        for key in table.keys:
            require(
                key in keys.columns,
                f"the floors depend on {quoted(key)}, which this market does not have",
                f"It can serve floors by {', '.join(keys.columns)}.",
            )
        arms = table.arms
        starts = np.cumsum([0.0, *(each.share for each in arms[:-1])])
        arm = np.searchsorted(starts, chance, side="right") - 1
        skips = [each.share * self._floors.skipped.get(each.name, 0.0) for each in arms]
        floors = np.array([each.table.reserves_for(keys, count) for each in arms])
        number = f"-{table.frame['round'][0]}" if "round" in table.frame.columns else ""
        labels = pl.Series([each.name and each.name + number for each in arms], dtype=pl.String)
        return _Serving(floors[arm, np.arange(count)], labels[arm], chance < (starts + skips)[arm])

    def _ids(self, numbers: Ints) -> pl.Series:
        return f"{self._options.day:%Y%m%d}-" + pl.Series(numbers).cast(pl.String)

    def _times(self, numbers: Ints) -> pl.Series:
        midnight = (self._options.day - FIRST_DAY).days * DAY
        return times(midnight + ((numbers - 1) * (DAY / self._options.auctions)).astype(np.int64))


def _auction_end_events(
    sales: pl.DataFrame, bids: pl.DataFrame, currency: str, has_floors: bool
) -> pl.DataFrame:
    """Return one row per page, in the shape of Prebid.js's `auctionEnd` event.

    `sales` has a row for each ad unit, and `bids` adds a bidder and a cpm. As in Prebid, only the
    requests name the arm, and only the bids name the floor.
    """
    code, cpm, floor = pl.col("adUnitCode"), pl.col("cpm"), pl.col("floor")
    bid = [code, pl.col("bidder").alias("bidderCode"), cpm, pl.lit(currency).alias("currency")]
    request = [pl.struct("domain").alias("refererInfo")]
    if has_floors:
        met = pl.struct(floorValue=floor, floorCurrency=pl.lit(currency), cpmAfterAdjustments=cpm)
        bid.append(pl.when(floor > 0).then(met).alias("floorData"))
        drawn = pl.struct(floorData=pl.struct(modelVersion="arm", skipped="skipped"))
        request.append(pl.concat_list(drawn).alias("bids"))
    reason = pl.lit("Bid does not meet price floor").alias("rejectionReason")
    banner = pl.struct(banner=pl.struct(sizes=pl.lit([[300, 250]])))
    pages = (
        sales.with_columns(
            unit=pl.struct(code=code, mediaTypes=banner),
            requests=pl.concat_list(pl.struct(request)),
        )
        .group_by(_PAGE, maintain_order=True)
        .agg(
            auctionStatus=pl.lit("completed"),
            adUnitCodes=code,
            adUnits="unit",
            bidderRequests=pl.col("requests").first(),
        )
    )
    lists = {"bidsReceived": (cpm >= floor, bid), "bidsRejected": (cpm < floor, [*bid, reason])}
    for name, (belongs, fields) in lists.items():
        own = bids.filter(belongs).select(*_PAGE, pl.struct(fields).alias(name))
        pages = pages.join(own.group_by(_PAGE).agg(name), _PAGE, "left", maintain_order="left")
        pages = pages.with_columns(pl.col(name).fill_null([]))
    return pages
