"""Making the plan for a log from the first rows of its files."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.errors import InputError, quoted, require
from reservekit.core.workers import map_in_order
from reservekit.logs.columns.choose_preset import PRESETS
from reservekit.logs.columns.guesses import FirstRows, resolve_feature_kind
from reservekit.logs.columns.layout import (
    FORMS,
    Layout,
    find_layout,
    given_names,
    require_needs,
    with_guesses,
)
from reservekit.logs.columns.preset import Preset, with_preset
from reservekit.logs.columns.where import plan_filter
from reservekit.logs.formats.nested.view import ViewSource
from reservekit.logs.formats.source import Source, threads_for
from reservekit.logs.options import AUTO, LogOptions
from reservekit.logs.parse.column_names import ARM, FLOOR, GUESSED, TIME
from reservekit.logs.parse.numbers import EXACT_LIMIT, decide_style, split_lists
from reservekit.logs.parse.times import TimeStyle, decide_time_style
from reservekit.logs.plan.period import date_order
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.market.policies.policy import Feature, Needs


def plan_log(
    sources: Sequence[Source], options: LogOptions, needs: Needs, wishes: Needs, late: bool = False
) -> LogPlan:
    """Look at the sources' first rows. `wishes` are read only if the log has them.

    With `late`, JSON is first searched throughout for the keys that could matter.
    """
    usual = [*TIME, *FLOOR, *ARM * needs.served_floors]
    wanted = [*GUESSED, *usual, *given_names(options, needs)]
    if needs.served_floors:
        wanted += [name for each in PRESETS.values() for name in (*each.arm, *each.skipped)]
    presets: list[Preset | None] = []
    filled, if_empty = [], "Check that the export finished."
    for stored in sources:
        source, preset = with_preset(stored, options)
        if late and source is stored:
            source, preset = with_preset(stored.with_late_keys(wanted), options)
        elif late:
            source = source.with_late_keys(
                [*usual * options.dates_files, *given_names(options, needs)]
            )
        if not source.is_empty():
            filled.append(source)
            presets.append(preset)
        elif isinstance(source, ViewSource):
            if_empty = source.view.if_empty
    if not filled:
        raise empty_log_error(sources, if_empty)
    threads, pairs = threads_for(filled), zip(filled, presets, strict=True)
    layouts = list(map_in_order(lambda p: find_layout(p[0], options, needs, p[1]), pairs, threads))
    heads = list(map_in_order(_head, zip(filled, layouts, strict=True), threads))
    layouts = [
        with_guesses(source, layout, _first_rows(layout, head), options)
        for source, layout, head in zip(filled, layouts, heads, strict=True)
    ]
    if not options.dates_files and not all(layout.time for layout in layouts):
        layouts = [replace(layout, time=None) for layout in layouts]
    may_lack_floors = AUTO in (options.floor_col, options.column_for("arm_col"))
    for source, layout in zip(filled, layouts, strict=True):
        require_needs(source, layout, needs)
        require(
            not needs.served_floors or bool(layout.floor or layout.arm) or may_lack_floors,
            "tune-fpa needs the floor that each auction got, or the name of its arm",
            "Name one of those columns with --floor-col or --arm-col.",
        )
        _require_alike(filled[0], layouts[0], source, layout)
    features = tuple(
        resolve_feature_kind(
            feature, [h.get_column(lay.features[at]) for h, lay in zip(heads, layouts, strict=True)]
        )
        for at, feature in enumerate(needs.features)
    )
    days = date_order(filled, layouts, heads, options)
    files = tuple(
        _plan_file(number, *parts, options, features, days.get(number))
        for number, parts in enumerate(zip(filled, layouts, heads, strict=True))
    )
    integer_keys = all(
        len(layout.auction) == 1 and _fits_int64(head.get_column(layout.auction[0]).dtype)
        for layout, head in zip(layouts, heads, strict=True)
    )
    all_bids = needs.all_bids or (wishes.all_bids and layouts[0].form != "top-two")
    read = replace(needs, features=features, bidders=layouts[0].has_bidders, all_bids=all_bids)
    return LogPlan(files, options, read, integer_keys)


def _head(pair: tuple[Source, Layout]) -> pl.DataFrame:
    source, layout = pair
    wanted = [*layout.number_columns, *layout.other_columns, *layout.hints.columns]
    wanted += layout.candidates.columns
    return source.head(list(dict.fromkeys(wanted)))


def _first_rows(layout: Layout, head: pl.DataFrame) -> FirstRows:
    return FirstRows(head, layout.auction, layout.prices[0], layout.form == "bids")


def empty_log_error(sources: Sequence[Source], remedy: str) -> InputError:
    names = ", ".join(source.name for source in sources[:3]) + (", ..." if len(sources) > 3 else "")
    return InputError(f"the log has no auctions ({names or 'it is empty'})", remedy)


def _plan_file(
    number: int,
    source: Source,
    layout: Layout,
    head: pl.DataFrame,
    options: LogOptions,
    features: Sequence[Feature],
    day: str | None,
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
        time = decide_time_style(
            head.get_column(layout.time), day or options.time_format, source.name
        )
    _require_whole_keys(source, layout, head)
    is_table = (
        source.stored is source
        and layout.form != "list"
        and not source.path(layout.prices[0]).lists
    )
    where, eligible = (plan_filter(source, options, name) for name in ("--where", "--eligible"))
    totals = None if is_table else ()
    one_time = layout.time is None or layout.form != "bids" or options.period.is_open
    one_time = one_time or _first_rows(layout, head).is_of_the_auction(str(layout.time))
    return FilePlan(number, source, layout, styles, time, where, eligible, totals, one_time)


def _require_whole_keys(source: Source, layout: Layout, head: pl.DataFrame) -> None:
    """Ids of 64 bits that were stored as floats have run together, and cannot be parted again."""
    for name in layout.auction:
        column = without_name(head.get_column(name))
        if layout.preset and column.dtype.is_float() and (column.abs() >= EXACT_LIMIT).any():
            raise InputError(
                f"{source.name}: column {quoted(name)} holds floats, so its ids have lost digits "
                "and separate auctions would merge",
                "Export the log again with the ids as integers or text.",
            )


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
