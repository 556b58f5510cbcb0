"""Deciding what stands when several files speak of one auction: copies, parts and corrections.

A *part* is what one section of one file says of one auction. Parts are applied from the oldest to
the newest. Copies and parts with other bidders are settled for all auctions at once, and the rest
one source at a time. A *source* is one section of one file.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reservekit.core.arrays import (
    Columns,
    Digests,
    Flags,
    Floats,
    Ints,
    expand_ranges,
    mix_bits,
    order_by,
    run_lengths,
    run_numbers,
    run_starts,
)
from reservekit.live.ledger.rows import Edge, content_hashes, key_columns

_PART = ("auction", "file", "section")
_FEW = 5
_UNLIKELY = 0.02
_Source = tuple[int, int]  # A file, and a section of it. Stored rows have the section -1.


@dataclass(frozen=True, eq=False)
class _Rows(Columns):
    auction: Digests
    source: Ints  # A later one has a higher number.
    file: Ints
    section: Ints
    name: Digests
    mark: Digests  # A hash of what it says, or of what its whole line says if that is an auction.
    slot: Digests  # A newer row with the same slot replaces it. It is a hash of the bidder.
    price: Floats
    edge: Ints
    whole: Flags
    named: Flags  # Whether it is a whole auction, or any row names a bidder.
    has_bidder: Flags
    live: Flags
    voided: Flags  # Whether rows of its auction were forgotten, so that those they beat may return.
    is_new: Flags

    @staticmethod
    def of(rows: pl.DataFrame) -> "_Rows":
        return _Rows(*(rows[each.name].to_numpy() for each in fields(_Rows)))


def settled(stored: pl.DataFrame, new: pl.DataFrame) -> tuple[pl.DataFrame, int]:
    """Return the rows to keep of the auctions that new rows change, and how many new ones repeat.

    `stored` has the ledger's rows of those auctions, where `live` is null in any that are void.
    """
    stored = stored.with_columns(section=pl.lit(-1, pl.Int64))
    new, twice, copied = _without_twins(stored, new)
    rows = pl.concat(
        [stored.filter(pl.col("auction").is_in(new["auction"].implode())), new], rechunk=True
    )
    rows = rows.with_columns(is_new=pl.col("section") >= 0, changed=pl.col("live").is_null())
    if not len(new):
        return new.drop("section"), twice
    auction, rows = pl.col("auction"), _with_gaps_filled(rows)
    void = rows.filter(pl.col("live").is_null())["auction"]
    rows = rows.drop_nulls("live").with_columns(voided=auction.is_in(void.implode()))
    rows, more = _without_copies(_in_order(_with_marks(rows)))
    is_hard = _are_contested(_Rows.of(rows), new["name"].unique().to_numpy())
    rows = rows.with_columns(changed=pl.col("changed") | pl.col("is_new"))
    rows = pl.concat(
        [rows.filter(~is_hard), _source_by_source(rows.filter(is_hard), copied | more)]
    )
    changed = pl.concat([rows.filter("changed")["auction"], void])
    return rows.filter(auction.is_in(changed.implode())).select(new.drop("section").columns), twice


def _without_twins(
    stored: pl.DataFrame, new: pl.DataFrame
) -> tuple[pl.DataFrame, int, set[_Source]]:
    """Drop the new parts that equal what stands of their auction, where no other part differs.

    This is all that a compressed or joined file needs, and it is quick. Also return how many
    auctions were repeated among the new rows alone, and the sources that had twins.
    """
    live = stored.filter(pl.col("live") | pl.col("live").is_null())
    rows = pl.concat([live, new])
    parts = (
        rows.select(
            "auction",
            "section",
            "edge",
            "live",
            mark=pl.Series(content_hashes(rows) >> np.uint64(20)),
            file=pl.when(pl.col("section") >= 0).then("file"),
            lacks=pl.col("unit").is_null(),
        )
        .group_by(_PART)
        .agg(pl.col("mark").sum(), pl.col("edge", "lacks").max(), void=pl.col("live").null_count())
        .sort("auction", "file", "section")
    )
    auction, mark = parts["auction"].to_numpy(), parts["mark"].to_numpy()
    own = run_numbers(starts := run_starts(auction), len(parts))
    lacks, is_first = parts["lacks"].to_numpy(), np.isin(np.arange(len(parts)), starts)
    differs = (
        (mark != mark[starts][own]) | (lacks < lacks[starts][own]) | (parts["void"].to_numpy() > 0)
    )
    parts = parts.with_columns(twin=pl.Series(np.bincount(own, differs)[own] == 0)).filter(
        ~is_first
    )
    # Equal rows may be ties, at a file's end or in a file that mostly differs.
    twins = parts.filter(
        "twin", pl.col("edge") == 0, pl.col("twin").mean().over("file", "section") > 0.9
    )
    twice = twins.join(stored, on="auction", how="anti")["auction"].n_unique()
    copied = set(twins.select("file", "section").unique().rows())
    return new.join(twins, on=_PART, how="anti"), twice, copied


def _with_gaps_filled(rows: pl.DataFrame) -> pl.DataFrame:
    """Give a row that lacks a key or a user those of its auction, as when a key has been added."""
    for name in (*key_columns(rows), "unit"):
        if 0 < rows[name].null_count() < len(rows):
            known = pl.col(name).drop_nulls().last().over("auction")
            is_filled = pl.col(name).is_null() & known.is_not_null() & ~pl.col("is_new")
            rows = rows.with_columns(
                pl.col(name).fill_null(known), changed=pl.col("changed") | is_filled
            )
    return rows


def _with_marks(rows: pl.DataFrame) -> pl.DataFrame:
    rows = rows.with_columns(mark=pl.Series(content_hashes(rows) >> np.uint64(20)))
    mark, bidder, whole = pl.col("mark"), pl.col("bidder"), pl.col("whole")
    if rows["whole"].any():
        line = mark.sum().over("auction", "file", "section", "line")
        rows = rows.with_columns(mark=pl.when(whole).then(line).otherwise(mark))
    slot = bidder.hash()
    bids = rows.filter(~whole, bidder != "").select(pl.struct(*_PART, bidder).hash(), "time")
    if bids.hash_rows().n_unique() > 1.01 * bids.to_series().n_unique():
        slot = pl.struct(bidder, pl.col("time").floor()).hash()  # Bidders raise their own bids.
    slot = pl.when((bidder == "") & (pl.col("price") > 0)).then(mark).otherwise(slot)
    return rows.with_columns(
        slot=pl.when(whole).then(0).otherwise(slot).cast(pl.UInt64),
        has_bidder=bidder.ne_missing(""),
        named=whole | bool((rows["bidder"] != "").any()),
    )


def _in_order(rows: pl.DataFrame) -> pl.DataFrame:
    """Number the sources, and sort each auction's rows by source and line."""
    source = pl.col("is_new").cast(pl.Int64) * 2**62 + pl.col("file").cast(pl.Int64) * 2**30
    rows = rows.with_columns(source=(source + pl.col("section")).rank("dense"))
    return rows[rows.select(pl.arg_sort_by("auction", "source", "line")).to_series()]


