"""Command lines that read a log as it was just read."""

import os
import shlex
from collections.abc import Iterator

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.core.warnings import Code, Notice
from reservekit.logs.columns.names import Guesser
from reservekit.logs.columns.vocabulary import AD_UNIT, SLOT
from reservekit.logs.formats.detect import Logs
from reservekit.logs.meaning import PriceRule
from reservekit.logs.options import LogOptions
from reservekit.logs.plan import LogPlan
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

# Spark's settings may hold secrets, and the first-price commands have no use for the others.
_NOT_REPEATED = ("spark_conf", "time_col", "floor_col", "by", "trim", "sample")


def log_words(logs: Logs) -> list[str]:
    """The log as a command line names it. A frame is called LOG."""
    given = logs if isinstance(logs, list | tuple) else [logs]
    paths = [os.fspath(each) if isinstance(each, str | os.PathLike) else "LOG" for each in given]
    return [f"./{path}" if path.startswith("-") and path != "-" else path for path in paths]


def reading_words(options: LogOptions, *left_out: str) -> Iterator[str]:
    declared = LogOptions.declared.items()
    changed = [name for name, each in declared if getattr(options, name) != each.default]
    return options.words(name for name in changed if name not in left_out)


def offered_segments(plan: LogPlan) -> list[str]:
    """The columns that people segment such a log by, the likeliest first."""
    layout = plan.layout
    guess = Guesser(plan.files[0].source, layout.prices[0])
    names = layout.preset.segments if layout.preset else (*SLOT, *AD_UNIT)
    return [column for name in names if (column := guess.any_of([name]))]


def segments_to_use(plan: LogPlan) -> list[str]:
    return list(plan.options.by) or offered_segments(plan)[:1]


def first_price_commands(logs: Logs, plan: LogPlan, log: AuctionLog) -> list[str]:
    """One that rehearses on this log, and one that starts a live experiment."""
    segments = [word for name in segments_to_use(plan) for word in ("--by", name)]
    reading = reading_words(plan.options, *_NOT_REPEATED)
    start = ["--state", "tuner.json", "--initial-reserve", f"{_modest_floor(log):g}"]
    return [
        shlex.join(["reservekit", "simulate-fpa", *log_words(logs), *segments, *reading]),
        shlex.join(["reservekit", "tune-fpa", *segments, *start, "-o", "arms.csv"]),
    ]


def first_price_notice(rule: PriceRule, commands: list[str]) -> Notice:
    return Notice(
        Code.FIRST_PRICE_LOG,
        f"Winners pay their own bids here, since {rule.reason}. A floor earns more only if it "
        "makes bidders bid more, which no replay can show. So no lift is claimed, and "
        f"second-price reserves should not be served. {rule.mixed}{' ' * bool(rule.mixed)}"
        f"Rehearse with `{commands[0]}`, and learn floors on live traffic with `{commands[1]}`. "
        "If the auctions are second price, pass --auction-type second-price.",
    )


def _modest_floor(log: AuctionLog) -> float:
    """Half of a typical top bid, to two digits."""

    def logs_of_tops(batch: Auctions) -> Floats:
        tops = batch.top[batch.top > 0]
        return np.array([np.log(tops).sum(), len(tops)])

    total, count = log.total(logs_of_tops)
    return float(f"{np.exp(total / max(count, 1)) / 2:.2g}")
