"""Runs a calculation on each day of a log, with the days sharing their passes over the auctions.

A day's calculation is a generator. It yields a `Pass` whenever it needs sums over its auctions, and
is sent the result, or None if the day has no auctions. It never sees another day's auctions, so
they cannot change its answer.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from reservekit.core.arrays import order_by, run_starts
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import Calendar
from reservekit.market.log import AuctionLog

T = TypeVar("T")


def _added(parts: list[Any]) -> list[Any]:
    return [sum(each[1:], each[0]) for each in zip(*parts, strict=True)]


@dataclass(frozen=True)
class Pass:
    """The two functions of `AuctionLog.fold`. By default, sequences of arrays are added up."""

    measure: Callable[[Auctions], Any]
    merge: Callable[[list[Any]], Any] = _added


Passes = Generator[Pass, Any, T]


def calendar_of(log: AuctionLog) -> Calendar | None:
    return log.calendar if log.has_times else None


def split_by_day(batch: Auctions, calendar: Calendar | None) -> Iterator[tuple[int, Auctions]]:
    """Yield each day's index in the calendar with its part of a batch. No calendar is one day."""
    if not len(batch):
        return
    if calendar is None or len(calendar) == 1:
        yield 0, batch
        return
    if (day := calendar.day(batch)).min() == day.max():
        yield int(day[0]), batch
        return
    order = order_by(day)
    for rows in np.split(order, run_starts(day[order])[1:]):
        yield int(day[rows[0]]), batch.take(rows)


def run_by_day(log: AuctionLog, days: Sequence[Passes[T]]) -> list[T]:
    """Run one calculation for each day of the log's calendar, and return their results."""
    calendar, results = calendar_of(log), {}
    answers: dict[int, Any] = dict.fromkeys(range(len(days)))
    while answers:
        asked = {}
        for at, answer in answers.items():
            try:
                asked[at] = days[at].send(answer)
            except StopIteration as finished:
                results[at] = finished.value
        found = (
            log.fold(partial(_measure, asked, calendar), partial(_merge, asked)) if asked else {}
        )
        answers = {at: found.get(at) for at in asked}
    return [results[at] for at in range(len(days))]


def _measure(asked: dict[int, Pass], calendar: Calendar | None, batch: Auctions) -> dict[int, Any]:
    return {at: asked[at].measure(own) for at, own in split_by_day(batch, calendar) if at in asked}


def _merge(asked: dict[int, Pass], parts: list[dict[int, Any]]) -> dict[int, Any]:
    days = set().union(*parts)
    return {at: asked[at].merge([each[at] for each in parts if at in each]) for at in days}
