"""`Ledger`, which holds each logged auction once. docs/background/ledger.md gives its rules."""

import hashlib
import math
import os
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from reservekit.live.ledger.days import (
    OPEN_DAYS,
    LedgerDay,
    day_text,
    window_start,
    with_strays_marked,
)
from reservekit.live.ledger.delivery import Deliverer, Delivery
from reservekit.live.ledger.manifest import Folder, Manifest
from reservekit.live.ledger.view import LedgerView
from reservekit.logs.facts import LogFacts
from reservekit.logs.formats.frames import FrameLog
from reservekit.logs.look import Logs
from reservekit.logs.options import AuctionType, LogOptions, PathLike
from reservekit.market.calendar import DAY

_CLOSED_DAYS_KNOWN = 400


def ledger_folder(saved: PathLike) -> Path:
    """Return the folder of the ledger that belongs to a history or a state, as `X.ledger`."""
    path = Path(saved)
    return path.with_name(path.name.removesuffix(".json") + ".ledger")


@dataclass(frozen=True)
class Ledger:
    """The auctions of the last weeks, by day. It never changes: `add` returns a new one."""

    store: Folder
    manifest: Manifest
    last_delivery: Delivery = field(default_factory=Delivery)

    @staticmethod
    def open(folder: Path | None) -> "Ledger":
        """Return the ledger in a folder, or an empty one if there is none. Nothing is written."""
        store = Folder(None if folder is None else Path(folder))
        manifest = store.read_manifest()
        days = with_strays_marked(manifest.days, manifest.day_length or DAY, time.time())
        return Ledger(store, replace(manifest, days=days))

    @staticmethod
    def behind(logs: object, saved: object) -> "Ledger":
        """Return the ledger that a command goes on from, given its logs and its history or state.

        That is the ledger of a view, or of an earlier result, or the one beside a saved file.
        """
        if isinstance(logs, LedgerView):
            return logs.ledger
        if isinstance(carried := getattr(saved, "ledger", None), Ledger):
            return carried
        return Ledger.open(ledger_folder(saved) if isinstance(saved, str | os.PathLike) else None)

    def add(
        self, logs: Logs, options: LogOptions, assumed: AuctionType, *, few_bad_rows: bool = False
    ) -> "Ledger":
        """Return a ledger that also holds these logs. Its folder is unchanged until `save`.

        Only files whose name, size or time is new are parsed. With `few_bad_rows`, a few bad rows
        in a file are left out and counted, unless the options say what to do with bad rows.
        """
        if isinstance(logs, LedgerView):
            return logs.ledger
        store = self.store.with_stage(options.temp_dir, self.manifest)
        deliverer = Deliverer(store, self.manifest, options, few_bad_rows)
        delivery = deliverer.deliver(FrameLog.of(logs) or logs, assumed)
        return Ledger(store, deliverer.manifest, delivery)

    def save(self) -> None:
        """Write the ledger to its folder, whole or not at all. One with no folder is not saved."""
        if self.folder is not None and (self.manifest != Manifest() or self.folder.exists()):
            self.store.commit(self.manifest)

    def trim(self) -> "Ledger":
        """Close the days before `closes_before`, delete their auctions, and return what is left.

        Call it once whatever was worked out from those days has been saved.
        """
        edge = self.closes_before
        closing = [day for day in self.days if day.start < edge]
        surplus = [day for day in self.days if day.is_stray and day.start >= edge][OPEN_DAYS:]
        if not (closing or surplus):
            return self
        closed = self.manifest.closed | {day_text(day.start): day.digest for day in closing}
        manifest = replace(
            self.manifest,
            days=tuple(day for day in self.days if day.start >= edge and day not in surplus),
            closed_before=edge if closing else self.manifest.closed_before,
            closed=dict(sorted(closed.items())[-_CLOSED_DAYS_KNOWN:]),
        )
        (trimmed := replace(self, manifest=manifest)).save()
        return trimmed

    def view(
        self,
        days: Iterable[LedgerDay | float] | None = None,
        *,
        deliveries: Collection[int] | None = None,
        since: float = -math.inf,
        until: float = math.inf,
    ) -> LedgerView:
        """Return some of the auctions, in a form that any command takes as its `logs`.

        `days` has days or their starts, and defaults to all but the strays. `deliveries` are those
        in which the auctions first came.
        """
        starts = (
            None if days is None else {d.start if isinstance(d, LedgerDay) else d for d in days}
        )
        chosen = [d for d in self.days if (not d.is_stray if starts is None else d.start in starts)]
        return LedgerView(self, chosen, deliveries, since, until)

    @property
    def folder(self) -> Path | None:
        return self.store.path

    @property
    def days(self) -> Sequence[LedgerDay]:
        """The open days, in order."""
        return self.manifest.days

    @property
    def day_length(self) -> float:
        """The length of a day in the log's times, which is 1 if the log numbers its days."""
        return self.manifest.day_length or DAY

    @property
    def closed_before(self) -> float:
        """The time before which no auction is held or accepted. It is -inf until a day closes."""
        return -math.inf if self.manifest.closed_before is None else self.manifest.closed_before

    @property
    def closes_before(self) -> float:
        """What `closed_before` will be after `trim`."""
        edge = window_start(self.days)
        return self.closed_before if edge is None or edge <= self.days[0].start else edge

    @property
    def deliveries(self) -> int:
        """How many calls of `add` have changed an auction. They are numbered from 1."""
        return self.manifest.deliveries

    @property
    def digest(self) -> str:
        """A hash of the auctions of the open days, strays aside."""
        digests = [(day.start, day.digest) for day in self.days if not day.is_stray]
        return hashlib.sha256(repr(digests).encode()).hexdigest()[:16]

    @property
    def vanished_digests(self) -> Collection[str]:
        """The digests of days that lost all their auctions when files were read again."""
        return self.manifest.vanished

    @property
    def currency(self) -> str | None:
        return self.manifest.currency

    @property
    def keys(self) -> tuple[str, ...]:
        return self.manifest.keys

    @property
    def facts(self) -> LogFacts | None:
        """What the columns of the logs were found to be, or None if no log has had rows."""
        return self.manifest.facts
