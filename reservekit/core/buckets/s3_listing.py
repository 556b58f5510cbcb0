"""Lists the files in an S3 folder with botocore.

Arrow's client is not used, since it mistakes an empty reply for the last page and drops files.
"""

import os
import re
import ssl
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from botocore import UNSIGNED, exceptions
from botocore.config import Config
from botocore.parsers import ResponseParserError
from botocore.session import Session

from reservekit.core.buckets.client import TIMEOUT_SECONDS, Address, Listed
from reservekit.core.buckets.urls import Url

_CUT = "a page of the listing came empty or cut off"


def new_lister(address: Address) -> Any:
    """Return a botocore S3 client. Like Arrow's, it uses system certificates and no proxy."""
    session, system = Session(), ssl.get_default_verify_paths()
    parsers = session.get_component("response_parser_factory")
    parsers.set_parser_defaults(timestamp_parser=datetime.fromisoformat)  # Many times faster.
    endpoint = address.endpoint
    try:
        config = Config(
            signature_version="s3v4" if session.get_credentials() else UNSIGNED,
            connect_timeout=TIMEOUT_SECONDS,
            read_timeout=TIMEOUT_SECONDS,
            retries={"total_max_attempts": 1},
            s3={"addressing_style": "path" if endpoint else "auto"},
            proxies={},
            ignore_configured_endpoint_urls=True,
        )
        return session.create_client(
            "s3",
            region_name=address.region,
            endpoint_url=endpoint if not endpoint or "://" in endpoint else f"https://{endpoint}",
            verify=os.environ.get("AWS_CA_BUNDLE") or system.cafile or system.capath,
            config=config,
        )
    except exceptions.BotoCoreError as error:
        raise OSError(f"could not find credentials: {error}") from None


def list_keys(lister: Any, url: Url, deep: bool) -> Iterator[Listed]:
    """Yield the objects and subfolders in a folder, or with `deep` every object below it."""
    prefix = f"{url.key}/" if url.key else ""
    asked = {"Bucket": url.host, "Prefix": prefix, **({} if deep else {"Delimiter": "/"})}
    while True:
        page = _page(lister, asked)
        for each in (*page.get("CommonPrefixes", ()), *page.get("Contents", ())):
            key = (each.get("Key") or each["Prefix"]).removeprefix(prefix)
            changed = each["LastModified"].timestamp() if "Key" in each else 0.0
            if key.strip("/"):
                name = f"{url}/{key.rstrip('/')}"
                yield Listed(name, key.endswith("/"), each.get("Size", 0), changed)
        if not page.get("IsTruncated"):
            return
        asked["ContinuationToken"] = page["NextContinuationToken"]


def _page(lister: Any, asked: dict[str, str]) -> Any:
    """Fetch one page of an S3 listing. Errors copy Arrow's wording, which decides on retries."""
    try:
        page = lister.list_objects_v2(**asked)
    except exceptions.ClientError as error:
        said, status = error.response["Error"], error.response["ResponseMetadata"]["HTTPStatusCode"]
        code = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", said.get("Code") or "").upper()
        raise OSError(f"{code} (HTTP status {status}): {said.get('Message')}") from None
    except (exceptions.ConnectionError, exceptions.HTTPClientError) as error:
        raise OSError(f"NETWORK_CONNECTION: {error}") from None
    except (ResponseParserError, exceptions.IncompleteReadError):
        raise OSError(_CUT) from None
    except exceptions.BotoCoreError as error:
        raise OSError(str(error)) from None
    has_an_end = "IsTruncated" in page or "KeyCount" in page
    leads_on = page.get("NextContinuationToken") not in (None, "", asked.get("ContinuationToken"))
    if not has_an_end or (page.get("IsTruncated") and not leads_on):
        raise OSError(_CUT)
    return page
