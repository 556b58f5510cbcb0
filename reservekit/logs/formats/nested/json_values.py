"""JSON that is decoded only when it is asked for. Most of an ad server's event never is."""

import json
from collections.abc import Collection
from typing import Any

from msgspec import Raw
from msgspec.json import Decoder, decode

from reservekit.logs.formats.nested.paths import Record

_MEMBERS, _ELEMENTS = Decoder(dict[str, Raw]), Decoder(list[Raw])


def decode_except(text: bytes | Raw, deferred: Collection[str]) -> Any:
    """An object whose `deferred` keys are left for `opened`. Their syntax is still checked."""
    members = _MEMBERS.decode(text).items()
    return {key: value if key in deferred else decode(value) for key, value in members}


def decoded(value: Any, deferred: Collection[str] = ()) -> Any:
    """An object or list, which may be deferred, or held as JSON text by a warehouse's export."""
    if type(value) is Raw:
        try:
            value = decode_except(value, deferred) if deferred else decode(value)
        except ValueError:
            value = json.loads(bytes(value))
    return (json.loads(value) if value.strip() else None) if isinstance(value, str) else value


def elements(value: Any) -> Any:
    """As `opened`, but the elements of a deferred list stay deferred."""
    if type(value) is Raw and memoryview(value)[0] == ord("["):
        return _ELEMENTS.decode(value)
    return decoded(value)


def dig(value: Any, *steps: str) -> Any:
    for step in steps:
        value = value.get(step) if type(value) is dict else None
    return value


def as_objects(value: Any) -> list[Record]:
    """A list of objects. One object alone, or nothing, is such a list too."""
    value = decoded(value)
    found = [value] if type(value) is dict else [decoded(each) for each in value or ()]
    if any(each is not None and type(each) is not dict for each in found):
        raise TypeError
    return [each for each in found if each]
