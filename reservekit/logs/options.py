"""How to read a log."""

import codecs
import math
from dataclasses import dataclass

from reservekit.core.errors import UsageError, require, require_choice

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


@dataclass(frozen=True)
class LogOptions:
    """The reader's options, named as on the command line. `None` and `()` ask for a guess."""

    auction_col: tuple[str, ...] = ()
    bidder_col: str | None = None
    bid_col: tuple[str, ...] = ()
    top_col: str | None = None
    second_col: str | None = None
    by: tuple[str, ...] = ()
    weight_col: str | None = None
    floor_col: str | None = None
    time_col: str | None = None
    where: str | None = None
    price_scale: float = 1.0
    trim: float = 0.0
    sample: float = 1.0
    seed: int = 0
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    time_format: str | None = None
    on_bad_rows: str = "error"
    memory_limit: str | int | None = None
    temp_dir: str | None = None
    engine: str = "local"
    spark_master: str | None = None
    spark_conf: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require(0 < self.price_scale < math.inf, "--price-scale must be a positive number")
        require(0 <= self.trim < 1, "--trim must be at least 0 and under 1")
        require(0 < self.sample <= 1, "--sample must be above 0 and at most 1")
        require((self.skip_rows or 0) >= 0, "--skip-rows cannot be negative")
        require_choice("--on-bad-rows", self.on_bad_rows, ("error", "skip"))
        require_choice("--engine", self.engine, ("local", "spark"))
        require(
            not (self.bid_col and (self.top_col or self.second_col)),
            "--bid-col cannot go with --top-col or --second-col",
            "Use --bid-col when the log has every bid, and --top-col when it has the top two.",
        )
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
        if self.decimal_mark is not None:
            require_choice("--decimal", self.decimal_mark, (".", ","))
        if (mark := self.delimiter_mark) is not None:
            require(
                len(mark) == 1 and mark.isascii() and mark not in '"\r\n',
                f"--delimiter cannot be {self.delimiter!r}",
                "Give one ASCII character, or the word tab.",
            )
        if self.encoding is not None:
            _check_encoding(self.encoding)

    @property
    def delimiter_mark(self) -> str | None:
        return _DELIMITER_WORDS.get(self.delimiter or "", self.delimiter)

    @property
    def decimal_mark(self) -> str | None:
        return _DECIMAL_WORDS.get(self.decimal or "", self.decimal)


def _check_encoding(encoding: str) -> None:
    try:
        codecs.getincrementaldecoder(encoding)
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise UsageError(
            f"--encoding {encoding!r} is not a text encoding", "Try utf-8, utf-16 or cp1252."
        ) from None
