"""Reading any Prebid floors file as a reserve table, and rounding a reserve to a Prebid floor."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

import polars as pl

from reservekit.core.errors import InputError, quoted
from reservekit.core.warnings import Code, Notice
from reservekit.market.arm_labels import ARMS, read_label
from reservekit.market.auctions import ANY

_PLACES = 4
_WRAPPERS = ("ext", "prebid", "floors", "data")
_MARKS = re.compile(rb'(?i)"(?:modelGroups|floorsSchemaVersion)"\s*:|"schema"\s*:\s*\{')
_SETTINGS = (
    *("floorsSchemaVersion", "modelGroups", "modelWeight", "modelVersion", "currency", "skipRate"),
    *("floorMin", "floorMinCur", "schema", "fields", "delimiter", "values", "default"),
)
_SPELLINGS = {name.lower(): name for name in (*_WRAPPERS, *_SETTINGS)}
_OWN_COLUMNS = ("reserve", "mechanism", "auctions", "arm", "share", "round")

Json = Mapping[str, object]


@dataclass(frozen=True)
class FloorsRead:
    """A Prebid floors file, read as a table.

    `frame` has `reserve` and a column for each field that a rule uses. Several model groups (arms)
    add `arm`, `share` and, if their names give one, `round`. `skipped` maps each arm to the share
    of its pages that get no floor. With only one group, its key is None.
    """

    frame: pl.DataFrame
    currency: str
    notices: tuple[Notice, ...]
    skipped: Mapping[str | None, float]


@dataclass(frozen=True)
class _Group:
    name: str
    weight: float
    fields: list[str]
    rules: dict[tuple[str, ...], float]
    currency: str
    dropped: list[str]
    skipped: float


def round_down(reserve: float, scale: float = 1.0) -> float:
    """Round a reserve down to the four decimal places that Prebid keeps: 0.29 stays 0.29.

    Prebid would round up. An optimal reserve equals some bid, so rounding up would block that bid.
    """
    steps = math.floor((Decimal(repr(reserve)) * Decimal(repr(scale))).scaleb(_PLACES))
    return float(Decimal(steps).scaleb(-_PLACES))


def may_be_floors(text: bytes) -> bool:
    return bool(_MARKS.search(text))


def read_floors(document: bytes | Json, name: str) -> FloorsRead | None:
    """Read a Prebid floors file, or return None if the JSON is not one.

    The rules may be at the top level, or nested in the settings of a web page or a bid request.
    """
    try:
        outer = json.loads(document) if isinstance(document, bytes) else document
    except (ValueError, RecursionError) as error:
        raise _malformed(name, f"it is not valid JSON: {error}") from None
    layers = [_spelt(outer)] if isinstance(outer, Mapping) else []
    for wrapper in _WRAPPERS:
        if layers and isinstance(inner := layers[-1].get(wrapper), Mapping):
            layers.append(_spelt(inner))
    if not layers or not {"modelGroups", "schema", "floorsSchemaVersion"} & layers[-1].keys():
        return None
    shared = {key: value for layer in layers for key, value in layer.items()}
    listed = shared.get("modelGroups", [{}])
    if not isinstance(listed, list) or not listed or not all(type(g) is dict for g in listed):
        raise _malformed(name, "its modelGroups are not a list of groups")
    # An inner setting overrides an outer one, except that a floorMin beside `data` always wins.
    around = layers[-2] if layers[1:] and "data" in layers[-2] else {}
    least = {key: around.get(key) for key in ("floorMin", "floorMinCur") if "floorMin" in around}
    groups = [_group(shared | _spelt(own) | least, at, name) for at, own in enumerate(listed, 1)]
    currencies = {group.currency for group in groups}
    if len(currencies) > 1:
        raise InputError(f"{name} has more than one currency", "Convert to one.")
    dropped = list(dict.fromkeys(key for group in groups for key in group.dropped))
    notices = [_dropped_notice(name, dropped)] if dropped else []
    if not (groups := [group for group in groups if group.weight > 0]):
        raise _malformed(name, "no group has a weight")
    arms, _ = _arms([group.name for group in groups])
    skipped = {arm if arms[1:] else None: g.skipped for arm, g in zip(arms, groups, strict=True)}
    return FloorsRead(_frame(groups, name), currencies.pop(), tuple(notices), skipped)


def _spelt(settings: Json) -> dict[str, object]:
    """Give known keys the letter case that Prebid.js needs. Prebid Server accepts any case."""
    return {_SPELLINGS.get(str(key).lower(), key): settings[key] for key in settings} | {
        key: settings[key] for key in _SPELLINGS.values() if key in settings
    }


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _group(group: Json, number: int, name: str) -> _Group:
    """Parse one model group (an arm's floor rules), dropping malformed rules as Prebid.js does."""
    schema, values = group.get("schema") or {}, group.get("values", {})
    schema = _spelt(schema) if isinstance(schema, Mapping) else schema
    fields = schema.get("fields", []) if isinstance(schema, Mapping) else None
    if not isinstance(schema, Mapping) or not isinstance(fields, list):
        raise _malformed(name, "its schema has no list of fields")
    if not all(isinstance(f, str) for f in fields) or len(set(fields)) < len(fields):
        raise _malformed(name, "its fields are not distinct names")
    if not isinstance(values, Mapping) or (values and not fields):
        raise _malformed(name, "its values are not rules for the fields of a schema")
    delimiter, currency = str(schema.get("delimiter") or "|"), _currency(group.get("currency"))
    least = _price(group.get("floorMin") or 0, "floorMin", name)
    if least and _currency(group.get("floorMinCur") or currency) != currency:
        raise InputError(f"{name} has its floorMin in another currency", "Convert it.")
    rules, dropped = dict[str, tuple[tuple[str, ...], float]](), []
    catch_all, default = delimiter.join(ANY * len(fields)), group.get("default")
    if default is not None and not _is_number(default):
        dropped.append("default")
    elif default is not None and values.get(catch_all) is None:
        _price(default, "default", name)
        values = {**values, catch_all: default}
    for key, value in values.items():
        parts = tuple(key.split(delimiter)) if fields else ()
        if len(parts) != len(fields) or not (value is None or _is_number(value)):
            dropped.append(key)
        else:  # Prebid ignores case, and of two rules that are then alike it keeps the last.
            floor = 0.0 if value is None else max(_price(value, key, name), least)
            rules[key.lower()] = parts, floor
    if not rules:
        raise _malformed(name, "a group has no rule that Prebid could use, and no default")
    weight = _price(group.get("modelWeight", 1), "modelWeight", name)
    version = str(group.get("modelVersion") or f"group {number}")
    skipped = _skipped(group.get("skipRate"))
    return _Group(version, weight, fields, dict(rules.values()), currency, dropped, skipped)


def _skipped(percent: object) -> float:
    """Convert Prebid's `skipRate` percentage to a fraction. As in Prebid, a non-number gives 0."""
    is_number = re.fullmatch(r"\d+(\.\d*)?", str(percent))
    return min(float(str(percent)) / 100, 1.0) if is_number else 0.0


def _frame(groups: Sequence[_Group], name: str) -> pl.DataFrame:
    used = {
        f for g in groups for at, f in enumerate(g.fields) if any(k[at] != ANY for k in g.rules)
    }
    fields = [f for f in dict.fromkeys(f for group in groups for f in group.fields) if f in used]
    if taken := used & set(_OWN_COLUMNS):
        raise _malformed(name, f"its field {quoted(taken.pop())} is a column of every table")
    arms, number = _arms([group.name for group in groups])
    total, frames = sum(group.weight for group in groups), []
    for group, arm in zip(groups, arms, strict=True):
        own = dict(zip(group.fields, zip(*group.rules, strict=True), strict=True))
        keys = [pl.Series(f, own.get(f, [ANY] * len(group.rules)), pl.String) for f in fields]
        frame = pl.DataFrame([*keys, pl.Series("reserve", list(group.rules.values()), pl.Float64)])
        if len(groups) > 1:
            frame = frame.with_columns(arm=pl.lit(arm), share=pl.lit(group.weight / total))
        frames.append(frame if number is None else frame.with_columns(round=pl.lit(number)))
    return pl.concat(frames)


def _arms(versions: list[str]) -> tuple[list[str], int | None]:
    """Parse arm names and a round number from model versions such as `low-7` and `high-7`.

    Names of any other form are kept as they are, with no round.
    """
    labels = [label for label in map(read_label, versions) if label]
    if 1 < len(versions) == len({label.arm for label in labels}):
        rounds = {
            label.numbers[0] if label.numbers and label.is_plain else None for label in labels
        }
        return [ARMS[label.arm] for label in labels], rounds.pop() if len(rounds) == 1 else None
    if len(set(versions)) < len(versions):
        return [f"{version} ({at})" for at, version in enumerate(versions, 1)], None
    return versions, None


def _price(value: object, key: str, name: str) -> float:
    try:
        price = float(value) if isinstance(value, int | float | str) else math.nan
    except (ValueError, OverflowError):
        price = math.nan
    if isinstance(value, bool) or not 0 <= price <= 1e50:
        raise _malformed(name, f"{quoted(key)} has {quoted(json.dumps(value))} for a number")
    return price


def _currency(code: object) -> str:
    return str(code or "USD").upper()


def _malformed(name: str, cause: str) -> InputError:
    return InputError(f"{name} is no usable Prebid floors file: {cause}", "Mend the file.")


def _dropped_notice(name: str, keys: Sequence[str]) -> Notice:
    return Notice(
        Code.UNUSABLE_KEY,
        f"In {name}, {len(keys):,} rules such as {quoted(keys[0])} lack a part for some field, "
        "or have a floor that is not a JSON number. Prebid.js ignores them, and so they were left "
        "out.",
    )
