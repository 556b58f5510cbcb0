"""What a ledger's folder holds: the manifest, and the Parquet files that it names.

Files are named by their content and never changed, and the manifest is replaced last and at once.
So a run that is killed leaves the old ledger or the new one.
"""

import hashlib
import io
import json
import re
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import polars as pl

from reservekit.artifacts.saved.envelope import Document, seal, stored_bytes, unseal
from reservekit.artifacts.write.atomic import write_file, writing_to
from reservekit.core.errors import InputError
from reservekit.live.ledger.days import DayFile, LedgerDay
from reservekit.live.ledger.rows import ROWS_IN_A_GROUP, IdRange
from reservekit.logs.facts import LogFacts

FORMAT, VERSION, MANIFEST = "reservekit-ledger", 1, "manifest.json"
_MOST_VANISHED = 400
_OWN_FILE = re.compile(r"[\w.-]+-[0-9a-f]{16}\.parquet")


@dataclass(frozen=True)
class Manifest:
    """Everything that a ledger knows, apart from its rows and its list of log files."""

    days: tuple[LedgerDay, ...] = ()
    closed_before: float | None = None
    closed: dict[str, str] = field(default_factory=dict)  # The digests of the last closed days.
    vanished: tuple[str, ...] = ()  # The digests of the last days that a merge left empty.
    day_length: float | None = None  # It is 1 where the log numbers its days.
    has_clock: bool = False  # Whether any auction has had a time of day.
    lasts_long: bool = False  # Whether an auction's bids have been seen to come hours apart.
    deliveries: int = 0
    keys: tuple[str, ...] = ()
    currency: str | None = None
    facts: LogFacts | None = None
    findings: tuple[str, ...] = ()
    logs: DayFile | None = None  # The table of the log files that have been read.
    logs_read: int = 0
    newest_change: float | None = None  # The latest modification time of any log file.

    @property
    def files(self) -> list[DayFile]:
        return [*(file for day in self.days for file in day.files), *filter(None, [self.logs])]

    def with_days(self, days: tuple[LedgerDay, ...]) -> "Manifest":
        """Return the manifest after a delivery that left the ledger with these days."""
        before, after = ({day.start: day.digest for day in each} for each in (self.days, days))
        gone = [digest for day in self.days if day.start not in after for digest in day.digests]
        vanished = tuple(each for each in (*self.vanished, *gone) if each not in after.values())
        deliveries = self.deliveries + (before != after)
        return replace(self, days=days, deliveries=deliveries, vanished=vanished[-_MOST_VANISHED:])

    def text(self) -> bytes:
        body: Document = msgspec.to_builtins(self, order="deterministic")
        for day in body["days"]:
            del day["is_stray"]  # That depends on the date on which it is asked.
        return json.dumps(seal(FORMAT, VERSION, body), separators=(",", ":")).encode() + b"\n"


@dataclass(frozen=True)
class Folder:
    """Where a ledger's files are: its own folder, or temporary ones until they are saved."""

    path: Path | None
    stages: tuple[TemporaryDirectory[str], ...] = ()

    def read_manifest(self) -> Manifest:
        name = str(self.path and self.path / MANIFEST)
        if self.path is None or (text := stored_bytes(name, "history")) is None:
            return Manifest()
        try:
            manifest = msgspec.convert(unseal(text, FORMAT, VERSION, name), Manifest, strict=False)
        except msgspec.ValidationError as error:
            raise self.damaged(str(error)) from None
        for file in manifest.files:
            if not (_OWN_FILE.fullmatch(file.name) and self.path_of(file).is_file()):
                raise self.damaged(f"{file.name} is missing")
        return manifest

    def damaged(self, detail: str) -> InputError:
        return InputError(
            f"the ledger {self.path or 'in memory'} is damaged ({detail})",
            "Restore the folder from a copy. Or delete it, and the next run will make it again "
            "from the logs that are still there.",
        )

    def with_stage(self, temp_dir: str | None, kept: Manifest) -> "Folder":
        """Return this with a new temporary folder to write in, and without those no longer used."""
        used = {str(self.path_of(file).parent) for file in kept.files}
        stage = TemporaryDirectory(prefix="reservekit-", dir=temp_dir, ignore_cleanup_errors=True)
        return replace(self, stages=(*(each for each in self.stages if each.name in used), stage))

    @property
    def stage(self) -> Path:
        return Path(self.stages[-1].name)

    def path_of(self, file: DayFile) -> Path:
        staged = (Path(stage.name, file.name) for stage in self.stages)
        return next((path for path in staged if path.exists()), Path(self.path or "", file.name))

    def content(self, file: DayFile) -> bytes:
        try:
            content = self.path_of(file).read_bytes()
        except OSError as error:
            raise self.damaged(f"{file.name} cannot be read: {error.strerror}") from None
        if zlib.crc32(content) != file.checksum:
            raise self.damaged(f"the checksum of {file.name} does not match its content")
        return content

    def scan(self, file: DayFile) -> pl.LazyFrame:
        return pl.scan_parquet(io.BytesIO(self.content(file)))

    def put(self, title: str, rows: pl.DataFrame, ids: IdRange) -> DayFile:
        """Write rows to the temporary folder, under a name that starts with `title`."""
        rows.write_parquet(
            buffer := io.BytesIO(), compression_level=1, row_group_size=ROWS_IN_A_GROUP
        )
        content = buffer.getvalue()
        name = f"{title}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"
        with writing_to(self.stage):
            (self.stage / name).write_bytes(content)
        return DayFile(name, ids, len(rows), len(content), zlib.crc32(content))

    def commit(self, manifest: Manifest) -> None:
        """Make the folder hold this manifest and its files, and none of a ledger's other files."""
        assert self.path is not None
        wanted, text = {file.name: file for file in manifest.files}, manifest.text()
        with writing_to(self.path):
            self.path.mkdir(exist_ok=True)
            for name, file in wanted.items():
                if not (self.path / name).exists():
                    write_file(str(self.path / name), self.content(file))
            if stored_bytes(path := str(self.path / MANIFEST), "history") != text:
                write_file(path, text)
            for each in self.path.iterdir():
                is_own = _OWN_FILE.fullmatch(each.name) or re.fullmatch(r"\..+\.tmp", each.name)
                if is_own and each.name not in wanted:
                    each.unlink()
