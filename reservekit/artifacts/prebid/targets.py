"""The limits and quirks of each Prebid implementation (a *target*), such as Prebid.js.

Targets differ in the fields that floor rules may use, in their names for video, and in how they
pick a model group (an arm) at random.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, without_name
from reservekit.core.errors import UsageError, quoted, require, shell_word, suggestion
from reservekit.market.policies.table import ReserveTable

_PAGE_FIELDS = ("gptSlot", "adUnitCode", "size", "domain", "mediaType")
_SERVER_FIELDS = (
    *_PAGE_FIELDS,
    *("siteDomain", "pubDomain", "bundle", "channel", "country", "deviceType"),
)
_PAGE_VALUES = {
    "size": (r"\d+x\d+", "sizes such as 300x250"),
    "domain": (r"[a-z0-9_.-]+", "bare host names such as www.example.com"),
    "mediaType": ("banner|video|native|audio", "banner, video, native or audio"),
}
_SERVER_VALUES = {
    "size": _PAGE_VALUES["size"],
    "mediaType": (
        "banner|video|video-instream|video-outstream|native|audio",
        "banner, video, video-outstream, native or audio",
    ),
    "deviceType": ("phone|tablet|desktop", "phone, tablet or desktop"),
    "country": ("[a-z]{3}", "three-letter codes such as USA"),
}


@dataclass(frozen=True)
class Quirk:
    """Values of a field that a Prebid implementation mishandles. `effect` says what goes wrong."""

    field: str
    pattern: str
    effect: str


_PAGE_CODE = Quirk(
    "adUnitCode",
    "(?i)div[-_].*",
    "They look like a page's ad unit codes, and the server looks up the impression's gpid, or else "
    "its tagid, pbadslot or stored request. Unless those are the same, fit on the server's log.",
)
_JAVA_QUIRKS = (
    _PAGE_CODE,
    Quirk(
        "deviceType",
        "(?i)phone|tablet|desktop",
        "It takes every real user agent for a desktop, so rules for phone and tablet never match, "
        "and those for desktop meet all devices. Fit without that key.",
    ),
    Quirk(
        "bidder",
        ".*[A-Z].*",
        "A bidder whose name has capitals gets the catch-all floor in place of its own. Give it an "
        "alias in lower case.",
    ),
)


@dataclass(frozen=True)
class Target:
    """A Prebid implementation, such as Prebid.js, with its limits and quirks. None means no limit.

    `max_rules` applies to each model group (arm). `values` maps a field to a regex and a
    description of its possible values. `is_page` marks Prebid.js, which allows custom fields.
    `draws_one_more` marks an off-by-one in random draws, which favours the group with the least
    weight and raises the skip rate. A bid up to `tolerance` under its floor still passes.
    """

    name: str
    fields: tuple[str, ...]
    values: Mapping[str, tuple[str, str]]
    max_rules: int | None = None
    max_kb: int | None = None
    max_fields: int | None = None
    is_page: bool = False
    quirks: tuple[Quirk, ...] = ()
    draws_one_more: bool = False
    draws_by_bidder: bool = False
    tolerance: float = 0.0

    def skipped_share(self, skip_rate: int) -> float:
        """Return the share of auctions that really get no floor at this `skipRate` percentage."""
        return (skip_rate + 1) / 101 if self.draws_one_more and skip_rate else skip_rate / 100

    def can_send(self, field: str, value: str) -> bool:
        return field not in self.values or bool(re.fullmatch(self.values[field][0], value.lower()))


TARGETS = {
    "js": Target("Prebid.js", _PAGE_FIELDS, _PAGE_VALUES, is_page=True),
    "go": Target(
        "Prebid Server (Go)",
        _SERVER_FIELDS,
        _SERVER_VALUES,
        max_rules=100,
        max_kb=100,
        max_fields=3,
        quirks=(_PAGE_CODE,),
        draws_one_more=True,
        tolerance=0.01,
    ),
    "java": Target(
        "Prebid Server (Java)",
        (*_SERVER_FIELDS, "bidder"),
        _SERVER_VALUES,
        max_kb=200,
        max_fields=5,
        quirks=_JAVA_QUIRKS,
        draws_by_bidder=True,
    ),
}


def choose_fields(
    keys: Sequence[str], named: Mapping[str, str], custom: Sequence[str], target: Target
) -> list[str]:
    """Return the Prebid field for each key column. `custom` lists the publisher's added fields."""
    require(
        target.is_page or not custom,
        f"--custom-field needs --target js, since {target.name} has a fixed list of fields",
    )
    known = [*target.fields, *custom, *(["bidder"] if target.is_page else [])]
    by_column = {_key_named(column, keys): field for column, field in named.items()}
    fields = [_field_for(key, by_column.get(key, key), known, target) for key in keys]
    for field in fields:
        require(
            fields.count(field) == 1,
            f"two columns of the table are both the Prebid field {field}",
            "Give each its own with --field COL=FIELD.",
        )
    require(
        target.max_fields is None or len(fields) <= target.max_fields,
        f"the table has {len(fields)} keys, and {target.name} ignores floors with more than "
        f"{target.max_fields} fields",
        "Fit with fewer --by columns, or pass --max-fields if your host has raised the limit.",
    )
    return fields


