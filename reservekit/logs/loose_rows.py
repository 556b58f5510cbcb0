"""Reading a log as checked rows that are not grouped into auctions, for a store to keep.

A store meets an auction's rows over many runs, so it must decide for itself which belong together.
The rows therefore say where each came from, and their ids do not depend on what else was read.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, mix_bits, run_numbers, without_name
from reservekit.core.errors import InputError
from reservekit.core.warnings import Notice
from reservekit.logs.columns.lookup import require_column
from reservekit.logs.doubts import doubts_about, reading_notices, require_settled
from reservekit.logs.engines.local import each_block
from reservekit.logs.facts import LogFacts, has_users
from reservekit.logs.formats.block import LINE_BITS, line_of
from reservekit.logs.formats.delimited import JoinedFilesError
from reservekit.logs.formats.source import panics_explained
from reservekit.logs.look import LogLook, Logs
from reservekit.logs.meaning import currency_of, findings, price_rule, sample_top_bids
from reservekit.logs.options import AuctionType, LogOptions
from reservekit.logs.parse.digests import digest_keys, digest_numbers
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.reader import open_log, plan_and_read
from reservekit.logs.reduce import top_bids
from reservekit.logs.reduce.catalog import Catalog
from reservekit.logs.rows.check import NO_UNIT, SQL_NULL, Rows
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auction_rule import rule_named
from reservekit.market.auctions import ANY, KEY_JOINER, Auctions, Names
from reservekit.market.calendar import in_seconds
from reservekit.market.policies.policy import Needs

USER_HASHES = 2**32
"""A user's id is kept as one of this many numbers, so the hash cannot be run backwards."""
_FEW_BAD_ROWS, _FEW_BAD_SHARE = 5, 0.01
_AS_THEY_ARE = ("price", "second", "floor", "paid", "value", "weight", "standing", "arm", "rule")
_CUT_SHORT = "disagrees with the rest of its auction, as when a line is cut short"


class RowTaker(Protocol):
    def take(self, rows: pl.DataFrame) -> None:
        """Accept some rows, which are in the order of their files and lines. See `_plain`."""


T = TypeVar("T")
Taker = TypeVar("Taker", bound=RowTaker)


@dataclass(frozen=True)
class RowsRead(Generic[Taker]):
    """What was learned while a log's rows were handed to `taker`."""

    taker: Taker
    facts: LogFacts
    stats: ReadStats
    currency: str | None
    notices: tuple[Notice, ...]
    findings: tuple[str, ...]


def read_rows(
    logs: Logs,
    options: LogOptions,
    keys: Sequence[str],
    assumed: AuctionType,
    start: Callable[[LogPlan], Taker],
) -> RowsRead[Taker] | None:
    """Parse a log once, and give its rows to the taker that `start` makes. None if it has no rows.

    A file may lack any of the `keys`. Under `NightlyLogOptions`, a file's bad rows are
    left out if they are few, and are an error otherwise.
    """

    def rows_of(look: LogLook) -> RowsRead[Taker] | None:
        if all(file.source.is_empty() for file in look.files):
            return None
        read = partial(_read, assumed, start)
        return plan_and_read(look.with_unknown(keys), read, keeps_rows=True)

    with panics_explained():
        look = open_log(
            logs, options, Needs(tuple(keys), served_floors=True, paid=True, ad_units=True)
        )
        try:
            return rows_of(look)
        except JoinedFilesError:  # It is rare, and looking for it first would take a pass.
            return rows_of(look.with_joins_undone())


def require_keys(file: FilePlan, keys: Sequence[str]) -> None:
    """Raise an error if a file lacks one of these keys, and was read with `*` for it."""
    source = file.source
    own = replace(source, partition={k: v for k, v in source.partition.items() if v != ANY})
    for key in keys:
        require_column(own, key, "--by")


def are_whole_auctions(file: FilePlan) -> bool:
    """Whether each row or record of a file has all the bids of its auction."""
    records = file.layout.preset.records if file.layout.preset else None
    is_flattened = file.source.stored is not file.source
    return file.layout.form != "bids" or bool(is_flattened and records and records.are_whole)


