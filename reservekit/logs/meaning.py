"""What a log that has been read turns out to mean: its price rule, statuses and currency."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.core.errors import quoted, shell_word
from reservekit.core.warnings import Code, Notice
from reservekit.logs.columns.hints import may_name_rules, rule_of
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.columns.where import one_of
from reservekit.logs.options import AuctionType
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.rows.stats import ReadStats, describe_counts
from reservekit.market.auctions import Auctions
from reservekit.market.currency import changes_currency, is_currency
from reservekit.market.log import AuctionLog

_CLEAR_GAP = 0.05
_NEAR, _HALF_A_CENT = 0.01, 0.005
_SOME, _NEARLY_ALL = 0.1, 0.9
_MICROS = 1e6
_MOST_SAMPLED = 50_000
_LEAST_CONTESTED, _LEAST_PRICES = 30, 10
_FEW_TIES = 0.25
_LARGEST_INCREMENT = 0.15
"""As a share of the top bid, in a typical auction."""


@dataclass(frozen=True)
class PriceRule:
    """`reason` is a clause. `mixed` is a sentence for a log that has both kinds of auction.

    It is `stated` if the log or an option says so, and not where it is only the default.
    """

    kind: AuctionType
    reason: str
    stated: bool = True
    mixed: str = ""


def price_rule(
    plan: LogPlan, census: ReadStats, log: AuctionLog, assumed: AuctionType
) -> PriceRule:
    """Any sign of first price is enough, as a second-price replay would promise a false lift."""
    if (given := plan.options.auction_type) != "auto":
        return PriceRule(given, "--auction-type says so")
    for file in plan.files:
        if (preset := file.layout.preset) and preset.first_price:
            return PriceRule("first-price", f"it is a {preset.title} log")
    hints = [file.layout.hints for file in plan.files]
    columns = dict.fromkeys(each.rule for each in hints if each.rule)
    found = [_by_column(name, census.values.get(name, Counter())) for name in columns]
    if paid := next((each.paid for each in hints if each.paid), None):
        found.append(_by_prices_paid(paid, log))
    said = sorted(filter(None, found), key=lambda rule: rule.kind != "first-price")
    return said[0] if said else PriceRule(assumed, "nothing in the log says otherwise", False)


def _by_column(column: str, counts: Counter[str]) -> PriceRule | None:
    if not may_name_rules(column, counts):
        return None
    first, second = (
        sorted(value for value in counts if rule_of(column, value) == kind)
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
    """Sales with a second bid decide if there are any, as a lone bidder may pay its bid anyway."""
    contested, lone = log.total(_paid_their_bids)
    sales, own = contested if contested[0] else lone
    if sales == 0:
        return None
    if own < _SOME * sales:
        return PriceRule("second-price", f"column {quoted(column)} is under the top bid")
    if hides_top_bids(sample_top_bids(log)):
        return None
    reason = f"column {quoted(column)} equals the top bid in {own:,} of {sales:,} telling sales"
    mixed = "The rest paid less. If a column tells the two kinds apart, keep one with --where."
    return PriceRule("first-price", reason, mixed=mixed * bool(own < _NEARLY_ALL * sales))


def _paid_their_bids(batch: Auctions) -> Ints:
    """Of sales with a second bid and without: those in which the rules differ, and first price."""
    assert batch.logged_paid is not None
    top, paid = batch.top, batch.logged_paid
    paid = np.where(paid > np.sqrt(_MICROS) * top, paid / _MICROS, paid)
    gap = top - np.maximum(batch.second, batch.floor)
    telling = (paid > 0) & (gap > _CLEAR_GAP * top)
    own = np.abs(paid - top) <= np.minimum(gap / 10, np.maximum(_NEAR * top, _HALF_A_CENT))
    kinds = (telling & (batch.second > 0), telling & (batch.second == 0))
    return np.array([[np.count_nonzero(each), np.count_nonzero(each & own)] for each in kinds])


def sample_top_bids(log: AuctionLog) -> Floats:
    """Rows of the top bid, the second, the floor and the price paid, for auctions with a bid.

    In a large log, the keys choose a sample of them from all of its files.
    """
    share = min(_MOST_SAMPLED / max(log.count, 1), 1.0)
    return log.fold(partial(_top_bids, np.uint64(share * (2**53 - 1))), np.hstack)


def _top_bids(most: np.uint64, batch: Auctions) -> Floats:
    rows = np.flatnonzero(batch.digest >> np.uint64(11) <= most)
    rows = rows[batch.top[rows] > 0]
    paid = np.zeros(len(rows)) if batch.logged_paid is None else batch.logged_paid[rows]
    return np.array([batch.top[rows], batch.second[rows], batch.floor[rows], paid])


def hides_top_bids(sample: Floats) -> bool:
    """Whether each winner's logged bid is only the closing price, one increment over the second."""
    top, second = sample[:2, sample[1] > 0]
    if len(top) < _LEAST_CONTESTED or len(np.unique(top)) < _LEAST_PRICES:
        return False
    gap = np.round(top - second, 6)
    sizes, counts = np.unique(gap[gap > 0], return_counts=True)
    is_increment = counts >= _SOME * len(gap)
    # Bids that are merely close tie about as often as they lie one tick apart.
    if np.count_nonzero(gap == 0) > _FEW_TIES * counts.max(initial=0):
        return False
    if 2 * counts[is_increment].sum() < len(gap) or np.median(gap / top) > _LARGEST_INCREMENT:
        return False
    return bool(np.mean(gap <= np.maximum(sizes[is_increment].max(), _CLEAR_GAP * top)) > 0.95)


def status_counts(plan: LogPlan, census: ReadStats) -> dict[str, dict[BidStanding, Counter[str]]]:
    """For each column of statuses and each standing, how many bids had each value."""
    statuses = dict.fromkeys(each for file in plan.files for each in file.layout.hints.statuses)
    met: dict[str, dict[BidStanding, Counter[str]]] = {}
    for column in dict.fromkeys(status.column for status in statuses):
        met[column] = defaultdict(Counter)
        for value, count in census.values.get(column, {}).items():
            standing = max(each.standing(value) for each in statuses if each.column == column)
            met[column][standing][value] = count
    return met


def findings(plan: LogPlan, census: ReadStats, log: AuctionLog) -> Iterator[str]:
    """What the log showed, and the run used, though no option named it."""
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
    for column, met in status_counts(plan, census).items():
        if (out := met[BidStanding.OUT]) and census.ineligible_bids:
            yield f"Left out the bids that {quoted(column)} rules out: {describe_counts(out)}."


def currency_of(plan: LogPlan, census: ReadStats) -> tuple[str | None, Notice | None]:
    options = plan.options
    currency = (options.to_currency or next(iter(census.currencies), "")).upper() or None
    if currency is None or not changes_currency(options.price_scale):
        return currency, None
    if not is_currency(currency):
        return None, None
    return None, Notice(
        Code.CURRENCY_DROPPED,
        f"--price-scale {options.price_scale:.12g} is not a power of ten, so the prices may no "
        f"longer be in {currency}, and the table names no currency. To convert, use --to-currency "
        "and --rate in its place.",
    )
