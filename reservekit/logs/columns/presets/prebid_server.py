"""Preset for Prebid Server's analytics log, from its Go and Java versions."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from reservekit.core.warnings import Code, Notice
from reservekit.logs.columns.prebid_skips import SKIP_FIELDS, skip_label
from reservekit.logs.columns.preset import BidStanding, NativeRecords, Preset, parse_code
from reservekit.logs.columns.presets import openrtb
from reservekit.logs.formats.nested.json_values import as_objects, decoded, dig
from reservekit.logs.formats.nested.paths import Record, text_of
from reservekit.logs.formats.nested.view import Links
from reservekit.logs.formats.source import Source

_AUCTIONS = ("/openrtb2/auction", "/openrtb2/amp")
_ENDPOINTS = ("/openrtb2/", "/cookie_sync", "/set_uid", "/setuid", "/event")
_REQUEST = ("Request", "request")
_RESPONSE = ("Response", "AuctionResponse", "response", "bidResponse", "event")
_ONLY_IN_GO = frozenset({"Status", "StartTime", "Response", "AuctionResponse"})
_FLOOR_CODES = (301, 304)
_LEAST_REFUSAL = 100


def _flatten(record: Record, _: Links) -> list[Record]:
    if record.get("type") not in _AUCTIONS:
        return []
    key = next((key for key in _REQUEST if record.get(key)), None)
    request = decoded(record[key]) if key else {}
    # The Java version puts the response's keys at the top level of the record.
    response = next((decoded(record[key]) for key in _RESPONSE if record.get(key)), record)
    floors = _lower_keys(dig(request, "ext", "prebid", "floors"))
    # A stored request repeats its id, so the time and the transaction tell its auctions apart.
    run = (record.get("StartTime"), record.get("log_time"), dig(request, "source", "tid"))
    others = {
        **{name: value for name, value in record.items() if name not in (*_RESPONSE, "seatbid")},
        "id": response.get("id") or "-",
        "run": " ".join(map(str, filter(None, run))) or "-",
        "arm": _arm(floors),
        "floorDeals": _lower_keys(floors.get("enforcement")).get("floordeals"),
        "has_request": bool(request),
    }
    is_go = not _ONLY_IN_GO.isdisjoint(record)
    sales = openrtb.sales_of(request, key, others, partial(_media_of, is_go))
    # The Go version omits the response's currency if it refused every bid.
    asked = request.get("cur")
    currency = response.get("cur") or (asked[0] if asked and type(asked) is list else asked)
    accepted = openrtb.bids_of(response, currency or "USD")
    bids = [(sale, {**bid, "statuscode": "accepted"}) for sale, bid in accepted]
    bids += _refused(response, currency)
    for sale in dict(bids):
        sales.setdefault(sale, {**others, "id": request.get("id") or others["id"], "impid": sale})
    return openrtb.rows_of(sales, bids)


def _lower_keys(settings: Any) -> Record:
    """Lower-case a dict's keys, as Prebid Server's Go and Java versions differ in case."""
    return {key.lower(): value for key, value in (settings or {}).items()}


def _arm(floors: Record) -> str | None:
    """Return an auction's experiment arm, from the floors model that the server drew for it."""
    data = _lower_keys(floors.get("data"))
    group = _lower_keys(next(iter(as_objects(data.get("modelgroups"))), None))
    said = {modifier: floors.get(name.lower()) for modifier, name in SKIP_FIELDS.items()}
    # A logger may omit the skip rate, so it is only trusted for auctions that were not skipped.
    rate = group.get("skiprate") or data.get("skiprate") or floors.get("skiprate") or 0
    said["skip rate"] = None if floors.get("skipped") else rate
    return skip_label(said, text_of(group.get("modelversion")))


def _media_of(is_go: bool, imp: Record) -> list[str]:
    """Return an impression's media types as Prebid Server does, ignoring `video.plcmt`."""
    placement = text_of(dig(imp, "video", "placement"))
    is_instream = placement == "1" or (placement is None and not is_go)
    video = "video" if is_instream else "video-outstream"
    return [video if kind == "video" else kind for kind in openrtb.media_of(imp)]


def _refused(response: Record, currency: str | None) -> Iterator[tuple[str, Record]]:
    ext = response.get("ext")
    for seat in as_objects(dig(ext, "prebid", "seatnonbid") or dig(ext, "seatnonbid")):
        for entry in as_objects(seat.get("nonbid")):
            code, bid = entry.get("statuscode") or 0, dig(entry, "ext", "prebid", "bid")
            bid = bid if bid and int(code) >= _LEAST_REFUSAL else {}
            own = bid.get("origbidcur") if bid.get("origbidcpm") == bid.get("price") else None
            columns = openrtb.bid_columns(bid, seat, currency or own or "USD")
            yield str(text_of(entry.get("impid"))), {**columns, "statuscode": code}


def _by_code(text: str) -> BidStanding:
    if (code := parse_code(text)) is None:
        return BidStanding.ACCEPTED if text == "accepted" else BidStanding.OPEN
    return BidStanding.UNDER_FLOOR if code in _FLOOR_CODES else BidStanding.OUT


def _are_in(source: Source) -> bool:
    if "type" not in source.own_columns:
        return False
    types = source.head(["type"]).to_series().head(1000).to_list()
    return any(str(each).startswith(_ENDPOINTS) for each in types)


_NO_REQUEST = Notice(
    Code.NO_REQUEST,
    "Some auctions were logged without their request, as all are in the stock log of Prebid "
    "Server's Java version. They have no ad unit, floor or arm, and their sales with no bid are "
    "missing. Log the request beside the response as Request, with imp[].tagid, imp[].bidfloor "
    "and ext.prebid.floors.",
)

PRESET = Preset(
    title="Prebid Server",
    priority=30,
    first_price=True,
    records=NativeRecords(
        kind="a Prebid Server auction",
        are_in=_are_in,
        flatten=_flatten,
        columns=(*openrtb.COLUMNS, "floorDeals", "statuscode", "arm", "run", "has_request"),
        key=("id", "run", "impid"),
        page=("id", "run"),
    ),
    bid=("price",),
    floor=("bidfloor",),
    arm=("arm",),
    modifiers={"floors deals": ("floorDeals",)},
    standing_columns={("statuscode",): _by_code, ("dealid",): BidStanding.from_deal},
    eligible_bids="bids in the response, and those refused with status code 301 or 304",
    segments=openrtb.SEGMENTS,
    notes=("Refused bids are logged only if the request sets ext.prebid.returnallbidstatus.",),
    caution=("has_request", "false", _NO_REQUEST),
)
