"""Columns that the user did not name, but that show how the auctions ran.

Examples are the status of a bid, the auction type, the winner and the price paid.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import without_name
from reservekit.logs.columns.guesses import FirstRows
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.columns.preset import BidStanding, Preset, by_loss, parse_code
from reservekit.logs.options import AuctionType, LogOptions
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.column_names import folded, is_one_of

_FEW = 0.2
_TRUE, _FALSE = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_MOST_VALUES, _MOST = 100, 2 / 3
_UNDER_FLOOR = re.compile(r"floor|reserve|belowmin|undermin|toolow")
_LOST_FAIRLY = re.compile(r"outbid|outranked|higherbid|lowerbid|lostauction|lostonprice")
_OUT = re.compile(
    r"block|timed?out|^(bid|too|arrived)?late(bid|response|arrival)?$|invalid|error|filter|fraud|"
    r"cancel|retract|withdraw|disqualif|ineligible|noteligible|disallow|exclu|throttl|malformed|"
    r"unapproved|disapprov|noconsent|missingconsent|consentmissing|dropped|void|banned|"
    r"^(ivt|spam|bot)$"
)
_REFUSED = re.compile(r"reject|refus|denied|declin|fail|expire")
_WINNING = re.compile(r"(bid)?(w|w[io]n(ner|ning)?|awarded|selected)")
_FINE = re.compile(
    r"(bid)?(|ok(ay)?|good|valid|w[io]n(ner|ning)?|los(e|er|s|t|ing)|accepted|(un)?success(ful)?|"
    r"available|eligible|rendered|targetingset|active|received|responded|placed|submitted|none|"
    r"null|nan?|0|200|open|closed|ended|completed?|(un)?sold|(un)?filled|(didnt|didnot|not?)w[io]n|"
    r"(not)?(awarded|selected)|approved|allowed|passed|served|ontime|runnerup|w|l)"
    r"|(not?|non|un)(blocked|errors?|filtered|rejected|late|timeout|timedout)|filterpassed"
)
LOWEST_WINS = re.compile(r"reverse|procurement|lowest|lowbid")
SEVERAL_WIN = re.compile(r"^gsp|generali[sz]edsecond|position|multi(slot|unit)|uniformprice")
_FIRST = re.compile(
    r"(sealed(bid)?)?(first|1st|fp(a|sb)?|1p|payasbid|payyourbid)|\w*(first|1st)price\w*"
)
_SECOND = re.compile(r"(sealed(bid)?)?(second|2nd|sp(a|sb)?|2p|vickrey)|\w*(second|2nd)price\w*")


@dataclass(frozen=True)
class StatusColumn:
    """A column that tells which bids were in the running.

    A word such as `rejected` or `failed` may be said of a blocked bid, of a losing one or of an
    unsold auction, so `if_refused` has what it means here. `if_unknown` is for any other word.
    """

    column: str
    if_refused: BidStanding = BidStanding.OUT
    if_unknown: BidStanding = BidStanding.UNKNOWN

    def standing(self, cell: str) -> BidStanding:
        word = folded(cell.removesuffix(".0"))
        for flags, out in ((names.OUT_IF_TRUE, _TRUE), (names.OUT_IF_FALSE, _FALSE)):
            if is_one_of(self.column, flags):
                return BidStanding.OUT if word in out else BidStanding.OPEN
        if _FINE.fullmatch(word) or _LOST_FAIRLY.search(word):
            return BidStanding.OPEN
        if _UNDER_FLOOR.search(word):
            return BidStanding.UNDER_FLOOR
        if _OUT.search(word):
            return BidStanding.OUT
        if _REFUSED.search(word):
            return self.if_refused
        # Numbers in such a column are taken for OpenRTB's.
        if is_one_of(self.column, names.LOSS) and by_loss(cell) != BidStanding.UNKNOWN:
            return by_loss(cell) if by_loss(cell) >= BidStanding.UNDER_FLOOR else BidStanding.OPEN
        return self.if_unknown


def status_of(column: str, rows: FirstRows) -> StatusColumn | None:
    """How to read a column that is named as a status. None if its values show that it is none."""
    if not rows.if_plain(column) or len(values := rows.values(column)) > _MOST_VALUES:
        return None
    if is_one_of(column, [*names.OUT_IF_TRUE, *names.OUT_IF_FALSE]):
        return StatusColumn(column) if set(map(folded, values)) <= {"", *_TRUE, *_FALSE} else None
    is_status = is_one_of(column, names.STATUS)
    status = StatusColumn(column, if_unknown=BidStanding.UNKNOWN if is_status else BidStanding.OPEN)
    of_auctions = StatusColumn(column, BidStanding.OPEN, BidStanding.OPEN)
    if not rows.of_bids:
        return of_auctions
    doubted = [value for value in values if status.standing(value) >= BidStanding.UNKNOWN]
    made, is_doubted = rows.bids > 0, rows.text(column).is_in(doubted).to_numpy()
    bids, out = (np.bincount(rows.auction, each) for each in (made, made & is_doubted))
    if not (contested := (bids > 1) & (out > 0)).any():
        return status
    if not rows.changes_inside(column, with_gaps=True):
        return of_auctions
    # Where it is said of most bids but one, it may only mean that they lost.
    if contested.sum() > 1 and out[contested].sum() > _MOST * np.maximum(bids - 1, 0).sum():
        return StatusColumn(column, BidStanding.UNKNOWN, status.if_unknown)
    return status


def is_winning(cell: str) -> bool:
    """For a column that marks the bids that won, by a flag or by a word."""
    word = folded(cell.removesuffix(".0"))
    return word in _TRUE or says_won(cell)


def says_won(cell: str) -> bool:
    return bool(_WINNING.fullmatch(folded(cell)))


def rule_of(column: str, value: str) -> AuctionType | None:
    """What a cell of a column such as `at` or `auction_type` says. The numbers are OpenRTB's."""
    word = folded(value.removesuffix(".0"))
    if word.isdigit() and is_one_of(column, names.RULE_IN_WORDS):
        return None
    if is_one_of(column, names.FIRST_PRICE_FLAG):
        return "first-price" if word in _TRUE else "second-price" if word in _FALSE else None
    if word == "1" or _FIRST.fullmatch(word):
        return "first-price"
    return "second-price" if word == "2" or _SECOND.fullmatch(word) else None