def _without_copies(table: pl.DataFrame) -> tuple[pl.DataFrame, set[_Source]]:
    """Drop the new parts that only repeat stored rows. Also return the sources that had any."""
    rows = _Rows.of(table)
    new, source, auction, part = (
        rows.is_new,
        rows.source,
        _runs(rows.auction),
        _runs(rows.auction, rows.source),
    )
    seen, shared = _any(~new, _groups(auction, rows.mark)), _any(~new, auction)
    live = rows.live & ~new
    own = rows.voided | ((rows.name > 0) & _any(live, _groups(auction, rows.name)))
    overrules = own | _any(shared & ~seen, source)
    as_live = _per_run(np.add, rows.mark, part) == _per_run(np.add, rows.mark * live, auction)
    # With no bidders' names, equal rows may be ties, unless nearly all of their file repeats.
    repeats = 10 * _count(seen, source) > 9 * _count(shared, source)
    is_copy = new & ~_any(~seen, part) & (as_live | ~overrules)
    is_copy &= rows.named | (repeats & ~_any(rows.edge > 0, part))
    copied = set(table.select("file", "section").filter(is_copy).unique().rows())
    # A copy still has its say if another new part changes the auction before its turn.
    return table.filter(~is_copy | (overrules & _any(new & ~is_copy, auction))), copied


