"""Columns that no one named, and that still bear on what a log means."""

from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import nameless
from reservekit.core.frozen import frozen
from reservekit.logs.columns import vocabulary as names
from reservekit.logs.columns.names import Guesser
from reservekit.logs.columns.presets.preset import Preset
from reservekit.logs.columns.shared_units import LikelyUnit, likely_unit
from reservekit.logs.columns.statuses import may_name_rules
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import NumberStyle

_MOST_STATUSES = 4
_MOST_VALUES = 100
_ROWS_COMPARED = 5_000
_NEARLY_ALL = 0.95


@frozen
class Signs:
    """`rule` may name the auction type, and `paid` holds what winners paid.

    `statuses` may mark bids that were never in the running. `floor` looks like a floor that was
    not named, and `ceiling` is a would-be floor that lies over the bids. `ad_unit` is not in the
    key, and is watched for a change inside an auction. `slot` is too, in the first rows only.
    `other_sale` is known to belong in the key. `caution` is the column of the preset's caution.
    `units` are named as users or sessions are, and `unit` is the one whose values bear that out.
    """

    rule: str | None = None
    paid: str | None = None
    statuses: tuple[str, ...] = ()
    floor: str | None = None
    ceiling: str | None = None
    ad_unit: str | None = None
    slot: str | None = None
    other_sale: str | None = None
    caution: str | None = None
    units: tuple[str, ...] = ()
    unit: LikelyUnit | None = None

    @staticmethod
    def of(guess: Guesser, options: LogOptions, preset: Preset | None, taken: set[str]) -> "Signs":
        """By their names. The columns that are `taken` have a part already."""

        def free(wanted: list[str], anywhere: bool = False) -> list[str]:
            return [name for name in guess.all_of(wanted, anywhere) if name not in taken]

        def first(wanted: list[str], anywhere: bool = False) -> str | None:
            return next(iter(free(wanted, anywhere)), None)

        caution = first([preset.caution[0]]) if preset and preset.caution else None
        is_view = guess.source.stored is not guess.source
        signs = Signs(floor=None if is_view else first(names.FLOOR, anywhere=True), caution=caution)
        if options.auction_type == "auto" and not (preset and preset.first_price):
            # Ad Manager's AuctionType is not the rule, even where its preset is turned off.
            rules = [] if guess.any_of(names.AD_MANAGER_KEY[:1]) else names.RULE
            rule = first([*rules, *names.FIRST_PRICE_FLAG, *names.RULE_IN_WORDS], anywhere=True)
            signs = replace(signs, rule=rule, paid=first(names.PAID, anywhere=True))
        if options.eligible is None and not is_view:
            flags = [*names.OUT_IF_TRUE, *names.OUT_IF_FALSE]
            statuses = free([*names.STATUS, *flags, *names.MAYBE_STATUS])
            signs = replace(signs, statuses=tuple(statuses[:_MOST_STATUSES]))
        return signs

    @property
    def labels(self) -> list[str]:
        """Those that are read throughout, and repeat a few values."""
        return [*self.statuses, *filter(None, (self.rule, self.ad_unit, self.caution))]

    @property
    def columns(self) -> list[str]:
        return [*self.labels, *filter(None, (self.paid, self.floor, self.slot)), *self.units]

    def borne_out(
        self, head: pl.DataFrame, key: tuple[str, ...], bids: pl.Series | None, floor: str | None
    ) -> "Signs":
        """Without those that the first rows rule out. `floor` is the one that was named."""

        def is_plain(name: str | None) -> bool:
            if name is None:
                return False
            kind = head.schema[name]
            return not (kind.is_nested() or kind.is_temporal() or kind == pl.Object)

        def values(name: str) -> list[str]:
            return as_text(nameless(head.get_column(name)).unique()[: _MOST_VALUES + 1]).to_list()

        def first_cells(name: str) -> Counter[str]:
            return Counter(as_text(nameless(head.get_column(name))[:_ROWS_COMPARED]))

        rule, would_be = self.rule, floor or self.floor
        is_rule = rule is not None and is_plain(rule) and may_name_rules(rule, first_cells(rule))
        over = would_be is not None and is_plain(would_be) and bids is not None
        over = over and _lies_over(head.get_column(str(would_be)), bids)
        splits = is_plain(self.slot) and _changes_inside(head, key, str(self.slot))
        return replace(
            self,
            slot=None,
            unit=likely_unit(head, key, [name for name in self.units if is_plain(name)]),
            rule=rule if is_rule else None,
            paid=self.paid if is_plain(self.paid) else None,
            statuses=tuple(
                n for n in self.statuses if is_plain(n) and len(values(n)) <= _MOST_VALUES
            ),
            floor=None if over or floor else self.floor,
            ceiling=would_be if over else None,
            ad_unit=self.ad_unit if is_plain(self.ad_unit) else None,
            other_sale=self.other_sale or (self.slot if splits else None),
        )


def _lies_over(limits: pl.Series, bids: pl.Series | None) -> bool:
    """Whether next to no bid is above its limit, and most are under it."""
    assert bids is not None
    limit, bid = (NumberStyle(grouped=True).read(each).values for each in (limits, bids))
    both = (limit > 0) & (bid > 0)
    if not both.any() or both.sum() < np.count_nonzero(bid > 0) / 2:
        return False
    return bool(
        np.mean(bid[both] <= limit[both]) >= _NEARLY_ALL and np.mean(bid[both] < limit[both]) > 0.5
    )


def is_of_the_auction(head: pl.DataFrame, key: tuple[str, ...], name: str) -> bool:
    """Whether some of the first auctions have several rows, and the column changes in none."""
    keys = pl.DataFrame(
        {str(at): head.get_column(each)[:_ROWS_COMPARED] for at, each in enumerate(key)}
    )
    return keys.n_unique() < keys.height and not _changes_inside(head, key, name)


def _changes_inside(head: pl.DataFrame, key: tuple[str, ...], name: str) -> bool:
    columns = [as_text(head.get_column(each)[:_ROWS_COMPARED]) for each in (*key, name)]
    rows = pl.DataFrame([column.alias(str(at)) for at, column in enumerate(columns)])
    rows = rows.filter(nameless(columns[-1]) != "")
    return rows.n_unique() > rows.n_unique(rows.columns[:-1])
