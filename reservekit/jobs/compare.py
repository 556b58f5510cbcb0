"""`compare`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import polars as pl

from reservekit.artifacts.reports import build_report
from reservekit.errors import GuardrailError, InputError, UsageError, require, require_choice
from reservekit.jobs.cluster_reserves import features_named
from reservekit.jobs.contenders import NONE, POLICIES, Contender, contenders
from reservekit.jobs.fitting import Fitting
from reservekit.jobs.keywords import Columns, FitKeywords, listed
from reservekit.jobs.result import Result
from reservekit.logs.formats import Logs
from reservekit.market.fit import Fit
from reservekit.market.notices import Notice
from reservekit.market.policy import Feature, FlatReserve, Needs, Policy
from reservekit.measure.breakdown import breakdown
from reservekit.measure.holdout import LEAST_AUCTIONS, Split
from reservekit.measure.outliers import outlier_notice
from reservekit.measure.ranking import Ranking, Standing, rank
from reservekit.measure.score import Score, score
from reservekit.measure.warnings import lift_notices, thin_notice
from reservekit.progress import announce
from reservekit.solvers.curve import revenue_curve

_NEED_EVERY_BID = {"monopoly", "eager", "myerson"}


@dataclass(frozen=True)
class _Entry:
    """A policy fitted on the training auctions, and its replay on them."""

    contender: Contender
    fit: Fit
    fitted: Score
    command: str


def compare(
    logs: Logs,
    *,
    feature: Columns = (),
    category: Columns = (),
    policy: Sequence[str] = (),
    **options: Unpack[FitKeywords],
) -> Result:
    """Fit each policy on one split, rank them on its held-out auctions, and recommend one.

    `policy` limits the contest to those named and no reserve. The table has a row for each policy,
    the highest earner first. The report has the same under `policies`, and adds `recommended` and
    `skipped`. Its `holdout` is that of the recommended policy.

    With `charts`, `frames["curve"]` is revenue against a single reserve, and `frames["breakdown"]`
    is the recommended policy by segment and bidder on the held-out auctions.
    """
    wanted, named = (
        listed(policy) or POLICIES,
        {"feature": listed(feature), "category": listed(category)},
    )
    _check(wanted, options)
    features: tuple[Feature, ...] = ()
    if (feature or category) and "features" in wanted:
        features = features_named(named["feature"], named["category"], options.get("by"), None)
    fitting = Fitting.start(
        "compare",
        logs,
        options,
        Needs(features=features),
        Needs(all_bids=not _NEED_EVERY_BID.isdisjoint(wanted)),
    )
    if (split := fitting.split) is None:
        raise InputError(
            f"{fitting.log.count:,} auctions are too few to fit on {LEAST_AUCTIONS} and hold out "
            f"{LEAST_AUCTIONS} more",
            "Give a longer log, or change --holdout.",
        )
    seller_value, entries, skipped = fitting.spec.seller_value, {}, []
    for contender in contenders(fitting.reading, features, named):
        fit: Fit | str = "Not named by --policy."
        if contender.name in wanted:
            fit = contender.lacks or _fit(fitting, split, contender, options.get("min_auctions"))
        if isinstance(fit, str):
            skipped.append({"policy": contender.name, "reason": fit})
            continue
        fitted = score(split.training, fit.policy, seller_value)
        entries[contender.name] = _Entry(
            contender, fit, fitted, contender.command_line(logs, options)
        )
    require(
        bool(entries),
        "there is no policy to compare with having no reserve",
        " ".join(f"{s['policy']}: {s['reason']}" for s in skipped if s["policy"] in wanted),
    )

    announce("Ranking on held-out auctions")
    policies: dict[str, Policy] = {NONE: FlatReserve(seller_value)}
    policies |= {name: entry.fit.policy for name, entry in entries.items()}
    ranking = rank(split.held_out, policies, seller_value)
    chosen = ranking.recommended
    records = [_record(each, entries.get(each.name), chosen) for each in ranking.standings]
    report = build_report(
        "compare",
        {**fitting.settings, **named, "policy": wanted},
        {
            "input": fitting.reading.summary,
            "recommended": _recommendation(ranking, entries),
            "holdout": fitting.holdout_section(
                chosen.held, _against_previous(fitting, split, policies[chosen.name])
            ),
            "policies": records,
            "skipped": skipped,
        },
        notices=[*fitting.notices, *_notices(split, ranking, entries)],
    )
    frames = {"rejects": fitting.reading.rejects}
    if fitting.options.charts:
        frames["curve"] = revenue_curve(fitting.log, seller_value)
        if chosen.name != NONE:
            frames["breakdown"] = breakdown(split.held_out, policies[chosen.name], seller_value)
    return Result(_table(records), report, frames=frames)


def _check(wanted: Sequence[str], options: Mapping[str, Any]) -> None:
    for name in wanted:
        require_choice("--policy", name, POLICIES)
    require(options.get("holdout") != 0, "compare ranks on held-out auctions, and --holdout is 0")
    for name in ("max_change", "require_lift"):
        require(
            options.get(name) is None,
            f"--{name.replace('_', '-')} guards a table, and compare writes none",
            "Pass it to the command that fits the policy.",
        )


def _fit(fitting: Fitting, split: Split, contender: Contender, least: object) -> Fit | str:
    """The policy as its own command fits it on the training auctions, or why it cannot be had."""
    announce(f"Fitting {contender.name}")
    if (own := contender.min_auctions.get(least)) is not None:
        fitting = replace(
            fitting,
            options=replace(fitting.options, min_auctions=own),
            spec=replace(fitting.spec, min_auctions=own),
        )
    try:
        return fitting.solve(contender.solver, split.training)
    except (GuardrailError, InputError, UsageError) as refusal:
        return str(refusal)[0].upper() + str(refusal)[1:]


def _against_previous(fitting: Fitting, split: Split, policy: Policy) -> Score | None:
    if fitting.previous is None:
        return None
    return score(split.held_out, policy, fitting.spec.seller_value, fitting.previous.policy)


def _title(name: str, entries: Mapping[str, _Entry]) -> str:
    return "no reserve" if name == NONE else entries[name].contender.title


def _recommendation(ranking: Ranking, entries: Mapping[str, _Entry]) -> dict[str, Any]:
    chosen, best = ranking.recommended, ranking.standings[0]
    if chosen is best:
        reason = "It earns the most on the held-out auctions."
        if chosen.name != NONE:
            reason = "It earns the most on the held-out auctions, and no simpler policy keeps up."
    else:
        more = ""
        if chosen.held.policy.revenue > 0:
            more = f" {best.held.policy.revenue / chosen.held.policy.revenue - 1:.2%}"
        reason = (
            f"No policy clearly beats it. The highest earner, {_title(best.name, entries)}, is"
            f"{more} ahead on the held-out auctions, which could be chance among this many."
        )
    return {
        "policy": chosen.name,
        "title": _title(chosen.name, entries),
        "reason": reason,
        "command": entries[chosen.name].command if chosen.name != NONE else None,
        "level": ranking.level,
    }


def _record(standing: Standing, entry: _Entry | None, chosen: Standing) -> dict[str, Any]:
    held = standing.held
    return {
        "policy": standing.name,
        "title": entry.contender.title if entry else "no reserve",
        "recommended": standing is chosen,
        "revenue": held.policy.revenue,
        "lift": held.lift,
        "lift_ci95": held.lift_interval(),
        "gain_ci95": held.gain_interval(),
        "sell_through": held.share(held.policy.sold),
        "welfare": held.policy.welfare,
        "fitted_lift": entry.fitted.lift if entry else held.lift,
        "against_best": standing.against_best.lift,
        "against_best_ci95": standing.against_best.lift_interval(),
        "beaten_by": standing.beaten_by,
        "command": entry.command if entry else None,
    }


def _table(records: Sequence[Mapping[str, Any]]) -> pl.DataFrame:
    figures = ("revenue", "lift", "lift_low", "lift_high", "sell_through", "welfare", "fitted_lift")
    schema = {
        "policy": pl.String,
        **dict.fromkeys(figures, pl.Float64),
        "beaten_by": pl.String,
        "recommended": pl.Boolean,
    }
    bounds = [each["lift_ci95"] or (None, None) for each in records]
    rows = [
        {**each, "lift_low": low, "lift_high": high}
        for each, (low, high) in zip(records, bounds, strict=True)
    ]
    return pl.DataFrame({name: [row[name] for row in rows] for name in schema}, schema)


def _notices(
    split: Split, ranking: Ranking, entries: Mapping[str, _Entry]
) -> Iterator[Notice | None]:
    chosen = ranking.recommended
    own = {
        each.name: {n.code: n for n in lift_notices(entries[each.name].fitted, each.held)}
        for each in ranking.standings
        if each.name != NONE
    }
    if chosen.name == NONE:
        yield Notice(
            "no-lift",
            "The held-out auctions do not clearly show that any policy earns more than having no "
            "reserve. A longer log may.",
        )
        # One mistyped bid can spoil every fit, and then it is the reason.
        yield outlier_notice(split.training, next(iter(entries.values())).fit.policy)
    else:
        fit = entries[chosen.name].fit
        yield from fit.notices
        yield own[chosen.name].get("no-lift")
        yield outlier_notice(split.training, fit.policy)
        yield thin_notice(fit.policy)
    overfit = [
        _shortfall(each.name, entries[each.name].fitted, each.held)
        for each in ranking.standings
        if "overfit" in own.get(each.name, ())
    ]
    if overfit:
        yield Notice(
            "overfit",
            f"Some policies partly memorised the log: {', '.join(overfit)}. They may do better "
            "with --min-auctions auto, fewer segments or a longer log.",
        )


def _shortfall(name: str, fitted: Score, held: Score) -> str:
    if fitted.lift is None or held.lift is None:
        return name
    return f"{name} ({fitted.lift:+.2%} fitted, {held.lift:+.2%} held out)"