def _are_contested(rows: _Rows, new_names: Digests) -> Flags:
    """Flag the auctions to which the new rows may do more than add other bidders."""
    auction = _runs(rows.auction)
    slot, some_source = _groups(auction, rows.slot), np.zeros_like(rows.source)
    some_source[slot] = rows.source
    is_own = ~rows.is_new & (rows.name > 0) & np.isin(rows.name, new_names)
    is_contested = (some_source[slot] != rows.source) | is_own | ~rows.has_bidder
    return _any(is_contested, auction) & _any(rows.is_new, auction)


def _source_by_source(rows: pl.DataFrame, copied: set[_Source]) -> pl.DataFrame:
    """Apply each new source in turn. Return the rows to keep, with `live` and `changed` set."""
    every = _Rows.of(rows)
    live, kept, chance = every.live.copy(), ~every.is_new, _tie_chance(rows)
    starts, parts = run_starts(every.auction), run_starts(every.auction, every.source)
    firsts = starts[run_numbers(starts, len(rows))[parts]]
    ends = parts + run_lengths(parts, len(rows))
    turns = order_by(every.source[parts])[np.count_nonzero(kept[parts]) :]
    for own in np.split(turns, run_starts(every.source[parts[turns]])[1:]) if len(turns) else ():
        first, at = parts[own[0]], expand_ranges(firsts[own], ends[own])[1]
        at = at[kept[at] | (every.source[at] == every.source[first])]
        has_copies = (every.file[first], every.section[first]) in copied
        turn = _Turn(replace(every, live=live)[at], has_copies, chance)
        live[at], kept[at] = turn.with_bidders() if every.named[first] else turn.without_bidders()
    changed = pl.col("changed") | (pl.col("live") != pl.Series(live))
    return rows.with_columns(changed=changed, live=live).filter(kept)


def _tie_chance(rows: pl.DataFrame) -> float:
    """Estimate the chance that two bids are equal, leaving copies aside."""
    prices = rows.select("auction", "price").filter(pl.col("price") > 0).unique()["price"]
    counts = prices.unique_counts().to_numpy().astype(float)
    return float((counts @ (counts - 1) / 2 + 0.01) / (math.comb(len(prices), 2) + 1))


def _runs(*columns: Ints | Digests) -> Ints:
    """Number the rows alike that follow each other and are equal in every column."""
    return run_numbers(run_starts(*columns), len(columns[0]))


def _per_run(combine: np.ufunc, values: NDArray[Any], run: Ints) -> NDArray[Any]:
    """Combine, for each row, the values of its run."""
    return combine.reduceat(values, run_starts(run))[run]


def _groups(group: Ints | Digests, value: Ints | Digests) -> Ints:
    """Number the rows alike that have the same group and the same value."""
    hashes = mix_bits(group.astype(np.uint64)) ^ value.astype(np.uint64)
    return np.unique(hashes, return_inverse=True)[1]


def _count(flags: Flags, group: Ints) -> Ints:
    """Count, for each row, the flagged rows of its group."""
    return np.bincount(group[flags], minlength=group.max(initial=0) + 1)[group]


def _any(flags: Flags, group: Ints) -> Flags:
    """Flag each row whose group has a flagged row."""
    found = np.zeros(group.max(initial=0) + 1, bool)
    found[group[flags]] = True
    return found[group]


def _nth(flags: Flags, group: Ints) -> Ints:
    """Number the flagged rows of each group from 1. The other rows get 0."""
    at, found = np.flatnonzero(flags), np.zeros(len(group), np.int64)
    at = at[order_by(group[at])]
    starts = run_starts(group[at])
    found[at] = np.arange(1, len(at) + 1) - starts[run_numbers(starts, len(at))]
    return found


def _adjoin(edges: Ints, others: Ints) -> Flags:
    """Flag where one of two parts ends its file and the other begins its own, as after a split."""
    return np.equal(edges * others, int(Edge.FIRST) * int(Edge.LAST))


