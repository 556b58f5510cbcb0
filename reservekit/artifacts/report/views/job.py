"""Presents a nightly job's status. Its page is the job's statement."""

from collections.abc import Iterator

from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views.statement import statement_view
from reservekit.core.errors import counted
from reservekit.core.reports.job import JobReport, JobStatus

_STATES = {
    "running": "The job is running. It serves table {table}.",
    "paused": "The job has been paused since {since}. Everyone gets the control's floors.",
    "paused-itself": "The job paused itself at {since}. Everyone gets the control's floors.",
    "rolled-back": "The job was rolled back at {since}. It holds table {table} until resumed.",
    "edited": "The job has left its files alone since {since}, because one was edited by hand.",
}


@view_for("job")
def job_view(output: JobOutput[JobReport]) -> View:
    job = output.report["job"]
    view = statement_view(statement := job["statement"])
    view.say(_state_in_words(job))
    if job["action"] == "status":
        view.lines += _details(job)
    if job["action"] in ("run", "status"):
        command = f" Run `{statement['command']}`." * (statement["action"] != "look")
        view.lines += [
            statement["headline"],
            statement["advice"] + command * bool(statement["command"]),
        ]
    view.if_no_chart = "Open its html(), which is the statement."
    return view


def _state_in_words(job: JobStatus) -> str:
    if job["table"] is None and job["state"] != "edited":
        held = ", and will make none until it is resumed" * (job["state"] != "running")
        return f"The job has made no table yet{held}."
    since = _minute(job["held_since"] or "")
    return _STATES[job["state"]].format(table=job["table"], since=since)


def _minute(time: str) -> str:
    return f"{time[:16].replace('T', ' ')} UTC"


def _details(job: JobStatus) -> Iterator[str]:
    if (ended := job["last_night"]) and job["last_error"]:
        yield f"The last night failed at {_minute(ended)}: {job['last_error']}"
    elif ended:
        yield f"The last night ended at {_minute(ended)}."
    for each in job["last_warnings"]:
        yield f"It warned [{each['code']}]: {each['message']}"
    if job["edited"]:
        yield f"Edited by hand: {', '.join(job['edited'])}."
    if job["overrides"] is None:
        yield "overrides.csv cannot be read, so the next night will fail and say why."
    elif job["overrides"]:
        yield f"overrides.csv has {counted(job['overrides'], 'row')}."
    if job["earlier_tables"]:
        yield f"It keeps {counted(job['earlier_tables'], 'earlier table')} to roll back to."
