"""`Bucket`, which makes requests through `pyarrow.fs`, retries them and explains failures.

Credentials come from the environment, as they do for each cloud's usual tools. They are never kept
in an object that could be sent to another process.
"""

import os
import random
import re
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from reservekit.core.buckets.urls import Url
from reservekit.core.errors import StoreError, UsageError, require
from reservekit.core.redaction import without_secrets

T = TypeVar("T")

TIMEOUT_SECONDS = 10  # How long a request may go with no byte moving.
PATIENCE_SECONDS = 20.0  # How long a failing server is tried again.

CREDENTIALS = {
    "s3": "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the profile or role in use",
    "gs": "GOOGLE_APPLICATION_CREDENTIALS, or the account in use",
    "az": "AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN, or the identity in use",
    "hdfs": "HADOOP_USER_NAME, or the Kerberos ticket in use",
}
_PUBLIC_AZURE = "core.windows.net"
_AZURE_CLOUDS = (
    *(_PUBLIC_AZURE, "core.chinacloudapi.cn", "core.usgovcloudapi.net", "core.cloudapi.de"),
    *("core.eaglex.ic.gov", "core.microsoft.scloud", "storage.azure.net", "fabric.microsoft.com"),
)


class Address(NamedTuple):
    """Where a bucket's server is. It holds no secrets, so it is safe to send to Spark executors."""

    endpoint: str | None = None
    region: str | None = None
    account: str | None = None


def address_of(url: Url) -> Address:
    if url.store == "s3":
        endpoint = _endpoint(url)
        region = _variable("AWS_REGION", "AWS_DEFAULT_REGION")
        if endpoint:
            return Address(endpoint, region or "us-east-1")
        from pyarrow import fs

        with suppress(OSError, ValueError):  # A bucket on AWS answers only in its own region.
            region = fs.resolve_s3_region(url.host)
        return Address(region=region)
    if url.store == "az":
        require(
            (account := _azure_account(url)) is not None,
            f"{url} does not say which storage account it is in",
            "Set AZURE_STORAGE_ACCOUNT or AZURE_STORAGE_CONNECTION_STRING.",
        )
        return Address(_endpoint(url), account=account)
    return Address(_endpoint(url))


def path_of(url: Url) -> str:
    """Convert a bucket URL to the path that a `pyarrow.fs` client expects."""
    if url.store == "hdfs":
        return f"/{url.key}"
    return f"{url.host.partition('@')[0]}/{url.key}".rstrip("/")


def new_client(url: Url, address: Address, writes: bool) -> Any:
    """Return a `pyarrow.fs` client. An endpoint in an environment variable overrides `address`."""
    from pyarrow import fs

    endpoint = _endpoint(url) or address.endpoint
    scheme, _, server = (endpoint or "").rstrip("/").rpartition("://")
    if url.store == "s3":
        return fs.S3FileSystem(
            region=address.region,
            endpoint_override=server or None,
            scheme=scheme or None,
            connect_timeout=TIMEOUT_SECONDS,
            request_timeout=TIMEOUT_SECONDS,
            # `Bucket` tries again too, but for an upload that means every part.
            retry_strategy=fs.AwsStandardS3RetryStrategy(2 if writes else 1),
            allow_delayed_open=True,
        )
    if url.store == "gs":
        emulator = {"anonymous": True, "endpoint_override": server, "scheme": scheme or "http"}
        limit = timedelta(seconds=TIMEOUT_SECONDS)
        return fs.GcsFileSystem(retry_time_limit=limit, **(emulator if server else {}))
    if url.store == "az":
        return fs.AzureFileSystem(address.account, **_azure_keywords(scheme, server))
    host, _, port = url.host.partition(":")
    try:
        return fs.HadoopFileSystem(host or "default", int(port or 0))
    except (OSError, ValueError) as error:
        raise UsageError(
            f"cannot open {url._replace(key='')}: {str(error).splitlines()[0].rstrip('.')}",
            "hdfs:// needs Java and Hadoop's libhdfs. Set JAVA_HOME and HADOOP_HOME, and set "
            "CLASSPATH to what `hadoop classpath --glob` prints.",
        ) from None


def object_store_options(url: Url, address: Address) -> dict[str, str]:
    """Return the `storage_options` with which the deltalake library connects to a bucket."""
    options = {
        "connect_timeout": f"{TIMEOUT_SECONDS}s",
        "timeout": f"{2 * TIMEOUT_SECONDS}s",
        "retry_timeout": f"{TIMEOUT_SECONDS}s",
        "allow_http": "true" if (address.endpoint or "").startswith("http://") else None,
    }
    if url.store == "s3":
        options |= {"AWS_ENDPOINT_URL": address.endpoint, "AWS_REGION": address.region}
    elif url.store == "az":
        options |= {"account_name": address.account, "endpoint": address.endpoint}
        options |= {"account_key": _azure("AccountKey"), "sas_key": _azure("SharedAccessSignature")}
    return {name: value for name, value in options.items() if value}


def _endpoint(url: Url) -> str | None:
    if url.store == "s3":
        return _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
    if url.store == "gs":
        return _variable("STORAGE_EMULATOR_HOST")
    return (_azure("BlobEndpoint") or _azure_cloud(url)) if url.store == "az" else None


def _azure_account(url: Url) -> str | None:
    return url.host.partition("@")[2].partition(".")[0] or _azure("AccountName")


