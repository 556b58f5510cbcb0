"""Working out from a log whether it is first or second price, its bid statuses and its currency."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.core.errors import quoted, shell_word
from reservekit.core.warnings import Code, Notice
from reservekit.logs.columns.hints import auction_type_of, may_name_auction_types
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.columns.where import one_of
from reservekit.logs.facts import LogFacts
from reservekit.logs.options import AuctionType, LogOptions
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.rows.stats import ReadStats, describe_counts
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog, changes_currency, is_currency

_CLEAR_GAP = 0.05
_NEAR, _HALF_A_CENT = 0.01, 0.005
_SOME, _NEARLY_ALL = 0.1, 0.9
_MICROS = 1e6
_MOST_SAMPLED = 50_000
_LEAST_CONTESTED, _LEAST_PRICES = 30, 10
_FEW_TIES = 0.25
_LARGEST_INCREMENT = 0.15
"""The largest bid increment, as a share of the top bid in the median auction."""


@dataclass(frozen=True)
class PriceRule:
    """Whether a log's auctions are first price or second price, and how that is known."""

    kind: str  # The name of an auction rule.
    reason: str  # A clause that can follow "since".
    stated: bool = True  # The log or an option says so. Otherwise it is only the default.
    mixed: str = ""  # Advice for a log that has both kinds of auction.


def price_rule(
    facts: LogFacts, options: LogOptions, stats: ReadStats, log: AuctionLog, assumed: AuctionType
) -> PriceRule:
    """Decide whether a log's auctions are first price or second price.

    Any sign of first price is enough, since a second-price replay would promise a false lift.
    """
    if (given := options.auction_type) != "auto":
        return PriceRule(given, "--auction-type says so")
    if (preset := facts.preset) and preset.first_price:
        return PriceRule("first-price", f"it is a {preset.title} log")
    found = [_by_column(name, stats.values.get(name, Counter())) for name in facts.rule_columns]
    if facts.paid_column:
        found.append(_by_prices_paid(facts.paid_column, log))
    said = sorted(filter(None, found), key=lambda rule: rule.kind != "first-price")
    return said[0] if said else PriceRule(assumed, "nothing in the log says otherwise", False)


def _by_column(column: str, counts: Counter[str]) -> PriceRule | None:
    """Return first or second price as an auction type column says, or None if it does not."""
    if not may_name_auction_types(column, counts):
        return None
    first, second = (
        sorted(value for value in counts if auction_type_of(column, value) == kind)
        for kind in ("first-price", "second-price")
    )
    if not first and not second:
        return None
    reason = f"column {quoted(column)} says {quoted((first or second)[0])}"
    if not (first and second):
        return PriceRule("first-price" if first else "second-price", reason)
    mixed = (
        f"The log has auctions of both kinds. Keep the first-price ones with --where "
        f"{shell_word(one_of(column, first))}, or the second-price ones with --where "
        f"{shell_word(one_of(column, second))}."
    )
    return PriceRule("first-price", reason, mixed=mixed)


def _by_prices_paid(column: str, log: AuctionLog) -> PriceRule | None:
    """Infer first or second price from how often the price paid equals the top bid.

    Auctions with a second bid are preferred, since a lone bidder may pay its bid under either rule.
    """
    contested, lone = log.total(_paid_their_bids)
    sales, own = contested if contested[0] else lone
    if sales == 0:
        return None
    if own < _SOME * sales:
        return PriceRule("second-price", f"column {quoted(column)} is under the top bid")
    if hides_top_bids(sample_top_bids(log)):
        return None
    reason = f"column {quoted(column)} equals the top bid in {own:,} of {sales:,} clear wins"
    mixed = "The rest paid less. If a column tells the two kinds apart, keep one with --where."
    return PriceRule("first-price", reason, mixed=mixed * bool(own < _NEARLY_ALL * sales))


def _paid_their_bids(batch: Auctions) -> Ints:
    """Count the auctions won by a clear margin, and those of them where the winner paid its bid.

    The first row of the result is for auctions with a second bid, and the other is for the rest.
    """
    assert batch.logged_paid is not None
    top, paid = batch.top, batch.logged_paid
    paid = np.where(paid > np.sqrt(_MICROS) * top, paid / _MICROS, paid)
    gap = top - np.maximum(batch.second, batch.floor)
    is_clear = (paid > 0) & (gap > _CLEAR_GAP * top)
    own = np.abs(paid - top) <= np.minimum(gap / 10, np.maximum(_NEAR * top, _HALF_A_CENT))
    kinds = (is_clear & (batch.second > 0), is_clear & (batch.second == 0))
    return np.array([[np.count_nonzero(each), np.count_nonzero(each & own)] for each in kinds])


