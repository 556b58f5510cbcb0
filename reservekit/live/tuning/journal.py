"""The tuner's record of its latest rounds: what each one served, and what it learned from.

Under `--new-only`, the state holds a `Journal`, and a folder beside it holds a *checkpoint* for
each round, which is the experiment as that round began. A round is *replayable* while it has its
checkpoint and the ledger has all its auctions. After that it is *settled*, and the journal only
remembers which auctions it used, so that they never count again.
"""

import gzip
import hashlib
import json
import math
import zlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from reservekit.artifacts.saved.envelope import Document
from reservekit.artifacts.write.atomic import write_file, writing_to
from reservekit.live.arms.assignment import ROUNDS_KEPT

MOST_REPLAYABLE = 100
"""The most rounds that can be replayed, which bounds the checkpoints of an hourly job."""

_TABLES_KEPT = 40
"""The number of latest rounds whose tables are kept even once they are settled."""


@dataclass(frozen=True, order=True)
class DayEvidence:
    """A summary of the auctions that one round served on one of the ledger's days."""

    day: float
    round: int
    auctions: int
    digest: str
    last_hour: int | None  # Counted from 1970, or None if the auctions have no times.
    labelled: bool  # Whether labels gave the arms. Otherwise the floors did.
    has_unsold: bool


@dataclass(frozen=True)
class Round:
    """One round's entry in the journal. `served` and `start` are the names of checkpoints."""

    number: int
    delivery: int = 0  # The ledger's deliveries until then, none of which it can have served.
    restored: int = 0  # The round that it went on from, if that was not the one before.
    served: str = ""  # The experiment as it was when the round's table was written,
    start: str = ""  # and as it would have been, had all the earlier logs come in time.
    evidence: tuple[DayEvidence, ...] = ()  # It includes any that came for rounds already settled.


@dataclass(frozen=True)
class Overlap:
    """The part of a new ledger that the state may have learned from before that ledger existed.

    It matters only to auctions whose labels do not name their round. They are never evidence
    before `first_day`. Until `last_day`, they go to the earliest round that their floors allow.
    """

    delivery: int = 0
    first_day: float | None = None
    last_day: float | None = None


@dataclass(frozen=True)
class Journal:
    """The latest rounds of an experiment, oldest first. The last one is being served."""

    rounds: tuple[Round, ...]
    replayable: int  # The first round that can be replayed.
    counted_from: int  # Earlier rounds were learned from with no journal, and take no evidence.
    settled: tuple[DayEvidence, ...] = ()
    days: tuple[tuple[float, str], ...] = ()  # The digest of each ledger day that has been seen.
    ledger: str = ""  # The name of the ledger's folder.
    first_delivery: int = 0  # Its deliveries when the experiment began,
    deliveries: int = 0  # and at the latest run.
    closed_before: float | None = None
    doubt: Overlap = Overlap()

    @staticmethod
    def begun(current: int, deliveries: int = 0) -> "Journal":
        """Return a journal in which only the round `current`, and later ones, take evidence."""
        numbers = range(max(current - ROUNDS_KEPT, 1), current + 1)
        rounds = tuple(Round(number, deliveries) for number in numbers)
        return Journal(rounds, current, current, first_delivery=deliveries, deliveries=deliveries)

    @property
    def checkpoints(self) -> set[str]:
        return {name for each in self.rounds for name in (each.served, each.start) if name}

    def settled_before(self, number: int) -> "Journal":
        """Return the journal in which the rounds before `number` can no longer be replayed."""
        if number <= self.replayable:
            return self
        past = [each for each in self.rounds if each.number < number]
        kept = [replace(each, start="", evidence=()) for each in past] + [*self.rounds[len(past) :]]
        settled = (*self.settled, *(part for each in past for part in each.evidence))
        return replace(self, rounds=tuple(kept), replayable=number, settled=settled)

    def closed(self, edge: float) -> "Journal":
        """Settle the rounds that are too old or have days before `edge`, and forget those days."""
        edge = max(edge, -math.inf if self.closed_before is None else self.closed_before)

        def is_open(day: float) -> bool:
            return day >= edge

        ended = [r.number for r in self.rounds if not all(is_open(e.day) for e in r.evidence)]
        newest = self.rounds[-1].number
        journal = self.settled_before(max([newest - MOST_REPLAYABLE, *ended]) + 1)
        oldest = min(journal.replayable, newest - _TABLES_KEPT)
        # Auctions with no times may come again under another day, so they are known by round.
        settled = [e for e in journal.settled if e.last_hour is None or is_open(e.day)]
        return replace(
            journal,
            rounds=tuple(each for each in journal.rounds if each.number >= oldest),
            settled=tuple(each for each in settled if each.round >= oldest),
            days=tuple(each for each in journal.days if is_open(each[0])),
            closed_before=edge if math.isfinite(edge) else None,
        )

    def without_ledger(self, deliveries: int, days: Collection[tuple[float, str]]) -> "Journal":
        """Return the journal for a new ledger, given the start and digest of each of its days.

        A round stays replayable if that ledger has all its days just as the old one had them.
        """
        same = {each[0] for each in self.days if each in days}
        lost = [r.number for r in self.rounds if any(e.day not in same for e in r.evidence)]
        journal = self.settled_before(max(lost, default=0) + 1)
        last_day = max((day for day, _ in self.days), default=None)
        return replace(
            journal,
            rounds=tuple(replace(each, delivery=0) for each in journal.rounds),
            first_delivery=0,
            doubt=Overlap(deliveries, self.doubt.first_day, last_day),
        )

    def last_settled_hour(self, day: float | None, number: int) -> int:
        """Return the hour up to which a round's auctions on a day are spent, or else -1.

        `day` is None for auctions with no times, which all count as of hour 0.
        """
        own = (each for each in self.settled if each.round == number)
        hours = (e.last_hour or 0 for e in own if day == (None if e.last_hour is None else e.day))
        return max(hours, default=-1)


