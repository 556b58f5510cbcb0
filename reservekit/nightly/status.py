"""Describes a job for its operator: what it serves, why it is held, and what it has earned."""

import json
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np
import polars as pl

from reservekit.artifacts.report.views.statement import statement_page
from reservekit.core.errors import InputError, shell_line
from reservekit.core.reports.first_price import TuningReport
from reservekit.core.reports.job import JobStatus
from reservekit.core.reports.live import MonitorReport
from reservekit.core.reports.shared import Report, WarningRecord
from reservekit.core.reports.statement import Hold, Statement
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.tools import JobOptions
from reservekit.live.ledger.ledger import Ledger
from reservekit.live.measurement.history import load_history
from reservekit.live.measurement.statement import statement_of
from reservekit.logs.options import LogOptions, Period
from reservekit.logs.reader import read_log
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.unmatched_keys import MisspeltKeys
from reservekit.nightly import folder, serving
from reservekit.nightly.folder import OVERRIDES, STATEMENT, JobState, content_of
from reservekit.nightly.reading import history_path
from reservekit.nightly.steps import Steps

_WHILE_HELD = {
    "paused": "The job is paused, so everyone gets the control's floors.",
    "paused-itself": "The job paused itself after a loss, so everyone gets the control's floors.",
    "rolled-back": "The job is holding the table that it was rolled back to.",
    "edited": (
        "A file that the job serves was edited by hand, so the job is leaving its files alone. "
        f"To keep a floor for good, put it in {OVERRIDES}."
    ),
}


def hold_notice(state: JobState) -> Notice | None:
    """Remind the operator that a job is making no new tables, and say how to end that."""
    if state.hold is None:
        return None
    command = shell_line(["reservekit", "job", "resume", str(Path.cwd())])
    resume = f"To let it set the floors again, run `{command}`."
    is_early = state.is_paused and not state.table
    why = "The job was paused before it made a table." if is_early else _WHILE_HELD[state.hold]
    return Notice(Code.JOB_HELD, f"{why} {resume}")


def overrides_notice(steps: Steps, ledger: Ledger) -> Notice | None:
    """Warn of overrides whose keys differ from the logs' only in case or punctuation."""
    if not len(overrides := serving.overrides_in(steps)) or not (by := overrides.keys.columns):
        return None
    latest = LogOptions(by=by, since="last-3d")
    log = read_log(ledger.view(), latest, either_kind=True, only_looks=True).log
    rows = pl.DataFrame([*overrides.keys, pl.Series("reserve", np.zeros(len(overrides)))])
    return MisspeltKeys.in_log(log, ReserveTable(rows, "single")).notice(OVERRIDES)


def _saved_report(steps: Steps, command: str) -> Report | None:
    with suppress(ValueError):
        return cast(Report, json.loads(content_of(steps[command].path("report")) or b""))
    return None


def _latest_warnings(steps: Steps) -> list[WarningRecord]:
    """Return the warnings that the last reports of `monitor` and of the fit had to give."""
    commands = ("monitor", serving.fitting_step(steps).command)
    reports = filter(None, (_saved_report(steps, command) for command in commands))
    return [each for report in reports for each in steps.worth_saying(report)]


def _statement(steps: Steps, options: JobOptions, state: JobState, place: str = ".") -> Statement:
    """Return the job's statement for the period in `options`. Its advice calls the job `place`."""
    report = cast("MonitorReport | None", _saved_report(steps, "monitor"))
    live = report["live"] if report else None
    hold = state.hold and Hold(kind=state.hold, since=state.held_since or "")
    codes = {each["code"] for each in _latest_warnings(steps)}
    tuned = (
        cast("TuningReport | None", _saved_report(steps, "tune-fpa")) if steps.first_price else None
    )
    if tuned and (total := tuned["learning"]["cumulative"]) and total["overstated"]:
        codes.add(str(Code.SPILLOVER))
    verdict = live["verdict"] if live else None
    if state.steered:  # The last logs may be from a pause, or from before the change.
        verdict = None if verdict == "unmeasured" else verdict
        codes -= {str(Code.UNEVEN_ARMS), str(Code.NO_CONTROL)}
    return statement_of(
        load_history(history_path(steps)),
        Period.of(options.since, options.until),
        live["prices"] if live else "each",
        verdict,
        hold,
        warnings=codes,
        folder=place,
        has_failed=state.last_error is not None,
    )


def write_statement(steps: Steps, options: JobOptions, state: JobState) -> None:
    folder.write_changed({STATEMENT: statement_page(_statement(steps, options, state)).encode()})


def status_of(steps: Steps, options: JobOptions, state: JobState) -> JobStatus:
    """Return the `job` section of the command's report."""
    try:
        overrides: int | None = len(serving.overrides_in(steps))
    except InputError:  # A night reports the cause. A pause must work without them.
        overrides = None
    earlier = [number for number in folder.table_numbers() if number < state.table]
    return {
        "action": options.action,
        "dir": str(Path.cwd()),
        "auction_type": "first-price" if steps.first_price else "second-price",
        "state": state.hold or "running",
        "held_since": state.held_since,
        "table": state.table or None,
        "earlier_tables": len(earlier),
        "edited": serving.edited_files(state),
        "overrides": overrides,
        "last_night": state.last_night,
        "last_error": state.last_error,
        "last_warnings": [w for w in state.last_warnings if w["code"] != str(Code.JOB_HELD)],
        "statement": _statement(steps, options, state, options.dir),
    }
