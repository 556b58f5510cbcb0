"""The wrapper of each saved model, state and history: a format, a version and a checksum."""

import base64
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from reservekit.artifacts.report.document import json_values
from reservekit.core.arrays import Floats
from reservekit.core.buckets.urls import is_url
from reservekit.core.errors import InputError, require

Document = dict[str, Any]

_MOST_BYTES = 800e6


def seal(format_name: str, version: int, body: Mapping[str, Any]) -> Document:
    """Wrap a document's body with its format, its version and a checksum."""
    content = {"format": format_name, "version": version, **json_values(body)}
    return {**content, "checksum": _checksum(content)}


def unseal(
    document: bytes | Mapping[str, Any], format_name: str, newest: int, name: str
) -> Document:
    """Parse a saved document, and refuse it if it is damaged or of a newer version."""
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
    try:
        is_whole = content.pop("checksum", None) == _checksum(content)
    except RecursionError:
        is_whole = False
    if not is_whole:
        raise damaged(name, "its checksum does not match its content")
    return content


def require_on_disk(path: str, kind: str) -> None:
    require(
        not is_url(path),
        f"--{kind} cannot be {path}: it must be on a disk that can lock, so that two runs never "
        "change it at once",
        "Keep it on a local or mounted disk. The tables and reports may go to a bucket.",
    )


def stored_bytes(path: str, kind: str) -> bytes | None:
    """Return the bytes of a `--state` or `--history` file, or None if it does not exist yet."""
    require_on_disk(path, kind)
    try:
        if Path(path).stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is over the limit of 800 MB for a {kind}", f"Check --{kind}.")
        return Path(path).read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", f"Check --{kind}.") from None


def damaged(name: str, detail: str) -> InputError:
    return InputError(f"{name} is damaged ({detail})", "Restore it from a copy, or make it again.")


def _checksum(content: Mapping[str, Any]) -> str:
    """Hash a JSON document's content, so that reformatting the file does not change the hash."""
    return hashlib.sha256(json.dumps(_as_floats(content), sort_keys=True).encode()).hexdigest()


def _as_floats(value: Any) -> Any:
    """Turn every whole number in a document into a float, since a formatter may write 2.0 as 2."""
    if isinstance(value, Mapping):
        return {key: _as_floats(item) for key, item in value.items()}
    if not isinstance(value, list | tuple):
        return float(str(value)) if type(value) is int else value
    if (kinds := set(map(type, value))) <= {float, str, bool}:
        return value
    if kinds == {int} and max(map(abs, value)) < 2**53:
        return list(map(float, value))
    return list(map(_as_floats, value))


def packed(values: Floats, kind: str = "<f4") -> str:
    """Encode an array as base64 text, after casting it to the numpy type `kind`."""
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def unpacked(text: str, shape: tuple[int, ...], size: int = 0, kind: str = "<f4") -> Floats:
    """Decode base64 text into an array of floats. `kind` is the numpy type that was stored.

    A -1 in `shape` stands for `size`, or for 0 if the text is empty.
    """
    values = np.frombuffer(base64.b64decode(text, validate=True), kind).astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError("a number is not finite")
    return values.reshape([size * bool(text) if axis < 0 else axis for axis in shape])
