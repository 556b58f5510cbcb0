"""The policy that `compare` recommends, and what to know before its command is run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from reservekit.artifacts.report.formatting import lift
from reservekit.artifacts.report.verdicts import cost_of_switching
from reservekit.core.errors import GuardrailError, InputError, UsageError
from reservekit.core.reports.fitting import Recommended
from reservekit.core.reports.shared import Holdout
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.steps.candidates import Contender
from reservekit.jobs.steps.fitting import Fitting, Measured
from reservekit.market.fit import Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.measure.diagnostics.assumptions import dependence, dependence_notice
from reservekit.measure.diagnostics.fit_warnings import outlier_notice
from reservekit.measure.holdout import Split
from reservekit.measure.replay.score import Score
from reservekit.measure.selection import Ranking

REFUSALS = (GuardrailError, InputError, UsageError)


@dataclass(frozen=True)
class Entry:
    """A policy fitted on the training auctions, and its replay on them.

    `fitting` has the options as the policy's own command reads them.
    """

    contender: Contender
    fitting: Fitting
    fit: Fit[Policy]
    fitted: Score
    command: str


@dataclass(frozen=True)
class Recommendation:
    """`section` and `holdout` are for the report."""

    section: Recommended
    holdout: Holdout
    notices: list[Notice]


def recommend(
    fitting: Fitting, split: Split, ranking: Ranking, entries: Mapping[str, Entry]
) -> Recommendation:
    """The ranking's choice. No reserve has no entry."""
    chosen, seller_value = ranking.recommended, fitting.spec.seller_value
    baseline = fitting.baseline
    if fitting.log.first_price:
        return _nothing(split, ranking, baseline, fitting.previous is not None)
    titles = {name: each.contender.title for name, each in entries.items()}
    policy: Policy
    if entry := entries.get(chosen.name):
        policy, (measured, found) = entry.fit.policy, _as_its_command_finds(entry)
    else:
        policy, measured = FlatReserve(seller_value), None
        found = list(_no_lift(split, entries, baseline))
    title, held, paired = titles.get(chosen.name, baseline), chosen.held, None
    if measured and measured.held:
        held, paired = measured.held, measured.against_previous
    elif fitting.previous is not None:
        paired = split.score(policy, seller_value, fitting.previous.policy)
    holdout = split.section(held, paired)
    cost = cost_of_switching(holdout, title)
    if paired and cost:
        found.append(_not_beaten(cost, paired, fitting.options.min_sell_through))
    notices = [each for each in found if each]
    section: Recommended = {
        "policy": chosen.name,
        "title": title,
        "reason": _reason(
            ranking,
            titles.get(ranking.standings[0].name, baseline),
            bool(entry),
            all(each.contender.is_floors for each in entries.values()),
        ),
        "command": entry.command if entry else None,
        "level": ranking.level,
        "is_floors": entry is None or entry.contender.is_floors,
        "beats_previous": cost is None if paired else None,
        "warnings": list(dict.fromkeys(str(each.code) for each in notices)),
    }
    return Recommendation(section, holdout, notices)


def _nothing(split: Split, ranking: Ranking, baseline: str, has_previous: bool) -> Recommendation:
    """For a first-price log, on which no policy can beat the baseline in a replay."""
    section: Recommended = {
        "policy": ranking.recommended.name,
        "title": baseline,
        "reason": "Winners pay their own bids, so a replay cannot recommend any floors.",
        "command": None,
        "level": ranking.level,
        "is_floors": True,
        "beats_previous": False if has_previous else None,
        "warnings": [str(Code.FIRST_PRICE_LOG)],
    }
    return Recommendation(section, split.section(ranking.recommended.held), [])


def _reason(ranking: Ranking, best_title: str, has_simpler: bool, only_floors: bool) -> str:
    chosen, best = ranking.recommended, ranking.standings[0]
    if chosen is best:
        tried = "floors" if only_floors else "policies"
        simpler = ", and no simpler policy keeps up" if has_simpler else ""
        return f"Of the {tried} tried, it earns the most on the held-out auctions{simpler}."
    more = ""
    if chosen.held.policy.revenue > 0:
        more = f" {best.held.policy.revenue / chosen.held.policy.revenue - 1:.2%}"
    return (
        f"{'No floors tried clearly beat' if only_floors else 'No policy tried clearly beats'} it. "
        f"The highest earner of those, {best_title}, is{more} ahead on "
        "the held-out auctions, which could be chance among this many."
    )


def _as_its_command_finds(entry: Entry) -> tuple[Measured[Fit[Policy]] | None, list[Notice | None]]:
    """The command fits on the whole log, where a held-out auction can move it anywhere."""
    fitting, solver = entry.fitting, entry.contender.solver

    def already_fitted(log: AuctionLog, spec: FitSpec) -> Fit[Policy]:
        is_training = fitting.split is not None and log is fitting.split.training
        return entry.fit if is_training else solver(log, spec)

    try:
        measured = fitting.measure(solver, already_fitted)
        notices = list(measured.notices)
    except REFUSALS as refusal:
        untested = Notice(
            Code.UNTESTED,
            "The policy was fitted on the auctions that were not held out, but its fit on the "
            f"whole log is refused, so expect its command to fail: {refusal.cause}.",
        )
        measured, notices = None, [untested]
    if entry.fit.policy.mechanism == "myerson":
        notices.append(dependence_notice(dependence(fitting.log, fitting.spec.seed)))
    return measured, notices


def _no_lift(split: Split, entries: Mapping[str, Entry], baseline: str) -> Iterator[Notice | None]:
    yield Notice(
        Code.NO_LIFT,
        f"The held-out auctions do not clearly show that any policy earns more than {baseline}. "
        "A longer log may.",
    )
    # One mistyped bid can spoil every fit, and then it is the reason.
    yield outlier_notice(split.training, next(iter(entries.values())).fit.policy)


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
        f"{message} If it was fitted on this log, these figures flatter it.",
    )
