"""A reserve table as Prebid rules: one for each key, with a floor for each arm."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.artifacts.exports.prebid.targets import Target
from reservekit.artifacts.exports.prebid.weights import MOST_WEIGHT, weights_for
from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import InputError, quoted
from reservekit.market.auctions import ANY
from reservekit.market.policies.matching import count_stars, match_rows
from reservekit.market.policies.table import ReserveTable

_PLACES = 4


@dataclass(frozen=True)
class Arm:
    """A model group. `name` is None for a table without arms."""

    name: str | None
    share: float
    weight: int


@dataclass(frozen=True, eq=False)
class Rules:
    """`floors` has a row for each row of `keys` and a column for each arm, NaN where it has none.

    `keys` holds text as the table spells it. `auctions` is None if the table does not count them.
    """

    keys: pl.DataFrame
    floors: Floats
    auctions: Floats | None

    def __len__(self) -> int:
        return self.keys.height

    @property
    def stars(self) -> Ints:
        return count_stars(self.keys)

    @property
    def is_catch_all(self) -> Flags:
        return self.stars == self.keys.width

    @cached_property
    def lowered(self) -> pl.DataFrame:
        """The keys as Prebid compares them."""
        return self.keys.select(pl.all().str.to_lowercase())

    def take(self, rows: Flags) -> "Rules":
        auctions = None if self.auctions is None else self.auctions[rows]
        return Rules(self.keys.filter(pl.Series(rows)), self.floors[rows], auctions)

    def floors_for(self, other: "Rules") -> Floats:
        """What each arm of these rules serves to auctions with the other's keys."""
        served, asked = np.zeros_like(other.floors), other.lowered
        for arm, floors in enumerate(self.floors.T):
            own = ~np.isnan(floors)
            served[:, arm] = floors[own][match_rows(self.take(own).lowered, asked, len(other))]
        return served


def table_rules(
    table: ReserveTable, name: str, scale: float, target: Target
) -> tuple[Rules, list[Arm]]:
    """The rules in key order. An arm without a catch-all gets one of 0, which is no floor."""
    frame = table.frame
    # Prebid Server needs one field at least, so a lone reserve becomes a catch-all on one.
    columns = list(table.key_frame) or [pl.Series([ANY] * frame.height)]
    keys = pl.DataFrame([column.alias(str(at)) for at, column in enumerate(columns)])
    catch_all = pl.DataFrame({key: [ANY] for key in keys.columns})
    distinct = pl.concat([keys, catch_all]).unique().sort(keys.columns)
    numbered = keys.join(distinct.with_row_index(), keys.columns, maintain_order="left")
    row = numbered["index"].to_numpy()
    arms, arm = _arms(table, name, target)
    floors = np.full((distinct.height, len(arms)), np.nan)
    reserves, place = np.unique(table.reserves, return_inverse=True)
    floors[row, arm] = np.array([round_down(each, scale) for each in reserves.tolist()])[place]
    auctions = None
    if "auctions" in frame.columns:
        counts = frame["auctions"].cast(pl.Float64, strict=False).to_numpy()
        auctions = sum_by(row, np.nan_to_num(counts, posinf=0).clip(0), distinct.height)
    rules = Rules(distinct, floors, auctions if auctions is not None and auctions.any() else None)
    floors = np.where(rules.is_catch_all[:, None], np.nan_to_num(floors), floors)
    return replace(rules, floors=floors), arms


def round_down(reserve: float, scale: float = 1.0) -> float:
    """To the four places that Prebid keeps, in decimal: 0.29 stays 0.29.

    Prebid would round up, and an optimal reserve sits on a bid, which would then fail.
    """
    steps = math.floor((Decimal(repr(reserve)) * Decimal(repr(scale))).scaleb(_PLACES))
    return float(Decimal(steps).scaleb(-_PLACES))


def _arms(table: ReserveTable, name: str, target: Target) -> tuple[list[Arm], Ints]:
    """The arms in order of appearance, and the arm of each row."""
    frame, others = table.frame, table.frame.columns[len(table.keys) :]
    if "arm" in table.keys:
        raise InputError(f"in {name}, arm stands left of the reserve", "Move it to the right.")
    if "arm" not in others:
        return [Arm(None, 1.0, MOST_WEIGHT)], np.zeros(frame.height, np.int64)
    names = frame["arm"].cast(pl.String).fill_null("").to_list()
    given = [1.0] * frame.height
    if "share" in others:
        given = frame["share"].cast(pl.Float64, strict=False).fill_null(math.nan).to_list()
    shares: dict[str, float] = {}
    for arm, share in zip(names, given, strict=True):
        if not arm or not 0 < share < math.inf:
            raise InputError(
                f"in {name}, the arm {quoted(arm)} lacks a name or a share above 0",
                "Give every row an arm, and its share as a number such as 0.25.",
            )
        if not math.isclose(shares.setdefault(arm, share), share, rel_tol=1e-6):
            raise InputError(
                f"in {name}, the arm {quoted(arm)} has different shares in different rows, and "
                "Prebid draws one model group for a whole auction",
                "Give each arm one share.",
            )
    parts = np.array(list(shares.values())) / sum(shares.values())
    weights = weights_for(parts, target)
    arms = [Arm(*each) for each in zip(shares, parts.tolist(), weights, strict=True)]
    place = {arm: at for at, arm in enumerate(shares)}
    return arms, np.array([place[arm] for arm in names])
