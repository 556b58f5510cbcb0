"""The JSON report."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from reservekit.core.warnings import Notice
from reservekit.version import __version__

SCHEMA_VERSION = 1

Report = dict[str, Any]


def build_report(
    command: str,
    settings: Mapping[str, Any],
    *parts: Mapping[str, Any],
    notices: Iterable[Notice | None] = (),
) -> Report:
    """The sections of the parts in order. Two sections of one name are merged key by key."""
    report: Report = {"schema_version": SCHEMA_VERSION, "command": command, "version": __version__}
    for part in ({"settings": settings}, *parts):
        for name, section in part.items():
            merges = isinstance(report.get(name), dict) and isinstance(section, Mapping)
            report[name] = {**report[name], **section} if merges else plain(section)
    report["warnings"] = [warning(notice) for notice in dict.fromkeys(notices) if notice]
    return plain(report)


def warning(notice: Notice) -> dict[str, str]:
    return {"code": notice.code, "message": notice.message}


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for NaN and the infinities."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if value is None or isinstance(value, str | int) else f"<{type(value).__name__}>"


def json_bytes(document: Any, indent: int | None = 2) -> bytes:
    """Strict JSON in ASCII, so that no control character reaches a terminal."""
    text = json.dumps(document, indent=indent, allow_nan=False)
    return text.replace("\x7f", "\\u007f").encode() + b"\n"
