"""Deciding which rows form one auction, and building the auctions from them.

At first each auction key is taken as one auction. If that attempt shows copied rows, reused ids or
several ad units under one id, the auctions are built again under a revised grouping. An ordinary
log needs only one attempt.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Digests,
    Flags,
    Ints,
    mix_bits,
    run_lengths,
    run_numbers,
    run_starts,
)
from reservekit.core.errors import InputError, MemoryLimitError, quoted
from reservekit.logs.formats.block import LINE_BITS, line_of
from reservekit.logs.identity import copies, restarts
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.identity.restarts import BY_LINE, IdScope, Verdict
from reservekit.logs.parse.column_names import NO_LABEL
from reservekit.logs.parse.digests import combine_digests, digest_keys, digest_numbers
from reservekit.logs.plan.plans import FilePlan, LogPlan, key_options
from reservekit.logs.reduce import top_bids
from reservekit.logs.reduce.top_bids import row_starts, runs_with_several_sales
from reservekit.logs.rows.cell_reader import SKIP_REMEDY
from reservekit.logs.rows.check import KEY_CAUSE, KEY_REMEDY, SQL_NULL, Rows, label_digests
from reservekit.logs.rows.stats import MOST_REJECTS_LISTED, ReadStats
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auctions import KEY_JOINER, Auctions

T = TypeVar("T")

_MANY_IDS, _FEW_ROWS, _SAMPLE_EVERY = 4096, 256, 16
_BYTES_PER_AUCTION = 56


@dataclass(frozen=True)
class Grouping:
    """The rules that turn a log's rows into auctions. By default, each key is one auction."""

    as_read: LogPlan
    copied_files: Mapping[int, int] = field(default_factory=dict)  # With their auction counts.
    splits_sales: bool = False  # One id covers the sales of several ad units.
    drops_units: bool = False  # The guessed user column varies within an auction.
    overlaps: frozenset[copies.Pair] = frozenset()  # Files whose equal rows are copies.
    scopes: tuple[IdScope, ...] = ()  # The days, files and so on in which ids restart.
    reused_ids: int = 0
    may_sample: bool = True  # The evidence may come from a sample of the ids.
    tries_lines: bool = True  # Test whether ids restart partway through a file.

    @cached_property
    def plan(self) -> LogPlan:
        """The plan for reading the log, updated for dropped files and changed columns."""
        plan = self.as_read
        if self.splits_sales:
            plan = plan.with_ad_unit_in_key()
        if self.copied_files:
            plan = plan.with_files(f for f in plan.files if f.number not in self.copied_files)
        return plan.without_units() if self.drops_units else plan

    @cached_property
    def _ranks(self) -> Ints:
        """Each file's rank by day and then name, whatever order the files were given in."""
        order = sorted(self.plan.files, key=lambda file: (file.day or 0, file.source.name))
        return np.argsort([file.number for file in order])

    @cached_property
    def _columns(self) -> tuple[str, ...]:
        return copies.content_columns(self.plan)

    @cached_property
    def _untried(self) -> list[IdScope]:
        untried = (each for each in restarts.id_scopes(self.plan) if each not in self.scopes)
        return [each for each in untried if self.tries_lines or each.name != BY_LINE]

    def ambiguous_runs(self, rows: Rows, starts: Ints) -> Flags | None:
        """Flag the auction ids whose rows span files, days or pauses. None if no id does."""
        between = np.zeros(max(len(rows) - 1, 0), bool)
        if len(self._ranks) > 1:
            files = rows.files
            between |= files[1:] != files[:-1]
        for scope in self._untried:
            if scope.by_file is None:
                between |= scope.breaks(scope.values(rows.frame))
        return _runs_with_breaks(between, starts)

    def apply(self, rows: Rows) -> tuple[Auctions | None, Evidence]:
        """Build auctions from rows in any order, and gather evidence of copies and reused ids.

        All the rows of each id must be given. The auctions are None if the rows need regrouping.
        """
        plan, evidence = self.plan, Evidence()
        if not len(rows := self._as_planned(rows, evidence)):
            return None, evidence
        rows, starts = top_bids.group_by_key(rows)
        if self.overlaps:
            rows, starts = self._without_copies(rows, starts, evidence)
        for scope in self.scopes:
            values, id_ = scope.values(rows.frame), run_numbers(starts, len(rows))
            order, starts = restarts.in_pieces(scope, values, id_)
            rows = rows[order]
        is_ambiguous = self._gather_evidence(rows, starts, evidence)
        if plan.layout.form != "bids":
            return top_bids.reduce_whole_auctions(plan, rows), evidence
        read = self.as_read
        if not self.splits_sales and len(sales := runs_with_several_sales(read, rows, starts)):
            runs = self.ambiguous_runs(rows, starts)
            is_certain = runs is None or not runs[sales].all()
            evidence.counts["several sales" if is_certain else "several sales or reused ids"] += 1
            return None, evidence
        try:
            auctions = top_bids.reduce_rows(plan, rows, starts)
        except InputError as error:
            if not is_ambiguous:
                raise
            evidence.error = error
            return None, evidence
        if plan.has_units and auctions.unit is None:
            evidence.counts["user varies"] += 1
            return None, evidence
        return _with_own_units(auctions) if self.scopes else auctions, evidence

    def _as_planned(self, rows: Rows, evidence: Evidence) -> Rows:
        """Drop the rows of duplicate files, and add the ad unit to the auction key if needed.

        If it is added, rows with no ad unit are dropped too, and are recorded in `evidence`.
        """
        read = self.as_read
        if self.copied_files:
            is_kept = ~np.isin(np.arange(len(read.files)), list(self.copied_files))
            rows = rows[np.flatnonzero(is_kept[rows.files])]
            numbers = (np.cumsum(is_kept) - 1)[rows.files]
            origin = line_of(rows.frame["origin"].to_numpy()) + (numbers << LINE_BITS)
            rows = replace(rows, frame=rows.frame.with_columns(origin=pl.Series(origin)))
        if not self.splits_sales:
            return rows
        if read.options.auction_col:  # A key that the user named is left as it is.
            return replace(rows, frame=rows.frame.drop("ad unit", strict=False))
        request, ad_unit = rows.frame["key"].cast(pl.String), top_bids.ad_units(read, rows)
        frame = rows.frame.with_columns(key=request + KEY_JOINER + ad_unit)
        if self.plan.has_units and not read.has_units:
            units = label_digests(request, request.is_in(NO_LABEL).to_numpy())
            frame = frame.with_columns(unit=pl.Series(units))
        if (missing := ad_unit.is_in(["", SQL_NULL])).any():
            bad, frame = frame.filter(missing), frame.filter(~missing)
            evidence.keyless = bad["origin"].to_list()
            evidence.counts.update(keyless=len(bad), bids=int((bad["price"] > 0).sum()))
        return replace(rows, frame=frame.drop("ad unit", strict=False))

    def _logged_rows(self, rows: Rows, id_: Ints) -> tuple[pl.DataFrame, Ints]:
        """Return the id, file, content hash and bidder of each input row, for finding copies.

        An input row may hold several bids, so the index in `rows` of its first is returned too.
        """
        digests, frame = copies.row_digests(rows, self._columns), rows.frame
        starts, bidder = np.arange(len(rows)), frame["bidder"].to_numpy()
        if self.plan.layout.form != "bids":
            starts = row_starts(rows)
            digests, bidder = mix_bits(np.add.reduceat(digests, starts)), np.full(len(starts), -1)
            # Such a row has one time, so the same id at another time is another auction.
            when = [name for name in self._columns if name.startswith(("time", "period"))]
            place = copies.row_digests(rows, when) ^ mix_bits(id_.astype(np.uint64))
            id_ = (place >> np.uint64(1)).view(np.int64)
        files = self._ranks.take(rows.files[starts])
        columns = {"id": id_[starts], "file": files, "digest": digests, "bidder": bidder}
        return pl.DataFrame(columns), starts

    def _without_copies(self, rows: Rows, starts: Ints, evidence: Evidence) -> tuple[Rows, Ints]:
        """Drop the rows that are copies of rows in another file, and count them."""
        id_ = run_numbers(starts, len(rows))
        items, firsts = self._logged_rows(rows, id_)
        is_copy = copies.copied(items, self.overlaps)
        gone = np.repeat(is_copy, run_lengths(firsts, len(rows)))
        prices = [rows.frame[n].to_numpy() for n in ("price", "second") if n in rows.frame.columns]
        evidence.counts["bids"] += sum(int((each[gone] > 0).sum()) for each in prices)
        apart = ["id", "digest"] if self.plan.layout.form != "bids" else ["id"]
        evidence.counts["auctions"] += items.filter(is_copy).n_unique(apart)
        return rows[np.flatnonzero(~gone)], run_starts(id_[~gone])

    def _gather_evidence(self, rows: Rows, starts: Ints, evidence: Evidence) -> bool:
        """Record signs of copies and reused ids. Return whether an id spans files or days."""
        has_key = bool(self.plan.layout.auction)
        runs = self.ambiguous_runs(rows, starts) if has_key else np.ones(len(starts), bool)
        if has_key and self.plan.layout.form != "bids":
            evidence.counts["keys"] += _repeated_keys(rows, starts)
        may_sample = has_key and self.may_sample
        if may_sample and runs is not None and runs.sum() > max(_MANY_IDS, len(runs) / 4):
            evidence.counts["samples"] += 1
            seen = _sample_of_ids(rows, starts)
            (rows, starts), runs = runs_of(rows, starts, seen), runs[seen]
        if len(self._ranks) > 1:
            evidence.note("files", self._file_sizes(rows, starts))
        cuts = []
        for scope in self._untried:
            values = scope.values(rows.frame)
            cuts.append(
                cut := None if runs is None else _runs_with_breaks(scope.breaks(values), starts)
            )
            whole = starts if cut is None else starts[~cut]
            restarts.note_labels(evidence, scope, values[whole], shared=False)
        if runs is None or (len(self._ranks) == 1 and not self._untried):
            return False
        rows, starts = runs_of(rows, starts, runs)
        items, firsts = self._logged_rows(rows, id_ := run_numbers(starts, len(rows)))
        if len(self._ranks) > 1:
            logged = rows[firsts] if len(firsts) < len(rows) else rows
            copies.note_files(evidence, self.plan, logged, items)
        frame = rows.frame if "time" in self._columns else rows.frame.drop("time", strict=False)
        for scope, cut in zip(self._untried, cuts, strict=True):
            if cut is not None:
                own = cut[runs][id_]
                digests = items["digest"].to_numpy()[own]
                restarts.note_pieces(evidence, scope, frame.filter(own), id_[own], digests)
        return True

    def _file_sizes(self, rows: Rows, starts: Ints) -> pl.DataFrame:
        files = self._ranks.take(rows.files)
        if self.plan.layout.form == "bids":
            firsts = files[run_starts(run_numbers(starts, len(rows)), files)]
        else:
            firsts = files = files[row_starts(rows)]
        count, auctions = np.bincount(files), np.bincount(firsts)
        seen = np.flatnonzero(count)
        return pl.DataFrame({"file": seen, "rows": count[seen], "auctions": auctions[seen]})

    def revised(self, evidence: Evidence, rows: int, bidders: int) -> "Grouping | None":
        """Return new rules for grouping rows if `evidence` shows these are wrong, or else None.

        `rows` and `bidders` are the numbers of each in the whole log.
        """
        if evidence.counts["several sales"]:
            return Grouping(self.as_read, self.copied_files, splits_sales=True)
        if not evidence.counts["samples"]:
            return self._revised(evidence, rows, bidders)
        with suppress(InputError):
            if self._revised(evidence, rows, bidders) is None:
                return None
        return replace(self, may_sample=False)

    def _revised(self, evidence: Evidence, rows: int, bidders: int) -> "Grouping | None":
        plan, exact = self.plan, partial(replace, self, may_sample=False)
        chance = cache(partial(copies.tie_chance, plan, self._ranks))
        is_first = not (self.overlaps or self.scopes)
        if is_first and (found := copies.whole_copies(evidence, bool(plan.layout.auction), chance)):
            kept = [n for n in range(len(self.as_read.files)) if n not in self.copied_files]
            by_rank = np.argsort(self._ranks)
            new = {kept[by_rank[rank]]: auctions for rank, auctions in found.items()}
            return Grouping(self.as_read, {**self.copied_files, **new}, self.splits_sales)
        if pairs := copies.overlaps(plan, evidence, chance) - self.overlaps:
            return exact(overlaps=self.overlaps | pairs)
        verdicts = [restarts.verdict(evidence, each, bidders, rows) for each in self._untried]
        for wanted in (Verdict.RESTARTS, Verdict.IN_DOUBT):
            if wanted in verdicts:
                scope = self._untried[verdicts.index(wanted)]
                ids = int(evidence.table(scope.name)["ids"][0])
                if wanted is Verdict.IN_DOUBT:
                    raise self._doubt_error(scope, ids)
                return exact(scopes=(*self.scopes, scope), reused_ids=self.reused_ids or ids)
        if evidence.counts["several sales or reused ids"]:
            return Grouping(self.as_read, self.copied_files, splits_sales=True)
        if evidence.error is not None:
            raise evidence.error
        return exact(drops_units=True) if evidence.counts["user varies"] else None

    def _doubt_error(self, scope: IdScope, ids: int) -> InputError:
        key = [*self.plan.layout.auction, *(name for each in self.scopes for name in each.columns)]
        return InputError(
            f"{ids:,} auction ids each have rows that differ in {scope.name}, and the log does "
            "not show whether ids start afresh or auctions are spread out",
            f"If they start afresh, pass `{key_options([*key, *scope.columns])}`. If the rows "
            f"with one id are one auction, pass `{key_options(key)}`.",
        )


