"""One reserve for each segment: the exact optimum on the top two bids (Coey et al., section 2)."""

from reservekit.market.fit import Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.shared.fallback_rows import segment_tiers, solve_tiers


def solve_single(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """The best single reserve for each segment, and for the whole log as the fallback."""
    return solve_tiers(log, spec, segment_tiers(log, tally_segments(log)), "single")


def tally_segments(log: AuctionLog) -> Tally:
    """The log's tally, with a group for each segment."""
    tally = tally_log(log, lambda batch: Tally.of_auctions(batch, batch.segment))
    return tally.unfloored(log.random_floors, lambda segment: segment)
