"""The `compare` command: ranking every kind of policy on one log, and recommending one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.formatting import lift
from reservekit.artifacts.report.verdicts import cost_of_switching
from reservekit.core.errors import GuardrailError, InputError, UsageError, require
from reservekit.core.progress import announce
from reservekit.core.reports.fitting import CompareReport, RankedPolicy, Recommended, Skipped
from reservekit.core.reports.shared import Holdout
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.cluster_reserves import features_named
from reservekit.jobs.options.fitting import POLICIES, CompareOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.candidates import NONE, POOLED, CandidatePolicy, candidates
from reservekit.jobs.steps.fitting import Fitting, Measured
from reservekit.jobs.steps.own_floors import Claim, OwnFloors
from reservekit.market.fit import Fit
from reservekit.market.policies.policy import FlatReserve, Needs, Policy
from reservekit.measure.breakdown import breakdown
from reservekit.measure.diagnostics.assumptions import dependence, dependence_notice
from reservekit.measure.diagnostics.fit_warnings import (
    lift_shortfall,
    outlier_notice,
    price_move,
    thin_rows,
)
from reservekit.measure.holdout import LEAST_AUCTIONS, Split
from reservekit.measure.replay import Score, score
from reservekit.measure.selection import Ranking, Standing, rank
from reservekit.solvers.exact import revenue_curve

_REFUSALS = (GuardrailError, InputError, UsageError)


@dataclass(frozen=True)
class _Entry:
    """A policy that `compare` has fitted on the training auctions, and replayed on them.

    `fitting` has the options that the command for fitting this policy would use.
    """

    candidate: CandidatePolicy
    fitting: Fitting
    fit: Fit[Policy]
    fitted: Score
    command: str


@dataclass(frozen=True)
class _Recommendation:
    """A recommended policy's report section, its held-out figures, and its warnings."""

    section: Recommended
    holdout: Holdout
    notices: list[Notice]