def _read(
    assumed: AuctionType, start: Callable[[LogPlan], Taker], plan: LogPlan
) -> RowsRead[Taker]:
    few_bad_rows = plan.options.expects_cut_lines
    budget = Budget.of(plan.options.memory_limit, plan.options.temp_dir)
    taker, stats, catalog = start(plan), ReadStats(), Catalog(plan.needs.by)
    log, good = StoredLog(budget, plan.has_floors), np.zeros(len(plan.files), np.int64)
    lacking = {
        role: np.array([not getattr(file.layout, role) for file in plan.files])
        for role in ("floor", "arm")
    } | {"paid": np.array([not file.layout.hints.paid for file in plan.files])}

    def convert(rows: Rows) -> tuple[pl.DataFrame, Auctions, Ints]:
        rows, auctions, dropped = _checked(plan, rows, few_bad_rows)
        auctions = replace(auctions, unit=None, arm=None)
        return _plain(plan, rows, lacking), catalog.adopt(rows.names).auctions(auctions), dropped

    for rows, auctions, dropped in _blocks(plan, budget, stats, convert):
        taker.take(rows)
        log.add(auctions)
        good += np.bincount(rows["file"].to_numpy(), minlength=len(good))
        stats.rejected_rows += len(dropped)
        for origin in dropped.tolist():
            name, line = plan.files[origin >> LINE_BITS].source.locate(int(line_of(origin)))
            stats.rejects.append((name, line, _CUT_SHORT))
    if few_bad_rows:
        _require_few_bad_rows(plan, stats, good)
    final, facts = catalog.finish(), LogFacts.of(plan)
    log.change(lambda _, batch: final.auctions(batch))
    log.close(final.names)
    log.has_times, (currency, notices) = plan.time_column is not None, currency_of(plan, stats)
    if not log.added:
        log.add(_no_auctions(final.names))
    log.rule = rule_named(price_rule(facts, plan.options, stats, log, assumed).kind)
    require_settled(doubts := list(doubts_about(plan, stats, log, sample_top_bids(log))))
    notices += (*(each.notice for each in doubts), *reading_notices(plan, stats, log, False))
    return RowsRead(taker, facts, stats, currency, notices, tuple(findings(plan, stats, log)))


def _no_auctions(names: Names) -> Auctions:
    codes, none = np.zeros(0, np.int32), np.zeros(0)
    return Auctions(
        names,
        pl.Series(dtype=pl.String),
        np.zeros(0, np.uint64),
        codes,
        codes,
        none,
        none,
        logged_paid=none,
        who_won=codes,
    )


def _blocks(
    plan: LogPlan, budget: Budget, stats: ReadStats, work: Callable[[Rows], T]
) -> Iterator[T]:
    if plan.options.engine == "local":
        return each_block(plan, plan.files, budget, stats, work)
    from reservekit.logs.engines.spark.engine import rows_on_spark

    return map(work, rows_on_spark(plan, budget, stats))


def _checked(plan: LogPlan, rows: Rows, few_bad_rows: bool) -> tuple[Rows, Auctions, Ints]:
    """Check that adjacent rows of one auction agree, and reduce them for the log-wide checks.

    Return the good rows, those auctions, and the origins of the rows that were left out.
    """
    if plan.layout.form != "bids":
        return rows, top_bids.reduce_whole_auctions(plan, rows), np.zeros(0, np.int64)
    starts = _adjacent_runs(plan, rows)
    odd = _dissenting(rows, starts) if few_bad_rows else np.zeros(0, bool)
    dropped = rows.frame["origin"].to_numpy()[np.flatnonzero(odd)]
    if 0 < len(dropped) <= max(_FEW_BAD_ROWS, _FEW_BAD_SHARE * len(rows)):
        starts = _adjacent_runs(plan, rows := rows[np.flatnonzero(~odd)])
    auctions = top_bids.reduce_rows(plan, rows, starts)
    if plan.has_units and auctions.unit is None:  # The column names the bidder, or the like.
        rows = replace(rows, frame=rows.frame.drop("unit"))
    return rows, auctions, dropped


def _adjacent_runs(plan: LogPlan, rows: Rows) -> Ints:
    """Return where each run of lines with one id, ad unit and time begins."""
    frame = rows.frame
    new = np.diff(frame["origin"].to_numpy()) > 1
    for name in ("key", *["ad unit"] * (not plan.options.auction_col)):
        new |= (frame[name][1:] != frame[name][:-1]).to_numpy()
    if "time" in frame.columns:
        times = frame["time"].to_numpy()
        new |= np.abs(np.diff(times)) >= 1
    return np.append(0, np.flatnonzero(new) + 1)


