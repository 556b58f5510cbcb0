"""The job `diff`, which shows what changes between two tables."""

from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import polars as pl

from reservekit.artifacts.prebid.floors import round_down
from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.arrays import Floats, Ints, round_sig, round_total
from reservekit.core.errors import InputError, quoted, require
from reservekit.core.reports.live import AtStake, Changes, DiffReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import DiffOptions
from reservekit.jobs.result import Reserves, Result
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves, read_for_replay
from reservekit.logs.options import LogOptions
from reservekit.market.policies.table import ReserveTable, TableArm, keys_of
from reservekit.measure.diagnostics.assumptions import censored_notice
from reservekit.measure.table_changes import TableChanges

_OWN_COLUMNS = ("change", "old", "new", "relative", "fallback", "revenue", "gain", "arm")


@dataclass(frozen=True)
class _Pair:
    """The changes from an arm of the old table to its match in the new, with its traffic share."""

    name: str | None
    share: float
    changes: TableChanges


@job(DiffOptions)
def diff(options: DiffOptions) -> Result:
    """Show what changes between two tables or Prebid floors files, the greatest effect first.

    Returns
    -------
    Result
        `table` has the keys of each row that is added, removed or changed, and the `old` and `new`
        reserve for those keys. With a log it also has their `auctions`, their `revenue` under
        the old table, and for second price the `gain` of a replay.

        `report["changes"]` counts the rows of each kind.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> old = pl.DataFrame({"slot": ["top", "*"], "reserve": [2.0, 0.5]})
    >>> new = pl.DataFrame({"slot": ["top", "*"], "reserve": [2.5, 0.5]})
    >>> reservekit.diff(old, new).table.select("slot", "change", "old", "new").rows()
    [('top', 'changed', 2.0, 2.5)]
    """
    log_options = LogOptions.within(options)
    old, new = _load(options.old, log_options), _load(options.new, log_options)
    old, new = _comparable(old, new, options)
    reading, notices = None, [*old.notices, *new.notices, _own_floors_notice(old, new)]
    if options.logs is not None:
        reading = read_for_replay([old, new], options.logs, log_options, either_kind=True)
        reading = reading.with_random_floors(options.random_floors)
        old, new = old.for_log(reading), new.for_log(reading)
        notices += reading.notices
    tables = old.table("diff"), new.table("diff")
    keys = keys_of(*tables[::-1])
    for key in keys:
        require(key not in _OWN_COLUMNS, f"a key cannot be {key!r}, a column of diff's table")
    pairs, stakes, replays = _pairs(*tables, keys), [], False
    if reading is not None:
        log, value = reading.log, float(options.seller_value)
        replays = not log.first_price and all(t.mechanism != "first-price" for t in tables)
        stakes = [pair.share * pair.changes.at_stake(log, value, replays) for pair in pairs]
        notices += [censored_notice(log)] * replays
    rows = pl.concat(_rows(pair, stake, replays) for pair, stake in zip_longest(pairs, stakes))
    report: DiffReport = {
        **heading("diff", {**options.values(), "old": old.name, "new": new.name}, notices),
        "input": reading.summary if reading else None,
        "changes": _changes(rows, old, new, _at_stake(stakes, replays) if stakes else None),
    }
    frames = {"rejects": reading.rejects} if reading else {}
    return Result(_ranked(rows, pairs), public_report(report), None, frames)


def _load(reserves: Reserves, options: LogOptions) -> Loaded:
    loaded = load_reserves(reserves, options, arms=True)
    loaded.table("diff")
    return loaded


def _own_floors_notice(old: Loaded, new: Loaded) -> Notice | None:
    """Warn if the two tables differ in which column of logged floors they must not undercut."""
    if old.on_top == new.on_top:
        return None
    before, after = (
        f"on top of each auction's own floor in {quoted(each.column)}" if each else "alone"
        for each in (old.on_top, new.on_top)
    )
    units = ", read in other units" * (before == after)
    return Notice(
        Code.OWN_FLOORS,
        f"{old.name} is served {before}, and {new.name} is served {after}{units}. The rows compare "
        "the reserves only.",
    )


def _comparable(old: Loaded, new: Loaded, options: DiffOptions) -> tuple[Loaded, Loaded]:
    """Give two tables the same key spelling and rounding, so that only real changes show."""
    if old.currency and new.currency and old.currency != new.currency:
        raise InputError(
            f"{old.name} is in {old.currency}, and {new.name} is in {new.currency}",
            "Compare tables in one currency.",
        )
    lead, other = (old, new) if new.from_prebid else (new, old)
    lead = lead.spelt_as(options.by)
    table = lead.table("diff")
    other = other.spelt_as([*table.needs.by, *options.by]).in_letter_case_of(table.key_frame)
    if other.from_prebid and not lead.from_prebid:
        floors = pl.Series("reserve", [round_down(each) for each in table.reserves.tolist()])
        lead = replace(lead, policy=replace(table, frame=table.frame.with_columns(floors)))
    return (lead, other) if new.from_prebid else (other, lead)


