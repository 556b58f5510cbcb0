"""An object in a bucket as a file, read by ranges."""

import io
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any, cast

from reservekit.core.buckets.bucket import Bucket
from reservekit.core.buckets.urls import Url
from reservekit.core.errors import OutputError, StoreError
from reservekit.core.workers import map_in_order
from reservekit.logs.spill.scratch import Scratch
from reservekit.logs.stores.files import REQUESTS_AT_ONCE, LogFile

_END = 2**16
_TAKEN_WHOLE = 4 * _END
_SMALL = 2**20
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
        self._scratch: Scratch | None = None
        self._places: dict[str, list[tuple[range, int]]] = {}
        self._lock, self._room = threading.Lock(), 0
        with suppress(OutputError, OSError):
            self._scratch = Scratch(temp_dir)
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
        if span != wanted or len(wanted) > _SMALL or self._scratch is None:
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
