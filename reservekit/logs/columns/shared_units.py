"""A column that no one named, and that looks like a user or session with many auctions."""

import re

import polars as pl

from reservekit.core.frozen import frozen
from reservekit.logs.columns.names import Guesser
from reservekit.logs.columns.spelling import folded
from reservekit.logs.columns.vocabulary import NO_LABEL
from reservekit.logs.parse.keys import as_text

_PEOPLE = "user|visitor|viewer|reader|player|listener|subscriber|customer|household|cookie"
_VISITS = "session|visit|pageview|pageload"
_ID = "id|uid|uuid|guid|key|hash|token"
_NAME = re.compile(
    rf"[a-z]{{0,10}}(?:{_PEOPLE}|{_VISITS})(?:pseudo|hashed)?(?:{_ID})?(?:64|hash|sha256|md5)?"
    rf"|(?:device|client|browser|anonymous|anon|pv)(?:{_ID})"
    r"|(?:device)?(?:uid|ifa|idfa|gaid|maid|ppid|pubcid|sharedid|ip|ipaddress)"
)
_MOST_LOOKED_INTO = 3
_ROWS = 20_000
_LEAST_UNITS, _LEAST_PAIRS = 10, 20


@frozen
class LikelyUnit:
    """Two of the first auctions have this `chance` of sharing their cell of the column."""

    column: str
    chance: float


def unit_candidates(guess: Guesser, taken: set[str]) -> tuple[str, ...]:
    """By their names, in which a path counts whole: `user.id` is one, and `user.age` is not."""
    source = guess.source
    names = {folded(name) for name in source.columns}
    names |= {folded(path.steps[-1]) for path in source.paths.values()}
    found = guess.all_of(sorted(filter(_NAME.fullmatch, names)), anywhere=True)
    return tuple(name for name in found if name not in taken)[:_MOST_LOOKED_INTO]


def likely_unit(head: pl.DataFrame, key: tuple[str, ...], names: list[str]) -> LikelyUnit | None:
    """Of the columns that describe whole auctions, the one that most auctions share."""
    found, head = [], head[:_ROWS]
    for name in names:
        parts = [as_text(head.get_column(each)).alias(str(at)) for at, each in enumerate(key)]
        rows = pl.DataFrame([as_text(head.get_column(name)).alias("unit"), *parts])
        rows = rows.unique() if key else rows
        auctions = rows.n_unique(rows.columns[1:]) if key else rows.height
        sizes = rows.filter(~pl.col("unit").is_in(NO_LABEL))["unit"].unique_counts().cast(pl.Int64)
        pairs = int((sizes * (sizes - 1)).sum())
        describes_auctions = int(sizes.sum()) <= 1.05 * auctions
        if describes_auctions and len(sizes) >= _LEAST_UNITS and pairs >= 2 * _LEAST_PAIRS:
            found.append(LikelyUnit(name, pairs / (auctions * (auctions - 1))))
    return max(found, key=lambda each: each.chance, default=None)
