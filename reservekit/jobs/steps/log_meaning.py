"""What `inspect` says that a log means, in sentences."""

import numpy as np

from reservekit.core.errors import shell_line
from reservekit.core.reports.files import Meaning
from reservekit.logs.columns.presets.preset import BidStanding
from reservekit.logs.formats.detect import Logs
from reservekit.logs.meaning import statuses_met
from reservekit.logs.next_steps import (
    first_price_commands,
    log_words,
    offered_segments,
    reading_words,
    segments_to_use,
)
from reservekit.logs.reader import Reading


def meaning_of(logs: Logs, reading: Reading, unsold: int) -> Meaning:
    plan, preset = reading.plan, reading.plan.layout.preset
    return {
        "preset": f"{preset.name} ({preset.title})" if preset else "none",
        "auction_type": f"{reading.rule.kind}, since {reading.rule.reason}",
        "eligible_bids": _eligible(reading),
        "floors": _floors(reading),
        "currency": _currency(reading),
        "unsold_auctions": _unsold(reading, unsold),
        "period": _period(reading),
        "segments": offered_segments(plan),
        "notes": list(preset.notes if preset else ()),
        "next_commands": _next_commands(logs, reading),
    }


def _eligible(reading: Reading) -> str:
    layout, census = reading.plan.layout, reading.census
    statuses = statuses_met(reading.plan, census)
    if (condition := reading.plan.options.eligible) is not None:
        which = f"bids for which {condition}"
    elif layout.preset and layout.judges:
        which = layout.preset.running
    elif unclear := [
        name
        for name, met in statuses.items()
        if met[BidStanding.UNKNOWN] and len(census.values[name]) > 1
    ]:
        return f"not known, since {unclear[0]} may rule some out: say which count with --eligible"
    elif ruling := [name for name, met in statuses.items() if met[BidStanding.OUT]]:
        which = f"bids not ruled out by {' or '.join(ruling)}"
    else:
        return "every bid, since nothing says otherwise"
    return f"{which}: {census.bids:,} of {census.bids + census.ineligible_bids:,}"


def _floors(reading: Reading) -> str:
    log = reading.log
    if (column := reading.summary["floor_column"]) is not None:
        floored = log.total(lambda batch: np.count_nonzero(batch.floor))
        return f"{floored:,} of {log.count:,} auctions have one, in {column}"
    return "none are logged"


def _currency(reading: Reading) -> str:
    if reading.currency is None:
        return "not known: name it with --to-currency"
    rates = [f"{code} at {rate:g}" for code, rate in reading.plan.options.rates.items()]
    return reading.currency + (f", converting {' and '.join(rates)}" if rates else "")


def _period(reading: Reading) -> str:
    if period := reading.summary["period"]:
        span = f"{period['start']} to {period['end']}"
        return span if period["time_column"] else f"{span}, by the dates of the files"
    return "not known: name a column of times with --time-col"


def _unsold(reading: Reading, unsold: int) -> str:
    preset = reading.plan.layout.preset
    if preset and preset.unsold is False:
        return "this log leaves out auctions with no bid, so sell-through is overstated"
    if unsold:
        return f"{unsold:,} of {reading.log.count:,} have no bid in the running"
    return "none are here, so sell-through is overstated if auctions with no bid were left out"


def _next_commands(logs: Logs, reading: Reading) -> list[str]:
    plan = reading.plan
    if reading.log.first_price:
        return first_price_commands(logs, plan, reading.census, reading.log)
    words = [word for name in segments_to_use(plan) for word in ("--by", name)]
    words += reading_words(plan)
    return [shell_line(["reservekit", "compare", *log_words(logs), *words])]
