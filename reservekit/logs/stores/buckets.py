"""An object in a bucket as a file, read by ranges."""

import glob
import io
import shutil
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import takewhile
from typing import IO, Any, cast

from reservekit.core.buckets.client import Bucket, Listed
from reservekit.core.buckets.urls import Url
from reservekit.core.errors import OutputError, StoreError
from reservekit.core.workers import map_in_order
from reservekit.logs.spill.scratch import ScratchFile
from reservekit.logs.stores.files import REQUESTS_AT_ONCE, LogFile, hive_keys, is_auxiliary
from reservekit.logs.stores.folders import Child, Folders

_END = 2**16
_TAKEN_WHOLE = 4 * _END
_SMALL_OBJECT = 2**20
_LARGEST_REQUEST = 2**23
_MOST_AHEAD = 2**24
_BRIDGED_GAP = 2**13
_LOOKED_AT = 2**22 + _END
_NOT_PARQUET = (".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".log", ".avro", ".gz", ".zst")
_KEPT_OF_A_FILE = 2**23
_KEPT_IN_ALL = 2**32

_Piece = tuple[range, bytes]


class FirstLooks:
    """The starts and ends of a run's files, on disk. Planning reads those several times."""

    def __init__(self, temp_dir: str | None) -> None:
        self._scratch: ScratchFile | None = None
        self._places: dict[str, list[tuple[range, int]]] = {}
        self._lock, self._room = threading.Lock(), 0
        with suppress(OutputError, OSError):
            self._scratch = ScratchFile(temp_dir)
            free = shutil.disk_usage(temp_dir or tempfile.gettempdir()).free
            self._room = min(free // 4, _KEPT_IN_ALL)

    @property
    def has_room(self) -> bool:
        return self._scratch is not None and self._scratch.size < self._room

    def keep(self, name: str, span: range, data: bytes) -> None:
        """With no room for them, the bytes are simply fetched again."""
        with self._lock, suppress(OutputError):
            if self._scratch is not None and self.has_room:
                place = self._scratch.size
                self._scratch.append(data)
                self._places.setdefault(name, []).append((span, place))

    def has(self, name: str) -> bool:
        return name in self._places

    def whole(self, name: str, wanted: range) -> IO[bytes] | None:
        """A small object that came in one piece, which spares it the bookkeeping of ranges."""
        span, place = self._places.get(name, [(None, 0)])[0]
        if span != wanted or len(wanted) > _SMALL_OBJECT or self._scratch is None:
            return None
        return io.BytesIO(self._scratch.read(place, place + len(wanted)))

    def within(self, name: str, wanted: range) -> Iterator[_Piece]:
        for span, place in tuple(self._places.get(name, ())):
            if (common := _common(span, wanted)) and self._scratch is not None:
                start = place + common.start - span.start
                yield common, bytes(self._scratch.read(start, start + len(common)))


@dataclass(frozen=True, kw_only=True)
class RemoteFile(LogFile):
    """The bytes in `span` of an object, which was `whole` long when it was listed."""

    bucket: Bucket
    url: Url
    whole: int
    span: range
    written: float
    looks: FirstLooks | None = field(default=None, repr=False)

    def open(self) -> IO[bytes]:
        return self._kept() or cast(IO[bytes], _Handle(self, reads_ahead=True))

    def open_parts(self, spans: Sequence[range]) -> IO[bytes]:
        return self._kept() or cast(IO[bytes], _Handle(self, False, _joined(spans)))

    def _kept(self) -> IO[bytes] | None:
        return self.looks.whole(self.name, self.span) if self.looks else None

    def warm(self) -> None:
        """Any file but Parquet is wanted from start to end, so more of its start is taken."""
        if not (self.looks and self.looks.has_room) or self.looks.has(self.name):
            return
        is_wanted = self.whole <= _TAKEN_WHOLE or self.name.endswith(_NOT_PARQUET)
        first = range(min(self.whole, _LOOKED_AT if is_wanted else _END))
        with _Handle(self, reads_ahead=False, wanted=[first]) as handle:
            if len(first) == self.whole:
                return
            if handle.read(4) != b"PAR1":
                handle.read(_LOOKED_AT - 4)
            handle.seek(max(self.whole - _END, 0))
            handle.read()

    @property
    def is_far(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return len(self.span)

    @property
    def changed(self) -> float:
        return self.written

    def shared(self, share: Callable[[LogFile], LogFile]) -> LogFile:
        return replace(self, looks=None)


class _Handle(io.RawIOBase):
    """Each read is whole. Reading ahead grows with what has been read, so a glance is cheap."""

    def __init__(self, file: RemoteFile, reads_ahead: bool, wanted: Sequence[range] = ()) -> None:
        self._file, self._reads_ahead = file, reads_ahead
        self._object: Any = None
        self._at, self._in_a_row = file.span.start, 0
        self._held: list[_Piece] = []
        self._held = self._pieces(wanted)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at - self._file.span.start

    def seek(self, offset: int, whence: int = 0) -> int:
        span = self._file.span
        if (at := offset + (span.start, self._at, span.stop)[whence]) < span.start:
            raise OSError(22, "a place before the start of the file")
        self._at, self._in_a_row = at, self._in_a_row * (at == self._at)
        return self.tell()

    def read(self, size: int | None = -1) -> bytes:
        end = self._file.span.stop
        wanted = range(self._at, end if size is None or size < 0 else min(self._at + size, end))
        pieces = self._held
        if _gaps(wanted, pieces) and self._reads_ahead:
            ahead = min(max(self._in_a_row, _END), _MOST_AHEAD)
            window = range(wanted.start, min(wanted.start + max(len(wanted), ahead), end))
            pieces = self._held = self._pieces([window])
        elif _gaps(wanted, pieces):
            pieces = self._pieces([wanted])
        parts = []
        for span, data in pieces:
            if common := _common(span, range(self._at, wanted.stop)):
                is_all = len(common) == len(span)
                parts.append(
                    data if is_all else memoryview(data)[common.start - span.start :][: len(common)]
                )
                self._at = common.stop
        self._in_a_row += len(wanted)
        return b"".join(parts)

    def peek(self, size: int = 0) -> bytes:
        """With this, `readline` need not read a byte at a time."""
        data = self.read(2**12)
        self._at, self._in_a_row = self._at - len(data), self._in_a_row - len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._held, self._object = [], None
        super().close()

    def _pieces(self, spans: Sequence[range]) -> list[_Piece]:
        """In order. They cover the spans, and only what is nowhere to hand is fetched."""
        file, pieces, missing = self._file, [], []
        for span in spans:
            near = [piece for piece in self._held if _common(piece[0], span)]
            for gap in _gaps(span, near):
                near += file.looks.within(file.name, gap) if file.looks else ()
            pieces += near
            missing += [
                range(start, min(start + _LARGEST_REQUEST, gap.stop))
                for gap in _gaps(span, near)
                for start in gap[::_LARGEST_REQUEST]
            ]
        if missing and self._object is None:
            self._object = file.bucket.ask(file.url, lambda c, path: c.open_input_file(path))
            if self._object.size() != file.whole:
                raise _changed(file.url)
        pieces += zip(missing, map_in_order(self._fetched, missing, REQUESTS_AT_ONCE), strict=True)
        return sorted(pieces, key=lambda piece: piece[0].start)

    def _fetched(self, span: range) -> bytes:
        file = self._file
        data = file.bucket.ask(file.url, lambda *_: self._object.read_at(len(span), span.start))
        if len(data) != len(span):
            raise _changed(file.url)
        is_an_end = span.stop <= _KEPT_OF_A_FILE or span.start >= file.whole - _TAKEN_WHOLE
        if file.looks and is_an_end:
            file.looks.keep(file.name, span, data)
        return data


def _changed(url: Url) -> StoreError:
    return StoreError(f"{url} changed while it was being read", "Run again when it is complete.")


def _common(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _gaps(wanted: range, pieces: Sequence[_Piece]) -> list[range]:
    gaps, at = [], wanted.start
    for span in sorted((span for span, _ in pieces), key=lambda span: span.start):
        gaps.append(range(at, min(span.start, wanted.stop)))
        at = max(at, span.stop)
    return [gap for gap in (*gaps, range(at, wanted.stop)) if gap]


def _joined(spans: Sequence[range]) -> list[range]:
    """A few unwanted bytes cost less than one more request."""
    joined: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if joined and span.start - joined[-1].stop <= _BRIDGED_GAP:
            joined[-1] = range(joined[-1].start, max(span.stop, joined[-1].stop))
        else:
            joined.append(span)
    return joined


class BucketFolders(Folders):
    """Nothing is listed twice, and a whole tree of folders takes one listing."""

    def __init__(self, url: Url, looks: FirstLooks) -> None:
        self.bucket, self._looks = Bucket(url), looks
        self._listed: dict[str, set[Child]] = {}
        self._in_depth: set[str] = set()
        self._files: dict[str, Listed] = {}

    def matches(self, pattern: str) -> list[Child]:
        url = Url.of(pattern)
        if found := self._named(url, only_folder=pattern.endswith("/")):
            return [found]
        parts = url.key.split("/")
        fixed = list(takewhile(lambda part: not glob.has_magic(part), parts))
        folder, rest = str(url._replace(key="/".join(fixed))), parts[len(fixed) :]
        if len(rest) > 1 or "**" in rest:
            self._list(folder, deep=True)
        return sorted(set(self._globbed(folder, rest))) if rest else []

    def children(self, folder: str) -> list[Child]:
        if folder not in self._listed:
            self._list(folder, deep=False)
        return sorted(self._listed[folder])

    def before_descending(self, folder: str) -> None:
        if folder not in self._in_depth:
            self._list(folder, deep=True)

    def has(self, folder: str, name: str) -> bool:
        whole = f"{folder}/{name}"
        if folder in self._listed:
            return not self._listed[folder].isdisjoint({Child(whole, True), Child(whole, False)})
        try:
            return self.bucket.entry(Url.of(whole)) is not None
        except StoreError as error:
            if error.kind != "denied":
                raise
        return False

    def full_name(self, name: str) -> str:
        return name.rstrip("/")

    def identity(self, name: str) -> Hashable:
        return self._url(name).identity

    def file(self, name: str, size: int | None = None, changed: float = 0.0) -> LogFile:
        url = self._url(name)
        if size is None:
            if name not in self._files and not self._named(url, only_folder=False):
                raise self.not_found(name)
            _, _, size, changed = self._files.get(name, Listed(name, True))
        return RemoteFile(
            name,
            hive_keys(url.key),
            bucket=self.bucket,
            url=url,
            whole=size,
            span=range(size),
            written=changed,
            looks=self._looks,
        )

    def neighbours(self, name: str) -> list[Child]:
        """A spelling is not worth a deep listing."""
        is_cheap = self.bucket.root.store != "gs" or self.parent(name) in self._listed
        return super().neighbours(name) if is_cheap else []

    def _url(self, name: str) -> Url:
        """A listed key may hold what a typed URL may not."""
        return self.bucket.root._replace(key=name[len(str(self.bucket.root)) + 1 :])

    def _named(self, url: Url, only_folder: bool) -> Child | None:
        """A policy may allow listing a prefix or getting an object, and refuse the other."""
        refusal, name = None, str(url)
        try:
            entry = None if only_folder or not url.key else self.bucket.entry(url)
        except StoreError as error:
            if error.kind == "passing":
                raise
            entry, refusal = None, error
        # Some writers mark a folder with an empty object of the folder's name.
        if (entry is None or entry.is_folder or not entry.size) and self.children(name):
            return Child(name, True)
        if entry is None and refusal is not None and not glob.has_magic(url.key):
            raise refusal
        if entry is not None and not entry.is_folder:
            self._files[name] = entry
        return entry and Child(name, entry.is_folder)

    def _list(self, folder: str, deep: bool) -> None:
        # A shallow listing of Google's store leaves out each folder that has no marker object.
        deep = deep or self.bucket.root.store == "gs"
        entries = self.bucket.entries(self._url(folder), deep)
        self._listed.setdefault(folder, set())
        for entry in entries:
            if not entry.is_folder:
                self._files[entry.name] = entry
            child = Child(entry.name, entry.is_folder)
            while len(child.name) > len(folder):
                above = child.name.rpartition("/")[0]
                self._listed.setdefault(above, set()).add(child)
                if deep and child.is_folder:
                    self._listed.setdefault(child.name, set())
                    self._in_depth.add(child.name)
                child = Child(above, True)
        self._in_depth |= {folder} if deep else set()

    def _globbed(self, folder: str, parts: Sequence[str]) -> Iterator[Child]:
        for child in self.children(folder):
            if parts[0] == "**" and child.is_folder:
                yield from self._globbed(child.name, parts)
            if parts[0] != "**" and fnmatchcase(child.last, parts[0]):
                if not parts[1:]:
                    yield child
                elif child.is_folder:
                    yield from self._globbed(child.name, parts[1:])
        if parts[0] == "**":
            yield from self._globbed(folder, parts[1:]) if parts[1:] else [Child(folder, True)]


def would_read(pattern: Url, output: Url) -> bool:
    """Whether an object at `output` would be read as part of `pattern`."""

    def covers(wanted: Sequence[str], parts: Sequence[str]) -> bool:
        if not wanted or not parts:
            return not wanted and not any(map(is_auxiliary, parts))
        is_led_to = not is_auxiliary(parts[0])
        if wanted[0] == "**":
            return covers(wanted[1:], parts) or (is_led_to and covers(wanted, parts[1:]))
        fits = parts[0] == wanted[0] or (is_led_to and fnmatchcase(parts[0], wanted[0]))
        return fits and covers(wanted[1:], parts[1:])

    wanted = pattern.key.split("/") if pattern.key else []
    return pattern.identity[:2] == output.identity[:2] and covers(wanted, output.key.split("/"))
