"""`LedgerView`, which turns some of a ledger's rows into the auctions that a command reads."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, mix_bits, run_numbers, run_starts, unmix_bits
from reservekit.core.errors import (
    EmptyLogError,
    MissingColumnError,
    first_few,
    quoted,
    require,
)
from reservekit.core.system import map_in_order
from reservekit.live.ledger.days import Day, DayFile
from reservekit.live.ledger.rows import OPTIONAL_COLUMNS, Clock, conformed
from reservekit.logs.facts import LogFacts
from reservekit.logs.loose_rows import USER_HASHES
from reservekit.logs.meaning import price_rule, repeats_finding
from reservekit.logs.options import NONE, AuctionType, LogOptions, Period
from reservekit.logs.parse.column_names import folded
from reservekit.logs.parse.keys import encode, encode_rows
from reservekit.logs.plan.period import empty_period_error
from reservekit.logs.reader import KeptAuctions, Reading
from reservekit.logs.reduce.catalog import Catalog
from reservekit.logs.reduce.top_bids import content_digests, ranked_bids
from reservekit.logs.rows.check import Rows
from reservekit.logs.rows.eligibility import as_replayed
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auction_rule import rule_named
from reservekit.market.auctions import ANY, UNNAMED, Auctions, Names
from reservekit.market.policies.policy import Needs

if TYPE_CHECKING:
    from reservekit.live.ledger.ledger import Ledger

_KEY_NAME = "the auction with the hash"


@dataclass(frozen=True, eq=False, repr=False)
class LedgerView(KeptAuctions):
    """Some of a ledger's auctions. `Ledger.view` makes one, and explains the fields."""

    ledger: "Ledger"
    days: Sequence[Day]
    labels: Collection[str] | None = None
    deliveries: Collection[int] | None = None
    since: float = -math.inf
    until: float = math.inf

    @property
    def keys(self) -> Sequence[str]:
        return self.ledger.keys

    @property
    def paths(self) -> Sequence[str]:
        return self.ledger.last_delivery.paths or ["LOG"]

    def reading(self, options: LogOptions, needs: Needs, assumed: AuctionType) -> Reading:
        ledger, delivery = self.ledger, self.ledger.last_delivery
        if ledger.facts is None or not self.days:
            names = first_few(delivery.named) or "it is empty"
            raise EmptyLogError(
                f"the log has no auctions ({names})", "Check that the export finished."
            )
        period, days, worst = self._period(options.period)
        facts = _facts_of(ledger.facts, days, options, needs)
        builder = _Builder(self, facts, needs, self._key_columns(needs), period, worst)
        budget = Budget.of(options.memory_limit, options.temp_dir)
        log, catalog, bids, rules = (
            StoredLog(budget, facts.has_floors),
            Catalog(needs.by),
            0,
            Counter[str](),
        )
        files = [file for day in days for file in day.files]
        for built in filter(None, map_in_order(builder.auctions, files, budget.workers)):
            auctions, own_bids, own_rules, has_units = built
            log.add(catalog.adopt(auctions.names).auctions(auctions))
            bids, rules, log.has_units = (
                bids + own_bids,
                rules + own_rules,
                log.has_units or has_units,
            )
        if not log.added:
            raise empty_period_error(period)
        final = catalog.finish()
        log.has_units &= needs.served_floors or facts.has_replay_units
        log.change(
            lambda _, b, kept=log.has_units: final.auctions(b if kept else replace(b, unit=None))
        )  # type: ignore[misc]
        log.close(final.names)
        log.has_times = options.time_col != NONE and any(day.clock < Clock.NONE for day in days)
        stats = replace(delivery.stats, bids=bids, values=dict.fromkeys(facts.rule_columns, rules))
        rule = price_rule(facts, options, stats, log, assumed)
        log.rule = rule_named(rule.kind)
        return Reading(
            log=log,
            facts=facts,
            options=options,
            files=delivery.files or delivery.named,
            stats=stats,
            auctions_read=log.count,
            notices=delivery.notices,
            rule=rule,
            currency=ledger.currency,
            findings=(*repeats_finding(stats), *ledger.manifest.findings),
            period=period,
            skipped_files=delivery.skipped_files,
            has_all_bids=needs.all_bids,
        )

    def _period(self, asked: Period) -> tuple[Period, list[Day], Clock]:
        """Return the period in times, its days, and the worst kind of time that it takes."""
        days, worst = list(self.days), Clock.NONE
        if not asked.is_open and any(day.timed for day in days):
            # A file that only its modification time dates is probably older than the time column.
            days, worst = [day for day in days if day.clock <= Clock.PATH], Clock.PATH
        if ends := [day.last for day in days if day.first < asked.until]:
            asked = asked.ending_at(max(ends), self.ledger.day_length)
        period = Period(max(asked.since, self.since), min(asked.until, self.until))
        return (
            period,
            [day for day in days if not period.misses(day.first, day.last) and self._may_have(day)],
            worst,
        )

    def _may_have(self, day: Day) -> bool:
        return (self.labels is None or not set(day.labels).isdisjoint(self.labels)) and (
            self.deliveries is None or not day.deliveries.isdisjoint(self.deliveries)
        )

    def _key_columns(self, needs: Needs) -> list[str]:
        require(not needs.features, "a ledger holds no features", "Fit on the log's own files.")
        held = {folded(key): f"key {at}" for at, key in enumerate(self.keys)}
        for key in needs.by:
            if folded(key) not in held:
                raise MissingColumnError(
                    f"the ledger has no key {quoted(key)}", "Add the logs with it in --by.", key
                )
        return [held[folded(key)] for key in needs.by]


