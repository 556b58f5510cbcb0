"""Merging newly parsed rows into the ledger's days, a range of auction ids at a time."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import mix_bits, run_numbers, run_starts
from reservekit.core.progress import announce
from reservekit.live.ledger import identity
from reservekit.live.ledger.days import Day, day_text
from reservekit.live.ledger.manifest import Folder, Manifest
from reservekit.live.ledger.rows import (
    OPTIONAL_COLUMNS,
    Clock,
    IdRange,
    Spool,
    conformed,
    content_hashes,
)
from reservekit.live.ledger.versions import settled
from reservekit.logs.parse.digests import digest_numbers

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
    void_days: Sequence[Day]
    new: int = 0
    corrected: int = 0
    repeated: int = 0
    late: Counter[float] = field(default_factory=Counter)  # By day.
    late_sums: Counter[float] = field(default_factory=Counter)
    _added: Counter[float] = field(default_factory=Counter)  # Rows, by day.
    _replaced: list[pl.DataFrame] = field(default_factory=list)  # The days and numbers of auctions.

    @property
    def _length(self) -> float:
        return self.manifest.day_length or 1.0

    @property
    def _day(self) -> pl.Expr:
        return (pl.col("start") / self._length).floor() * self._length

    def add(self, rows: Spool, labelled: Callable[[pl.DataFrame], pl.DataFrame]) -> None:
        """Work out what the rows change. `labelled` completes them as they are taken up."""
        for ids in (ranges := IdRange.enough_for(rows.count)):
            announce("Merging", ids.number / len(ranges))
            if len(new := pl.concat(rows.read(ids.holds))):
                self._add_range(identity.with_sales_named(labelled(new)), ids)

    def _add_range(self, new: pl.DataFrame, ids: IdRange) -> None:
        manifest = self.manifest
        has_ids = bool(manifest.facts and manifest.facts.auction_columns)
        if has_ids and not manifest.lasts_long and identity.auctions_last_long(new):
            self.manifest = manifest = replace(manifest, lasts_long=True)
        stored, is_exact = self._stored(new, ids), (pl.col("clock") == Clock.EXACT) & has_ids
        found = []
        if len(exact := new.filter(is_exact)):
            exact = identity.by_time(exact, stored.filter(is_exact), manifest.lasts_long)
            found.append(identity.with_sections(exact, "auction"))
        if len(vague := new.filter(~is_exact)):
            found.append(
                identity.by_evidence(vague, stored.filter(~is_exact), has_ids, self._length)
            )
        new = pl.concat(found)
        stored = stored.filter(pl.col("auction").is_in(new["auction"].implode()))
        rows, is_alone = self._with_starts(new, stored)
        rows, is_alone = self._without_late(rows, is_alone)
        kept = [rows.filter(is_alone).drop("section")]
        if len(contested := rows.filter(~is_alone)):
            kept.append(self._settled(stored, contested))
        self.new += rows["auction"].n_unique() - stored["auction"].n_unique()
        if len(out := pl.concat(kept).with_columns(day=self._day)):
            self.out.add(out)
            self._added.update(dict(out["day"].value_counts().rows()))

    def _stored(self, new: pl.DataFrame, ids: IdRange) -> pl.DataFrame:
        """Load the ledger's rows that have the id of a new row, on the days where they may meet."""
        days, found = self.manifest.days, [new.clear()]
        if not self.manifest.lasts_long and (new["clock"] <= Clock.DATE).all():
            starts, pause = new["start"].to_numpy(), identity.PAUSE * (self._length > 1)
            near = np.concatenate(
                [np.unique((starts + s) // self._length) for s in (-pause, 0, pause)]
            )
            days = tuple(day for day in days if day.start // self._length in near or not day.timed)
        wanted = pl.col("id").is_in(new["id"].unique().implode())
        for file in (file for day in days for file in day.files if file.ids.meets(ids)):
            scan = self.folder.scan(file)
            if scan.select(wanted.any()).collect().item():
                found.append(conformed(scan.filter(wanted).collect(), len(self.manifest.keys)))
        return pl.concat(found).with_columns(live=pl.when(~self.void).then("live"))

    def _with_starts(
        self, new: pl.DataFrame, stored: pl.DataFrame
    ) -> tuple[pl.DataFrame, pl.Series]:
        """Give new rows their auction's start and delivery. Also flag those that meet no others."""
        new = new.sort("id", "auction", "file", "section", "line")
        auction = new["auction"].to_numpy()
        starts = run_starts(auction)
        own = run_numbers(starts, len(new))
        parts = run_starts(auction, new["file"].to_numpy(), new["section"].to_numpy())
        is_alone = (np.bincount(own[parts]) == 1)[own]
        times = new["start"].to_numpy()
        is_dated = new["clock"].to_numpy()[starts] <= Clock.DATE
        start = np.where(is_dated, np.minimum.reduceat(times, starts), times[starts])[own]
        new = new.with_columns(
            start=pl.Series(start), delivery=pl.lit(self.manifest.deliveries + 1, pl.UInt32)
        )
        if not len(stored):
            return new, pl.Series(is_alone)
        known = stored.unique("auction").select("auction", "start", "delivery", "clock")
        joined = new.join(known, on="auction", how="left", maintain_order="left")
        new = joined.with_columns(
            pl.coalesce(f"{name}_right", name).alias(name)
            for name in ("start", "delivery", "clock")
        )
        return new.drop("start_right", "delivery_right", "clock_right"), joined[
            "start_right"
        ].is_null() & pl.Series(is_alone)

    def _without_late(
        self, rows: pl.DataFrame, is_alone: pl.Series
    ) -> tuple[pl.DataFrame, pl.Series]:
        """Count and drop the auctions of closed days."""
        is_late = rows["start"] < (self.manifest.closed_before or -math.inf)
        for (day,), own in rows.filter(is_late).group_by(self._day):
            self.late[day] += own["auction"].n_unique()
            self.late_sums[day] += self._sum_of(own)
        return rows.filter(~is_late), is_alone.filter(~is_late)

    def _settled(self, stored: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
        rows = settled(stored, new)
        first = pl.col("time").filter("live").min().over("auction")
        is_exact = pl.col("clock") == Clock.EXACT
        start = pl.coalesce(pl.when(is_exact).then(first), "start")
        rows = rows.with_columns(start=start.clip(self.manifest.closed_before))
        is_changed = pl.col("auction").is_in(rows["auction"].implode())
        replaced = stored.filter(is_changed).select(self._day.alias("day"), "auction").unique()
        self._replaced.append(replaced)
        self.corrected += len(replaced)
        self.repeated += stored["auction"].n_unique() - len(replaced)
        twice = new.filter(pl.len().over("auction") > pl.col("price").n_unique().over("auction"))
        self.repeated += twice.join(stored, on="auction", how="anti")["auction"].n_unique()
        return rows

    def _sum_of(self, live: pl.DataFrame) -> int:
        """Hash what some auctions say, so that the hashes of a day's parts add up to the day's."""
        own = digest_numbers(np.floor(live["start"].to_numpy())) ^ live["id"].to_numpy()
        hashes = mix_bits(own) ^ content_hashes(live)
        is_named = (live["bidder"] != "").to_numpy() & bool(
            self.manifest.facts and self.manifest.facts.auction_columns
        )
        return int(hashes[~is_named].sum()) + int(np.unique(hashes[is_named]).sum())

    def days(self) -> tuple[Day, ...]:
        """Write the days that have changed, and return all of the ledger's days."""
        days: dict[float, Day | None] = {day.start: day for day in self.manifest.days}
        schema = {"day": pl.Float64, "auction": pl.UInt64}
        replaced = pl.concat([pl.DataFrame(schema=schema), *self._replaced])
        for start in sorted({*self._added, *replaced["day"], *(d.start for d in self.void_days)}):
            gone = replaced.filter(pl.col("day") == start)["auction"]
            days[start] = self._written(start, days.get(start), gone)
        return tuple(day for _, day in sorted(days.items()) if day is not None)

    def _written(self, start: float, old: Day | None, gone: pl.Series) -> Day | None:
        def load(ids: IdRange) -> pl.DataFrame:
            found = [
                each.drop("day") for each in self.out.read((pl.col("day") == start) & ids.holds)
            ]
            wanted = ids.holds & ~pl.col("auction").is_in(gone.implode()) & ~self.void
            for file in (file for file in (old.files if old else ()) if file.ids.meets(ids)):
                found.append(
                    conformed(
                        self.folder.scan(file).filter(wanted).collect(), len(self.manifest.keys)
                    )
                )
            return pl.concat(found)

        # The ranges depend on the live rows alone, so that sums do not depend on the deliveries.
        ranges = IdRange.enough_for(self._added[start] + (old.rows if old else 0))
        if old is not None and len(ranges) > 1:
            ranges = IdRange.enough_for(sum(int(load(ids)["live"].sum()) for ids in ranges))
        files, summaries, total = [], [], 0
        for ids in ranges:
            rows = load(ids).sort("id", "auction", "file", "line")
            if len(live := rows.filter("live")):
                title = day_text(start).replace(" ", "-").replace("+", "")
                used = [each for each in rows if each.null_count() < len(rows)]
                files.append(self.folder.put(title, pl.DataFrame(used), ids))
                summaries.append(live.select(_SUMMARY).row(0, named=True))
                total += self._sum_of(live)
        if not files:
            return None

        def every(name: str) -> list[Any]:
            return [each[name] for each in summaries]

        digest = f"{total % 2**64:016x}"
        former = (*old.former_digests, old.digest) if old else ()
        return Day(
            start=start,
            auctions=sum(every("auctions")),
            digest=digest,
            former_digests=tuple(d for d in dict.fromkeys(former) if d != digest)[
                -_MOST_FORMER_DIGESTS:
            ],
            labels=tuple(sorted(set().union(*every("labels")))[:_MOST_LABELS]),
            deliveries=frozenset().union(*every("deliveries")),
            first=min(every("first")),
            last=max(every("last")),
            clock=Clock(min(every("clock"))),
            columns=tuple(name for name in OPTIONAL_COLUMNS if any(every(name))),
            has_paid=all(every("has_paid")),
            files=tuple(files),
        )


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
