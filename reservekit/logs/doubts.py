"""Checks on a log that has been read: doubts, which stop a command, and warnings, which do not."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, without_name
from reservekit.core.errors import InputError, quoted, shell_word
from reservekit.core.warnings import Code, Notice
from reservekit.logs.columns.hints import LOWEST_WINS, SEVERAL_WIN
from reservekit.logs.columns.prebid_skips import normalize_cell
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.columns.where import one_of
from reservekit.logs.facts import LogFacts
from reservekit.logs.meaning import PriceRule, hides_top_bids, status_counts
from reservekit.logs.options import AUTO, NONE, LogOptions
from reservekit.logs.parse.column_names import folded, is_named_as_a_winning_bid
from reservekit.logs.parse.digests import digest_keys
from reservekit.logs.plan.plans import LogPlan, key_options
from reservekit.logs.reduce.top_bids import Won
from reservekit.logs.rows.stats import ReadStats, describe_counts
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

_SOME, _NEARLY_ALL, _NEXT_TO_NONE = 0.1, 0.95, 0.02
_LOW_FLOOR = 1 / 3
"""A floor under this share of the top bids would not hide every other bid."""
_MOST_SUGGESTED = 20
_A_FEW, _SEVERAL, _MANY = 4, 20, 50
"""The fewest auctions that various checks need, since in fewer a pattern may be chance."""
_ONLY_HIGHEST = (
    "reservekit sets reserves only where the one highest bid wins, so it would misread this log."
)
_WRONG_WINNER = f"{_ONLY_HIGHEST} If the one highest bid does win here, pass --winner highest."
_IS_CEILING = "looks like the ceiling of a tender, in which the lowest bid wins"
_WORDS = ("na", "n/a", "#n/a", "<na>", "null", "(null)", "none", "NaN", "total", "grand total")
_NOT_IDS = sorted(
    {case(word) for word in _WORDS for case in (str, str.lower, str.upper, str.title)}
)


@dataclass(frozen=True)
class Doubt:
    """A sign that the log may have been misread in a way that would change the answer."""

    code: Code  # For the warning, in a command that goes on regardless.
    cause: str
    remedy: str
    is_settled: bool = False  # An option or the log's form makes it only a warning everywhere.

    @property
    def error(self) -> InputError:
        return InputError(self.cause, self.remedy)

    @property
    def notice(self) -> Notice:
        return Notice(self.code, f"{self.cause[0].upper()}{self.cause[1:]}. {self.remedy}")


def doubts_about(
    plan: LogPlan, stats: ReadStats, log: AuctionLog, sample: Floats
) -> Iterator[Doubt]:
    """Yield a `Doubt` for each sign that the log's winners, bid statuses or ids were misread."""
    if plan.options.winner == "auto" and plan.layout.preset is None:
        yield from _who_wins(plan, log, sample[0], sample[2])
        yield from _named_rules(plan, stats)
    yield from _unknown_statuses(plan, stats, log)
    yield from _false_ids(plan, stats, log)


def require_settled(doubts: Iterable[Doubt]) -> None:
    """Raise the error of the first doubt that no option has settled."""
    for doubt in doubts:
        if not doubt.is_settled:
            raise doubt.error


def missing_bids(
    facts: LogFacts,
    options: LogOptions,
    stats: ReadStats,
    log: AuctionLog,
    rule: PriceRule,
    sample: Floats,
) -> Doubt | None:
    """Return the problem to report if the log lacks losing bids or winners' true maximum bids."""
    if options.auction_type != "auto" or facts.preset_name or not sample.size:
        return None
    if _has_only_winners(facts, sample, log.names.bidder_count):
        return _only_winners(facts, options, stats, rule)
    if sample[2].any() or options.floor_col == NONE or not hides_top_bids(sample):
        return None
    return Doubt(
        Code.CENSORED,
        "the top bid is at most one increment over the second in nearly every auction, so the log "
        "hides what the winners would have paid",
        "The best reserve cannot be found from these bids. Export each bidder's maximum. To take "
        "the bids as they are logged, name the opening price with --floor-col, or pass "
        "--floor-col none.",
    )


