"""What `reservekit job` can do in a job's folder: run, show status, pause, resume and roll back."""

import os
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.errors import UsageError, require
from reservekit.core.reports.job import JobReport
from reservekit.core.warnings import current_codes
from reservekit.jobs.options.signature import refuse_if_warned
from reservekit.jobs.options.tools import JobOptions
from reservekit.jobs.result import Result
from reservekit.live.measurement.history import load_history
from reservekit.nightly import folder, serving, status
from reservekit.nightly.adoption import state_of_folder
from reservekit.nightly.folder import FLOORS, UNDONE, JobState, digest
from reservekit.nightly.night import run_night
from reservekit.nightly.reading import history_path
from reservekit.nightly.steps import CONFIG, Steps


def perform(options: JobOptions, steps: Steps) -> Result:
    """Carry out an action in the job's folder, and report the job's state after it."""
    require(
        Path(options.dir, CONFIG).is_file(),
        f"{options.dir} is not a job's folder, since it has no {CONFIG}",
        "Name the folder that init wrote, or make one with `reservekit init LOG --dir DIR`.",
    )
    with chdir(options.dir):
        if options.action == "status":
            state = JobState.load() or JobState(int(os.path.lexists(FLOORS)))
        else:
            with folder.serving_lock():
                state = state_of_folder(steps)
        options = JobOptions.of({**steps["job"].keywords, "dir": None, **options.given})
        if options.action == "run":
            steps.fail_on = options.fail_on
            run_night(steps, options)
        elif options.action != "status":
            with folder.serving_lock():
                changed = _CHANGES[options.action](steps, JobState.current())
                status.write_statement(steps, options, serving.serve(steps, changed))
        state = JobState.load() or state
        job = status.status_of(steps, options, state)
        name = serving.arms_file(steps)
        served = None if name in job["edited"] else folder.content_of(name)
        table = serving.read_arms(name, served).frame if served else pl.DataFrame()
    report: JobReport = {**heading("job", options.values(), ()), "job": job}
    report["warnings"] = steps.warnings
    return Result(table, refuse_if_warned(public_report(report), current_codes(steps.fail_on)))


def _paused(steps: Steps, state: JobState) -> JobState:
    return state if state.is_paused else state.held("paused")


def _resumed(steps: Steps, state: JobState) -> JobState:
    if state.hold is None and not serving.edited_files(state):
        return state
    if not state.table:  # The first table will take the place of the operator's own.
        for name in serving.edited_files(state):
            folder.keep_copy(UNDONE, name, folder.content_of(name) or b"")
        state = replace(state, served={})
    days = [each.day for each in load_history(history_path(steps)).periods if each.day is not None]
    after = max(days, default=None)
    return replace(state, hold=None, held_since=None, resumed_after=after, steered=True)


def _rolled_back(steps: Steps, state: JobState) -> JobState:
    """Return the state with the latest earlier table that has other floors. The undone is kept."""
    undone = folder.table_files(state.table)
    earlier = (number for number in reversed(folder.table_numbers()) if number < state.table)
    number = next((n for n in earlier if not serving.has_same_floors(n, state.table)), None)
    if number is None:
        raise UsageError(
            "the job has no earlier table to go back to",
            "To serve the control's floors to everyone, pause it instead.",
        )
    for name, content in undone.items():
        folder.keep_copy(UNDONE, name, content)
    rejected = (*state.rejected, digest(undone[FLOORS]))
    return replace(state.held("rolled-back"), table=number, base=number, rejected=rejected)


_CHANGES = {"pause": _paused, "resume": _resumed, "rollback": _rolled_back}
