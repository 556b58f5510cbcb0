"""The envelope of a saved model or state: its format, its version and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from reservekit.artifacts.report.document import plain
from reservekit.core.errors import InputError

Document = dict[str, Any]


def seal(format_name: str, version: int, body: Mapping[str, Any]) -> Document:
    content = {"format": format_name, "version": version, **plain(body)}
    return {**content, "checksum": _checksum(content)}


def unseal(
    document: bytes | Mapping[str, Any], format_name: str, newest: int, name: str
) -> Document:
    """The document, once it is known to be whole and of a version that this release reads."""
    try:
        content = json.loads(document) if isinstance(document, bytes) else dict(document)
    except (ValueError, RecursionError) as error:
        raise damaged(name, f"not valid JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != format_name:
        raise InputError(f"{name} is not a {format_name} file", "Check the path.")
    version = content.get("version")
    if not isinstance(version, int) or version < 1:
        raise damaged(name, "it has no version")
    if version > newest:
        raise InputError(
            f"{name} has format version {version}, newer than this reservekit reads ({newest})",
            "Upgrade reservekit.",
        )
    if content.pop("checksum", None) != _checksum(content):
        raise damaged(name, "its checksum does not match its content")
    return content


def damaged(name: str, detail: str) -> InputError:
    return InputError(f"{name} is damaged ({detail})", "Restore it from a copy, or make it again.")


def _checksum(content: Mapping[str, Any]) -> str:
    """Of the values, not the layout, so that the file may pass through a JSON formatter."""
    canonical = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()