def _azure_cloud(url: Url) -> str | None:
    """Return the Azure account's endpoint, or None for the public cloud, which is the default.

    A host outside Azure is refused, so that a URL in a table's metadata cannot leak credentials.
    """
    account, own = _azure_account(url), (_azure("EndpointSuffix") or _PUBLIC_AZURE).lower()
    domain = url.host.partition("@")[2].partition(".")[2].lower() or f"blob.{own}"
    domain = f".{domain}".replace(".dfs.", ".blob.")
    if account is None or domain == f".blob.{_PUBLIC_AZURE}":
        return None
    require(
        domain.endswith(tuple(f".{suffix}" for suffix in (own, *_AZURE_CLOUDS))),
        f"{url._replace(key='')} is not in one of Azure's clouds",
        "If it is your own, give its EndpointSuffix in AZURE_STORAGE_CONNECTION_STRING.",
    )
    return f"{_azure('DefaultEndpointsProtocol') or 'https'}://{account}{domain}"


def _azure_keywords(scheme: str, server: str) -> dict[str, str]:
    """Return `AzureFileSystem`'s arguments. With no key or token, Azure's default login is used."""
    keywords = {}
    if key := _azure("AccountKey"):
        keywords["account_key"] = key
    elif token := _azure("SharedAccessSignature"):
        keywords["sas_token"] = f"?{token.lstrip('?')}"
    if server:
        # The account is either the first word of the host, or the path after it.
        authority = server.partition("/")[0] if "/" in server else f".{server.partition('.')[2]}"
        for api in ("blob", "dfs"):
            keywords[f"{api}_storage_authority"] = authority.replace(".blob.", f".{api}.")
            keywords[f"{api}_storage_scheme"] = scheme or "https"
    return keywords


def _azure(part: str) -> str | None:
    """Return an Azure setting from the connection string, or else its environment variable."""
    own = {
        "AccountName": ("AZURE_STORAGE_ACCOUNT", "AZURE_STORAGE_ACCOUNT_NAME"),
        "AccountKey": ("AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
        "SharedAccessSignature": ("AZURE_STORAGE_SAS_TOKEN",),
    }
    pairs = (_variable("AZURE_STORAGE_CONNECTION_STRING") or "").split(";")
    parts = {k.lower(): v for k, _, v in (pair.strip().partition("=") for pair in pairs)}
    return parts.get(part.lower()) or _variable(*own.get(part, ()))


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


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
    """An entry in a bucket's listing: a folder, or a file with its size and time of writing."""

    name: str
    is_folder: bool
    size: int = 0
    changed: float = 0.0


class Bucket:
    """A connection to a bucket. Once a request has used up its retries, later ones fail at once."""

    whose = ""  # Says in an error whose credentials were used, if not this machine's.

    def __init__(self, url: Url, writes: bool = False, address: Address | None = None):
        self.root, self._writes = url._replace(key=""), writes
        self.address = address or address_of(url)
        self._client: Any = None
        self._lister: Any = None
        self._lock, self._run = threading.Lock(), secrets.token_hex(8)
        self._failure: StoreError | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (self.root, self.address, self._run)

    def entry(self, url: Url) -> Listed | None:
        """Return the object or folder at a URL, or None if there is none."""
        found = self.request(url, lambda client, path: client.get_file_info(path))
        return None if found.type.name == "NotFound" else _entry(str(url), found)

    def entries(self, url: Url, deep: bool = False) -> list[Listed]:
        """List a folder, or with `deep` its whole tree. A missing folder is empty."""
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

        return self.request(url, listed)

    def request(self, url: Url, call: Callable[[Any, str], T]) -> T:
        """Return `call(client, path)` for a URL. Temporary failures are retried with backoff."""
        failing_since, pause = None, 0.1
        while self._failure is None:
            started = time.monotonic()
            try:
                with self._lock:
                    self._client = self._client or new_client(self.root, self.address, self._writes)
                return call(self._client, path_of(url))
            except (OSError, ValueError, NotImplementedError) as error:
                failure, now = self._explained(url, error), time.monotonic()
            if failure.kind != "passing":
                raise failure
            failing_since = failing_since or max(started, now - TIMEOUT_SECONDS)
            if now + pause - failing_since > PATIENCE_SECONDS:
                self._failure = failure
            else:
                time.sleep(pause * random.uniform(0.5, 1))
                pause = min(2 * pause, _LONGEST_PAUSE)
        raise self._failure

    def _explained(self, url: Url, error: Exception) -> StoreError:
        said = re.sub(r"(?s)^(When .*?': )?AWS Error | \(Request ID: \w+\)", "", str(error))
        kinds = (kind for kind, words in _KINDS.items() if re.search(words, said, re.IGNORECASE))
        kind = next(kinds, "other")
        credentials = CREDENTIALS[url.store] + self.whose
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
        from reservekit.core.buckets.s3_listing import list_keys, new_lister

        with self._lock:
            self._lister = self._lister or new_lister(self.address)
        return list(list_keys(self._lister, url, deep))


@lru_cache(maxsize=8)
def _unpickled(root: Url, address: Address, run: str) -> Bucket:
    """Rebuild a pickled `Bucket` with a Spark executor's credentials. It is cached by `run` id."""
    bucket = Bucket(root, address=address)
    bucket.whose = " on Spark's executors, which use their own"
    return bucket


def _entry(name: str, found: Any) -> Listed:
    return Listed(name, not found.is_file, found.size or 0, (found.mtime_ns or 0) / 1e9)