@job(CompareOptions)
def compare(options: CompareOptions) -> Result:
    """Fit each policy on the same auctions, rank them on a holdout, and recommend one.

    `policy` names the policies to try. Having no reserve is always tried too.

    Returns
    -------
    Result
        `table` has a row for each policy, the highest earner first, with its `lift` between
        `lift_low` and `lift_high`. It holds no reserves, so fit the recommended policy to get them.

        The report has the same rows under `policies`, and adds `recommended`, `recommended_floors`
        and `skipped`. Its `holdout` is that of the recommended policy.

        With `charts=True`, `frames["curve"]` is revenue at each single reserve, and
        `frames["breakdown"]` is the recommended policy by segment and bidder on the held-out
        auctions. If Myerson's auction is recommended, `frames["floors_breakdown"]` is the same for
        the recommended policy among those that only set floors.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("uniform", auctions=5000, bidders=2).table
    >>> ranking = reservekit.compare(log, policy=["single", "lazy"])
    >>> ranking.report["recommended"]["policy"]
    'single'
    """
    wanted = options.policy or POLICIES
    has_features = (options.feature or options.category) and "features" in wanted
    features = features_named(options, options.by) if has_features else ()
    offered = candidates(options, features)
    prefer_all_bids = any(each.needs_all_bids for each in offered if each.name in wanted)
    fitting = Fitting.start("compare", options, Needs(features=features), prefer_all_bids)
    if (split := fitting.split) is None:
        raise InputError(
            f"{fitting.log.count:,} auctions are too few to fit on {fitting.smallest_holdout} and "
            f"hold out {LEAST_AUCTIONS} more",
            "Give a longer log, or change --holdout.",
        )
    seller_value, entries, skipped = fitting.spec.seller_value, {}, list[Skipped]()
    for candidate in offered:
        own = _with_own_defaults(fitting, candidate)
        fit = _fit(own, split, candidate) if candidate.name in wanted else "Not named by --policy."
        if isinstance(fit, str):
            skipped.append({"policy": candidate.name, "reason": fit})
        else:
            fitted = score(split.training, fit.policy, seller_value)
            command = candidate.command_line(options)
            entries[candidate.name] = _Entry(candidate, own, fit, fitted, command)
    require(
        bool(entries),
        "there is no policy to compare with having no reserve",
        " ".join(f"{s['policy']}: {s['reason']}" for s in skipped if s["policy"] in wanted),
    )

    announce("Ranking on held-out auctions")
    policies: dict[str, Policy] = {NONE: FlatReserve(seller_value)}
    policies |= {name: entries[name].fit.policy for name in _simplest_first(entries)}
    ranking = rank(split, policies, seller_value)
    chosen = ranking.recommended
    best = _recommend(fitting, split, ranking, entries)
    floors: _Recommendation | None = best
    among_floors = ranking
    others = {name for name, entry in entries.items() if not entry.candidate.is_floors}
    if others & {chosen.name, *(each.beaten_by for each in ranking.standings)}:
        only_floors = {name: each for name, each in policies.items() if name not in others}
        among_floors = rank(split, only_floors, seller_value)
    if chosen.name in others:
        rest = {name: each for name, each in entries.items() if name not in others}
        floors = _recommend(fitting, split, among_floors, rest) if rest else None
    records = [
        _record(each, entries.get(each.name), chosen, fitting.baseline, among_floors)
        for each in ranking.standings
    ]
    shown = {each.section["policy"]: each.holdout for each in (best, floors) if each}
    for record in records:  # A recommended policy has been fitted on the whole log too.
        if held := shown.get(record["policy"]):
            record["lift_ci95"], record["gain_ci95"] = held["lift_ci95"], held["gain_ci95"]
    notices = [*fitting.notices, *_own_notices(best, floors), _shortfalls(split, ranking, entries)]
    report: CompareReport = {
        **heading("compare", {**options.values(), "policy": wanted}, notices),
        "input": fitting.reading.summary,
        "recommended": best.section,
        "recommended_floors": {**floors.section, "holdout": floors.holdout} if floors else None,
        "holdout": best.holdout,
        "policies": records,
        "skipped": skipped,
    }
    frames = {"rejects": fitting.reading.rejects}
    floors_name = floors.section["policy"] if floors else None
    if floors and (entry := entries.get(floors.section["policy"])):
        claim = Claim(split.held_out, entry.fit.policy, floors.holdout["optimized"])
        OwnFloors.decide(fitting.reading, options, [claim], entry.candidate.pooling).add_to(report)
    if options.charts:
        frames["curve"] = revenue_curve(fitting.log, seller_value)
        if chosen.name in entries:
            frames["breakdown"] = breakdown(split.held_out, policies[chosen.name], seller_value)
        if floors is not best and floors_name in entries:
            policy = policies[floors_name]
            frames["floors_breakdown"] = breakdown(split.held_out, policy, seller_value)
    return Result(_table(records, floors_name), public_report(report), frames=frames)


def _simplest_first(entries: Mapping[str, _Entry]) -> list[str]:
    """List the policies, simplest first. Where data is sparse, pooled counts as simpler."""
    names = list(entries)
    for name, entry in entries.items():
        if POOLED + name in entries and thin_rows(entry.fit.policy):
            names.insert(names.index(name), names.pop(names.index(POOLED + name)))
    return names


def _own_notices(best: _Recommendation, floors: _Recommendation | None) -> list[Notice]:
    """Return the recommended policies' warnings. If there are two policies, name each one."""
    if floors is None or floors is best:
        return best.notices
    leads = (
        (floors, f"Among floors, for {floors.section['title']}"),
        (best, f"For {best.section['title']}"),
    )
    return [Notice(n.code, f"{lead}: {n.message}") for own, lead in leads for n in own.notices]


def _with_own_defaults(fitting: Fitting, candidate: CandidatePolicy) -> Fitting:
    """Give `--pooling` and `--min-auctions` the values that this policy's command would use."""
    fitting = replace(fitting, pooling=candidate.pooling)
    if (own := candidate.min_auctions.get(fitting.options.given.get("min_auctions"))) is None:
        return fitting
    options = fitting.options.changed(min_auctions=own)
    return replace(fitting, options=options, spec=replace(fitting.spec, min_auctions=own))


