"""What the cells of a column that no preset explains say of a bid, or of the auction's rule."""

import re
from collections.abc import Mapping

from reservekit.logs.columns import vocabulary
from reservekit.logs.columns.presets.openrtb import by_loss
from reservekit.logs.columns.presets.preset import BidStanding, code_of
from reservekit.logs.columns.spelling import folded
from reservekit.logs.options import AuctionType

_FEW = 0.2
_TRUE, _FALSE = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_LOST_FAIRLY = re.compile(r"floor|reserve|outbid")
_OUT = re.compile(
    r"block|timed?out|^late|late$|invalid|reject|refus|error|fail|filter|fraud|expire|cancel|"
    r"retract|withdraw|disqualif|ineligible|noteligible|denied|declin|disallow|exclu|throttl|"
    r"malformed|unapproved|disapprov|consent|dropped|void|banned"
)
_FINE = re.compile(
    r"(bid)?(|ok|good|valid|w[io]n(ner|ning)?|los[est](r|ing)?|accepted|success(ful)?|available|"
    r"eligible|rendered|targetingset|active|received|responded|placed|submitted|none|null|na|0|"
    r"200|open|closed|ended|completed?|(un)?sold|(un)?filled|(didnt|didnot|not?)w[io]n)"
)
_FIRST = re.compile(r"(sealed(bid)?)?(first|1st|fp(a|sb)?|1p)|\w*(first|1st)price\w*")
_SECOND = re.compile(r"(sealed(bid)?)?(second|2nd|sp(a|sb)?|2p|vickrey)|\w*(second|2nd)price\w*")


def doubted(column: str, counts: Mapping[str, int]) -> list[str]:
    """The values that seem to put a bid out of the running, given how many bids have each."""
    name = folded(column.rpartition(".")[2])
    words = {value: folded(value) for value in counts}
    if _is(name, vocabulary.OUT_IF_TRUE) or _is(name, vocabulary.OUT_IF_FALSE):
        if not set(words.values()) <= {"", *_TRUE, *_FALSE}:
            return []
        out = _TRUE if _is(name, vocabulary.OUT_IF_TRUE) else _FALSE
        return [value for value, word in words.items() if word in out]
    unclear = [v for v, w in words.items() if not (_FINE.fullmatch(w) or _LOST_FAIRLY.search(w))]
    if _is(name, vocabulary.LOSS):  # Numbers are taken for OpenRTB's.
        unclear = [value for value in unclear if by_loss(value) >= BidStanding.UNKNOWN]
    out_words = [value for value in unclear if _OUT.search(words[value])]
    if not _is(name, vocabulary.STATUS) and not _is(folded(column), vocabulary.STATUS):
        return out_words
    # Where no value is known to be fine, the commonest of the codes is taken to be.
    codes = [value for value in unclear if value not in out_words]
    if len(unclear) == len(words) and codes:
        unclear.remove(max(codes, key=lambda value: (counts[value], value)))
    return unclear


def rule_of(column: str, value: str) -> AuctionType | None:
    """What a cell of a column such as `at` or `auction_type` says. The numbers are OpenRTB's."""
    word = folded(value.removesuffix(".0"))
    name = folded(column.rpartition(".")[2])
    if word.isdigit() and _is(name, vocabulary.RULE_IN_WORDS):
        return None
    if _is(name, vocabulary.FIRST_PRICE_FLAG):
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


def _is(name: str, names: list[str]) -> bool:
    return name in map(folded, names)
