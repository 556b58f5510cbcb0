"""A log whose auctions lie on Spark's executors."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, Generic, TypeVar

from reservekit.core.errors import ReservekitError
from reservekit.logs.engines.spark.clusters.cluster import Cluster, Parts, Work
from reservekit.logs.engines.spark.failures import errors_as_values, errors_raised
from reservekit.logs.engines.spark.labels import log_changed
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

T = TypeVar("T")

FAN_IN = 32
_MERGED_AT_ONCE = 8


@dataclass(frozen=True)
class _Partial(Generic[T]):
    """The result for some of the log, and how many auctions went into it."""

    value: T
    auctions: int


class SparkLog(AuctionLog):
    """`batches` holds `auctions` auctions, and `codebook` a broadcast."""

    def __init__(self, cluster: Cluster, batches: Parts, codebook: Any, auctions: int) -> None:
        self.names = codebook.value.names
        self._cluster, self._batches, self._codebook = cluster, batches, codebook
        self._auctions = auctions

    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        """A tree of merges. Its shape is fixed, so that no sum depends on which task is first."""
        level = self._batches
        work: Work = partial(_measure_partition, measure, merge, self._codebook)
        while level.size > FAN_IN:
            upwards = partial(_to_parents, FAN_IN, work)
            level = self._cluster.shuffle(level, upwards, math.ceil(level.size / FAN_IN))
            work = partial(_merge_children, merge)
        parts = errors_raised(part for _, part in self._cluster.run(level, work))
        whole = next(_merged(merge, parts), None)
        # Spark rebuilds a lost partition from the files, whatever they hold by then.
        if whole is None or whole.auctions != self._auctions:
            raise log_changed()
        return whole.value


_Numbered = tuple[int, _Partial[T] | ReservekitError]


def _measure_partition(
    measure: Callable[[Auctions], T],
    merge: Callable[[list[T]], T],
    codebook: Any,
    number: int,
    stored: Iterable[object],
) -> Iterator[_Numbered[T]]:
    parts = (
        _Partial(measure(batch.renamed(codebook.value.names)), len(batch))
        for batch in errors_raised(stored)
        if isinstance(batch, Auctions)
    )
    return ((number, part) for part in errors_as_values(_merged(merge, parts)))


def _to_parents(
    fan_in: int, work: Work, number: int, items: Iterator[Any]
) -> Iterator[tuple[int, object]]:
    return ((number // fan_in, result) for result in work(number, items))


def _merge_children(
    merge: Callable[[list[T]], T], number: int, children: Iterable[_Numbered[T]]
) -> Iterator[_Numbered[T]]:
    parts = errors_raised(part for _, part in sorted(children, key=itemgetter(0)))
    return ((number, part) for part in errors_as_values(_merged(merge, parts)))


def _merged(merge: Callable[[list[T]], T], parts: Iterable[_Partial[T]]) -> Iterator[_Partial[T]]:
    """One result for all the parts, or none if there are none."""
    values: list[T] = []
    auctions = 0
    for part in parts:
        if len(values) == _MERGED_AT_ONCE:
            values = [merge(values)]
        values.append(part.value)
        auctions += part.auctions
    if values:
        yield _Partial(merge(values), auctions)
