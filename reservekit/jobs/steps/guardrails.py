"""The guardrails of a fit: its price limits, and the checks that can refuse a new table."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.artifacts.report.formatting import lift
from reservekit.jobs.options.shared import PriceLimits, PriceRange
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Limits
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.fit_warnings import Outliers, price_move
from reservekit.measure.holdout import Split
from reservekit.measure.replay.score import Score, score


def price_limits(options: PriceLimits) -> Limits:
    return replace(price_range(options), max_change=options.max_change)


def price_range(options: PriceRange) -> Limits:
    return Limits(
        min_reserve=float(options.min_reserve),
        max_reserve=float(options.max_reserve),
        tick=None if options.tick is None else float(options.tick),
        ladder=tuple(sorted(set(map(float, options.ladder)))),
    )


_PLAIN_LOSS = 0.01


def short_of_sales(fitted: Score, least: float) -> str | None:
    if (sold := fitted.share(fitted.policy.sold)) >= least * (1 - 1e-9):
        return None
    return f"the reserves sell {sold:.2%} of the auctions, under --min-sell-through {least:g}"


def is_unbeaten(paired: Score | None, least: float) -> bool:
    """Whether the only fault of the new table is that its lift over the rival is not shown."""
    if paired is None:
        return False
    interval = paired.lift_interval()
    return paired.gain_interval()[0] <= 0 if interval is None else interval[0] <= least


def short_of_lift(paired: Score | None, untested: float, rival: str, least: float) -> str | None:
    """`paired` is the held-out replay beside the `rival`. The `untested` share comes off it."""
    if paired is None:
        return "the log is too small to hold auctions out, so --require-lift cannot be met"
    if (interval := paired.lift_interval()) is None:
        gains = paired.gain_interval()[0] > 0 and not untested
        return None if gains else f"the held-out auctions show no gain over {rival}"
    if interval[0] > least and (not untested or (1 + interval[0]) * (1 - untested) - 1 > least):
        return None
    if untested and (replace(paired, served=None).lift_interval() or interval)[0] > least:
        return (
            f"the new reserves are not the ones that cleared --require-lift {least:g}: they "
            f"earn {untested:.1%} less on the auctions that were not held out"
        )
    return (
        f"the held-out lift over {rival} could be as low as {interval[0]:+.2%}, which does not "
        f"clear --require-lift {least:g}"
    )


@dataclass(frozen=True)
class ShownLoss:
    cause: str
    remedy: str


@dataclass(frozen=True)
class LossCheck:
    """The ways in which a fit is shown to earn less than the `baseline`."""

    spec: FitSpec
    baseline: str
    held: Score | None
    untested: float

    def without_handful(self, handful: Outliers, policy: Policy) -> ShownLoss | None:
        if (loss := self._loss_on(handful.rest, policy)) is None:
            return None
        return ShownLoss(
            "a handful of very high bids set these reserves, and on all the other auctions they "
            f"earn {loss:.1%} less than {self.baseline}",
            f"Leave those bids out with --trim {handful.trim:g}, or cap the reserves with "
            f"--max-reserve.{self._to_accept}",
        )

    def on_its_own_log(self, log: AuctionLog, policy: Policy) -> ShownLoss | None:
        if (loss := self._loss_on(log, policy)) is None:
            return None
        return ShownLoss(
            f"these reserves earn {loss:.1%} less than {self.baseline}, even on this log",
            f"Keep {self.baseline}, or see what other policies earn with compare.",
        )

    def untested_fit(self, split: Split, policy: Policy) -> ShownLoss | None:
        if not self.untested or (loss := self._loss_on(split.training, policy)) is None:
            return None
        return ShownLoss(
            "the held-out auctions set these reserves, and on all the other auctions they earn "
            f"{loss:.1%} less than {self.baseline}",
            "Leave out mistyped bids with --trim 0.01 or --where. If prices have really changed, "
            f"fit on the auctions since then with --since.{self._to_accept}",
        )

    def held_out(self, split: Split, blind: Policy) -> ShownLoss | None:
        held = self.held
        if held is None or not _loses(held) or self._is_forced(split.held_out, blind):
            return None
        advice = f"Keep {self.baseline}, or try fewer --by columns or a longer log."
        if move := price_move(split):
            advice = f"In the latest auctions {move}, so fit on those alone with --since."
        shown = lift(held.lift, held.on_these_days().lift_interval())
        return ShownLoss(
            f"these reserves earn less than {self.baseline} on the held-out auctions: {shown}",
            advice + self._to_accept,
        )

    def _loss_on(self, log: AuctionLog, policy: Policy) -> float | None:
        """The share of revenue that is lost on auctions that the policy was fitted on."""
        replayed = score(log, policy, self.spec.seller_value)
        if not _plainly_loses(replayed) or self._is_forced(log, policy):
            return None
        return -(replayed.lift or 0.0)

    def _is_forced(self, log: AuctionLog, policy: Policy) -> bool:
        """Whether the lowest reserves that the limits allow lose too, and about as much."""
        seller_value, lowest = self.spec.seller_value, _lowest_allowed(log, policy, self.spec)
        if score(log, lowest, seller_value).gain >= 0:
            return False
        return not _loses(score(log, policy, seller_value, lowest))

    @property
    def _to_accept(self) -> str:
        if self.held is None or (interval := self.held.lift_interval()) is None:
            return ""
        least = min((1 + interval[0]) * (1 - self.untested) - 1, interval[0])
        return f" To write them anyway, pass --require-lift={math.ceil(100 * least - 1) / 100:g}."


def _loses(replayed: Score) -> bool:
    interval = replayed.lift_interval()
    return interval is not None and (interval[1] < 0 or _plainly_loses(replayed))


def _plainly_loses(replayed: Score) -> bool:
    """On these very auctions, however much is in doubt about others."""
    interval = replayed.on_these_days().lift_interval()
    return interval is not None and interval[1] < -_PLAIN_LOSS


def _lowest_allowed(log: AuctionLog, policy: Policy, spec: FitSpec) -> ReserveTable:
    """With the rows of the policy's table or, for a model, one for each segment."""
    if table := policy.table:
        keys, rows, mechanism = table.key_frame.get_columns(), table.frame.height, table.mechanism
    else:
        rows, mechanism = log.names.segment_count, "single"
        keys = log.names.keys(np.arange(rows), None)
    lowest = pl.Series("reserve", spec.window_for(log, keys, np.zeros(rows)).low)
    return ReserveTable(pl.DataFrame([*keys, lowest]), mechanism)
