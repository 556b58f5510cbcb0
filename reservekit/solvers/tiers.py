"""Builds exact reserve tables in tiers: the whole log, each segment, and each bidder in a segment.

Every row gets the best reserve for its own auctions. A row with too few auctions is left out, and
those auctions fall back on the row in the tier above.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sums_by_code
from reservekit.core.errors import GuardrailError
from reservekit.core.reports.fitting import FitSections
from reservekit.core.system import map_in_order
from reservekit.market.auctions import UNNAMED, Auctions, Names
from reservekit.market.fit import Fit, FitSpec
from reservekit.market.limits import Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally
from reservekit.solvers.guardrails import held_to_limits
from reservekit.solvers.sweep import Terms, best_reserves, best_with_sales, sweep


@dataclass(frozen=True)
class TierRows:
    """Table rows at one level of detail, such as per segment. Each falls back on `parent`."""

    segment: Ints
    bidder: Ints
    auctions: Ints
    parent: Ints
    eligible: Flags


@dataclass(frozen=True)
class Tier(TierRows):
    """The table rows at one level of detail, such as per segment, with the bids to fit them on.

    Group `g` of `tally` is row `g`. If the rows will price other bids instead, `served` has them.
    """

    tally: Tally
    served: Tally | None = None


def segment_tiers(log: AuctionLog, by_segment: Tally) -> list[Tier]:
    """Lay out a single-reserve table: a row for the whole log and, with `--by`, per segment."""
    count, one = log.names.segment_count, np.zeros(1, np.int64)
    whole = by_segment.regrouped(np.zeros_like(by_segment.group)) if log.names.by else by_segment
    tiers = [Tier(one + UNNAMED, one + UNNAMED, one + log.count, one, np.ones(1, bool), whole)]
    if log.names.by:
        segment, nobody = np.arange(count), np.full(count, UNNAMED)
        eligible = log.names.may_have_row(segment)
        tiers.append(Tier(segment, nobody, log.segment_sizes, nobody * 0, eligible, by_segment))
    return tiers


def count_by(log: AuctionLog, codes: Callable[[Auctions], Ints]) -> tuple[Ints, Ints]:
    """Apply `codes` to the whole log, and return the distinct results, sorted, and their counts."""

    def count(batch: Auctions) -> tuple[Ints, Ints]:
        return np.unique(codes(batch).astype(np.int64), return_counts=True)

    def merge(parts: list[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
        seen, counts = map(np.concatenate, zip(*parts, strict=True))
        distinct, sums = sums_by_code(seen, counts[None])
        return distinct, sums[0].astype(np.int64)

    return log.fold(count, merge)


def kept_rows(tiers: Sequence[TierRows], least: int) -> list[Flags]:
    """Mark the table rows with at least `least` auctions. The whole log's row is always marked."""
    return [tiers[0].eligible, *(tier.eligible & (tier.auctions >= least) for tier in tiers[1:])]


def solve_tiers(
    log: AuctionLog, spec: FitSpec, tiers: Sequence[Tier], mechanism: str
) -> Fit[ReserveTable]:
    """Choose every row's best reserve within the guardrails, and return the fitted table."""
    kept = kept_rows(tiers, spec.min_auctions)
    windows = [spec.window(log, tier.segment, tier.bidder) for tier in tiers]
    sections: FitSections = {}
    if spec.limits.min_sell_through > 0:
        reserves, gap = _selling_enough(log, spec, tiers, kept, windows)
        sections = {"guardrails": {"sell_through_gap": gap}}
    else:
        reserves = [_own_optimum(log, spec, *pair) for pair in zip(tiers, windows, strict=True)]

    shrunk = [spec.limits.shrunk(*pair) for pair in zip(reserves, windows, strict=True)]
    table = table_of(log.names, spec, mechanism, tiers, shrunk)
    return Fit(table, table.frame, sections)


def table_of(
    names: Names,
    spec: FitSpec,
    mechanism: str,
    tiers: Sequence[TierRows],
    reserves: Sequence[Floats],
) -> ReserveTable:
    """Build the table from the rows with enough auctions, plus any that the guardrails require."""
    rows = np.concatenate(kept_rows(tiers, spec.min_auctions))
    bidder = np.concatenate([tier.bidder for tier in tiers])[rows]
    table = ReserveTable.from_codes(
        names,
        mechanism,
        np.concatenate([tier.segment for tier in tiers])[rows],
        None if mechanism == "single" else bidder,
        np.concatenate(reserves)[rows],
        np.concatenate([tier.auctions for tier in tiers])[rows],
    )
    return held_to_limits(table, spec)


def _selling_enough(
    log: AuctionLog,
    spec: FitSpec,
    tiers: Sequence[Tier],
    kept: Sequence[Flags],
    windows: Sequence[Window],
) -> tuple[list[Floats], float]:
    """Find the best reserves that meet `--min-sell-through`, and a bound on the revenue missed.

    Each level of the table (whole log, segments, bidders) must sell enough by itself, with omitted
    rows at their fallback reserves. If those block too many sales, they drop to their lower limits.
    """
    weight = float(log.total(lambda batch: batch.weight.sum()))
    required = spec.limits.min_sell_through * weight
    for first_free in range(len(tiers)):
        reserves: list[Floats] = []
        gap = 0.0
        for depth, (tier, own, window) in enumerate(zip(tiers, kept, windows, strict=True)):
            fixed = reserves[-1][tier.parent] if reserves else window.low
            low = np.where(own, window.low, fixed)
            high = np.where(own, window.high, fixed)
            if depth < first_free:
                reserves.append(low)
                continue
            served = tier.served or tier.tally
            if tier.served is not None:
                high = _own_optimum(log, spec, tier, Window(low, high))
            terms = Terms.of_tally(served, spec.seller_value, with_sales=True)
            swept = sweep(terms, Window(low, high), spec.limits)
            if (found := best_with_sales(swept, required)) is None:
                break
            reserves.append(swept.reserve[found[0]])
            gap = found[1]
        else:
            return reserves, gap
    raise cannot_sell(spec.limits.min_sell_through)


def _own_optimum(log: AuctionLog, spec: FitSpec, tier: Tier, window: Window) -> Floats:
    """Return each table row's best reserve for its bids, ignoring `--min-sell-through`."""

    def solve(piece: tuple[slice, Tally]) -> Floats:
        rows, tally = piece
        return best_reserves(Terms.of_tally(tally, spec.seller_value), window[rows], spec.limits)[0]

    pieces = tier.tally.pieces(len(window.low))
    return np.concatenate([np.zeros(0), *map_in_order(solve, pieces, log.workers)])


def cannot_sell(share: float) -> GuardrailError:
    """The error for a `--min-sell-through` that no allowed reserves meet."""
    return GuardrailError(
        f"even the lowest reserves allowed sell less than {share:.1%} of the auctions",
        "Lower --min-sell-through, or loosen the limits that hold reserves up. Auctions with no "
        "bid count as unsold.",
    )
