"""The report of `job`, which runs and steers a nightly job."""

from typing import Literal, TypedDict

from reservekit.core.reports.shared import Report, WarningRecord
from reservekit.core.reports.statement import Statement


class JobStatus(TypedDict):
    """A nightly job's state after `action`.

    `table` is the number of the table in use, in `earlier/`, or null before the first night.
    `edited` lists the served files that were changed by hand. `overrides` counts the rows of
    `overrides.csv`, or is null if it has an error.
    `last_night` is when the last night ended, and `last_error` says why it failed, if it did.
    """

    action: str
    dir: str
    auction_type: str
    state: Literal["running", "paused", "paused-itself", "rolled-back", "edited"]
    held_since: str | None
    table: int | None
    earlier_tables: int
    edited: list[str]
    overrides: int | None
    last_night: str | None
    last_error: str | None
    last_warnings: list[WarningRecord]
    statement: Statement


class JobReport(Report):
    job: JobStatus