def _fit(fitting: Fitting, split: Split, candidate: CandidatePolicy) -> Fit[Policy] | str:
    """Fit a candidate on the training auctions, or return the reason why that cannot be done."""
    if reason := candidate.why_skipped(fitting.reading, fitting.spec):
        return reason
    announce(f"Fitting {candidate.name}")
    try:
        return fitting.solve(candidate.solver, split.training)
    except _REFUSALS as refusal:
        return str(refusal)[0].upper() + str(refusal)[1:]


def _record(
    standing: Standing, entry: _Entry | None, chosen: Standing, baseline: str, floors: Ranking
) -> RankedPolicy:
    held = standing.held
    among_floors = next((each for each in floors.standings if each.name == standing.name), standing)
    return {
        "policy": standing.name,
        "title": entry.candidate.title if entry else baseline,
        "recommended": standing is chosen,
        "revenue": held.policy.revenue,
        **held.lift_section(),
        "gain_ci95": held.gain_interval(),
        "sell_through": held.share(held.policy.sold),
        "welfare": held.policy.welfare,
        "fitted_lift": entry.fitted.lift if entry else held.lift,
        "against_best": standing.against_best.lift,
        "against_best_ci95": standing.against_best.lift_interval(),
        "beaten_by": standing.beaten_by,
        "beaten_by_floors": among_floors.beaten_by,
        "command": entry.command if entry else None,
    }


def _table(records: Sequence[RankedPolicy], floors: str | None) -> pl.DataFrame:
    figures = ("revenue", "lift", "lift_low", "lift_high", "sell_through", "welfare", "fitted_lift")
    schema = {
        "policy": pl.String,
        **dict.fromkeys(figures, pl.Float64),
        "beaten_by": pl.String,
        "recommended": pl.Boolean,
        "recommended_floors": pl.Boolean,
    }
    bounds = [each["lift_ci95"] or (None, None) for each in records]
    rows = [
        {**each, "lift_low": low, "lift_high": high, "recommended_floors": each["policy"] == floors}
        for each, (low, high) in zip(records, bounds, strict=True)
    ]
    return pl.DataFrame(rows, schema)


def _shortfalls(split: Split, ranking: Ranking, entries: Mapping[str, _Entry]) -> Notice | None:
    """Warn of unrecommended policies whose lift is much lower on the holdout than in training."""
    named = []
    for each in ranking.standings:
        entry = None if each is ranking.recommended else entries.get(each.name)
        if entry and lift_shortfall(entry.fitted, each.held):
            named.append(each.name)
            if entry.fitted.lift is not None and each.held.lift is not None:
                named[-1] += f" ({entry.fitted.lift:+.2%} fitted, {each.held.lift:+.2%} held out)"
    if not (fallen := ", ".join(named)):
        return None
    if move := price_move(split):
        message = f"Prices have moved: in the latest auctions {move}. Some lifts fell: {fallen}."
        return Notice(Code.DRIFT, f"{message} They may do better on a shorter window.")
    return Notice(
        Code.OVERFIT,
        f"Some policies partly memorised the log: {fallen}. They may do better when pooled, or "
        "with --min-auctions auto, fewer segments or a longer log.",
    )


