"""Deciding which auction each new row belongs to: one that the ledger holds, or a new one.

With exact times, an auction is its id, its ad unit and its time. Without them an id may be used
again on any day, so two files are taken to share auctions only if their prices or bidders show it.
"""

import math
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reservekit.core.arrays import Flags, mix_bits, run_lengths, run_numbers, run_starts
from reservekit.live.ledger.rows import Dating, Edge, content_hashes
from reservekit.logs.parse.digests import digest_numbers

AT_ONCE, PAUSE = 45.0, 600.0
"""Seconds between bids of one id. Up to the first they are one auction, and past the second not."""
_SURE = 7.0
"""Minus the log of the chance at which a likeness of two files is taken for no accident."""
_ENOUGH = 10
_MOST_SHIFTS = 100


def with_sales_named(new: pl.DataFrame) -> pl.DataFrame:
    """Give a row that lacks its ad unit or its time those of the other rows with its id."""
    is_unnamed, own = pl.col("sale") == pl.col("id"), ("id", "file")
    if 0 < new.select(is_unnamed.sum()).item() < len(new):
        named = pl.col("sale").filter(~is_unnamed)
        only = pl.when(named.n_unique() == 1).then(named.first()).over(own)
        new = new.with_columns(sale=pl.coalesce(pl.when(is_unnamed).then(only), "sale"))
    if 0 < new["time"].null_count() < len(new):
        new = new.with_columns(start=pl.coalesce("time", pl.col("time").min().over(own), "start"))
    return new