def digest_of(evidence: Iterable[DayEvidence]) -> str:
    """Hash some evidence, by its auctions alone. However they were delivered, it is the same."""
    return f"{sum(int(each.digest, 16) for each in evidence) % 2**64:016x}"


@dataclass(frozen=True, eq=False)
class Checkpoints:
    """JSON documents, each named by a hash of its content. New ones wait in memory for `save`.

    A file is never changed, so a state always finds the checkpoints that it names, or none at all.
    """

    folder: Path | None = None
    staged: dict[str, bytes] = field(default_factory=dict)
    needed: frozenset[str] = frozenset()  # Those that the newest state names.

    def put(self, document: Document) -> str:
        text = json.dumps(document).encode()
        name = hashlib.sha256(text).hexdigest()[:24]
        self.staged[name] = gzip.compress(text, 1, mtime=0)
        return name

    def has(self, name: str) -> bool:
        return name in self.staged or (self.folder is not None and self._path(name).is_file())

    def get(self, name: str) -> Document | None:
        """Return a checkpoint, or None if it is missing or damaged."""
        if not self.has(name):
            return None
        try:
            stored = self.staged.get(name) or self._path(name).read_bytes()
            document: Document = json.loads(gzip.decompress(stored))
        except (OSError, EOFError, ValueError, zlib.error):
            return None
        return document

    def only(self, names: Collection[str]) -> "Checkpoints":
        """Return the checkpoints that a state needs, which are those named."""
        staged = {name: content for name, content in self.staged.items() if name in names}
        return Checkpoints(self.folder, staged, frozenset(names))

    def save(self) -> None:
        """Write the staged checkpoints. Call it before the state that names them is written."""
        assert self.folder is not None
        with writing_to(self.folder):
            for name, content in self.staged.items():
                self.folder.mkdir(parents=True, exist_ok=True)
                write_file(str(self._path(name)), content)

    def prune(self) -> None:
        """Delete the checkpoints that are not needed. Call it after the state is written."""
        assert self.folder is not None
        with writing_to(self.folder):
            files = {*self.folder.glob("*.json.gz"), *self.folder.glob(".*.tmp")}
            for path in files - set(map(self._path, self.needed)):
                path.unlink()

    def _path(self, name: str) -> Path:
        return Path(self.folder or "", f"{Path(name).name}.json.gz")
