"""Which rows are one auction: the ruling so far, its effect on rows, and the next ruling.

An engine reduces its rows under a ruling and gathers evidence as it goes. It does so again for as
long as the evidence changes the ruling, which in an ordinary log it never does.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints, mix_bits, run_lengths, run_numbers, run_starts
from reservekit.core.errors import InputError, shell_word
from reservekit.logs.identity import copies, restarts
from reservekit.logs.identity.dividers import Divider, dividers_of, file_numbers, file_ranks
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.parse.digests import digest_numbers
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.reduce.top_bids import reduce_rows, row_starts
from reservekit.logs.rows.check import Rows
from reservekit.logs.rows.stats import Duplicates, ReadStats
from reservekit.market.auctions import Auctions

T = TypeVar("T")

_MANY, _FEW, _GLANCE = 4096, 256, 16


class CopiedFilesError(InputError):
    """Some files are whole copies of others. It has the count of auctions for each one's number."""

    def __init__(self, auctions: dict[int, int]) -> None:
        super().__init__("some of the log's files are copies")
        self.auctions = auctions


@dataclass(frozen=True)
class Grouping:
    """Equal rows are copies in the `overlaps`, and ids are cut by the dividers that are `used`.

    `ranks` has each file's place by name, and `columns` those that make a row's content.
    Unless it is `thorough`, a log whose rows are dealt among its files gets only a `_glance`.
    """

    ranks: Ints
    columns: tuple[str, ...]
    unused: tuple[Divider, ...]
    used: tuple[Divider, ...] = ()
    overlaps: frozenset[copies.Pair] = frozenset()
    reused_ids: int = 0
    thorough: bool = False

    @staticmethod
    def of(plan: LogPlan) -> "Grouping":
        """The first, under which each key is one auction."""
        return Grouping(file_ranks(plan), copies.content_columns(plan), dividers_of(plan))

    def in_question(self, rows: Rows, starts: Ints) -> Flags | None:
        """Which runs of rows lie in two files or two periods. None if none does."""
        inside = np.zeros(max(len(rows) - 1, 0), bool)
        if len(self.ranks) > 1:
            files = file_numbers(rows.frame)
            inside |= files[1:] != files[:-1]
        for divider in self.unused:
            if divider.by_file is None:
                inside |= divider.parts(divider.values(rows.frame))
        return _runs_with(inside, starts)

    def reduce(self, plan: LogPlan, rows: Rows, starts: Ints) -> tuple[Auctions | None, Evidence]:
        """From rows that are grouped by key. There are no auctions if the evidence has an error."""
        evidence = Evidence()
        if self.overlaps:
            rows, starts = self._without_copies(plan, rows, starts, evidence)
        for divider in self.used:
            values, id_ = divider.values(rows.frame), run_numbers(starts, len(rows))
            order, starts = restarts.in_pieces(divider, values, id_)
            rows = rows[order]
        in_question = self._note(plan, rows, starts, evidence)
        if plan.layout.form != "bids":
            return reduce_rows(plan, rows, row_starts(rows)), evidence
        try:
            auctions = reduce_rows(plan, rows, starts)
        except InputError as error:
            if not in_question:
                raise
            evidence.error = error
            return None, evidence
        return _drawn_apart(auctions) if self.used else auctions, evidence

    def _items(self, plan: LogPlan, rows: Rows, id_: Ints) -> tuple[pl.DataFrame, Ints]:
        """What may be a copy: a bid, or a row that is a whole auction. And where each begins."""
        words, frame = copies.content(rows, self.columns), rows.frame
        starts, bidder = np.arange(len(rows)), frame["bidder"].to_numpy()
        if plan.layout.form != "bids":
            starts = row_starts(rows)
            words, bidder = mix_bits(np.add.reduceat(words, starts)), np.full(len(starts), -1)
            # Such a row has one time, so the same id at another is another auction.
            when = [name for name in self.columns if name.startswith(("time", "period"))]
            place = copies.content(rows, when) ^ mix_bits(id_.astype(np.uint64))
            id_ = (place >> np.uint64(1)).view(np.int64)
        files = self.ranks.take(file_numbers(frame)[starts])
        columns = {"id": id_[starts], "file": files, "word": words, "bidder": bidder}
        return pl.DataFrame(columns), starts

    def _without_copies(
        self, plan: LogPlan, rows: Rows, starts: Ints, evidence: Evidence
    ) -> tuple[Rows, Ints]:
        id_ = run_numbers(starts, len(rows))
        items, firsts = self._items(plan, rows, id_)
        is_copy = copies.copied(items, self.overlaps)
        gone = np.repeat(is_copy, run_lengths(firsts, len(rows)))
        prices = [rows.frame[n].to_numpy() for n in ("price", "second") if n in rows.frame.columns]
        evidence.counts["bids"] += sum(int((each[gone] > 0).sum()) for each in prices)
        apart = ["id", "word"] if plan.layout.form != "bids" else ["id"]
        evidence.counts["auctions"] += items.filter(is_copy).n_unique(apart)
        return rows[np.flatnonzero(~gone)], run_starts(id_[~gone])

    def _note(self, plan: LogPlan, rows: Rows, starts: Ints, evidence: Evidence) -> bool:
        """Returns whether the grouping of any of the rows is in question."""
        has_key = bool(plan.layout.auction)
        runs = self.in_question(rows, starts) if has_key else np.ones(len(starts), bool)
        if has_key and plan.layout.form != "bids":
            evidence.counts["keys"] += _repeated_keys(rows, starts)
        may_glance = has_key and not self.thorough
        if may_glance and runs is not None and runs.sum() > max(_MANY, len(runs) / 4):
            evidence.counts["glances"] += 1
            seen = _glance(rows, starts)
            (rows, starts), runs = runs_of(rows, starts, seen), runs[seen]
        if len(self.ranks) > 1:
            evidence.note("files", self._file_sizes(plan, rows, starts))
        cuts = []
        for divider in self.unused:
            values = divider.values(rows.frame)
            cuts.append(cut := None if runs is None else _runs_with(divider.parts(values), starts))
            whole = starts if cut is None else starts[~cut]
            restarts.note_labels(evidence, divider, values[whole], shared=False)
        if runs is None or (len(self.ranks) == 1 and not self.unused):
            return False
        rows, starts = runs_of(rows, starts, runs)
        items, firsts = self._items(plan, rows, id_ := run_numbers(starts, len(rows)))
        if len(self.ranks) > 1:
            copies.note_files(
                evidence, plan, rows[firsts] if len(firsts) < len(rows) else rows, items
            )
        frame = rows.frame if "time" in self.columns else rows.frame.drop("time", strict=False)
        for divider, cut in zip(self.unused, cuts, strict=True):
            if cut is not None:
                own = cut[runs][id_]
                words = items["word"].to_numpy()[own]
                restarts.note_pieces(evidence, divider, frame.filter(own), id_[own], words)
        return True

    def _file_sizes(self, plan: LogPlan, rows: Rows, starts: Ints) -> pl.DataFrame:
        files = self.ranks.take(file_numbers(rows.frame))
        if plan.layout.form == "bids":
            firsts = files[run_starts(run_numbers(starts, len(rows)), files)]
        else:
            firsts = files = files[row_starts(rows)]
        count, auctions = (np.bincount(each, minlength=len(self.ranks)) for each in (files, firsts))
        met = np.flatnonzero(count)
        return pl.DataFrame({"file": met, "rows": count[met], "auctions": auctions[met]})

    def next(self, plan: LogPlan, evidence: Evidence, rows: int, bidders: int) -> "Grouping | None":
        """None if this one stands. `rows` and `bidders` are those of the whole log."""
        if not evidence.counts["glances"]:
            return self._next(plan, evidence, rows, bidders)
        with suppress(InputError):
            if self._next(plan, evidence, rows, bidders) is None:
                return None
        return replace(self, thorough=True)

    def _next(
        self, plan: LogPlan, evidence: Evidence, rows: int, bidders: int
    ) -> "Grouping | None":
        chance = cache(partial(copies.tie_chance, plan, self.ranks))
        is_first = not (self.overlaps or self.used)
        if is_first and (found := copies.whole_copies(evidence, bool(plan.layout.auction), chance)):
            numbers = np.argsort(self.ranks).tolist()
            raise CopiedFilesError({numbers[rank]: count for rank, count in found.items()})
        if new := copies.overlaps(plan, evidence, chance) - self.overlaps:
            return replace(self, overlaps=self.overlaps | new)
        verdicts = [restarts.verdict(evidence, each, bidders, rows) for each in self.unused]
        for wanted in (restarts.Verdict.RESTARTS, restarts.Verdict.IN_DOUBT):
            if wanted in verdicts:
                divider = self.unused[verdicts.index(wanted)]
                ids = int(evidence.table(divider.words)["ids"][0])
                if wanted is restarts.Verdict.IN_DOUBT:
                    raise self._in_doubt(plan, divider, ids)
                unused = tuple(each for each in self.unused if each is not divider)
                ids = self.reused_ids or ids
                return replace(self, unused=unused, used=(*self.used, divider), reused_ids=ids)
        if evidence.error is not None:
            raise evidence.error
        return None

    def _in_doubt(self, plan: LogPlan, divider: Divider, ids: int) -> InputError:
        key = [*plan.layout.auction, *(name for each in self.used for name in each.columns)]
        together, apart = (
            " ".join(f"--auction-col {shell_word(name)}" for name in dict.fromkeys(columns))
            for columns in (key, [*key, *divider.columns])
        )
        return InputError(
            f"{ids:,} auction ids each have rows that differ in {divider.words}, and the log does "
            "not show whether ids start afresh or auctions are spread out",
            f"If they start afresh, pass `{apart}`. If the rows with one id are one auction, pass "
            f"`{together}`.",
        )


