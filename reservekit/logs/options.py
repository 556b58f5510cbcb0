"""The options that say how to read a log. A value of `None` or `()` asks the reader to guess."""

import codecs
import math
import os
import pkgutil
import re
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Literal, NamedTuple, Self, cast

from reservekit.core.errors import UsageError, quoted, require, require_choice
from reservekit.core.options import (
    CURRENCY,
    POSITIVE,
    UNDER_ONE,
    UP_TO_ONE,
    Check,
    Converted,
    Options,
    Texts,
    bad_rows,
    column,
    dialect,
    meaning,
    override,
    scale,
    selection,
)
from reservekit.core.redaction import without_credentials

AUTO, NONE = "auto", "none"
"""In place of a column's name: the one that its name and values point to, or no column at all."""


def _modules_in(folder: str) -> list[str]:
    """List a folder's modules as choices for an option, without the cost of importing them."""
    found = pkgutil.iter_modules([str(Path(__file__).parents[1] / folder)])
    return [module.name.replace("_", "-") for module in found]


PRESET_NAMES, RULE_NAMES = _modules_in("logs/columns/presets"), _modules_in("market/rules")

_DELIMITER_WORDS = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "caret": "^",
    "space": " ",
}
_DECIMAL_WORDS = {"point": ".", "dot": ".", "comma": ","}
_TABLE_COLUMNS = ("reserve", "mechanism", "auctions", "bidder")

PathLike = str | os.PathLike[str]
AuctionType = Literal["first-price", "second-price"]

DAY = 86_400.0
_UNITS = {"h": 3600.0, "d": DAY, "w": 7 * DAY}
_AGE = re.compile(r"(last-)?([0-9]{1,6}(?:\.[0-9]+)?)([hdw])")
_NUMBER = re.compile(r"[0-9]{1,19}(?:\.[0-9]+)?")


class Period(NamedTuple):
    """The times that `--since` and `--until` keep, in seconds. `until` itself is left out."""

    since: float = -math.inf
    until: float = math.inf
    last: float | None = None  # A length counted back from the log's end, until that is known.

    @staticmethod
    def of(since: object, until: object) -> "Period":
        now, age = time.time(), _AGE.fullmatch(str(since))
        end = math.inf if until is None else _instant(str(until), "--until", now)
        if age and age[1]:
            require(float(age[2]) > 0, f"--since {since} leaves no time at all")
            return Period(until=end, last=float(age[2]) * _UNITS[age[3]])
        start = -math.inf if since is None else _instant(str(since), "--since", now)
        require(start < end, "--since must come before --until", "--until itself is left out.")
        return Period(start, end)

    @property
    def is_open(self) -> bool:
        return self == Period()

    def misses(self, first: float, last: float) -> bool:
        """Whether the period lies wholly outside the times from `first` to `last`, inclusive."""
        return last < self.since or first >= self.until

    def ending_at(self, end: float, day: float = DAY) -> "Period":
        """Turn a period such as `last-7d` into fixed times, given the log's last time."""
        if self.last is None:
            return self
        until, days = min(self.until, math.nextafter(end, math.inf)), self.last / DAY
        if days % 1:
            return Period(until - days * day, until)
        return Period((math.ceil(until / day) - days) * day, until)


