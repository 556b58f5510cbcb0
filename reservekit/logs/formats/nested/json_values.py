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
    """Decode a JSON object, but only check the syntax of the values under the `deferred` keys."""
    members = _MEMBERS.decode(text).items()
    return {key: value if key in deferred else decode(value) for key, value in members}


def decoded(value: Any, deferred: Collection[str] = ()) -> Any:
    """Return a value as Python objects, decoding it if it was deferred or stored as JSON text."""
    if type(value) is Raw:
        try:
            value = decode_except(value, deferred) if deferred else decode(value)
        except ValueError:  # msgspec refuses 1e999 and half of a surrogate pair.
            value = json.loads(bytes(value))
    return (json.loads(value) if value.strip() else None) if isinstance(value, str) else value


def elements(value: Any) -> Any:
    """Decode a deferred JSON list, leaving each of its elements undecoded."""
    if type(value) is Raw and memoryview(value)[0] == ord("["):
        return _ELEMENTS.decode(value)
    return decoded(value)


def dig(value: Any, *steps: str) -> Any:
    for step in steps:
        value = value.get(step) if type(value) is dict else None
    return value


def as_objects(value: Any) -> list[Record]:
    """Return a JSON value as a list of objects. A single object or null is also accepted."""
    value = decoded(value)
    found = [value] if type(value) is dict else [decoded(each) for each in value or ()]
    if any(each is not None and type(each) is not dict for each in found):
        raise TypeError
    return [each for each in found if each]
