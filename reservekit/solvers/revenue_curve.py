"""Revenue and sell-through against a single reserve."""

import numpy as np
import polars as pl

from reservekit.core.arrays import as_typed, run_numbers, sum_by
from reservekit.market.auctions import UNNAMED
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog
from reservekit.solvers.shared.fallback_rows import segment_tiers
from reservekit.solvers.shared.sweep import Terms, sweep
from reservekit.solvers.single import tally_segments

POINTS = 500


def revenue_curve(log: AuctionLog, seller_value: float) -> pl.DataFrame:
    """The `--by` columns, `reserve`, `revenue` and `sell_through`; `*` is the whole log.

    There is a row at the lower limit and at each distinct top or second bid above it. A segment
    with more than `POINTS` of them keeps that many, evenly spread by rank, and its best.
    """
    count, spec = log.names.segment_count, FitSpec(seller_value)
    weights = log.total(lambda batch: sum_by(batch.segment, batch.weight, count))
    weights = np.append(weights, weights.sum())
    unsold = seller_value * weights
    if log.has_values:
        unsold = log.total(lambda b: sum_by(b.segment, b.weight * b.unsold_value(0), count))
        unsold = np.append(unsold, unsold.sum())
    frames = []
    for tier in segment_tiers(log, tally_segments(log)):
        terms = Terms.of_tally(
            tier.tally, seller_value, with_sales=True, first_price=log.first_price
        )
        swept = sweep(terms, spec.window(log, tier.segment))
        row = run_numbers(swept.starts, len(swept.reserve))
        rank = np.arange(len(row)) - swept.starts[row]
        step = (POINTS - 1) / np.maximum(swept.sizes - 1, 1)[row]
        keep = np.floor(rank * step + 1e-9) > np.floor((rank - 1) * step + 1e-9)
        keep[swept.best()] = True
        keep &= tier.eligible[row] & ((tier.auctions[row] > 0) | (tier.segment[row] == UNNAMED))
        segment = tier.segment[row[keep]]
        weight = weights[segment]
        sales = np.zeros(len(row)) if swept.sales is None else swept.sales
        frames.append(
            log.names.frame(
                segment,
                reserve=swept.reserve[keep],
                revenue=as_typed(swept.value[keep] + unsold[segment]),
                sell_through=np.minimum(sales[keep] / np.where(weight > 0, weight, 1.0), 1.0),
            )
        )
    return pl.concat(frames)
