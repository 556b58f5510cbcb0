"""Makes a job's next table from its ledger: by a fit at second price, by the tuner at first."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import cast

from reservekit.artifacts.report.document import json_bytes
from reservekit.artifacts.report.verdicts import has_warning, was_kept
from reservekit.core.errors import GuardrailError
from reservekit.core.reports.shared import Report
from reservekit.core.warnings import Code
from reservekit.jobs.optimize_fpa import optimize_fpa
from reservekit.jobs.optimize_single import optimize_single
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import load_reserves
from reservekit.jobs.tune_fpa import saving, tune_fpa
from reservekit.live.ledger.ledger import Ledger
from reservekit.logs.next_steps import starting_floor
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.nightly import folder
from reservekit.nightly.folder import ARMS, BEFORE, FLOORS, OVERRIDES, content_of
from reservekit.nightly.reading import keywords_on
from reservekit.nightly.serving import read_arms
from reservekit.nightly.steps import Step, Steps, table_bytes

_FIRST_TABLE_MAY_LOSE = 0.05
_MAX_CHANGE = 0.5
_WEEK = 7


def fitted_table(
    steps: Steps, ledger: Ledger, base: int, max_change: float | None, steady_days: int | None
) -> dict[str, bytes]:
    """Fit second-price floors that beat table number `base`, and return their files by name.

    If they do not, the files are that table's. After a move in prices or a loss, `steady_days` says
    how many of the last days are worth fitting on.
    """
    step, before = steps["optimize-single"], content_of(BEFORE)
    previous, own = folder.table_files(base).get(FLOORS, before), dict[str, object]()
    if previous is not None and previous != before:
        usual = step.keywords.get("max_change", _MAX_CHANGE)
        most = usual if max_change is None else max_change
        own = {"previous": folder.table_folder(base) / FLOORS, "max_change": most}
        if steady_days is not None and steady_days < _WEEK:
            own["since"] = f"last-{steady_days}d"
    elif _has_floors():  # The first table must beat them, and may lie far from them.
        own = {"previous": BEFORE, "max_change": None}
    else:
        own = {"require_lift": -_FIRST_TABLE_MAY_LOSE, "max_change": None}
    switches = {"arms": True, "charts": "html" in step.paths, "curve": "curve" in step.paths}
    fit = _reported(steps, step, optimize_single, keywords_on(steps, step, ledger) | own | switches)
    folder.write_changed(step.files(fit, "output", "arms"))
    steps.ended(fit.report, Code.FEW_DAYS)
    report = cast(Report, fit.report)
    is_same = was_kept(report) and not has_warning(report, Code.PREVIOUS_MOVED)
    floors = previous if is_same and previous else table_bytes(fit.table)
    return {FLOORS: floors, ARMS: table_bytes(fit.frames["arms"])}


def tuned_table(steps: Steps, ledger: Ledger, restored: int | None) -> dict[str, bytes]:
    """Advance the first-price experiment, or start it, and return its table's file by name.

    After a rollback, the tuner goes on from the table with the number `restored`.
    """
    step = steps["tune-fpa"]
    state = str(step.keywords.get("state", "tuner.json"))
    keywords = keywords_on(steps, step, ledger) | {"state": state, "new_only": True}
    if Path(OVERRIDES).exists():
        keywords["overrides"] = OVERRIDES
    if restored:
        table = read_arms(FLOORS, folder.table_files(restored)[FLOORS])
        keywords["live_round"] = int(table.frame["round"][0])
    if not Path(state).exists():
        keywords = {"control_reserves": BEFORE, **_start(steps, ledger), **keywords}
    tuned = _reported(steps, step, tune_fpa, keywords)
    with saving(tuned, state):
        folder.write_changed({**step.files(tuned, "output"), state: json_bytes(tuned.model, None)})
    steps.ended(tuned.report)
    return {FLOORS: table_bytes(tuned.table)}


def _start(steps: Steps, ledger: Ledger) -> dict[str, object]:
    """Return the options that start an experiment from today's floors, or from estimated ones."""
    if _has_floors():
        log = read_log(ledger.view(), LogOptions(), assumed="first-price", either_kind=True).log
        limits = steps["tune-fpa"].keywords
        least = max(limits.get(name, 0) for name in ("tick", "min_reserve", "seller_value"))
        start = max(starting_floor(log), least)
        return {"reserves": BEFORE, "initial_reserve": min(start, limits.get("max_reserve", start))}
    step = steps["optimize-fpa"]
    estimated = _reported(steps, step, optimize_fpa, keywords_on(steps, step, ledger))
    folder.write_changed(step.files(estimated))
    steps.ended(estimated.report)
    return {"reserves": estimated.table}


def _has_floors() -> bool:
    """Test whether there were floors before the job: a table's, or each auction's own."""
    before = load_reserves(BEFORE, LogOptions())
    return bool(before.table(BEFORE).reserves.any()) or before.on_top is not None


def _reported(
    steps: Steps, step: Step, function: Callable[..., Result], keywords: Mapping[str, object]
) -> Result:
    """Call a command's function. If a guardrail refuses the table, write and show the report."""
    try:
        return function(**keywords)
    except GuardrailError as refusal:
        if (report := refusal.report) is not None:
            if path := step.outputs.get("report"):
                folder.write_changed({path: json_bytes(report)})
            steps.ended(report)
        raise
