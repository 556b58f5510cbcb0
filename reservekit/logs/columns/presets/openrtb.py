"""Reads OpenRTB 2.6 logs, in which a record is a single bid or a request with its responses."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

from reservekit.logs.columns.preset import BidStanding, NativeRecords, Preset
from reservekit.logs.formats.nested.json_values import as_objects, decoded, dig
from reservekit.logs.formats.nested.paths import Record, text_of
from reservekit.logs.formats.nested.view import Links, NotARecordError
from reservekit.logs.formats.source import Source
from reservekit.logs.parse.column_names import folded

SEGMENTS = ("tagid", "adUnitCode", "domain", "bundle", "country", "deviceType", "mediaType")
_BID_COLUMNS = ("size", "seat", "price", "cur", "bidfloor", "bidfloorcur", "dealid")
COLUMNS = ("id", "impid", *SEGMENTS, *_BID_COLUMNS)
MEDIA = ("banner", "video", "native", "audio")

_REQUEST = ("request", "bidrequest", "req")
_RESPONSE = ("response", "responses", "bidresponse", "bidresponses", "resp", "res")
_LOSS = ("loss", "loss_reason", "lossreason", "lossReason", "loss_code", "losscode", "lossCode")
_INVALID_RESPONSE, _INVALID_DEAL = 3, 4
_FIXED_PRICE = "3"
_LONGEST_AGENT = 500
_DEVICES = {"2": "desktop", "4": "phone", "5": "tablet"}
_TABLET = re.compile(r"tablet|ipad|android(?!.*mobile)", re.IGNORECASE)
_PHONE = re.compile(r"phone|mobile", re.IGNORECASE)


def device_type(device: Any) -> str | None:
    if named := _DEVICES.get(str(dig(device, "devicetype"))):
        return named
    agent = dig(device, "ua")
    return _device_of_agent(agent[:_LONGEST_AGENT]) if isinstance(agent, str) else None


@lru_cache(maxsize=2**12)
def _device_of_agent(agent: str) -> str:
    return "tablet" if _TABLET.search(agent) else "phone" if _PHONE.search(agent) else "desktop"


def only_value(values: Iterable[str]) -> str | None:
    """Return the value that all items share, or None if there are none or they differ."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def size_of(width: Any, height: Any) -> str | None:
    return f"{text_of(width)}x{text_of(height)}" if width and height else None


def media_of(imp: Record) -> list[str]:
    return [kind for kind in MEDIA if imp.get(kind) is not None]


def sales_of(
    request: Record,
    key: str | None,
    others: Record,
    media: Callable[[Record], list[str]] = media_of,
) -> dict[str, Record]:
    """Map each impression id in an OpenRTB request to the columns shared by that auction's bids.

    `key` is the log field that held the request. Impressions with the same Prebid ad unit code
    count as one auction, so they get the same `impid` and segments, but each keeps its floor.
    """
    site, app, device = request.get("site"), request.get("app"), request.get("device")
    page = {
        **others,
        **request,
        "domain": dig(site, "domain") or dig(app, "domain"),
        "bundle": dig(app, "bundle"),
        "country": dig(device, "geo", "country") or dig(request, "user", "geo", "country"),
        "deviceType": device_type(device),
        "cur": None,
    }
    page.pop("seatbid", None)
    slots: dict[object, list[Record]] = {}
    for at, imp in enumerate(as_objects(request.get("imp"))):
        code = text_of(dig(imp, "ext", "prebid", "adunitcode"))
        slots.setdefault(code or at, []).append(imp)
    sales = {}
    for imps in slots.values():
        slot = {**page, **_slot(imps, media)}
        slot |= {key: {**request, "imp": imps[0]}} if key else {}
        for imp in imps:
            # Write 0 for a missing floor, or the floor of a twin or a deal would fill the gap.
            none = 0 if len(imps) > 1 or imp.get("pmp") else None
            floor = none if imp.get("bidfloor") is None else imp["bidfloor"]
            own = {"bidfloor": floor, "bidfloorcur": imp.get("bidfloorcur") or "USD"}
            sales[str(text_of(imp.get("id")))] = slot | own
    return sales


def _slot(imps: list[Record], media: Callable[[Record], list[str]]) -> Record:
    first, ext = imps[0], imps[0].get("ext")
    shapes = [imp.get(kind) for imp in imps for kind in ("banner", "video")]
    shapes += [each for imp in imps for each in as_objects(dig(imp, "banner", "format"))]
    return {
        "imp": first,
        "impid": first.get("id"),
        "tagid": first.get("tagid"),
        "adUnitCode": dig(ext, "gpid")
        or first.get("tagid")
        or dig(ext, "data", "pbadslot")
        or dig(ext, "prebid", "storedrequest", "id"),
        "mediaType": only_value(kind for imp in imps for kind in media(imp)),
        "size": only_value(filter(None, (size_of(dig(s, "w"), dig(s, "h")) for s in shapes))),
    }


def bids_of(response: Record, currency: str = "USD") -> Iterator[tuple[str, Record]]:
    """Yield (impression id, row) for each bid of a response. `currency` is used if it has none."""
    currency = response.get("cur") or currency
    for seat in as_objects(response.get("seatbid")):
        for bid in as_objects(seat.get("bid")):
            yield str(text_of(bid.get("impid"))), bid_columns(bid, seat, currency)


def bid_columns(bid: Record, seat: Record, currency: str) -> Record:
    size = size_of(bid.get("w"), bid.get("h"))
    return {
        "bid": bid,
        "seat": seat.get("seat"),
        "price": bid.get("price"),
        "cur": currency,
        "dealid": bid.get("dealid"),
        **({"size": size} if size else {}),
    }


