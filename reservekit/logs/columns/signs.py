"""Columns that no one named, and that still bear on what a log means."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import nameless
from reservekit.logs.columns import vocabulary as names
from reservekit.logs.columns.first_rows import FirstRows
from reservekit.logs.columns.names import Guesser
from reservekit.logs.columns.presets.preset import Preset
from reservekit.logs.columns.statuses import StatusColumn, may_name_rules, says_won, status_of
from reservekit.logs.options import LogOptions

_MOST_STATUSES = 4
_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Signs:
    """They are found by name, and `borne_out` keeps those whose values agree.

    `rule` may name the auction type, and `paid` holds what winners paid. `statuses` tell which bids
    were in the running. `won` marks the bids that won, by a word, a name or a price, and
    `position` has the slot that each of them got. `ceiling` is a most that the buyer will pay.
    `ad_unit` is not in the key, and is watched for a change inside an auction. `other_sale` is
    known to belong in the key. `caution` is the column of the preset's caution.
    """

    rule: str | None = None
    paid: str | None = None
    statuses: tuple[StatusColumn, ...] = ()
    won: str | None = None
    position: str | None = None
    ceiling: str | None = None
    ad_unit: str | None = None
    other_sale: str | None = None
    caution: str | None = None
    may_be_ad_units: tuple[str, ...] = ()
    may_be_paid: str | None = None

    @staticmethod
    def of(guess: Guesser, options: LogOptions, preset: Preset | None, taken: set[str]) -> "Signs":
        """By their names. The columns that are `taken` have a part already."""

        def free(wanted: list[str], anywhere: bool = False) -> list[str]:
            return [name for name in guess.all_of(wanted, anywhere) if name not in taken]

        def first(wanted: list[str], anywhere: bool = False) -> str | None:
            return next(iter(free(wanted, anywhere)), None)

        signs = Signs(caution=first([preset.caution[0]]) if preset and preset.caution else None)
        asks_who_won = options.winner == "auto" and preset is None
        if asks_who_won or (options.auction_type == "auto" and not (preset and preset.first_price)):
            # Ad Manager's AuctionType is not the rule, even where its preset is turned off.
            rules = [] if guess.any_of(names.AD_MANAGER_KEY[:1]) else names.RULE
            rule = first([*rules, *names.FIRST_PRICE_FLAG, *names.RULE_IN_WORDS], anywhere=True)
            signs = replace(
                signs,
                rule=rule,
                paid=first(names.PAID, anywhere=True),
                may_be_paid=first(names.MAYBE_PAID),
            )
        if asks_who_won:
            caps = names.CAP if guess.any_of(names.SUPPLIER, anywhere=True) else []
            signs = replace(
                signs,
                won=first([*names.WON, *names.WINNING_BID, *names.RANK]),
                position=first(names.POSITION),
                ceiling=first([*names.CEILING, *caps], anywhere=True),
            )
        if options.eligible is None and guess.source.stored is guess.source:
            flags = [*names.OUT_IF_TRUE, *names.OUT_IF_FALSE]
            statuses = free([*names.STATUS, *flags, *names.MAYBE_STATUS])[:_MOST_STATUSES]
            signs = replace(signs, statuses=tuple(map(StatusColumn, statuses)))
        return signs

    @property
    def labels(self) -> list[str]:
        """Those that are read throughout, and repeat a few values."""
        own = (self.rule, self.ad_unit, self.caution, self.won, self.position)
        return [*(status.column for status in self.statuses), *filter(None, own)]

    @property
    def columns(self) -> list[str]:
        return [
            *self.labels,
            *filter(None, (self.paid, self.may_be_paid, self.ceiling)),
            *self.may_be_ad_units,
        ]

    def borne_out(self, rows: FirstRows, asks_who_won: bool) -> "Signs":
        """Without those that the first rows rule out."""
        rule = rows.if_plain(self.rule)
        if rule is not None and not may_name_rules(rule, Counter(rows.text(rule))):
            rule = None
        found = (status_of(each.column, rows) for each in self.statuses)
        statuses = tuple(filter(None, found))
        units = [name for name in self.may_be_ad_units if rows.if_plain(name)]
        ranks = [name for name in units if _holds_positions(rows, name)]
        units = [name for name in units if name not in ranks]
        position, won = next(iter(ranks), None) or rows.if_plain(self.position), None
        if position in units:
            position = None
        if asks_who_won and rows.of_bids:
            telling = (s.column for s in statuses if any(map(says_won, rows.values(s.column))))
            won = rows.if_plain(self.won)
            if won and names.is_one_of(won, names.RANK) and "0" in rows.values(won):
                won = None  # Its 1 is the runner-up.
            won = won or next(telling, None)
        ceiling = rows.if_plain(self.ceiling)
        return replace(
            self,
            rule=rule,
            paid=rows.if_plain(self.paid) or _if_own_bid(rows, self.may_be_paid),
            may_be_paid=None,
            statuses=statuses,
            won=won,
            position=position if asks_who_won and rows.of_bids else None,
            ceiling=ceiling if ceiling and _lies_over(rows, ceiling) else None,
            ad_unit=max(units, key=rows.changes_inside, default=None),
            may_be_ad_units=(),
        )


def _holds_positions(rows: FirstRows, name: str) -> bool:
    """Whether it has the place that a bid won, and not the slot that the bid was made for.

    No two bids of an auction then share a place. Under a name such as `position`, numbers always
    are places. Under any other, the bids that lost must have none.
    """
    is_named_so = names.is_one_of(name, names.POSITION)
    if is_named_so and np.isfinite(rows.numbers(name)[rows.text(name) != ""]).all():
        return True
    if not rows.changes_inside(name, with_gaps=True):
        return is_named_so
    cells = pl.DataFrame({"auction": rows.auction, "place": nameless(rows.text(name))})
    cells = cells.filter(rows.bids > 0)
    placed = cells.filter(~pl.col("place").is_in(names.NO_SLOT))
    return not placed.is_duplicated().any() and (is_named_so or placed.height < cells.height)


def _if_own_bid(rows: FirstRows, name: str | None) -> str | None:
    """The name, if only some bids of an auction have a number there, and it is the bid itself."""
    if name is None or not rows.if_plain(name) or not rows.of_bids:
        return None
    paid, made = rows.numbers(name), rows.bids > 0
    has = made & (paid > 0)
    is_for_winners = (
        has.any() and np.bincount(rows.auction[has]).max() == 1 < made.sum() / has.sum()
    )
    return name if is_for_winners and np.mean(paid[has] == rows.bids[has]) >= _NEARLY_ALL else None


def _lies_over(rows: FirstRows, name: str) -> bool:
    """Whether the column is a limit of the whole auction, and next to no bid is above it."""
    limit = rows.numbers(name)
    both = (limit > 0) & (rows.bids > 0)
    if rows.changes_inside(name) or 2 * both.sum() <= np.count_nonzero(rows.bids > 0):
        return False
    return bool(np.mean(rows.bids[both] <= limit[both]) >= _NEARLY_ALL)