def reduce_until_settled(
    plan: LogPlan,
    stats: ReadStats,
    bidders: int,
    attempt: Callable[[Grouping], tuple[T, Evidence]],
    count: Callable[[Sequence[FilePlan]], ReadStats],
) -> tuple[LogPlan, T]:
    """Build auctions from a log's stored rows, regrouping them until no copy or reused id remains.

    `attempt` builds them under one grouping. Return the updated plan and the last attempt's result.
    `count` counts the rows of duplicate files, which are then subtracted from `stats`.
    """
    grouping = Grouping(plan)
    result, evidence = attempt(grouping)
    while revised := grouping.revised(evidence, stats.kept_rows, bidders):
        if found := revised.copied_files.keys() - grouping.copied_files.keys():
            stats.subtract(count([plan.files[number] for number in sorted(found)]))
        del result  # Its memory is needed for the next.
        result, evidence = attempt(grouping := revised)
    if evidence.keyless:
        _reject_keyless(grouping.plan, stats, evidence)
    stats.bids -= evidence.counts["bids"]
    stats.repeated_keys = evidence.counts["keys"]
    stats.repeated_files = tuple(sorted(plan.files[n].source.name for n in grouping.copied_files))
    stats.repeated_auctions = evidence.counts["auctions"] + sum(grouping.copied_files.values())
    stats.reused_ids = grouping.reused_ids
    stats.id_scopes = tuple(scope.name for scope in grouping.scopes)
    return grouping.plan, result