def rows_of(sales: dict[str, Record], bids: Iterable[tuple[str, Record]]) -> list[Record]:
    """Return one row per bid, and one per auction without bids, grouped by auction."""
    rows: dict[str, list[Record]] = {sale: [] for sale in sales}
    for sale, bid in bids:
        rows[sale].append({**sales[sale], **bid})
    return [row for sale, own in rows.items() for row in own or [sales[sale]]]


def _flatten(record: Record, _: Links) -> list[Record]:
    key = next((key for key in record if folded(key) in _REQUEST), None)
    answers = [key for key in record if folded(key) in _RESPONSE]
    request = record if key is None else decoded(record[key]) or {}
    responses = [each for name in answers for each in _responses(record[name])]
    responses += [record] if "seatbid" in record else []
    others = {name: value for name, value in record.items() if name not in answers}
    if not (sales := sales_of(request, key, others)):
        raise NotARecordError(
            "there is no request with an impression",
            "Log each request and its responses in one record, as request and response.",
        )
    imps = {str(text_of(imp.get("id"))): imp for imp in as_objects(request.get("imp"))}
    bids, best = [], dict.fromkeys(sales, 0.0)
    for sale in sales.values():
        sale["at"] = request.get("at") or 2
    for response in responses:
        for sale_id, bid in bids_of(response):
            holders = (bid["bid"], bid["bid"].get("ext"), response)
            codes = (dig(holder, name) for holder in holders for name in _LOSS)
            bid["loss"] = next((code for code in codes if code is not None), None)
            if sale_id not in sales:
                is_implied = bid["bid"].get("impid") is None and len(sales) == 1
                bid["loss"] = bid["loss"] if is_implied else _INVALID_RESPONSE
                sale_id = next(iter(sales))
            bid |= _deal_columns(imps[sale_id].get("pmp"), bid)
            # A winning deal's auction type applies, unless the deal has a fixed price.
            is_fixed, price = text_of(bid.get("deal_at")) == _FIXED_PRICE, bid["price"]
            price = bid.get("bidfloor", price) if is_fixed else price
            could_win = BidStanding.from_loss(text_of(bid["loss"]) or "") <= BidStanding.ACCEPTED
            if could_win and isinstance(price, int | float) and price > best[sale_id]:
                own = None if is_fixed else bid.get("deal_at")
                best[sale_id], sales[sale_id]["at"] = price, own or request.get("at") or 2
            bids.append((sale_id, bid))
    return rows_of(sales, bids)


def _responses(value: Any, depth: int = 2) -> Iterator[Record]:
    """Yield the bid responses in a value, even if a logger wrapped them in other objects."""
    for each in as_objects(value):
        if "seatbid" in each:
            yield each
        elif depth:
            for inner in (value for key, value in each.items() if key != "ext"):
                for part in inner if type(inner) is list else [inner]:
                    if type(part) is dict or (type(part) is str and '"seatbid"' in part):
                        yield from _responses(part, depth - 1)


def _deal_columns(pmp: object, bid: Record) -> Record:
    """Return the floor, auction type or loss code that the private deals in `pmp` give a bid."""
    deals, named = as_objects(dig(pmp, "deals")), text_of(bid["dealid"])
    deal = next((deal for deal in deals if named and text_of(deal.get("id")) == named), None)
    if deal is None:
        is_private = text_of(dig(pmp, "private_auction")) in ("1", "true")
        has_won = text_of(bid["loss"]) == "0"
        is_shut_out = is_private and not has_won and (deals or not named)
        return {"loss": _INVALID_DEAL} if is_shut_out else {}
    if deal.get("bidfloor") is None:
        return {"deal_at": None if text_of(deal.get("at")) == _FIXED_PRICE else deal.get("at")}
    return {
        "deal_at": deal.get("at"),
        "has_deal_floor": True,
        "bidfloor": deal["bidfloor"],
        "bidfloorcur": deal.get("bidfloorcur") or "USD",
    }


def _by_deal(deal: str) -> BidStanding:
    return BidStanding.OPEN if deal in ("", "0", "false") else BidStanding.OWN_FLOOR


def _are_in(source: Source) -> bool:
    names = set(map(folded, source.own_columns))
    has_request = not names.isdisjoint(_REQUEST)
    has_imps = any(path.steps[1] == "imp" for path in source.paths.values())
    return {"imp", "seatbid"} <= names or (
        (has_request or "imp" in names) and (has_imps or not names.isdisjoint(_RESPONSE))
    )


PRESET = Preset(
    title="OpenRTB",
    priority=20,
    first_price=False,
    signatures=(("impid", "price"),),
    records=NativeRecords(
        kind="an OpenRTB request with its responses",
        are_in=_are_in,
        flatten=_flatten,
        columns=(*COLUMNS, "at", "deal_at", "has_deal_floor", "loss"),
        key=("id", "impid"),
        page=("id",),
    ),
    bid=("price",),
    floor=("bidfloor",),
    modifiers={
        "deal": ("dealid",),
        "deal rule": ("deal_at", "at"),
        "private": ("private_auction", "pmp.private_auction"),
    },
    standing_columns={_LOSS: BidStanding.from_loss, ("has_deal_floor", "dealid"): _by_deal},
    eligible_bids="bids with no loss code, or with code 0, 100, 101, 102 or 103",
    segments=SEGMENTS,
    notes=(
        "A request with no `at` is second price, which is OpenRTB's default.",
        "A deal with `at` 3 pays its floor, and a private auction takes no open bid.",
    ),
)