def settle_grouping(
    plan: LogPlan,
    census: ReadStats,
    bidders: int,
    attempt: Callable[[Grouping], tuple[T, Evidence]],
) -> T:
    """The attempt under the ruling that stands. The census is brought up to date."""
    ruling = Grouping.of(plan)
    while True:
        result, evidence = attempt(ruling)
        if (new := ruling.next(plan, evidence, rows_kept(census), bidders)) is None:
            break
        ruling = replace(new, thorough=True)
        del result
    counts, dividers = evidence.counts, tuple(each.words for each in ruling.used)
    census.bids -= counts["bids"]
    census.repeated_keys = counts["keys"]
    census.identity = Duplicates((), counts["auctions"], ruling.reused_ids, dividers)
    return result


def rows_kept(census: ReadStats) -> int:
    return census.rows - census.rejected_rows - census.filtered_rows


def without_copied_files(
    plan: LogPlan, engine: Callable[[LogPlan], tuple[T, ReadStats]]
) -> tuple[LogPlan, T, ReadStats]:
    """Run the engine, and again without any files that prove to be copies."""
    names: list[str] = []
    auctions = 0
    while True:
        try:
            log, census = engine(plan)
        except CopiedFilesError as error:
            names += [plan.files[number].source.name for number in error.auctions]
            auctions += sum(error.auctions.values())
            kept = (file for file in plan.files if file.number not in error.auctions)
            plan = replace(plan, files=tuple(replace(f, number=n) for n, f in enumerate(kept)))
        else:
            auctions += census.identity.repeated_auctions
            files = tuple(sorted(names))
            census.identity = replace(
                census.identity, repeated_files=files, repeated_auctions=auctions
            )
            return plan, log, census


