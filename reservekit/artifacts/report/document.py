"""The JSON report: the keys that every command's report has, and its conversion to JSON."""

import json
import os
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np

from reservekit.core.reports.shared import Heading, Report, Settings, WarningRecord
from reservekit.core.warnings import Code, Notice
from reservekit.version import __version__

SCHEMA_VERSION = 1


def heading(
    command: str, settings: Mapping[str, object], notices: Iterable[Notice | None]
) -> Report:
    """Return the keys that every report has. A `first-price-log` warning is listed first."""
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
    """Return a copy of the value in JSON's own types, with None for NaN and the infinities."""
    return json.loads(json.dumps(value, default=_to_builtin), parse_constant=lambda _: None)


def json_bytes(document: Any, indent: int | None = 2) -> bytes:
    """Encode a document as strict JSON in ASCII, so no control character reaches a terminal."""
    return json.dumps(document, allow_nan=False, indent=indent).encode() + b"\n"


def _to_builtin(value: object) -> object:
    """Convert what `json` cannot encode. A data frame, for example, becomes "<DataFrame>"."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else f"<{type(value).__name__}>"
