"""Finds the columns that show how the auctions ran, although the user did not name them.

Examples are the status of a bid, the auction type, the winner and the price paid.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.logs.columns.guesses import FirstRows
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.columns.preset import BidStanding, Preset, parse_code
from reservekit.logs.options import AuctionType, LogOptions
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.column_names import folded, is_one_of

_TRUE, _FALSE = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_MOST_STATUSES, _MOST_STATUS_VALUES = 4, 100
_NEARLY_ALL = 0.95
_FLAGS = names.OUT_IF_TRUE + names.OUT_IF_FALSE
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
_RULE_CODES = {3, *range(500, 1000)}  # OpenRTB's fixed-price deal, and exchanges' own codes.
LOWEST_WINS = re.compile(r"reverse|procurement|lowest|lowbid")
SEVERAL_WIN = re.compile(r"^gsp|generali[sz]edsecond|position|multi(slot|unit)|uniformprice")
_FIRST = re.compile(
    r"(sealed(bid)?)?(first|1st|fp(a|sb)?|1p|payasbid|payyourbid)|\w*(first|1st)price\w*"
)
_SECOND = re.compile(r"(sealed(bid)?)?(second|2nd|sp(a|sb)?|2p|vickrey)|\w*(second|2nd)price\w*")


@dataclass(frozen=True)
class StatusColumn:
    """A column of bid statuses in a log from no known ad server, and how to read its words."""

    column: str
    if_refused: BidStanding = BidStanding.OUT  # `rejected` may mean blocked, outbid or unsold.
    if_unknown: BidStanding = BidStanding.UNKNOWN  # For a word that is not recognized.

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
        loss = BidStanding.from_loss(cell)
        if is_one_of(self.column, names.LOSS) and loss != BidStanding.UNKNOWN:
            return loss if loss >= BidStanding.UNDER_FLOOR else BidStanding.OPEN
        return self.if_unknown


def _status_column(column: str, rows: FirstRows) -> StatusColumn | None:
    """Decide how to read a column of bid statuses. Return None if its values are not statuses."""
    if not rows.if_scalar(column) or len(values := rows.values(column)) > _MOST_STATUS_VALUES:
        return None
    if is_one_of(column, _FLAGS):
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
    # If nearly every bid but one per auction is "rejected", the word may only mean that it lost.
    if contested.sum() > 1 and out[contested].sum() > 2 / 3 * np.maximum(bids - 1, 0).sum():
        return StatusColumn(column, BidStanding.UNKNOWN, status.if_unknown)
    return status


def is_winning(cell: str) -> bool:
    """Whether a cell marks a winning bid, with a true flag or a word such as `won`."""
    return folded(cell.removesuffix(".0")) in _TRUE or _says_won(cell)


def _says_won(cell: str) -> bool:
    return bool(_WINNING.fullmatch(folded(cell)))


def auction_type_of(column: str, value: str) -> AuctionType | None:
    """Return the auction type that a cell names, in words or by OpenRTB's number, or None."""
    word = folded(value.removesuffix(".0"))
    if word.isdigit() and is_one_of(column, names.RULE_IN_WORDS):
        return None
    if is_one_of(column, names.FIRST_PRICE_FLAG):
        return "first-price" if word in _TRUE else "second-price" if word in _FALSE else None
    if word == "1" or _FIRST.fullmatch(word):
        return "first-price"
    return "second-price" if word == "2" or _SECOND.fullmatch(word) else None


def may_name_auction_types(column: str, counts: Mapping[str, int]) -> bool:
    """Whether a column could hold auction types: at most 20% of its cells are unknown numbers."""
    numbers = [
        value for value in counts if value[:1].isdigit() and not auction_type_of(column, value)
    ]
    unknown = [value for value in numbers if value != "0" and parse_code(value) not in _RULE_CODES]
    filled = sum(count for value, count in counts.items() if value)
    return sum(counts[value] for value in unknown) <= 0.2 * filled


