"""Deciding whether fitted reserves still need the floors that the logged auctions already had.

A replay gives each auction the greater of its reserve and its logged floor. If the reserves would
earn less alone, the table or model records the name of the floor column. Whatever serves or replays
it then takes the greater of the two as well, which is called going "on top".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import warning_record
from reservekit.artifacts.saved.envelope import Document
from reservekit.artifacts.saved.models import with_notes
from reservekit.core.arrays import Floats
from reservekit.core.errors import quoted, shell_line
from reservekit.core.reports.fitting import CompareReport, FitReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.fitting import FitOptions
from reservekit.jobs.steps.currency import with_constant
from reservekit.jobs.steps.load_reserves import Loaded
from reservekit.logs.options import AUTO
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import OnTop, Policy

_NOTICEABLE = (0.001, 0.005)
"""The share of revenue that reserves may lose without the logged floors and still be served alone.

The first is for the whole log, and the second for held-out auctions. The held-out fit has seen
fewer segments than the final table, so it overstates the loss.
"""


@dataclass(frozen=True)
class Claim:
    """The revenue that was reported for a policy, with the auctions that it was replayed on."""

    log: AuctionLog
    policy: Policy
    revenue: float


@dataclass(frozen=True)
class OwnFloors:
    """Whether each auction must get the greater of its fitted reserve and its existing floor.

    If so, `on_top` names the log's floor column, and `loss` is the share of revenue at risk without
    it. `unmarked` keeps that name out of the table, and is set when the user gave both `--pooling
    none` and `--floor-col`.
    """

    on_top: OnTop | None = None
    loss: float = 0.0
    unmarked: bool = False

    @staticmethod
    def decide(
        reading: Reading, options: FitOptions, claims: Sequence[Claim], pooling: str | None = None
    ) -> "OwnFloors":
        """Decide whether the reserves would earn noticeably less without the logged floors.

        `claims` has the revenue reported on the whole log, and then that on the holdout, which
        shows what happens in new segments. `pooling` overrides the `--pooling` in `options`.
        """
        log = reading.log
        if not reading.facts.has_floors or log.random_floors is not None or log.first_price:
            return OwnFloors()
        losses = (_lost_alone(each, float(options.seller_value)) for each in claims)
        noticed = (lost for lost, most in zip(losses, _NOTICEABLE, strict=False) if lost > most)
        if (loss := next(noticed, None)) is None:
            return OwnFloors()
        is_exact = (pooling or options.given.get("pooling")) == "none"
        unmarked = is_exact and options.floor_col not in (None, AUTO)
        return OwnFloors(logged_floors(reading), loss, unmarked)

    @staticmethod
    def of_kept(reading: Reading, options: FitOptions, kept: Loaded, revenue: float) -> "OwnFloors":
        """Decide whether the previous table, if it stays in use, needs the logged floors too."""
        found = OwnFloors.decide(reading, options, [Claim(reading.log, kept.policy, revenue)])
        return replace(found, on_top=kept.on_top, unmarked=False) if kept.on_top else found

    def table(self, table: pl.DataFrame) -> pl.DataFrame:
        """Record in a table which column of logged floors its reserves must not undercut."""
        if self.on_top is None or self.unmarked or "on_top_of" in table.columns:
            return table
        for name, text in self.on_top.notes.items():
            table = with_constant(table, name, text)
        return table

    def model(self, model: Document) -> Document:
        """Record in a model which column of logged floors its reserves must not undercut."""
        if self.on_top is None or "on_top_of" in model:
            return model
        return with_notes(model, self.on_top.notes)

    def add_to(self, report: FitReport | CompareReport) -> None:
        """Report that the reserves need the logged floors, and warn if the table omits that."""
        if self.on_top is None:
            return
        column, scale = self.on_top.column, self.on_top.scale
        line = f"The reserves go on top of each auction's own floor in {quoted(column)}"
        line += f", and alone they would earn up to {self.loss:.1%} less" * (self.loss > 0)
        if self.unmarked:
            scaled = ["--price-scale", f"{scale:.12g}"] if scale != 1 else []
            line += f". Serve them with `{shell_line(['apply', '--floor-col', column, *scaled])}`"
            message = f"{line}, or leave out --floor-col or --pooling none, and the table says so."
            report["warnings"].append(warning_record(Notice(Code.OWN_FLOORS, message)))
        else:
            line += ". apply gives each row the greater of the two"
        report["input"]["findings"] = [*report["input"].get("findings", ()), f"{line}."]


def logged_floors(reading: Reading) -> OnTop:
    """The log's floor column, with the scale and the exchange rates that it was read under."""
    read = reading.options
    rates = {str(read.to_currency).upper(): 1.0, **read.rates} if read.rates else {}
    scale = float(read.price_scale) * reading.facts.floor_scale
    return OnTop(str(reading.summary["floor_column"]), scale, rates)


def _lost_alone(claim: Claim, seller_value: float) -> float:
    """The share of a policy's reported revenue that it would lose without the logged floors.

    It assumes that those floors kept no bids out of the log.
    """
    log, table = claim.log, claim.policy.table
    run, count = log.replay(claim.policy), log.names.segment_count
    least = np.zeros(count)
    if table is not None and not table.personalised:
        segments = np.arange(count)
        least = np.append(table.reserves, 0.0)[table.finder(log.names)(segments, segments * 0)]

    def lost(batch: Auctions) -> Floats:
        over = batch.take(batch.floor > least[batch.segment])
        if not len(over):
            return np.zeros(1)
        held, alone = (
            run(a).revenue(seller_value) for a in (over, replace(over, logged_floor=None))
        )
        return np.array([(over.weight * (held - alone)).sum()])

    return min(float(log.total(lost)[0]) / claim.revenue, 1.0) if claim.revenue > 0 else 0.0