class _Turn:
    """The parts of one new source, each after the earlier rows of its auction.

    Every array has an entry for each row. Four of them flag the rows of earlier sources, by how the
    new one relates to them:

    - It sends `again` the auctions of some, and only adds bids to those of the rest.
    - It has `whole` auctions of some, so a bid that it lacks has been withdrawn.
    - It `corrects` some, and so overrules them even with prices that were superseded before.
    - It `rewrites` the one that had its name.
    """

    def __init__(self, rows: _Rows, has_copies: bool, chance: float) -> None:
        self.rows, self.chance = rows, chance
        self.auction, self.part = _runs(rows.auction), _runs(rows.auction, rows.source)
        self.newest = _per_run(np.maximum, np.arange(len(self.part)), self.auction)  # A new row.
        self.new = rows.source == rows.source[-1]
        self.live = rows.live & ~self.new
        self.mark = _groups(self.auction, rows.mark)
        self.slot = _groups(self.auction, rows.slot) if rows.named[-1] else self.mark
        self.size, self.edges = _count(rows.live, self.part), self._edges(rows.live, self.part)
        self.again, self.whole, self.corrects, self.rewrites = (
            flags[rows.source] for flags in self._relations(has_copies)
        )

    def _edges(self, flags: Flags, group: Ints) -> Ints:
        first, last = (_any(flags & (self.rows.edge & int(each) > 0), group) for each in Edge)
        return first * np.int8(Edge.FIRST) + last * np.int8(Edge.LAST)

    def _less(self, flags: Flags, others: Flags) -> Flags:
        """Flag the rows that are left when one is taken out for each equal row in `others`."""
        return _nth(flags, self.mark) > _count(others, self.mark)

    def _relations(self, has_copies: bool) -> Flags:
        """Return `again`, `whole`, `corrects` and `rewrites`, with an entry for each source."""
        rows, new, live, part, newest = self.rows, self.new, self.live, self.part, self.newest
        again, whole, corrects, rewrites = found = np.zeros((4, rows.source[-1] + 1), bool)
        is_shared = _any(new, self.slot)
        is_slot = _nth(rows.live, _groups(part, self.slot)) == 1
        slots, shared = _count(is_slot, part), _count(is_slot & is_shared, part)
        is_alike = (slots == shared) & (slots[newest] == shared)
        has_news = _any(self._less(new, ~new), self.auction) & (self.edges[newest] == 0)
        is_lost = _nth(live, _groups(part, self.mark)) > _count(new, self.mark)
        is_corrected = has_news & _any(is_lost, part)
        bids = _count(rows.live & (rows.price > 0), part)
        top = _per_run(np.maximum, rows.price * rows.live, part)
        # One row stands for each earlier part.
        olds = np.flatnonzero((_nth(live, part) == 1) & ~_adjoin(self.edges, self.edges[newest]))
        sources, firsts = np.unique(rows.source[olds], return_index=True)
        for source, first in zip(sources, olds[firsts], strict=True):
            old = olds[rows.source[olds] == source]
            if rows.named[-1]:
                is_again = np.mean(shared[old] > 0) >= 0.5
                whole[source] = is_alike[old].sum() >= 0.9 * len(old)
            else:
                is_again = self._is_sent_again(np.array([newest[old], old]), shared, bids, top)
            if is_again or has_copies:
                is_earlier = rows.file[first] != rows.file[-1] or rows.section[first] < 0
                rewrites[source] = is_earlier and 0 < rows.name[-1] == rows.name[first]
                again[source], corrects[source] = True, is_corrected[old].any()
        names = rows.name[olds[firsts]]
        again[sources] |= np.isin(names, names[again[sources]]) & (names > 0)
        return found

    def _is_sent_again(self, pairs: Ints, shared: Ints, bids: Ints, top: Floats) -> bool:
        """Whether the bids of two files, which name no bidders, are versions of each other.

        `pairs` has a row of each new part, and under it a row of the earlier part.
        """
        by_chance = np.minimum(self.size[pairs].prod(axis=0) * self.chance, 1).sum()
        if 2 * np.count_nonzero(shared[pairs[1]]) >= pairs.shape[1] + by_chance:
            return True
        edges, first, last = self.edges[pairs], int(Edge.FIRST), int(Edge.LAST)
        ends = set(zip(*edges, strict=True)) if pairs.shape[1] < _FEW else set()
        if {(first, 0), (0, last)} <= ends or {(last, 0), (0, first)} <= ends:
            return True  # One file begins a little before the other ends.
        inside = pairs[:, is_inside] if (is_inside := ~edges.any(axis=0)).any() else pairs
        if np.equal(*self.size[inside]).sum() < 0.8 * inside.shape[1]:
            return False
        if inside.shape[1] < _FEW:
            return bool(np.not_equal(*self.rows.file[pairs[:, 0]]))
        if np.ptp(bids[inside[0]]) and np.equal(*bids[inside]).mean() >= 0.8:
            return True
        prices = np.log1p(top[inside.T.copy()])
        return bool(prices.std(axis=0).min() == 0 or np.corrcoef(prices.T)[0, 1] >= 0.95)

    def with_bidders(self) -> tuple[Flags, Flags]:
        """Apply parts that name their bidders or are whole auctions. Flag the live and the kept."""
        rows, new, live, auction, slot = self.rows, self.new, self.live, self.auction, self.slot
        edges, own = self.edges[self.newest], live & self.rewrites
        own &= ~_adjoin(edges, self._edges(own, auction))
        weak, fresh = own | (live & self.corrects), new & ~_any(~new, self.mark)
        is_back = (_any(weak, auction) | rows.voided) & ~_any(live & ~weak, slot)
        winners = new & (fresh | is_back | _any(fresh & _any(live, slot), auction))
        losers = live & (own | _any(winners, slot))
        is_unsold = (self.size == 1) & ~_any(rows.live & (rows.price != 0), self.part)
        is_whole = (self.whole & (edges == 0)) | is_unsold | is_unsold[self.newest]
        beaten = live & _any(fresh, auction) & (rows.whole[-1] | (self.again & is_whole))
        winners |= new & _any(beaten, auction)
        return self._replace(losers | beaten, winners, _any(new, self.mark))

    def without_bidders(self) -> tuple[Flags, Flags]:
        """Apply parts whose rows are bids that name no bidder. Flag the live and the kept."""
        own, auction, is_resent = self.new, self.auction, self.again.any()
        rivals = self.live & (self.again | (is_resent & (self.edges > 0)))
        place = _nth(self.live & (self.edges > 0) & (_nth(self.live, self.part) == 1), auction)
        for nth in range(1, place.max() + 1):
            old = self.live & _any(place == nth, self.part)
            adjoins = _adjoin(self._edges(own, auction), self._edges(old, auction))
            equal = own & ~self._less(own, old)
            is_overlap = is_resent | (self.chance ** _count(equal, auction) < _UNLIKELY)
            own, rivals = own & ~(equal & adjoins & is_overlap), rivals & ~(old & adjoins)
        matters = self._less(own, ~self.new) | (rivals & (self.rewrites | self.corrects))
        own = own & (_any(matters, auction) | self.rows.voided | ~is_resent)
        rivals &= _any(own, auction)
        winners, spare = self._less(own, rivals), self._less(rivals, own)
        # If the file ends in mid-auction, it replaces only as many bids as it has.
        edges, nth_spare = self._edges(own, auction), _nth(spare, auction)
        is_cut = (edges > 0) & (_count(own, auction) < _count(rivals, auction))
        nearness = np.where(
            edges & int(Edge.LAST), nth_spare, _count(spare, auction) + 1 - nth_spare
        )
        return self._replace(spare & (~is_cut | (nearness <= _count(winners, auction))), winners)

    def _replace(
        self, losers: Flags, winners: Flags, confirmed: Flags | None = None
    ) -> tuple[Flags, Flags]:
        """Supersede the losers, unless they are newer, or `confirmed` by an equal new row."""
        is_newer = losers & (self.rows.file > self.rows.file[-1])
        # That happens when an old file is being read again, under other options.
        is_old = _any(winners, self.auction) & _any(is_newer, self.auction)
        live = self.live & (~losers | is_old)
        if confirmed is not None:
            live |= losers & confirmed
            winners = winners & (is_old | ~_any(live, self.mark))
        return live | (winners & ~is_old), winners | ~self.new
