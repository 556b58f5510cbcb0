"""What a job keeps in its folder: its own state in `job.json`, and its tables in `earlier/`.

All paths are relative to the job's folder, which is the working folder while a command runs.
`job.json` is the one place where a change takes effect. A table is stored before it is named
there, and the files that are served are written from it afterwards. So a run may die at any moment.
"""

import hashlib
import shutil
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from reservekit.artifacts.report.document import json_bytes
from reservekit.artifacts.saved.envelope import seal
from reservekit.artifacts.write.atomic import Outputs, write_file, writing_to
from reservekit.core.reports.shared import WarningRecord
from reservekit.live.saved import load_saved, locked, restore, stored

FORMAT = "reservekit-job"
VERSION = 1

STATE, FLOORS, ARMS = "job.json", "floors.csv", "arms.csv"
BEFORE, OVERRIDES, STATEMENT = "before.csv", "overrides.csv", "statement.html"
EARLIER, UNDONE = Path("earlier"), Path("undone")

HoldKind = Literal["paused", "paused-itself", "rolled-back", "edited"]
_WAIT_SECONDS = 120


@dataclass(frozen=True)
class JobState:
    """What a job is serving and why. Tables are known by the number of their folder, or 0."""

    table: int = 0  # The table in use, which a pause leaves as it is.
    base: int = 0  # The table in use before the logs reached `day`. Changes are capped against it.
    day: float | None = None  # The latest day of logs when a table was last made,
    inputs: str = ""  # and a hash of all that it was made from.
    rejected: tuple[str, ...] = ()  # Hashes of the tables that were rolled back since then.
    hold: HoldKind | None = None  # Why the job makes no new tables, if it does not,
    held_since: str | None = None  # and since when.
    resumed_after: float | None = None  # The latest day of logs when a hold last ended.
    steered: bool = False  # Whether an operator has changed what is served since the last night.
    served: dict[str, str] = field(default_factory=dict)  # A hash of each served file, by path,
    replaced: dict[str, str] | None = None  # and of the old ones, until all have been replaced.
    published: str = ""  # A hash of the last files that were published, and of their place.
    last_night: str | None = None  # When the last night ended,
    last_error: str | None = None  # its error if it failed,
    last_warnings: tuple[WarningRecord, ...] = ()  # and the warnings that it gave.

    @staticmethod
    def load() -> "JobState | None":
        return load_saved(STATE, "job", FORMAT, VERSION, lambda body: restore(JobState, body))

    @staticmethod
    def current() -> "JobState":
        return JobState.load() or JobState()

    def saved(self) -> "JobState":
        write_changed({STATE: json_bytes(seal(FORMAT, VERSION, stored(self)))})
        return self

    @property
    def is_paused(self) -> bool:
        return self.hold in ("paused", "paused-itself")

    def held(self, kind: HoldKind) -> "JobState":
        since = self.held_since if kind == self.hold else now()
        return replace(self, hold=kind, held_since=since, steered=True)


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def serving_lock() -> AbstractContextManager[object]:
    """Lock the job's state. It is held only briefly, so that a pause never waits for a night."""
    return locked(STATE, _WAIT_SECONDS)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def content_of(path: str | Path) -> bytes | None:
    """Return a local file's bytes, or None if there is no such file."""
    return Path(path).read_bytes() if Path(path).is_file() else None


def write_changed(files: Mapping[str, bytes]) -> None:
    """Write files together, each in one step. A file that already has its content is left alone."""
    with Outputs() as outputs:
        for path, content in files.items():
            if content_of(path) != content:
                outputs.stage_bytes(path, content)
        outputs.commit()


def table_numbers() -> list[int]:
    names = [path.parent.name for path in EARLIER.glob(f"*/{FLOORS}")]
    return sorted(int(name) for name in names if name.isdecimal())


def table_folder(number: int) -> Path:
    return EARLIER / f"{number:06}"


def table_files(number: int) -> dict[str, bytes]:
    """Return a stored table's files as they were made, without overrides. Table 0 has none."""
    found = {name: content_of(table_folder(number) / name) for name in (FLOORS, ARMS)}
    return {name: content for name, content in found.items() if content is not None}


def store_table(files: Mapping[str, bytes]) -> int:
    """Keep a table's files in a new numbered folder, and return the number."""
    numbers = table_numbers()
    if numbers and table_files(numbers[-1]) == files:
        return numbers[-1]
    number = max(numbers, default=0) + 1
    # A folder counts once it has floors.csv, so that is written last.
    for name in sorted(files, key=lambda name: name == FLOORS):
        keep_copy(table_folder(number), name, files[name])
    return number


def drop_tables(state: JobState, keep: int) -> None:
    """Delete all tables but the one in use, its base, and those before that, up to `keep`.

    So a rollback passes over the other tables that were fitted for the same day.
    """
    before = [n for n in table_numbers() if n <= state.base and n != state.table]
    kept = {*before[-keep:], state.table}
    for number in set(table_numbers()) - kept:
        with writing_to(table_folder(number)):
            (table_folder(number) / FLOORS).unlink()
            shutil.rmtree(table_folder(number))


def keep_copy(folder: Path, name: str, content: bytes) -> None:
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
    write_file(str(folder / Path(name).name), content)