def _dissenting(rows: Rows, starts: Ints) -> Flags:
    """Flag the rows whose keys, arm, weight or value differ from the fullest in their run."""
    frame, run = rows.frame, run_numbers(starts, len(rows))
    odd = np.zeros(len(rows), bool)
    for name in {"segment", "arm", "weight", "value"} & set(frame.columns):
        column = frame[name].fill_nan(None) if frame[name].dtype.is_float() else frame[name]
        column = column.replace("", None) if name == "arm" else column
        if not (
            (column[1:] != column[:-1]).fill_null(False).to_numpy() & (np.diff(run) == 0)
        ).any():
            continue
        size = np.zeros(len(rows), np.int64)
        for text in rows.names.segments if name == "segment" else ():
            size += without_name(text).str.len_bytes().to_numpy()[column.to_numpy()]
        if name != "segment":
            size += column.cast(pl.String).str.len_bytes().fill_null(0).to_numpy()
        cells = pl.DataFrame({"cell": column, "run": run, "size": size})
        fullest = pl.col("cell").get(pl.col("size").arg_max()).over("run")
        odd |= cells.select((pl.col("cell") != fullest).fill_null(False)).to_series().to_numpy()
    return odd


def _require_few_bad_rows(plan: LogPlan, stats: ReadStats, good: Ints) -> None:
    kept = Counter[str]()
    for file in plan.files:
        kept[file.source.name] += int(good[file.number])
    for name, count in Counter(name for name, _, _ in stats.rejects).items():
        if count > max(_FEW_BAD_ROWS, _FEW_BAD_SHARE * (rows := count + kept[name])):
            _, line, cause = next(each for each in stats.rejects if each[0] == name)
            raise InputError(
                f"{name} has {count:,} bad rows of {rows:,}, which is too many to leave out. The "
                f"first is {plan.files[0].source.unit} {line}: {cause}",
                "Nothing was added. Mend the file, or move it away. To leave out any number of "
                "bad rows, pass --on-bad-rows skip.",
            )


def _plain(plan: LogPlan, rows: Rows, lacking: dict[str, Flags]) -> pl.DataFrame:
    """Return checked rows with names in place of codes, and hashes in place of ids.

    - `file` is the number of the row's file in the plan, and `line` its line there.
    - `id` is a hash of the auction's id, or of its time in a log with no ids.
    - `sale` is a hash of the id and the ad unit. It equals `id` where no ad unit is named.
    - `unit` is a hash of the page, or one of a user, which is under `USER_HASHES`.
    - `key 0` onward are the keys. They are null where the file lacks one.
    - `floor`, `arm` and `paid` are null where the file lacks the column, and not where it is empty.

    The rest are as in `Rows`, and are left out if the log lacks them.
    """
    frame, files = rows.frame, rows.files
    columns = {
        "file": pl.Series(files),
        "line": pl.Series(line_of(frame["origin"].to_numpy())),
        **{n: frame[n] for n in _AS_THEY_ARE if n in frame.columns},
    }
    times = in_seconds(frame["time"].to_numpy()) if "time" in frame.columns else np.zeros(0)
    if len(times):
        times = np.where(np.array([not f.layout.time for f in plan.files])[files], np.nan, times)
        columns["time"] = pl.Series(times, nan_to_null=True)
    starts = top_bids.key_starts(rows)
    ids = digest_keys(frame["key"].gather(starts))[run_numbers(starts, len(rows))]
    if not plan.layout.auction:
        ids = digest_numbers(np.floor(times) if len(times) else np.full(len(rows), np.nan))
    sales, units = ids, frame["ad unit"]
    is_named = ~units.is_in(["", SQL_NULL]).to_numpy()
    if is_named.any() and plan.layout.auction and not plan.options.auction_col:
        firsts = np.union1d(starts, np.flatnonzero((units[1:] != units[:-1]).to_numpy()) + 1)
        keys = frame["key"].gather(firsts).cast(pl.String) + KEY_JOINER + units.gather(firsts)
        sales = np.where(is_named, digest_keys(keys)[run_numbers(firsts, len(rows))], ids)
    columns |= {"id": pl.Series(ids), "sale": pl.Series(sales)}
    if "unit" in frame.columns:
        unit = frame["unit"].to_numpy()
        hashed = mix_bits(unit) % np.uint64(USER_HASHES) if has_users(plan) else unit
        columns["unit"] = pl.Series(hashed).set(pl.Series(unit == NO_UNIT), None)
    for role, lacks in lacking.items():
        if role in columns and (gaps := lacks[files]).any():
            columns[role] = pl.select(pl.when(pl.Series(~gaps)).then(columns[role])).to_series()
    bidders = without_name(rows.names.bidders).extend_constant("", 1)
    columns["bidder"] = bidders.gather(frame["bidder"].to_numpy() % len(bidders))
    for at, key in enumerate(rows.names.segments):
        columns[f"key {at}"] = without_name(key).replace(ANY, None).gather(frame["segment"])
    return pl.DataFrame(columns)
