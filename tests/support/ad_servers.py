"""One set of synthetic first-price sales, written as each ad server logs them.

Nothing here imports reservekit.
"""

import json
import random
from dataclasses import dataclass
from itertools import groupby

import polars as pl

from tests.support import brute
from tests.support.containers import as_avro, as_lines

SLOTS = {"top": 0.8, "side": 0.4, "foot": 0.0}


@dataclass(frozen=True)
class Offer:
    """One ad unit of a page. A bid is (bidder, price, fate), and its fate ok, floor or blocked."""

    page: int
    slot: str
    bids: list

    @property
    def floor(self):
        return SLOTS[self.slot]

    @property
    def paid(self):
        return max((price for _, price, fate in self.bids if fate == "ok"), default=0)

    @property
    def sale(self):
        running = [(bidder, price) for bidder, price, fate in self.bids if fate != "blocked"]
        return brute.Sale(running, self.slot, floor=self.floor)


def make_offers(seed, pages=40):
    draw, offers = random.Random(seed), []
    for page in range(pages):
        for slot in draw.sample(list(SLOTS), draw.randint(1, 3)):
            bids = []
            for bidder in draw.sample(["11", "22", "33", "44"], draw.randint(0, 4)):
                price, blocked = round(draw.lognormvariate(0, 0.7), 2), draw.random() < 0.15
                fate = "blocked" if blocked else "floor" if price < SLOTS[slot] else "ok"
                bids.append((bidder, price + 9 * blocked, fate))
            offers.append(Offer(page, slot, bids))
    return offers


def pages_of(offers):
    return [(page, list(own)) for page, own in groupby(offers, lambda offer: offer.page)]


def prebid_event(page, offers):
    def response(offer, bidder, price, fate):
        bid = {"adUnitCode": offer.slot, "bidderCode": bidder, "cpm": price, "currency": "USD"}
        if offer.floor:
            floor = {"floorValue": offer.floor, "floorCurrency": "USD"}
            bid["floorData"] = {**floor, "cpmAfterAdjustments": price}
        if fate == "floor":  # Prebid leaves a rejected bid's cpm as it was before any adjustment.
            bid |= {"cpm": price + 5, "rejectionReason": "Bid does not meet price floor"}
        if fate == "blocked":
            bid["rejectionReason"] = "Bid has missing or invalid properties"
        return bid

    bids = [response(offer, *bid) for offer in offers for bid in offer.bids]
    asked = [{"floorData": {"modelVersion": "high", "skipped": False}}]
    return {
        "auctionId": f"p{page}",
        "timestamp": 1772359200000 + page,
        "auctionStatus": "completed",
        "adUnitCodes": [offer.slot for offer in offers],
        "adUnits": [{"code": o.slot, "mediaTypes": {"banner": {"sizes": [1, 1]}}} for o in offers],
        "bidderRequests": [{"bids": asked, "refererInfo": {"domain": f"site{page % 2}.test"}}],
        "bidsReceived": [bid for bid in bids if "rejectionReason" not in bid],
        "bidsRejected": [bid for bid in bids if "rejectionReason" in bid],
        "winningBids": [],
    }


def prebid_events(offers):
    return as_lines(prebid_event(*page) for page in pages_of(offers))


def prebid_dump(offers):
    events = []
    for event in (prebid_event(*page) for page in pages_of(offers)):
        begun = {**event, "auctionStatus": "inProgress", "bidsReceived": [], "bidsRejected": []}
        events.append({"eventType": "auctionInit", "args": begun})
        events += [{"eventType": "bidResponse", "args": bid} for bid in event["bidsReceived"]]
        events += [{"eventType": kind, "args": event} for kind in ("auctionTimeout", "auctionEnd")]
    return json.dumps(events, indent=2).encode()


def prebid_rows(offers):
    messages = {"blocked": "Bid timed out", None: "Bid returned empty or error response"}
    rows = [
        (f"p{o.page}", o.slot, bidder, price, "USD", o.floor, messages.get(fate, "Bid available"))
        for o in offers
        for bidder, price, fate in o.bids or [("11", 0.0, None)]
    ]
    names = ["auctionId", "adUnitCode", "bidderCode", "cpm", "currency", "floorValue"]
    return pl.DataFrame(rows, [*names, "statusMessage"], orient="row").write_csv().encode()


