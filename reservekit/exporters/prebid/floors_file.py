"""Building a Prebid floors file (schema 2) that holds only rules that Prebid will honour.

Prebid escapes nothing, compares keys in lower case, and silently drops what it cannot use. So each
row of the table is either written in a form that works, or listed with a reason as left out.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from reservekit.artifacts.prebid.targets import Target
from reservekit.artifacts.report.document import json_bytes
from reservekit.core.arrays import Flags, Ints
from reservekit.core.errors import require
from reservekit.core.warnings import Code
from reservekit.exporters.prebid.rules import Arm, Rules, rules_to_keep
from reservekit.market.auctions import ANY
from reservekit.market.policies.generated_keys import seen_once

KEPT = "kept"
_DELIMITERS = "|;~#@!%&="


@dataclass(frozen=True)
class FloorsHeader:
    """Everything that a floors file holds besides its rules.

    `versions` has the name that Prebid logs for each arm, or None to use a hash of its rules. A
    `skip_rate` of None is not written, since even 0 would override the page's or request's rate.
    """

    fields: Sequence[str]
    arms: Sequence[Arm]
    currency: str
    skip_rate: int | None
    versions: Sequence[str | None]


@dataclass(frozen=True, eq=False)
class FloorsFile:
    """A finished floors file, with the `rules` that are in it.

    `status` has an entry for each rule before any were dropped. It is `kept`, or the reason for
    dropping the rule: `unusable-key`, `case-collision` or `over-limit`.
    """

    document: dict[str, Any]
    rules: Rules
    status: list[str]


def floors_file(rules: Rules, header: FloorsHeader, target: Target) -> FloorsFile:
    """Build the floors file, without the rules that Prebid cannot use or has no room for."""
    unused = next((mark for mark in _DELIMITERS if not _holding(rules, mark).any()), None)
    delimiter = unused or min(_DELIMITERS, key=lambda mark: int(_holding(rules, mark).sum()))
    status = np.full(len(rules), KEPT, object)
    never_matched = _unusable(rules, delimiter, target) | _made_up(rules, header.fields)
    status[never_matched] = str(Code.UNUSABLE_KEY)
    usable = np.flatnonzero(status == KEPT)
    rules, first = _merge_cases(rules.take(status == KEPT))
    status[usable[~first]] = str(Code.CASE_COLLISION)
    kept = _within_limits(rules, header, delimiter, target)
    status[usable[first][~kept]] = str(Code.OVER_LIMIT)
    rules = rules.take(kept)
    return FloorsFile(_document(rules, header, delimiter), rules, status.tolist())


def floors_bytes(document: Any) -> bytes:
    """The floors file as JSON on one line, since hosts limit its size."""
    return json_bytes(document, indent=None)


def _holding(rules: Rules, text: str) -> Flags:
    """Flag the rules that have this text inside one of their keys."""
    found = [(key.str.contains(text, literal=True) & (key != ANY)).to_numpy() for key in rules.keys]
    return np.any(found, axis=0)


def _unusable(rules: Rules, delimiter: str, target: Target) -> Flags:
    """Flag the rules whose keys the chosen Prebid could never match.

    A key cannot be empty or hold the delimiter. In Prebid.js it also cannot hold a `*` among other
    text, which is read as a wildcard, or be `__proto__`, which JavaScript objects reserve.
    """
    never = ["", "__proto__"] if target.is_page and rules.keys.width == 1 else [""]
    unusable = np.any([key.is_in(never).to_numpy() for key in rules.lowered], axis=0)
    return unusable | _holding(rules, delimiter) | (_holding(rules, ANY) & target.is_page)


def _made_up(rules: Rules, fields: Sequence[str]) -> Flags:
    """Flag the rules for ad unit codes that were generated for one page view and will not recur.

    None is flagged in a table with several arms, whose auction counts cover just one tuning round.
    """
    if rules.auctions is None or rules.floors.shape[1] > 1 or "adUnitCode" not in fields:
        return np.zeros(len(rules), bool)
    return seen_once(rules.keys.to_series(list(fields).index("adUnitCode")), rules.auctions)


def _merge_cases(rules: Rules) -> tuple[Rules, Flags]:
    """Merge rules whose keys differ only in case, keeping the lowest floor.

    Also returns which of the given rules were kept.
    """
    group = rules.lowered.select(pl.struct(pl.all()).rank("dense") - 1).to_series().to_numpy()
    order = np.lexsort((np.nanmin(rules.floors, axis=1), group))
    first = np.zeros(len(rules), bool)
    first[order[np.unique(group[order], return_index=True)[1]]] = True
    if rules.auctions is not None:
        rules = replace(rules, auctions=np.bincount(group, rules.auctions)[group])
    return rules.take(first), first


def _within_limits(rules: Rules, header: FloorsHeader, delimiter: str, target: Target) -> Flags:
    sizes, spare = np.zeros(len(rules), np.int64), math.inf
    if target.max_kb is not None:
        least = _document(rules.take(rules.is_catch_all), header, delimiter)
        spare = 1000 * target.max_kb - len(floors_bytes(least))
        require(spare >= 0, f"even the catch-all rule alone takes over {target.max_kb} KB")
        sizes = _entry_bytes(rules, delimiter)
        sizes[rules.is_catch_all] = 0
    return rules_to_keep(rules, sizes, target.max_rules or math.inf, spare)


def _entry_bytes(rules: Rules, delimiter: str) -> Ints:
    """The number of bytes that each rule adds to the file, over all arms."""
    keys = _written_keys(rules, delimiter)
    key_bytes = keys.str.len_bytes().to_numpy().astype(np.int64) + len('""')
    escaped = np.flatnonzero(keys.str.contains(r'[^ -~]|["\\]').to_numpy())
    key_bytes[escaped] = [len(floors_bytes(key)) - 1 for key in keys.gather(escaped)]
    distinct, place = np.unique(rules.floors.ravel(), return_inverse=True)
    floor_bytes = np.array([len(repr(floor)) for floor in distinct.tolist()])[place]
    each = key_bytes[:, None] + floor_bytes.reshape(rules.floors.shape) + len(": , ")
    return (each * ~np.isnan(rules.floors)).sum(axis=1)


def _written_keys(rules: Rules, delimiter: str) -> pl.Series:
    """Join each rule's values into its key in the floors file, in lower case.

    A value that is not ASCII keeps its case, since Prebid's implementations lower it differently.
    """
    is_ascii = pl.all().str.len_bytes() == pl.all().str.len_chars()
    parts = rules.keys.select(
        pl.when(is_ascii).then(pl.all().str.to_lowercase()).otherwise(pl.all())
    )
    return parts.select(pl.concat_str(pl.all(), separator=delimiter)).to_series()


def _document(rules: Rules, header: FloorsHeader, delimiter: str) -> dict[str, Any]:
    keys, groups = _written_keys(rules, delimiter).to_list(), []
    by_arm = rules.floors.T.tolist()
    for arm, version, floors in zip(header.arms, header.versions, by_arm, strict=True):
        values = {k: floor for k, floor in zip(keys, floors, strict=True) if not math.isnan(floor)}
        digest = hashlib.sha256(json.dumps([header.fields, values]).encode()).hexdigest()
        groups.append(
            {
                "modelWeight": arm.weight,
                "modelVersion": version or f"reservekit-{digest[:10]}",
                "schema": {"fields": list(header.fields), "delimiter": delimiter},
                "values": values,
                "default": values[delimiter.join(ANY * len(header.fields))],
            }
        )
    return {
        "floorsSchemaVersion": 2,
        "currency": header.currency,
        "floorProvider": "reservekit",
        **({} if header.skip_rate is None else {"skipRate": header.skip_rate}),
        "modelGroups": groups,
    }
