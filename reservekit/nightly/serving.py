"""Writes and publishes the files that the ad server reads, from the job's table and state."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from reservekit.artifacts.prebid.targets import TARGETS
from reservekit.artifacts.write.atomic import Outputs
from reservekit.core.arrays import Floats
from reservekit.core.errors import UsageError, quoted
from reservekit.exporters.prebid.export import export_prebid, file_bytes
from reservekit.exporters.prebid.options import PrebidOptions
from reservekit.jobs.diff import diff
from reservekit.jobs.options.shared import PriceRange
from reservekit.jobs.publish import publish
from reservekit.jobs.steps.guardrails import price_range
from reservekit.jobs.steps.load_reserves import load_reserves
from reservekit.jobs.steps.serving import load_minimums
from reservekit.live.overrides import Overrides, load_overrides
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import folded, split_names
from reservekit.logs.stores.files import MemoryFile
from reservekit.market.limits import Limits
from reservekit.market.policies.table import ReserveTable
from reservekit.nightly import folder
from reservekit.nightly.folder import ARMS, BEFORE, FLOORS, OVERRIDES, JobState, content_of, digest
from reservekit.nightly.steps import CONFIG, Step, Steps, table_bytes
from reservekit.solvers.guardrails import held_to_minimums

CONTROL = "control"


def fitting_step(steps: Steps) -> Step:
    return steps["tune-fpa" if steps.first_price else "optimize-single"]


def arms_file(steps: Steps) -> str:
    """Return the name of the table that has every arm."""
    return FLOORS if steps.first_price else ARMS


def floors_file(steps: Steps) -> str | None:
    """Return the path of the job's Prebid floors file, or None if it exports none."""
    export = steps["export-prebid"]
    return export.path("output") if export.has_section else None


def read_arms(name: str, content: bytes) -> ReserveTable:
    """Read a table from its bytes. It may have several arms."""
    return load_reserves(MemoryFile(name, data=content), LogOptions(), arms=True).table(name)


def has_same_floors(one: int, other: int) -> bool:
    """Test whether two stored tables differ only in their counts of auctions and their round."""
    frames = [read_arms(FLOORS, folder.table_files(each)[FLOORS]).frame for each in (one, other)]
    first, second = (frame.drop("auctions", "round", strict=False) for frame in frames)
    return first.equals(second)


def segment_columns(steps: Steps) -> list[str]:
    """Return the job's `by` columns. A name with a comma is one column if the table has it."""
    by, in_use = LogOptions.of({"by": fitting_step(steps).keywords.get("by")}).by, []
    if any("," in name for name in by) and (numbers := folder.table_numbers()):
        in_use = read_arms(FLOORS, folder.table_files(numbers[-1])[FLOORS]).keys
    return list(split_names(by, in_use))


def _limits(steps: Steps) -> Limits:
    keywords = fitting_step(steps).keywords
    return price_range(PriceRange.of({name: keywords.get(name) for name in PriceRange.declared}))


def overrides_in(steps: Steps, source: str | pl.DataFrame = OVERRIDES) -> Overrides:
    """Read the job's overrides. A job with no such file has none."""
    if isinstance(source, str) and not os.path.lexists(source):
        source = pl.DataFrame()
    return load_overrides(source, segment_columns(steps), _limits(steps))


def with_overrides(steps: Steps, table: ReserveTable, overrides: Overrides) -> ReserveTable:
    """Apply overrides to every arm but the control. Contracted minimums still hold."""
    keywords, by = fitting_step(steps).keywords, overrides.keys.columns
    loaded = load_minimums(keywords.get("min_reserves"), LogOptions(by=by), _limits(steps))
    minimums = loaded.policy.table if loaded else None
    none: Floats = np.full(len(overrides), np.nan)
    arms = []
    for arm in table.arms:
        # The control gets the same rows as the other arms, with its floors as they were.
        own = replace(overrides, low=none, high=none) if arm.name == CONTROL else overrides
        arms.append(held_to_minimums(own.applied_to(arm.table), minimums))
    frame = pl.concat(arm.frame for arm in arms)
    return replace(
        table, frame=frame.sort(pl.nth(range(len(by))), maintain_order=True) if by else frame
    )


def control_alone(table: ReserveTable) -> ReserveTable:
    """Return a table whose one arm is the control. With no such arm, `before.csv` stands in."""
    arms = {arm.name: arm.table for arm in table.arms}
    if (control := arms.get(CONTROL)) is None:
        control, before = next(iter(arms.values())), read_arms(BEFORE, content_of(BEFORE) or b"")
        floors = before.reserves_for(control.key_frame, control.frame.height)
        control = replace(control, frame=control.frame.with_columns(reserve=pl.Series(floors)))
    return replace(control, frame=control.frame.with_columns(arm=pl.lit(CONTROL), share=1.0))


