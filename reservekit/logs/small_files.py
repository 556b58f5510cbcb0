"""Many small files at little more than the cost of one large one.

Deciding how a file is written takes far longer than reading a few hundred rows. So most small files
borrow the plan of an earlier one with the same columns, and are read in bundles. Every row is still
checked, and files that the plan does not suit are planned again by themselves.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from reservekit.core.errors import InputError
from reservekit.logs.formats.block import LINE_BITS, Block
from reservekit.logs.formats.source import Bundle, Source
from reservekit.logs.identity.dividers import with_path_columns
from reservekit.logs.options import LogOptions
from reservekit.logs.plan.bid_conditions import with_bids_apart
from reservekit.logs.plan.planner import plan_log
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.second_look import SeveralSalesError, TotalRowError, UnlikeFilesError
from reservekit.market.policies.policy import Needs

_FIRST_ALONE = 8
_MOST_IN_A_BUNDLE = 256


def plan_by_kind(
    sources: Sequence[Source],
    options: LogOptions,
    needs: Needs,
    wishes: Needs,
    late: bool,
    alone: Collection[str],
) -> LogPlan:
    """As `plan_log`. The files that are named in `alone` borrow no plan."""
    if {"file", "folder"} & {*options.auction_col}:
        sources = [with_path_columns(source, options.auction_col) for source in sources]
    may_borrow = options.engine == "local" and all(f.kind != "auto" for f in needs.features)
    lenders = _lenders(sources, alone) if may_borrow and not late else {}
    while True:
        own = [source for source in sources if source.name not in lenders]
        plan = plan_log(own, options, needs, wishes, late)
        able = {file.source.name: file for file in plan.files if _can_lend(file, options)}
        if all(lender in able for lender in lenders.values()):
            break
        lenders = {name: lender for name, lender in lenders.items() if lender in able}
    if options.where is not None:
        plan = replace(plan, files=with_bids_apart(plan.files))
        able = {file.source.name: file for file in plan.files}
    if not lenders:
        return plan
    planned = {id(file.source.stored): file for file in plan.files}
    files: list[FilePlan] = []
    for source in sources:
        if lender := lenders.get(source.name):
            files.append(replace(able[lender], source=source, number=len(files), lender=lender))
        elif file := planned.get(id(source)):
            files.append(replace(file, number=len(files)))
    return replace(plan, files=tuple(files))


def _lenders(sources: Sequence[Source], alone: Collection[str]) -> dict[str, str]:
    """Of each kind the first few files are planned, and then ever fewer. The latest one lends."""
    seen: Counter[Hashable] = Counter()
    latest: dict[Hashable, str] = {}
    lenders, names = {}, Counter(source.name for source in sources)
    for source in sources:
        if source.small is not None and source.name not in alone and names[source.name] == 1:
            kind = source.small.kind, tuple(source.partition)
            seen[kind] += 1
            if seen[kind] <= _FIRST_ALONE or seen[kind].bit_count() == 1:
                latest[kind] = source.name
            else:
                lenders[source.name] = latest[kind]
    return lenders


def _can_lend(file: FilePlan, options: LogOptions) -> bool:
    """A thousands separator that one file shows would silently misread `1.250` in another."""
    operands = [each for rule in (file.filter, file.eligible) if rule for each in rule.operands]
    styles = [*file.styles.values(), file.time.number, *(each.number for each in operands)]
    is_safe = options.decimal_mark is not None or not any(style.grouped for style in styles)
    return is_safe and file.source.stored is file.source


def bundled(files: Sequence[FilePlan], rows: int) -> Iterator[FilePlan]:
    """The files in order, with each run of borrowers as bundles of at most about so many rows."""
    run: list[FilePlan] = []
    held = 0
    for file in files:
        if run and (held >= rows or len(run) == _MOST_IN_A_BUNDLE or not _joins(run[0], file)):
            yield _as_one(run)
            run, held = [], 0
        if file.lender is None or file.source.small is None:
            yield file
        else:
            run.append(file)
            held += file.source.small.rows
    if run:
        yield _as_one(run)


def _joins(first: FilePlan, file: FilePlan) -> bool:
    """The lines of totals are those of one file."""
    alike = (file.lender, file.day, file.totals) == (first.lender, first.day, first.totals)
    return alike and not file.totals


def _as_one(files: Sequence[FilePlan]) -> FilePlan:
    return replace(files[0], source=Bundle.of([file.source for file in files]))


@contextmanager
def second_look_on_failure(file: FilePlan) -> Iterator[None]:
    """What goes wrong in a bundle may be the borrowed plan's fault."""
    try:
        yield
    except (SeveralSalesError, TotalRowError):
        raise
    except InputError:
        if not isinstance(file.source, Bundle):
            raise
        raise UnlikeFilesError([member.name for member in file.source.members]) from None


def require_alike(plan: LogPlan, file: FilePlan, block: Block, census: ReadStats) -> None:
    """Plan those files of a bundle that have bad rows or odd times, to see if that explains it."""
    if not isinstance(file.source, Bundle):
        return
    members, suspects = file.source.members, {name for name, _, _ in census.rejects}
    if (name := file.layout.time) is not None and not (file.time.format or file.time.day):
        odd = file.time.in_other_units(block.frame.get_column(name))
        suspects |= {members[at].name for at in np.unique(block.lines[odd] >> LINE_BITS)}
    for member in members:
        if member.name in suspects:
            own = plan_log([member], plan.options, plan.needs, Needs()).files[0]
            if _how_written(own) != _how_written(file):
                raise UnlikeFilesError([member.name for member in members])


def _how_written(file: FilePlan) -> tuple[object, ...]:
    where = file.filter and file.filter.operands
    return file.layout.form, file.styles, file.time, where, file.eligible
