"""The JSON report: the keys that every command's report has, and its conversion to JSON."""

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


def heading(
    command: str, settings: Mapping[str, object], notices: Iterable[Notice | None]
) -> Report:
    """Return the entries that begin every JSON report: command, versions, settings and warnings."""
    found = filter(None, dict.fromkeys(notices))
    ordered = sorted(found, key=lambda notice: notice.code != Code.FIRST_PRICE_LOG)
    return {
        "schema_version": SCHEMA_VERSION,
        "command": command,
        "version": __version__,
        "settings": cast(Settings, settings),
        "warnings": list(map(warning_record, ordered)),
    }


def public_report(report: Heading) -> dict[str, Any]:
    """Return the report as users get it: in JSON's own types, with the warnings last."""
    return json_values(dict(sorted(report.items(), key=lambda item: item[0] == "warnings")))


def warning_record(notice: Notice) -> WarningRecord:
    return {"code": str(notice.code), "message": notice.message}


def json_values(value: Any) -> Any:
    """Return a copy of the value in JSON's own types, with None for NaN and the infinities.

    An object that JSON cannot hold becomes the name of its type, such as "<DataFrame>".
    """
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, Mapping):
        return {str(key): json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(json_values, value))
    if isinstance(value, np.ndarray | np.generic):
        return json_values(value.tolist())
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    return int(value) if isinstance(value, int) else f"<{type(value).__name__}>"


def json_bytes(document: Any, indent: int | None = 2) -> bytes:
    """Encode a document as strict JSON in ASCII, so no control character reaches a terminal."""
    if indent is not None:
        from msgspec.json import format as indented  # Far faster than `json`'s own indenting.

        with suppress(ValueError):  # It refuses file names that are not UTF-8.
            return indented(json_bytes(document, None), indent=indent) + b"\n"
    return json.dumps(document, allow_nan=False, indent=indent).encode() + b"\n"