@dataclass(frozen=True)
class Hints:
    """Automatically detected columns that show how auctions ran, such as the winner or price."""

    rule: str | None = None  # May name the auction type.
    paid: str | None = None  # What the winner paid.
    statuses: tuple[StatusColumn, ...] = ()
    won: str | None = None  # Marks the winning bid, by a flag, a name or a price.
    position: str | None = None  # The position that each winning bid got.
    ceiling: str | None = None  # The most that the buyer will pay, in a reverse auction.
    ad_unit: str | None = None  # Not in the key, so it is watched for changes within an auction.
    other_sale: str | None = None  # Belongs in the auction key, but the user left it out.
    caution: str | None = None  # The column of `Preset.caution`.
    may_be_ad_units: tuple[str, ...] = ()  # This and the next are candidates until `confirmed`.
    may_be_paid: str | None = None

    @staticmethod
    def of(
        finder: ColumnFinder, options: LogOptions, preset: Preset | None, taken: set[str]
    ) -> "Hints":
        """Find by name the columns, not yet `taken`, that may show how the auctions ran."""

        def free(wanted: list[str], anywhere: bool = False) -> list[str]:
            return [name for name in finder.all_of(wanted, anywhere) if name not in taken]

        def first(wanted: list[str], anywhere: bool = False) -> str | None:
            return next(iter(free(wanted, anywhere)), None)

        asks_who_won = options.winner == "auto" and preset is None
        is_first_price = preset is not None and preset.first_price
        asks_rule = asks_who_won or (options.auction_type == "auto" and not is_first_price)
        asks_status = options.eligible is None and finder.source.stored is finder.source
        # Ad Manager's AuctionType does not name the price rule, even with its preset turned off.
        rules = [] if finder.any_of(names.AD_MANAGER_KEY[:1]) else names.RULE
        rules = [*rules, *names.FIRST_PRICE_FLAG, *names.RULE_IN_WORDS]
        caps = names.CAP if finder.any_of(names.SUPPLIER, anywhere=True) else []
        statuses = free(names.STATUS + _FLAGS + names.MAYBE_STATUS) if asks_status else []
        return Hints(
            rule=first(rules, anywhere=True) if asks_rule else None,
            paid=first(names.PAID, anywhere=True) if asks_rule else None,
            may_be_paid=first(names.MAYBE_PAID) if asks_rule else None,
            statuses=tuple(map(StatusColumn, statuses[:_MOST_STATUSES])),
            won=first(names.WON + names.WINNING_BID + names.RANK) if asks_who_won else None,
            position=first(names.POSITION) if asks_who_won else None,
            ceiling=first(names.CEILING + caps, anywhere=True) if asks_who_won else None,
            caution=first([preset.caution[0]]) if preset and preset.caution else None,
        )

    @property
    def labels(self) -> list[str]:
        """The names of the detected columns that hold categories, such as bid statuses."""
        own = (self.rule, self.ad_unit, self.caution, self.won, self.position)
        return [*(status.column for status in self.statuses), *filter(None, own)]

    @property
    def columns(self) -> list[str]:
        prices = filter(None, (self.paid, self.may_be_paid, self.ceiling))
        return [*self.labels, *prices, *self.may_be_ad_units]

    def confirmed(self, rows: FirstRows, asks_who_won: bool) -> "Hints":
        """Return a copy without the guessed columns that the first rows do not bear out."""
        rule = rows.if_scalar(self.rule)
        if rule is not None and not may_name_auction_types(rule, Counter(rows.text(rule))):
            rule = None
        statuses = tuple(own for s in self.statuses if (own := _status_column(s.column, rows)))
        units = [name for name in self.may_be_ad_units if rows.if_scalar(name)]
        ranks = [name for name in units if _holds_positions(rows, name)]
        units = [name for name in units if name not in ranks]
        position, won = next(iter(ranks), None) or rows.if_scalar(self.position), None
        if position in units:
            position = None
        if asks_who_won and rows.of_bids:
            won = rows.if_scalar(self.won)
            if won and is_one_of(won, names.RANK) and "0" in rows.values(won):
                won = None  # Ranks start at 0, so rank 1 is not the winner.
            worded = (s.column for s in statuses if any(map(_says_won, rows.values(s.column))))
            won = won or next(worded, None)
        ceiling = rows.if_scalar(self.ceiling)
        return replace(
            self,
            rule=rule,
            paid=rows.if_scalar(self.paid) or _if_own_bid(rows, self.may_be_paid),
            may_be_paid=None,
            statuses=statuses,
            won=won,
            position=position if asks_who_won and rows.of_bids else None,
            ceiling=ceiling if ceiling and _is_ceiling(rows, ceiling) else None,
            ad_unit=max(units, key=rows.changes_inside, default=None),
            may_be_ad_units=(),
        )


def _holds_positions(rows: FirstRows, name: str) -> bool:
    """Whether a column holds the rank that a bid won on the page, and not the ad slot it was for.

    A numeric column named like `position` always does. Otherwise an auction's bids must not share a
    value, and a column with another name must be empty for some bids.
    """
    is_named_so = is_one_of(name, names.POSITION)
    if is_named_so and np.isfinite(rows.numbers(name)[rows.text(name) != ""]).all():
        return True
    if not rows.changes_inside(name, with_gaps=True):
        return is_named_so
    cells = pl.DataFrame({"auction": rows.auction, "place": rows.text(name)})
    cells = cells.filter(rows.bids > 0)
    placed = cells.filter(~pl.col("place").is_in(names.NO_SLOT))
    return not placed.is_duplicated().any() and (is_named_so or placed.height < cells.height)


def _if_own_bid(rows: FirstRows, name: str | None) -> str | None:
    """Return `name` if that column repeats the bid on one row per auction, else None."""
    if name is None or not rows.if_scalar(name) or not rows.of_bids:
        return None
    paid, made = rows.numbers(name), rows.bids > 0
    has = made & (paid > 0)
    if not (has.any() and np.bincount(rows.auction[has]).max() == 1 and has.sum() < made.sum()):
        return None
    return name if np.mean(paid[has] == rows.bids[has]) >= _NEARLY_ALL else None


def _is_ceiling(rows: FirstRows, name: str) -> bool:
    """Whether a column is constant within each auction, and almost no bid exceeds it."""
    limit = rows.numbers(name)
    both = (limit > 0) & (rows.bids > 0)
    if rows.changes_inside(name) or 2 * both.sum() <= np.count_nonzero(rows.bids > 0):
        return False
    return bool(np.mean(rows.bids[both] <= limit[both]) >= _NEARLY_ALL)
