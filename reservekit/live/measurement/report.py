"""Builds the table that `monitor` returns, and the `live` section of its report."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, round_sig, round_total
from reservekit.core.reports.live import (
    AUCTIONS_IN_A_PRICE,
    LiveArm,
    LivePeriod,
    LiveResult,
    LiveRow,
    Prices,
)
from reservekit.live.arms.sides import IN_CONTROL, Sides
from reservekit.live.measurement.earnings import Earnings
from reservekit.live.measurement.lifts import (
    Lifts,
    Side,
    Sum,
)
from reservekit.live.measurement.records import DayRecord, running_total, summed
from reservekit.live.saved import ten_digits
from reservekit.market.auctions import UNNAMED, Names
from reservekit.market.calendar import is_moment, time_text

OWN_COLUMNS = (
    *("auctions", "control_auctions", "lift", "lift_low", "lift_high", "gain", "losing"),
    *("revenue_per_auction", "control_revenue_per_auction", "sell_through", "control_sell_through"),
    *("lift_ci95", "money"),
)


def live_table(earnings: Earnings, names: Names, loses: bool, prices: Prices) -> pl.DataFrame:
    """Return `monitor`'s table: a `*` row for the whole log, then segments, biggest loss first."""
    counts = earnings.sizes[: Side.NEITHER]
    whole = _rows(earnings.whole, counts.sum(axis=1, keepdims=True), np.array([loses]), prices)
    # These figures are the summed records' own, to the last digit, as tune-fpa reports them.
    lift = earnings.total.lift
    ends = np.array([lift["lift"], *(lift["lift_ci95"] or (None, None))], float)[:, None]
    whole |= dict(zip(("lift", "lift_low", "lift_high"), ends, strict=True))
    table = names.frame(np.array([UNNAMED]), **whole)
    if not names.by:
        return table
    own = _rows(earnings.by_segment, counts, earnings.losing_segments, prices)
    rows = names.frame(np.arange(names.segment_count), **own).filter(
        pl.Series(counts.sum(axis=0) > 0)
    )
    rows = rows.sort([rows["gain"], *rows.get_columns()[: len(names.by)]], nulls_last=True)
    return pl.concat([table, rows])


def _rows(own: Lifts, counts: Floats, losing: Flags, prices: Prices) -> dict[str, object]:
    gain = np.where(own.totals[Sum.WEIGHT, Side.FLOORS] > 0, own.gain, np.nan)
    figures = {
        "lift": own.lift,
        "lift_low": own.bounds[0],
        "lift_high": own.bounds[1],
        "gain": gain,
        "revenue_per_auction": own.mean(Sum.REVENUE, Side.FLOORS),
        "control_revenue_per_auction": own.mean(Sum.REVENUE, Side.CONTROL),
        "sell_through": own.mean(Sum.SOLD, Side.FLOORS),
        "control_sell_through": own.mean(Sum.SOLD, Side.CONTROL),
    }
    return {
        "auctions": counts[Side.FLOORS].astype(np.int64),
        "control_auctions": counts[Side.CONTROL].astype(np.int64),
        **{name: round_sig(values, 10) for name, values in figures.items()},
        "losing": losing,
        "money": round_sig(gain / AUCTIONS_IN_A_PRICE[prices], 10),
    }


def live_section(
    earnings: Earnings,
    sides: Sides,
    table: pl.DataFrame,
    periods: Sequence[DayRecord],
    prices: Prices,
    no_floors: int,
) -> LiveResult:
    """Return the report's `live` section. The caller must still fill in the verdict."""
    rows = table.to_dicts()
    for row in rows:
        low, high = row.pop("lift_low"), row.pop("lift_high")
        row["lift_ci95"] = None if low is None or high is None else (low, high)
        for name in ("revenue_per_auction", "sell_through"):
            row[name] = {"control": row.pop(f"control_{name}"), "floors": row[name]}
    whole, *segments = cast(list[LiveRow], rows)
    return {
        "summary": "",
        "verdict": "unmeasured",
        "steady_days": None,
        "lift": whole["lift"],
        "lift_ci95": whole["lift_ci95"],
        "gain": whole["gain"],
        "money": whole["money"],
        "prices": prices,
        "control": sides.arms[IN_CONTROL],
        "auctions": whole["auctions"],
        "control_auctions": whole["control_auctions"],
        "left_out": int(earnings.sizes[Side.NEITHER].sum()),
        "no_floors": no_floors,
        "no_floors_share": round_total(no_floors / earnings.sizes.sum()),
        "stratified": earnings.stratified,
        "revenue_per_auction": whole["revenue_per_auction"],
        "sell_through": whole["sell_through"],
        "arms": list(_arms(earnings, sides)),
        "segments": segments,
        "periods": list(_periods(periods)),
        "cumulative": running_total(periods, prices),
        "in_period": None,
    }


def _arms(earnings: Earnings, sides: Sides) -> Iterator[LiveArm]:
    """Yield each arm's report entry, the control first."""
    days, control = earnings.days.values(), sides.arms[IN_CONTROL]
    totals: dict[str, Floats] = defaultdict(lambda: np.zeros(len(Sum)))
    for day in days:
        for at, name in enumerate((control, *day.rules.sides.arms[1:])):
            totals[name] += day.sums[:, at].sum(axis=1)
    everyone = sum(each[Sum.AUCTIONS] for each in totals.values())
    for name in sorted(totals, key=lambda name: (name != control, name)):
        count, weight, revenue, sold, floor, _ = totals[name].tolist()
        if not count:
            continue
        lift = summed(day.by_arm[name] for day in days if name in day.by_arm).lift
        yield {
            "arm": name,
            "auctions": int(count),
            "share": round_total(count / everyone),
            "revenue_per_auction": _ratio(revenue, weight),
            "sell_through": _ratio(sold, weight),
            "mean_floor": _ratio(floor, weight),
            **lift,
        }


def _periods(periods: Sequence[DayRecord]) -> Iterator[LivePeriod]:
    for each, total in zip(periods, itertools.accumulate(p.gain for p in periods), strict=True):
        day, weight = each.day, each.weight
        control_sold, sold = _ratio(each.control_sold, weight), _ratio(each.sold, weight)
        yield {
            "day": None if day is None else time_text(day)[: 10 if is_moment(day) else None],
            "auctions": each.auctions,
            "control_auctions": each.control_auctions,
            **each.lift,
            "gain": round_total(each.gain) if weight > 0 else None,
            "running_gain": round_total(total),
            "mean_floor": _ratio(each.floor, weight),
            "sell_through": {"control": control_sold, "floors": sold},
        }


def _ratio(top: float, bottom: float) -> float | None:
    return ten_digits(top / bottom) if bottom > 0 else None