def sample_top_bids(log: AuctionLog) -> Floats:
    """Sample about 50,000 auctions that have a bid, evenly over the whole log.

    The four rows of the result are the top bid, the second bid, the floor and the price paid.
    """
    share = min(_MOST_SAMPLED / max(log.count, 1), 1.0)

    def sampled(batch: Auctions) -> Floats:
        rows = np.flatnonzero(batch.digest >> np.uint64(11) <= np.uint64(share * (2**53 - 1)))
        rows = rows[batch.top[rows] > 0]
        paid = np.zeros(len(rows)) if batch.logged_paid is None else batch.logged_paid[rows]
        return np.array([batch.top[rows], batch.second[rows], batch.floor[rows], paid])

    return log.fold(sampled, np.hstack)


def hides_top_bids(sample: Floats) -> bool:
    """Whether the top bids are just one increment over the second, hiding winners' true limits."""
    top, second = sample[:2, sample[1] > 0]
    if len(top) < _LEAST_CONTESTED or len(np.unique(top)) < _LEAST_PRICES:
        return False
    gap = np.round(top - second, 6)
    sizes, counts = np.unique(gap[gap > 0], return_counts=True)
    is_increment = counts >= _SOME * len(gap)
    # Bids that are close by chance tie about as often as they lie one tick apart.
    if np.count_nonzero(gap == 0) > _FEW_TIES * counts.max(initial=0):
        return False
    if 2 * counts[is_increment].sum() < len(gap) or np.median(gap / top) > _LARGEST_INCREMENT:
        return False
    return bool(np.mean(gap <= np.maximum(sizes[is_increment].max(), _CLEAR_GAP * top)) > 0.95)


def status_counts(plan: LogPlan, stats: ReadStats) -> dict[str, dict[BidStanding, Counter[str]]]:
    """Count the bids with each value of each status column, grouped by what the value means."""
    statuses = dict.fromkeys(each for file in plan.files for each in file.layout.hints.statuses)
    met: dict[str, dict[BidStanding, Counter[str]]] = {}
    for column in dict.fromkeys(status.column for status in statuses):
        met[column] = defaultdict(Counter)
        for value, count in stats.values.get(column, {}).items():
            standing = max(each.standing(value) for each in statuses if each.column == column)
            met[column][standing][value] = count
    return met


def repeats_finding(stats: ReadStats) -> Iterator[str]:
    """Yield a sentence for the user on the auctions that were delivered twice, if any were."""
    if count := stats.repeated_auctions:
        are = "1 auction is" if count == 1 else f"{count:,} auctions are"
        copies, which = stats.repeated_files, ""
        if len(copies) == 1:
            which = f": {copies[0]} is a copy"
        elif copies:
            which = f": {len(copies):,} files are copies, such as {copies[0]}"
        yield f"{are} repeated in another file, and counted once{which}."


def findings(plan: LogPlan, stats: ReadStats, log: AuctionLog) -> Iterator[str]:
    """Yield a sentence for the user on each guess made in reading, such as the floor column."""
    yield from repeats_finding(stats)
    if stats.id_scopes:
        yield (
            f"Auction ids start afresh, so the auctions that share one ({stats.reused_ids:,} ids) "
            f"were told apart by {' and by '.join(stats.id_scopes)}."
        )
    layouts, found = [file.layout for file in plan.files], []
    parts = {
        "floor": [each.floor for each in layouts if each.floor in each.guessed],
        "time": [each.time for each in layouts if each.time in each.guessed and log.has_times],
        "user": [each.unit[0] for each in layouts if each.has_guessed_user],
    }
    if plan.files[0].source.stored is plan.files[0].source:
        found = [f"the {part} in {quoted(names[0])}" for part, names in parts.items() if names]
    if found:
        yield f"Found {', '.join(found[:-1])}{' and ' * bool(found[:-1])}{found[-1]}."
    if (scale := plan.layout.floor_scale) != 1:
        yield f"Multiplied the floors by {scale:g}, to put them in the units of the bids."
    if (unit := plan.layout.guessed_sale) and unit != plan.layout.time:
        yield f"Read each {quoted(unit)} under one auction id as a sale of its own."
    for column, met in status_counts(plan, stats).items():
        if (out := met[BidStanding.OUT]) and stats.ineligible_bids:
            yield f"Left out the bids that {quoted(column)} rules out: {describe_counts(out)}."


def currency_of(plan: LogPlan, stats: ReadStats) -> tuple[str | None, tuple[Notice, ...]]:
    """Return the currency of the prices, and a warning if `--price-scale` makes it unknown."""
    options = plan.options
    currency = (options.to_currency or next(iter(stats.currencies), "")).upper() or None
    if currency is None or not changes_currency(options.price_scale):
        return currency, ()
    if not is_currency(currency):
        return None, ()
    dropped = Notice(
        Code.CURRENCY_DROPPED,
        f"--price-scale {options.price_scale:.12g} is not a power of ten, so the prices may no "
        f"longer be in {currency}, and the table names no currency. To convert, use --to-currency "
        "and --rate in its place.",
    )
    return None, (dropped,)
