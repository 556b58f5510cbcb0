"""`compare`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.errors import InputError, require
from reservekit.core.progress import announce
from reservekit.core.reports.fitting import CompareReport, RankedPolicy, Skipped
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.cluster_reserves import features_named
from reservekit.jobs.options.fitting import POLICIES, CompareOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.candidates import NONE, POOLED, Contender, contenders
from reservekit.jobs.steps.fitting import Fitting
from reservekit.jobs.steps.own_floors import Claim, OwnFloors
from reservekit.jobs.steps.recommendation import REFUSALS, Entry, Recommendation, recommend
from reservekit.market.fit import Fit
from reservekit.market.policies.policy import Feature, FlatReserve, Needs, Policy
from reservekit.measure.diagnostics.fit_warnings import lift_shortfall, price_move, thin_rows
from reservekit.measure.holdout import LEAST_AUCTIONS, Split
from reservekit.measure.replay.breakdown import breakdown
from reservekit.measure.replay.score import Score, score
from reservekit.measure.selection import Ranking, Standing, rank
from reservekit.solvers.exact import revenue_curve

_NEED_EVERY_BID = {"monopoly", "eager", "pooled-eager", "myerson"}


@job(CompareOptions)
def compare(options: CompareOptions) -> Result:
    """Fit each policy on one split, rank them on its held-out auctions, and recommend one.

    `policy` limits the contest to those named and no reserve.

    Returns
    -------
    Result
        `table` has a row for each policy, the highest earner first, with its `lift` between
        `lift_low` and `lift_high`. It holds no reserves, so fit the recommended policy to get them.

        The report has the same rows under `policies`, and adds `recommended`, `recommended_floors`
        and `skipped`. Its `holdout` is that of the recommended policy.

        With `charts=True`, `frames["curve"]` is revenue at each single reserve, and
        `frames["breakdown"]` is the recommended policy by segment and bidder on the held-out
        auctions. Where the recommended floors are another policy, `frames["floors_breakdown"]` is
        theirs.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("uniform", auctions=5000, bidders=2).table
    >>> ranking = reservekit.compare(log, policy=["single", "lazy"])
    >>> ranking.report["recommended"]["policy"]
    'single'
    """
    wanted = options.policy or POLICIES
    features: tuple[Feature, ...] = ()
    if (options.feature or options.category) and "features" in wanted:
        features = features_named(options, options.by)
    wishes = Needs(all_bids=not _NEED_EVERY_BID.isdisjoint(wanted))
    fitting = Fitting.start("compare", options, Needs(features=features), wishes)
    if (split := fitting.split) is None:
        raise InputError(
            f"{fitting.log.count:,} auctions are too few to fit on {fitting.least_held} and hold "
            f"out {LEAST_AUCTIONS} more",
            "Give a longer log, or change --holdout.",
        )
    seller_value, entries, skipped = fitting.spec.seller_value, {}, list[Skipped]()
    for contender in contenders(fitting.reading, features, options):
        fit: Fit[Policy] | str = "Not named by --policy."
        own = _as_its_command(fitting, contender, options.given.get("min_auctions"))
        if contender.name in wanted:
            fit = contender.lacks or _fit(own, split, contender)
        if isinstance(fit, str):
            skipped.append({"policy": contender.name, "reason": fit})
            continue
        fitted = score(split.training, fit.policy, seller_value)
        entries[contender.name] = Entry(
            contender, own, fit, fitted, contender.command_line(options)
        )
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
    best = recommend(fitting, split, ranking, entries)
    floors: Recommendation | None = best
    among_floors = _rank_floors(split, ranking, policies, entries, seller_value)
    if not best.section["is_floors"]:
        own_entries = {name: each for name, each in entries.items() if each.contender.is_floors}
        floors = recommend(fitting, split, among_floors, own_entries) if own_entries else None
    beaten = {each.name: each.beaten_by for each in among_floors.standings}
    records = [
        _record(
            each,
            entries.get(each.name),
            chosen,
            fitting.baseline,
            beaten.get(each.name, each.beaten_by),
        )
        for each in ranking.standings
    ]
    shown = {each.section["policy"]: each.holdout for each in (best, floors) if each}
    for record in records:  # A recommended policy has been fitted on the whole log too.
        if held := shown.get(record["policy"]):
            record["lift_ci95"], record["gain_ci95"] = held["lift_ci95"], held["gain_ci95"]
    notices = [
        *fitting.notices,
        *_own_notices(best, floors),
        _fallen_rivals(split, ranking, entries),
    ]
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
    shipped = floors.section["policy"] if floors else None
    if floors and shipped and shipped != NONE:
        claim = Claim(split.held_out, policies[shipped], floors.holdout["optimized"])
        OwnFloors.under(fitting.reading, options, [claim], entries[shipped].contender.pooling).tell(
            report
        )
    if fitting.options.charts:
        frames["curve"] = revenue_curve(fitting.log, seller_value)
        if chosen.name != NONE:
            frames["breakdown"] = breakdown(split.held_out, policies[chosen.name], seller_value)
        if floors is not best and shipped and shipped != NONE:
            frames["floors_breakdown"] = breakdown(split.held_out, policies[shipped], seller_value)
    return Result(_table(records, shipped), public_report(report), frames=frames)


def _simplest_first(entries: Mapping[str, Entry]) -> list[str]:
    """A pooled policy comes just after its exact twin, or just before one that has thin rows."""
    names = list(entries)
    for name, entry in entries.items():
        if POOLED + name in entries and thin_rows(entry.fit.policy):
            names.insert(names.index(name), names.pop(names.index(POOLED + name)))
    return names


def _own_notices(best: Recommendation, floors: Recommendation | None) -> list[Notice]:
    if floors is None or floors is best:
        return best.notices
    leads = (
        (floors, f"Among floors, for {floors.section['title']}"),
        (best, f"For {best.section['title']}"),
    )
    return [Notice(n.code, f"{lead}: {n.message}") for own, lead in leads for n in own.notices]


def _as_its_command(fitting: Fitting, contender: Contender, least: object) -> Fitting:
    """With `--pooling` and `--min-auctions` as the policy's own command reads them."""
    fitting = replace(fitting, pooling=contender.pooling)
    if (own := contender.min_auctions.get(least)) is None:
        return fitting
    return replace(
        fitting,
        options=fitting.options.changed(min_auctions=own),
        spec=replace(fitting.spec, min_auctions=own),
    )