def _who_wins(plan: LogPlan, log: AuctionLog, top: Floats, floor: Floats) -> Iterator[Doubt]:
    """Yield a problem to report if it seems that several bids win, or the lowest bid does."""
    won = log.total(_count_results) if plan.shows_winners else np.zeros(len(Won))
    told, layouts = int(won[1:].sum()), [file.layout for file in plan.files]
    hints = [(each.hints.won, each.hints.position, each.hints.paid) for each in layouts]
    columns = " and ".join(map(quoted, filter(None, max(hints, key=any))))
    share = f"of the {told:,} auctions whose result shows in {columns}"
    least = _A_FEW if plan.options.floor_col == AUTO else _SEVERAL
    if won[Won.SEVERAL] >= max(_SOME * told, 2):
        cause = f"several bids won in {won[Won.SEVERAL]:,} {share}, as when several slots are sold"
        remedy = "If an id covers separate sales, name each column of their key with --auction-col."
        yield Doubt(Code.SEVERAL_SALES, cause, f"{_WRONG_WINNER} {remedy}")
    elif 2 * won[Won.LOWEST] >= max(told, 1) and won[Won.LOWEST] > 2 * won[Won.HIGHEST]:
        cause = f"the lowest bid won in {won[Won.LOWEST]:,} {share}, as in a tender"
        yield Doubt(Code.CEILING, cause, _WRONG_WINNER)
    elif len(top) >= least and _look_like_ceilings(top, floor) and not plan.needs.served_floors:
        yield Doubt(
            Code.CEILING,
            f"column {quoted(plan.floor_column)} lies over nearly every bid, so it {_IS_CEILING}",
            f"{_ONLY_HIGHEST} If the column is no floor, or is in other units than the bids, pass "
            "--floor-col none. If it is a floor that few bids met, pass --winner highest.",
        )
    elif 2 * won[Won.HIGHEST] <= told and (
        ceiling := next((each.hints.ceiling for each in layouts if each.hints.ceiling), None)
    ):
        yield Doubt(Code.CEILING, f"column {quoted(ceiling)} {_IS_CEILING}", _WRONG_WINNER)


def _named_rules(plan: LogPlan, stats: ReadStats) -> Iterator[Doubt]:
    """Yield a problem to report if an auction type column says the lowest or several bids win."""
    kinds = [
        (LOWEST_WINS, Code.CEILING, "the lowest bid wins"),
        (SEVERAL_WIN, Code.SEVERAL_SALES, "several bids win"),
    ]
    for column in dict.fromkeys(filter(None, (file.layout.hints.rule for file in plan.files))):
        for pattern, code, meaning in kinds:
            if said := sorted(v for v in stats.values.get(column, ()) if pattern.search(folded(v))):
                cause = f"column {quoted(column)} says {quoted(said[0])}, where {meaning}"
                remedy = f"{_WRONG_WINNER} Or leave such auctions out with --where."
                yield Doubt(code, cause, remedy)


def _count_results(batch: Auctions) -> Ints:
    assert batch.who_won is not None
    return np.bincount(batch.who_won, minlength=len(Won))


def _look_like_ceilings(top: Floats, floor: Floats) -> bool:
    """Whether the floors look like price caps: most top bids are under them, and few over."""
    if 2 * np.count_nonzero(floored := floor > 0) <= len(top):
        return False
    top, floor = top[floored], floor[floored]
    return bool(np.mean(top <= floor) >= _NEARLY_ALL and np.mean(top < floor) > 0.5)


def _unknown_statuses(plan: LogPlan, stats: ReadStats, log: AuctionLog) -> Iterator[Doubt]:
    """Yield a problem to report for each bid status column that varies and has unknown values."""
    for column, met in status_counts(plan, stats).items():
        if (unknown := met[BidStanding.UNKNOWN]) and len(stats.values[column]) > 1:
            sales = log.total(lambda batch: np.count_nonzero(batch.top))
            fine = met[BidStanding.OPEN] + met[BidStanding.UNDER_FLOOR]
            rarest = min(unknown, key=lambda value: (unknown[value], value))
            kept = fine or unknown - Counter({rarest: unknown[rarest]})
            # A value that one bid of each auction has marks the winners, and rules nothing out.
            has_winners = any(abs(n - sales) <= _NEXT_TO_NONE * sales for n in unknown.values())
            choices = [*[kept] * (not has_winners), *[fine + unknown] * bool(met[BidStanding.OUT])]
            conditions = [
                one_of(column, sorted(each)[:_MOST_SUGGESTED]) for each in choices if each
            ]
            pasted = " or ".join(f"--eligible {shell_word(c)}" for c in dict.fromkeys(conditions))
            example = f", as in {pasted}" if pasted else " with --eligible"
            yield Doubt(
                Code.BID_STATUS,
                f"column {quoted(column)} may mark bids that were never in the running, and the "
                f"meaning of some values is not known: {describe_counts(unknown)}",
                f"Say which bids count{example}, or count every bid with --eligible true.",
            )


