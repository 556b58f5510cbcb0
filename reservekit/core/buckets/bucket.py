"""Requests to one bucket. What may pass is tried again, and the rest is explained."""

import random
import re
import secrets
import threading
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from reservekit.core.buckets import clients
from reservekit.core.buckets.urls import Url
from reservekit.core.errors import StoreError
from reservekit.core.redaction import without_secrets

T = TypeVar("T")

PATIENCE_SECONDS = 20.0
"""How long a server may keep failing."""

_LONGEST_PAUSE = 2.0
# The clients raise OSError for nearly everything, so only its words tell the kinds apart.
_NO_FOLDER = r"(?i)No such file or directory|Not a directory|Path does not exist"
_KINDS = {
    "keys": r"INVALID_ACCESS_KEY|SIGNATURE_DOES_NOT|Expired_?Token|Invalid_?Token|UNAUTHENTICATED"
    r"|Authenticat\w+ ?Fail|InvalidAuthentication|Failed to get token|could not find credentials",
    "denied": r"ACCESS_DENIED|PERMISSION.DENIED|Authorization\w*(Fail|Mismatch)|\b40[13] ",
    "bucket": r"NO_SUCH_BUCKET|ContainerNotFound|bucket does not exist",
    "passing": r"NETWORK_CONNECTION|SLOW_?DOWN|THROTTL|INTERNAL_?(FAIL|ERR)|UNAVAILABLE|TIME_?OUT"
    r"|ServerBusy|DEADLINE_EXCEEDED|HTTP status (429|5\d\d)|Connection (refused|reset)|Fail to get"
    r"|empty or cut off",
}


class Listed(NamedTuple):
    """A file or a folder. A bucket's listing also gives a file's size and when it was written."""

    name: str
    is_folder: bool
    size: int = 0
    changed: float = 0.0


class Bucket:
    """One run's use of a bucket. Once its server is given up on, every request fails at once."""

    whose = ""

    def __init__(self, url: Url, writes: bool = False, address: clients.Address | None = None):
        self.root, self._writes = url._replace(key=""), writes
        self.address = address or clients.address_of(url)
        self._client: Any = None
        self._lister: Any = None
        self._lock, self._run = threading.Lock(), secrets.token_hex(8)
        self._failure: StoreError | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return _on_an_executor, (self.root, self.address, self._run)

    def entry(self, url: Url) -> Listed | None:
        from pyarrow.fs import FileType

        def described(client: Any, path: str) -> Listed | None:
            found = client.get_file_info(path)
            return None if found.type == FileType.NotFound else _entry(str(url), found)

        return self.ask(url, described)

    def entries(self, url: Url, deep: bool = False) -> list[Listed]:
        """What is in a folder, through every page of the listing. Nothing if there is none."""
        from pyarrow.fs import FileSelector

        def listed(client: Any, path: str) -> list[Listed]:
            if url.store == "s3" and client.type_name == "s3":
                return self._listed_on_s3(url, deep)
            try:  # The client's own allow_not_found would also hide a missing bucket.
                found = client.get_file_info(FileSelector(path, recursive=deep))
            except OSError as error:
                if re.search(_NO_FOLDER, str(error)):
                    return []
                raise
            start = len(path.rstrip("/"))
            return [_entry(f"{url}{each.path[start:].rstrip('/')}", each) for each in found]

        return self.ask(url, listed)

    def ask(self, url: Url, request: Callable[[Any, str], T]) -> T:
        """Call `request` with the client and its name for the URL, again if that is worth it."""
        failing_since, pause = None, 0.1
        while self._failure is None:
            started = time.monotonic()
            try:
                return request(self._connected(), clients.path_of(url))
            except (OSError, ValueError, NotImplementedError) as error:
                failure, now = self.explained(url, error), time.monotonic()
            if failure.kind != "passing":
                raise failure
            failing_since = failing_since or max(started, now - clients.TIMEOUT_SECONDS)
            if now + pause - failing_since > PATIENCE_SECONDS:
                self._failure = failure
            else:
                time.sleep(pause * random.uniform(0.5, 1))
                pause = min(2 * pause, _LONGEST_PAUSE)
        raise self._failure

    def explained(self, url: Url, error: Exception) -> StoreError:
        said = re.sub(r"(?s)^(When .*?': )?AWS Error | \(Request ID: \w+\)", "", str(error))
        kinds = (kind for kind, words in _KINDS.items() if re.search(words, said, re.IGNORECASE))
        kind = next(kinds, "other")
        credentials = clients.CREDENTIALS[url.store] + self.whose
        server = f"the server at {self.address.endpoint}" if self.address.endpoint else "the store"
        reason, remedy = {
            "keys": ("the credentials were refused", f"Check {credentials}."),
            "denied": ("access was denied", f"Check {credentials}, and what that may do there."),
            "bucket": (f"{server} has no such bucket", "Check the URL."),
            "passing": (f"{server} kept failing", "Check the network, and run again."),
            "other": (f"{server} gave an error", "Check the URL."),
        }[kind]
        detail = without_secrets(" ".join(said.split()))[:300].rstrip(".")
        verb = "write" if self._writes else "read"
        return StoreError(f"cannot {verb} {url}: {reason} ({detail})", remedy, kind)

    def _listed_on_s3(self, url: Url, deep: bool) -> list[Listed]:
        from reservekit.core.buckets.s3_listing import keys_under, new_lister

        with self._lock:
            self._lister = self._lister or new_lister(self.address)
        return [
            Listed(f"{url}/{key.rstrip('/')}", key.endswith("/"), size, changed)
            for key, size, changed in keys_under(self._lister, url, deep)
            if key.strip("/")
        ]

    def _connected(self) -> Any:
        with self._lock:
            if self._client is None:
                self._client = clients.new_client(self.root, self.address, self._writes)
            return self._client


@lru_cache(maxsize=8)
def _on_an_executor(root: Url, address: clients.Address, run: str) -> Bucket:
    """The tasks of one run share a client, which has the executor's own credentials."""
    bucket = Bucket(root, address=address)
    bucket.whose = " on Spark's executors, which use their own"
    return bucket


def _entry(name: str, found: Any) -> Listed:
    return Listed(name, not found.is_file, found.size or 0, (found.mtime_ns or 0) / 1e9)
