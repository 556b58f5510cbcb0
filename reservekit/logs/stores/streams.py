"""A file's bytes as UTF-8 text: compression, byte order marks and line ends."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any
from zipfile import BadZipFile

from reservekit.core.errors import InputError
from reservekit.logs.stores.blanks import Blanks
from reservekit.logs.stores.files import LogFile

LINE_LIMIT = 2 * 2**20

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def compression_of(file: LogFile) -> str | None:
    with decompressed(file, None) as (content, _):
        start = content.read(10)
    return next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, start)), None)


@contextmanager
def decompressed(file: LogFile, compression: str | None) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The file's content, and the file itself. A cut or damaged stream is an `InputError`."""
    with file.open() as raw:
        try:
            yield _decompressor(raw, compression), raw
        except (OSError, EOFError, zlib.error, lzma.LZMAError, BadZipFile) as error:
            raise damaged(file.name, f"{compression or 'read error'}: {error}") from None


def damaged(name: str, detail: str) -> InputError:
    return InputError(
        f"{name} is cut off or damaged ({detail})",
        "Fetch it again. Nothing is fitted on the part that could be read.",
    )


def _decompressor(raw: IO[bytes], compression: str | None) -> Any:
    if compression == "zstd":
        import pyarrow

        return pyarrow.CompressedInputStream(pyarrow.PythonFile(raw, mode="r"), "zstd")
    openers: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    return openers[compression](raw) if compression else raw


class ToLineEnds:
    """Reads on to the end of a line if that is near, which spares `cut` a copy of each chunk."""

    def __init__(self, raw: IO[bytes]) -> None:
        self._raw = raw

    def read(self, size: int) -> bytes:
        start = self._raw.tell()
        self._raw.seek(start + size - 1)
        ahead = self._raw.read(min(size, 4096)).find(b"\n")
        self._raw.seek(start)
        return self._raw.read(size + max(ahead, 0))


def encoding_of(head: bytes, named: str | None) -> str:
    """What the byte order mark says, or else what the user named, or else UTF-8."""
    return next((each for mark, each in _MARKS if head.startswith(mark)), named or "utf-8")


class Utf8Reader:
    """Reads a stream as UTF-8 with no byte order mark, and with LF where it has a lone CR."""

    def __init__(self, stream: IO[bytes] | ToLineEnds, encoding: str, name: str) -> None:
        self._stream, self._encoding, self._name = stream, encoding, name
        is_utf8 = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
        self._decoder = None if is_utf8 else codecs.getincrementaldecoder(encoding)()
        self._lone_returns: bool | None = None
        self._after_return = False
        self._lines = 1
        self._blanks = Blanks(name)

    def read(self, size: int) -> bytes:
        """About `size` bytes, and none only at the end. Blank text is crossed in longer steps."""
        while True:
            raw = self._stream.read(max(size, min(self._blanks.stretch, 4 * LINE_LIMIT)))
            data = self._line_ends(self._decoded(raw))
            self._blanks.count(data)
            if data or not raw:
                return data

    def _decoded(self, raw: bytes) -> bytes:
        if self._decoder is None:
            return raw
        try:
            data = self._decoder.decode(raw, final=not raw).encode()
        except UnicodeError as error:
            before = raw[: getattr(error, "start", 0)].decode(self._encoding, "ignore")
            line = self._lines + before.count("\n")
            raise InputError(
                f"{self._name}, line {line}: the bytes are not {self._encoding} text",
                "Name the file's own encoding with --encoding, or mend the line.",
            ) from None
        self._lines += data.count(b"\n")
        return data

    def _line_ends(self, data: bytes) -> bytes:
        if self._lone_returns is None:
            data = data.removeprefix(codecs.BOM_UTF8)
            first_end = re.search(rb"\r*\n|\r", data[:LINE_LIMIT])
            self._lone_returns = first_end is not None and first_end[0] == b"\r"
        if not self._lone_returns:
            return data
        data = data.removeprefix(b"\n") if self._after_return else data
        self._after_return = data.endswith(b"\r")
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
