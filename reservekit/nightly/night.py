"""One night of a job: read the new logs, measure the floors, and serve the next table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

from reservekit.artifacts.report.document import json_bytes
from reservekit.core.errors import GuardrailError, ReservekitError
from reservekit.core.reports.live import MonitorReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.monitor import monitor
from reservekit.jobs.options.tools import JobOptions
from reservekit.live.ledger.ledger import Ledger
from reservekit.live.ledger.rows import Dating
from reservekit.live.measurement.history import LiveHistory, load_history
from reservekit.live.measurement.records import DayRecord, running_total
from reservekit.live.saved import locked
from reservekit.nightly import folder, serving, status
from reservekit.nightly.edits import with_edits_taken
from reservekit.nightly.folder import BEFORE, FLOORS, OVERRIDES, JobState, content_of, digest
from reservekit.nightly.next_table import fitted_table, tuned_table
from reservekit.nightly.reading import history_path, keywords_on, ledger_with_new_logs
from reservekit.nightly.steps import Steps, table_bytes

_TESTS_OF_LOSS = ((3, 0.02), (7, 0.02), (28, 0.0))
"""Each number of latest days, with the share that the floors must clearly lose over them to pause.
One or two bad days are left to the fit or the tuner, which soon follow a fall in prices."""


def run_night(steps: Steps, options: JobOptions) -> None:
    """Do a night's work in the job's folder, and record in its state how the night ended."""
    with locked(history_path(steps)):
        with folder.serving_lock():
            state = with_edits_taken(steps, JobState.current())
            if state.replaced is not None:  # A run died while it replaced the served files.
                state = serving.serve(steps, state)
        try:
            _measure_and_fit(steps, options, state)
        except ReservekitError as error:
            with suppress(ReservekitError):  # The first error is the one to report.
                _record_end(steps, options, f"{error.cause}. {error.remedy}".strip())
            raise
        _record_end(steps, options, None)


def _record_end(steps: Steps, options: JobOptions, error: str | None) -> None:
    with folder.serving_lock():
        ended = replace(JobState.current(), last_night=folder.now(), last_error=error)
        ended = replace(ended, last_warnings=tuple(steps.warnings)).saved()
        status.write_statement(steps, options, ended)


def _measure_and_fit(steps: Steps, options: JobOptions, state: JobState) -> None:
    ledger = ledger_with_new_logs(steps)
    report, history, refusal = _measure(steps, state, ledger)
    may_pause = options.pause_on_loss and not state.is_paused
    if may_pause and (loss := clear_loss(history.periods, state.resumed_after)):
        with folder.serving_lock():
            state = serving.serve(steps, JobState.current().held("paused-itself"))
        steps.warn(Notice(Code.LOSING, f"{loss} So the job has paused itself."))
    steps.warn(status.hold_notice(state))
    if refusal is not None:
        raise refusal
    steps.warn(status.overrides_notice(steps, ledger))
    _serve_next_table(steps, options, state, ledger, report["live"]["steady_days"])
    ledger.trim()


def _serve_next_table(
    steps: Steps, options: JobOptions, state: JobState, ledger: Ledger, steady_days: int | None
) -> None:
    """Make a table unless the job is held or nothing has changed, and serve the one then in use.

    A further run on the same last day of logs starts again from the table before that day, so the
    floors take one step for each day however the logs arrive.
    """
    made, inputs, day = None, _inputs(steps, options, ledger), ledger.view().days[-1].start
    base = state.table if steps.first_price or _has_new_day(state, ledger) else state.base
    if state.hold is None and inputs != state.inputs:
        if steps.first_price:
            if ledger.facts and (ledger.facts.preset_name or "").startswith("prebid"):
                serving.require_servable_keys(steps)
            made = tuned_table(steps, ledger, state.table if state.rejected else None)
        else:
            made = fitted_table(steps, ledger, base, options.max_change, steady_days)

    with folder.serving_lock():
        # An operator may have paused the job, rolled it back or edited a file since it began.
        now, changes_from = with_edits_taken(steps, JobState.current()), None
        if ledger.last_delivery.new and (now.hold, now.table) == (state.hold, state.table):
            now = replace(now, steered=False)
        if made is not None and (now.hold, now.table) == (None, state.table):
            now = replace(now, day=day, inputs=inputs, base=now.base if steps.first_price else base)
            if made == folder.table_files(base):
                now = replace(now, table=base)
            elif digest(made[FLOORS]) not in now.rejected:
                now = replace(now, table=folder.store_table(made), base=base, rejected=())
            if not steps.first_price:
                earlier = serving.tables_to_serve(steps, replace(now, table=base))
                changes_from = earlier.get(FLOORS) or content_of(BEFORE)
        folder.drop_tables(serving.serve(steps, now, changes_from), options.keep)


def _has_new_day(state: JobState, ledger: Ledger) -> bool:
    """Test whether the logs have reached a later day. If they have no dates, each one is a day."""
    last = ledger.view().days[-1]
    is_undated = last.clock >= Dating.CHANGE and ledger.last_delivery.new > 0
    return state.day is None or last.start > state.day or is_undated


def _measure(
    steps: Steps, state: JobState, ledger: Ledger
) -> tuple[MonitorReport, LiveHistory, GuardrailError | None]:
    """Bring the history up to date with the ledger, and save both with `monitor`'s outputs.

    If `fail-on` refuses the result, the outputs are still written, and the refusal is returned.
    """
    step, path, refusal = steps["monitor"], history_path(steps), None
    keywords = keywords_on(steps, step, ledger) | {"history": path, "headline": "total"}
    name, expected = serving.arms_file(steps), list[Code]()
    # What was served since a hand edit is not known, so the job's own table stands in for it.
    is_known = state.hold != "edited" and Path(name).exists()
    if state.table:
        keywords["reserves"] = name if is_known else folder.table_folder(state.table) / name
    if not state.table or state.is_paused or state.steered:
        expected.append(Code.NO_CONTROL)
    is_same_day = bool(ledger.view().days) and not _has_new_day(state, ledger)
    if state.steered or state.hold == "edited" or is_same_day:  # The table is newer than the logs.
        expected += [Code.UNMATCHED_FLOORS, Code.UNEVEN_ARMS]
    if is_same_day and any(each["code"] == str(Code.DRIFT) for each in state.last_warnings):
        expected.append(Code.DRIFT)
    names = cast(Sequence[str], keywords.get("fail_on", ()))
    keywords["fail_on"] = [code for code in names if code not in map(str, expected)]
    try:
        result = monitor(**keywords)  # type: ignore[arg-type]
    except GuardrailError as refused:
        result, refusal = refused.result, refused
    files = {path: json_bytes(result.model, None), **step.files(result, "rejects")}
    if (rejects := ledger.last_delivery.rejects).height:
        files[step.paths.get("rejects", "rejects.csv")] = table_bytes(rejects)
    ledger.save()
    folder.write_changed(files)
    steps.ended(result.report, *expected)
    return cast(MonitorReport, result.report), load_history(result.model), refusal


def _inputs(steps: Steps, options: JobOptions, ledger: Ledger) -> str:
    """Hash all that the next table depends on. While it stays the same, no table is made."""
    keywords = serving.fitting_step(steps).keywords
    names = [keywords.get("min_reserves"), OVERRIDES if steps.first_price else None]
    tables = [content_of(Path(str(name))) for name in names if name]
    auctions = ledger.deliveries, [day.digest for day in ledger.view().days[-1:]]
    return digest(repr((auctions, sorted(keywords.items()), options.max_change, tables)).encode())


def clear_loss(days: Sequence[DayRecord], after: float | None) -> str | None:
    """Describe a loss that is clear and lasting enough to pause for, or return None.

    Only days later than `after` count, so that a job which was resumed is judged afresh.
    """
    measured = [
        each for each in days if each.weight > 0 and (after is None or (each.day or 0) > after)
    ]
    shortest = _TESTS_OF_LOSS[0][0]
    if len(measured) < shortest or any(each.gain >= 0 for each in measured[-shortest:]):
        return None
    for count, least in _TESTS_OF_LOSS:
        total = running_total(measured[-count:], "each") if len(measured) >= count else None
        if total and total["lift"] and total["lift_ci95"] and total["lift_ci95"][1] < -least:
            lost = f"{-total['lift']:.1%} less than the control"
            return (
                f"Over the last {count} days the floors earned {lost}, and they are still losing."
            )
    return None