def _instant(text: str, option: str, now: float) -> float:
    if (age := _AGE.fullmatch(text)) and not age[1]:
        return now - float(age[2]) * _UNITS[age[3]]
    if _NUMBER.fullmatch(text) and not re.fullmatch("(19|20)[0-9]{6}", text):
        return float(text) / 1000.0 ** sum(float(text) >= bound for bound in (1e11, 1e14, 1e17))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        ages = "7d or 36h" + ", or last-7d for the log's own last days" * (option == "--since")
        raise UsageError(
            f"{option} cannot be {quoted(text)}",
            f"Give a date such as 2026-01-05, a time such as 2026-01-05T06:00, or an age: {ages}.",
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


class DecimalOptions(Options):
    decimal: str | None = dialect(None, ".|,", "The decimal mark.")

    def check_together(self) -> None:
        super().check_together()
        if self.decimal_mark is not None:
            require_choice("--decimal", self.decimal_mark, (".", ","))

    @property
    def decimal_mark(self) -> str | None:
        return _DECIMAL_WORDS.get(self.decimal or "", self.decimal)


class RowOptions(DecimalOptions):
    """The options for reading any file of rows, even one that has no bids."""

    bidder_col: str | None = column(
        None, "COL", "The bidder, or a top-two log's winner. Default bidder."
    )
    preset: str = meaning(
        "auto",
        "",
        "Whose log this is. It supplies the columns, and what they mean.",
        choices=(AUTO, NONE, *PRESET_NAMES),
    )
    where: str | None = selection(None, "SQL", "Keep only the rows that match, as logged.")
    price_scale: float = selection(1.0, "X", "Multiply prices, for micros or cents.", POSITIVE)
    encoding: str | None = dialect(None, "NAME", "The encoding, such as utf-8, utf-16 or cp1252.")
    delimiter: str | None = dialect(None, "CHAR", "What separates cells: one character, or tab.")
    skip_rows: int | None = dialect(
        None, "N", "Lines above the header.", Check(lambda n: n >= 0, "0 or more")
    )
    columns: Texts = dialect((), "A,B,C", "Names for the columns of a file with no header.")
    sheet: str | None = dialect(None, "NAME", "Which sheet of a workbook holds the log.")
    time_format: str | None = dialect(None, "FORMAT", "How times look, as in '%d/%m/%Y %H:%M'.")
    on_bad_rows: Literal["error", "skip"] = bad_rows(
        "error", "", "Stop at a bad row, or count it and go on."
    )
    allow_unfinished: bool = bad_rows(
        False, "", "Read a folder that a job is still writing, or left unfinished."
    )
    temp_dir: Converted[PathLike | None, str | None] = scale(None, "DIR", "Where large logs spill.")

    def check_together(self) -> None:
        super().check_together()
        if (mark := self.delimiter_mark) is not None:
            require(
                len(mark) == 1 and mark.isascii() and mark not in '"\r\n',
                f"--delimiter cannot be {self.delimiter!r}",
                "Give one ASCII character, or the word tab.",
            )
        if self.encoding is not None:
            _check_encoding(self.encoding)
        names = self.column_names
        require(all(names), "--columns has an empty name", "Name every column, in order.")
        require(len(set(names)) == len(names), "--columns names a column twice")

    @property
    def column_names(self) -> list[str]:
        return [name.strip() for names in self.columns for name in names.split(",")]

    @property
    def delimiter_mark(self) -> str | None:
        return _DELIMITER_WORDS.get(self.delimiter or "", self.delimiter)


class LogOptions(RowOptions):
    """How to read a log of auctions."""

    by: Texts = column((), "COL", "Segment by this column, or by several written as a,b.")
    auction_col: Texts = column(
        (), "COL", "The auction key; give several for a composite one. Default auction_id."
    )
    bid_col: Texts = column((), "COL", "The bid, or one column for each bidder. Default bid.")
    top_col: str | None = column(
        None, "COL", "The top bid, with one row per auction. Default top_bid."
    )
    second_col: str | None = column(None, "COL", "The second bid beside it. Default second_bid.")
    weight_col: str | None = column(None, "COL", "The auction's weight, for a sampled log.")
    floor_col: str | None = column(AUTO, "COL", "The floor that the auction ran under, or none.")
    time_col: str | None = column(
        AUTO, "COL", "When it ran, or none. The latest auctions are held out."
    )
    unit_col: str | None = column(
        AUTO, "COL", "The user, session or page whose auctions move together, or none."
    )
    currency_col: str | None = column(None, "COL", "Each price's currency. Default currency.")
    auction_type: str = meaning("auto", "", "What the winner pays.", choices=(AUTO, *RULE_NAMES))
    winner: Literal["auto", "highest"] = meaning(
        "auto", "", "With highest, the one highest bid wins, whatever the log seems to show."
    )
    eligible: str | None = meaning(
        None,
        "SQL",
        "Only bids that meet this condition could win. The others are left out, and their auctions "
        "still count. With true, every bid could win.",
    )
    to_currency: str | None = meaning(None, "CODE", "The currency to work in.", CURRENCY)
    rate: Mapping[str, float] | Sequence[str] | str = meaning(
        (), "CODE=X", "What one unit of another currency is worth in that one."
    )
    since: str | date | None = selection(
        None,
        "WHEN",
        "Keep auctions from this date, time or age, such as 7d. last-7d is the log's own last "
        "seven days.",
    )
    until: str | date | None = selection(None, "WHEN", "Keep auctions before this.")
    trim: float = selection(
        0.0, "F", "Drop this share of each segment's auctions: the highest top bids.", UNDER_ONE
    )
    sample: float = selection(1.0, "F", "Use this share of the auctions, kept whole.", UP_TO_ONE)
    seed: int = selection(0, "N", "Fixes every random choice.")
    memory_limit: str | int | None = scale(
        None, "SIZE", "The most to use, such as 2GB. Default 60% of the machine or container."
    )
    engine: Literal["local", "spark"] = scale("local", "", "Where the log is read.")
    spark_master: str | None = scale(
        None, "URL", "Spark's master, or sc://HOST for Spark Connect. Default Spark's own."
    )
    spark_conf: Texts = scale((), "KEY=VALUE", "A Spark setting.")

    def check_together(self) -> None:
        super().check_together()
        require(
            not (self.bid_col and (self.top_col or self.second_col)),
            "--bid-col cannot go with --top-col or --second-col",
            "Use --bid-col when the log has every bid, and --top-col when it has the top two.",
        )
        require(
            not self.rates or self.to_currency is not None,
            "--rate needs --to-currency",
            "Name the currency that the rates are in, as in --to-currency USD --rate EUR=1.08.",
        )
        require(
            self.period.is_open or self.time_col != NONE,
            "--since and --until need the time of each auction",
            "Name its column with --time-col, or leave out --time-col none.",
        )
        own = (self.to_currency or "").upper()
        require(self.rates.get(own, 1) == 1, f"--rate cannot convert {own} to itself")
        for option, names in (("--by", self.by), ("--bid-col", self.bid_col)):
            require(len(set(names)) == len(names), f"{option} names a column twice")
        for name in self.by:
            require(
                name not in _TABLE_COLUMNS,
                f"--by cannot be {name!r}, which is a column of every reserve table",
                "For reserves by bidder use optimize-lazy or optimize-eager-lp."
                if name == "bidder"
                else "Rename that column of the log.",
            )

    @classmethod
    def within(cls, options: Options) -> Self:
        """Return the log-reading options that are among a command's options."""
        if cls is LogOptions and isinstance(options, ValueColumn | ArmColumn):
            return cast(Self, FullLogOptions.within(options))
        return super().within(options)

    def column_for(self, option: Literal["value_col", "arm_col"]) -> str | None:
        """Return the column that an option names, or None if the command has no such option."""
        return getattr(self, option, None)

    @property
    def dates_files(self) -> bool:
        """Whether the auctions of a file with no time column are given the file's own date."""
        return self.time_col == AUTO and not self.period.is_open

    @property
    def trusts_file_times(self) -> bool:
        """Whether a file's modification time may serve as the date of its auctions."""
        return self.given.get("time_col") == AUTO

    @property
    def expects_cut_lines(self) -> bool:
        """Whether a line that ends in mid-quote or mid-character is only a bad row."""
        return False

    @property
    def needs_every_time(self) -> bool:
        """Whether each bid must have a time, as when a time column or a period is given."""
        return self.time_col != AUTO or not self.period.is_open

    @property
    def period(self) -> Period:
        return Period.of(self.since, self.until)

    @property
    def rates(self) -> dict[str, float]:
        given, rates = self.rate, dict[str, float]()
        for pair in [f"{c}={x}" for c, x in given.items()] if isinstance(given, Mapping) else given:
            code, _, text = (part.strip() for part in str(pair).partition("="))
            rate = float(text) if re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else 0.0
            require(
                bool(code) and POSITIVE.holds(rate),
                f"--rate cannot be {quoted(pair)}",
                "Write CODE=X with a positive number, as in EUR=1.08.",
            )
            require(rates.setdefault(code.upper(), rate) == rate, f"--rate names {code} twice")
        return rates

    def values(self, *left_out: str) -> dict[str, object]:
        """Return the options to show in a report, hiding any secrets in Spark's settings."""
        names = [entry.split("=")[0] for entry in self.spark_conf]
        bounds = {
            n: None if (at := getattr(self, n)) is None else str(at) for n in ("since", "until")
        }
        master = self.spark_master and without_credentials(self.spark_master)
        shown = {"spark_conf": names, "spark_master": master, "rate": self.rates, **bounds}
        return super().values(*left_out) | shown


class ValueColumn(Options):
    """The `--value-col` option, for the commands that use each auction's value if unsold."""

    value_col: str | None = column(
        None, "COL", "What the auction earns if unsold. Empty cells take --seller-value."
    )


class ArmColumn(Options):
    """The `--arm-col` option, for the commands that compare the arms of an experiment."""

    arm_col: str | None = column(AUTO, "COL", "The experiment arm that the auction got, or none.")


class FullLogOptions(LogOptions, ValueColumn, ArmColumn):
    """All the options for reading a log, including `--value-col` and `--arm-col`."""

    arm_col: str | None = override(default=None)


class DailyLogOptions(FullLogOptions):
    """The reader's options for commands that track a log by day, and so must date every file."""

    @property
    def dates_files(self) -> bool:
        return self.time_col == AUTO

    @property
    def trusts_file_times(self) -> bool:
        return True


class NightlyLogOptions(DailyLogOptions):
    """The reader's options for a job that runs unattended, and so goes on past a few bad rows."""

    on_bad_rows: Literal["error", "skip"] = override(default="skip")

    @property
    def expects_cut_lines(self) -> bool:
        return True


def _check_encoding(encoding: str) -> None:
    try:
        codecs.getincrementaldecoder(encoding)
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise UsageError(
            f"--encoding {encoding!r} is not a text encoding", "Try utf-8, utf-16 or cp1252."
        ) from None
