"""A reserve table as Prebid rules, and the choice of rules to keep when there are too many.

There is one rule for each key, and it has a floor for each arm.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.artifacts.prebid.floors import round_down
from reservekit.artifacts.prebid.targets import MOST_WEIGHT, Target, weights_for
from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import InputError, quoted
from reservekit.market.auctions import ANY
from reservekit.market.policies.matching import count_stars, match_rows
from reservekit.market.policies.table import ReserveTable

_OVERSHOOT_COST = 2.0


@dataclass(frozen=True)
class Arm:
    """An experiment's arm, or model group in Prebid. A table without arms gets one named None."""

    name: str | None
    share: float
    weight: int


@dataclass(frozen=True, eq=False)
class Rules:
    """The rules of a Prebid floors file, as arrays with a row for each rule.

    `keys` has the values that a rule matches. `floors` has a column for each arm, with NaN where
    the arm lacks the rule. `auctions` is each rule's traffic, or None if that is not known.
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
        """The keys in lower case, which is how Prebid compares them."""
        return self.keys.select(pl.all().str.to_lowercase())

    def take(self, rows: Flags) -> "Rules":
        auctions = None if self.auctions is None else self.auctions[rows]
        return Rules(self.keys.filter(pl.Series(rows)), self.floors[rows], auctions)

    def floors_for(self, other: "Rules") -> Floats:
        """Look up each key of `other` in these rules, and return its floor in each arm."""
        served, asked = np.zeros_like(other.floors), other.lowered
        for arm, floors in enumerate(self.floors.T):
            own = ~np.isnan(floors)
            served[:, arm] = floors[own][match_rows(self.take(own).lowered, asked, len(other))]
        return served


def table_rules(
    table: ReserveTable, name: str, scale: float, target: Target
) -> tuple[Rules, list[Arm]]:
    """Convert a table to rules, sorted by key, and list its arms.

    An arm with no catch-all rule gets one of 0, which means no floor.
    """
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


def _arms(table: ReserveTable, name: str, target: Target) -> tuple[list[Arm], Ints]:
    """Return the table's arms in order of appearance, and each row's index into that list."""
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


def rules_to_keep(rules: Rules, sizes: Ints, max_rules: float, max_bytes: float) -> Flags:
    """Choose the rules to keep within the limits. `sizes` has the bytes that each rule takes.

    A dropped rule's auctions get a broader rule's floor. The harm is their number times the change
    in floor, doubled if it rises. Starting from the catch-all, the rules that undo most harm are
    added. Each pass fills half the room left, since keeping a rule changes the worth of narrower
    ones.
    """
    if len(rules) <= max_rules and sizes.sum() <= max_bytes:
        return np.ones(len(rules), bool)
    chains, floors, kept = _chains(rules), rules.floors_for(rules), rules.is_catch_all
    traffic = _own_traffic(rules, chains[1])
    harms = np.array([traffic * _distance(floors[link], floors) for link in chains])
    while True:
        reached = np.cumsum(kept[chains], axis=0) == 0
        now = np.take_along_axis(harms, reached.sum(axis=0)[None], axis=0)
        worth = np.bincount(chains[reached], (now - harms)[reached], len(rules))
        spare = max_bytes - sizes[kept].sum()
        order = np.flatnonzero(~kept & (worth >= 0) & (sizes <= spare))
        most = min(max_rules, spare / max(sizes[order].min(initial=2**62), 1))
        if most + 1 < len(order):  # The others need no sorting, as they would not fit.
            least = np.partition(worth[order], -int(most) - 1)[-int(most) - 1]
            order = order[worth[order] >= least]
        order = order[np.lexsort((-traffic[order], -worth[order]))]
        room = int(min(max_rules - kept.sum(), (np.cumsum(sizes[order]) <= spare).sum()))
        if room <= 0:
            return kept
        kept[_independent(order[: (room + 1) // 2], chains)] = True


def _chains(rules: Rules) -> Ints:
    """Return a column of rule indices for each rule: itself, then ever broader rules that match."""
    keys, stars, following = rules.lowered, rules.stars, np.arange(len(rules))
    for level in np.unique(stars)[:-1]:
        own, wider = np.flatnonzero(stars == level), np.flatnonzero(stars > level)
        following[own] = wider[match_rows(keys[wider], keys[own], len(own))]
    links = [np.arange(len(rules))]
    for _ in range(keys.width):
        links.append(following[links[-1]])
    return np.array(links)


def _independent(chosen: Ints, chains: Ints) -> Ints:
    """Drop each rule that ranks below one of its fallbacks in `chosen`, which is best first."""
    rank = np.full(chains.shape[1], len(chosen))
    rank[chosen] = np.arange(len(chosen))
    return chosen[rank[chains[:, chosen]].min(axis=0) == rank[chosen]]


def _own_traffic(rules: Rules, following: Ints) -> Floats:
    """Count each rule's auctions, leaving out those that a narrower rule matches first."""
    if rules.auctions is None:
        return np.ones(len(rules))
    under = np.bincount(following, rules.auctions * ~rules.is_catch_all, len(rules))
    return np.maximum(rules.auctions - under, 0.0)


def _distance(served: Floats, wanted: Floats) -> Floats:
    return np.maximum(_OVERSHOOT_COST * (served - wanted), wanted - served).sum(axis=1)
