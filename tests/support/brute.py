"""Auctions run one at a time in plain Python: the truth that the product is checked against.

Nothing here imports reservekit. A log is a list of `Sale`.
"""

from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Sale:
    """`bids` is a list of (bidder, price) as logged: repeats, zeros and None for a name allowed."""

    bids: list
    segment: str = "s"
    weight: float = 1.0
    floor: float = 0.0

    @property
    def ranked(self):
        """Each bidder's highest bid, the winner first."""
        best = {}
        for place, (bidder, price) in enumerate(self.bids):
            key = bidder or place
            if price:
                best[key] = max(best.get(key, 0), price)
        named = [(key if isinstance(key, str) else None, price) for key, price in best.items()]
        return sorted(named, key=lambda bid: (-bid[1], (bid[0] or "").encode()))


def run(sale, reserve_of, mechanism="lazy"):
    """The winner, its bid and its price, or None if unsold. `reserve_of` takes a bidder."""
    bids = [(bidder, price, max(reserve_of(bidder), sale.floor)) for bidder, price in sale.ranked]
    if mechanism == "eager":
        bids = [bid for bid in bids if bid[1] >= bid[2]]
    if not bids or bids[0][1] < bids[0][2]:
        return None
    return bids[0][0], bids[0][1], max(bids[0][2], bids[1][1] if len(bids) > 1 else 0)


def revenue(sales, reserve_of, mechanism="lazy", seller_value=0.0):
    results = [(sale.weight, run(sale, reserve_of, mechanism)) for sale in sales]
    return sum(weight * (result[2] if result else seller_value) for weight, result in results)


def sold(sales, reserve_of, mechanism="lazy"):
    return sum(sale.weight for sale in sales if run(sale, reserve_of, mechanism))


def best_single(sales, seller_value=0.0, lowest=0.0, candidates=None):
    """The lowest reserve that earns most, and its revenue."""
    lowest = max(lowest, seller_value)
    if candidates is None:
        prices = {price for sale in sales for _, price in sale.ranked} | {
            sale.floor for sale in sales
        }
        candidates = {lowest, max(prices | {lowest}) + 1} | {p for p in prices if p >= lowest}
    earned = {r: revenue(sales, lambda _, r=r: r, "lazy", seller_value) for r in sorted(candidates)}
    most = max(earned.values())
    return next((r, value) for r, value in earned.items() if value >= most - 1e-9 * abs(most))


def table_revenue(sales, table, mechanism, seller_value=0.0):
    """The revenue of a table whose keys are `segment`, `bidder`, both or neither."""
    rows = {
        (row.get("segment", "*"), row.get("bidder", "*")): row["reserve"]
        for row in table.to_dicts()
    }

    def reserve(segment, bidder):
        keys = [(segment, bidder), (segment, "*"), ("*", bidder), ("*", "*")]
        return next((rows[key] for key in keys if key in rows), 0.0)

    return sum(
        revenue([sale], lambda b, s=sale.segment: reserve(s, b), mechanism, seller_value)
        for sale in sales
    )


def frame(sales):
    """The log with one row a bid: auction_id, bidder, bid, segment, weight and logged_floor."""
    rows = [
        (number, bidder, price, sale.segment, sale.weight, sale.floor)
        for number, sale in enumerate(sales)
        for bidder, price in sale.bids or [(None, None)]
    ]
    schema = {"auction_id": pl.Int64, "bidder": pl.String, "bid": pl.Float64, "segment": pl.String}
    return pl.DataFrame(
        rows, schema | {"weight": pl.Float64, "logged_floor": pl.Float64}, orient="row"
    )
