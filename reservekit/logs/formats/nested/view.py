"""A source of flat rows over one of nested records, such as an ad server's events."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from reservekit.logs.formats.block import Block, Fault
from reservekit.logs.formats.nested.late_keys import SchemalessSource
from reservekit.logs.formats.nested.paths import Record, RecordBatch
from reservekit.logs.formats.source import Request, Source, Task

_HEAD_ROWS = 2**16
_RECORDS_SEARCHED = 1_000
_RECORDS_LINKED = 300
_MISSHAPEN = (AttributeError, LookupError, TypeError, ValueError, RecursionError)

Links = Mapping[object, Record]
"""What some records of a file say about others."""


class NotARecordError(ValueError):
    """A record that a view cannot flatten. Its arguments are the cause and the remedy."""


@dataclass(frozen=True)
class View:
    """`flatten` gives a record's rows, which have the `columns` and whatever else it held.

    `kind` says what a record is, after "not". The keys that are `deferred` reach no row as they
    are, and `flatten` reads them through `opened`. `if_empty` is the remedy if no record has rows.

    `links` gives what a record says about others, or None if it is of a kind that says nothing. If
    a file starts with records that do, all its links are gathered before its rows are made.
    """

    kind: str
    columns: tuple[str, ...]
    flatten: Callable[[Record, Links], list[Record]]
    deferred: frozenset[str] = frozenset()
    if_empty: str = "Check that it holds auctions, and --preset."
    links: Callable[[Record], Links | None] | None = None


@dataclass(kw_only=True)
class ViewSource(SchemalessSource):
    inner: Source
    view: View
    is_linked: bool = False

    @staticmethod
    def of(inner: Source, view: View) -> "ViewSource":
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
        batches = (task.parse().records for task in source.records(_HEAD_ROWS))
        if view.links is not None:
            first = islice(source._links(_HEAD_ROWS), _RECORDS_LINKED)
            source.is_linked = any(links is not None for links in first)
        return source.with_keys_of(next(filter(None, batches), [])[:_RECORDS_SEARCHED], None)

    @property
    def stored(self) -> Source:
        return self.inner

    def over(self, stored: Source) -> Source:
        return replace(self, inner=stored, size=stored.size)

    def records(self, rows: int) -> Iterator[Task[RecordBatch]]:
        return (task.then(RecordBatch.joined) for task in self._pieces(rows, {}))

    def _first_block(self, request: Request) -> Block | None:
        """A look at the first rows is not worth a pass for the links."""
        return SchemalessSource._first_block(replace(self, is_linked=False), request)

    def pieces(
        self, rows: int, deferred: Collection[str] = ()
    ) -> Iterator[Task[Iterable[RecordBatch]]]:
        found = filter(None, self._links(rows)) if self.is_linked else ()
        return self._pieces(rows, {key: link for links in found for key, link in links.items()})

    def _pieces(self, rows: int, links: Links) -> Iterator[Task[Iterable[RecordBatch]]]:
        tasks = self.inner.pieces(rows, self.view.deferred)
        return (task.then(partial(map, partial(self._flattened, links))) for task in tasks)

    def _links(self, rows: int) -> Iterator[Links | None]:
        """Each record's. One that is misshapen is reported when its rows are made."""
        assert self.view.links is not None
        for task in self.inner.pieces(rows, self.view.deferred):
            for record in (record for batch in task.parse() for record in batch.records):
                try:
                    yield self.view.links(record)
                except _MISSHAPEN:
                    yield None

    def _flattened(self, links: Links, batch: RecordBatch) -> RecordBatch:
        rows: list[Record] = []
        lines, faults = [], list(batch.faults)
        for record, line in zip(batch.records, batch.lines, strict=True):
            try:
                own = self.view.flatten(record, links)
            except NotARecordError as error:
                faults.append(Fault(line, *error.args))
            except _MISSHAPEN:
                cause = f"not {self.view.kind}: one of its parts is of the wrong type"
                faults.append(Fault(line, cause, "Mend the record, or check --preset."))
            else:
                rows += own
                lines += [line] * len(own)
        return RecordBatch(rows, lines, faults)
