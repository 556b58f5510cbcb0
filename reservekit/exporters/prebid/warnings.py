"""Warnings about a floors file: where Prebid will not do what the table says."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from reservekit.artifacts.prebid.targets import Target, drawn_shares
from reservekit.core.errors import first_few, quoted
from reservekit.core.warnings import Code, Notice
from reservekit.exporters.prebid.floors_file import FloorsFile, FloorsHeader
from reservekit.exporters.prebid.rules import Arm, Rules
from reservekit.market.auctions import ANY
from reservekit.market.policies.table import ReserveTable

BIDDER_FUNCTION = "(request, bid) => bid.originalBidder ?? bid.bidderCode ?? request.bidder"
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
    if "assumed_response" in table.frame.columns[len(table.keys) :]:
        yield from _assumed_response(table.frame["assumed_response"])
    for field in header.fields:
        if field not in target.fields:
            example = f", as in bidder: {BIDDER_FUNCTION}" if field == "bidder" else ""
            yield Notice(
                Code.PAGE_FUNCTION,
                f"Prebid.js rejects this whole file unless the page defines {quoted(field)} in "
                f"floors.additionalSchemaFields{example}.",
            )
    yield from _left_out(offered, written, target)
    yield from _unmatched_values(written.rules, header.fields, target)
    yield from _odd_floors(table, offered)
    yield from _misdrawn_arms(header.arms, target)
    yield from _arms_within_tolerance(written.rules, header.arms, target)


def _assumed_response(column: pl.Series) -> Iterator[Notice]:
    names = column.cast(pl.String, strict=False).drop_nulls().unique().sort().to_list()
    if names == ["cautious"]:
        return
    which = f" ({_some(names)})" if names else ""
    yield Notice(
        Code.ASSUMED_RESPONSE,
        f"These floors rest on an assumed response of bidders{which}, and may lose money on real "
        "traffic. Start an experiment from them with tune-fpa --reserves, and export its arms.",
    )


def _misdrawn_arms(arms: Sequence[Arm], target: Target) -> Iterator[Notice]:
    drawn = drawn_shares(np.array([arm.weight for arm in arms], float), target)
    errors = np.abs(drawn - [arm.share for arm in arms])
    if errors[worst := int(errors.argmax())] > _SHARE_TOLERANCE:
        favour = f", and {target.name} adds 1 to the lightest" if target.draws_one_more else ""
        yield Notice(
            Code.ARM_SHARES,
            f"Model weights are whole numbers from 1 to 100{favour}, so the arm "
            f"{quoted(arms[worst].name)} gets {drawn[worst]:.2%} of the traffic in place of "
            f"{arms[worst].share:.2%}.",
        )
    if target.draws_by_bidder and len(arms) > 1:
        yield Notice(
            Code.MIXED_ARMS,
            f"{target.name} draws a model group for each bidder, so one auction mixes arms. That "
            "is no experiment on auctions, and no arm's revenue can be read from its log. Serve "
            "the arms with --target js or go.",
        )


def _arms_within_tolerance(rules: Rules, arms: Sequence[Arm], target: Target) -> Iterator[Notice]:
    """Warn if two arms' floors differ by no more than Prebid lets a bid fall short of a floor.

    The control is not checked, since tuning often moves the other arms' floors past it.
    """
    tested = [at for at, arm in enumerate(arms) if arm.name != "control"]
    if not target.tolerance or len(tested) < 2:
        return
    floors, close = rules.floors_for(rules), np.zeros(len(rules), bool)
    for one, other in itertools.combinations(tested, 2):
        gap = np.abs(floors[:, one] - floors[:, other]).round(9)
        close |= (gap > 0) & (gap <= target.tolerance)
    if count := int(close.sum()):
        names = _some([" / ".join(row) for row in rules.take(close).keys.head(3).rows()], count)
        yield Notice(
            Code.COARSE_FLOORS,
            f"{target.name} passes a bid up to {target.tolerance:g} under its floor, and in "
            f"{count:,} of {len(rules):,} rules two arms are no further apart: {names}. A bid at "
            "the lower floor passes the higher one too. Keep the probes apart with tune-fpa "
            f"--tick {2 * target.tolerance:g}.",
        )


def _left_out(offered: Rules, written: FloorsFile, target: Target) -> Iterator[Notice]:
    """Warn of dropped rules, once for each reason, and name the rules with the most traffic."""
    most = {"rules": target.max_rules, "KB": target.max_kb}
    limits = [f"{limit:,} {unit}" for unit, limit in most.items() if limit is not None]
    causes = {
        Code.UNUSABLE_KEY: (
            f"{target.name} cannot match a key that is empty, holds its own syntax, or was made "
            "up for one page view",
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
    status = pl.Series(written.status, dtype=pl.String)
    for code, (cause, effect) in causes.items():
        rows = (status == str(code)).to_numpy()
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


def _unmatched_values(rules: Rules, fields: Sequence[str], target: Target) -> Iterator[Notice]:
    """Warn of values in the rules' keys that the chosen Prebid never looks up, or mishandles."""
    distinct = (column.unique(maintain_order=True) for column in rules.keys)
    values = dict(zip(fields, distinct, strict=True))
    for field in filter(target.values.get, fields):
        if odd := [v for v in values[field] if v != ANY and not target.can_send(field, v)]:
            yield Notice(
                Code.UNMATCHED_VALUES,
                f"For {field}, {target.name} looks up {target.values[field][1]}. The rules for "
                f"{_some(odd)} are unlikely ever to match: check --field, or spell the values in "
                "the log as Prebid does.",
            )
    for quirk in target.quirks:
        if odd := [v for v in values.get(quirk.field, ()) if re.fullmatch(quirk.pattern, v)]:
            yield Notice(
                Code.UNMATCHED_VALUES,
                f"In {target.name}, check the {quirk.field} rules for {_some(odd)}. {quirk.effect}",
            )


def _odd_floors(table: ReserveTable, rules: Rules) -> Iterator[Notice]:
    remedy = "Floors are CPM: if the table is in other units, pass --price-scale."
    if (zeroed := int((table.reserves > 0).sum() - (rules.floors > 0).sum())) > 0:
        yield Notice(Code.NOT_CPM, f"{zeroed:,} reserves round down to a floor of 0. {remedy}")
    if (dearest := np.nanmax(rules.floors)) > _DEAREST_CPM:
        yield Notice(Code.NOT_CPM, f"The highest floor is {dearest:,.14g}. {remedy}")


def _some(names: Sequence[str], total: int = 0) -> str:
    return first_few([quoted(name) for name in names[:3]], total=total or len(names))
