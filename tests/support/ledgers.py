"""Small synthetic logs for the ledger's tests, and their auctions worked out one by one."""

import json
from collections import defaultdict

import numpy as np
import polars as pl

from reservekit.live.ledger.ledger import Ledger
from reservekit.logs.options import DailyLogOptions
from reservekit.logs.reader import read_log
from reservekit.market.policies.policy import Needs

START, DAY = 1_735_689_600, 86_400  # The first of January 2025.


def bids(day, auctions=60, seed=0, first_id=0):
    """A day of a log with a row for each bid. Ids restart, and the last auction ends tomorrow."""
    random = np.random.default_rng([seed, day + 10_000])
    times = np.sort(random.choice(np.arange(100, DAY - 100), auctions, replace=False))
    times[-1], rows = DAY - 1, []
    for at, time in enumerate(times.tolist()):
        floor = float(random.choice([0, 0.5]))
        sale = {"auction_id": first_id + at, "slot": "abc"[random.integers(3)]}
        for nth, bidder in enumerate(
            random.permutation(list("uvwxyz"))[: random.integers(5)].tolist() or [None]
        ):
            bid = bidder and round(random.lognormal(), 6)
            own = {"time": START + day * DAY + time + nth, "bidder": bidder, "bid": bid}
            rows.append(sale | own | {"floor": floor, "arm": "floors" if floor else "control"})
    return pl.DataFrame(rows)


def top_two(log):
    bid = pl.col("bid").drop_nulls().sort(descending=True)
    return log.group_by("auction_id", maintain_order=True).agg(
        pl.col("slot", "time", "floor", "arm").first(),
        top_bid=bid.first(),
        second_bid=bid.slice(1).first(),
    )


def winners(log):
    """Only the top bid of each auction, as a first-price log often has."""
    is_top = pl.int_range(pl.len()) == pl.col("bid").fill_null(0).arg_max()
    return log.filter(is_top.over("auction_id"))


def events(log):
    """One row for each auction, which `event_bytes` writes as a Prebid.js event."""
    return log.group_by("auction_id", maintain_order=True).agg(
        pl.col("slot", "time", "floor", "arm").first(), pl.col("bidder", "bid").drop_nulls()
    )


def event_bytes(rows, kind):
    def event(row):
        floors = {"modelVersion": row["arm"], "skipped": False}
        own = {"adUnitCode": row["slot"], "floorData": {"floorValue": row["floor"]}}
        return {
            "auctionId": f"a{row['auction_id']}",
            "timestamp": row["time"] * 1000,
            "adUnitCodes": [row["slot"]],
            "bidderRequests": [{"bids": [{"floorData": floors}]}],
            "bidsReceived": [
                own | {"bidderCode": bidder, "cpm": bid}
                for bidder, bid in zip(row["bidder"], row["bid"], strict=True)
            ],
        }

    return "".join(json.dumps(event(row)) + "\n" for row in rows.iter_rows(named=True)).encode()


def true_auctions(days):
    """The slot, arm, top bid and second bid of each auction in these days of `bids`, sorted."""
    found = defaultdict(list)
    for at, log in enumerate(days):
        for row in log.iter_rows(named=True):
            found[at, row["auction_id"], row["slot"], row["arm"]].append(row["bid"] or 0.0)
    return sorted(
        (slot, arm, *sorted([*own, 0.0])[:-3:-1]) for (*_, slot, arm), own in found.items()
    )


def held(ledger, key="slot", **options):
    """The same as `true_auctions`, of what a ledger or a view holds."""
    view = ledger.view() if isinstance(ledger, Ledger) else ledger
    needs = Needs((key,), served_floors=True)
    log = read_log(view, DailyLogOptions(**options), needs, either_kind=True).log.collect()
    slots = log.names.keys(log.segment)[0]
    return sorted(zip(slots, log.arm, log.top.tolist(), log.second.tolist(), strict=True))


def added(ledger, logs, few_bad_rows=False, **options):
    options = DailyLogOptions(**{"by": ("slot",)} | options)
    return ledger.add(logs, options, "second-price", few_bad_rows=few_bad_rows)


def night(folder, logs, **options):
    """Add the logs to the ledger in a folder, and save and trim it."""
    ledger = added(Ledger.open(folder), logs, **options)
    ledger.save()
    return ledger.trim()
