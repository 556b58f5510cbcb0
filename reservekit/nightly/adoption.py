"""Takes over a job folder that has no `job.json`, such as one whose Makefile did all the work."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from reservekit.core.warnings import Code, Notice
from reservekit.live.job.texts import empty_overrides, makefile
from reservekit.market.calendar import DAY
from reservekit.nightly import folder, serving
from reservekit.nightly.folder import ARMS, FLOORS, OVERRIDES, JobState, content_of, digest
from reservekit.nightly.steps import CONFIG, Steps

_MAKEFILE, _OLD_MAKEFILE = "Makefile", "Makefile.old"
_SETTINGS = {"KEEP": "keep", "MAX_CHANGE": "max-change"}


def state_of_folder(steps: Steps) -> JobState:
    """Return the job's state, and first make one if it is missing or its table has been deleted."""
    if (state := JobState.load()) is None:
        return _adopted(steps)
    if not state.table or folder.table_files(state.table):
        return state
    # A paused job's served files are not its table, so it must make a first table again.
    found = JobState() if state.is_paused else _adopted(steps)
    return replace(state, table=found.table, base=found.table, inputs="").saved()


def _adopted(steps: Steps) -> JobState:
    """Make the state of a job from the files in its folder, and save it."""
    _replace_makefile(steps)
    if not Path(OVERRIDES).exists():
        folder.write_changed({OVERRIDES: empty_overrides(serving.segment_columns(steps)).encode()})
    names = list(dict.fromkeys([FLOORS, serving.arms_file(steps)]))
    files = {name: content for name in names if (content := content_of(name)) is not None}
    base = max(folder.table_numbers(), default=0)
    if not files:
        return JobState().saved()
    header = files.get(serving.arms_file(steps), b"").partition(b"\n")[0]
    if FLOORS not in files or b",arm,share" not in header:  # Other floors are served by hand.
        return JobState(base, base, served=dict.fromkeys((FLOORS, ARMS), "")).saved()
    state = JobState(folder.store_table(files), base, _last_day(steps))
    for path in filter(None, [serving.floors_file(steps)]):
        files[path] = content_of(path) or b""
    return replace(state, served={name: digest(each) for name, each in files.items()}).saved()


def _last_day(steps: Steps) -> float | None:
    """Return the last day that the latest fit read, so that the floors do not move twice on it."""
    with suppress(LookupError, TypeError, ValueError):
        report = json.loads(content_of(serving.fitting_step(steps).path("report")) or b"")
        return datetime.fromisoformat(report["input"]["period"]["end"]).timestamp() // DAY * DAY
    return None


def _replace_makefile(steps: Steps) -> None:
    """Swap a Makefile that runs the steps itself for one that calls the job.

    Otherwise cron would go on running it, and it would overwrite a pause or an override. Its
    settings move to the config.
    """
    text = (content_of(_MAKEFILE) or b"").decode(errors="surrogateescape")
    if not re.search("^fit: save$", text, re.MULTILINE):
        return
    variables = dict(re.findall(r"^(\w+) *[:?]?= *(.*?) *$", text, re.MULTILINE))
    config, added = content_of(CONFIG) or b"", ""
    if not steps["job"].has_section:
        numbers = {
            n: variables[n] for n in _SETTINGS if re.fullmatch(r"[\d.]+", variables.get(n, ""))
        }
        added = "\n[job]\n" + "".join(
            f"{_SETTINGS[n]} = {float(x):g}\n" for n, x in numbers.items()
        )
    publish, served = steps["publish"], variables.get("SERVED", "").split()
    if served and "files" not in publish.keywords:
        line = f"files = {json.dumps(served)}\n".encode()
        config = re.sub(rb"(?m)^\[publish\].*\n", lambda title: title[0] + line, config)
    # The Python that it names may still have an earlier release, and this one surely has the job.
    program = variables.get("RUN", "")
    new = makefile(serving.arms_file(steps), None if " -P -m " in program else program)
    folder.write_changed({_OLD_MAKEFILE: text.encode(errors="surrogateescape")})
    folder.write_changed({CONFIG: config + added.encode()})
    folder.write_changed({_MAKEFILE: new.encode(errors="surrogateescape")})
    steps.forget()
    message = (
        f"The job now runs as `reservekit job`, under a new {_MAKEFILE} with the same targets. The "
        f"old one is {_OLD_MAKEFILE}. If you had added steps to it, add them to the new one."
    )
    steps.warn(Notice(Code.JOB_FILES, message))
