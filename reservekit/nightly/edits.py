"""Notices that an operator has edited a served file, and carries the edit forward.

A few changed floors become pins in `overrides.csv`. A table that gives everyone the control's
floors becomes a pause. After any other edit, the job leaves the files alone until it is resumed.
"""

import os
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.artifacts.prebid.floors import round_down
from reservekit.core.arrays import Floats
from reservekit.core.errors import InputError, UsageError, counted, first_few, quoted
from reservekit.core.warnings import Code, Notice
from reservekit.live.overrides import with_pins
from reservekit.market.policies.matching import overlaps, widened
from reservekit.market.policies.table import ReserveTable
from reservekit.nightly import folder, serving
from reservekit.nightly.folder import BEFORE, OVERRIDES, JobState, content_of, digest
from reservekit.nightly.serving import CONTROL, read_arms
from reservekit.nightly.steps import Steps, table_bytes

_MOST_PINS, _MOST_PINNED = 3, 0.5
"""An edit becomes pins if it changes at most this many rows, or at most this share of them."""


def with_edits_taken(steps: Steps, state: JobState) -> JobState:
    """Act on any hand edit of the served files, say what was done, and return the new state."""
    if state.hold == "edited" or not (names := serving.edited_files(state)):
        return state
    if not state.table:
        return state.held("edited").saved()
    said = f"{' and '.join(names)} {'was' if len(names) == 1 else 'were'} edited by hand."
    with suppress(InputError, UsageError):  # A file that cannot be read is left as it is.
        edited = {name: read_arms(name, content_of(name) or b"") for name in names}
        stored = folder.table_files(state.table)
        made = read_arms(name := serving.arms_file(steps), stored[name])
        if all(_serves_the_control(steps, each, made) for each in edited.values()):
            steps.warn(Notice(Code.JOB_FILES, f"{said} Everyone gets the control's floors."))
            return serving.serve(steps, state if state.is_paused else state.held("paused"))
        if not state.is_paused and (pinned := _pinned(steps, state, edited)) is not None:
            if pinned:
                kept = f"The job has pinned {first_few(pinned, 3)} in {OVERRIDES}"
                remedy = f"Delete {counted(len(pinned), 'row')} there to let the job choose again."
                steps.warn(Notice(Code.JOB_FILES, f"{said} {kept}. {remedy}"))
            return serving.serve(steps, replace(state, steered=state.steered or bool(pinned)))
    return state.held("edited").saved()


def _floors(table: ReserveTable, keys: pl.DataFrame) -> Floats:
    return table.reserves_for(keys, max(keys.height, 1))


def _keys_of_both(one: ReserveTable, other: ReserveTable, by: list[str]) -> pl.DataFrame:
    if not {*one.keys, *other.keys} <= set(by):
        raise InputError("the table has other keys than the job", "")
    return overlaps(widened(one.frame, by), widened(other.frame, by)) if by else pl.DataFrame()


def _serves_the_control(steps: Steps, edited: ReserveTable, made: ReserveTable) -> bool:
    """Test whether every arm of an edited table that gets traffic has the control's floors."""
    controls, by = [serving.control_alone(made)], serving.segment_columns(steps)
    if steps.first_price:  # The control has these floors, with a negligible one in place of 0.
        controls.append(read_arms(BEFORE, content_of(BEFORE) or b""))

    def is_control(table: ReserveTable, control: ReserveTable) -> bool:
        if table.keys and not set(table.keys) <= set(by):  # A Prebid file has other names.
            return np.array_equal(
                np.unique(table.reserves), np.unique([*map(round_down, control.reserves.tolist())])
            )
        keys = _keys_of_both(table, control, by)
        return np.array_equal(_floors(table, keys), _floors(control, keys))

    served = [arm.table for arm in edited.arms if arm.share > 0]
    return all(any(is_control(table, control) for control in controls) for table in served)


def _pinned(steps: Steps, state: JobState, edited: dict[str, ReserveTable]) -> list[str] | None:
    """Write the changed floors to `overrides.csv` as pins, and describe each.

    Return None, and write nothing, if pins would not give exactly the floors that were typed.
    """
    by, written = serving.segment_columns(steps), serving.tables_to_serve(steps, state)
    pins: dict[tuple[str, ...], float] = {}
    pairs = []
    for name, table in edited.items():
        if name not in written:
            return None
        before, after = read_arms(name, written[name]).arms, table.arms
        if {(arm.name, arm.share) for arm in before} != {(arm.name, arm.share) for arm in after}:
            return None
        typed_arms = {arm.name: arm for arm in after}
        for old, new in ((arm, typed_arms[arm.name]) for arm in before):
            keys = _keys_of_both(old.table, new.table, by)
            typed = _floors(new.table, keys)
            changed = np.flatnonzero(_floors(old.table, keys) != typed).tolist()
            is_few = len(changed) <= max(_MOST_PINS, _MOST_PINNED * len(typed))
            if changed and (old.name == CONTROL or not is_few):
                return None
            if steps.first_price or old.name != "low":  # A test arm must not set the main floor.
                pins |= {keys.row(row) if by else (): float(typed[row]) for row in changed}
            pairs.append((old.table, keys, typed, changed))
    if not pins:
        return None if any(changed for *_, changed in pairs) else []
    if any(digest(written[name]) != state.served[name] for name in edited):
        return None  # The overrides have changed too, so a difference may not be the edit's.
    rows = with_pins(OVERRIDES if os.path.lexists(OVERRIDES) else pl.DataFrame(), by, pins)
    overrides = serving.overrides_in(steps, rows)
    for old_table, keys, typed, changed in pairs:
        # The other arms follow a pin. Other rows must not, as they would follow one with `*`.
        free = [
            row for row in range(len(typed)) if row in changed or (by and keys.row(row) not in pins)
        ]
        pinned = _floors(serving.with_overrides(steps, old_table, overrides), keys)
        if (pinned != typed)[free].any():
            return None
    folder.write_changed({OVERRIDES: table_bytes(rows)})
    return [f"{quoted(' / '.join(key) or '*')} at {pin:g}" for key, pin in pins.items()]