def _false_ids(plan: LogPlan, stats: ReadStats, log: AuctionLog) -> Iterator[Doubt]:
    """Yield a problem to report if auction ids are rounded numbers or words like NULL."""
    layout = plan.layout
    is_settled = bool(plan.options.auction_col or layout.preset) or layout.form != "bids"
    as_they_are = f" To take the ids as they are, pass {key_options(layout.auction)}"
    as_they_are *= not is_settled
    if stats.rounded_id:
        yield Doubt(
            Code.RUINED_IDS,
            f"auction ids such as {quoted(stats.rounded_id)} look rounded by a spreadsheet, so "
            "separate auctions may share one",
            f"Export the log again with the ids as text.{as_they_are}",
            is_settled,
        )
    if layout.auction and not plan.integer_keys and (word := _word_used_as_id(log)):
        others = f"NOT ({one_of(layout.auction[0], [word])})"
        yield Doubt(
            Code.SUSPECT_IDS,
            f"the rows with the id {quoted(word)} seem to have no id, or to hold a total",
            f"Leave them out with --where {shell_word(others)}.{as_they_are}",
            is_settled,
        )


def _word_used_as_id(log: AuctionLog) -> str:
    """Return an auction id that is really a word such as NULL or Total, or "" if there is none."""
    digests = digest_keys(pl.Series(_NOT_IDS))

    def search(batch: Auctions) -> str:
        # Digests are compared first, since the ids themselves may be on disk.
        if not (suspects := np.isin(batch.digest, digests)).any():
            return ""
        keys = without_name(batch.take(suspects).key)
        return str(keys.filter(keys.is_in(_NOT_IDS)).max() or "")

    return log.fold(search, lambda words: max(words))


def _has_only_winners(facts: LogFacts, sample: Floats, bidders: int) -> bool:
    """Whether the log seems to hold only each auction's winning bid.

    A lack of losing bids is no proof if high floors could explain it, if the log has a column for
    the second bid, or if it has one buyer. Two equal bids with no bidder names may be one repeated
    row, so they do not count as competition.
    """
    top, second, floor, paid = sample
    rivals = (second > 0) & ((second < top) | facts.has_bidders)
    if len(facts.price_columns) > 1 or rivals.mean() >= _NEXT_TO_NONE or np.mean(second > 0) > 0.5:
        return False
    if is_named_as_a_winning_bid(facts.price_columns[0]):
        return True
    if not floor.any():
        return bidders != 1 and len(top) >= (_A_FEW if second.any() else _SEVERAL)
    is_low = np.median(floor / top) < _LOW_FLOOR
    had_a_rival = np.mean(paid > (1 + _SOME) * floor) > _SOME
    return bool(
        had_a_rival or (len(top) >= _MANY and bidders != 1 and (is_low or not rivals.any()))
    )


def _only_winners(facts: LogFacts, options: LogOptions, stats: ReadStats, rule: PriceRule) -> Doubt:
    bids, paid = shell_word(facts.price_columns[0]), facts.paid_column
    remedy = "Export the losing bids too, or name the second bid with --top-col and --second-col."
    if paid is not None and rule.stated:
        remedy = f"Winners paid the second bid, so pass --top-col {bids} --second-col "
        remedy += f"{shell_word(paid)}, in place of any --bid-col."
    if stats.ineligible_bids and options.eligible is None:
        out = f"Their status ruled out {stats.ineligible_bids:,} bids."
        remedy = f"{out} If those only lost, pass --eligible true."
    elif unit := facts.guessed_sale:
        key = key_options(name for name in facts.auction_columns if name != unit)
        remedy = f"Each {quoted(unit)} was read as a sale. If it only numbers the bids, pass {key}."
    return Doubt(
        Code.ONE_BID,
        "next to no auction has a losing bid, so the log seems to hold only the winners, and what "
        "they paid at second price is not known",
        f"{remedy} If winners paid their own bids, use optimize-fpa. If auctions really had just "
        "one bid, pass --auction-type second-price.",
    )


