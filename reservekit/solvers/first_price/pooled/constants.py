"""Every constant that the pooled learner was tuned with.

A *place* is the log of a floor over the segment's price level, which is its median top bid.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PoolConstants:
    # Price levels
    bid_spread: float = 0.33  # The scale of a logistic curve through a segment's log bids.
    rarest: float = 0.05  # A smaller share of sales on one side of a price only bounds the level.
    level_noise: float = 0.05  # How far one round's level strays, however many auctions it has,
    level_drift: float = 0.015  # and how far the level itself moves in a round.
    surprise: float = 4.0  # Standard deviations beyond which a segment's prices have jumped,
    sales_to_jump: float = 10  # if the round has this many sales to show it.
    day_spread: float = 0.2  # How far all prices are expected to stray in one round.
    day_margin: float = 0.1  # Rounds this far outside the week before begin a new market.
    unknown_spread: float = 0.8  # Of the levels of segments, before any is seen.

    # The curves
    first_knot: float = -2.1  # The places of the smooth steps that make up a curve,
    knot_spacing: float = 0.3
    knots: int = 17
    step_width: float = 0.3  # and how wide each is.
    reach: float = 2.5  # Under the level, steps shrink with this power of the floor.
    smoothness: float = 0.5  # The distance over which neighbouring steps are alike.
    shared: float = 0.12  # The deviation of a step of the curve that all segments share,
    own: float = 0.06  # of one segment's departure from it,
    by_bunching: float = 0.07  # and of the departure that goes with its bunching.
    bunching_gain: float = 0.1  # That last step is expected to be this high.
    noise: float = 0.8  # Scales the variance of one auction's revenue.
    slack: float = 0.02  # The least deviation of a slope, however many auctions show it.
    steepest: float = 1.5  # No true slope departs further from the typical one.
    cap: float = 2.0  # Prices count up to this multiple of the level or the high probe.

    # Floors and probes
    lowest: float = -1.2  # The lowest place worth serving,
    spacing: float = 0.05  # and the distance between the places that are tried.
    hope: float = 2.0  # The typical gain counts this many times more while its place is untried,
    own_hope: float = 1.5  # or this many for a busy segment that has not tried it itself.
    to_disappoint: float = 150  # This much evidence at or over that place halves the hope,
    own_disappointment: float = 10  # and a segment's own counts this many times against its own.
    wariness: float = 0.7  # A place is lowered by this times the variance of the level.
    off_rung: float = 0.4  # A position keeps within this share of a step of the best tick or rung.
    widest: float = 0.4  # How far the probes lie from the position with no evidence,
    narrowest: float = 0.06  # and with plenty.
    to_narrow: float = 300  # They narrow by a power of the nearby evidence in units of this,
    narrowing_power: float = -0.25  # and this is the power.
    own_worth: float = 30.0  # A segment's own evidence counts this many times.
    most_borrowed: float = 25_000  # The most evidence that the other segments can supply.

    # Segments that do not sell
    dry: float = 6.0  # With this many expected sales missing, a segment stays where it is,
    search: float = 3.0  # and its low probe falls by this factor in each round,
    deepest: float = 0.001  # down to this multiple of its floor.


CONSTANTS = PoolConstants()
