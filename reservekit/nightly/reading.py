"""Reads a job's new logs into its ledger, and gives each step the ledger in place of the logs."""

import shutil
from pathlib import Path

from reservekit.artifacts.write.atomic import writing_to
from reservekit.live.ledger.ledger import Ledger, ledger_folder
from reservekit.logs.options import AuctionType, DailyLogOptions
from reservekit.nightly.serving import fitting_step, segment_columns
from reservekit.nightly.steps import Step, Steps

_APPLY_TO_A_LEDGER = {
    *("by", "since", "until", "trim", "sample", "seed", "auction_type", "time_col", "arm_col"),
    *("memory_limit", "temp_dir"),
}
"""The reading options that may differ from step to step. The others decide what a ledger holds."""


def history_path(steps: Steps) -> str:
    return str(steps["monitor"].keywords.get("history", "history.json"))


def ledger_with_new_logs(steps: Steps) -> Ledger:
    """Return the job's ledger with every log added that it has not read yet. It is not saved."""
    monitor, fit = steps["monitor"].keywords, fitting_step(steps).keywords
    given = {name: monitor.get(name) for name in DailyLogOptions.declared}
    # The fit must notice a log that turns first price, even if monitor is told its kind.
    given |= {"auction_type": fit.get("auction_type"), "arm_col": monitor.get("arm_col", "auto")}
    given["by"] = list(dict.fromkeys([*segment_columns(steps), *_by(steps["monitor"])]))
    given["temp_dir"] = given["temp_dir"] or _emptied_staging()
    ledger = Ledger.open(ledger_folder(history_path(steps)))
    kind: AuctionType = "first-price" if steps.first_price else "second-price"
    return ledger.add(monitor.get("logs", ()), DailyLogOptions.of(given), kind, few_bad_rows=True)


def _emptied_staging() -> Path:
    """Return a folder for new auctions until they are saved. A killed night may have left some."""
    with writing_to(staging := Path(".staging").absolute()):
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir(exist_ok=True)
    return staging


def _by(step: Step) -> tuple[str, ...]:
    return DailyLogOptions.of({"by": step.keywords.get("by")}).by


def keywords_on(steps: Steps, step: Step, ledger: Ledger) -> dict[str, object]:
    """Return a step's keywords, with the ledger as its log.

    A step whose own section of the config reads the logs in another way gets the files instead.
    """
    shared = steps["monitor"].keywords
    deciding = {"logs", *DailyLogOptions.declared} - _APPLY_TO_A_LEDGER
    if any(step.keywords.get(name) != shared.get(name) for name in deciding - {"value_col"}):
        return dict(step.keywords)
    return {**step.keywords, "logs": ledger.view()}
