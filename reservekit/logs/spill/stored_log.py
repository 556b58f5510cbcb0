"""`StoredLog`, which holds a log's auctions in memory up to the budget, and the rest on disk."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import polars as pl

from reservekit.core.deferred_column import DeferredColumn
from reservekit.core.system import map_in_order
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.scratch import ScratchFile
from reservekit.market.auctions import Auctions, Names
from reservekit.market.log import AuctionLog

T = TypeVar("T")

_MERGED_AT_ONCE = 8
_LEAST_BYTES_PER_ROW = 6  # Small batches are joined up to this many bytes per row of a block.


class StoredLog(AuctionLog):
    """A log of auctions on one machine, which is built with `add` and finished with `close`."""

    def __init__(self, budget: Budget, has_floors: bool) -> None:
        self.memory_limit = budget.solver
        self.has_floors = has_floors
        self.workers = budget.workers
        self.added = 0
        self._budget = budget
        self._small: list[Auctions] = []
        self._small_bytes = 0
        self._batches: list[Auctions | Callable[[], Auctions]] = []  # Or a loader, if on disk.
        self._held_bytes = 0
        self._scratch = ScratchFile(budget.temp_dir)

    def add(self, auctions: Auctions) -> None:
        self.added += len(auctions)
        self._small.append(auctions)
        self._small_bytes += auctions.nbytes
        if self._small_bytes >= _LEAST_BYTES_PER_ROW * self._budget.block_rows:
            self.flush()

    def flush(self) -> None:
        """Merge newly added auctions into one batch, which goes to disk if memory is short."""
        if not self._small:
            return
        batch, self._small, self._small_bytes = Auctions.concat(self._small), [], 0
        if self._held_bytes + batch.nbytes <= self._budget.auctions:
            self._held_bytes += batch.nbytes
            self._batches.append(batch)
        else:
            self._batches.append(_written(self._scratch, batch))

    def close(self, names: Names) -> None:
        self.names = names
        self.change(lambda _, batch: batch.renamed(names))

    def change(self, function: Callable[[int, Auctions], Auctions]) -> None:
        """Replace each batch by `function(index, batch)`. Those on disk change when loaded."""
        self.flush()
        for number, batch in enumerate(self._batches):
            if isinstance(batch, Auctions):
                self._batches[number] = function(number, batch)
            else:
                self._batches[number] = partial(lambda n, load: function(n, load()), number, batch)

    def each(self, measure: Callable[[Auctions], T]) -> Iterator[T]:
        """Yield `measure(batch)` for each batch in order, computed on several threads."""
        self.flush()
        return map_in_order(
            lambda batch: measure(batch if isinstance(batch, Auctions) else batch()),
            self._batches,
            self.workers,
        )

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


def _written(scratch: ScratchFile, batch: Auctions) -> Callable[[], Auctions]:
    """Write a batch of auctions to a temporary file, and return a function that loads it."""
    if not isinstance(key := batch.logged_key, DeferredColumn):
        return partial(scratch.get, scratch.put(batch))
    # Text ids can be larger than all the rest and are seldom needed, so they are stored apart.
    fetch, rest = scratch.put(key.fetch), scratch.put(replace(batch, logged_key=pl.Series()))
    keys = DeferredColumn(lambda rows: scratch.get(fetch)(rows), len(key), 0)
    return lambda: replace(scratch.get(rest), logged_key=keys)
