"""A file's bytes as UTF-8 text: compression and encoding, told by content."""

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
_CODE_PAGES = [
    "cp1251",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "cp1253",
    "cp1255",
    "cp1256",
    "koi8_r",
]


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


def guess_encoding(head: bytes, name: str) -> str:
    """The encoding of a file that begins with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    if odd.count(0) > 0.6 * len(odd) and even.count(0) < 0.2 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.6 * len(even) and odd.count(0) < 0.2 * len(odd):
        return "utf-16-be"
    if b"\0" in head[:4096]:
        raise InputError(
            f"{name} has NUL bytes, so it is not Parquet or text",
            "Save it as Parquet, Avro, CSV or JSON. If it is text, name its --encoding.",
        )
    if head.isascii():
        return "utf-8"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    invalid = text.count("\ufffd") - head.count("\ufffd".encode())
    # Text that is mostly sound UTF-8 is UTF-8, and its stray bytes are refused by line.
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * invalid:
        return "utf-8"
    return _code_page(head)


def _code_page(head: bytes) -> str:
    """Western text has its accents one or two at a time; other scripts come in runs."""
    runs = re.findall(rb"[\x80-\xff]+", head[: 2**18])
    if sum(len(run) for run in runs if len(run) > 2) > 0.4 * sum(map(len, runs)):
        from charset_normalizer import from_bytes

        words = dict.fromkeys(
            re.findall(rb"[^,;\t\"\r\n]*[\x80-\xff][^,;\t\"\r\n]*", head[: 2**15])
        )
        if best := from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", head) else "cp1252"


class Utf8Reader:
    """Reads a stream as UTF-8 with no byte order mark, and with LF where it has a lone CR."""

    def __init__(self, stream: IO[bytes] | ToLineEnds, encoding: str, name: str) -> None:
        self._stream, self._encoding, self._name = stream, encoding, name
        is_utf8 = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
        self._decoder = None if is_utf8 else codecs.getincrementaldecoder(encoding)()
        self._lone_returns: bool | None = None
        self._after_return = False
        self._lines = 1

    def read(self, size: int) -> bytes:
        """About `size` bytes, and none only at the end."""
        while True:
            raw = self._stream.read(size)
            data = self._line_ends(self._decoded(raw))
            if data or not raw:
                return data

    def _decoded(self, raw: bytes) -> bytes:
        if self._decoder is None:
            return raw
        try:
            data = self._decoder.decode(raw, final=not raw).encode()
        except UnicodeError as error:
            before = raw[: getattr(error, "start", 0)].decode(self._encoding, "ignore")
            raise undecodable(
                self._name, self._lines + before.count("\n"), self._encoding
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


def undecodable(name: str, line: int, encoding: str) -> InputError:
    return InputError(
        f"{name}, line {line}: the bytes are not {encoding} text",
        "Name the file's encoding, as in --encoding cp1252, or mend the line.",
    )
