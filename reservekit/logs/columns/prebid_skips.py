"""Works out why Prebid ran an auction without floors: a random skip, or floors that came late."""

from collections.abc import Mapping

from reservekit.logs.columns.preset import Modifier
from reservekit.logs.parse.numbers import MISSING
from reservekit.market.arm_labels import NO_FLOORS, SKIPPED

SKIP_FIELDS: dict[Modifier, str] = {  # The fields of Prebid's `floorData`.
    "skipped": "skipped",
    "skipped reason": "skippedReason",
    "skip rate": "skipRate",
    "floors location": "location",
    "fetch status": "fetchStatus",
}
SKIP_COLUMNS: dict[Modifier, tuple[str, ...]] = {
    modifier: (f"floorData.{name}", f"floors.{name}", f"floor_{name}", name)
    for modifier, name in SKIP_FIELDS.items()
}
_NOT_FETCHED = ("timeout", "error", "inprogress")
_FALLBACK_LOCATIONS = ("setconfig", "adunit", "request")


def normalize_cell(cell: object) -> str:
    """Return a cell in lower case with single spaces, or "" if it is a missing value."""
    text = "" if cell is None else " ".join(str(cell).lower().split())
    return "" if text in MISSING or text == "undefined" else text


def is_true(flag: str) -> bool:
    return flag in ("true", "t", "yes", "y", "1", "1.0")


def skip_label(fields: Mapping[Modifier, object], version: str | None) -> str | None:
    """Return a Prebid auction's arm: its floor model's `version`, or why it had no floors.

    `SKIPPED` is a random skip, and a fair control. `NO_FLOORS` is not, as floors load late on slow
    pages and first visits, whose bids differ anyway. If no reason was logged, it is inferred from
    the fetch status and the floors' origin.
    """
    if fields.get("skipped") is False and fields.get("fetch status") in (None, "success"):
        return version
    skipped, reason, rate, location, fetch = (
        normalize_cell(fields.get(modifier)) for modifier in SKIP_FIELDS
    )
    if reason in ("random", "not_found"):
        return SKIPPED if reason == "random" else NO_FLOORS
    never_skips, is_late = rate in ("0", "0.0"), fetch in _NOT_FETCHED
    if is_late and (location == "nodata" or (location in _FALLBACK_LOCATIONS and never_skips)):
        return NO_FLOORS
    if not (is_true(skipped) or (version == SKIPPED and not skipped)):
        return version
    shows_no_floors = not location and not normalize_cell(version) and (is_late or never_skips)
    return NO_FLOORS if reason or location == "nodata" or shows_no_floors else SKIPPED
