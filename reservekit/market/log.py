"""The interface to a log of any size, which is processed one batch of auctions at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, run_starts
from reservekit.core.errors import InputError, MemoryLimitError
from reservekit.core.options import CURRENCY
from reservekit.market.auction_rule import AuctionRule, Outcome
from reservekit.market.auctions import Auctions, Names
from reservekit.market.calendar import Calendar, in_seconds
from reservekit.market.policies.policy import Auctioneer, Policy
from reservekit.market.random_floors import RandomFloors
from reservekit.market.rules.first_price import FIRST_PRICE
from reservekit.market.rules.second_price import SECOND_PRICE

T = TypeVar("T")


class AuctionLog(ABC):
    """A log of auctions, which may be in memory, on disk or spread over a cluster.

    `fold` is a map-reduce over batches, and works at any size. `collect` loads every auction at
    once. `workers` is how many threads other work may use. `rule` decides winners and payments.

    `has_values` means that the log says what each auction earns if unsold. With `has_units` and
    `has_times`, confidence intervals allow for auctions of one user or one day being alike. With
    `random_floors`, replays can estimate reserves that are lower than the logged floors.
    """

    names: Names
    memory_limit: float = math.inf
    has_floors: bool = True
    workers: int = 1
    rule: AuctionRule = SECOND_PRICE
    has_values: bool = False
    has_units: bool = False
    has_times: bool = False
    random_floors: RandomFloors | None = None

    @abstractmethod
    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        """Map and reduce: apply `measure` to each batch, and `merge` the results into one.

        Both functions may run on other threads or machines, so they must be pure and must not
        hold a log. `merge` is called on lists of any length, in no promised order. A batch may be
        empty, and there is at least one.
        """

    @property
    def first_price(self) -> bool:
        """Whether winners pay their bids. Use it only for advice and wording, not payments."""
        return self.rule == FIRST_PRICE

    def replay(self, policy: Policy, rule: AuctionRule | None = None) -> Auctioneer:
        """Return a function that replays a batch under a policy. `rule` overrides the log's."""
        run, floors = policy.bind(self.names, rule or self.rule), self.random_floors

        def replay(batch: Auctions) -> Outcome:
            outcome = run(batch) if floors is None else floors.unfloored(run(batch), batch.segment)
            return replace(outcome, unsold=batch.logged_value)

        return replay

    def where(self, keep: Callable[[Auctions], Flags]) -> "AuctionLog":
        return _Changed(self, lambda batch: batch.take(keep(batch)))

    def where_between(
        self, value: Callable[[Auctions], Ints | Floats], first: float, end: float
    ) -> "AuctionLog":
        """A view of the log with the auctions whose `value` is at least `first` and under `end`."""
        return self.where(lambda batch: ((own := value(batch)) >= first) & (own < end))

    def during(self, since: float, until: float) -> "AuctionLog":
        """A view of the log from `since` up to `until`. Its `calendar` has only those days."""

        def inside(batch: Auctions) -> Auctions:
            times = in_seconds(batch.all_times)
            return batch.take((times >= since) & (times < until))

        return _Changed(self, inside, shares_days=False)

    def with_times(self, times: Callable[[Auctions], Floats]) -> "AuctionLog":
        """A view of the log with new auction times, and a `calendar` of the new days."""
        return _Changed(self, lambda batch: replace(batch, time=times(batch)), shares_days=False)

    def with_seller_value(self, seller_value: float) -> "AuctionLog":
        """A view of the log in which an unsold auction earns `seller_value` by default."""
        log = _Changed(self, lambda b: replace(b, logged_value=b.unsold_value(seller_value)))
        log.has_values = True
        return log

    def with_random_floors(self, floors: RandomFloors) -> "AuctionLog":
        """A view of the log whose replays treat its floors as randomly assigned."""
        log = _Changed(self, lambda batch: batch)
        log.random_floors = floors
        return log

    def total(self, measure: Callable[[Auctions], Any]) -> Any:
        """The sum over all batches of the number or array that `measure` returns."""
        return self.fold(measure, lambda parts: sum(parts))

    @cached_property
    def segment_sizes(self) -> Ints:
        """How many auctions each segment has."""
        count = self.names.segment_count
        return self.total(lambda batch: np.bincount(batch.segment, minlength=count))

    @property
    def count(self) -> int:
        return int(self.segment_sizes.sum())

    @cached_property
    def time_span(self) -> tuple[float, float]:
        """The earliest and the latest auction time. The log must have times."""

        def ends(batch: Auctions) -> Floats:
            times = batch.all_times
            return np.array([times.min(), times.max()]) if len(times) else times

        found = self.fold(ends, np.concatenate)
        return float(found.min()), float(found.max())

    @cached_property
    def calendar(self) -> Calendar:
        """The days on which the log has auctions."""
        length = Calendar.day_length(*self.time_span)

        def days_of(batch: Auctions) -> Floats:
            days = np.floor(batch.all_times / length)
            return np.unique(days[run_starts(days)])

        return Calendar(length, self.fold(days_of, lambda days: np.unique(np.concatenate(days))))

    @cached_property
    def lowest_floors(self) -> Floats:
        """Each segment's lowest logged floor, followed by the lowest in the whole log."""
        if not self.has_floors:
            return np.zeros(self.names.segment_count + 1)
        return self._lowest(lambda batch: batch.logged_floor)

    @cached_property
    def lowest_values(self) -> Floats:
        """The least that an unsold auction earns in each segment, and last in the whole log."""
        return self._lowest(lambda batch: batch.logged_value)

    def _lowest(self, prices: Callable[[Auctions], Floats | None]) -> Floats:
        count = self.names.segment_count
        return with_overall_lowest(self.lowest_by(lambda batch: batch.segment, count, prices))

    def lowest_by(
        self,
        group: Callable[[Auctions], Ints],
        groups: int,
        prices: Callable[[Auctions], Floats | None],
    ) -> Floats:
        """The minimum of `prices` in each group of auctions, or infinity where there is none."""

        def lowest(batch: Auctions) -> Floats:
            found = np.full(groups, np.inf)
            if (own := prices(batch)) is not None:
                np.minimum.at(found, group(batch), own)
            return found

        return self.fold(lowest, np.minimum.reduce)

    def collect(self, overhead: float = 3.0) -> Auctions:
        """Load every auction into one batch, sorted by segment and by a hash of the auction id.

        `overhead` is the caller's peak memory as a multiple of the auctions' own size. Work that
        would exceed the memory limit is refused here, before it starts.
        """
        self.require_memory(overhead * self.total(lambda batch: batch.nbytes), "this solver")
        batches = self.fold(lambda batch: [batch], lambda lists: [b for bs in lists for b in bs])
        return Auctions.concat(batches).in_canonical_order()

    def require_memory(self, needed: float, work: str) -> None:
        check_memory(needed, self.memory_limit, work)


