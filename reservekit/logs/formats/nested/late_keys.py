"""Finds the columns of formats without a schema, even keys that first appear late in a file.

The first megabyte gives the columns. Later text is only searched for the keys that would change how
the log is read, which is much faster than listing the keys of every record.
"""

import json
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import polars as pl

from reservekit.core.errors import InputError
from reservekit.logs.formats.nested.paths import MOST_PATHS, Record, RecordBatch, block_of, paths_in
from reservekit.logs.formats.source import RecordSource, Request
from reservekit.logs.parse.column_names import folded

HEAD_BYTES = 2**20
_EXAMPLES = 500
_MOST_EXAMPLES = 5_000


class LateKeyError(InputError):
    """Raised when a JSON key that affects how a log is read first appears late in the file."""


@dataclass(kw_only=True)
class SchemalessSource(RecordSource):
    """A source without a schema, such as JSON, whose columns are the keys seen so far."""

    complete: bool = False
    watch: str | None = None  # A regex for the keys that would matter and have not been seen.
    late: list[Record] = field(default_factory=list)  # Examples of late keys, added to `head`.

    def with_keys_of(self, records: Sequence[Record], wanted: Collection[str] | None) -> Self:
        """Add the records' keys as columns. Nested keys are capped in number unless `wanted`."""
        keys = dict.fromkeys(self.own_columns) | {key: None for each in records for key in each}
        found, paths = paths_in(records), dict(self.paths)
        names = {folded(name) for name in wanted or ()}
        for name, path in found.items():
            if len(paths) < MOST_PATHS or folded(name) in names:
                paths.setdefault(name, path)
        return replace(self, own_columns=list(keys), paths=paths)

    def watching(self, names: Collection[str]) -> Self:
        """Return a copy that raises `LateKeyError` if one of these keys first appears later."""
        seen = {folded(step) for column in self.columns for step in self.path(column).steps}
        unseen = [name for name in names if folded(name) not in seen]
        return self if self.complete else replace(self, watch=_key_pattern(unseen))

    def check_keys(self, text: bytes) -> None:
        if self.watch is not None and _mentions(text, self.watch):
            raise LateKeyError(f"{self.name} has keys that its first megabyte lacks")

    def with_late_keys(self, wanted: Collection[str] | None = None) -> Self:
        found = replace(self, complete=True, watch=None)
        for task in () if self.complete else found.records(Request.rows):
            if wanted is not None and task.text is not None:
                seen = set(map(folded, found.columns))
                pattern = _key_pattern(name for name in wanted if folded(name) not in seen)
                if pattern is None or not _mentions(task.text, pattern):
                    continue
            records = [record for batch in task.parse() for record in batch.records]
            before, found = set(found.columns), found.with_keys_of(records, wanted)
            if new := {found.path(name).steps[0] for name in found.columns if name not in before}:
                examples = [each for each in records if not new.isdisjoint(each)]
                spread = examples[:: len(examples) // _EXAMPLES + 1]
                found.late = [*found.late, *spread][:_MOST_EXAMPLES]
        return found

    def head(self, columns: Sequence[str]) -> pl.DataFrame:
        first = super().head(columns)
        if not self.late:
            return first
        batch = RecordBatch(self.late, [0] * len(self.late))
        late = block_of([batch], self._wanted(Request(tuple(columns)))).frame
        return pl.concat([first, late], how="diagonal")


def _key_pattern(names: Iterable[str]) -> str | None:
    """Return a regex that finds any of these names as a JSON key, in any case or spacing."""

    def as_regex(letter: str) -> str:
        escaped = re.escape(json.dumps(letter)[1:-1])
        return re.escape(letter) if letter.isascii() else f"(?:{letter}|{escaped})"

    steps = {
        (folded(part), "[ _.,-]*" if "," in part else "[ _.-]?")
        for name in names
        for part in (name, name.rpartition(".")[2])
    }
    keys = [gap.join(map(as_regex, step)) for step, gap in sorted(steps) if step.isalnum()]
    return f'(?i)"[_@]?(?:{"|".join(keys)})" *:' if keys else None


def _mentions(text: bytes, pattern: str) -> bool:
    return bool(pl.Series([text.decode(errors="replace")]).str.contains(pattern).item())