def with_former_sales(new: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
    """Give a row the ledger's ad unit for its auction, where its file only renames or omits it.

    That is so if ids have one ad unit each, and the file's auctions are mostly those of the ledger.
    """
    if (
        not len(stored)
        or new["sale"].is_in(stored["sale"].implode()).sum()
        == new["id"].is_in(stored["id"].implode()).sum()
    ):
        return new
    each = [pl.col("sale", "start").first(), pl.col("price").max(), pl.col("edge").max()]
    each.append(pl.col("sale").n_unique().alias("sales"))
    parts = new.group_by("file", "id").agg(each)
    parts = parts.filter((pl.col("sales") == 1).all().over("file"))
    known = stored.filter("live").group_by("id", pl.col("start").round().alias("at")).agg(each)
    pairs = parts.join(known.filter(sales=1), on="id")
    pairs = pairs.filter((pl.col("start") - pl.col("start_right")).abs() <= AT_ONCE)
    sale, former, price = pl.col("sale"), pl.col("sale_right"), pl.col("price")
    omits = (sale == pl.col("id")) | (former == pl.col("id"))
    is_same = omits | ((price == pl.col("price_right")) & (price > 0))
    is_resent = ((sale == former) | is_same).mean().over("file") >= 0.5
    may_adjoin = pl.col("edge") * pl.col("edge_right") == int(Edge.FIRST) * int(Edge.LAST)
    renamed = pairs.filter(sale != former, is_resent, is_same | ~may_adjoin)
    renamed = renamed.select("file", "id", former).unique(["file", "id"])
    new = new.join(renamed, on=["file", "id"], how="left", maintain_order="left")
    return new.with_columns(sale=pl.coalesce(former, sale)).drop("sale_right")


def auctions_last_long(new: pl.DataFrame) -> bool:
    """Whether bids with one id come singly and many minutes apart, as in an auction of goods."""
    exact = new.filter(pl.col("clock") == Dating.EXACT, ~pl.col("whole"))
    rows = exact.select("sale", "file", "start").head(2**16).sort("sale", "file", "start")
    same = ~_changes(rows, "sale", "file")
    gaps = np.diff(rows["start"].to_numpy())[same]
    apart = np.count_nonzero((gaps > PAUSE) & (gaps < 12 * 3600))
    return int(apart) >= max(3, int((gaps <= AT_ONCE).sum()), int((~same).sum()) / 10)


def plain_and_rest(new: pl.DataFrame, stored: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Split off the rows whose id is only on adjacent lines of one file, and at one moment.

    They are most rows of most logs, and are returned with their `auction` and its `start`.
    """
    rows = new[new.select(pl.arg_sort_by("id", "sale", maintain_order=True)).to_series()]
    ids, lines, times = (rows[name].to_numpy() for name in ("id", "line", "start"))
    of_ids, starts = run_starts(ids), run_starts(ids, rows["sale"].to_numpy())
    sizes = run_lengths(of_ids, len(rows))

    def spread(values: NDArray[Any]) -> NDArray[Any]:
        return np.maximum.reduceat(values, of_ids) - np.minimum.reduceat(values, of_ids)

    is_plain = (spread(rows["file"].to_numpy()) == 0) & (spread(times) <= AT_ONCE)
    is_plain &= spread(lines) < np.where(rows["whole"].to_numpy()[of_ids], 1, sizes)
    is_plain &= rows["clock"].to_numpy()[of_ids] == Dating.EXACT
    is_plain &= ~pl.Series(ids[of_ids]).is_in(stored["id"].implode()).to_numpy()
    own, first = run_numbers(starts, len(rows)), np.minimum.reduceat(times, starts)
    numbers = mix_bits(rows["sale"].to_numpy()[starts]) ^ digest_numbers(first)
    plain = rows.with_columns(auction=pl.Series(numbers[own]), start=pl.Series(first[own]))
    is_plain = np.repeat(is_plain, sizes)
    return plain.filter(is_plain), rows.filter(~is_plain)


def with_twins_apart(new: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
    """Keep apart the different lines with one id and time, in a log with an auction on each line.

    A line that the ledger has seen stays what it was. The rest are told apart by their order,
    unless they are in different sections of a joined file.
    """
    moment, line = pl.struct("sale", pl.col("start").floor()).hash(), ("file", "line")
    if new.n_unique(["file", moment]) == new.n_unique(line):
        return new

    def with_content(rows: pl.DataFrame) -> pl.DataFrame:
        rows = rows.with_columns(said=pl.Series(content_hashes(rows) >> np.uint64(20)))
        return rows.with_columns(pl.col("said").sum().over(line))

    own = ("file", "section", "auction")
    rows = with_content(with_sections(new.with_columns(auction=moment, whole=False)))
    rows = rows.with_columns(first=pl.col("line").min().over(*own, "said"))
    nth = rows.select(pl.col("first").rank("dense").over(own) - 1).to_series().to_numpy()
    sales = np.where(nth, mix_bits(new["sale"].to_numpy() + nth), new["sale"].to_numpy())
    known = (
        with_content(stored)
        .select("id", "said", "sale")
        .unique()
        .unique(["id", "said"], keep="none")
    )
    seen = rows.select("id", "said").join(known, ["id", "said"], "left", maintain_order="left")
    return new.with_columns(seen["sale"].fill_null(pl.Series(sales)))


def by_time(new: pl.DataFrame, stored: pl.DataFrame, lasts_long: bool) -> pl.DataFrame:
    """Give each new row that has an exact time its `auction`."""
    when = pl.coalesce("time", "start")
    rows = pl.concat([stored, new]) if len(stored) else new
    slim = rows.select("id", "sale", when.alias("when")).with_row_index("row")
    slim = slim.sort("id", "sale", "when")
    order, times = slim["row"].to_numpy(), slim["when"].to_numpy()
    other, gaps = _changes(slim, "id", "sale"), np.diff(times)
    whole = rows["whole"].to_numpy()[order][1:]
    breaks = other | ((gaps > AT_ONCE) & (whole | (not lasts_long)))
    if (unsure := breaks & ~other & ~whole & (gaps <= PAUSE)).any():
        # A late bid comes alone. Several bids on both sides of a pause are two auctions.
        piece = np.append(0, np.cumsum(breaks))
        bids = rows.select("bidder", "price")[order].with_columns(piece=piece).unique()
        several = np.bincount(bids["piece"].to_numpy()) > 1
        breaks &= ~unsure | (several[piece[1:]] & several[piece[:-1]])
    starts = np.append(0, np.flatnonzero(breaks) + 1)
    numbers = mix_bits(slim["sale"].to_numpy()[starts]) ^ digest_numbers(times[starts])
    group = run_numbers(starts, len(rows))
    is_stored = order < len(stored)
    numbers[group[is_stored]] = stored["auction"].to_numpy()[order[is_stored]]
    auction = np.empty(len(rows), np.uint64)
    auction[order] = numbers[group]
    return new.with_columns(auction=pl.Series(auction[len(stored) :]))


def with_sections(new: pl.DataFrame) -> pl.DataFrame:
    """Number the sections of each file, which are the files that were joined to make it.

    A section ends where one of its auctions comes again. In a shuffled file they also come again,
    but not in their first order, and the file is left as one section.
    """
    slim = new.select("file", "auction", "line", "whole").with_row_index("row")
    slim = slim.sort("file", "auction", "line")
    files, lines = slim["file"].to_numpy(), slim["line"].to_numpy()
    other, whole = _changes(slim, "file", "auction"), slim["whole"].to_numpy()
    again = np.flatnonzero(~other & (np.diff(lines) > np.where(whole[1:], 0, 1))) + 1
    section = np.zeros(len(new), np.int64)
    again = again[np.lexsort((lines[again], files[again]))]
    for own in np.split(again, run_starts(files[again])[1:]) if len(again) else ():
        cuts, earlier = [-1], lines[own - 1]
        for line, before in zip(lines[own].tolist(), earlier.tolist(), strict=True):
            if before >= cuts[-1]:
                cuts.append(line)
        inside = slice(*np.searchsorted(files, [files[own[0]], files[own[0]] + 1]))
        goes_back = np.count_nonzero(np.diff(earlier) < 0)
        if len(cuts) == 2 or (len(own) >= 2 * len(cuts) and goes_back <= max(len(own) / 5, 1)):
            section[inside] = np.searchsorted(cuts, lines[inside], side="right") - 1
        elif whole[own[0]]:
            counted = np.zeros(len(new), np.int64)
            counted[own] = 1
            counted, firsts = np.cumsum(counted), np.append(0, np.flatnonzero(other) + 1)
            section[inside] = (counted - counted[firsts][run_numbers(firsts, len(new))])[inside]
    placed = np.empty(len(new), np.int64)
    placed[slim["row"].to_numpy()] = section
    return new.with_columns(section=pl.Series(placed))


def by_evidence(
    new: pl.DataFrame, stored: pl.DataFrame, has_ids: bool, day_length: float
) -> pl.DataFrame:
    """Give each new row that has no exact time, or no id, its `auction` and its `section`."""
    day = pl.col("start") // day_length
    own = pl.struct("sale", day).hash() if has_ids else pl.struct("line", "sale").hash()
    new = with_sections(new.with_columns(auction=own))
    new = _with_restarts_whole(new, day) if has_ids and new["section"].max() else new
    first_line = pl.col("line").min().over("file", "section", "auction").cast(pl.UInt64)
    places = new.select(first_line, pl.col("file").cast(pl.UInt64))
    numbers = mix_bits(
        mix_bits(new["sale"].to_numpy() ^ places["line"].to_numpy()) + places["file"].to_numpy()
    )
    new = new.with_columns(auction=pl.Series(numbers))
    rows = pl.concat([stored.with_columns(section=pl.lit(-1, pl.Int64)), new])
    parts = _parts(rows, has_ids, day_length).filter(pl.col("source").n_unique().over("sale") > 1)
    known = parts.filter(pl.col("section") < 0)
    links: list[pl.DataFrame] = []
    for part in parts.filter(pl.col("section") >= 0).sort("file", "section").partition_by("source"):
        found = _linked(part, known, has_ids)
        links.append(found)
        known = pl.concat([known, _renumbered(part, found)])
    return _renumbered(new, pl.concat(links)) if links else new


def _with_restarts_whole(new: pl.DataFrame, day: pl.Expr) -> pl.DataFrame:
    """Begin each section where its ids start afresh, which may be before an ad unit repeats too."""
    section, at = pl.col("section"), pl.int_range(pl.len())
    rows = new.select("file", "section", "id", "line", day=day).with_row_index("row")
    rows = rows.sort("file", "line").with_columns(at=at, run=pl.struct("file", "id").rle_id())
    rows = rows.with_columns(
        seen=pl.col("at").shift(fill_value=-1).over("file", "id", "day"),
        in_order=(section.diff().min() >= 0).over("file"),
    )
    seen = rows.select(pl.col("seen").first().over("run")).to_series().to_numpy()
    sections, start = rows["section"].to_numpy().copy(), 0
    for cut in run_starts(rows["file"].to_numpy(), sections)[1:].tolist():
        end = cut
        if sections[cut] and rows["in_order"][cut]:
            cut = start + 1 + int(np.flatnonzero(seen[start:end] < start).max(initial=0))
            sections[cut:end] = sections[end]
        start = cut
    return new.with_columns(section=pl.Series(sections[np.argsort(rows["row"].to_numpy())]))


def _renumbered(rows: pl.DataFrame, links: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(pl.col("auction").replace(links["auction"], links["auction_right"]))


def _parts(rows: pl.DataFrame, has_ids: bool, day_length: float) -> pl.DataFrame:
    """Sum up what each file says of each auction."""
    named = (pl.col("bidder") != "") & (pl.col("price") > 0)
    bit = pl.lit(2, pl.UInt64).pow(pl.col("bidder").rank("dense") % 64)
    parts = (
        rows.with_columns(
            content=pl.Series(content_hashes(rows, with_keys=not has_ids) >> np.uint64(20))
        )
        .with_columns(bit=pl.when(named).then(bit).otherwise(0).cast(pl.UInt64))
        .group_by("file", "section", "auction")
        .agg(
            pl.col("sale", "clock", "name").first(),
            pl.col("line").min(),
            pl.col("content").sum(),
            pl.col("edge").bitwise_or(),
            day=pl.col("start").first() // day_length,
            top=pl.col("price").max().cast(pl.Float32),
            bids=(pl.col("price") > 0).sum(),
            bidders=pl.col("bit").bitwise_or(),
        )
        .sort("file", "section", "line")
        .with_columns(source=pl.struct("file", "section").hash())
    )
    return parts.with_columns(
        size=pl.len().over("source"),
        place=pl.int_range(pl.len()).over("source", "sale"),
        twin=pl.int_range(pl.len()).over("source", "sale", "content"),
    )


def _linked(part: pl.DataFrame, known: pl.DataFrame, has_ids: bool) -> pl.DataFrame:
    """Pair the auctions of one section of a file with those that are known to be the same."""
    tops = pl.concat([part["top"], known["top"].head(len(part))])
    counts = tops.filter(tops > 0).unique_counts().to_numpy().astype(float)
    chance = float((counts @ (counts - 1) / 2 + 1) / (math.comb(int(counts.sum()), 2) + 20))
    is_dated = (pl.col("clock") <= Dating.DATE) & (pl.col("clock_right") <= Dating.DATE)
    may_be_same = ~is_dated | (pl.col("day") == pl.col("day_right"))
    found = [] if has_ids else [_aligned(part, known, may_be_same, chance)]
    pairs = part.join(known, on="sale" if has_ids else ["sale", "place"]).filter(may_be_same)
    pairs = pairs.filter(_are_alike(chance, has_ids).over("source_right"))
    for name in ("auction", "auction_right") if found else ():
        pairs = pairs.filter(~pl.col(name).is_in(found[0][name].implode()))
    links = pl.concat(each.select("auction", "auction_right") for each in (*found, pairs))
    return links.unique("auction", keep="first", maintain_order=True)


def _aligned(
    part: pl.DataFrame, known: pl.DataFrame, may_be_same: pl.Expr, chance: float
) -> pl.DataFrame:
    """Pair the equal rows of files with no ids, if they have one time or their lines run alike."""
    line, count = pl.col("line"), pl.len()
    twins = part.join(known, on=["sale", "content", "twin"]).filter(may_be_same)
    is_whole = (count == pl.col("size").first()) & (count == pl.col("size_right").first())
    is_most = 2 * count >= pl.min_horizontal("size", "size_right").first()
    is_exact = (pl.col("clock").first() == Dating.EXACT) & (is_most | (chance < 0.05))
    shifts = twins.group_by("source_right", shift=line - pl.col("line_right")).len()
    shifts = shifts.filter(pl.col("len") > 1).sort(pl.all(), descending=True)
    shifts = shifts.top_k(_MOST_SHIFTS, by="len").drop("len")
    moved = known.join(shifts, left_on="source", right_on="source_right")
    pairs = part.join(moved.with_columns(line + pl.col("shift")), on=["sale", "line"])
    is_equal = pl.col("content") == pl.col("content_right")
    runs = (is_equal & (pl.col("top") > 0)).sum() * -math.log(chance) >= _SURE + math.log(len(part))
    in_step = (runs & (is_equal.mean() > (1 + chance) / 2)).over("source_right", "shift")
    found = [twins.filter((is_whole | is_exact).over("source_right"))]
    found.append(pairs.filter(may_be_same, is_equal, in_step))
    # Auctions with no bid are all alike, so they go with the lines around them.
    linked = pl.concat(each["auction"] for each in found)
    if len(linked):
        known_too = pl.when(pl.col("top") > 0).then(pl.col("auction").is_in(linked.implode()))
        before, after = known_too.forward_fill(), known_too.backward_fill()
        among = part.filter(before.fill_null(after) & after.fill_null(before), top=0)
        found.append(among.join(known.unique(["sale", "content"]), on=["sale", "content"]))
    return pl.concat(each.select("auction", "auction_right") for each in found)


def _are_alike(chance: float, has_ids: bool) -> pl.Expr:
    """Whether the auctions that share ids in two files are the same, judging by all of them."""
    top, other, count = pl.col("top"), pl.col("top_right"), pl.len()
    bidders, others = pl.col("bidders"), pl.col("bidders_right")
    priced = (top > 0) & (other > 0)
    equal = (priced & (top == other)).sum()
    is_copy = (pl.col("content") == pl.col("content_right")).all() & (
        (count == pl.col("size").first()) & (count == pl.col("size_right").first())
    )
    is_equal = (equal * -math.log(chance) >= _SURE) & (
        equal >= priced.sum() * min(0.1 + 3 * chance, (1 + chance) / 2)
    )
    same_day = (pl.col("day") == pl.col("day_right")).all() & (pl.col("clock") <= Dating.PATH).all()
    correlation = pl.corr(top.filter(priced).log(), other.filter(priced).log()).fill_nan(0)
    is_scaled = (priced.sum() >= _ENOUGH) & (
        correlation >= pl.when(same_day).then(0.9).otherwise(0.97)
    )
    ratio = (top / other).filter(priced)
    in_ratio = ((ratio / ratio.median() - 1).abs() < 0.02).sum()
    is_few = (in_ratio >= pl.when(same_day).then(2).otherwise(4)) & (in_ratio >= 0.7 * priced.sum())
    is_scaled = is_scaled.fill_null(False) | (is_few & (chance < 0.05))
    if not has_ids:
        return is_scaled
    same_bidders = ((bidders == others).mean() >= 0.95) & (bidders.n_unique() >= 4)
    named = (bidders > 0) & (others > 0)
    are_shards = (named.sum() >= _ENOUGH) & ((bidders.bitwise_or() & others.bitwise_or()) == 0)
    edge, other_edge = pl.col("edge"), pl.col("edge_right")
    meet = (((edge & int(Edge.FIRST)) > 0) & ((other_edge & int(Edge.LAST)) > 0)) | (
        ((edge & int(Edge.LAST)) > 0) & ((other_edge & int(Edge.FIRST)) > 0)
    )
    is_near = ((pl.col("day") - pl.col("day_right")).abs() <= 1).all()
    is_split = (count <= 2) & meet.any() & is_near
    is_named = (count >= _ENOUGH) & same_bidders
    return is_copy | is_equal | is_scaled | is_named | (are_shards & is_near) | is_split


def _changes(rows: pl.DataFrame, *names: str) -> Flags:
    """Flag each row but the last that differs from the next in any of these columns."""
    columns = [rows[name].to_numpy() for name in names]
    return np.logical_or.reduce([each[1:] != each[:-1] for each in columns])
