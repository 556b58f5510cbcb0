"""Splitting `--where` into conditions on auctions and conditions on bids.

If a row fails a condition on bids, its bid is removed but its auction still counts.
"""

import re
from collections.abc import Collection
from dataclasses import replace

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.columns.where import RowFilter, named_columns
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.keys import as_text
from reservekit.logs.plan.plans import FilePlan

_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|`[^`]*`|--[^\n]*|/\*.*?\*/|[()\[\]]|\b(?:and|x?or|between|case|end)\b""",
    re.IGNORECASE | re.DOTALL,
)
_OF_THE_SALE = [
    *(name for rank in names.SALE for name in rank),
    *(*names.AD_UNIT, *names.SLOT, *names.TIME, *names.PERIOD, *names.ARM),
    *("device", "device_type", "country", "site", "domain", "page", "publisher"),
    *("skipped", "skippedReason"),
]
_OF_A_BID = [
    *(name for rank in (*names.BID, *names.WINNER) for name in rank),
    *(*names.STATUS, *names.OUT_IF_TRUE, *names.OUT_IF_FALSE),
]
_WITH_THE_ID = [*names.PERIOD, "event_date", *names.AD_UNIT]
"""Rows with one id may be of several auctions if they differ in these, or in their hour."""
_HOUR = 3600


def with_filter_split(file: FilePlan, of_bids: Collection[str]) -> FilePlan:
    """Split `--where` into conditions on auctions and on bids. `of_bids` names bid columns."""
    if (whole := file.filter) is None or not of_bids:
        return file
    by_effect: dict[tuple[str, ...], list[str]] = {}
    for term in _terms(whole.condition):
        spelt = _names_in(term)
        named = [each for each in whole.operands if each.name in spelt]
        is_of_bids = any(each.name in of_bids for each in named)
        emptied = _emptied(file, {each.column for each in named}) if is_of_bids else ()
        by_effect.setdefault(emptied, []).append(term)
    parts = []
    for emptied, terms in sorted(by_effect.items()):
        condition = " AND ".join(f"({term}\n)" for term in terms)
        spelt = _names_in(condition)
        operands = tuple(each for each in whole.operands if each.name in spelt) or whole.operands
        parts.append(RowFilter(condition, operands, whole.option, emptied=emptied))
    return replace(file, filter=replace(whole, parts=tuple(parts)))


def _names_in(term: str) -> list[str]:
    """Return the columns in an SQL condition. A dummy is added, so that `1 = 1` is accepted."""
    return named_columns(f'({term}\n) AND "no such column"')


def _terms(condition: str) -> list[str]:
    """Split an SQL condition at each top-level AND."""
    text, depth, betweens, cuts = condition.strip(), 0, 0, []
    closed_at = None
    for token in _TOKEN.finditer(text):
        word = token[0].lower()
        depth += (word in ("(", "[", "case")) - (word in (")", "]", "end"))
        if depth:
            continue
        closed_at = closed_at or token.end()
        if word in ("or", "xor"):
            return [text]
        if word == "and" and not betweens:
            cuts.append(token.span())
        betweens += (word == "between") - (word == "and" and betweens > 0)
    if cuts:
        edges = [0, *(at for cut in cuts for at in cut), len(text)]
        pieces = (text[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True))
        return [term for piece in pieces for term in _terms(piece)]
    return _terms(text[1:-1]) if text.startswith("(") and closed_at == len(text) else [text]


def _emptied(file: FilePlan, named: set[str]) -> tuple[str, ...]:
    """Return the columns to blank to remove a bid that fails `--where` on the `named` columns."""
    layout = file.layout
    prices = layout.prices
    if layout.form == "wide" or prices[0] not in named:
        prices = tuple(name for name in prices if name in named) or prices
    others = [layout.hints.paid, layout.bidder if layout.form == "list" else None]
    if not named.isdisjoint([layout.currency, layout.floor_currency]):
        others += [layout.floor, layout.value]
    return (*prices, *filter(None, others))


def bid_operands(file: FilePlan) -> list[str]:
    """Return the names in `--where` whose columns describe a bid, and not its whole auction."""
    if file.filter is None:
        return []
    layout, source = file.layout, file.source
    finder = ColumnFinder(source, layout.prices[0])
    certain = {*layout.prices, layout.bidder, *layout.standing_columns}
    of_the_sale: set[str | None] = {*layout.auction, *layout.by, *layout.features, *layout.unit}
    of_the_sale |= {layout.time, layout.weight, layout.value, layout.arm}
    of_the_sale |= set(finder.all_of(_OF_THE_SALE, anywhere=True))
    lists = source.path(layout.prices[0]).lists

    def is_of_the_bid(column: str) -> bool:
        if column in certain or column in of_the_sale:
            return column in certain
        if column in finder.all_of(_OF_A_BID) or (lists and source.path(column).lists == lists):
            return True
        if layout.form != "bids":
            return False
        shown = _shown_by_rows(file, column)
        return column in finder.all_of(names.OF_THE_BID, anywhere=True) if shown is None else shown

    return [each.name for each in file.filter.operands if is_of_the_bid(each.column)]


def _shown_by_rows(file: FilePlan, column: str) -> bool | None:
    """Whether a column describes single bids and not auctions. None if the first rows don't show.

    Such a column changes within an auction, or is empty in all the rows that have no bid.
    """
    layout, price = file.layout, file.layout.prices[0]
    key = [*layout.auction, *ColumnFinder(file.source, price).all_of(_WITH_THE_ID)]
    wanted = dict.fromkeys([price, column, *key, *filter(None, [layout.time])])
    head = file.source.head(list(wanted))
    if head.schema[column].is_nested():
        return None
    cells = without_name(as_text(head.get_column(column)))
    parts = [without_name(head.get_column(name)) for name in key]
    if layout.time is not None:
        parts.append(pl.Series(file.time.read(head.get_column(layout.time)) // _HOUR))
    rows = pl.DataFrame([part.alias(str(at)) for at, part in enumerate([*parts, cells])])
    is_empty = cells.is_in(names.NO_LABEL).to_numpy()
    has_bid = file.styles[price].read(head.get_column(price), no_bid=True).values > 0
    if rows.n_unique() > rows.n_unique(rows.columns[:-1]):
        return True
    return None if has_bid.all() else bool(is_empty[~has_bid].all() and not is_empty.all())