def _reject_keyless(plan: LogPlan, stats: ReadStats, evidence: Evidence) -> None:
    """Treat the rows with no ad unit as bad rows, now that the ad unit is part of the key."""
    cause = f"'' in column {quoted(plan.layout.auction[-1])} {KEY_CAUSE}"
    if plan.options.on_bad_rows == "error":
        raise InputError(f"{plan.place(evidence.keyless[0])}: {cause}", KEY_REMEDY + SKIP_REMEDY)
    places = (plan.files[at >> LINE_BITS].source.locate(line_of(at)) for at in evidence.keyless)
    rejects = [*stats.rejects, *((name, line, cause) for name, line in places)]
    number = {file.source.name: file.number for file in plan.files}
    rejects.sort(key=lambda reject: (number.get(reject[0], 0), reject))
    stats.rejects = rejects[:MOST_REJECTS_LISTED]
    stats.rejected_rows += evidence.counts["keyless"]


def runs_of(rows: Rows, starts: Ints, chosen: Flags) -> tuple[Rows, Ints]:
    """Return the rows of the `chosen` auction ids, and the index at which each id's rows start."""
    if chosen.all():
        return rows, starts
    sizes = run_lengths(starts, len(rows))
    own = sizes[chosen]
    return rows[np.flatnonzero(np.repeat(chosen, sizes))], np.cumsum(own) - own


