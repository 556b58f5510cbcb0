"""Presents a file of nested records, such as an ad server's events, as flat rows of bids."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

from reservekit.logs.formats.block import Block, Fault
from reservekit.logs.formats.nested.late_keys import SchemalessSource
from reservekit.logs.formats.nested.paths import Record, RecordBatch, records_in
from reservekit.logs.formats.source import RecordTasks, Request, Source, Task

_HEAD_ROWS = 2**16
_RECORDS_SEARCHED = 1_000
_RECORDS_LINKED = 300
_MISSHAPEN = (AttributeError, LookupError, TypeError, ValueError, RecursionError)

Links = Mapping[object, Record]  # What some records of a file say about others, such as late wins.


class NotARecordError(ValueError):
    """Raised for a record that cannot be flattened. Its arguments are the cause and the remedy."""


@dataclass(frozen=True)
class RecordView:
    """Describes how to flatten one kind of nested record into rows."""

    kind: str  # For errors, such as "a Prebid.js event".
    columns: tuple[str, ...]  # Every row has these. It may also have the record's other keys.
    flatten: Callable[[Record, Links], list[Record]]
    deferred: frozenset[str] = frozenset()  # Left undecoded, for `flatten` to decode if needed.
    if_empty: str = "Check that it holds auctions, and --preset."
    # If this finds links in a file's first records, an extra pass gathers all the file's links.
    links: Callable[[Record], Links | None] | None = None


@dataclass(kw_only=True)
class ViewSource(SchemalessSource):
    """A source whose rows are made by flattening the nested records of another source."""

    inner: Source
    view: RecordView
    is_linked: bool = False  # Whether reading starts with a pass that gathers the `links`.
    links: Links = field(default_factory=dict)

    @staticmethod
    def of(inner: Source, view: RecordView) -> "ViewSource":
        if isinstance(inner, SchemalessSource):
            inner = replace(inner, watch=None)
        source = ViewSource(
            name=inner.name,
            own_columns=list(view.columns),
            size=inner.size,
            partition=inner.partition,
            dialect=inner.dialect,
            unit=inner.unit,
            inner=inner,
            view=view,
        )
        batches = (records_in(task.parse()) for task in source.records(_HEAD_ROWS))
        if view.links is not None:
            first = islice(source._links(_HEAD_ROWS), _RECORDS_LINKED)
            source.is_linked = any(links is not None for links in first)
        return source.with_keys_of(next(filter(None, batches), [])[:_RECORDS_SEARCHED], None)

    @property
    def stored(self) -> Source:
        return self.inner

    def over(self, stored: Source) -> Source:
        return replace(self, inner=stored, size=stored.size)

    def records(self, rows: int, deferred: Collection[str] = ()) -> RecordTasks:
        tasks = self.inner.records(rows, self.view.deferred)
        return (task.then(partial(map, self._flattened)) for task in tasks)

    def _first_block(self, request: Request) -> Block | None:
        """Return the first rows, without scanning the file for records that refer to others."""
        return SchemalessSource._first_block(replace(self, is_linked=False), request)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        found = filter(None, self._links(request.rows)) if self.is_linked else ()
        linked = replace(self, links={key: link for each in found for key, link in each.items()})
        return SchemalessSource._tasks(linked, request)

    def _links(self, rows: int) -> Iterator[Links | None]:
        """Yield what each record says about other auctions, as when a cached bid wins."""
        assert self.view.links is not None
        for task in self.inner.records(rows, self.view.deferred):
            for record in (record for batch in task.parse() for record in batch.records):
                try:
                    yield self.view.links(record)
                except _MISSHAPEN:
                    yield None

    def _flattened(self, batch: RecordBatch) -> RecordBatch:
        flat = RecordBatch(faults=list(batch.faults))
        for record, line in zip(batch.records, batch.lines, strict=True):
            try:
                own = self.view.flatten(record, self.links)
            except NotARecordError as error:
                flat.faults.append(Fault(line, *error.args))
            except _MISSHAPEN:
                cause = f"not {self.view.kind}: one of its parts is of the wrong type"
                flat.faults.append(Fault(line, cause, "Mend the record, or check --preset."))
            else:
                flat.records.extend(own)
                flat.lines.extend([line] * len(own))
        return flat
