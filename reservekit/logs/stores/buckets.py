"""Lets a cloud storage bucket be searched and read like local folders and files."""

import glob
import io
import shutil
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import takewhile
from typing import IO, Any, ClassVar

from reservekit.core.buckets.client import Bucket, Listed
from reservekit.core.buckets.urls import Url
from reservekit.core.errors import OutputError, StoreError
from reservekit.core.system import map_in_order
from reservekit.logs.spill.scratch import Offsets, ScratchFile
from reservekit.logs.stores.files import (
    REQUESTS_AT_ONCE,
    Child,
    Folders,
    LogFile,
    hive_keys,
    is_auxiliary,
)

SMALL_OBJECT_BYTES = 2**20  # Up to this size, one request for everything is quickest.
_END_BYTES = 2**16
_TEXT_START_BYTES = 2**22
_REQUEST_BYTES = 2**23
_MOST_PREFETCHED_BYTES = 2**32

_Download = tuple[int, bytes]  # An offset in an object, and the bytes that start there.


class PrefetchFile:
    """A temporary file that caches the bytes downloaded in advance from files in a bucket."""

    def __init__(self, temp_dir: str | None) -> None:
        self.scratch, self._lock = ScratchFile(temp_dir), threading.Lock()

    @cached_property
    def _room(self) -> int:
        free = shutil.disk_usage(self.scratch.folder or tempfile.gettempdir()).free
        return min(free // 4, _MOST_PREFETCHED_BYTES)

    def keep(self, download: Callable[[], list[_Download]]) -> list[Offsets]:
        """Cache what `download` returns, and return where it is stored, or [] if out of room."""
        try:
            if self.scratch.size < self._room:
                downloads = download()
                with self._lock:
                    return [self.scratch.put(each) for each in downloads]
        except (OutputError, OSError):
            self._room = 0
        return []


@dataclass(frozen=True, kw_only=True)
class RemoteFile(LogFile):
    """A file in a bucket, or the byte range (`span`) of it that one Spark task reads."""

    bucket: Bucket
    url: Url
    listed_size: int
    span: range
    written: float
    prefetch_file: PrefetchFile | None
    prefetched: list[Offsets] = field(default_factory=list)
    is_remote: ClassVar[bool] = True

    def open(self) -> IO[bytes]:
        return self._open((), _REQUEST_BYTES)

    def open_parts(self, spans: Sequence[range]) -> IO[bytes]:
        return self._open(spans, buffer_size=1)

    def _open(self, spans: Sequence[range], buffer_size: int) -> IO[bytes]:
        kept = self.prefetch_file
        ready = [kept.scratch.get(each) for each in self.prefetched] if kept else []
        if ready and len(ready[0][1]) == self.size:
            return io.BytesIO(ready[0][1])
        reader = _ObjectReader(self)
        reader.ready = ready + reader.download(spans)
        return io.BufferedReader(reader, buffer_size)

    def prefetch(self) -> None:
        if self.prefetch_file and not self.prefetched:
            self.prefetched.extend(self.prefetch_file.keep(self._download_ends))

    def _download_ends(self) -> list[_Download]:
        reader, size = _ObjectReader(self), self.size
        if size <= SMALL_OBJECT_BYTES:
            return reader.download([range(size)])
        start = reader.download([range(_END_BYTES)])
        # Planning reads the footer of Parquet, and the first megabytes of any other format.
        ahead = 0 if start[0][1].startswith(b"PAR1") else _TEXT_START_BYTES
        middle = range(_END_BYTES, min(_END_BYTES + ahead, size))
        return start + reader.download([middle, range(max(middle.stop, size - _END_BYTES), size)])

    @property
    def size(self) -> int:
        return len(self.span)

    @property
    def changed(self) -> float:
        return self.written

    def for_executors(self, convert: Callable[[LogFile], LogFile]) -> LogFile:
        return replace(self, prefetch_file=None)


class _ObjectReader(io.RawIOBase):
    """A seekable stream over an object in a bucket. `ready` has byte ranges fetched in advance."""

    def __init__(self, file: RemoteFile) -> None:
        self._file, self._at = file, file.span.start
        self._object: Any = None
        self.ready: list[_Download] = []

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        span = self._file.span
        if (at := offset + (span.start, self._at, span.stop)[whence]) < span.start:
            raise OSError(22, "a position before the start of the file")
        self._at = at
        return at - span.start

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(_REQUEST_BYTES), b""))

    def readinto(self, buffer: Any) -> int:
        wanted = range(self._at, min(self._at + len(buffer), self._file.span.stop))
        ready = [(at, data) for at, data in self.ready if at <= wanted.start < at + len(data)]
        for at, data in ready[:1] or self.download([wanted]):
            part = memoryview(data)[self._at - at : wanted.stop - at]
            memoryview(buffer)[self._at - wanted.start :][: len(part)] = part
            self._at += len(part)
        return self._at - wanted.start

    def download(self, spans: Sequence[range]) -> list[_Download]:
        """Fetch these byte ranges, several at once. Arrow's `pre_buffer` fetches one at a time."""
        requests = [
            range(start, min(start + _REQUEST_BYTES, span.stop))
            for span in spans
            for start in span[::_REQUEST_BYTES]
        ]
        if requests and self._object is None:
            file = self._file
            self._object = file.bucket.request(file.url, lambda fs, path: fs.open_input_file(path))
            if self._object.size() != file.listed_size:
                raise self._changed()
        return list(map_in_order(self._request, requests, REQUESTS_AT_ONCE))

    def _request(self, span: range) -> _Download:
        file = self._file
        data = file.bucket.request(file.url, lambda *_: self._object.read_at(len(span), span.start))
        if len(data) != len(span):
            raise self._changed()
        return span.start, data

    def _changed(self) -> StoreError:
        cause = f"{self._file.url} changed while it was being read"
        return StoreError(cause, "Run again when it is complete.")