def _sample_of_ids(rows: Rows, starts: Ints) -> Flags:
    """Choose the auction ids for a quick check for copied rows and reused ids.

    These are every 16th id, and all ids of files with few rows. Any finding is retested on all ids.
    """
    files = rows.files
    seen = np.logical_or.reduceat((np.bincount(files) < _FEW_ROWS).take(files), starts)
    seen[::_SAMPLE_EVERY] = True
    return seen


def _runs_with_breaks(between: Flags, starts: Ints) -> Flags | None:
    """Flag the auction ids that have two adjacent rows marked as apart, or None if no id has.

    `between` has one mark for each pair of adjacent rows, and is modified.
    """
    between[starts[1:] - 1] = False
    if not between.any():
        return None
    runs = np.zeros(len(starts), bool)
    runs[np.searchsorted(starts, np.flatnonzero(between), side="right") - 1] = True
    return runs


def _repeated_keys(rows: Rows, starts: Ints) -> int:
    """Count the rows that repeat a key, file and time, in a log with one row per auction."""
    firsts = row_starts(rows)
    if len(firsts) == len(starts):
        return 0
    when = rows.frame.select(pl.col(r"^(time|period \d)$"), file=rows.files)
    places = when.with_columns(id=run_numbers(starts, len(rows)))[firsts]
    return len(places) - places.n_unique()


