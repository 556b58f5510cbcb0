"""Parses the URLs of buckets, such as `s3://logs/bids`. Nothing here opens a connection."""

import re
from typing import NamedTuple

from reservekit.core.errors import UsageError, require

_STORES = {
    **dict.fromkeys(("s3", "s3a", "s3n"), "s3"),
    **dict.fromkeys(("gs", "gcs"), "gs"),
    **dict.fromkeys(("az", "abfs", "abfss", "wasb", "wasbs"), "az"),
    "hdfs": "hdfs",
}
_URL = r"(?s)([A-Za-z][\w+.-]+)://([^/]*)/*(.*)"
_CREDENTIALS = r"^\w+://[^/:]*:(?!\d+(?:/|$)).*@|\?\w[\w-]*="


class Url(NamedTuple):
    """A parsed URL. `host` is the bucket, and `key` the path in it, with no slash at either end."""

    scheme: str
    host: str
    key: str

    @staticmethod
    def of(text: str) -> "Url":
        parts = re.fullmatch(_URL, text)
        if parts is None or parts[1].lower() not in _STORES:
            raise UsageError(
                f"{text} is not a local path, or a URL of s3://, gs://, az:// or hdfs://",
                "Download it, or pipe it in as -.",
            )
        require(
            not re.search(_CREDENTIALS, text),
            f"a {parts[1]}:// URL cannot hold credentials or a query",
            "Give them in the store's usual variables, such as AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY.",
        )
        url = Url(parts[1], parts[2], parts[3].rstrip("/"))
        require(bool(url.host) or url.store == "hdfs", f"{text} names no bucket")
        return url

    @property
    def store(self) -> str:
        return _STORES[self.scheme.lower()]

    @property
    def identity(self) -> tuple[str, str, str]:
        """A value that is equal for all URLs of one file, such as `s3://b/x` and `s3a://b/x`."""
        return self.store, self.host, self.key

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}{'/' * bool(self.key)}{self.key}"


def is_url(name: str) -> bool:
    return "://" in name and re.fullmatch(_URL, name) is not None
