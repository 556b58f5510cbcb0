"""Reads and locks the files that live commands keep between runs: the state and the history."""

import inspect
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import TypeVar

import msgspec
import numpy as np
import polars as pl

from reservekit.artifacts.saved.envelope import Document, damaged, packed, stored_bytes, unseal
from reservekit.core.arrays import Floats
from reservekit.core.errors import OutputError

T = TypeVar("T")
Saved = str | os.PathLike[str] | Mapping[str, object] | None


def load_saved(
    source: Saved, kind: str, format_name: str, version: int, parse: Callable[[Document], T]
) -> T | None:
    """Verify and parse a saved file, given its path or its JSON. Return None if there is none."""
    if source is None:
        return None
    name = f"the {kind}" if isinstance(source, Mapping) else os.fspath(source)
    document = source if isinstance(source, Mapping) else stored_bytes(name, kind)
    if document is None:
        return None
    body = unseal(document, format_name, version, name)
    try:
        return parse(body)
    except (LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise damaged(name, f"{type(error).__name__}: {error}") from None


def stored(record: object, kind: str = "<f4") -> Document:
    """Turn a dataclass into a JSON object. Arrays are cast to dtype `kind` and put in base64."""
    return {k: packed(v, kind) if isinstance(v, np.ndarray) else v for k, v in vars(record).items()}


def restore(record: type[T], body: Document, **decoded: object) -> T:
    """Build a dataclass from JSON, checking types. Fields given in `decoded` are used as is."""
    for name, field in inspect.signature(record).parameters.items():
        if name not in decoded:
            decoded[name] = msgspec.convert(body[name], field.annotation, strict=False)
    return record(**decoded)


def as_stored(values: Floats) -> Floats:
    """Round to 32-bit floats, as saving does, so that saving and loading changes no result."""
    return values.astype(np.float32).astype(np.float64)


def ten_digits(total: float) -> float:
    """Round a sum to ten significant digits, since later ones vary with the order of adding."""
    return float(f"{total:.10g}")


def locked(state: str, wait: float = 0) -> AbstractContextManager[object]:
    """Hold an exclusive lock on a saved file. The system frees it even if the process is killed."""
    from filelock import FileLock, Timeout

    path = os.path.realpath(state) + ".lock"
    try:
        return FileLock(path, timeout=wait).acquire()
    except Timeout:
        raise OutputError(
            f"another run holds {state}", "Nothing was changed. Run again when it has finished."
        ) from None
    except OSError as error:
        raise OutputError(
            f"cannot lock {path}: {error.strerror}", "Check the file's and folder's permissions."
        ) from None