def check_memory(needed: float, limit: float, work: str) -> None:
    """Raise `MemoryLimitError`, with advice, if the work needs more bytes than the limit."""
    if needed > limit:
        share = float(f"{0.8 * limit / needed:.1g}")
        raise MemoryLimitError(
            f"{work} needs about {needed / 1e6:,.0f} MB, and --memory-limit leaves it "
            f"{limit / 1e6:,.0f} MB",
            f"Fit on part of the auctions with --sample {share:g}, or raise --memory-limit.",
        )


def with_overall_lowest(by_segment: Floats) -> Floats:
    """Append the overall minimum to the segments' lowest prices, and turn infinities into 0."""
    lowest = np.append(by_segment, by_segment.min())
    return np.where(np.isfinite(lowest), lowest, 0.0)


class MemoryLog(AuctionLog):
    """A log that consists of one batch of auctions in memory."""

    def __init__(self, auctions: Auctions) -> None:
        self.names = auctions.names
        self._auctions = auctions

    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        return merge([measure(self._auctions)])


class _Changed(AuctionLog):
    """A view of another log, which applies `change` to each batch as it is read."""

    def __init__(
        self, whole: AuctionLog, change: Callable[[Auctions], Auctions], shares_days: bool = True
    ) -> None:
        for setting in AuctionLog.__annotations__:
            setattr(self, setting, getattr(whole, setting))
        self._whole = whole
        self._change = change
        self._shares_days = shares_days

    @cached_property
    def calendar(self) -> Calendar:
        return self._whole.calendar if self._shares_days else super().calendar

    def fold(self, measure: Callable[[Auctions], T], merge: Callable[[list[T]], T]) -> T:
        change = self._change
        return self._whole.fold(lambda batch: measure(change(batch)), merge)


def is_currency(text: str | None) -> bool:
    """Whether the text is three letters, as `EUR` is. An ambiguous sign such as `kr` is not."""
    return text is not None and CURRENCY.holds(text)


def changes_currency(scale: float) -> bool:
    """Whether a multiplier of prices may be an exchange rate, since it is no power of ten."""
    return not math.isclose(scale, 10.0 ** round(math.log10(scale)), rel_tol=1e-9)


def require_one_currency(name: str, own: str | None, logged: str | None) -> None:
    """Refuse a table or experiment whose reserves are not in the currency of the bids."""
    if is_currency(own) and is_currency(logged) and own != logged:
        raise InputError(
            f"{name} is in {own}, and the log is in {logged}",
            f"Convert the log with --to-currency {own} --rate {logged}=X, where X is what one "
            f"{logged} is worth in {own}.",
        )