class BucketFolders(Folders):
    """Presents the keys of a bucket as folders. It lists a whole tree at once, and caches it."""

    def __init__(self, url: Url, prefetch_file: PrefetchFile) -> None:
        self.bucket, self._prefetch_file = Bucket(url), prefetch_file
        self._listed: dict[str, set[Child]] = {}
        self._listed_deeply: set[str] = set()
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

    def list_tree(self, folder: str) -> None:
        if folder not in self._listed_deeply:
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
            listed_size=size,
            span=range(size),
            written=changed,
            prefetch_file=self._prefetch_file,
        )

    def neighbours(self, name: str) -> list[Child]:
        # Google's store has only deep listings, which cost too much for a spelling suggestion.
        is_cheap = self.bucket.root.store != "gs" or self.parent(name) in self._listed
        return super().neighbours(name) if is_cheap else []

    def _url(self, name: str) -> Url:
        # Not `Url.of`, which refuses characters that a listed key may hold.
        return self.bucket.root._replace(key=name[len(str(self.bucket.root)) + 1 :])

    def _named(self, url: Url, only_folder: bool) -> Child | None:
        """Look up the file or folder at a URL, even with read-only or list-only credentials."""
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
                    self._listed_deeply.add(child.name)
                child = Child(above, True)
        self._listed_deeply |= {folder} if deep else set()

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
    """Return whether a file written to `output` would match the input path or glob `pattern`."""

    def covers(wanted: Sequence[str], parts: Sequence[str]) -> bool:
        if not wanted or not parts:
            return not wanted and not any(map(is_auxiliary, parts))
        is_data = not is_auxiliary(parts[0])
        if wanted[0] == "**":
            return covers(wanted[1:], parts) or (is_data and covers(wanted, parts[1:]))
        fits = parts[0] == wanted[0] or (is_data and fnmatchcase(parts[0], wanted[0]))
        return fits and covers(wanted[1:], parts[1:])

    wanted = pattern.key.split("/") if pattern.key else []
    return pattern.identity[:2] == output.identity[:2] and covers(wanted, output.key.split("/"))
