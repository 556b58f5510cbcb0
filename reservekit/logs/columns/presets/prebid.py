"""Prebid.js: `auctionEnd` events, `getEvents()` dumps, and flat exports of bids."""

from typing import Any

from reservekit.logs.columns.presets.openrtb import (
    device_type,
    dig,
    objects,
    rows_of,
    size_of,
    sole,
)
from reservekit.logs.columns.presets.preset import (
    BidStanding,
    Judge,
    NativeRecords,
    Preset,
    by_flag,
)
from reservekit.logs.formats.nested.deferred import elements, opened
from reservekit.logs.formats.nested.paths import Record
from reservekit.logs.formats.nested.view import NotARecordError, View
from reservekit.logs.formats.source import Source

_UNDER_FLOOR = "Bid does not meet price floor"
_NO_EVENTS = "Log the auctionEnd events, since only they list the sales that had no bid."
_SEGMENTS = ("adUnitCode", "domain", "gptSlot", "mediaType", "deviceType", "country")
_COLUMNS = (
    *("auctionId", "run", "timestamp", *_SEGMENTS, "size", "arm", "modelVersion", "skipped"),
    *("bidderCode", "cpm", "currency", "floorValue", "floorCurrency", "dealId"),
    *("accepted", "rejectionReason"),
)
_EVENT_KEYS = frozenset({"adUnitCodes", "bidsReceived", "eventType"})
_LISTS = frozenset(
    {"adUnits", "adUnitCodes", "bidderRequests", "noBids", "bidsReceived", "bidsRejected"}
    | {"winningBids", "seatNonBids", "metrics", "args", "events"}
)


def _flatten(record: Record) -> list[Record]:
    own = {key: value for key, value in record.items() if key not in _LISTS}
    # A dump, with the publisher's own keys around it.
    if (events := opened(record.get("events"))) is not None:
        return [row for each in objects(events) for row in _flatten({**own, **each})]
    if record.get("eventType") not in (None, "auctionEnd"):
        return []
    event = opened(record.get("args"), _LISTS) or record
    # Events of an auction's start and timeout have the same keys.
    if event.get("auctionStatus") not in (None, "completed"):
        return []
    received, listed = opened(event.get("bidsReceived")), opened(event.get("adUnitCodes"))
    if received is None and listed is None:
        for key, value in own.items():  # A collector's envelope.
            held = value if type(value) is list else [value]
            if held and type(held[0]) is dict and not _EVENT_KEYS.isdisjoint(held[0]):
                return _flatten({name: own[name] for name in own if name != key} | {"events": held})
        raise NotARecordError(
            "not an auctionEnd event: it has no adUnitCodes and no bidsReceived",
            "Log each event whole, or with its eventType.",
        )
    own |= {key: value for key, value in event.items() if key not in _LISTS}
    bids = [_bid(bid, False) for bid in objects(received)]
    bids += [_bid(bid, True) for bid in objects(event.get("bidsRejected"))]
    units = {unit.get("code"): unit for unit in objects(event.get("adUnits"))}
    codes = dict.fromkeys([*(units if listed is None else listed), *(code for code, _ in bids)])
    page = {**own, **_page(event, units)}
    return rows_of({code: _sale(page, code, units.get(code, {})) for code in codes}, bids)


def _page(event: Record, units: dict[Any, Record]) -> Record:
    """The arm and the skip are drawn once a page, and only its requests name them."""
    requests = elements(event.get("bidderRequests"))
    first = objects(requests[:1] if type(requests) is list else requests) or objects(requests)
    request = first[0] if first else {}
    asked = (bid for holder in (request, *units.values()) for bid in objects(holder.get("bids")))
    floors: Record = next(filter(None, (bid.get("floorData") for bid in asked)), {})
    ortb2, referer = request.get("ortb2"), request.get("refererInfo")
    found = {
        "ortb2": ortb2,
        "refererInfo": referer,
        "site": dig(ortb2, "site"),
        "device": dig(ortb2, "device"),
        "domain": dig(referer, "domain") or dig(ortb2, "site", "domain"),
        "deviceType": device_type(dig(ortb2, "device")),
        "country": dig(ortb2, "device", "geo", "country"),
        "modelVersion": floors.get("modelVersion"),
        "skipped": floors.get("skipped"),
        "arm": "skipped" if floors.get("skipped") else floors.get("modelVersion"),
    }
    return {key: value for key, value in found.items() if value is not None}


