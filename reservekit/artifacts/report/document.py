"""The JSON report."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, cast

import numpy as np

from reservekit.core.reports.shared import Heading, Report, Settings, WarningRecord
from reservekit.core.warnings import Code, Notice
from reservekit.version import __version__

SCHEMA_VERSION = 1

_AS_THEY_ARE = (str, int, bool, type(None))


def heading(
    command: str, settings: Mapping[str, object], notices: Iterable[Notice | None]
) -> Report:
    """What every report has. A job adds its sections. `first-price-log` leads the warnings."""
    found = sorted(
        filter(None, dict.fromkeys(notices)), key=lambda n: n.code != Code.FIRST_PRICE_LOG
    )
    return {
        "schema_version": SCHEMA_VERSION,
        "command": command,
        "version": __version__,
        "settings": cast(Settings, settings),
        "warnings": list(map(warning_record, found)),
    }


def public_report(report: Heading) -> dict[str, Any]:
    """The dictionary that users get, with the warnings last."""
    return json_values(dict(sorted(report.items(), key=lambda item: item[0] == "warnings")))


def warning_record(notice: Notice) -> WarningRecord:
    return {"code": str(notice.code), "message": notice.message}


def json_values(value: Any) -> Any:
    """The value in JSON's own types, with null for NaN and the infinities."""
    if type(value) in _AS_THEY_ARE:
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict | Mapping):
        return {str(key): json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_values(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if value is None or isinstance(value, str | int) else f"<{type(value).__name__}>"


def json_bytes(document: Any, indent: int | None = 2) -> bytes:
    """Strict JSON in ASCII, so that no control character reaches a terminal."""
    text = json.dumps(document, allow_nan=False).replace("\x7f", "\\u007f").encode()
    if indent is not None:
        from msgspec.json import format as indented  # Python's own takes five times as long.

        with suppress(ValueError):  # It refuses half of a surrogate pair, as in a file's name.
            return indented(text, indent=indent) + b"\n"
        text = json.dumps(document, indent=indent).replace("\x7f", "\\u007f").encode()
    return text + b"\n"
