"""Keeps passwords, keys and tokens out of messages and reports."""

import os
import re

_HIDDEN = "***"
_URL = r"""\b[A-Za-z][\w+.-]{1,15}://[^\s'"]+"""
_SECRET_NAME = r"(?i)SECRET|TOKEN|PASSWORD|_KEY(_ID)?$|CONNECTION_STRING"
_SECRET_PART = r"(?:AccountKey|sig)=([^;&]+)"
_SHORTEST = 6


def without_credentials(text: str) -> str:
    """Return the text with `***` in place of each URL's password and parameter values."""
    return re.sub(_URL, _plain_url, text) if "://" in text else text


def without_secrets(text: str) -> str:
    """Return a message with `***` in place of any secret from the environment or from a URL."""
    values = [value for name, value in os.environ.items() if re.search(_SECRET_NAME, name)]
    values += [part for value in values for part in re.findall(_SECRET_PART, value)]
    for value in sorted(values, key=len, reverse=True):
        if len(value) >= _SHORTEST:
            text = text.replace(value, _HIDDEN)
    return without_credentials(text)


def _plain_url(found: re.Match[str]) -> str:
    url = re.sub(r"://[^/:]*:(?!\d+(?:/|$)).*@", f"://{_HIDDEN}@", found[0])
    return re.sub(r"([?;][\w-]+=).*", rf"\1{_HIDDEN}", url)
