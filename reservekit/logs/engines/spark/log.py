"""A log whose auctions lie on Spark's executors."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, Generic, TypeVar

from reservekit.core.errors import ReservekitError
from reservekit.logs.engines.spark.cluster import Cluster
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
    """`batches` is a persisted RDD of `auctions` auctions, and `codebook` a broadcast."""

    def __init__(self, cluster: Cluster, batches: Any, codebook: Any, auctions: int) -> None:
        self.names = codebook.value.names
        self._cluster, self._batches, self._codebook = cluster, batches, codebook
        self._auctions = auctions

    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        """A tree of merges. Its shape is fixed, so that no sum depends on which task is first."""
        results = self._batches.mapPartitionsWithIndex(
            partial(_measure_partition, measure, merge, self._codebook)
        )
        while (count := results.getNumPartitions()) > FAN_IN:
            results = results.partitionBy(
                math.ceil(count / FAN_IN), partial(_parent, FAN_IN)
            ).mapPartitionsWithIndex(partial(_merge_children, merge))
        parts = errors_raised(part for _, part in self._cluster.run(results))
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


def _parent(fan_in: int, number: int) -> int:
    return number // fan_in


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
