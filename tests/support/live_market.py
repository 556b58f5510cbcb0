"""A first-price exchange that serves a table of arms and writes the log, for the tuner's tests."""

import numpy as np
import polars as pl

SHADING = 0.4


def serve(arms, scales, auctions, random, first_id=0, label=None):
    """Base bids in each slot are uniform from 0 to its scale, and rise to meet a floor they can.

    `auctions` is the number in each slot, or a dict of them. A `label` such as `{arm}-{round}` adds
    the column `served`.
    """
    parts = []
    for slot, scale in scales.items():
        rows = arms
        if "slot" in arms.columns:
            rows = arms.filter(pl.col("slot") == (slot if slot in arms["slot"] else "*"))
        count = auctions[slot] if isinstance(auctions, dict) else auctions
        shares = rows["share"].to_numpy()
        arm = random.choice(len(shares), count, p=shares / shares.sum())
        floor = rows["reserve"].to_numpy()[arm]
        base = scale * random.random(count)
        bid = np.where(base / SHADING >= floor, np.maximum(base, floor), np.nan)
        part = {"slot": [slot] * count, "bid": pl.Series(bid, nan_to_null=True), "floor": floor}
        if label:
            part["served"] = pl.Series([label.format(**row) for row in rows.to_dicts()]).gather(arm)
        parts.append(pl.DataFrame(part))
    return pl.concat(parts).with_row_index("auction_id", first_id)


def share_of_best(reserve, scale):
    """In closed form. The best reserve is 1.25 times the scale, and earns 0.625 times it."""
    r = reserve / scale
    return (0.5 + 0.1 * r**2 if r <= 1 else max(r * (1 - SHADING * r), 0)) / 0.625


def guesses(result):
    return {row.get("slot"): row["reserve"] for row in result.report["learning"]["reserves"]}


def codes(result):
    return [each["code"] for each in result.report["warnings"]]
