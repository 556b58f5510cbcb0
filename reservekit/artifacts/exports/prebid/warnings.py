"""Warnings about a floors file: where Prebid will not do what the table says."""

from collections.abc import Iterator, Sequence

import numpy as np

from reservekit.artifacts.exports.prebid.floors_file import FloorsFile, FloorsHeader
from reservekit.artifacts.exports.prebid.rules import Rules
from reservekit.artifacts.exports.prebid.targets import Target
from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import ANY
from reservekit.market.policies.table import ReserveTable

BIDDER_FUNCTION = "(request, bid) => request?.bidder ?? bid.bidderCode"
_DEAREST_CPM = 1000
_SHARE_TOLERANCE = 0.005


def export_notices(
    table: ReserveTable, offered: Rules, written: FloorsFile, header: FloorsHeader, target: Target
) -> Iterator[Notice]:
    if table.mechanism != "first-price":
        yield Notice(
            Code.SECOND_PRICE_TABLE,
            "Prebid auctions are first-price, and this is a table of second-price reserves "
            f"(mechanism {table.mechanism}). A lift measured by replay does not carry over: keep a "
            "control group with --skip-rate, or learn floors live with tune-fpa.",
        )
    for field in header.fields:
        if field not in target.fields:
            example = f", as in bidder: {BIDDER_FUNCTION}" if field == "bidder" else ""
            yield Notice(
                Code.PAGE_FUNCTION,
                f"Prebid.js rejects this whole file unless the page defines {quoted(field)} in "
                f"floors.additionalSchemaFields{example}.",
            )
    yield from _left_out(offered, written, target)
    yield from _foreign_values(written.rules, header.fields, target)
    yield from _odd_floors(table, offered)
    total = sum(arm.weight for arm in header.arms)
    worst = max(header.arms, key=lambda arm: abs(arm.weight / total - arm.share))
    if abs(worst.weight / total - worst.share) > _SHARE_TOLERANCE:
        yield Notice(
            Code.ARM_SHARES,
            f"Model weights are whole numbers from 1 to 100, so the arm {quoted(worst.name)} gets "
            f"{worst.weight / total:.2%} of the traffic in place of {worst.share:.2%}.",
        )


def _left_out(offered: Rules, written: FloorsFile, target: Target) -> Iterator[Notice]:
    limits = [
        f"{most:,} {unit}"
        for most, unit in ((target.max_rules, "rules"), (target.max_kb, "KB"))
        if most is not None
    ]
    causes = {
        Code.UNUSABLE_KEY: (
            f"{target.name} cannot match a key that is empty or holds its own syntax",
            "They meet their fallback",
        ),
        Code.CASE_COLLISION: (
            "Prebid ignores case in keys",
            "They meet the lowest floor of the keys spelt like them",
        ),
        Code.OVER_LIMIT: (
            f"The file is held to {' and '.join(limits)}",
            "The rules worth most were kept, and the rest meet their fallback",
        ),
    }
    for code, (cause, effect) in causes.items():
        rows = np.array(written.status) == str(code)
        if not rows.any():
            continue
        lost = offered.take(rows)
        order = np.arange(len(lost))
        if lost.auctions is not None:
            order = np.argsort(-lost.auctions, kind="stable")
        names = _some([" / ".join(lost.keys.row(int(at))) for at in order[:3]], len(lost))
        yield Notice(
            code,
            f"{cause}, so {len(lost):,} of {len(offered):,} rules were dropped: {names}. {effect}. "
            "The report lists each under `dropped`.",
        )


def _foreign_values(rules: Rules, fields: Sequence[str], target: Target) -> Iterator[Notice]:
    for field, column in zip(fields, rules.keys, strict=True):
        values = column.unique(maintain_order=True)
        foreign = [value for value in values if value != ANY and not target.can_send(field, value)]
        if foreign:
            yield Notice(
                Code.UNMATCHED_VALUES,
                f"For {field}, {target.name} looks up {target.values[field][1]}. The rules for "
                f"{_some(foreign[:3], len(foreign))} are unlikely ever to match: check --field, "
                "or spell the values in the log as Prebid does.",
            )


def _odd_floors(table: ReserveTable, rules: Rules) -> Iterator[Notice]:
    remedy = "Floors are CPM: if the table is in other units, pass --price-scale."
    if (zeroed := int((table.reserves > 0).sum() - (rules.floors > 0).sum())) > 0:
        yield Notice(Code.NOT_CPM, f"{zeroed:,} reserves round down to a floor of 0. {remedy}")
    if (dearest := np.nanmax(rules.floors)) > _DEAREST_CPM:
        yield Notice(Code.NOT_CPM, f"The highest floor is {dearest:,.14g}. {remedy}")


def _some(names: Sequence[str], total: int) -> str:
    more = f" and {total - len(names):,} more" if total > len(names) else ""
    return ", ".join(map(quoted, names)) + more