def _fit(fitting: Fitting, split: Split, contender: Contender) -> Fit[Policy] | str:
    """The policy on the training auctions, or why it cannot be had."""
    announce(f"Fitting {contender.name}")
    try:
        return fitting.solve(contender.solver, split.training)
    except REFUSALS as refusal:
        return str(refusal)[0].upper() + str(refusal)[1:]


def _rank_floors(
    split: Split,
    ranking: Ranking,
    policies: Mapping[str, Policy],
    entries: Mapping[str, Entry],
    seller_value: float,
) -> Ranking:
    """The ranking that there would be had only floors been tried."""
    others = {name for name, entry in entries.items() if not entry.contender.is_floors}
    if others.isdisjoint([ranking.recommended.name, *(e.beaten_by for e in ranking.standings)]):
        return ranking
    return rank(split, {n: each for n, each in policies.items() if n not in others}, seller_value)


def _record(
    standing: Standing, entry: Entry | None, chosen: Standing, baseline: str, by_floors: str | None
) -> RankedPolicy:
    held = standing.held
    return {
        "policy": standing.name,
        "title": entry.contender.title if entry else baseline,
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
        "beaten_by_floors": by_floors,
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
    return pl.DataFrame({name: [row[name] for row in rows] for name in schema}, schema)


def _fallen_rivals(split: Split, ranking: Ranking, entries: Mapping[str, Entry]) -> Notice | None:
    """`drift` or `overfit`. The recommended policy has the warnings of its own command."""
    fallen = ", ".join(
        _shortfall(each.name, entry.fitted, each.held)
        for each in ranking.standings
        if each is not ranking.recommended
        and (entry := entries.get(each.name))
        and lift_shortfall(entry.fitted, each.held)
    )
    if not fallen:
        return None
    if move := price_move(split):
        message = f"Prices have moved: in the latest auctions {move}. Some lifts fell: {fallen}."
        return Notice(Code.DRIFT, f"{message} They may do better on a shorter window.")
    return Notice(
        Code.OVERFIT,
        f"Some policies partly memorised the log: {fallen}. They may do better when pooled, or "
        "with --min-auctions auto, fewer segments or a longer log.",
    )


def _shortfall(name: str, fitted: Score, held: Score) -> str:
    if fitted.lift is None or held.lift is None:
        return name
    return f"{name} ({fitted.lift:+.2%} fitted, {held.lift:+.2%} held out)"
