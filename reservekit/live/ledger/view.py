"""`LedgerView`, which turns some of a ledger's rows into the auctions that a command reads."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from reservekit.core.arrays import mix_bits, run_numbers, run_starts, unmix_bits
from reservekit.core.errors import (
    EmptyLogError,
    MissingColumnError,
    first_few,
    quoted,
    require,
)
from reservekit.core.system import map_in_order
from reservekit.live.ledger.days import DayFile, LedgerDay
from reservekit.live.ledger.rows import OPTIONAL_COLUMNS, Dating, conformed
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
_COLUMNS: tuple[str, ...] = ("id", "sale", "auction", "start", "delivery", "unit", "bidder", "rule")
_COLUMNS += ("price", "second", "standing", *OPTIONAL_COLUMNS)


@dataclass(frozen=True, eq=False, repr=False)
class LedgerView(KeptAuctions):
    """Some of a ledger's auctions. `Ledger.view` makes one, and explains the fields."""

    ledger: "Ledger"
    days: Sequence[LedgerDay]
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
        budget, keys = Budget.of(options.memory_limit, options.temp_dir), self._key_columns(needs)
        wanted = pl.col("start").is_between(period.since, period.until, closed="left")
        wanted &= pl.col("live") & (pl.col("clock") <= worst)
        if self.deliveries is not None:
            wanted &= pl.col("delivery").is_in(list(self.deliveries))

        def load(file: DayFile) -> _Batch | None:
            scan = ledger.store.scan(file).filter(wanted)
            rows = conformed(scan, len(self.keys)).select(*_COLUMNS, *keys).collect()
            return _batch_of(rows, facts, needs, keys) if len(rows) else None

        log, catalog = StoredLog(budget, facts.has_floors), Catalog(needs.by)
        bids, rules, has_units = 0, Counter[str](), False
        files = [file for day in days for file in day.files]
        for batch in filter(None, map_in_order(load, files, budget.workers)):
            log.add(catalog.adopt(batch.auctions.names).auctions(batch.auctions))
            bids, has_units = bids + batch.bids, has_units or batch.has_units
            rules += batch.rules
        if not log.added:
            raise empty_period_error(period)
        final = catalog.finish()
        log.has_units = has_units = has_units and (needs.served_floors or facts.has_replay_units)
        log.change(lambda _, each: final.auctions(each if has_units else replace(each, unit=None)))
        log.close(final.names)
        log.has_times = options.time_col != NONE and any(day.clock < Dating.NONE for day in days)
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
            new_auctions=delivery.new,
        )

    def _period(self, asked: Period) -> tuple[Period, list[LedgerDay], Dating]:
        """Return the period in times, its days, and the worst kind of time that it takes."""
        days, worst = list(self.days), Dating.NONE
        if not asked.is_open and any(day.timed for day in days):
            # A file that only its modification time dates is probably older than the time column.
            days, worst = [day for day in days if day.clock <= Dating.PATH], Dating.PATH
        if ends := [day.last for day in days if day.first < asked.until]:
            asked = asked.ending_at(max(ends), self.ledger.day_length)
        period = Period(max(asked.since, self.since), min(asked.until, self.until))
        if self.deliveries is not None:
            days = [day for day in days if not day.deliveries.isdisjoint(self.deliveries)]
        return period, [day for day in days if not period.misses(day.first, day.last)], worst

    def _key_columns(self, needs: Needs) -> list[str]:
        require(not needs.features, "a ledger holds no features", "Fit on the log's own files.")
        held = {folded(key): f"key {at}" for at, key in enumerate(self.keys)}
        for key in needs.by:
            if folded(key) not in held:
                raise MissingColumnError(
                    f"the ledger has no key {quoted(key)}", "Add the logs with it in --by.", key
                )
        return [held[folded(key)] for key in needs.by]


def _facts_of(
    facts: LogFacts, days: Sequence[LedgerDay], options: LogOptions, needs: Needs
) -> LogFacts:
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

    def kept(role: str, column: str | None) -> str | None:
        return column if role in held else None

    return replace(
        facts,
        floor_column=kept("floor", facts.floor_column),
        arm_column=kept("arm", facts.arm_column),
        paid_column=kept("paid", facts.paid_column),
        value_column=kept("value", facts.value_column),
        weight_column=kept("weight", facts.weight_column),
        time_column=facts.time_column if any(day.timed for day in days) else None,
        has_paid=all(day.has_paid for day in days),
    )


class _Batch(NamedTuple):
    auctions: Auctions
    bids: int
    rules: Counter[str]  # What its rows say of the auction type.
    has_units: bool


