"""Suggesting the command lines to run next, with the options that read the same log."""

import os
from collections.abc import Iterator, Sequence

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.core.errors import shell_line
from reservekit.core.warnings import Code, Notice
from reservekit.logs.columns.layout import has_one_off_values
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.doubts import Doubt
from reservekit.logs.look import Logs
from reservekit.logs.meaning import PriceRule
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import AD_UNIT, SLOT
from reservekit.logs.plan.plans import LogPlan
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog, is_currency

# Spark's settings may hold secrets, and a report is the same on either engine.
_NEVER_REPEATED = ("by", "engine", "spark_master", "spark_conf")
_SECOND_PRICE_ONLY = ("time_col", "since", "until", "floor_col", "trim", "sample")


def log_arguments(logs: Logs) -> list[str]:
    """Return the log's paths as command-line arguments. A data frame is shown as LOG."""
    given = logs if isinstance(logs, list | tuple) else [logs]
    paths = [os.fspath(each) if isinstance(each, str | os.PathLike) else "LOG" for each in given]
    return [f"./{path}" if path.startswith("-") and path != "-" else path for path in paths]


def reading_arguments(options: LogOptions, *left_out: str) -> Iterator[str]:
    """Yield the reading options that differ from their defaults, as command-line arguments."""
    declared = LogOptions.declared.items()
    changed = [name for name, each in declared if getattr(options, name) != each.default]
    yield from options.words(n for n in changed if n not in (*_NEVER_REPEATED, *left_out))


def offered_segments(plan: LogPlan) -> list[str]:
    """Return the columns that are worth suggesting for `--by`, the likeliest first.

    A known ad server's logs always have all its columns, so those that look unused are skipped.
    """
    layout, source = plan.layout, plan.files[0].source
    finder = ColumnFinder(source, layout.prices[0])
    names = layout.preset.segments if layout.preset else (*SLOT, *AD_UNIT)
    found = [column for name in names if (column := finder.any_of([name]))]
    found = [column for column in found if not has_one_off_values(source, layout, column)]
    if not (layout.preset and found):
        return found
    head = source.head(found)
    return [name for name in found if (head.get_column(name).cast(str) != "").any()]


def segments_to_use(plan: LogPlan) -> list[str]:
    return list(plan.options.by) or offered_segments(plan)[:1]


def first_price_commands(
    logs: Logs, options: LogOptions, by: Sequence[str], currency: str | None, log: AuctionLog
) -> list[str]:
    """Return command lines that estimate first-price floors from this log and test them live."""
    segments = [word for name in by for word in ("--by", name)]
    reading = reading_arguments(options, *_SECOND_PRICE_ONLY)
    start = ["--state", "tuner.json", "--initial-reserve", f"{starting_floor(log):g}"]
    # The tuner starts with no log, and floors with no currency are exported as dollars.
    if currency and is_currency(currency):
        start += ["--to-currency", currency]
    return [
        shell_line(["reservekit", "optimize-fpa", *log_arguments(logs), *segments, *reading]),
        shell_line(["reservekit", "tune-fpa", *segments, *start, "-o", "arms.csv"]),
    ]


def first_price_doubt(rule: PriceRule, commands: list[str]) -> Doubt:
    return Doubt(
        Code.FIRST_PRICE_LOG,
        f"winners pay their own bids here, since {rule.reason}",
        "A floor earns more only if it makes bidders bid more, which no replay can show, so "
        f"second-price reserves do not suit this log. {rule.mixed}{' ' * bool(rule.mixed)}"
        f"Estimate starting floors with `{commands[0]}`, and learn floors on live traffic with "
        f"`{commands[1]}`. If the auctions are second price, pass --auction-type second-price.",
    )


def second_price_notice(rule: PriceRule) -> Notice:
    return Notice(
        Code.SECOND_PRICE_LOG,
        "This command is for first-price auctions, and these are second price, since "
        f"{rule.reason}. Fit reserves with optimize-single, or pass --auction-type first-price.",
    )


def starting_floor(log: AuctionLog) -> float:
    """Return a cautious first floor: half the geometric mean of the top bids, to two digits."""

    def logs_of_tops(batch: Auctions) -> Floats:
        tops = batch.top[batch.top > 0]
        return np.array([np.log(tops).sum(), len(tops)])

    total, count = log.total(logs_of_tops)
    return float(f"{np.exp(total / max(count, 1)) / 2:.2g}")