def _key_named(column: str, keys: Sequence[str]) -> str:
    if (key := _spelt(column, keys)) is None:
        raise UsageError(
            f"--field names {quoted(column)}, which is not a key of the table",
            f"{suggestion(column, keys)}Its keys are {', '.join(map(quoted, keys)) or 'none'}.",
        )
    return key


def _field_for(key: str, wanted: str, known: Sequence[str], target: Target) -> str:
    if (field := _spelt(wanted, known)) is not None:
        return field
    if wanted == "bidder":
        raise UsageError(
            f"{target.name} has no floors by bidder",
            "Export a table from optimize-single, or use --target java or js.",
        )
    page = " If the page defines the field, name it with --custom-field." if target.is_page else ""
    raise UsageError(
        f"{target.name} has no field {quoted(wanted)}, and would reject the file",
        f"{suggestion(wanted, target.fields)}Map the column with "
        f"--field {shell_word(f'{key}=FIELD')}, where FIELD is one of "
        f"{', '.join(target.fields)}.{page}",
    )


def _spelt(name: str, known: Sequence[str]) -> str | None:
    """Find a name among the known ones, ignoring case, spaces and underscores if need be."""

    def bare(text: str) -> str:
        return text.replace("_", "").replace(" ", "").casefold()

    return name if name in known else next((k for k in known if bare(k) == bare(name)), None)


MOST_WEIGHT = 100


def weights_for(shares: Floats, target: Target) -> list[int]:
    """Return the Prebid weights, from 1 to 100, that best give arms these shares of traffic.

    Weights that sum to 100 win a tie. Some Prebid implementations draw the smallest arm too often.
    For those, its weight may be cut by 1, and large weights win a tie, as they dilute the bias.
    """
    totals = range(1, int(MOST_WEIGHT / shares.max()) + 1)
    if target.draws_one_more:
        tried = np.rint(np.outer(totals[::-1], shares))
        tried = np.concatenate([tried, tried - _lightest(tried)]).clip(1, MOST_WEIGHT)
        tried = tried[np.argsort(-tried.sum(axis=1), kind="stable")]
    else:
        tried = np.rint(np.outer([MOST_WEIGHT, *totals], shares)).clip(1, MOST_WEIGHT)
    error = np.abs(drawn_shares(tried, target) - shares).max(axis=1)
    return [int(weight) for weight in tried[error.round(9).argmin()]]


def drawn_shares(weights: Floats, target: Target) -> Floats:
    """Convert arms' weights (the last axis) to the traffic shares that Prebid really gives them."""
    chances = weights + _lightest(weights) * target.draws_one_more
    return chances / chances.sum(axis=-1, keepdims=True)


def _lightest(weights: Floats) -> Floats:
    """Return an array that is 1 at the first smallest weight on the last axis, and 0 elsewhere."""
    return 1.0 * (np.arange(weights.shape[-1]) == weights.argmin(axis=-1, keepdims=True))


def in_server_terms(table: ReserveTable, key: str) -> ReserveTable:
    """Convert the video media types in a table's column `key` to Prebid Server's names.

    Prebid Server uses `video` for in-stream video only, so `video-instream` rows become `video`. If
    the table has no `video-outstream` rows, they are made by copying its original `video` rows.
    """
    frame = table.frame
    kinds = without_name(frame.get_column(key)).str.to_lowercase()

    def renamed(old: str, new: str) -> pl.DataFrame:
        rows = frame.filter(kinds == old)
        return rows.with_columns(pl.Series(key, [new] * rows.height, pl.String))

    parts = [renamed("video-instream", "video"), renamed("video", "video")]
    if not (kinds == "video-outstream").any():
        parts.append(renamed("video", "video-outstream"))
    video = pl.concat(parts)
    named = [*table.keys, *(["arm"] if "arm" in frame.columns else [])]
    rows = pl.DataFrame([video.get_column(name).alias(str(at)) for at, name in enumerate(named)])
    others = frame.filter(~kinds.is_in(["video", "video-instream"]))
    first = rows.to_struct().is_first_distinct()
    return replace(table, frame=pl.concat([others, video.filter(first)])) if len(first) else table
