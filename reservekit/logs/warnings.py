"""Warnings about a log that was read, but perhaps not as its owner meant."""

from collections.abc import Iterator

import polars as pl

from reservekit.core.arrays import nameless
from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.logs.parse.census import Census
from reservekit.logs.plan import LogPlan
from reservekit.logs.reduce.reused_ids import reused_ids
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

_WORDS = ("na", "n/a", "#n/a", "<na>", "null", "(null)", "none", "NaN", "total", "grand total")
_NOT_IDS = sorted(
    {case(word) for word in _WORDS for case in (str, str.lower, str.upper, str.title)}
)


def reading_notices(plan: LogPlan, census: Census, log: AuctionLog) -> Iterator[Notice]:
    layout = plan.layout
    if census.rejected_rows:
        name, line, cause = census.rejects[0]
        yield Notice(
            Code.REJECTED_ROWS,
            f"Left out {census.rejected_rows:,} of {census.rows:,} rows as bad. The first is "
            f"{name}, {plan.files[0].source.unit} {line}: {cause}. --rejects FILE lists them.",
        )
    if census.ruined_key:
        yield Notice(
            Code.RUINED_IDS,
            f"Auction ids such as {quoted(census.ruined_key)} look rounded by a spreadsheet, so "
            "separate auctions may have been merged. Export the log again with the ids as text.",
        )
    has_text_ids = layout.auction and not plan.integer_keys
    if has_text_ids and (word := log.fold(_suspect_id, lambda words: max(words))):
        yield Notice(
            Code.SUSPECT_IDS,
            f"The rows with the id {quoted(word)} were read as one auction. If their id is missing "
            "or they hold a total, leave them out with --where.",
        )
    if reused := reused_ids(plan):
        yield reused
    if census.repeated_keys:
        yield Notice(
            Code.REPEATED_AUCTIONS,
            f"{census.repeated_keys:,} rows repeat an earlier auction key. Each row was read as an "
            "auction of its own. If they are copies, remove them.",
        )
    if layout.unused_sale:
        yield Notice(
            Code.SEVERAL_SALES,
            f"Column {quoted(layout.unused_sale)} is not part of the auction key, so sales that "
            "share a request were read as one auction. To keep them apart, add it as a second "
            "--auction-col.",
        )
    for file in plan.files:
        encoding = str(file.source.dialect.get("encoding", "utf"))
        if plan.options.encoding is None and not encoding.startswith("utf"):
            yield Notice(
                Code.GUESSED_ENCODING,
                f"{file.source.name} is not UTF-8, and was read as {encoding}. If names look "
                "wrong, pass --encoding.",
            )
            break
    for column in (*log.names.segments, log.names.bidders):
        if pair := _differing_in_case(column):
            yield Notice(
                Code.CASE_DIFFERS,
                f"{quoted(pair[0])} and {quoted(pair[1])} in {quoted(column.name)} differ only in "
                "case, and were kept apart.",
            )
    if census.bids == 0:
        yield Notice(Code.NO_BIDS, "No auction has a bid. Check the column of bids.")
    elif not log.total(lambda batch: int((batch.second > 0).any())):
        yield Notice(
            Code.ONE_BID,
            "Every auction has at most one bid, so the baseline earns only its floor. If the log "
            "should show competition, check --auction-col, --bidder-col and --second-col.",
        )


def _suspect_id(batch: Auctions) -> str:
    keys = nameless(batch.key)
    return str(keys.filter(keys.is_in(_NOT_IDS)).max() or "")


def _differing_in_case(column: pl.Series) -> list[str]:
    names = nameless(column).unique()
    folded = names.str.to_lowercase()
    clashes = folded.filter(folded.is_duplicated())
    return names.filter(folded == clashes.min()).sort().to_list() if len(clashes) else []