def _recommend(
    fitting: Fitting, split: Split, ranking: Ranking, entries: Mapping[str, _Entry]
) -> _Recommendation:
    """Describe the recommended policy, with the lift and warnings that fitting it will give."""
    chosen, seller_value = ranking.recommended, fitting.spec.seller_value
    entry, baseline = entries.get(chosen.name), fitting.baseline
    section: Recommended = {
        "policy": chosen.name,
        "title": entry.candidate.title if entry else baseline,
        "reason": _reason(ranking, entries, baseline),
        "command": entry.command if entry else None,
        "level": ranking.level,
        "is_floors": entry is None or entry.candidate.is_floors,
        "beats_previous": False if fitting.previous else None,
        "warnings": [],
    }
    if fitting.log.first_price:
        section.update({"title": baseline, "command": None, "is_floors": True})
        section["reason"] = "Winners pay their own bids, so a replay cannot recommend any floors."
        section["warnings"] = [str(Code.FIRST_PRICE_LOG)]
        return _Recommendation(section, split.section(chosen.held), [])
    policy: Policy
    if entry:
        policy, (measured, found) = entry.fit.policy, _refit_on_whole_log(entry)
    else:
        policy, measured = FlatReserve(seller_value), None
        message = "The held-out auctions do not clearly show that any policy earns more than"
        # One mistyped bid can spoil every fit, and then it is the reason.
        outlier = outlier_notice(split.training, next(iter(entries.values())).fit.policy)
        found = [Notice(Code.NO_LIFT, f"{message} {baseline}. A longer log may."), outlier]
    held, paired = chosen.held, None
    if measured and measured.held:
        held, paired = measured.held, measured.against_previous
    elif fitting.previous is not None:
        paired = split.score(policy, seller_value, fitting.previous.policy)
    holdout = split.section(held, paired)
    cost = cost_of_switching(holdout, section["title"])
    if paired and cost:
        found.append(_not_beaten(cost, paired, fitting.options.min_sell_through))
    notices = [each for each in found if each]
    section["beats_previous"] = cost is None if paired else None
    section["warnings"] = list(dict.fromkeys(str(each.code) for each in notices))
    return _Recommendation(section, holdout, notices)


def _reason(ranking: Ranking, entries: Mapping[str, _Entry], baseline: str) -> str:
    chosen, best = ranking.recommended, ranking.standings[0]
    only_floors = all(each.candidate.is_floors for each in entries.values())
    if chosen is best:
        tried = "floors" if only_floors else "policies"
        simpler = ", and no simpler policy is as good" if chosen.name != NONE else ""
        return f"Of the {tried} tried, it earns the most on the held-out auctions{simpler}."
    more, best_title = "", entries[best.name].candidate.title if best.name != NONE else baseline
    if chosen.held.policy.revenue > 0:
        more = f" {best.held.policy.revenue / chosen.held.policy.revenue - 1:.2%}"
    return (
        f"{'No floors tried clearly beat' if only_floors else 'No policy tried clearly beats'} it. "
        f"The highest earner of those, {best_title}, is{more} ahead on "
        "the held-out auctions, which could be chance with this many policies tried."
    )


def _refit_on_whole_log(entry: _Entry) -> tuple[Measured[Fit[Policy]] | None, list[Notice | None]]:
    """Refit a candidate on the whole log, as its command would, and collect the warnings."""
    fitting = entry.fitting
    try:
        measured = fitting.measure(entry.candidate.solver, entry.fit)
        notices = list(measured.notices)
    except _REFUSALS as refusal:
        untested = Notice(
            Code.UNTESTED,
            "The policy was fitted on the auctions that were not held out, but its fit on the "
            f"whole log is refused, so expect its command to fail: {refusal.cause}.",
        )
        measured, notices = None, [untested]
    if entry.fit.policy.mechanism == "myerson":
        notices.append(dependence_notice(dependence(fitting.log, fitting.spec.seed)))
    return measured, notices


def _not_beaten(cost: str, paired: Score, least_sold: float) -> Notice:
    message = f"The table in use is not beaten: {cost}."
    if paired.lift is not None:
        message += f" The held-out lift over it is {lift(paired.lift, paired.lift_interval())}."
    if (sold := paired.share(paired.baseline.sold)) < least_sold:
        message += (
            f" But it sells {sold:.1%} of those auctions, under --min-sell-through {least_sold:g}."
        )
    return Notice(
        Code.PREVIOUS_NOT_BEATEN,
        f"{message} If it was fitted on this log, these figures overstate it.",
    )
