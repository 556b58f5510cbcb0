"""What a policy earns on auctions that its fit never saw."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats
from reservekit.core.reports.shared import Holdout
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.measure.inference.quantiles import sampled
from reservekit.measure.replay.score import Score

LEAST_AUCTIONS = 10


@dataclass(frozen=True)
class Split:
    """`rule` is `random` or `latest`."""

    training: AuctionLog
    held_out: AuctionLog
    rule: str

    def section(self, held: Score, against_previous: Score | None = None) -> Holdout:
        replay = held.sections()
        section: Holdout = {
            "auctions": held.auctions,
            "baseline": held.baseline.revenue,
            "optimized": held.policy.revenue,
            "lift": held.lift,
            "lift_ci95": held.lift_interval(),
            "gain_ci95": held.gain_interval(),
            "sell_through": replay["sell_through"],
            "welfare": replay["welfare"],
            "fallback_share": held.share(held.policy.fallback),
            "split": self.rule,
        }
        if paired := against_previous:
            earned = paired.baseline.revenue
            section["against_previous"] = {"previous": earned, **paired.lift_section()}
        return section


def split_log(log: AuctionLog, share: float, seed: int, by_time: bool) -> Split | None:
    """Hold out whole auctions. None when turned off, or when either side would be too small."""
    if share == 0:
        return None
    held = partial(_drawn, seed, share)
    if by_time:
        held = partial(_latest, seed, *_time_cut(log, share))
    split = Split(
        log.where(lambda batch: ~held(batch)), log.where(held), "latest" if by_time else "random"
    )
    count = split.training.count
    return split if min(count, log.count - count) >= LEAST_AUCTIONS else None


def _drawn(seed: int, share: float, batch: Auctions) -> Flags:
    return batch.draw(seed, "holdout") < share


def _latest(seed: int, cut: float, share_at_cut: float, batch: Auctions) -> Flags:
    time = _times(batch)
    return (time > cut) | ((time == cut) & _drawn(seed, share_at_cut, batch))


def _time_cut(log: AuctionLog, share: float) -> tuple[float, float]:
    """The time from which auctions are held out, and the share of those at that very time.

    Coarse times, such as days, tie in great numbers. The keys then decide within the tie.
    """
    times = sampled(log, _times)
    wanted = max(round(share * len(times)), 1)
    cut = times[len(times) - wanted]
    first, after = np.searchsorted(times, cut), np.searchsorted(times, cut, side="right")
    return float(cut), float((wanted - (len(times) - after)) / (after - first))


def _times(batch: Auctions) -> Floats:
    if batch.time is None:
        raise ValueError("these auctions were read without their times")
    return batch.time
