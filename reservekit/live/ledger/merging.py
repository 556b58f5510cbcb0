"""Merging newly parsed rows into the ledger's days, a range of auction ids at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, mix_bits, run_numbers, run_starts
from reservekit.live.ledger import identity
from reservekit.live.ledger.days import LedgerDay, day_text
from reservekit.live.ledger.manifest import Folder, Manifest
from reservekit.live.ledger.rows import (
    OPTIONAL_COLUMNS,
    SCHEMA,
    Dating,
    IdRange,
    Spool,
    content_hashes,
    stacked,
    without_unused,
)
from reservekit.live.ledger.versions import settled
from reservekit.logs.parse.digests import digest_numbers

_NEAR = 3600.0  # Seconds within which a stored auction may have begun before a new row of it.
_MOST_LABELS, _MOST_FORMER_DIGESTS = 5_000, 100


@dataclass
class Merge:
    """One merge of new rows into a ledger. The counts are of auctions.

    `void` flags the stored rows that are to be forgotten, which lie in the days `void_days`.
    """

    folder: Folder
    manifest: Manifest
    out: Spool
    void: pl.Expr
    void_days: Sequence[LedgerDay]
    new: int = 0
    corrected: int = 0
    repeated: int = 0
    late: Counter[float] = field(default_factory=Counter)  # By day.
    late_sums: Counter[float] = field(default_factory=Counter)
    _replaced: list[pl.DataFrame] = field(default_factory=list)  # The days and numbers of auctions.

    @property
    def _length(self) -> float:
        return self.manifest.day_length or 1.0

    @property
    def _day(self) -> pl.Expr:
        return (pl.col("start") / self._length).floor() * self._length

    @property
    def _has_ids(self) -> bool:
        return bool(self.manifest.facts and self.manifest.facts.auction_columns)

    def add(self, new: pl.DataFrame, ids: IdRange) -> None:
        """Work out what the new rows of one range of ids change."""
        if not len(new):
            return
        delivery = pl.lit(self.manifest.deliveries + 1, pl.UInt32)
        new = identity.with_sales_named(new).with_columns(delivery=delivery)
        if self._has_ids and not self.manifest.lasts_long and identity.auctions_last_long(new):
            self.manifest = replace(self.manifest, lasts_long=True)
        stored = self._stored(new, ids)
        if self._has_ids:
            new = identity.with_former_sales(new, stored.filter(clock=Dating.EXACT))
            plain, new = identity.plain_and_rest(new, stored)
            self._keep_new(plain, ids)
        if not len(new):
            return
        new = self._identified(new, stored)
        stored = stored.filter(pl.col("auction").is_in(new["auction"].implode()))
        new, is_alone = _with_starts(new, stored)
        self._keep_new(new.filter(is_alone).drop("section"), ids)
        if len(contested := self._without_late(new.filter(~is_alone))):
            self._keep(self._settled(stored, contested), ids)

    def _stored(self, new: pl.DataFrame, ids: IdRange) -> pl.DataFrame:
        """Load the ledger's rows that have the id of a new row, and a time that may be its own."""
        days, found = self.manifest.days, [new.clear()]
        wanted = pl.col("id").is_in(new["id"].unique().implode())
        if not self.manifest.lasts_long and (new["clock"] <= Dating.DATE).all():
            starts, near = new["start"].unique().to_numpy(), _NEAR * (self._length > 1)
            numbers = np.unique([(starts - near) // self._length, (starts + near) // self._length])
            days = tuple(d for d in days if d.start // self._length in numbers or not d.timed)
            is_near = pl.col("start").is_between(starts.min() - near, starts.max() + near)
            wanted &= is_near | (pl.col("clock") > Dating.DATE)
        for file in (file for day in days for file in day.files if file.ids.meets(ids)):
            scan = self.folder.scan(file)
            if scan.select(wanted.any()).collect().item():
                found.append(scan.filter(wanted).collect())
        rows = stacked(found, len(self.manifest.keys))
        return rows.with_columns(live=pl.when(~self.void).then("live"))

    def _identified(self, new: pl.DataFrame, stored: pl.DataFrame) -> pl.DataFrame:
        """Give each new row its `auction`, and the `section` of its file."""
        if self._has_ids and self.manifest.facts and self.manifest.facts.form != "bids":
            new = identity.with_twins_apart(new, stored)
        is_exact, found = (pl.col("clock") == Dating.EXACT) & self._has_ids, []
        if len(exact := new.filter(is_exact)):
            exact = identity.by_time(exact, stored.filter(is_exact), self.manifest.lasts_long)
            found.append(identity.with_sections(exact))
        if len(vague := new.filter(~is_exact)):
            others = stored.filter(~is_exact)
            found.append(identity.by_evidence(vague, others, self._has_ids, self._length))
        return pl.concat(found)

    def _keep_new(self, rows: pl.DataFrame, ids: IdRange) -> None:
        rows = self._without_late(rows)
        self.new += rows["auction"].n_unique()
        self._keep(rows, ids)

    def _keep(self, rows: pl.DataFrame, ids: IdRange) -> None:
        days = rows.select(self._day).to_series()
        for day in (distinct := days.unique()):
            self.out.add(rows if len(distinct) == 1 else rows.filter(days == day), ids, day)

    def _without_late(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Count and drop the auctions of closed days."""
        edge = self.manifest.closed_before
        if edge is None or not (is_late := rows["start"] < edge).any():
            return rows
        for (day,), own in rows.filter(is_late).group_by(self._day):
            self.late[day] += own["auction"].n_unique()
            self.late_sums[day] += self._sum_of(own)
        return rows.filter(~is_late)

    def _settled(self, stored: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
        rows, twice = settled(stored, new)
        first = pl.col("time").filter("live").min().over("auction")
        start = pl.coalesce(pl.when(pl.col("clock") == Dating.EXACT).then(first), "start")
        rows = rows.with_columns(start=start.clip(self.manifest.closed_before))
        is_changed = pl.col("auction").is_in(rows["auction"].implode())
        replaced = stored.filter(is_changed).select("id", "auction", day=self._day).unique()
        self._replaced.append(replaced)
        self.new += rows["auction"].n_unique() - len(replaced)
        self.corrected += len(replaced)
        self.repeated += stored["auction"].n_unique() - len(replaced) + twice
        return rows.sort("id", "auction", "file", "line")

    def _sum_of(self, live: pl.DataFrame) -> int:
        """Hash what some auctions say, so that the hashes of a day's parts add up to the day's."""
        own = digest_numbers(np.floor(live["start"].to_numpy())) ^ live["id"].to_numpy()
        hashes = mix_bits(own) ^ content_hashes(live)
        # A bidder's bid counts once, however often it is there. Bids with no names may be ties.
        is_named = (live["bidder"] != "").to_numpy() & self._has_ids
        named = pl.Series(hashes[is_named]).unique().to_numpy()
        return int(hashes[~is_named].sum()) + int(named.sum())

    def days(self) -> tuple[LedgerDay, ...]:
        """Write the days that have changed, and return all of the ledger's days."""
        days: dict[float, LedgerDay | None] = {day.start: day for day in self.manifest.days}
        schema = {"id": pl.UInt64, "auction": pl.UInt64, "day": pl.Float64}
        replaced = pl.concat([pl.DataFrame(schema=schema), *self._replaced])
        changed = {*self.out.counts, *replaced["day"], *(day.start for day in self.void_days)}
        for start in sorted(changed):
            gone = replaced.filter(day=start)
            days[start] = self._written(start, days.get(start), gone)
        return tuple(day for _, day in sorted(days.items()) if day is not None)

    def _written(self, start: float, old: LedgerDay | None, gone: pl.DataFrame) -> LedgerDay | None:
        def load(ids: IdRange, columns: pl.Expr) -> list[pl.DataFrame]:
            found = [each.select(columns) for each in self.out.read(ids, start)]
            is_gone = pl.col("auction").is_in(gone.filter(ids.holds)["auction"].implode())
            for file in (file for file in (old.files if old else ()) if file.ids.meets(ids)):
                found.append(
                    self.folder.scan(file)
                    .filter(ids.holds, ~is_gone, ~self.void)
                    .select(columns)
                    .collect()
                )
            return found or [pl.DataFrame(schema=SCHEMA)]

        # The ranges depend on the live rows alone, so that sums do not depend on the deliveries.
        ranges = IdRange.enough_for(self.out.counts[start] + (old.rows if old else 0))
        if old is not None and len(ranges) > 1:
            flags = (each["live"] for ids in ranges for each in load(ids, pl.col("live")))
            ranges = IdRange.enough_for(sum(int(each.sum()) for each in flags))
        files, summaries, total = [], [], 0
        for ids in ranges:
            rows = stacked(load(ids, pl.all()), len(self.manifest.keys))
            rows = rows if rows["id"].is_sorted() else rows.sort("id", maintain_order=True)
            if len(live := rows.filter("live")):
                title = day_text(start).replace(" ", "-").replace("+", "")
                files.append(self.folder.put(title, without_unused(rows), ids))
                summaries.append(live.select(_SUMMARY).row(0, named=True))
                total += self._sum_of(live)
        if not files:
            return None

        def every(name: str) -> list[Any]:
            return [each[name] for each in summaries]

        digest = f"{total % 2**64:016x}"
        former = [each for each in (old.digests if old else ()) if each != digest]
        return LedgerDay(
            start=start,
            auctions=sum(every("auctions")),
            digest=digest,
            former_digests=tuple(former[-_MOST_FORMER_DIGESTS:]),
            labels=tuple(sorted(set().union(*every("labels")))[:_MOST_LABELS]),
            deliveries=frozenset().union(*every("deliveries")),
            first=min(every("first")),
            last=max(every("last")),
            clock=Dating(min(every("clock"))),
            columns=tuple(name for name in OPTIONAL_COLUMNS if any(every(name))),
            has_paid=all(every("has_paid")),
            files=tuple(files),
        )


def _with_starts(new: pl.DataFrame, stored: pl.DataFrame) -> tuple[pl.DataFrame, Flags]:
    """Give new rows their auction's start and delivery. Also flag those that meet no other part."""
    new = new.sort("id", "auction", "file", "section", "line")
    auction, times = new["auction"].to_numpy(), new["start"].to_numpy()
    own = run_numbers(starts := run_starts(auction), len(new))
    parts = run_starts(auction, new["file"].to_numpy(), new["section"].to_numpy())
    is_dated = new["clock"].to_numpy()[starts] <= Dating.DATE
    start = np.where(is_dated, np.minimum.reduceat(times, starts), times[starts])[own]
    kept = ("start", "delivery", "clock")
    known = stored.select("auction", *kept).unique("auction")
    found = new.select("auction").join(known, on="auction", how="left", maintain_order="left")
    new = new.with_columns(start=pl.Series(start))
    is_alone = (np.bincount(own[parts]) == 1)[own] & found["start"].is_null().to_numpy()
    return new.with_columns(found[name].fill_null(new[name]) for name in kept), is_alone


_SUMMARY = [
    pl.col("auction").n_unique().alias("auctions"),
    pl.col("arm").fill_null("").unique().implode().alias("labels"),
    pl.col("delivery").unique().implode().alias("deliveries"),
    pl.col("start").min().alias("first"),
    pl.col("start").max().alias("last"),
    pl.col("clock").min(),
    pl.col(OPTIONAL_COLUMNS).is_not_null().any(),
    pl.col("paid").is_not_null().all().alias("has_paid"),
]
