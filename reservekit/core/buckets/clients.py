"""Each store's client, which finds its credentials where that store's own tools do.

Credentials are read from this process's environment alone. They are never kept in an object that
could be sent to another process.
"""

import os
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple

from reservekit.core.buckets.urls import Url
from reservekit.core.errors import UsageError, require

TIMEOUT_SECONDS = 10
"""How long a request may go with no byte moving."""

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
    """Where a bucket's server is. It holds no secret, so it can travel to Spark's executors."""

    endpoint: str | None = None
    region: str | None = None
    account: str | None = None


def address_of(url: Url) -> Address:
    if url.store == "s3":
        endpoint = _endpoint(url)
        region = _variable("AWS_REGION", "AWS_DEFAULT_REGION")
        return Address(endpoint, region or "us-east-1") if endpoint else _on_aws(url.host, region)
    if url.store == "az":
        if (account := _azure_account(url)) is None:
            raise UsageError(
                f"{url} does not say which storage account it is in",
                "Set AZURE_STORAGE_ACCOUNT or AZURE_STORAGE_CONNECTION_STRING.",
            )
        return Address(_endpoint(url), account=account)
    return Address(_endpoint(url))


def path_of(url: Url) -> str:
    """As the client names it."""
    if url.store == "hdfs":
        return f"/{url.key}"
    return f"{url.host.partition('@')[0]}/{url.key}".rstrip("/")


def new_client(url: Url, address: Address, writes: bool) -> Any:
    """A `pyarrow.fs` file system. An executor's own endpoint beats the one that it was sent."""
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
    """The same settings for deltalake, which brings a client of its own."""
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


def _on_aws(bucket: str, usual: str | None) -> Address:
    """A bucket answers only in its own region, which need not be the user's usual one."""
    from pyarrow import fs

    with suppress(OSError, ValueError):
        return Address(region=fs.resolve_s3_region(bucket))
    return Address(region=usual)


def _endpoint(url: Url) -> str | None:
    if url.store == "s3":
        return _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
    if url.store == "gs":
        return _variable("STORAGE_EMULATOR_HOST")
    return (_azure("BlobEndpoint") or _azure_cloud(url)) if url.store == "az" else None


def _azure_account(url: Url) -> str | None:
    return url.host.partition("@")[2].partition(".")[0] or _azure("AccountName")


def _azure_cloud(url: Url) -> str | None:
    """The account's endpoint in the cloud that the URL or connection string names.

    None for the public one, which the clients know. A table's files are named by its metadata, so
    a URL alone may not send the credentials to a host outside Azure.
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
    """Given no key, the client tries Azure's default chain of identities."""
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
    """A part of the connection string, or the variable that stands for it."""
    own = {
        "AccountName": ("AZURE_STORAGE_ACCOUNT", "AZURE_STORAGE_ACCOUNT_NAME"),
        "AccountKey": ("AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
        "SharedAccessSignature": ("AZURE_STORAGE_SAS_TOKEN",),
    }
    pairs = (_variable("AZURE_STORAGE_CONNECTION_STRING") or "").split(";")
    parts = dict(pair.strip().split("=", 1) for pair in pairs if "=" in pair)
    parts = {name.lower(): value for name, value in parts.items()}
    return parts.get(part.lower()) or _variable(*own.get(part, ()))


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)