def reading_notices(
    plan: LogPlan, stats: ReadStats, log: AuctionLog, lacks_rivals: bool
) -> Iterator[Notice]:
    """Yield warnings on how a log was read, such as skipped rows or lookalike names."""
    layout = plan.layout
    yield from _status_notices(plan, stats)
    caution = layout.preset and layout.preset.caution
    if caution and caution[1] in stats.values.get(caution[0], ()):
        yield caution[2]
    if totals := stats.total_rows:
        others = f" So do {len(totals) - 1:,} more rows." * (len(totals) > 1)
        yield Notice(
            Code.TOTAL_ROW, f"{totals[0]} sums the rows above it, and was left out.{others}"
        )
    if stats.rejected_rows:
        name, line, cause = stats.rejects[0]
        yield Notice(
            Code.REJECTED_ROWS,
            f"Left out {stats.rejected_rows:,} of {stats.rows:,} rows as bad. The first is "
            f"{name}, {plan.files[0].source.unit} {line}: {cause}. --rejects FILE lists them, "
            "and a nightly job writes them to rejects.csv.",
        )
    if stats.repeated_keys:
        yield Notice(
            Code.REPEATED_AUCTIONS,
            f"{stats.repeated_keys:,} rows repeat an auction key of the same file. Each was read "
            "as an auction of its own. If they are copies, remove them.",
        )
    if layout.hints.other_sale:
        yield Notice(
            Code.SEVERAL_SALES,
            f"Column {quoted(layout.hints.other_sale)} is not part of the auction key, so sales "
            "that share a request were read as one auction. To keep them apart, add it as a "
            "second --auction-col.",
        )
    for column in (*log.names.segments, log.names.bidders):
        names = without_name(column).unique()
        if pair := _first_clash(names, names.str.to_lowercase()):
            yield Notice(
                Code.CASE_DIFFERS,
                f"{quoted(pair[0])} and {quoted(pair[1])} in {quoted(column.name)} differ only in "
                "case, and were kept apart.",
            )
        if alike := _looking_alike(names):
            spelt = " and ".join(ascii(each[:60]) for each in alike[:3])
            yield Notice(
                Code.LOOKALIKE_KEYS,
                f"Values of {quoted(column.name)} look alike and were kept apart, as their "
                f"accents or spaces are written differently: {spelt}.",
            )
    if stats.bids == 0:
        suspect = "which bids are eligible" if stats.ineligible_bids else "the column of bids"
        yield Notice(Code.NO_BIDS, f"No auction has a bid. Check {suspect}.")
    elif lacks_rivals and not log.first_price and not log.total(lambda b: int(b.second.any())):
        yield Notice(
            Code.ONE_BID,
            "Every auction has at most one bid, so the baseline earns only its floor. If the log "
            "should show competition, check --auction-col, --bidder-col and --second-col.",
        )
    if plan.options.engine == "local" and (plan.options.spark_master or plan.options.spark_conf):
        yield Notice(
            Code.SPARK_UNUSED,
            "The log was read on this machine. --spark-master and --spark-conf need --engine "
            "spark.",
        )


def _status_notices(plan: LogPlan, stats: ReadStats) -> Iterator[Notice]:
    """Yield a warning for each status column of a known ad server that has unknown values."""
    known = {n: each for file in plan.files for n, each in file.layout.standing_columns.items()}
    for column, rule in known.items():
        unknown = {
            value: count
            for value, count in stats.values.get(column, {}).items()
            if rule(normalize_cell(value)) == BidStanding.UNKNOWN
        }
        if unknown:
            yield Notice(
                Code.BID_STATUS,
                f"Column {quoted(column)} has values whose meaning is not known: "
                f"{describe_counts(Counter(unknown))}. Those bids were left out of the running. To "
                "count them, say which bids count with --eligible.",
            )


def _looking_alike(names: pl.Series) -> list[str]:
    """Return names that differ only in invisible characters or in how an accent is encoded."""
    if not names.str.contains(r"[^!-~ ]|  ").any():
        return []
    seen = names.str.normalize("NFKC").str.replace_all(r"\p{Cf}", "").str.replace_all(r"\s+", " ")
    return _first_clash(names, seen.str.strip_chars())


def _first_clash(names: pl.Series, compared: pl.Series) -> list[str]:
    """Return one group of names whose normalised forms, given in `compared`, are equal, or []."""
    clashes = compared.filter(compared.is_duplicated())
    return names.filter(compared == clashes.min()).sort().to_list() if len(clashes) else []