def runs_of(rows: Rows, starts: Ints, chosen: Flags) -> tuple[Rows, Ints]:
    """The rows of the chosen runs, and where each of those then begins."""
    if chosen.all():
        return rows, starts
    sizes = run_lengths(starts, len(rows))
    own = sizes[chosen]
    return rows[np.flatnonzero(np.repeat(chosen, sizes))], np.cumsum(own) - own


def _glance(rows: Rows, starts: Ints) -> Flags:
    """A share of the ids, which come in no order, and all those of a file that has few rows here.

    That is ample to see that nothing is amiss. Whatever it does find is judged again on every id.
    """
    files = file_numbers(rows.frame)
    seen = np.logical_or.reduceat((np.bincount(files) < _FEW).take(files), starts)
    seen[::_GLANCE] = True
    return seen


def _runs_with(between: Flags, starts: Ints) -> Flags | None:
    """Which runs have a flag between two of their rows. The flags are overwritten."""
    between[starts[1:] - 1] = False
    if not between.any():
        return None
    runs = np.zeros(len(starts), bool)
    runs[np.searchsorted(starts, np.flatnonzero(between), side="right") - 1] = True
    return runs


def _repeated_keys(rows: Rows, starts: Ints) -> int:
    """How many one-row auctions have the key of another in the same file and period."""
    firsts = row_starts(rows)
    if len(firsts) == len(starts):
        return 0
    when = rows.frame.select(pl.col(r"^(time|period \d)$"), file=file_numbers(rows.frame))
    places = when.with_columns(id=run_numbers(starts, len(rows)))[firsts]
    return len(places) - places.n_unique()


def _drawn_apart(auctions: Auctions) -> Auctions:
    """Auctions with one id keep its digest, by which a history knows them when read day by day.

    Each is made a unit of its own, so that they are held out and sampled one by one.
    """
    own = auctions.digest
    for part in (auctions.top, auctions.second):
        own = mix_bits(own) ^ digest_numbers(part)
    unit = auctions.unit_or_own
    return replace(auctions, unit=np.where(unit == auctions.digest, own, unit))