def _sale(page: Record, code: Any, unit: Record) -> Record:
    media = {kind: shape for kind, shape in (unit.get("mediaTypes") or {}).items() if shape}
    sizes = unit.get("sizes") or dig(media, "banner", "sizes") or []
    sizes = [sizes] if sizes and isinstance(sizes[0], int | float) else sizes
    data = dig(unit, "ortb2Imp", "ext", "data")
    # A page may supply its own auctionId and repeat it.
    run = (page.get("timestamp"), unit.get("transactionId") or unit.get("adUnitId"))
    return {
        **page,
        "run": " ".join(map(str, filter(None, run))) or "-",
        "adUnit": unit,
        "adUnitCode": code,
        "gptSlot": dig(data, "adserver", "adslot") or dig(data, "pbadslot"),
        "mediaType": sole(media),
        "size": sole(filter(None, (size_of(*each) for each in sizes if len(each) == 2))),
    }


def _bid(bid: Record, rejected: bool) -> tuple[Any, Record]:
    """A rejected bid's `cpm` is not adjusted. The adjusted one is in the floor's currency."""
    floor, reason = bid.get("floorData") or {}, bid.get("rejectionReason")
    if bid.get("status") == "bidRejected" and floor and not rejected:  # As older versions did.
        rejected, reason = True, reason or _UNDER_FLOOR
    price, currency = bid.get("cpm"), bid.get("currency") or "USD"
    if rejected and floor.get("cpmAfterAdjustments") is not None:
        price, currency = floor["cpmAfterAdjustments"], floor.get("floorCurrency") or currency
    own = {"mediaType": bid.get("mediaType"), "size": size_of(bid.get("width"), bid.get("height"))}
    return bid.get("adUnitCode"), {
        "bid": bid,
        "bidderCode": bid.get("bidderCode") or bid.get("bidder"),
        "cpm": price,
        "currency": currency,
        "floorValue": floor.get("floorValue"),
        "floorCurrency": floor.get("floorCurrency") or currency,
        "dealId": bid.get("dealId"),
        "accepted": not rejected,
        "rejectionReason": (reason or "unknown") if rejected else None,
        **{key: value for key, value in own.items() if value},
    }


def _by_reason(reason: str) -> BidStanding:
    if not reason:
        return BidStanding.OPEN
    return BidStanding.UNDER_FLOOR if reason == _UNDER_FLOOR.lower() else BidStanding.OUT


def _by_message(message: str) -> BidStanding:
    if message in ("", "bid available"):
        return BidStanding.OPEN
    out = ("bid timed out", "bid returned empty or error response", "pending")
    return BidStanding.OUT if message in out else BidStanding.UNKNOWN


def _by_deal(deal: str) -> BidStanding:
    """By default, Prebid does not hold a deal to the floor."""
    return BidStanding.OPEN if deal in ("", "0") else BidStanding.ACCEPTED


def _are_in(source: Source) -> bool:
    names = set(source.columns)
    marks = (
        {"eventType", "args"},
        {"eventType", "args.auctionId"},
        {"events.eventType"},
        {"auctionId", "bidsReceived"},
    )
    holders = {path.steps[0] for path in source.paths.values()}
    return any(
        all(prefix + name in names for name in mark)
        for prefix in ("", *(f"{holder}." for holder in holders))
        for mark in (*marks, {"auctionId", "adUnitCodes"}, {"auctionId", "bidsReceived.cpm"})
    )


PRESET = Preset(
    name="prebid",
    title="Prebid.js",
    first_price=True,
    marks=(("adUnitCode", "cpm"), ("bidderCode", "cpm")),
    records=NativeRecords(
        _are_in,
        View("a Prebid.js event", _COLUMNS, _flatten, _LISTS, _NO_EVENTS),
        key=("auctionId", "run", "adUnitCode"),
        page=("auctionId", "timestamp"),
    ),
    bid=("cpm",),
    floor=("floorValue", "floorData.floorValue", "floor"),
    arm=("arm", "modelVersion", "floorData.modelVersion"),
    skipped=("skipped", "floorData.skipped"),
    judges=(
        Judge(("rejectionReason",), _by_reason),
        Judge(("statusMessage",), _by_message),
        Judge(("dealId",), _by_deal),
        Judge(("accepted",), by_flag),
    ),
    running="accepted bids, and those rejected only for being under the floor",
    segments=_SEGMENTS,
    notes=("A bid with a dealId is accepted under the floor, and pays its own price.",),
)