def may_name_rules(column: str, counts: Mapping[str, int]) -> bool:
    """False for a column of times or other numbers, as one named `at` may be.

    OpenRTB also has 3, for a deal at a fixed price, and an exchange's own from 500. A few
    other numbers, such as a total, do not silence the rest.
    """
    numbers = [value for value in counts if value[:1].isdigit() and not rule_of(column, value)]
    strays = [
        each
        for each in numbers
        if not ((code := parse_code(each) or 0) == 3 or 500 <= code < 1000 or each == "0")
    ]
    filled = sum(count for value, count in counts.items() if value)
    return sum(counts[each] for each in strays) <= _FEW * filled


_MOST_STATUSES = 4
_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Hints:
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
    def of(
        guess: ColumnFinder, options: LogOptions, preset: Preset | None, taken: set[str]
    ) -> "Hints":
        """By their names. The columns that are `taken` have a part already."""

        def free(wanted: list[str], anywhere: bool = False) -> list[str]:
            return [name for name in guess.all_of(wanted, anywhere) if name not in taken]

        def first(wanted: list[str], anywhere: bool = False) -> str | None:
            return next(iter(free(wanted, anywhere)), None)

        hints = Hints(caution=first([preset.caution[0]]) if preset and preset.caution else None)
        asks_who_won = options.winner == "auto" and preset is None
        if asks_who_won or (options.auction_type == "auto" and not (preset and preset.first_price)):
            # Ad Manager's AuctionType is not the rule, even where its preset is turned off.
            rules = [] if guess.any_of(names.AD_MANAGER_KEY[:1]) else names.RULE
            rule = first([*rules, *names.FIRST_PRICE_FLAG, *names.RULE_IN_WORDS], anywhere=True)
            hints = replace(
                hints,
                rule=rule,
                paid=first(names.PAID, anywhere=True),
                may_be_paid=first(names.MAYBE_PAID),
            )
        if asks_who_won:
            caps = names.CAP if guess.any_of(names.SUPPLIER, anywhere=True) else []
            hints = replace(
                hints,
                won=first([*names.WON, *names.WINNING_BID, *names.RANK]),
                position=first(names.POSITION),
                ceiling=first([*names.CEILING, *caps], anywhere=True),
            )
        if options.eligible is None and guess.source.stored is guess.source:
            flags = [*names.OUT_IF_TRUE, *names.OUT_IF_FALSE]
            statuses = free([*names.STATUS, *flags, *names.MAYBE_STATUS])[:_MOST_STATUSES]
            hints = replace(hints, statuses=tuple(map(StatusColumn, statuses)))
        return hints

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

    def borne_out(self, rows: FirstRows, asks_who_won: bool) -> "Hints":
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
    cells = pl.DataFrame({"auction": rows.auction, "place": without_name(rows.text(name))})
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
