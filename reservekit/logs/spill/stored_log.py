"""The reduced auctions of a log: in memory as far as the budget goes, and on disk beyond it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import polars as pl

from reservekit.core.deferred_column import DeferredColumn, RowSelection
from reservekit.core.workers import map_in_order
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.scratch import Offsets, ScratchFile
from reservekit.market.auctions import Auctions, Names
from reservekit.market.log import AuctionLog

T = TypeVar("T")

_MERGED_AT_ONCE = 8
_LEAST_BYTES_A_ROW = 6
"""Batches that are smaller, for each row of a block, are joined."""


@dataclass
class _OnDisk:
    """A batch, and the changes to make each time that it is loaded."""

    scratch: ScratchFile
    ticket: Offsets
    text_keys: DeferredColumn | None
    changes: list[Callable[[int, Auctions], Auctions]] = field(default_factory=list)

    @staticmethod
    def of(scratch: ScratchFile, batch: Auctions) -> "_OnDisk":
        """Text keys may outweigh all the rest and are seldom wanted, so they lie apart."""
        if not isinstance(key := batch.logged_key, DeferredColumn):
            return _OnDisk(scratch, scratch.put(batch), None)
        late = DeferredColumn(partial(_keys_on_disk, scratch, scratch.put(key.fetch)), len(key), 0)
        return _OnDisk(scratch, scratch.put(replace(batch, logged_key=pl.Series())), late)

    def load(self, number: int) -> Auctions:
        batch: Auctions = self.scratch.get(self.ticket)
        if self.text_keys is not None:
            batch = replace(batch, logged_key=self.text_keys)
        for function in self.changes:
            batch = function(number, batch)
        return batch


def _keys_on_disk(scratch: ScratchFile, ticket: Offsets, rows: RowSelection) -> pl.Series:
    return scratch.get(ticket)(rows)


class StoredLog(AuctionLog):
    """Batches are added one by one, and then `close` gives them their names."""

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
        self._scratch: ScratchFile | None = None

    def add(self, auctions: Auctions) -> None:
        self.added += len(auctions)
        self._small.append(auctions)
        self._small_bytes += auctions.nbytes
        if self._small_bytes >= _LEAST_BYTES_A_ROW * self._budget.block_rows:
            self.flush()

    def flush(self) -> None:
        if not self._small:
            return
        batch, self._small, self._small_bytes = Auctions.concat(self._small), [], 0
        if self._held_bytes + batch.nbytes <= self._budget.auctions:
            self._held_bytes += batch.nbytes
            self._batches.append(batch)
        else:
            self._scratch = self._scratch or ScratchFile(self._budget.temp_dir)
            self._batches.append(_OnDisk.of(self._scratch, batch))

    def close(self, names: Names) -> None:
        self.flush()
        self.names = names
        self.change(lambda _, batch: batch.renamed(names))

    def change(self, function: Callable[[int, Auctions], Auctions]) -> None:
        """Replace each batch with a function of its number and itself."""
        self.flush()
        for number, batch in enumerate(self._batches):
            if isinstance(batch, Auctions):
                self._batches[number] = function(number, batch)
            else:
                batch.changes.append(function)

    def each(self, measure: Callable[[Auctions], T]) -> Iterator[T]:
        """The measure of each batch, in order."""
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
