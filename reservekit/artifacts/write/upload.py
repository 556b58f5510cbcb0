"""Writes an output to a bucket. The object appears, whole, only when its upload is closed."""

import ctypes
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import Any

from reservekit.artifacts.write.atomic import PendingOutput
from reservekit.core.buckets.client import Bucket
from reservekit.core.buckets.urls import Url
from reservekit.core.errors import OutputError, StoreError, require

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


def check_reachable(path: str) -> None:
    """Raise `OutputError` for bad credentials or a missing bucket. A denied listing is no error."""
    with _as_output_error():
        try:
            Bucket(url := _object_url(path), writes=True).entries(url)
        except StoreError as error:
            if error.kind not in ("denied", "other"):
                raise


class Upload(PendingOutput):
    """An output bound for a bucket. `sync` uploads the content, and `publish` completes it."""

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
        """Leak the upload stream on purpose. Freeing it would close it and publish a part."""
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
    """Return an object's content type. Content that starts with `{` is JSON under most names."""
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
