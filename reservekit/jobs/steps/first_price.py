"""Steps that the first-price commands share: building the learner, and common warnings."""

from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from reservekit.artifacts.report.verdicts import lifts_in_words, response_in_words
from reservekit.core.errors import quoted, require
from reservekit.core.options import Options, flag
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import FirstPriceOptions
from reservekit.jobs.steps.currency import with_constant
from reservekit.jobs.steps.guardrails import price_limits
from reservekit.logs.reader import Reading
from reservekit.market.auctions import UNNAMED, Names
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.options import RESPONSES, BidderOptions, LearnerOptions
from reservekit.solvers.first_price.simulate.bidders import Bidders, LoggedBids


def learner_of(options: FirstPriceOptions) -> Learner:
    seller_value = float(options.seller_value)
    learner = Learner(LearnerOptions.within(options), seller_value, price_limits(options))
    learner.require_room()
    return learner


def require_start_within_limits(options: FirstPriceOptions) -> None:
    least, most = max(options.min_reserve, options.seller_value), options.max_reserve
    require(
        options.initial_reserve is None or least <= options.initial_reserve <= most,
        f"--initial-reserve lies outside the limits, {least:g} to {most:g}",
        "Change it, or --min-reserve, --max-reserve or --seller-value.",
    )


def by_key(names: Names, frame: pl.DataFrame) -> pl.DataFrame:
    """Stably sort a frame by its leading `--by` columns."""
    return frame.sort(pl.nth(range(len(names.by))), maintain_order=True) if names.by else frame


def unused_notice(options: Options, unused: Iterable[str], choice: str) -> Notice | None:
    """Warn of the `unused` options that were given, since they have no effect under `choice`."""
    if flags := [flag(name) for name in unused if name in options.given]:
        return Notice(Code.UNUSED_OPTIONS, f"{choice} makes no use of {', '.join(flags)}.")
    return None


def with_assumed_response(table: pl.DataFrame, response: str) -> pl.DataFrame:
    return with_constant(table, "assumed_response", response)


def response_parameters(options: BidderOptions) -> dict[str, float | None]:
    """Return the options that the assumed response uses, with the shading that it implies."""
    implied = {"shading": 1 - 1 / options.bidders} if options.response == "equilibrium" else {}
    return {**implied, **{name: getattr(options, name) for name in RESPONSES[options.response]}}


def lift_by_response(
    logged: Mapping[int, LoggedBids],
    reserves: Mapping[int, float],
    options: BidderOptions,
    seller_value: float,
) -> dict[str, float]:
    """Return a table's lift over no floor, under the assumed response and if no bid changes.

    Both mappings are by segment, with the whole log under `UNNAMED`. A segment with no reserve of
    its own gets the whole log's. A segment with no bid is unsold either way, and gains nothing.
    """
    segments = {code: bids for code, bids in logged.items() if code != UNNAMED} or logged

    def unfloored(bids: LoggedBids) -> float:
        return float(bids.weights @ np.where(bids.prices > 0, bids.prices, seller_value))

    def lift(response: str) -> float:
        responding, gain = BidderOptions.within(options).changed(response=response), 0.0
        for code, bids in segments.items():
            reserve = np.array([reserves.get(code, reserves[UNNAMED])])
            mean = Bidders(bids, responding).revenue(reserve, seller_value)[0]
            gain += float(mean * bids.weights.sum()) - unfloored(bids)
        # The means have eleven digits, so a table that changes nothing would miss 0 by a hair.
        return round(gain / unfloored(logged[UNNAMED]), 10) + 0.0

    return {response: lift(response) for response in dict.fromkeys([options.response, "none"])}


def assumption_notice(options: BidderOptions, lifts: Mapping[str, float] | None) -> Notice:
    """Return the warning that a simulation rests on assumed bidders. `lifts` needs a log."""
    assumed = response_in_words(options.response, response_parameters(options))
    source = "synthetic uniform bids" if lifts is None else "the log's top bids"
    stakes = "" if lifts is None else f"{lifts_in_words(options.response, lifts)}. "
    return Notice(
        Code.ASSUMED_RESPONSE,
        f"The result rests on the assumed response ({assumed}) of simulated bidders with {source}. "
        f"{stakes}Real bidders may respond otherwise: tune-fpa measures them on live traffic.",
    )


def floored_notice(reading: Reading) -> Notice | None:
    """Warn if a log that should have run with no floors has auctions with one."""
    floor = reading.plan.layout.floor
    if floor is None or not (count := reading.log.total(lambda each: np.count_nonzero(each.floor))):
        return None
    return Notice(
        Code.CENSORED,
        f"By column {quoted(floor)}, {int(count):,} auctions ran under a floor. Their bids may "
        "have reacted to it, and were taken as made with none. Keep only traffic that had no "
        "floor, with --where, or start tune-fpa from today's floors.",
    )
