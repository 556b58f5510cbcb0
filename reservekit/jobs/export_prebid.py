"""`export-prebid`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from reservekit.artifacts.exports.prebid.floors_file import (
    KEPT,
    FloorsFile,
    FloorsHeader,
    floors_bytes,
    floors_file,
)
from reservekit.artifacts.exports.prebid.rules import Arm, Rules, table_rules
from reservekit.artifacts.exports.prebid.targets import TARGETS, Target, choose_fields
from reservekit.artifacts.exports.prebid.warnings import export_notices
from reservekit.artifacts.report.document import build_report
from reservekit.core.errors import quoted, require, require_choice
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import Reserves, load_reserves
from reservekit.logs.options import LogOptions

_FIELD_OF_A_LONE_RESERVE = "mediaType"


def export_prebid(
    reserves: Reserves,
    *,
    target: Literal["js", "go", "java"] = "js",
    field: Mapping[str, str] | Sequence[str] = (),
    custom_field: Sequence[str] = (),
    skip_rate: float = 0,
    currency: str = "USD",
    price_scale: float = 1.0,
    model_version: str | None = None,
    mechanism: Literal["single", "eager", "first-price"] | None = None,
    max_rules: int | None = None,
    max_kb: int | None = None,
    max_fields: int | None = None,
    decimal: str | None = None,
) -> Result:
    """A Prebid price floors file, as the result's `model`. `json.dumps` makes it the file.

    `field` maps columns to Prebid fields, as a mapping or as `COL=FIELD` texts. The table has a
    row for each rule and arm: the Prebid fields, `arm` if there are arms, `floor`, `served` (the
    floor that its auctions meet under the file) and `status` (`kept`, or why it was dropped).
    """
    limits = {"max_rules": max_rules, "max_kb": max_kb, "max_fields": max_fields}
    host = _target(target, limits)
    _check_header(skip_rate, currency)
    named = _named_fields(field)
    custom = [custom_field] if isinstance(custom_field, str) else list(custom_field)
    reading = LogOptions(price_scale=price_scale, decimal=decimal)
    loaded = load_reserves(reserves, reading, mechanism, assumed="eager", arms=True)
    table = loaded.table("export-prebid")
    require(
        table.mechanism != "lazy" or not table.personalised,
        f"{loaded.name} has lazy reserves, and Prebid removes low bids before it picks the winner",
        "Fit with optimize-eager-lp, or check this table with evaluate --mechanism eager and then "
        "pass --mechanism eager here.",
    )
    rules, arms = table_rules(table, loaded.name, float(price_scale))
    require(math.isfinite(np.nanmax(rules.floors)), "--price-scale makes a floor infinite")
    require(
        model_version is None or arms[0].name is None,
        f"--model-version cannot go with {loaded.name}, whose arms name the model groups",
    )
    fields = choose_fields(table.keys, named, custom, host) or [_FIELD_OF_A_LONE_RESERVE]
    header = FloorsHeader(fields, arms, currency.upper(), int(skip_rate), model_version)
    written = floors_file(rules, header, host)
    listed = _listed(rules, written, fields, arms)
    settings = {
        "reserves": loaded.name,
        "target": target,
        "field": dict(zip(table.keys, fields, strict=False)),
        "custom_field": custom,
        "skip_rate": header.skip_rate,
        "currency": header.currency,
        "price_scale": price_scale,
        "model_version": model_version,
        "mechanism": table.mechanism,
        **{name: getattr(host, name) for name in limits},
    }
    groups = written.document["modelGroups"]
    output = {
        "fields": fields,
        "delimiter": groups[0]["schema"]["delimiter"],
        "rules": len(written.rules),
        "dropped_rules": len(rules) - len(written.rules),
        "bytes": len(floors_bytes(written.document)),
        "model_groups": [
            {"version": g["modelVersion"], "weight": g["modelWeight"], "catch_all": g["default"]}
            for g in groups
        ],
    }
    report = build_report(
        "export-prebid",
        settings,
        {"output": output, "dropped": listed.filter(listed["status"] != KEPT).to_dicts()},
        notices=[*loaded.notices, *export_notices(table, rules, written, header, host)],
    )
    return Result(listed, report, written.document)


def _target(name: str, limits: Mapping[str, int | None]) -> Target:
    require_choice("--target", name, TARGETS)
    host = TARGETS[name]
    for limit, most in limits.items():
        require(most is None or most >= 1, f"--{limit.replace('_', '-')} must be at least 1")
    return replace(
        host,
        max_rules=limits["max_rules"] or host.max_rules,
        max_kb=limits["max_kb"] or host.max_kb,
        max_fields=limits["max_fields"] or host.max_fields,
    )


def _check_header(skip_rate: float, currency: str) -> None:
    require(
        0 <= skip_rate <= 100 and skip_rate == int(skip_rate),
        "--skip-rate must be a whole percentage from 0 to 100",
        "For one auction in twenty, pass 5.",
    )
    require(
        re.fullmatch("[A-Za-z]{3}", currency) is not None,
        f"--currency cannot be {quoted(currency)}",
        "Give a three-letter code such as EUR.",
    )


def _named_fields(given: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    if isinstance(given, Mapping):
        return dict(given)
    named: dict[str, str] = {}
    for pair in [given] if isinstance(given, str) else given:
        column, _, field = pair.rpartition("=")
        require(
            bool(column and field),
            f"--field cannot be {quoted(pair)}",
            "Write COL=FIELD, as in slot=adUnitCode.",
        )
        require(column not in named, f"--field names {quoted(column)} twice")
        named[column] = field
    return named


def _listed(
    rules: Rules, written: FloorsFile, fields: Sequence[str], arms: Sequence[Arm]
) -> pl.DataFrame:
    row, arm = np.nonzero(~np.isnan(rules.floors))
    own = {
        "arm": pl.Series([each.name for each in arms], dtype=pl.String).gather(arm),
        "floor": rules.floors[row, arm],
        "served": written.rules.floors_for(rules)[row, arm],
        "status": pl.Series(written.status).gather(row),
    }
    for name in fields:
        require(name not in own, f"--custom-field cannot be {name!r}, a column of the result")
    if arms[0].name is None:
        del own["arm"]
    return pl.DataFrame({**dict(zip(fields, rules.keys[row], strict=True)), **own})