def _pairs(old: ReserveTable, new: ReserveTable, keys: list[str]) -> list[_Pair]:
    """Pair the arms of two tables by name. Arms left over are paired in the order they appear.

    A table without arms is compared with each arm of the other.
    """

    def pair(before: TableArm, after: TableArm, name: str | None, share: float) -> _Pair:
        return _Pair(name, share, TableChanges.of(before.table, after.table, keys))

    olds, news = old.arms, new.arms
    if len(news) == 1:
        return [pair(arm, news[0], arm.name if olds[1:] else None, arm.share) for arm in olds]
    if len(olds) == 1:
        return [pair(olds[0], arm, arm.name, arm.share) for arm in news]
    no_arm = TableArm(None, 0.0, ReserveTable(pl.DataFrame({"reserve": [0.0]}), "single"))
    by_name, kept = {arm.name: arm for arm in olds}, {arm.name for arm in news}
    spare = (arm for arm in olds if arm.name not in kept)
    pairs = [pair(by_name.get(a.name) or next(spare, no_arm), a, a.name, a.share) for a in news]
    return pairs + [pair(arm, no_arm, arm.name, 0.0) for arm in spare]


def _rows(pair: _Pair, stake: Floats | None, replays: bool) -> pl.DataFrame:
    """Tabulate one arm's old and new reserves by key, with auctions and revenue if known."""
    own, (old, new) = pair.changes, pair.changes.reserves
    columns: dict[str, Floats | Ints | pl.Series] = {
        **({} if pair.name is None else {"arm": pl.Series([pair.name] * len(old))}),
        "change": own.kinds,
        "old": old,
        "new": new,
        "relative": round_sig(new / np.where(old > 0, old, np.nan) - 1, 6),
        "fallback": own.fallback,
    }
    if stake is not None:
        auctions, revenue, gain = stake[:, :-1]
        columns["auctions"] = np.rint(auctions).astype(np.int64)
        columns["revenue"] = round_sig(revenue, 10)
        columns["gain"] = round_sig(gain, 10) + 0.0 if replays else gain * np.nan
    values = [pl.Series(name, each, nan_to_null=True) for name, each in columns.items()]
    return pl.DataFrame([*own.keys, *values])


def _ranked(rows: pl.DataFrame, pairs: list[_Pair]) -> pl.DataFrame:
    """Sort the changed rows by replayed revenue change, or else by traffic times reserve change."""
    move = (rows["new"] - rows["old"]).abs().to_numpy()
    orders = [move]
    if "auctions" in rows.columns:
        larger = np.maximum(np.maximum(rows["old"].to_numpy(), rows["new"].to_numpy()), 1e-300)
        orders.append(rows["revenue"].to_numpy() * move / larger)
        orders.append(rows["gain"].abs().fill_null(0).to_numpy())
    else:
        counted = [(pair.changes.counted_traffic, pair.share) for pair in pairs]
        if all(traffic is not None for traffic, _ in counted):
            orders += [move * np.concatenate([t * share for t, share in counted if t is not None])]
    rows = rows[np.lexsort([-each for each in orders])]
    return rows.filter(rows["change"] != "unchanged")


def _at_stake(stakes: list[Floats], replays: bool) -> AtStake:
    """Total the auctions and the revenue that the changed rows affect, over all arms."""
    moved, whole = (np.sum([s[:, :end].sum(axis=1) for s in stakes], axis=0) for end in (-1, None))
    return {
        "auctions": round(moved[0]),
        "share_of_auctions": round_total(moved[0] / whole[0]),
        "revenue": round_total(moved[1]),
        "share_of_revenue": round_total(moved[1] / whole[1]) if whole[1] > 0 else None,
        "gain": round_total(whole[2]) if replays else None,
    }


def _changes(rows: pl.DataFrame, old: Loaded, new: Loaded, at_stake: AtStake | None) -> Changes:
    def count(column: str, value: str) -> int:
        return int((rows[column] == value).sum())

    before, after = (
        {a.name: a.share for a in each.table("diff").arms if a.name} for each in (old, new)
    )
    moved = rows.filter(rows["change"] != "unchanged")
    rules = str(old.policy.mechanism), str(new.policy.mechanism)
    rules_differ = rules[0] != rules[1] and not (old.from_prebid or new.from_prebid)
    return {
        "added": count("change", "added"),
        "removed": count("change", "removed"),
        "changed": count("change", "changed"),
        "unchanged": count("change", "unchanged"),
        "to_fallback": count("fallback", "to"),
        "from_fallback": count("fallback", "from"),
        "raised": int((moved["new"] > moved["old"]).sum()),
        "lowered": int((moved["new"] < moved["old"]).sum()),
        "arms": [
            {"arm": name, "old_share": before.get(name), "new_share": after.get(name)}
            for name in before | after
            if before and after and abs(before.get(name, -1) - after.get(name, -1)) > 1e-9
        ],
        "mechanisms": rules if rules_differ else None,
        "at_stake": at_stake,
    }
