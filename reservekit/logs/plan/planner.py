"""Making the plan for a log from the first rows of its files.

Planning a file takes far longer than reading a few hundred rows. So most small files reuse the plan
of a template, which is an earlier file with the same columns. Every row is still checked, and a
file that its template does not suit gets its own plan when it is read (`plan_alone`).
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.errors import EmptyLogError, InputError, counted, first_few, quoted, require
from reservekit.core.system import map_in_order
from reservekit.logs.columns.guesses import resolve_feature_kind
from reservekit.logs.columns.layout import FORMS, Layout, require_needs
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.columns.where import plan_filter
from reservekit.logs.formats.nested.view import ViewSource
from reservekit.logs.formats.source import threads_for
from reservekit.logs.look import FileLook, FileSample, LogLook, number_styles
from reservekit.logs.options import AUTO, LogOptions
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import EXACT_LIMIT, split_lists
from reservekit.logs.parse.times import day_formats
from reservekit.logs.plan.bid_conditions import bid_operands, with_filter_split
from reservekit.logs.plan.period import date_formats, files_in_period, with_time_style
from reservekit.logs.plan.plans import PERIODS, FilePlan, LogPlan
from reservekit.market.calendar import in_seconds
from reservekit.market.policies.policy import Feature

_FIRST_PLANNED = 8


def plan_log(look: LogLook, prefer_all_bids: bool = False, keeps_rows: bool = False) -> LogPlan:
    """Decide how to read a log. With `prefer_all_bids`, all bids are kept if the log has them."""
    options, needs = look.options, look.needs
    found, templates = _sample_files(look)
    samples = list(found.values())
    if not options.dates_files and not all(sample.layout.time for sample in samples):
        samples = [replace(each, layout=replace(each.layout, time=None)) for each in samples]
    may_lack_floors = AUTO in (options.floor_col, options.column_for("arm_col"))
    for sample in samples:
        require_needs(sample.source, layout := sample.layout, needs)
        require(
            not needs.served_floors or bool(layout.floor or layout.arm) or may_lack_floors,
            "tune-fpa needs the floor that each auction got, or the name of its arm",
            "Name one of those columns with --floor-col or --arm-col.",
        )
        _require_same_form(samples[0], sample)
    features = tuple(
        resolve_feature_kind(feature, [s.head.get_column(s.layout.features[at]) for s in samples])
        for at, feature in enumerate(needs.features)
    )
    planned = [
        with_time_style(_plan_file(sample, options, features), sample, options, date_format)
        for sample, date_format in zip(samples, date_formats(samples, options), strict=True)
    ]
    operands = frozenset(name for file in planned for name in bid_operands(file))
    by_place = {at: with_filter_split(f, operands) for at, f in zip(found, planned, strict=True)}
    for at, template in templates.items():
        model = by_place[template]
        by_place[at] = replace(model, source=look.files[at].stored, template=model.source.name)
    files, period = files_in_period([by_place[at] for at in sorted(by_place)], look.choice)

    first = samples[0].layout
    all_bids = needs.all_bids or (prefer_all_bids and first.form != "top-two")
    needs = replace(needs, features=features, bidders=first.has_bidders, all_bids=all_bids)
    integer_keys = all(map(_has_integer_key, samples))
    by_row = not period.is_open and all(file.rows_share_time for file in files)
    plan = LogPlan((), options, needs, integer_keys, period, by_row, operands).with_files(files)
    if keeps_rows:
        return replace(plan, keeps_rows=True)
    if plan.has_unkeyed_ad_unit and _shows_several_sales(plan, planned[0], samples[0]):
        return plan.with_ad_unit_in_key()
    return plan


def plan_alone(plan: LogPlan, file: FilePlan) -> FilePlan:
    """Work out how to read a small file from its first rows, instead of from a similar file.

    The choices that must be the same throughout the log, such as the auction key, are kept.
    """
    sample, usual = FileLook(file.source, plan.options, plan.needs).sample(), file.layout
    layout = replace(
        sample.layout,
        auction=usual.auction,
        time=usual.time,
        unit=usual.unit,
        anonymous_users=usual.anonymous_users,
        hints=usual.hints,
        guessed=(*usual.guessed, *sample.layout.guessed),
    )
    sample = replace(sample, layout=layout)
    _require_same_form(plan.files[0], sample)
    date_format = file.time.day
    if date_format is None or date_format not in day_formats(sample.head[str(usual.time)]):
        [date_format] = date_formats([sample], plan.options)
    own = _plan_file(sample, plan.options, plan.needs.features)
    own = replace(own, number=file.number, day=file.day, periods=file.periods)
    own = with_time_style(own, sample, plan.options, date_format)
    return with_filter_split(own, plan.bid_operands)


def empty_log_error(files: Sequence[str], remedy: str) -> InputError:
    names = first_few(files) or "it is empty"
    return EmptyLogError(f"the log has no auctions ({names})", remedy)


def _sample_files(look: LogLook) -> tuple[dict[int, FileSample], dict[int, int]]:
    """Return the first rows of some files, and for each of the rest, a file to read it like.

    Both mappings are keyed by the file's index in the log. An empty file is in neither.
    """

    def sampled(places: Iterable[int]) -> dict[int, FileSample]:
        files = {at: look.files[at] for at in places if not look.files[at].source.is_empty()}
        threads = threads_for(file.source for file in files.values())
        return dict(zip(files, map_in_order(FileLook.sample, files.values(), threads), strict=True))

    templates = _choose_templates(look)
    samples = sampled(at for at in range(len(look.files)) if at not in templates)
    unsafe = {at for at in set(templates.values()) if not _is_safe_template(look, samples.get(at))}
    samples |= sampled(at for at, template in templates.items() if template in unsafe)
    if not samples:
        views = [file.source.view for file in look.files if isinstance(file.source, ViewSource)]
        remedy = views[-1].if_empty if views else "Check that the export finished."
        raise empty_log_error([file.stored.name for file in look.files], remedy)
    return dict(sorted(samples.items())), {a: t for a, t in templates.items() if t not in unsafe}


def _choose_templates(look: LogLook) -> dict[int, int]:
    """Map the index of each small file to that of an earlier file whose settings it can reuse.

    Among files with the same columns, the first eight are examined, then the 16th, the 32nd and so
    on. Each of the others reuses the settings of the last one examined.
    """
    if look.options.engine != "local" or any(f.kind == "auto" for f in look.needs.features):
        return {}
    seen: Counter[Hashable] = Counter()
    latest: dict[Hashable, int] = {}
    templates, names = {}, Counter(file.stored.name for file in look.files)
    for at, file in enumerate(look.files):
        source = file.stored
        if source.small is not None and names[source.name] == 1 and not file.finds_late_keys:
            kind = source.small.kind, tuple(source.partition)
            seen[kind] += 1
            if seen[kind] <= _FIRST_PLANNED or seen[kind].bit_count() == 1:
                latest[kind] = at
            else:
                templates[at] = latest[kind]
    return templates


def _is_safe_template(look: LogLook, sample: FileSample | None) -> bool:
    """Whether this file's reading settings can be reused for others without a silent mistake.

    If it has a thousands separator, `1.250` in another file could be read as 1250.
    """
    if sample is None or sample.source.stored is not sample.source:
        return False
    file = _plan_file(sample, look.options, look.needs.features)
    operands = [each for rule in (file.filter, file.eligible) if rule for each in rule.operands]
    styles = [*file.styles.values(), *(each.number for each in operands)]
    return look.options.decimal_mark is not None or not any(style.grouped for style in styles)


def _plan_file(sample: FileSample, options: LogOptions, features: Sequence[Feature]) -> FilePlan:
    source, layout, head = sample.source, sample.layout, sample.head
    numeric = [n for n, f in zip(layout.features, features, strict=True) if f.kind != "category"]
    columns = [head.get_column(name) for name in dict.fromkeys([*layout.number_columns, *numeric])]
    if layout.form == "list":
        columns[0] = split_lists(columns[0], layout.separator)[0]
    styles = number_styles(source, options, columns, columns)
    for name in layout.auction if layout.preset else ():
        key = without_name(head.get_column(name))
        if key.dtype.is_float() and (key.abs() >= EXACT_LIMIT).any():
            raise InputError(
                f"{source.name}: column {quoted(name)} holds floats, so its ids have lost digits "
                "and separate auctions would merge",
                "Export the log again with the ids as integers or text.",
            )
    where, eligible = (plan_filter(source, options, name) for name in ("--where", "--eligible"))
    return FilePlan(source, layout, styles, where, eligible)


def _has_integer_key(sample: FileSample) -> bool:
    kinds = [sample.head.schema[name] for name in sample.layout.auction]
    too_wide = (pl.UInt64, pl.Int128, pl.UInt128)
    return len(kinds) == 1 and kinds[0].is_integer() and kinds[0] not in too_wide


def _shows_several_sales(plan: LogPlan, file: FilePlan, sample: FileSample) -> bool:
    """Whether the start of a file shows that one auction id covers several ad units.

    Only adjacent rows with the same time count, since others could be auctions that reuse an id.
    """
    layout, ad_unit = file.layout, file.layout.hints.ad_unit
    if ad_unit is None or not sample.rows.changes_inside(ad_unit):
        return False
    periods = [name for name in ColumnFinder(file.source).all_of(PERIODS) if name != layout.time]
    wanted = [layout.prices[0], ad_unit, *layout.auction, *periods, *filter(None, [layout.time])]
    wanted += file.filter.columns if file.filter else []
    head = file.source.head(list(dict.fromkeys(wanted)))
    units = without_name(as_text(head.get_column(ad_unit)))
    counts = (units != "").to_numpy() & (file.filter.apply(head)[0] if file.filter else True)
    shows = counts[1:] & counts[:-1] & (units[1:] != units[:-1]).to_numpy()
    for column in (without_name(head.get_column(name)) for name in (*layout.auction, *periods)):
        shows &= column[1:].eq_missing(column[:-1]).to_numpy()
    if layout.time is not None:
        times = in_seconds(file.time.read(head.get_column(layout.time)))
        shows &= abs(np.diff(times)) < 1
        shows &= (times[1:] >= plan.period.since) & (times[1:] < plan.period.until)
    return bool(shows.any())


def _require_same_form(first: FileSample | FilePlan, other: FileSample) -> None:
    def shape(layout: Layout) -> str:
        count = len(layout.auction)
        key = f"an auction key of {counted(count, 'column')}" if count else "no auction key"
        second = ", no second bid" if layout.form == "top-two" and len(layout.prices) == 1 else ""
        names = "bidder names" if layout.has_bidders else "no bidder names"
        return f"{FORMS[layout.form]}{second}, {key} and {names}"

    if (own := shape(other.layout)) != (expected := shape(first.layout)):
        raise InputError(
            f"{other.source.name} has {own}, but {first.source.name} has {expected}",
            "Give every file of a log the same columns.",
        )
