"""Reserves that earn what was claimed only on top of each auction's own floor.

A replay holds each auction to the greater of its reserve and its logged floor. Where those floors
earn a part of the revenue that the reserves alone would lose, the table or model names their
column, and whatever serves it or replays it then uses them too.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import warning_record
from reservekit.artifacts.saved.envelope import Document
from reservekit.artifacts.saved.models import with_notes
from reservekit.core.arrays import Floats
from reservekit.core.errors import InputError, MissingColumnError, quoted, shell_line
from reservekit.core.reports.fitting import CompareReport, FitReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.fitting import FitOptions
from reservekit.jobs.steps.currency import with_constant
from reservekit.jobs.steps.load_reserves import Loaded
from reservekit.logs.columns.guesses import SeveralFloorsError, is_named_as_a_floor
from reservekit.logs.options import AUTO, LogOptions
from reservekit.logs.parse.column_names import folded
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import OnTop, Policy

_NOTICEABLE = (0.001, 0.005)
"""The share of revenue that a fit may lose when it is served alone, and then that of a blind fit.

The blind one has met fewer segments than the table has, so it overstates the loss in new ones.
"""


@dataclass(frozen=True)
class Claim:
    """A policy, the auctions that it was replayed on, and the revenue that was reported."""

    log: AuctionLog
    policy: Policy
    revenue: float


@dataclass(frozen=True)
class OwnFloors:
    """`on_top` is None if the reserves stand alone. `loss` is the most that they would then lose.

    The exact optimum with a named floor column is written with nothing added, so it is `unmarked`.
    """

    on_top: OnTop | None = None
    loss: float = 0.0
    unmarked: bool = False

    @staticmethod
    def under(
        reading: Reading, options: FitOptions, claims: Sequence[Claim], pooling: str | None = None
    ) -> "OwnFloors":
        """The claims are those of the fit, and of the blind one on the held-out auctions.

        The second shows what becomes of segments that the table has never met. `pooling` is
        for `compare`, whose recommended command has its own.
        """
        log = reading.log
        if not reading.plan.has_floors or log.random_floors is not None or log.first_price:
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
        """What a kept table says of itself stands. `revenue` is about what it earns on the log."""
        found = OwnFloors.under(reading, options, [Claim(reading.log, kept.policy, revenue)])
        return replace(found, on_top=kept.on_top, unmarked=False) if kept.on_top else found

    def table(self, table: pl.DataFrame) -> pl.DataFrame:
        """With the columns that name the floors, unless it names some already."""
        if self.on_top is None or self.unmarked or "on_top_of" in table.columns:
            return table
        for name, text in self.on_top.notes.items():
            table = with_constant(table, name, text)
        return table

    def model(self, model: Document) -> Document:
        if self.on_top is None or "on_top_of" in model:
            return model
        return with_notes(model, self.on_top.notes)

    def tell(self, report: FitReport | CompareReport) -> None:
        """Add the summary's line, and a warning where the table itself does not say it."""
        if self.on_top is None:
            return
        column, scale = self.on_top.column, self.on_top.scale
        line = f"The reserves go on top of each auction's own floor in {quoted(column)}"
        line += f", and alone they would earn up to {self.loss:.1%} less" * (self.loss > 0)
        if self.unmarked:
            words = [
                "apply",
                "--floor-col",
                column,
                *["--price-scale", f"{scale:.12g}"] * (scale != 1),
            ]
            line += f". Serve them with `{shell_line(words)}`"
            message = f"{line}, or leave out --floor-col or --pooling none, and the table says so."
            report["warnings"].append(warning_record(Notice(Code.OWN_FLOORS, message)))
        else:
            line += ". apply gives each row the greater of the two"
        report["input"]["findings"] = [*report["input"].get("findings", ()), f"{line}."]


def logged_floors(reading: Reading) -> OnTop:
    """Their column, and how it was read, for a log that has floors."""
    read = reading.plan.options
    rates = {str(read.to_currency).upper(): 1.0, **read.rates} if read.rates else {}
    scale = float(read.price_scale) * reading.plan.layout.floor_scale
    return OnTop(str(reading.summary["floor_column"]), scale, rates)


def _lost_alone(claim: Claim, seller_value: float) -> float:
    """The share of the claim that is lost with no logged floors, if no hidden bid turns up.

    Only the auctions whose floor is over the least reserve of their segment are replayed.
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


def read_under(
    reserves: Sequence[Loaded | None], options: LogOptions, read: Callable[[LogOptions], Reading]
) -> Reading:
    """The log, with the floors that any of these reserves go on top of.

    `--floor-col` overrules them. A log that lacks their column may have its floors in another.
    """
    named = [(each.name, each.on_top) for each in reserves if each and each.on_top]
    if not named or options.floor_col not in (None, AUTO):
        return read(options)
    name, on_top = named[0]
    column = on_top.column
    try:
        # A column that is found is read as the fit read it: in its own units, and bid by bid.
        if is_named_as_a_floor(column):
            with suppress(SeveralFloorsError):
                if folded((found := read(options)).plan.floor_column or "") == folded(column):
                    return found
        return read(options.changed(floor_col=column))
    except MissingColumnError as error:
        if error.column != column:
            raise
    if not (reading := read(options)).plan.has_floors:
        raise InputError(
            f"{name} goes on top of each auction's own floor in {quoted(column)}, and the log has "
            "no such column",
            "Name the log's floors with --floor-col COL, or pass --floor-col none if its auctions "
            "had none.",
        )
    return reading
