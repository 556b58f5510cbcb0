"""Defines a preset, which describes one ad server's log, and picks the preset that fits a file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cache
from importlib import import_module
from typing import Literal

from reservekit.core.warnings import Notice
from reservekit.logs.columns.lookup import ColumnFinder, find_column
from reservekit.logs.formats.nested.view import RecordView, ViewSource
from reservekit.logs.formats.source import Source
from reservekit.logs.options import AUTO, NONE, PRESET_NAMES, LogOptions
from reservekit.logs.parse.column_names import BID, TOP, flatten

# A modifier is a column that changes the meaning of other columns. `rows/modifiers.py` applies it.
SkipField = Literal["skipped", "skipped reason", "skip rate", "floors location", "fetch status"]
DealField = Literal["deal", "deal rule", "floors deals", "private"]
CacheField = Literal["auction", "targeted auction", "bid status"]
Modifier = SkipField | DealField | CacheField | Literal["real bidder", "bid in floor currency"]
Modifiers = Mapping[Modifier, str]  # The column that holds each modifier in one file.


class BidStanding(IntEnum):
    """A bid's logged status, such as blocked. If columns disagree, the largest value is used."""

    OPEN = 0  # Eligible. Its floor decides whether it could win.
    ACCEPTED = 1  # Accepted whatever floor was logged. A different floor could have rejected it.
    OWN_FLOOR = 2  # A deal that has its own agreed floor, and is held to no other.
    EXEMPT = 3  # A deal that no floor applies to.
    OUTRANKED = 4  # Eligible, and lost, possibly to a lower bid that had priority.
    UNDER_FLOOR = 5  # Eligible, and rejected by a floor.
    UNKNOWN = 6  # Treated as ineligible, with a warning.
    OUT = 7  # Ineligible, such as a blocked or late bid.
    VOIDED = 8  # Won or accepted, but excluded by `--eligible`. The bids it beat may now win.

    @classmethod
    def from_flag(cls, flag: str) -> "BidStanding":
        """Return ACCEPTED if a bid's won or accepted flag is true, and OPEN otherwise."""
        return cls.ACCEPTED if flag in ("1", "1.0", "true") else cls.OPEN

    @classmethod
    def from_deal(cls, deal: str) -> "BidStanding":
        """Return EXEMPT (no floor applies) if a Prebid bid has a deal id, else OPEN."""
        return cls.OPEN if deal in ("", "0") else cls.EXEMPT

    @classmethod
    def from_loss(cls, text: str) -> "BidStanding":
        """Translate an OpenRTB loss code into a status, such as UNDER_FLOOR for 100."""
        if (code := parse_code(text)) is None or code >= 500:  # From 500, exchanges have their own.
            return cls.UNKNOWN if text else cls.OPEN
        standings = {0: cls.ACCEPTED, 102: cls.OPEN, 103: cls.OUTRANKED}
        return cls.UNDER_FLOOR if code in (100, 101) else standings.get(code, cls.OUT)


StandingRule = Callable[[str], BidStanding]  # Decodes a status cell, which is in lower case.


@dataclass(frozen=True, kw_only=True)
class NativeRecords(RecordView):
    """An ad server's nested record format: how to recognize it and flatten it into rows of bids."""

    are_in: Callable[[Source], bool]
    key: tuple[str, ...]  # The flattened columns that identify an auction.
    page: tuple[str, ...]  # The flattened columns that identify a page view or request.
    are_whole: bool = False  # Whether one record has every bid of its auctions.


@dataclass(frozen=True, kw_only=True)
class Preset:
    """How to read one ad server's log: its columns, its auction type and its bid statuses.

    Each tuple of column names lists alternatives, best first. The user's options override them.
    """

    name: str = ""  # Filled in from the name of the module.
    title: str
    priority: int  # If a file fits several presets, the highest wins.
    signatures: tuple[tuple[str, ...], ...] = ()  # A flat log fits if it has all of one set.
    records: NativeRecords | None = None  # Only for a server that logs nested records.
    first_price: bool  # Whether winners always pay their own bid.
    logs_unsold: bool | None = None  # Whether auctions without bids are logged, if that is fixed.
    currency: str | None = None  # Assumed if the log names none.
    key: tuple[str, ...] = ()  # These columns together identify an auction in a flat log.
    bid: tuple[str, ...]
    bidder: tuple[str, ...] = ()  # Not needed if the column has one of the usual names.
    floor: tuple[str, ...]
    arm: tuple[str, ...] = ()
    skipped: tuple[str, ...] = ()  # Flags auctions that have an arm's label but not its floors.
    modifiers: Mapping[Modifier, tuple[str, ...]] = field(default_factory=dict)
    standing_columns: Mapping[tuple[str, ...], StandingRule]  # What happened to each bid.
    segments: tuple[str, ...]  # Suggested for `--by`.
    eligible_bids: str  # This and the notes are printed by `inspect`.
    notes: tuple[str, ...] = ()
    caution: tuple[str, str, Notice] | None = None  # Warns if this column has this value.


@cache
def all_presets() -> list[Preset]:
    """Return the description of every known ad server's log, highest priority first."""
    modules = {name: f"{__package__}.presets.{name.replace('-', '_')}" for name in PRESET_NAMES}
    presets = [replace(import_module(path).PRESET, name=name) for name, path in modules.items()]
    return sorted(presets, key=lambda preset: -preset.priority)


def with_preset(source: Source, options: LogOptions) -> tuple[Source, Preset | None]:
    """Find which ad server wrote a file. Return the file as flat rows, and that server's preset.

    Nested records are left as they are if the user named a bid column that exists in them.
    """
    if options.preset == NONE:
        return source, None
    tried = [preset for preset in all_presets() if options.preset in (AUTO, preset.name)]
    finder = ColumnFinder(source)
    named = [name for name in (*options.bid_col, options.top_col) if name]
    has_named_bids = any(find_column(source, [[name]], "--bid-col") for name in named)
    # A file with a top-level bid column is a flat table, whatever else its rows hold.
    is_table = any(column in source.own_columns for column in finder.all_of(flatten(BID, TOP)))
    for preset in () if is_table else tried:
        if preset.records is not None and preset.records.are_in(source):
            return source if has_named_bids else ViewSource.of(source, preset.records), preset
    for preset in tried:
        if any(finder.each_of(signature) for signature in preset.signatures):
            return source, preset
    return source, None if options.preset == AUTO else tried[0]


def parse_code(text: str) -> int | None:
    """Parse a status code such as `102` or `102.0`. Return None for any other text."""
    digits = text.removesuffix(".0")
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) < 10 else None
