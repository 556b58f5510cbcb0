"""Helpers for walking decoded JSON, parts of which may still be undecoded.

Most of an ad server's event is never used, so deferring its decoding makes reading faster.
"""

import json
from collections.abc import Collection
from typing import Any

from msgspec import Raw
from msgspec.json import Decoder, decode

from reservekit.logs.formats.nested.paths import Record

_MEMBERS, _ELEMENTS = Decoder(dict[str, Raw]), Decoder(list[Raw])


def decode_except(text: bytes | Raw, deferred: Collection[str]) -> Any:
    """Decode a JSON object, leaving the values of the `deferred` keys as raw JSON."""
    members = _MEMBERS.decode(text).items()
    return {key: value if key in deferred else decode(value) for key, value in members}


def decoded(value: Any, deferred: Collection[str] = ()) -> Any:
    """Return a value as Python objects, decoding it first if it is raw JSON or a JSON string."""
    if type(value) is Raw:
        try:
            value = decode_except(value, deferred) if deferred else decode(value)
        except ValueError:  # msgspec refuses 1e999 and half of a surrogate pair.
            value = json.loads(bytes(value))
    return (json.loads(value) if value.strip() else None) if isinstance(value, str) else value


def elements(value: Any) -> Any:
    """Split a raw JSON array into a list of raw elements. Any other value is fully decoded."""
    if type(value) is Raw and memoryview(value)[0] == ord("["):
        return _ELEMENTS.decode(value)
    return decoded(value)


def dig(value: Any, *steps: str) -> Any:
    for step in steps:
        value = value.get(step) if type(value) is dict else None
    return value


def as_objects(value: Any) -> list[Record]:
    """Return a JSON array of objects as a list. One object gives a list of one, and null []."""
    value = decoded(value)
    found = [value] if type(value) is dict else [decoded(each) for each in value or ()]
    if any(each is not None and type(each) is not dict for each in found):
        raise TypeError
    return [each for each in found if each]
