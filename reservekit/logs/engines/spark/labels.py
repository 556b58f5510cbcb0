"""Segments and bidders on their way between executors.

Their final codes are known only once the whole log is read. So that it is read just once, rows
travel with a digest of each name, and the driver checks that no two names share one.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, scramble
from reservekit.core.errors import InputError
from reservekit.logs.parse.rows import Rows
from reservekit.logs.reduce.digests import digest_keys
from reservekit.market.auctions import UNNAMED, Names


def log_changed() -> InputError:
    return InputError(
        "the log changed while Spark was reading it", "Run again on files that are complete."
    )


def with_digests(rows: Rows) -> pl.DataFrame:
    """The rows with digests in place of their block's codes."""
    return rows.frame.with_columns(
        pl.Series(column, digests[rows.frame[column].to_numpy()])
        for column, digests in _digests(rows.names).items()
    )


@dataclass(frozen=True)
class Codebook:
    """The names of a whole log, and for each column, their digests."""

    names: Names
    digests: dict[str, Digests]

    @staticmethod
    def of(names: Names) -> "Codebook":
        digests = _digests(names)
        for column, own in digests.items():
            if len(np.unique(own)) < len(own):
                raise InputError(
                    f"two {column} names have one 64-bit digest, so Spark cannot tell them apart",
                    "Use --engine local.",
                )
        return Codebook(names, digests)

    def with_codes(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The reverse of `with_digests`, to the final codes."""
        for column, digests in self.digests.items():
            codes = np.arange(len(digests), dtype=np.int32)
            if column == "bidder":
                codes[-1] = UNNAMED
            found = frame[column].replace_strict(pl.Series(digests), pl.Series(codes), default=None)
            if found.has_nulls():
                raise log_changed()
            frame = frame.with_columns(found)
        return frame


def _digests(names: Names) -> dict[str, Digests]:
    """By code. The last bidder's is that of no name, which `UNNAMED` so indexes."""
    segment: Digests = np.ones(names.segment_count, np.uint64)
    for column in names.segments:
        segment = scramble(segment) ^ digest_keys(column)
    return {"segment": segment, "bidder": digest_keys(names.bidders.extend_constant("", 1))}
