"""Every constant that the `auto` learner was tuned with. An offset is a log of a price ratio."""

from dataclasses import dataclass

Shape = tuple[tuple[float, float], tuple[float, float], float]
"""A curve's prior: the mean and deviation of its level and of its slope, and a bump's deviation."""


@dataclass(frozen=True)
class Constants:
    # Probes and steps
    widest: float = 0.10  # How far the probes lie from the position with no evidence,
    narrowest: float = 0.04  # and with plenty.
    sales_to_narrow: float = 100  # They narrow by a power of the nearby sales in units of this,
    narrowing_power: float = -0.25  # and this is the power.
    trust: float = 0.5  # The greatest offset of one step.
    caution: float = 100  # A move's cost fades once nearby auctions far exceed this.
    least_sales: float = 0.5  # With fewer nearby sales, the only way is down.
    curiosity: float = 0.015  # A slope that favours the higher of floors that seem alike.

    # The curves
    spacing: float = 0.05  # Between the offsets at which curves are drawn.
    points_aside: int = 40  # How many of those lie on each side of the position.
    bumps_aside: int = 3  # Likewise for the bumps that bend a curve,
    bump_spacing: float = 0.45  # which lie this far apart,
    bump_width: float = 0.4  # and are this wide.
    nearby: float = 0.3  # The offset within which a floor counts as near.

    # Doubt: variances that no number of auctions removes
    far_doubt: float = 0.02  # For each fourth power of a floor's offset.
    off_grid_doubt: float = 100  # For each square of its offset beyond the curves' ends.
    least_slack: float = 2e-6  # Of one probe, at least.
    slack_of_doubt: float = 5  # A probe's own part of the doubt, for each squared gap of the two,
    widest_gap: float = 0.1  # up to this squared gap.
    day_of_doubt: float = 2.5  # The part that a round's two probes share.
    odds_of_share: float = 4  # Log odds vary this many times as much as a share does.
    odds_slack: float = 10  # And a probe's slack is this many times as great in log odds.

    # Sell-through
    demand_prior: Shape = ((0.0, 10.0), (-1.0, 0.9), 0.33)  # The slope is scaled by a guess,
    steepest_guess: float = 1.8  # which is at most this.
    slope_leeway: float = 0.4  # The prior narrows to this times the steepest possible slope,
    least_leeway: float = 0.05  # plus this.
    fill_of_sold: float = 1.5  # Auctions with a bidder are guessed from this times those sold,
    sales_to_trust_fill: float = 5  # once there are more sales than this.
    lost_at_least: float = 0.7  # The weight of bunched winners among the sales to be lost,
    lost_if_all_bunch: float = 0.6  # and what is added when nearly every winner bunches,
    lost_power: int = 4  # by this power of their share.

    # Prices paid
    there_anyway: float = 0.8  # The share of the next band's bids that the floor's would have had.
    bunching_prior: Shape = ((0.2, 1.0), (0.2, 0.4), 0.12)  # For winners at or near the floor,
    bunching_variance: float = 0.2  # where one sale has this variance.
    capped_prior: Shape = ((0, 1), (0, 0.2), 0.1)  # For prices at the cap,
    capped_variance: float = 0.1  # where one sale has this variance.
    rest_prior: Shape = ((0.03, 0.1), (0.0, 0.03), 0.05)  # For what the other bids do,
    rest_held_by_exact: float = 0.9  # narrowed by this share if winners sit exactly on the floor.
    rest_constant: float = 10.0  # The deviation of its constant of integration.
    rest_day: float = 0.1  # Its least variance between rounds, in units of a share's.
    sales_to_trust_variance: float = 5  # A price's variance is shrunk by this many sales.
    most_reweighting: float = 3  # The greatest ratio of sell-through that weighs a probe.


CONSTANTS = Constants()