def request_of(page, offers):
    imps = [{"id": str(n), "tagid": o.slot, "bidfloor": o.floor} for n, o in enumerate(offers, 1)]
    return {"id": f"p{page}", "at": 1, "imp": imps, "site": {"domain": f"site{page % 2}.test"}}


def _numbered(offers):
    return [(str(n), *bid) for n, offer in enumerate(offers, 1) for bid in offer.bids]


def prebid_server(offers):
    lines = ['2026/03/01 10:00:00 DEBUG {"type": "/cookie_sync", "Status": 200}']
    for page, own in pages_of(offers):
        seats, refused = [], []
        for imp, bidder, price, fate in _numbered(own):
            if fate == "ok":
                seats.append({"seat": bidder, "bid": [{"impid": imp, "price": price}]})
            else:
                entry = {"impid": imp, "statuscode": 301 if fate == "floor" else 356}
                entry["ext"] = {"prebid": {"bid": {"price": price}}}
                refused.append({"seat": bidder, "nonbid": [entry]})
        response = {"id": f"p{page}", "seatbid": seats, "ext": {"prebid": {"seatnonbid": refused}}}
        record = {"type": "/openrtb2/auction", "Request": request_of(page, own)}
        if page % 3:
            record["Response"] = response if seats or refused else None
        else:
            record |= {"type": "/openrtb2/amp", "AuctionResponse": response}
        lines.append(f"2026/03/01 10:00:01 DEBUG {json.dumps(record)}")
    return "\n".join(lines).encode()


def openrtb_pairs(offers):
    losses, pairs = {"ok": 102, "floor": 100, "blocked": 205}, []
    for page, own in pages_of(offers):
        responses = [{"id": f"p{page}", "nbr": 2}]
        for imp, bidder, price, fate in _numbered(own):
            bid = {"impid": imp, "price": price, "loss": losses[fate]}
            responses.append({"id": f"p{page}", "seatbid": [{"seat": bidder, "bid": [bid]}]})
        pairs.append({"request": request_of(page, own), "responses": responses})
    return pairs


def ad_manager(offers):
    reasons = {"ok": "Outbid", "floor": "Floor", "blocked": "Publisher blocked"}
    lines = [
        "BidPrice^AuctionType^KeyPart^TimeUsec2^AdUnitId^BidBidder^BidSellerReservePrice"
        "^BidRejectionReason"
    ]
    for number, offer in enumerate(offers):
        for bidder, price, fate in offer.bids:
            reason = "Winner" if price == offer.paid else reasons[fate]
            key = f"k{offer.page}^{1772359200000000 + number}"
            lines.append(f"{price}^2^{key}^{offer.slot}^{bidder}^{offer.floor or ''}^{reason}")
    return "\n".join(lines).encode()


def xandr(offers):
    codes = {"ok": 0, "floor": 347, "blocked": 301}
    rows = [
        (2**62 + number, offer.slot, int(bidder), price, offer.floor, 99.0, codes[fate])
        for number, offer in enumerate(offers)
        for bidder, price, fate in offer.bids
    ]
    names = ["auction_id_64", "tag_id", "buyer_member_id", "actual_bid_price"]
    names += ["modified_hard_floor", "hard_floor", "bid_reject_reason"]
    return as_avro(pl.DataFrame(rows, names, orient="row"))


# How it is written, its preset, its ad unit's column, and whether it logs sales with no bid.
SERVERS = {
    "prebid events": (prebid_events, "prebid", "adUnitCode", True),
    "prebid dump": (prebid_dump, "prebid", "adUnitCode", True),
    "prebid rows": (prebid_rows, "prebid", "adUnitCode", True),
    "prebid server": (prebid_server, "prebid-server", "tagid", True),
    "openrtb": (lambda offers: as_lines(openrtb_pairs(offers)), "openrtb", "tagid", True),
    "ad manager": (ad_manager, "ad-manager", "AdUnitId", False),
    "xandr": (xandr, "xandr", "tag_id", False),
}
