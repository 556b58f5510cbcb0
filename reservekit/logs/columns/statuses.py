"""What the cells of a column that no preset explains say of a bid, or of the auction's rule."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from reservekit.logs.columns import vocabulary
from reservekit.logs.columns.first_rows import FirstRows
from reservekit.logs.columns.presets.openrtb import by_loss
from reservekit.logs.columns.presets.preset import BidStanding, code_of
from reservekit.logs.columns.spelling import folded
from reservekit.logs.columns.vocabulary import is_one_of
from reservekit.logs.options import AuctionType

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
        for flags, out in ((vocabulary.OUT_IF_TRUE, _TRUE), (vocabulary.OUT_IF_FALSE, _FALSE)):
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
        if is_one_of(self.column, vocabulary.LOSS) and by_loss(cell) != BidStanding.UNKNOWN:
            return by_loss(cell) if by_loss(cell) >= BidStanding.UNDER_FLOOR else BidStanding.OPEN
        return self.if_unknown


def status_of(column: str, rows: FirstRows) -> StatusColumn | None:
    """How to read a column that is named as a status. None if its values show that it is none."""
    if not rows.if_plain(column) or len(values := rows.values(column)) > _MOST_VALUES:
        return None
    if is_one_of(column, [*vocabulary.OUT_IF_TRUE, *vocabulary.OUT_IF_FALSE]):
        return StatusColumn(column) if set(map(folded, values)) <= {"", *_TRUE, *_FALSE} else None
    is_status = is_one_of(column, vocabulary.STATUS)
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
    if word.isdigit() and is_one_of(column, vocabulary.RULE_IN_WORDS):
        return None
    if is_one_of(column, vocabulary.FIRST_PRICE_FLAG):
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
        if not ((code := code_of(each) or 0) == 3 or 500 <= code < 1000 or each == "0")
    ]
    filled = sum(count for value, count in counts.items() if value)
    return sum(counts[each] for each in strays) <= _FEW * filled
