"""Everything that is decided about a log before its rows are read."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from reservekit.core.errors import InputError
from reservekit.logs.columns.features import settle_kind
from reservekit.logs.columns.layout import FORMS, Layout, expected_names, find_layout, require_needs
from reservekit.logs.formats.detect import Logs, open_sources
from reservekit.logs.formats.source import Request, Source
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.lists import split_lists
from reservekit.logs.parse.numbers import NumberStyle, decide_style
from reservekit.logs.parse.times import TimeStyle, decide_time_style
from reservekit.logs.parse.where import RowFilter, plan_filter
from reservekit.market.policies.policy import Feature, Needs

LINE_BITS = 40


@dataclass(frozen=True)
class FilePlan:
    """How to read one source. `number` is its place in the log."""

    number: int
    source: Source
    layout: Layout
    styles: dict[str, NumberStyle]
    time: TimeStyle
    filter: RowFilter | None

    def request(self, rows: int) -> Request:
        layout = self.layout
        others = [*layout.other_columns, *(self.filter.columns if self.filter else ())]
        plain = {name for name in layout.number_columns if self.styles[name].decimal == "."}
        in_lists = {*layout.prices, layout.bidder} if layout.form == "list" else set()
        return Request(
            columns=tuple(dict.fromkeys([*layout.number_columns, *layout.label_columns, *others])),
            numbers=frozenset(plain - {*layout.label_columns, *others} - in_lists),
            labels=frozenset(
                set(layout.label_columns) - {*layout.number_columns, *others} - in_lists
            ),
            rows=max(rows // (8 if in_lists else len(layout.prices)), 256),
        )


@dataclass(frozen=True)
class LogPlan:
    """`needs` is what will be read. Auction keys are Int64 if every file types them so."""

    files: tuple[FilePlan, ...]
    options: LogOptions
    needs: Needs
    integer_keys: bool

    @property
    def layout(self) -> Layout:
        """The first file's. The others have the same form."""
        return self.files[0].layout

    @property
    def key_name(self) -> str:
        return " / ".join(self.layout.auction) or f"the auction on {self.files[0].source.unit}"

    def place(self, origin: int) -> str:
        """The file and line of a row's `origin`."""
        return self.files[origin >> LINE_BITS].source.place(origin & (2**LINE_BITS - 1))


def plan_log(logs: Logs, options: LogOptions, needs: Needs, wishes: Needs) -> LogPlan:
    """Open the files and look at their first rows. `wishes` are read only if the log has them."""
    needs = Needs(by=options.by) | needs
    sources = open_sources(logs, options, expected_names(options, needs))
    filled = [source for source in sources if not source.is_empty()]
    if not filled:
        raise no_auctions(sources, "Check that the export finished.")
    layouts = [find_layout(source, options, needs) for source in filled]
    for source, layout in zip(filled, layouts, strict=True):
        require_needs(source, layout, needs)
        _require_alike(filled[0], layouts[0], source, layout)
    heads = [
        source.head(list(dict.fromkeys([*layout.number_columns, *layout.other_columns])))
        for source, layout in zip(filled, layouts, strict=True)
    ]
    features = tuple(
        settle_kind(
            feature, [h.get_column(lay.features[at]) for h, lay in zip(heads, layouts, strict=True)]
        )
        for at, feature in enumerate(needs.features)
    )
    files = tuple(
        _plan_file(number, *parts, options, features)
        for number, parts in enumerate(zip(filled, layouts, heads, strict=True))
    )
    integer_keys = all(
        len(layout.auction) == 1 and _fits_int64(head.get_column(layout.auction[0]).dtype)
        for layout, head in zip(layouts, heads, strict=True)
    )
    all_bids = needs.all_bids or (wishes.all_bids and layouts[0].form != "top-two")
    return LogPlan(
        files, options, Needs(needs.by, features, layouts[0].has_bidders, all_bids), integer_keys
    )


def no_auctions(sources: Sequence[Source], remedy: str) -> InputError:
    names = ", ".join(source.name for source in sources[:3]) + (", ..." if len(sources) > 3 else "")
    return InputError(f"the log has no auctions ({names or 'it is empty'})", remedy)


def _plan_file(
    number: int,
    source: Source,
    layout: Layout,
    head: pl.DataFrame,
    options: LogOptions,
    features: Sequence[Feature],
) -> FilePlan:
    numeric = [n for n, f in zip(layout.features, features, strict=True) if f.kind != "category"]
    cells = {name: head.get_column(name) for name in [*layout.number_columns, *numeric]}
    if layout.form == "list":
        cells[layout.prices[0]] = split_lists(cells[layout.prices[0]], layout.separator)[0]
    others, delimiter = list(cells.values())[:20], source.dialect.get("delimiter")
    styles = {
        name: decide_style(column, others, options.decimal_mark, delimiter, source.name)
        for name, column in cells.items()
    }
    time = TimeStyle()
    if layout.time is not None:
        time = decide_time_style(head.get_column(layout.time), options.time_format, source.name)
    return FilePlan(number, source, layout, styles, time, plan_filter(source, options))


def _fits_int64(dtype: pl.DataType) -> bool:
    return dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128, pl.UInt128)


def _require_alike(first: Source, expected: Layout, source: Source, layout: Layout) -> None:
    def shape(each: Layout) -> str:
        key = (
            f"an auction key of {len(each.auction)} column(s)" if each.auction else "no auction key"
        )
        second = ", no second bid" if each.form == "top-two" and len(each.prices) == 1 else ""
        names = "bidder names" if each.has_bidders else "no bidder names"
        return f"{FORMS[each.form]}{second}, {key} and {names}"

    if shape(layout) != shape(expected):
        raise InputError(
            f"{source.name} has {shape(layout)}, but {first.name} has {shape(expected)}",
            "Give every file of a log the same columns.",
        )