def _with_own_units(auctions: Auctions) -> Auctions:
    """Let auctions that share a reused id be drawn independently for holdouts and samples.

    Draws use `unit`, so each gets a new one. `digest` is kept, so that later runs still know it.
    """
    own = combine_digests([auctions.digest, *map(digest_numbers, (auctions.top, auctions.second))])
    unit = auctions.unit_or_own
    return replace(auctions, unit=np.where(unit == auctions.digest, own, unit))


def make_digests_unique(log: StoredLog) -> None:
    """Give each auction of a log without ids a distinct hash, whatever the order of the rows.

    Auctions with the same content are interchangeable, so they are simply numbered.
    """
    if log.added * _BYTES_PER_AUCTION > log.memory_limit:
        raise MemoryLimitError(
            f"{log.added:,} auctions with no key are too many to tell apart within --memory-limit",
            "Give the log an auction_id column, or raise --memory-limit.",
        )
    parts, extras = zip(*log.each(lambda b: (b.digest, _tie_breakers(b))), strict=True)
    ends = np.cumsum([len(part) for part in parts])
    ties = None if extras[0] is None else np.concatenate(extras)
    del extras
    content = np.concatenate(parts)
    order = np.argsort(content) if ties is None else np.lexsort((ties, content))
    starts, nth = run_starts(content[order]), np.empty(len(order), np.uint64)
    nth[order] = np.arange(len(order)) - starts[run_numbers(starts, len(order))]
    digests = np.split(mix_bits(content + mix_bits(nth)), ends[:-1])
    log.change(lambda number, batch: _with_digests(batch, digests[number]))


def _tie_breakers(batch: Auctions) -> Digests | None:
    parts = [] if batch.unit is None else [batch.unit]
    parts += [] if batch.logged_value is None else [digest_numbers(batch.logged_value)]
    parts += [] if batch.arm is None else [digest_keys(batch.arm)]
    return combine_digests(parts) if parts else None


def _with_digests(batch: Auctions, digest: Digests) -> Auctions:
    """Replace the hashes that identify auctions, in `digest` and wherever `unit` copied them."""
    unit = None if batch.unit is None else np.where(batch.unit == batch.digest, digest, batch.unit)
    return replace(batch, digest=digest, unit=unit)