def _batch_of(rows: pl.DataFrame, facts: LogFacts, needs: Needs, keys: Sequence[str]) -> _Batch:
    """Build auctions from the ledger's rows, as the reader builds them from a log's."""
    starts, price = run_starts(rows["auction"].to_numpy()), rows["price"].to_numpy()
    auction = run_numbers(starts, len(rows))

    def newest(name: str) -> pl.Series:
        """Return each auction's last value that is not empty, which is from its newest file."""
        column, chosen = rows[name], np.append(starts[1:], len(rows)) - 1
        if column.dtype.is_float():
            column = column.fill_nan(None)
        is_said = (column != "") if name == "arm" else column.is_not_null()
        if 0 < is_said.sum() < len(rows):
            said = np.flatnonzero(is_said.fill_null(False).to_numpy())
            chosen[auction[said]] = said
        return column.gather(chosen)

    cells = [newest(own).fill_null(ANY).alias(n) for own, n in zip(keys, needs.by, strict=True)]
    segment, segments = encode_rows([(each, None) for each in cells], len(starts))
    bidder, bidders = encode(rows["bidder"], None, np.flatnonzero(price == 0))
    if len(bidders) and bidders[0] == "":
        bidder, bidders = bidder + UNNAMED, bidders[1:]
    frame = _prices(rows, facts, needs).with_columns(segment=segment[auction], bidder=bidder)

    # Where one id covers the sales of several ad units, it names their page.
    ids, sales = rows["id"].to_numpy()[starts], rows["sale"].to_numpy()[starts]
    shares_id = ids[1:] == ids[:-1]
    has_pages = bool((shares_id & (sales[1:] != sales[:-1])).any())
    digest = sales if has_pages else ids
    is_plain = facts.form == "bids" and not (facts.preset_name or needs.served_floors)
    named, key = Rows(frame, Names(segments, bidders)), pl.Series(_KEY_NAME, digest.view(np.int64))
    auctions = replace(
        ranked_bids(named, starts, auction, key, needs, is_plain and facts.has_guessed_floor),
        digest=digest,
        time=rows["start"].to_numpy()[starts],
        delivery=rows["delivery"].to_numpy()[starts].astype(np.int32),
        logged_weight=newest("weight").fill_null(1.0).to_numpy() if facts.weight_column else None,
        logged_value=newest("value").to_numpy() if facts.value_column else None,
        arm=newest("arm").fill_null("") if facts.has_arms else None,
    )
    if not facts.auction_columns:
        auctions = _with_content_digests(auctions, facts.time_column is not None)
    unit, units = ids if has_pages else auctions.digest, newest("unit")
    if has_units := units.null_count() < len(units):
        own = units.fill_null(0).to_numpy()
        own = np.where(own < USER_HASHES, unmix_bits(own), own)
        unit = np.where(units.is_null().to_numpy(), unit, own)
    auctions = replace(auctions, unit=unit)
    if shares_id.any():  # Otherwise they are in order of id, however they were delivered.
        auctions = auctions.take(np.lexsort((auctions.top, auctions.all_times, auctions.digest)))
    bids = np.count_nonzero(price) + int((rows["second"] > 0).sum())
    rules = rows["rule"].drop_nulls().value_counts().rows() if facts.rule_columns else []
    return _Batch(auctions, int(bids), Counter(dict(rules)), has_pages or has_units)


def _prices(rows: pl.DataFrame, facts: LogFacts, needs: Needs) -> pl.DataFrame:
    """Return the rows' prices, floors and standings, as they were served or for a replay."""
    columns = {"price": rows["price"].to_numpy()}
    if rows["second"].null_count() < len(rows):
        columns["second"] = rows["second"].fill_null(0).to_numpy()
    for name in (name for name in ("floor", "paid") if getattr(facts, f"{name}_column")):
        columns[name] = rows[name].to_numpy()
    if needs.served_floors or (facts.preset_name and facts.form == "bids"):
        columns["standing"] = standing = rows["standing"].fill_null(0).to_numpy()
        if facts.has_floors and not needs.served_floors:
            replayed = as_replayed(columns["price"], columns["floor"], standing)
            columns["floor"], columns["standing"] = replayed
    return pl.DataFrame(columns)


def _with_content_digests(auctions: Auctions, with_times: bool) -> Auctions:
    """Give auctions that have no ids distinct hashes of their content, as the reader does."""
    content = content_digests(auctions, with_times)
    arms = np.zeros(len(content)) if auctions.arm is None else encode(auctions.arm)[0]
    order, nth = np.lexsort((arms, content)), np.empty(len(content), np.uint64)
    starts = run_starts(content[order])
    nth[order] = np.arange(len(order)) - starts[run_numbers(starts, len(order))]
    return replace(auctions, digest=mix_bits(content + mix_bits(nth)))
