"""Synthetic logs that ran under live floors, with what each auction paid worked out by hand."""

from datetime import datetime

import numpy as np
import polars as pl

START = datetime(2025, 3, 3)


def live_log(
    seed,
    auctions=4000,
    floor=0.8,
    slots=4,
    day=0,
    prices=1.0,
    control=0.3,
    users=None,
    first_price=False,
):
    """One row an auction, with its top two bids. `floor`, `prices` and `control` may go by slot."""
    random = np.random.default_rng([seed, day])
    slot = random.integers(slots, size=auctions)
    floor, prices, control = (
        np.broadcast_to(each, slots)[slot] for each in (floor, prices, control)
    )
    user, luck, level = np.arange(auctions), random.random(auctions), np.zeros(auctions)
    if users:  # They stay in one arm, and have a price level of their own, on every day.
        own, user = np.random.default_rng([seed, 0, 1]), random.integers(users, size=auctions)
        luck, level = own.random(users)[user], own.normal(size=users)[user]
    bids = np.sort(random.lognormal(level[:, None], 0.6, (auctions, 3)), axis=1) * prices[:, None]
    bids *= random.random((auctions, 3)) < 0.7
    top, second = np.sort(bids, axis=1)[:, :0:-1].T.round(4)
    floor = np.where(luck < control, 0.0, floor)
    paid = np.where(top >= floor, top if first_price else np.maximum(second, floor), 0.0)
    seconds = day * 86_400 + np.sort(random.integers(86_400, size=auctions))
    return pl.DataFrame(
        {
            "auction_id": day * auctions + np.arange(auctions),
            "time": np.datetime64(START, "ms") + seconds * 1000,
            "auction_type": "first-price" if first_price else "second-price",
            "slot": [f"s{each}" for each in slot],
            "person": user,
            "arm": np.where(luck < control, "control", "floors"),
            "floor": floor,
            "top_bid": top,
            "second_bid": second,
            "truth": paid * (top > 0),
        }
    )


def by_hand(log, column="truth"):
    """The lift and the gain."""
    control, floors = (
        log.filter((pl.col("arm") == "control") == side)[column] for side in (True, False)
    )
    return floors.mean() / control.mean() - 1, floors.sum() - len(floors) * control.mean()


def codes(result):
    """Those of a result's warnings, but for the age of these logs."""
    return [each["code"] for each in result.report["warnings"] if each["code"] != "stale-log"]
