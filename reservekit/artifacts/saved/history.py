"""The history file of `monitor`: a record for each period, of about 6 KB.

The figures are plain JSON. The errors, which give the running total its interval, are 32-bit floats
in base64.
"""

from collections.abc import Mapping
from typing import Any

from reservekit.artifacts.saved.envelope import (
    Document,
    damaged,
    packed,
    seal,
    stored_bytes,
    unpacked,
    unseal,
)
from reservekit.market.track_record import BUCKETS, LiveHistory, Record

FORMAT = "reservekit-history"
VERSION = 1

_COUNTS = ("logged", "auctions", "control_auctions", "units")
_AMOUNTS = ("first", "last", "weight", "gain", "baseline", "sold", "control_sold", "floor")


def history_document(history: LiveHistory) -> Document:
    records = [
        {**vars(each), "marks": [f"{m:016x}" for m in each.marks], "errors": packed(each.errors)}
        for each in history.records
    ]
    return seal(FORMAT, VERSION, {"currency": history.currency, "records": records})


def load_history(document: bytes | Mapping[str, Any], name: str) -> LiveHistory:
    body = unseal(document, FORMAT, VERSION, name)
    try:
        return LiveHistory(tuple(map(_record, body["records"])), body["currency"])
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(name, f"{type(error).__name__}: {error}") from None


def read_history(path: str) -> LiveHistory:
    """Empty where there is no file yet."""
    stored = stored_bytes(path, "history")
    return LiveHistory() if stored is None else load_history(stored, path)


def _record(body: Document) -> Record:
    numbers: Document = {name: int(body[name]) for name in _COUNTS}
    numbers |= {name: float(body[name]) for name in _AMOUNTS}
    return Record(
        day=None if body["day"] is None else float(body["day"]),
        timed=bool(body["timed"]),
        fingerprint=str(body["fingerprint"]),
        marks=tuple(int(mark, 16) for mark in body["marks"]),
        files=tuple(map(str, body["files"])),
        errors=unpacked(body["errors"], (2, BUCKETS)),
        **numbers,
    )
