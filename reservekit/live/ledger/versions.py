"""Deciding what stands when several files speak of one auction: copies, parts and corrections.

A *part* is what one section of one file says of one auction. Parts are applied from the oldest to
the newest. Copies and parts with other bidders are settled for all auctions at once, and the rest
one auction at a time.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter

import numpy as np
import polars as pl

from reservekit.core.arrays import run_numbers, run_starts
from reservekit.live.ledger.rows import Edge, content_hashes, key_columns

_PART = ("auction", "file", "section")
_FEW = 5
_UNLIKELY = 0.02
_Source = tuple[int, int]  # A file, and a section of it. Stored rows have the section -1.


@dataclass(slots=True, eq=False)
class _Row:
    at: int
    auction: int
    source: _Source
    name: int
    mark: int  # A hash of what it says, or of what its whole line says if that is an auction.
    slot: int  # A newer row with the same slot replaces it. It is a hash of the bidder.
    price: float
    edge: int
    live: bool
    voided: bool  # Whether rows of its auction were forgotten, so that those they beat may return.


Rows = list[_Row]


def settled(stored: pl.DataFrame, new: pl.DataFrame) -> tuple[pl.DataFrame, int]:
    """Return the rows to keep of the auctions that new rows change, and how many new ones repeat.

    `stored` has the ledger's rows of those auctions, where `live` is null in any that are void.
    """
    stored = stored.with_columns(section=pl.lit(-1, pl.Int64))
    new, twice, copied = _without_twins(stored, new)
    rows = pl.concat([stored.filter(pl.col("auction").is_in(new["auction"].implode())), new])
    rows = rows.with_columns(is_new=pl.col("section") >= 0, changed=pl.col("live").is_null())
    if not len(new):
        return new.drop("section"), twice
    rows = _with_gaps_filled(rows).with_columns(
        voided=pl.col("live").is_null().any().over("auction")
    )
    void, rows = rows.filter(pl.col("live").is_null()), rows.filter(pl.col("live").is_not_null())
    rows = _with_marks(rows)
    rows, more = _without_copies(rows)
    is_new, auction = pl.col("is_new"), pl.col("auction")
    sources = pl.struct("file", "section").n_unique().over("auction", "slot")
    is_own = (~is_new & pl.col("name").is_in(new["name"].unique().implode())) & (pl.col("name") > 0)
    is_contested = (sources > 1) | is_own | (pl.col("bidder") == "")
    hard = rows.filter(is_contested.any().over(auction) & is_new.any().over(auction))
    rows = rows.filter(~auction.is_in(hard["auction"].implode()))
    rows = pl.concat(
        [rows.with_columns(changed=pl.col("changed") | is_new), _one_by_one(hard, copied | more)]
    )
    changed = pl.concat([rows.filter("changed")["auction"], void["auction"]])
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
    named = rows.filter(~whole, bidder != "")
    if named.n_unique([*_PART, "bidder", "time"]) > 1.01 * named.n_unique([*_PART, "bidder"]):
        slot = pl.struct(bidder, pl.col("time").floor()).hash()  # Bidders raise their own bids.
    slot = pl.when((bidder == "") & (pl.col("price") > 0)).then(mark).otherwise(slot)
    return rows.with_columns(slot=pl.when(whole).then(0).otherwise(slot).cast(pl.UInt64))


def _without_copies(rows: pl.DataFrame) -> tuple[pl.DataFrame, set[_Source]]:
    """Drop the new parts that only repeat stored rows. Also return the sources that had any."""
    is_new, mark, name = pl.col("is_new"), pl.col("mark"), pl.col("name")
    is_live = ~is_new & pl.col("live")
    rows = rows.with_columns(
        seen=(~is_new).any().over("auction", "mark"),
        shared=(~is_new).any().over("auction"),
        own=pl.col("voided") | ((name > 0) & is_live.any().over("auction", "name")),
        as_live=mark.sum().over(_PART) == (mark * is_live).sum().over("auction"),
        named=pl.col("whole") | bool((rows["bidder"] != "").any()),
    )
    # With no bidders' names, equal rows may be ties, unless nearly all of their file repeats.
    seen, inside = pl.col("seen"), (pl.col("edge") == 0).all().over(_PART)
    repeats = (seen.filter("shared").mean() > 0.9).over("file", "section")
    has_news = (pl.col("shared") & ~seen).any().over("file", "section")
    is_copy = is_new & seen.all().over(_PART) & (pl.col("as_live") | ~(pl.col("own") | has_news))
    rows = rows.with_columns(copy=is_copy & (pl.col("named") | (repeats & inside)))
    copied = set(rows.filter("copy").select("file", "section").unique().rows())
    # A copy still has its say if another new part changes the auction before its turn.
    undone = (is_new & ~pl.col("copy")).any().over("auction") & (pl.col("own") | has_news)
    return rows.filter(~pl.col("copy") | undone), copied


def _one_by_one(rows: pl.DataFrame, copied: set[_Source]) -> pl.DataFrame:
    """Apply each new part in turn. Return the rows to keep, with `live` and `changed` set."""
    rows = rows.sort("is_new", "file", "section", "auction", "line")
    columns = (
        "auction",
        "file",
        "section",
        "name",
        "mark",
        "slot",
        "price",
        "edge",
        "live",
        "voided",
    )
    items = [
        _Row(at, auction, (file, section), *rest)
        for at, (auction, file, section, *rest) in enumerate(rows.select(columns).iter_rows())
    ]
    held: dict[int, Rows] = defaultdict(list)
    for row in items[: (stored := len(rows) - int(rows["is_new"].sum()))]:
        held[row.auction].append(row)
    named, chance = rows["named"].to_list(), _tie_chance(rows)
    for source, own in groupby(items[stored:], attrgetter("source")):
        parts = [list(part) for _, part in groupby(own, attrgetter("auction"))]
        pairs = _Pairs(parts, held, source in copied, chance, named[parts[0][0].at])
        for part in parts:
            known = held[part[0].auction]
            apply = _with_bidders if named[part[0].at] else _without_bidders
            known += apply(part, known, pairs) if known else part
    kept = np.zeros(len(rows), bool)
    kept[[row.at for known in held.values() for row in known]] = True
    live = pl.Series([row.live for row in items], dtype=pl.Boolean)
    changed = pl.col("changed") | pl.col("is_new") | (pl.col("live") != live)
    return rows.with_columns(changed=changed, live=live).filter(pl.Series(kept))


def _tie_chance(rows: pl.DataFrame) -> float:
    """Estimate the chance that two bids are equal, leaving copies aside."""
    prices = rows.filter(pl.col("price") > 0).unique(["auction", "price"])["price"]
    counts = prices.unique_counts().to_numpy().astype(float)
    return float((counts @ (counts - 1) / 2 + 0.01) / (math.comb(len(prices), 2) + 1))


def _edges(rows: Iterable[_Row]) -> int:
    edges = 0
    for row in rows:
        edges |= row.edge
    return edges


def _by_source(rows: Iterable[_Row]) -> dict[_Source, Rows]:
    found: dict[_Source, Rows] = defaultdict(list)
    for row in rows:
        if row.live:
            found[row.source].append(row)
    return found


def _adjoin(part: Rows, other: Rows) -> bool:
    """Whether one of two parts ends its file and the other begins its own, as after a split."""
    return {_edges(part), _edges(other)} == {int(Edge.FIRST), int(Edge.LAST)}


class _Pairs:
    """How one new source relates to each earlier one with which it shares auctions.

    - It sends `again` the auctions of some, and only adds bids to those of the rest.
    - It has `whole` auctions of some, so a bid that it lacks has been withdrawn.
    - It `corrects` some, and so overrules them even with prices that were superseded before.
    - It `rewrites` the one that had its name.
    """

    def __init__(
        self,
        parts: Sequence[Rows],
        held: dict[int, Rows],
        has_copies: bool,
        chance: float,
        named: bool,
    ) -> None:
        self.chance, first = chance, parts[0][0]
        shared: dict[_Source, list[tuple[Rows, Rows]]] = defaultdict(list)
        for part in parts:
            for source, old in _by_source(held[part[0].auction]).items():
                if not _adjoin(part, old):
                    shared[source].append((part, old))
        self.again, self.whole, self.corrects, self.rewrites = (set[_Source]() for _ in range(4))
        for source, pairs in shared.items():
            if named:
                slots = [({r.slot for r in part}, {r.slot for r in old}) for part, old in pairs]
                is_again = 2 * sum(bool(a & b) for a, b in slots) >= len(pairs)
                if sum(a == b for a, b in slots) >= 0.9 * len(pairs):
                    self.whole.add(source)
            else:
                is_again = self._is_sent_again(pairs)
            if not (is_again or has_copies):
                continue
            self.again.add(source)
            is_earlier = source[0] != first.source[0] or source[1] < 0
            if first.name and pairs[0][1][0].name == first.name and is_earlier:
                self.rewrites.add(source)
            if any(
                _less(part, held[part[0].auction]) and _less(old, part) and not _edges(part)
                for part, old in pairs
            ):
                self.corrects.add(source)
        names = {source: pairs[0][1][0].name for source, pairs in shared.items()}
        resent = {names[source] for source in self.again} - {0}
        self.again |= {source for source, name in names.items() if name in resent}

    def _is_sent_again(self, pairs: Sequence[tuple[Rows, Rows]]) -> bool:
        """Whether the bids of two files, which name no bidders, are versions of each other."""
        equal = sum(not {r.mark for r in a}.isdisjoint(r.mark for r in b) for a, b in pairs)
        by_chance = sum(min(len(a) * len(b) * self.chance, 1) for a, b in pairs)
        if 2 * equal >= len(pairs) + by_chance:
            return True
        ends = {(_edges(a), _edges(b)) for a, b in pairs}
        first, last = int(Edge.FIRST), int(Edge.LAST)
        if len(pairs) < _FEW and (
            {(first, 0), (0, last)} <= ends or {(last, 0), (0, first)} <= ends
        ):
            return True  # One file begins a little before the other ends.
        inside = [(a, b) for a, b in pairs if not _edges([*a, *b])] or pairs
        if sum(len(a) == len(b) for a, b in inside) < 0.8 * len(inside):
            return False
        if len(inside) < _FEW:
            return pairs[0][0][0].source[0] != pairs[0][1][0].source[0]
        bids = np.array([[sum(r.price > 0 for r in each) for each in pair] for pair in inside])
        if np.ptp(bids[:, 0]) and np.mean(bids[:, 0] == bids[:, 1]) >= 0.8:
            return True
        prices = np.log1p([[max(r.price for r in each) for each in pair] for pair in inside])
        return bool(prices.std(axis=0).min() == 0 or np.corrcoef(prices.T)[0, 1] >= 0.95)


def _with_bidders(part: Rows, known: Rows, pairs: _Pairs) -> Rows:
    """Apply a part that names its bidders or is a whole auction. Return the rows to add."""
    live, first = [row for row in known if row.live], part[0]
    seen, marks = {row.mark for row in known}, {row.mark for row in part}
    own = [row for row in live if row.source in pairs.rewrites]
    own = [] if _adjoin(part, own) else own
    weak = [row for row in live if row in own or row.source in pairs.corrects]
    taken = {row.slot for row in live if row not in weak}
    fresh = [row for row in part if row.mark not in seen]
    corrects = not {row.slot for row in fresh}.isdisjoint(row.slot for row in live)
    back = [row for row in part if (weak or first.voided) and row.slot not in taken]
    winners = part if corrects else [row for row in part if row in fresh or row in back]
    slots = {row.slot for row in winners}
    losers = [row for row in live if row.slot in slots or row in own]
    for source, old in _by_source(live).items() if fresh else ():
        is_unsold = any(len(each) == 1 and not each[0].price for each in (part, old))
        is_whole = source in pairs.whole and not _edges(part)
        if not first.slot or (source in pairs.again and (is_whole or is_unsold)):
            losers += old
            winners = part
    return _replace(losers, winners, live, marks)


def _replace(losers: Rows, winners: Rows, live: Rows, marks: set[int]) -> Rows:
    """Mark the losers as superseded, unless they are newer. Return the winners to add."""
    if winners and any(row.source[0] > winners[0].source[0] for row in losers):
        for row in winners:  # An old file is being read again, under other options.
            row.live = False
        return winners
    for row in losers:
        row.live = row.mark in marks
    held = {row.mark for row in live if row.live}
    return [row for row in winners if row.mark not in held]


def _without_bidders(part: Rows, known: Rows, pairs: _Pairs) -> Rows:
    """Apply a part whose rows are bids that name no bidder. Return the rows to add."""
    rivals: Rows = []
    for source, old in _by_source(known).items():
        if _adjoin(part, old):
            rest = _less(part, old)
            is_overlap = pairs.again or pairs.chance ** (len(part) - len(rest)) < _UNLIKELY
            if not (part := rest if is_overlap else part):
                return []
        elif source in pairs.again or (pairs.again and _edges(old)):
            rivals += old
    if not rivals:
        is_copy = pairs.again and not (part[0].voided or _less(part, known))
        return [] if is_copy else part
    first = part[0]
    overrules = any(row.source in pairs.rewrites | pairs.corrects for row in rivals)
    if not (overrules or first.voided or _less(part, known)):
        return []
    if (edges := _edges(part)) and len(part) < len(rivals):  # The file ends in mid-auction.
        spare, count = _less(rivals, part), len(_less(part, rivals))
        losers = spare[:count] if edges & Edge.LAST else spare[len(spare) - count :]
    else:
        losers = _less(rivals, part)
    return _replace(losers, _less(part, rivals), [], set())


def _less(rows: Rows, others: Rows) -> Rows:
    """Return the rows that are left when one is taken out for each equal row in `others`."""
    counts, left = Counter(row.mark for row in others), []
    for row in rows:
        counts[row.mark] -= 1
        if counts[row.mark] < 0:
            left.append(row)
    return left
