"""JSON that is decoded only when it is asked for. Most of an ad server's event never is."""

import json
from collections.abc import Collection
from typing import Any

from msgspec import Raw
from msgspec.json import Decoder, decode

_MEMBERS, _ELEMENTS = Decoder(dict[str, Raw]), Decoder(list[Raw])


def decode_except(text: bytes | Raw, deferred: Collection[str]) -> Any:
    """An object whose `deferred` keys are left for `opened`. Their syntax is still checked."""
    members = _MEMBERS.decode(text).items()
    return {key: value if key in deferred else decode(value) for key, value in members}


def opened(value: Any, deferred: Collection[str] = ()) -> Any:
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
    return opened(value)