def _fields(steps: Steps, keys: Sequence[str]) -> dict[str, list[str]]:
    """Return the export's `field` and `custom_field` for a table with these keys.

    A key that was added to `by`, and that Prebid has no field for, becomes a field of the page's.
    """
    options = PrebidOptions.of({**steps["export-prebid"].keywords, "reserves": FLOORS})
    pairs = {folded(pair.rpartition("=")[0]): pair for pair in options.field}
    known = {*pairs, *map(folded, [*TARGETS[options.target].fields, *options.custom_field])}
    return {
        "field": [pairs[folded(key)] for key in keys if folded(key) in pairs],
        "custom_field": [*options.custom_field, *(key for key in keys if folded(key) not in known)],
    }


def require_servable_keys(steps: Steps) -> None:
    """Refuse a key in `by` that Prebid would not know, since it then rejects the whole file."""
    if floors_file(steps) is None:
        return
    export, by = steps["export-prebid"].keywords, segment_columns(steps)
    custom = _fields(steps, by)["custom_field"]
    if custom != list(export.get("custom_field", ())):
        remedy = (
            "First define it on the page, in floors.additionalSchemaFields. Then put "
            f"`custom-field = {json.dumps(custom)}` under [export-prebid] in {CONFIG}."
        )
        is_page = export.get("target", "js") == "js"
        raise UsageError(
            f"Prebid has no field for the key {quoted(custom[-1])}, and would reject the floors",
            remedy if is_page else "Take it out of `by`.",
        )


def tables_to_serve(steps: Steps, state: JobState) -> dict[str, bytes]:
    """Return the job's tables as they are to be served now: paused, or with the overrides."""
    files = folder.table_files(state.table)
    if files and state.is_paused:
        control = control_alone(read_arms(name := arms_file(steps), files[name])).frame
        return {FLOORS: table_bytes(control.drop("arm", "share")), name: table_bytes(control)}
    if files and len(overrides := overrides_in(steps)):
        for name, content in files.items():
            files[name] = table_bytes(
                with_overrides(steps, read_arms(name, content), overrides).frame
            )
    return files


def serve(steps: Steps, state: JobState, changes_from: bytes | None = None) -> JobState:
    """Put a state into effect: save it, write the files to serve, and publish them.

    A file that is already right is not touched, and one that was edited is first copied to
    `undone/`. `changes.csv` compares the floors with `changes_from`, or if that is not given with
    those that they replace. The caller must hold the serving lock.
    """
    if state.hold == "edited" or not (files := tables_to_serve(steps, state)):
        return state.saved()
    old, more = content_of(FLOORS), {}
    if path := floors_file(steps):
        export, table = steps["export-prebid"], read_arms(FLOORS, files[FLOORS])
        exported = export_prebid(table.frame, **{**export.keywords, **_fields(steps, table.keys)})
        files[path], more = file_bytes(exported), export.files(exported, "output")
        if digest(files[path]) != state.served.get(path):
            steps.ended(exported.report)
    for name in (edited := edited_files(state)):
        folder.keep_copy(folder.UNDONE, name, content_of(name) or b"")
    if changes_from is not None or digest(files[FLOORS]) != state.served.get(FLOORS):
        earlier = changes_from or (None if FLOORS in edited else old) or content_of(BEFORE)
        more |= _changes(steps, earlier or files[FLOORS], files[FLOORS], state.steered)

    served = {name: digest(content) for name, content in files.items()}
    present = {name: digest(content_of(name) or b"") for name in files}
    if present != served:
        state = replace(state, served=served, replaced=present).saved()
    folder.write_changed(files | more)
    return _published(steps, replace(state, served=served, replaced=None).saved(), files)


def edited_files(state: JobState) -> list[str]:
    """List the served files whose content the job did not write."""
    found = {name: content_of(name) for name in state.served}
    return [
        name
        for name, content in found.items()
        if content is not None
        and digest(content) not in (state.served[name], (state.replaced or {}).get(name))
    ]


def _changes(steps: Steps, old: bytes, new: bytes, is_urgent: bool) -> dict[str, bytes]:
    """Return the files of `diff`. An operator's change does not wait for any log to be read."""
    step, tables = steps["diff"], (read_arms(FLOORS, each).frame for each in (old, new))
    keywords = {name: v for name, v in step.keywords.items() if name != "logs" or not is_urgent}
    found = diff(*tables, **keywords)
    steps.ended(found.report)
    return step.files(found)


def _published(steps: Steps, state: JobState, files: Mapping[str, bytes]) -> JobState:
    """Copy the served files to the place that the config names, unless they are there already."""
    keywords = steps["publish"].keywords
    if (place := keywords.get("to")) is None:
        return state
    names: Sequence[str] = keywords.get("files") or list(files)
    stamp = digest(repr((place, names, state.served)).encode())
    is_gone = Path(str(place)).is_dir() and not all(Path(str(place), n).exists() for n in names)
    if stamp == state.published and not is_gone:
        return state
    copies = publish(**{**keywords, "files": names})
    with Outputs() as outputs:
        for _, destination, content in copies.table.iter_rows():
            outputs.stage_bytes(destination, content)
        outputs.commit()
    return replace(state, published=stamp).saved()