def _facts_of(facts: LogFacts, days: Sequence[Day], options: LogOptions, needs: Needs) -> LogFacts:
    """Return the facts of a log without the columns that these days lack or are not wanted."""
    require(
        not (needs.all_bids and facts.form == "top-two"),
        "the log has only the top two bids of each auction, and this needs them all",
        "Use a log of every bid. Single and lazy reserves work on the top two.",
    )
    require(
        facts.has_bidders or not needs.bidders,
        "the log names no bidders",
        "Name their column with --bidder-col.",
    )
    held = {name for day in days for name in day.columns}
    held -= {"floor"} if options.floor_col == NONE else set()
    held -= {"value"} if options.column_for("value_col") is None else set()
    lacking = {f"{name}_column": None for name in OPTIONAL_COLUMNS if name not in held}
    if not any(day.timed for day in days):
        lacking["time_column"] = None
    return replace(facts, **lacking, has_paid=all(day.has_paid for day in days))  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Builder:
    """Builds auctions from the ledger's files, as the reader builds them from a log's rows."""

    view: LedgerView
    facts: LogFacts
    needs: Needs
    keys: Sequence[str]
    period: Period
    worst: Clock

    def auctions(self, file: DayFile) -> tuple[Auctions, int, Counter[str], bool] | None:
        """Return a file's auctions, their bids, their auction types, and if any has a unit."""
        view, facts, needs = self.view, self.facts, self.needs
        start = pl.col("start")
        wanted = [pl.col("live"), start >= self.period.since, start < self.period.until]
        wanted.append(pl.col("clock") <= self.worst)
        if view.deliveries is not None:
            wanted.append(pl.col("delivery").is_in(list(view.deliveries)))
        rows = conformed(view.ledger.store.scan(file).filter(wanted).collect(), len(view.keys))
        if not len(rows):
            return None
        starts = run_starts(rows["auction"].to_numpy())
        auction = run_numbers(starts, len(rows))

        def newest(column: pl.Series) -> pl.Series:
            """Return each auction's last value that is not empty, which is from its newest file."""
            if column.null_count() == len(column):
                return column[: len(starts)]
            empty = column.is_nan() if column.dtype.is_float() else column.is_null()
            empty = (column == "") if column.name == "arm" else empty
            said, chosen = np.flatnonzero(~empty.fill_null(True).to_numpy()), starts.copy()
            chosen[auction[said]] = said
            return column.gather(chosen)

        cells = [
            (newest(rows[own]).fill_null(ANY).alias(n), None)
            for own, n in zip(self.keys, needs.by, strict=True)
        ]
        segment, segments = encode_rows(cells, len(starts))
        price = rows["price"].to_numpy()
        bidder, bidders = encode(rows["bidder"], None, np.flatnonzero(price == 0))
        if len(bidders) and bidders[0] == "":
            bidder, bidders = bidder + UNNAMED, bidders[1:]
        columns = {"segment": segment[auction], "bidder": bidder, "price": price}
        frame = pl.DataFrame(columns | {"time": rows["start"]} | self._prices(rows, price))
        if facts.weight_column:
            frame = frame.with_columns(weight=newest(rows["weight"]).fill_null(1.0).gather(auction))
        ids, sales = rows["id"].to_numpy()[starts], rows["sale"].to_numpy()[starts]
        has_pages = bool(facts.auction_columns) and bool(
            ((ids[1:] == ids[:-1]) & (sales[1:] != sales[:-1])).any()
        )
        digest = sales if has_pages else ids
        by_bid = (
            facts.has_guessed_floor
            and facts.form == "bids"
            and not (facts.preset_name or needs.served_floors)
        )
        key = pl.Series(_KEY_NAME, digest.view(np.int64))
        built = Rows(frame, Names(segments, bidders.alias("bidder")))
        auctions = replace(
            ranked_bids(built, starts, auction, key, needs, by_bid),
            digest=digest,
            delivery=rows["delivery"].to_numpy()[starts].astype(np.int32),
            logged_value=newest(rows["value"]).to_numpy() if facts.value_column else None,
            arm=newest(rows["arm"]).fill_null("") if facts.has_arms else None,
        )
        if not facts.auction_columns:
            auctions = _with_content_digests(auctions, facts.time_column is not None)
        units = newest(rows["unit"])
        unit, is_named = units.fill_null(0).to_numpy(), units.is_not_null().to_numpy()
        unit = np.where(unit < USER_HASHES, unmix_bits(unit), unit)
        auctions = replace(
            auctions, unit=np.where(is_named, unit, ids if has_pages else auctions.digest)
        )
        order = np.lexsort((auctions.second, auctions.top, auctions.all_times, auctions.digest))
        if view.labels is not None:
            order = order[
                newest(rows["arm"]).fill_null("").is_in(list(view.labels)).to_numpy()[order]
            ]
        bids = np.bincount(auction, (price > 0) + (rows["second"].fill_null(0).to_numpy() > 0) * 1)
        rules = (
            Counter(dict(rows["rule"].drop_nulls().value_counts().rows()))
            if facts.rule_columns
            else Counter[str]()
        )
        return (
            auctions.take(order),
            int(bids[order].sum()),
            rules,
            has_pages or bool(is_named.any()),
        )

    def _prices(self, rows: pl.DataFrame, price: Floats) -> dict[str, Floats | Ints]:
        """Return the rows' floors, standings and other prices, as served or for a replay."""
        facts = self.facts
        wanted = {"second": facts.form == "top-two" or rows["second"].null_count() < len(rows)}
        wanted |= {"floor": facts.has_floors, "paid": facts.paid_column is not None}
        columns = {name: rows[name].to_numpy() for name, is_wanted in wanted.items() if is_wanted}
        if "second" in columns:
            columns["second"] = np.nan_to_num(columns["second"])
        standing = rows["standing"].fill_null(0).to_numpy()
        if self.needs.served_floors:
            return columns | {"standing": standing}
        if not (facts.preset_name and facts.form == "bids"):
            return columns
        if facts.has_floors:
            columns["floor"], standing = as_replayed(price, columns["floor"], standing)
        return columns | {"standing": standing}


def _with_content_digests(auctions: Auctions, with_times: bool) -> Auctions:
    """Give auctions that have no ids distinct hashes of their content, as the reader does."""
    content = content_digests(auctions, with_times)
    arms = np.zeros(len(content)) if auctions.arm is None else encode(auctions.arm)[0]
    order, nth = np.lexsort((arms, content)), np.empty(len(content), np.uint64)
    starts = run_starts(content[order])
    nth[order] = np.arange(len(order)) - starts[run_numbers(starts, len(order))]
    return replace(auctions, digest=mix_bits(content + mix_bits(nth)))
