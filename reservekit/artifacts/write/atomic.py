"""Writes every output of reservekit, on a disk or in a bucket, whole or not at all.

A local file is written with no name where the system allows, so that even SIGKILL leaves nothing
behind, and is then renamed into place. A file in a bucket appears only when its upload is closed.
"""

import ctypes
import io
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from operator import methodcaller
from pathlib import Path, PurePosixPath
from typing import IO, Any

from reservekit.core.buckets.client import Bucket
from reservekit.core.buckets.urls import Url, is_url
from reservekit.core.errors import OutputError, StoreError, require
from reservekit.core.system import mounts

STANDARD_OUTPUT = "-"

_BYTES_IN_FLIGHT = 2**25
_CONTENT_TYPES = {
    ".csv": "text/csv; charset=utf-8",
    ".gz": "application/gzip",
    ".html": "text/html; charset=utf-8",
    ".json": "application/json",
    ".jsonl": "application/x-ndjson",
    ".ndjson": "application/x-ndjson",
    ".parquet": "application/vnd.apache.parquet",
    ".pq": "application/vnd.apache.parquet",
    ".tsv": "text/tab-separated-values; charset=utf-8",
}

Writer = Callable[[IO[bytes]], object]


def is_standard_output(path: str) -> bool:
    return path in (STANDARD_OUTPUT, "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


def is_stream(path: str) -> bool:
    """Return whether the path is a pipe, a device or a descriptor, which cannot be replaced."""
    if is_standard_output(path) or path.startswith(("/dev/fd/", "/proc/self/fd/", "/dev/stderr")):
        return True
    try:
        mode = Path(path).stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def check_writable(path: str) -> None:
    """Raise `OutputError` now, before any work, if the path could not be written."""
    if is_url(path):
        with _as_output_error():
            try:
                Bucket(url := _object_url(path), writes=True).entries(url)
            except StoreError as error:  # Credentials may allow writing and deny listing.
                if error.kind not in ("denied", "other"):
                    raise
    elif not is_stream(path):
        with writing_to(path):
            _staged(path).discard()


def write_file(path: str, content: bytes) -> None:
    with Outputs() as outputs:
        outputs.stage_bytes(path, content)
        outputs.commit()


class Outputs(ExitStack):
    """A context manager that writes several files together: `stage` each, then `commit` all."""

    def __init__(self) -> None:
        super().__init__()
        self._staged: list[_Pending] = []
        self.pipe_closed = False

    def stage(self, path: str, write: Writer) -> None:
        """Write an output to a temporary file until `commit`. A pipe is written directly."""
        with writing_to(path):
            if is_stream(path):
                try:
                    _write_stream(path, write)
                except BrokenPipeError:
                    self.pipe_closed = True
                return
            staged = _staged(path)
            self.callback(staged.discard)
            write(staged.handle)
            staged.sync()
        self._staged.append(staged)

    def stage_bytes(self, path: str, content: bytes) -> None:
        self.stage(path, lambda handle: handle.write(content))

    def commit(self) -> None:
        """Move the temporary files to their destinations, starting with the last one written."""
        for step in (methodcaller("prepare"), methodcaller("publish")):
            for staged in reversed(self._staged):
                with writing_to(staged.path):
                    step(staged)


class _Pending:
    """An output being written to `handle`. Then `sync`, `prepare` and `publish` are called in turn.

    Only `publish` changes the destination, and `discard` is always called last.
    """

    path: str
    handle: IO[bytes]

    def sync(self) -> None:
        self.handle.flush()

    def prepare(self) -> None:
        """Do any remaining work that might fail, before any destination file is changed."""

    def publish(self) -> None:
        raise NotImplementedError

    def discard(self) -> None:
        with suppress(OSError):
            self.handle.close()


def _staged(path: str) -> _Pending:
    if is_url(path):
        return _Upload(path)
    target = Path(os.path.realpath(path))
    if target.is_dir() or path.endswith("/"):
        raise IsADirectoryError(0, "it is a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(0, "it is read-only")
    with suppress(FileNotFoundError):
        target.stat()  # This raises for a loop of links, which `exists` hides.
    is_mounted = target.exists() and any(mount.point == str(target) for mount in mounts())
    return _InPlace(path, target) if is_mounted else _Staged(path, target)


class _InPlace(_Pending):
    """An output that overwrites its file, since a rename cannot replace a bind-mounted file.

    Disk space for the new content is claimed before any of the old content is touched.
    """

    def __init__(self, path: str, target: Path) -> None:
        self.path, self._target = path, target
        try:
            self.handle = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError:  # Such a container may have nowhere else to write.
            self.handle = io.BytesIO()

    def publish(self) -> None:
        size = self.handle.seek(0, os.SEEK_END)
        self.handle.seek(0)
        with self._target.open("r+b") as file:
            if size > (earlier := os.fstat(file.fileno()).st_size):
                try:
                    os.posix_fallocate(file.fileno(), 0, size)
                except OSError:
                    file.truncate(earlier)
                    raise
            shutil.copyfileobj(self.handle, file, 2**24)
            file.truncate()
            os.fsync(file.fileno())


class _Staged(_Pending):
    """An output that is written to a temporary file beside its destination, then renamed."""

    def __init__(self, path: str, target: Path) -> None:
        self.path, self._target = path, target
        self._aside = self._target.with_name(f".reservekit-{secrets.token_hex(6)}.tmp")
        descriptor = _unnamed_file(target.parent)
        self._is_unnamed = descriptor is not None
        if descriptor is None:
            descriptor = os.open(self._aside, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        self.handle = os.fdopen(descriptor, "wb")

    def sync(self) -> None:
        self.handle.flush()
        with suppress(FileNotFoundError):
            earlier = self._target.stat()
            # In a user namespace, an owner or a group with no mapping is an invalid argument.
            owner = earlier.st_uid if os.geteuid() == 0 else -1
            with suppress(OSError):
                os.fchown(self.handle.fileno(), owner, earlier.st_gid)
            os.fchmod(self.handle.fileno(), stat.S_IMODE(earlier.st_mode))
        os.fsync(self.handle.fileno())

    def prepare(self) -> None:
        if self._is_unnamed:
            unnamed = f"/proc/self/fd/{self.handle.fileno()}"
            with _opened_folder(self._target.parent) as folder:
                os.link(unnamed, self._aside.name, dst_dir_fd=folder)

    def publish(self) -> None:
        self._aside.replace(self._target)
        with suppress(OSError), _opened_folder(self._target.parent) as folder:
            os.fsync(folder)

    def discard(self) -> None:
        super().discard()
        self._aside.unlink(missing_ok=True)


def _unnamed_file(folder: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None


@contextmanager
def _opened_folder(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _write_stream(path: str, write: Writer) -> None:
    if not is_standard_output(path):
        with Path(path).open("ab") as handle:
            write(handle)
    elif sys.stdout is None:
        raise OSError(0, "it is closed")
    else:
        write(sys.stdout.buffer)
        sys.stdout.buffer.flush()


@contextmanager
def writing_to(path: str | Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = "standard output" if path == STANDARD_OUTPUT else path
        missing = isinstance(error, FileNotFoundError)
        reason = "its folder does not exist" if missing else error.strerror or error
        raise OutputError(
            f"cannot write {name}: {reason}",
            "Any earlier file is untouched. Check the folder, its permissions and its free space.",
        ) from None


class _Upload(_Pending):
    """An output file for a bucket. `sync` uploads the content, and `publish` makes it visible."""

    def __init__(self, path: str) -> None:
        self.path, self._url = path, _object_url(path)
        self._bucket = Bucket(self._url, writes=True)
        self.handle = tempfile.TemporaryFile()  # noqa: SIM115
        self._stream: Any = None
        # Azure's client empties a blob as it opens it, so the content goes beside it first.
        beside = f"{self._url.key.rpartition('/')[0]}/.reservekit-{secrets.token_hex(6)}.tmp"
        is_azure = self._url.store == "az"
        self._aside = self._url._replace(key=beside.lstrip("/")) if is_azure else None

    def sync(self) -> None:
        with _as_output_error():
            self._bucket.request(self._url, self._send)

    def publish(self) -> None:
        with _as_output_error():
            self._bucket.request(self._url, self._finish)

    def discard(self) -> None:
        self._abandon()
        super().discard()
        if self._aside is not None:
            with suppress(StoreError):
                self._bucket.request(self._aside, lambda client, path: client.delete_file(path))

    def _send(self, client: Any, path: str) -> None:
        self._abandon()
        self.handle.seek(0)
        metadata = {"Content-Type": _content_type(self._url.key, self.handle.read(1))}
        self.handle.seek(0)
        self._stream = client.open_output_stream(self._sent_to(path), None, metadata=metadata)
        while content := self.handle.read(_BYTES_IN_FLIGHT):
            self._stream.write(content)
            self._stream.flush()

    def _finish(self, client: Any, path: str) -> None:
        if self._stream is None:
            self._send(client, path)
        try:
            self._stream.close()
        except OSError:
            self._abandon()
            raise
        self._stream = None
        if self._aside is not None:
            client.copy_file(self._sent_to(path), path)

    def _sent_to(self, path: str) -> str:
        return path if self._aside is None else path.removesuffix(self._url.key) + self._aside.key

    def _abandon(self) -> None:
        """Cancel an upload by leaking its stream. Freeing it would publish the partial file."""
        if self._stream is not None:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._stream))
            self._stream = None


def _object_url(path: str) -> Url:
    url = Url.of(path)
    require(
        url.store != "hdfs",
        f"cannot write {path}: hdfs:// is only read",
        "Write to a local file, or to s3://, gs:// or az://.",
    )
    if not url.key or path.endswith("/"):
        raise OutputError(f"cannot write {path}: it is a folder", "Give the object a name.")
    return url


def _content_type(key: str, start: bytes) -> str:
    """Return the MIME type for an upload, from its file extension and its first byte."""
    if start == b"{" and not key.lower().endswith((".jsonl", ".ndjson", ".csv", ".tsv")):
        return _CONTENT_TYPES[".json"]
    usual = ".html" if start == b"<" else ".csv"
    return _CONTENT_TYPES.get(PurePosixPath(key).suffix.lower(), _CONTENT_TYPES[usual])


@contextmanager
def _as_output_error() -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        raise OutputError(error.cause, f"Any earlier object is untouched. {error.remedy}") from None
