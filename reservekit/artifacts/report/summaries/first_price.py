"""The own lines of `optimize-fpa`, `simulate-fpa` and `tune-fpa`."""

from collections.abc import Iterator

from reservekit.artifacts.report.formatting import as_price, as_total, counted, lift
from reservekit.artifacts.report.verdicts import (
    IF_BIDDERS,
    lifts_in_words,
    rehearsal_in_words,
    response_in_words,
)
from reservekit.core.reports.first_price import SimulationReport, StartReport, TuningReport


def start_lines(report: StartReport) -> Iterator[str]:
    lifts = report["lift_by_response"]
    least, most = lift(min(lifts.values())), lift(max(lifts.values()))
    before = "the bids as logged" if report["input"].get("floor_column") else "no floor"
    yield f"Against {before}, these floors earn {least} to {most}, depending on how bidders respond"
    for response, value in lifts.items():
        assumed = ", as assumed" if response == report["assumed"]["response"] else ""
        yield f"If bidders {IF_BIDDERS[response]} ({response}{assumed}): {lift(value)}"


def simulation_lines(report: SimulationReport) -> Iterator[str]:
    learning, settings = report["learning"], report["settings"]
    if market := learning["market"]:
        yield from rehearsal_in_words(market)
        return
    whole = " for the whole log" if len(learning["reserves"]) > 1 else ""
    yield (
        f"Learned reserve{whole}: {as_price(learning['reserve'], report)}, and the best is "
        f"{as_price(learning['best_reserve'], report)}"
    )
    if learning["share_of_best"] is not None:
        yield (
            f"Share of the best revenue over {settings['rounds']:,} rounds: "
            f"{learning['share_of_best']:.1%} at the chosen reserve, "
            f"{learning['served_share_of_best']:.1%} at the probes served, "
            f"{learning['final_share_of_best']:.1%} at the end"
        )
    if lifts := report["lift_by_response"]:
        response = learning["response"]
        yield f"Assumed response: {response_in_words(response, learning['response_parameters'])}"
        yield lifts_in_words(response, lifts)


def tuning_lines(report: TuningReport) -> Iterator[str]:
    learning = report["learning"]
    for arm in learning["arms"]:
        if (interval := arm["revenue_per_auction_ci95"]) is not None:
            yield (
                f"Arm {arm['arm']}: {arm['revenue_per_auction']:,.4g} an auction (95% interval "
                f"{interval[0]:,.4g} to {interval[1]:,.4g}), {arm['sell_through']:.1%} of "
                f"{arm['auctions']:,} sold"
            )
    if control := learning["against_control"]:
        *probes, baseline = (arm["auctions"] for arm in learning["arms"])
        verdict = lift(control["lift"], control["lift_ci95"])
        if control["lift"] is None and not (any(probes) and baseline):
            absent = "the control" if any(probes) else "a probe"
            verdict = f"no lift can be given, as no auction ran at {absent}"
        yield f"Probes against control: {verdict}"
    if total := learning["cumulative"]:
        doubt = ", which is overstated if buyers have left" if total["overstated"] else ""
        word, size = "loss" if total["gain"] < 0 else "gain", as_total(abs(total["gain"]), report)
        yield (
            f"Running total over {counted(total['rounds'], 'round')}: "
            f"{lift(total['lift'], total['lift_ci95'])}, a {word} of {size}{doubt}"
        )
    rows = learning["reserves"]
    guess = f"the best guess is {as_price(rows[0]['reserve'], report)}"
    if len(rows) > 1:
        guess = f"{sum(row['stepped'] for row in rows):,} of {len(rows):,} reserves stepped"
    if learning["status"] == "braking":
        guess = "the tuner is back at the last good floors, since the probes clearly lost"
    elif learning["status"] != "learning":
        guess = f"the tuner is {learning['status']} at the starting floors"
    if not learning["rounds"]:
        yield "Serve these arms, then run again with the period's log"
        return
    yield f"After round {learning['rounds']:,}, {guess}"
    alarm = learning["spillover"]
    is_cleared = (
        alarm and learning["status"] == "learning" and alarm["since_round"] > learning["rounds"]
    )
    arms = [arm["arm"] for arm in learning["arms"]]
    if is_cleared or (arms and "control" not in arms and learning["status"] == "learning"):
        yield learning["reason"]
