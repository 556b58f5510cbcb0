"""What is known of one ad server's log."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

from reservekit.core.warnings import Notice
from reservekit.logs.formats.nested.view import View
from reservekit.logs.formats.source import Source

Modifier = Literal[
    "skipped",
    "skipped reason",
    "skip rate",
    "floors location",
    "fetch status",
    "deal",
    "deal rule",
    "floors deals",
    "private",
    "real bidder",
    "bid in floor currency",
    "auction",
    "targeted auction",
    "bid status",
]
"""What a column may say that changes the meaning of others. `modifiers.py` reads them."""


Modifiers = Mapping[Modifier, str]
"""The column of each modifier that a file has."""


class BidStanding(IntEnum):
    """What a log says became of a bid. Where its columns differ, the greatest holds."""

    OPEN = 0
    """In the running. Its floor decides whether it could win."""
    ACCEPTED = 1
    """Let in, whatever floor was logged. Another floor could have kept it out."""
    OWN_FLOOR = 2
    """A deal that is held to the floor which was agreed for it, and to no other."""
    EXEMPT = 3
    """A deal that no floor keeps out."""
    OUTRANKED = 4
    """In the running, and lost. If it is over the winner's bid, more than the price decided."""
    UNDER_FLOOR = 5
    """In the running, and lost to a floor."""
    UNKNOWN = 6
    """Taken as out, with a warning."""
    OUT = 7
    VOIDED = 8
    """Won or was let in, and `--eligible` rules it out. The bids that lost to it may win."""


@dataclass(frozen=True)
class StandingColumn:
    """A column that tells a bid's standing. `standing` is given a cell in lower case."""

    names: tuple[str, ...]
    standing: Callable[[str], BidStanding]


@dataclass(frozen=True)
class NativeRecords:
    """The ad server's own nested records: how to know them, their view, and its key.

    `page` has the view's columns that the sales of one page view or request share.
    """

    are_in: Callable[[Source], bool]
    view: View
    key: tuple[str, ...]
    page: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Preset:
    """A flat log is this server's if it has every column of one of the `marks`.

    `bid`, `floor` and `arm` list names, the likeliest first. A named option beats each. `skipped`
    lists the names of a flag for auctions that carry an arm's label and got none of its floors.
    `modifiers` has the names of the columns that change what the others mean.
    `currency` is for a log that names none. `running` and `notes` are sentences for `inspect`.
    `caution` is a column, a value of it, and the warning for a log in which that appears.
    `unsold` says whether sales with no bid are logged, where that is always so or never.
    """

    name: str
    title: str
    first_price: bool
    signatures: tuple[tuple[str, ...], ...] = ()
    records: NativeRecords | None = None
    key: tuple[str, ...] = ()
    bid: tuple[str, ...]
    floor: tuple[str, ...]
    arm: tuple[str, ...] = ()
    skipped: tuple[str, ...] = ()
    modifiers: Mapping[Modifier, tuple[str, ...]] = field(default_factory=dict)
    currency: str | None = None
    standing_columns: tuple[StandingColumn, ...]
    eligible_bids: str
    logs_unsold: bool | None = None
    segments: tuple[str, ...]
    notes: tuple[str, ...] = ()
    caution: tuple[str, str, Notice] | None = None

    running = property(lambda self: self.eligible_bids)
    unsold = property(lambda self: self.logs_unsold)


def parse_code(text: str) -> int | None:
    """A whole number, however a spreadsheet wrote it."""
    digits = text.removesuffix(".0")
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) < 10 else None


def by_flag(flag: str) -> BidStanding:
    """For a column that marks the bids that won or were let in."""
    return BidStanding.ACCEPTED if flag in ("1", "1.0", "true") else BidStanding.OPEN


def by_deal(deal: str) -> BidStanding:
    """Prebid does not hold a deal to the floor, unless `floorDeals` is set."""
    return BidStanding.OPEN if deal in ("", "0") else BidStanding.EXEMPT


def by_loss(text: str) -> BidStanding:
    if (code := parse_code(text)) is None or code >= 500:  # From 500, each exchange has its own.
        return BidStanding.UNKNOWN if text else BidStanding.OPEN
    standings = {0: BidStanding.ACCEPTED, 102: BidStanding.OPEN, 103: BidStanding.OUTRANKED}
    return BidStanding.UNDER_FLOOR if code in (100, 101) else standings.get(code, BidStanding.OUT)
