"""The job `export_prebid`, which turns a reserve table into a Prebid floors file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.artifacts.prebid.targets import TARGETS, Target, choose_fields, in_server_terms
from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views.summary import common_view
from reservekit.core.errors import InputError, quoted, require
from reservekit.core.warnings import Code, Notice
from reservekit.exporters.prebid.floors_file import (
    KEPT,
    FloorsFile,
    FloorsHeader,
    floors_bytes,
    floors_file,
)
from reservekit.exporters.prebid.model_versions import model_versions
from reservekit.exporters.prebid.options import Exported, PrebidOptions, PrebidReport
from reservekit.exporters.prebid.rules import Arm, Rules, table_rules
from reservekit.exporters.prebid.warnings import export_notices
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves
from reservekit.logs.options import LogOptions
from reservekit.market.auctions import ANY
from reservekit.market.log import changes_currency

_FIELD_OF_A_LONE_RESERVE = "mediaType"
_LEAST_FLOOR = 0.0001
_LIMITS = ("max_rules", "max_kb", "max_fields")


@job(PrebidOptions)
def export_prebid(options: PrebidOptions) -> Result:
    """Turn a table into a Prebid price floors file.

    `field` maps columns to Prebid fields, as a mapping or as `COL=FIELD` texts.

    Returns
    -------
    Result
        `model` is the floors file, which `json.dump` saves.

        `table` has a row for each rule and arm: the Prebid fields, `arm` if there are arms,
        `floor`, `served` (the floor that its auctions get from the file) and `status` (`kept`, or
        why it was dropped). `report["output"]` has the file's fields, rules and size.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> table = pl.DataFrame({"slot": ["top", "*"], "reserve": [2.0, 0.5]})
    >>> floors = reservekit.export_prebid(table, field={"slot": "adUnitCode"}).model
    >>> floors["modelGroups"][0]["values"]["top"]
    2.0
    """
    host = TARGETS[options.target]
    limits = {name: getattr(options, name) or getattr(host, name) for name in _LIMITS}
    host, named = replace(host, **limits), _named_fields(options.field)
    reading, mechanism = LogOptions.within(options), options.mechanism
    loaded = load_reserves(options.reserves, reading, mechanism, arms=True)
    table = loaded.table("export-prebid")
    require(
        table.mechanism != "lazy" or not table.personalised,
        f"{loaded.name} has lazy reserves, and Prebid removes low bids before it picks the winner",
        "Fit with optimize-eager-lp, or check this table with evaluate --mechanism eager and then "
        "pass --mechanism eager here.",
    )
    _require_own_floors(loaded, options, host)
    fields = choose_fields(table.keys, named, options.custom_field, host)
    if "mediaType" in fields and not host.is_page:
        table = in_server_terms(table, table.keys[fields.index("mediaType")])
    rules, arms = table_rules(table, loaded.name, float(options.price_scale), host)
    require(math.isfinite(np.nanmax(rules.floors)), "--price-scale makes a floor infinite")
    versions, misread = model_versions(options.model_version, arms, table, loaded.name)
    fields = fields or [_FIELD_OF_A_LONE_RESERVE]
    if options.imp_floor_min:
        rules, fields = _heeding_floor_min(rules, fields, host)
    currency, relabelled = _currency(table.currency, options)
    skip_rate = None if options.skip_rate is None else int(options.skip_rate)
    header = FloorsHeader(fields, arms, currency, skip_rate, versions)
    written = floors_file(rules, header, host)
    listed = _listed(rules, written, fields, arms)
    settings = {
        **options.values("decimal"),
        "reserves": loaded.name,
        "field": dict(zip(table.keys, fields, strict=False)),
        "skip_rate": skip_rate or 0,
        "currency": currency,
        "mechanism": table.mechanism,
        **limits,
    }
    groups = written.document["modelGroups"]
    output: Exported = {
        "fields": fields,
        "delimiter": groups[0]["schema"]["delimiter"],
        "rules": len(written.rules),
        "dropped_rules": len(rules) - len(written.rules),
        "bytes": len(floors_bytes(written.document)),
        "model_groups": [
            {"version": g["modelVersion"], "weight": g["modelWeight"], "catch_all": g["default"]}
            for g in groups
        ],
        "skipped_share": host.skipped_share(skip_rate or 0),
    }
    notices = [
        *loaded.notices,
        relabelled,
        *export_notices(table, rules, written, header, host),
        misread,
    ]
    report: PrebidReport = {
        **heading("export-prebid", settings, notices),
        "output": output,
        "dropped": [],
    }
    # There may be a million of these, and they are in JSON's own types already.
    names, dropped = listed.columns, listed.filter(listed["status"] != KEPT)
    cells = zip(*(column.to_list() for column in dropped), strict=True)
    rows = [dict(zip(names, row, strict=True)) for row in cells]
    return Result(listed, public_report(report) | {"dropped": rows}, written.document)


def file_bytes(result: Result) -> bytes:
    return floors_bytes(result.model)


@view_for("export-prebid")
def prebid_view(output: JobOutput[PrebidReport]) -> View:
    view, file = common_view(output.report), output.report["output"]
    settings = output.report["settings"]
    view.say(
        f"Rules by {', '.join(file['fields'])}: {file['rules']:,} written, "
        f"{file['dropped_rules']:,} dropped, in {file['bytes']:,} bytes"
    )
    for group in file["model_groups"]:
        catch_all = f"{group['catch_all']:.14g} {settings['currency']}"
        view.say(f"Model group {group['version']}: weight {group['weight']}, catch-all {catch_all}")
    if skipped := file.get("skipped_share"):
        view.say(f"{100 * skipped:.3g}% of auctions get no floor")
    if settings["target"] != "js" and "adUnitCode" in file["fields"]:
        view.say(
            "On the server, adUnitCode is the gpid, else the tagid, pbadslot or stored request"
        )
    return view


def _require_own_floors(loaded: Loaded, options: PrebidOptions, host: Target) -> None:
    if loaded.on_top is None or options.imp_floor_min:
        return
    holder = "ad unit's ortb2Imp" if host.is_page else "impression's imp[]"
    raise InputError(
        f"{loaded.name} earns what was claimed only on top of each auction's own floor in "
        f"{quoted(loaded.on_top.column)}, and a floors file would replace that floor",
        f"Put that floor in each {holder}.ext.prebid.floors.floorMin, and pass --imp-floor-min. Or "
        "fit again with --by on the columns that those floors follow.",
    )


def _heeding_floor_min(rules: Rules, fields: list[str], host: Target) -> tuple[Rules, list[str]]:
    """Rewrite the rules so that Prebid applies each impression's minimum floor, `floorMin`.

    Prebid Server in Go ignores it under a rule of 0, so such rules are raised slightly. Prebid.js
    caches floors by field values, so `adUnitCode` is added to keep ad units' minimums apart.
    """
    if not host.is_page:
        return replace(rules, floors=np.maximum(rules.floors, _LEAST_FLOOR)), fields
    if "adUnitCode" in fields:
        return rules, fields
    keys = rules.keys.with_columns(pl.lit(ANY).alias(str(len(fields))))
    return replace(rules, keys=keys), [*fields, "adUnitCode"]


def _currency(own: str | None, options: PrebidOptions) -> tuple[str, Notice | None]:
    """Choose the floors file's currency, and warn if that relabels prices without converting."""
    given, converted = (options.currency or "").upper(), changes_currency(options.price_scale)
    if own is None or (given and converted) or given == own:
        return given or "USD", None
    if given:
        message = f"The table is in {own}, and its reserves were labelled {given} unconverted."
        return given, Notice(Code.OTHER_CURRENCY, message)
    if not converted:
        return own, None
    raise InputError(
        f"--price-scale {options.price_scale:.12g} is not a power of ten, so the floors may no "
        f"longer be in {own}, the table's currency",
        f"Pass --currency {own} if they still are. If the scale is an exchange rate, name the "
        f"currency that it gives, as in --currency {'EUR' if own == 'USD' else 'USD'}.",
    )


def _named_fields(given: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    if isinstance(given, Mapping):
        return dict(given)
    named: dict[str, str] = {}
    for pair in given:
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
    """Tabulate each rule by arm: the floor asked for, and the one that the written file gives."""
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
