"""`StoredLog`, which holds a log's auctions in memory up to the budget, and the rest on disk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import polars as pl

from reservekit.core.deferred_column import DeferredColumn
from reservekit.core.system import map_in_order
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.scratch import Offsets, ScratchFile
from reservekit.market.auctions import Auctions, Names
from reservekit.market.log import AuctionLog

T = TypeVar("T")

_MERGED_AT_ONCE = 8
_LEAST_BYTES_PER_ROW = 6  # A batch is joined to the next until it has this much per block row.


@dataclass
class _OnDisk:
    """A batch of auctions in a temporary file, and the changes to apply whenever it is loaded."""

    scratch: ScratchFile
    offsets: Offsets
    text_keys: DeferredColumn | None
    changes: list[Callable[[int, Auctions], Auctions]] = field(default_factory=list)

    @staticmethod
    def of(scratch: ScratchFile, batch: Auctions) -> "_OnDisk":
        # Text ids can be larger than all the rest and are seldom needed, so they are stored apart.
        if not isinstance(key := batch.logged_key, DeferredColumn):
            return _OnDisk(scratch, scratch.put(batch), None)
        fetch = scratch.put(key.fetch)
        keys = DeferredColumn(lambda rows: scratch.get(fetch)(rows), len(key), 0)
        return _OnDisk(scratch, scratch.put(replace(batch, logged_key=pl.Series())), keys)

    def load(self, number: int) -> Auctions:
        batch: Auctions = self.scratch.get(self.offsets)
        if self.text_keys is not None:
            batch = replace(batch, logged_key=self.text_keys)
        for function in self.changes:
            batch = function(number, batch)
        return batch


class StoredLog(AuctionLog):
    """A log on one machine. `add` its batches, then `close` it with its segments and bidders."""

    def __init__(self, budget: Budget, has_floors: bool) -> None:
        self.memory_limit = budget.solver
        self.has_floors = has_floors
        self.workers = budget.workers
        self.added = 0
        self._budget = budget
        self._small: list[Auctions] = []
        self._small_bytes = 0
        self._batches: list[Auctions | _OnDisk] = []
        self._held_bytes = 0
        self._scratch = ScratchFile(budget.temp_dir)

    def add(self, auctions: Auctions) -> None:
        self.added += len(auctions)
        self._small.append(auctions)
        self._small_bytes += auctions.nbytes
        if self._small_bytes >= _LEAST_BYTES_PER_ROW * self._budget.block_rows:
            self.flush()

    def flush(self) -> None:
        if not self._small:
            return
        batch, self._small, self._small_bytes = Auctions.concat(self._small), [], 0
        if self._held_bytes + batch.nbytes <= self._budget.auctions:
            self._held_bytes += batch.nbytes
            self._batches.append(batch)
        else:
            self._batches.append(_OnDisk.of(self._scratch, batch))

    def close(self, names: Names) -> None:
        self.names = names
        self.change(lambda _, batch: batch.renamed(names))

    def change(self, function: Callable[[int, Auctions], Auctions]) -> None:
        """Replace each batch with `function(number, batch)`. One on disk changes when loaded."""
        self.flush()
        for number, batch in enumerate(self._batches):
            if isinstance(batch, Auctions):
                self._batches[number] = function(number, batch)
            else:
                batch.changes.append(function)

    def each(self, measure: Callable[[Auctions], T]) -> Iterator[T]:
        """Yield `measure(batch)` for each batch in order, computed on several threads."""
        self.flush()
        numbers = range(len(self._batches))
        return map_in_order(lambda number: measure(self._load(number)), numbers, self.workers)

    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        levels: list[list[T]] = []
        for result in self.each(measure):
            for level in levels:
                level.append(result)
                if len(level) < _MERGED_AT_ONCE:
                    break
                result = merge(level[:])
                level.clear()
            else:
                levels.append([result])
        return merge([result for level in levels for result in level])

    def _load(self, number: int) -> Auctions:
        batch = self._batches[number]
        return batch if isinstance(batch, Auctions) else batch.load(number)
