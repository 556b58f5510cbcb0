"""What a simulation assumed of its bidders, and what rests on that, in words."""

from collections.abc import Iterator, Mapping

from reservekit.artifacts.report.formatting import counted, lift
from reservekit.core.reports.first_price import Assumed, Rehearsal

_FEW_RIVALS = 0.4

IF_BIDDERS = {
    "equilibrium": "settle into a new equilibrium",
    "perfect": "rise to any floor that they can",
    "none": "do not react",
}


def response_in_words(response: str, parameters: Mapping[str, float | None]) -> str:
    """Such as "mixture, with shading 0.4 and unresponsive 0.1". Only epsilon can be None."""
    parts = [
        f"{name} {'a tenth of the median top bid' if value is None else format(value, 'g')}"
        for name, value in parameters.items()
    ]
    return f"{response}, with {' and '.join(parts)}" if parts else response


def lifts_in_words(response: str, lifts: Mapping[str, float]) -> str:
    """A sentence without its full stop."""
    unmoved = f"{lift(lifts['none'])} if no bid changes (response none)"
    assumed = "" if response == "none" else f"{lift(lifts[response])} if bidders respond so, and "
    return f"Against the log with no floor, the table earns {assumed}{unmoved}"


def rehearsal_in_words(market: Rehearsal) -> Iterator[str]:
    """Sentences without their full stops."""
    yield (
        f"On the synthetic market {market['name']}, of {counted(market['slots'], 'slot')}, the "
        f"best floors earn {lift(market['attainable_lift'])} against the start"
    )
    yield (
        f"The tuner earns {lift(market['served_lift'])} while learning and "
        f"{lift(market['final_lift'])} at the end"
    )
    served, final = market["served_share_of_lift"], market["final_share_of_lift"]
    if served is not None and final is not None:
        yield f"That is {served:.0%} and {final:.0%} of the attainable lift"
    if market["alarms"]:
        yield (
            f"It warns of spillover in {market['alarms']:.0%} of the trials, and holds the "
            f"starting floors in {market['holds']:.0%}"
        )


def start_in_words(assumed: Assumed) -> str:
    response = assumed["response"]
    if response not in IF_BIDDERS:
        return "The floors are cautious: they are held low, in case bidders do not react."
    sentence = f"The floors assume that bidders {IF_BIDDERS[response]}"
    if response == "none":
        return f"{sentence}."
    share = assumed["shading" if response == "perfect" else "equilibrium_shading"]
    sentence += f", and that bids are now about {share:.0%} of values"
    if response == "equilibrium" and assumed["bidders"]:
        return f"{sentence}, as with {assumed['bidders']} bidders (--bidders)."
    if response == "equilibrium" and share < _FEW_RIVALS:
        return f"{sentence}. Few auctions have a close rival, so take that lift as a ceiling."
    return f"{sentence}."
