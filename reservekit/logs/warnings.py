"""Warnings about a log that was read, but perhaps not as its owner meant."""

from collections import Counter
from collections.abc import Iterator

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.parse.census import Census, some_values
from reservekit.logs.parse.running import standing_of
from reservekit.logs.plan import LogPlan
from reservekit.market.log import AuctionLog


def reading_notices(
    plan: LogPlan, census: Census, log: AuctionLog, lacks_rivals: bool
) -> Iterator[Notice]:
    """The log `lacks_rivals` if a sample of it has no second bid, and nothing else says so."""
    layout = plan.layout
    yield from _status_notices(plan, census)
    caution = layout.preset and layout.preset.caution
    if caution and caution[1] in census.values.get(caution[0], ()):
        yield caution[2]
    if totals := [file.source.place(line) for file in plan.files for line in file.totals or ()]:
        others = f" So do {len(totals) - 1:,} more rows." * (len(totals) > 1)
        yield Notice(
            Code.TOTAL_ROW, f"{totals[0]} sums the rows above it, and was left out.{others}"
        )
    if census.rejected_rows:
        name, line, cause = census.rejects[0]
        yield Notice(
            Code.REJECTED_ROWS,
            f"Left out {census.rejected_rows:,} of {census.rows:,} rows as bad. The first is "
            f"{name}, {plan.files[0].source.unit} {line}: {cause}. --rejects FILE lists them.",
        )
    if census.repeated_keys:
        yield Notice(
            Code.REPEATED_AUCTIONS,
            f"{census.repeated_keys:,} rows repeat an auction key of the same file. Each was read "
            "as an auction of its own. If they are copies, remove them.",
        )
    if layout.signs.other_sale:
        yield Notice(
            Code.SEVERAL_SALES,
            f"Column {quoted(layout.signs.other_sale)} is not part of the auction key, so sales "
            "that share a request were read as one auction. To keep them apart, add it as a "
            "second --auction-col.",
        )
    for column in (*log.names.segments, log.names.bidders):
        if pair := _differing_in_case(column):
            yield Notice(
                Code.CASE_DIFFERS,
                f"{quoted(pair[0])} and {quoted(pair[1])} in {quoted(column.name)} differ only in "
                "case, and were kept apart.",
            )
        if alike := _looking_alike(column):
            spelt = " and ".join(ascii(each[:60]) for each in alike[:3])
            yield Notice(
                Code.LOOKALIKE_KEYS,
                f"Values of {quoted(column.name)} look alike and were kept apart, as their "
                f"accents or spaces are written differently: {spelt}.",
            )
    if census.bids == 0:
        suspect = "which bids are eligible" if census.ineligible_bids else "the column of bids"
        yield Notice(Code.NO_BIDS, f"No auction has a bid. Check {suspect}.")
    elif lacks_rivals and not log.first_price and not log.total(lambda b: int(b.second.any())):
        yield Notice(
            Code.ONE_BID,
            "Every auction has at most one bid, so the baseline earns only its floor. If the log "
            "should show competition, check --auction-col, --bidder-col and --second-col.",
        )


def _status_notices(plan: LogPlan, census: Census) -> Iterator[Notice]:
    judges = {name: judge for file in plan.files for name, judge in file.layout.judges.items()}
    for column, judge in judges.items():
        counts = census.values.get(column, Counter())
        unknown = {v: n for v, n in counts.items() if standing_of(judge, v) == BidStanding.UNKNOWN}
        if unknown:
            yield Notice(
                Code.BID_STATUS,
                f"Column {quoted(column)} has values whose meaning is not known: "
                f"{some_values(Counter(unknown))}. Those bids were left out of the running. To "
                "count them, say which bids count with --eligible.",
            )


def _differing_in_case(column: pl.Series) -> list[str]:
    names = without_name(column).unique()
    return _first_clash(names, names.str.to_lowercase())


def _looking_alike(column: pl.Series) -> list[str]:
    """Names that differ only in how an accent or a space is encoded, or in unseen characters."""
    names = without_name(column)
    if not names.str.contains(r"[^!-~ ]|  ").any():
        return []
    names = names.unique()
    seen = names.str.normalize("NFKC").str.replace_all(r"\p{Cf}", "").str.replace_all(r"\s+", " ")
    return _first_clash(names, seen.str.strip_chars())


def _first_clash(names: pl.Series, compared: pl.Series) -> list[str]:
    clashes = compared.filter(compared.is_duplicated())
    return names.filter(compared == clashes.min()).sort().to_list() if len(clashes) else []
