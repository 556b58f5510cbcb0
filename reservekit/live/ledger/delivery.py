"""One delivery to the ledger: finding the new logs, parsing them once, and merging their rows."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import groupby, pairwise
from operator import attrgetter

import polars as pl

from reservekit.core.errors import counted, first_few
from reservekit.core.warnings import Code, Notice
from reservekit.live.ledger import intake
from reservekit.live.ledger.days import LedgerDay, day_text, with_strays_marked
from reservekit.live.ledger.intake import Intake, LogRecord, ParsedFile
from reservekit.live.ledger.manifest import Folder, Manifest
from reservekit.live.ledger.merging import Merge
from reservekit.live.ledger.rows import Dating, Spool
from reservekit.logs.facts import LogFacts
from reservekit.logs.file_choice import find_files
from reservekit.logs.formats.block import LINE_BITS
from reservekit.logs.look import Logs, paths_in_log
from reservekit.logs.loose_rows import RowsRead, read_rows, require_keys
from reservekit.logs.next_steps import log_arguments
from reservekit.logs.options import AuctionType, LogOptions
from reservekit.logs.parse.column_names import folded
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.files import LogFile, TimeSpan
from reservekit.logs.stores.search import catalog_table
from reservekit.market.calendar import DAY, Calendar, is_moment
from reservekit.market.log import require_one_currency


@dataclass(frozen=True)
class Delivery:
    """What one call of `Ledger.add` did. Its counts are of auctions."""

    paths: Sequence[str] = ()  # The logs, as they were named.
    named: Sequence[str] = ()  # The files that those hold, whether or not they were parsed.
    files: Sequence[str] = ()  # The files that were parsed.
    skipped_files: int = 0  # Those whose paths showed them to be too old.
    new: int = 0
    corrected: int = 0  # Completed or changed.
    repeated: int = 0
    too_late: int = 0
    stats: ReadStats = field(default_factory=ReadStats)
    notices: tuple[Notice, ...] = ()
    spans: Mapping[str, TimeSpan] = field(default_factory=dict)  # Of each named file or frame.
    days: tuple[float, ...] = ()  # The starts of the days in those spans, open or closed.

    @property
    def bad_rows(self) -> int:
        return self.stats.rejected_rows

    @property
    def rejects(self) -> pl.DataFrame:
        return self.stats.reject_table

    @property
    def span(self) -> TimeSpan | None:
        """The times of the earliest and the latest auction in the named files."""
        times = [time for span in self.spans.values() for time in span]
        return (min(times), max(times)) if times else None


class Deliverer:
    """Carries out one delivery. Afterwards, `manifest` is that of the new ledger."""

    def __init__(
        self, folder: Folder, manifest: Manifest, options: LogOptions, few_bad_rows: bool
    ) -> None:
        self.folder, self.manifest = folder, manifest
        self._before, self._options = manifest, options
        self._parsing = intake.parsing_options(options, few_bad_rows)
        self._digest = intake.options_digest(self._parsing)
        self._budget = Budget.of(options.memory_limit, options.temp_dir)
        self._records = intake.read_records(folder, manifest)
        self._stems = {r.stem: r for r in sorted(self._records.values(), key=attrgetter("number"))}
        known = set(map(folded, manifest.keys))
        self._keys = (*manifest.keys, *(key for key in options.by if folded(key) not in known))

    def deliver(self, logs: Logs, assumed: AuctionType) -> Delivery:
        is_table = catalog_table(logs, self._options.engine) is not None
        paths = None if is_table else paths_in_log(logs)
        found = find_files(paths or [], self._options, may_be_empty=bool(self.manifest.days))
        files = intake.worth_opening(found, self.manifest, self._options)
        records = {file.name: self._record_of(file) for file in files}
        current = self._digest, len(self._keys)
        wanted = [f for f in files if (records[f.name].options, records[f.name].keys) != current]
        # Files that are read again keep their places, ahead of the new ones, which are numbered -1.
        wanted.sort(key=lambda f: ((own := records[f.name]).number % 2**32, own.changed, f.name))
        delivery = Delivery(log_arguments(logs), list(records), (), len(found) - len(files))
        if is_table and self.manifest.closed_before:
            self._parsing = self._parsing.changed(since=f"{self.manifest.closed_before:.0f}")
        sources: Sequence[ParsedFile] = ()
        if (wanted or paths is None) and (read := self._parse(logs, wanted, records, assumed)):
            delivery, sources = self._merge(read, records, delivery), read.taker.sources
        elif self.manifest.days:
            self.manifest = replace(self.manifest, keys=self._keys)
        self._note(wanted, sources, records)
        self._remember({file.name: records[file.name] for file in files if not file.spool}, found)
        spans = {name: span for name, each in records.items() if (span := each.span)}
        spans |= {f"{s.number}": (s.first, s.last) for s in sources if s.rows and not s.file}
        return replace(delivery, spans=spans, days=self._days_in(spans.values()))

    def _record_of(self, file: LogFile) -> LogRecord:
        """Return the record of a file that is as it was when last read, or else a blank one."""
        size, changed, known = file.size, file.changed, self._records.get(file.name)
        if known and (known.size, known.changed) == (size, changed) and not file.spool:
            return known
        return LogRecord(file.name, size, changed, -1)

    def _parse(
        self,
        logs: Logs,
        files: Sequence[LogFile],
        records: Mapping[str, LogRecord],
        assumed: AuctionType,
    ) -> RowsRead[Intake] | None:
        by_name = {file.name: file for file in files}
        numbers = {name: records[name].number for name in by_name if records[name].number >= 0}
        former = {name: self._stems.get(records[name].stem) for name in by_name}
        ends = {name: each.last_line for name, each in former.items() if each}

        def start(plan: LogPlan) -> Intake:
            return Intake(plan, Spool(self._budget), by_name, numbers, ends, self.manifest)

        read = read_rows(files or logs, self._parsing, self._keys, assumed, start)
        if read is not None:
            self._require_keys(read.taker)
        return read

    def _require_keys(self, taken: Intake) -> None:
        """Refuse a log whose newest auctions lack a key. Older ones may date from before it."""
        newest = max(range(len(taken.sources)), key=lambda at: taken.sources[at].last)
        last = max((day.last for day in self.manifest.days if not day.is_stray), default=-math.inf)
        is_new = taken.sources[newest].last > last
        keys = self._options.by if is_new else self._keys[len(self.manifest.keys) :]
        require_keys(taken.plan.files[newest], keys)

    def _merge(
        self, read: RowsRead[Intake], records: Mapping[str, LogRecord], delivery: Delivery
    ) -> Delivery:
        taken, before = read.taker, self.manifest
        sources = [each for each in taken.sources if each.rows]
        require_one_currency("the ledger", before.currency if before.days else None, read.currency)
        start = _date_joined_parts(sources)
        times = [time for each in sources for time in (each.first, each.last)]
        length = Calendar.day_length(min(times), max(times)) if times else None
        manifest = replace(
            before,
            keys=self._keys,
            day_length=before.day_length or length,
            has_clock=before.has_clock or any(each.has_clock for each in sources),
            logs_read=taken.logs_read,
            currency=read.currency or before.currency,
            facts=_joined_facts(before.facts, read.facts),
            findings=read.findings,
        )
        merge = Merge(
            self.folder, manifest, Spool(self._budget), *self._void(taken.sources, records)
        )
        closed = [each.number for each in sources if self._is_copy_of_closed(each, records)]
        for ids, rows in taken.in_ranges(manifest):
            merge.add(rows.filter(~pl.col("file").is_in(closed)).with_columns(start), ids)
        days = with_strays_marked(merge.days(), manifest.day_length or DAY, time.time())
        self.manifest = merge.manifest.with_days(days)
        late = {
            day: count
            for day, count in merge.late.items()
            if before.closed.get(day_text(day)) != f"{merge.late_sums[day] % 2**64:016x}"
        }
        return replace(
            delivery,
            files=list(dict.fromkeys(file.source.name for file in taken.plan.files)),
            new=merge.new,
            corrected=merge.corrected,
            repeated=merge.repeated,
            too_late=sum(late.values()),
            stats=replace(read.stats, repeated_auctions=merge.repeated),
            notices=(*read.notices, *late_notice(late), *_stray_notice(before.days, days)),
        )

    def _is_copy_of_closed(self, source: ParsedFile, records: Mapping[str, LogRecord]) -> bool:
        """Whether a file is one that was read before and has only closed days, now compressed."""
        old = self._stems.get(records[source.file].stem) if source.file else None
        if old is None or not old.is_before(self.manifest.closed_before):
            return False
        return (old.opening, old.closing) == (source.opening, source.closing)

    def _void(
        self, sources: Sequence[ParsedFile], records: Mapping[str, LogRecord]
    ) -> tuple[pl.Expr, list[LedgerDay]]:
        """Flag the stored rows to forget, and list the days that may have them.

        They are the rows of files that are read again under other options, and a last line that was
        cut short and has now been completed.
        """
        firsts, lines, olds = dict[int, float](), list[int](), list[LogRecord]()
        # A file's rows may be held under the name that it had before it was compressed or moved.
        present = {mark for each in sources if each.file for mark in records[each.file].marks}
        for gone in [each for name, each in self._records.items() if name not in records]:
            if gone.first is not None and gone.options != self._digest and present & gone.marks:
                firsts[intake.name_hash(gone.name)] = gone.first
                olds.append(gone)
                del self._records[gone.name]
        for source in (each for each in sources if each.file):
            own = records[source.file]
            if own.first is not None and own.options != self._digest:
                firsts[source.name_hash] = own.first
                olds.append(own)
            elif own.number < 0 and (old := self._stems.get(own.stem)) and source.completes(old):
                lines.append((old.number << LINE_BITS) + old.last_line)
                olds.append(old)
        place = pl.col("file").cast(pl.Int64) * 2**LINE_BITS + pl.col("line")
        void = place.is_in(lines) & pl.col("live")
        if firsts:  # An earlier file of the same name may have held other auctions, which stay.
            first = pl.col("name").replace_strict(firsts, default=math.inf, return_dtype=pl.Float64)
            void |= pl.col("start") >= first
        spans = [span for each in olds if (span := each.span)]
        days = self.manifest.days
        return void, [d for d in days if any(a <= d.last + DAY and d.start <= b for a, b in spans)]

    def _note(
        self, files: Sequence[LogFile], sources: Sequence[ParsedFile], records: dict[str, LogRecord]
    ) -> None:
        """Update the records of the files that were parsed, including those that were empty."""
        for name in (file.name for file in files):
            records[name] = replace(records[name], options=self._digest, keys=len(self._keys))
        for name, group in groupby(sources, attrgetter("file")):
            own = list(group)
            if name and (full := [each for each in own if each.rows]):
                records[name] = replace(
                    records[name],
                    number=own[0].number,
                    first=float(min(each.first for each in full)),
                    last=float(max(each.last for each in full)),
                    opening=full[0].opening,
                    closing=full[-1].closing,
                    last_line=full[-1].last_line,
                )

    def _remember(self, records: Mapping[str, LogRecord], found: Sequence[LogFile]) -> None:
        """Store the records of the named files, and of any others whose days are still open."""
        now, manifest = time.time(), self.manifest
        changes = [changed for file in found if not file.spool and (changed := file.changed) < now]
        manifest = replace(manifest, newest_change=max([*changes, manifest.newest_change or 0.0]))
        if any(self._records.get(name) != each for name, each in records.items()):
            kept = {
                n: r for n, r in self._records.items() if not r.is_before(manifest.closed_before)
            }
            self.manifest = intake.with_records(self.folder, manifest, kept | dict(records))

    def _days_in(self, spans: Iterable[TimeSpan]) -> tuple[float, ...]:
        length = self.manifest.day_length or DAY
        ends = {(first // length * length, last // length * length) for first, last in spans}
        inside = (d.start for d in self.manifest.days if any(a < d.start < b for a, b in ends))
        return tuple(sorted({*inside, *(day for pair in ends for day in pair)}))


def _date_joined_parts(sources: Sequence[ParsedFile]) -> pl.Expr:
    """Date each part of a joined file that has no times on the day before the part that follows.

    The file's own date is that of the joining, at which a closed day would count again. Return the
    rows' `start`.
    """
    start = pl.col("start")
    for later, part in pairwise(reversed(sources)):
        is_joined = part.name_hash == later.name_hash != 0 and later.first < part.first
        if is_joined and part.clock > Dating.DATE and is_moment(later.first):
            part.first = part.last = (later.first // DAY - 1) * DAY
            start = pl.when(file=part.number).then(part.first).otherwise(start)
    return start.alias("start")


def _joined_facts(old: LogFacts | None, new: LogFacts) -> LogFacts:
    """Return the facts of the newest files, with the columns that only older ones had."""
    if old is None:
        return new
    names = (each.name for each in fields(LogFacts) if each.name.endswith(("_column", "_columns")))
    kept = {name: getattr(old, name) for name in names if not getattr(new, name)}
    kept.pop("auction_columns", None)
    return replace(
        new, **kept, has_guessed_floor=(new if new.has_floors else old).has_guessed_floor
    )


def late_notice(late: Mapping[float, int]) -> list[Notice]:
    days = first_few([day_text(day) for day in sorted(late)])
    message = (
        f"{counted(sum(late.values()), 'auction')} of {days} came after the ledger had closed "
        f"{'that day' if len(late) == 1 else 'those days'}, and so changed nothing."
    )
    return [Notice(Code.TOO_LATE, message)] if late else []


def _stray_notice(before: Sequence[LedgerDay], after: Sequence[LedgerDay]) -> list[Notice]:
    known = {(day.start, day.digest) for day in before if day.is_stray}
    if not (strays := [d for d in after if d.is_stray and (d.start, d.digest) not in known]):
        return []
    message = (
        f"Set aside {counted(sum(day.auctions for day in strays), 'auction')} dated "
        f"{first_few([day_text(day.start) for day in strays])}, far from the rest of the log. They "
        "will count if the log reaches that date. Check the clock of whatever wrote them."
    )
    return [Notice(Code.STRAY_DAY, message)]
