"""A source of flat rows over one of nested records, such as an ad server's events."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from reservekit.core.frozen import frozen
from reservekit.logs.formats.block import Fault
from reservekit.logs.formats.nested.late_keys import SchemalessSource
from reservekit.logs.formats.nested.objects import RecordBatch
from reservekit.logs.formats.nested.paths import Record
from reservekit.logs.formats.source import Source, Task

_HEAD_ROWS = 2**16
_RECORDS_SEARCHED = 1_000


class NotARecordError(ValueError):
    """A record that a view cannot flatten. Its arguments are the cause and the remedy."""


@frozen
class View:
    """`flatten` gives a record's rows, which have the `columns` and whatever else it held.

    `kind` says what a record is, after "not". The keys that are `deferred` reach no row as they
    are, and `flatten` reads them through `opened`. `if_empty` is the remedy if no record has rows.
    """

    kind: str
    columns: tuple[str, ...]
    flatten: Callable[[Record], list[Record]]
    deferred: frozenset[str] = frozenset()
    if_empty: str = "Check that it holds auctions, and --preset."


@dataclass(kw_only=True)
class ViewSource(SchemalessSource):
    inner: Source
    view: View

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
        return source.with_keys_of(next(filter(None, batches), [])[:_RECORDS_SEARCHED], None)

    @property
    def stored(self) -> Source:
        return self.inner

    def over(self, stored: Source) -> Source:
        return replace(self, inner=stored, size=stored.size)

    def records(self, rows: int) -> Iterator[Task[RecordBatch]]:
        return (task.then(RecordBatch.joined) for task in self.pieces(rows))

    def pieces(
        self, rows: int, deferred: Collection[str] = ()
    ) -> Iterator[Task[Iterable[RecordBatch]]]:
        tasks = self.inner.pieces(rows, self.view.deferred)
        return (task.then(lambda batches: map(self._flattened, batches)) for task in tasks)

    def _flattened(self, batch: RecordBatch) -> RecordBatch:
        rows: list[Record] = []
        lines, faults = [], list(batch.faults)
        for record, line in zip(batch.records, batch.lines, strict=True):
            try:
                own = self.view.flatten(record)
            except NotARecordError as error:
                faults.append(Fault(line, *error.args))
            except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
                cause = f"not {self.view.kind}: one of its parts is of the wrong type"
                faults.append(Fault(line, cause, "Mend the record, or check --preset."))
            else:
                rows += own
                lines += [line] * len(own)
        return RecordBatch(rows, lines, faults)
