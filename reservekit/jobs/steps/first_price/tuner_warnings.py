"""What `tune-fpa` has to say about a log that does not fit its experiment."""

from collections.abc import Iterator

import numpy as np

from reservekit.core.errors import InputError
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.steps.first_price.learner import held_notice
from reservekit.market.auctions import Names
from reservekit.market.experiment import HIGH, LOW, Arms, Experiment
from reservekit.solvers.first_price.live.arm_matching import Matched, best_rounding
from reservekit.solvers.first_price.live.sales import Sales
from reservekit.solvers.first_price.live.tuner import Tuner, is_pooled

_STRAYS = 0.01


def no_arm_matches(matched: Matched, names: Names, earlier: Arms) -> InputError:
    undeployed = (
        "the latest table may not have been deployed. Run tune-fpa with no log to write it again."
    )
    but = " but the control" if matched.counts.any() else ""
    if (best_rounding(matched.floors, earlier)[2] & matched.strays).any():
        remedy = f"They match the round before, so {undeployed}"
    elif but:
        remedy = f"The log may be an old one, or {undeployed}"
    else:
        remedy = "Check --floor-col and --price-scale, and that this experiment's table is served."
    stray = _commonest_stray(matched, names)
    return InputError(f"the log's floors match no arm{but}: {stray}", remedy)


def log_notices(matched: Matched, names: Names) -> Iterator[Notice]:
    floors = matched.floors
    if not (matched.paid.price == 0).any() and not floors.seconds[matched.strays].any():
        yield Notice(
            Code.NO_UNSOLD,
            "The log has no unsold auctions. If they were left out, a higher floor seems to lose "
            "nothing and the reserves will climb without end. Log each with an empty bid.",
        )
    strays = int(floors.tops[matched.strays].sum())
    if strays > _STRAYS * floors.tops.sum():
        yield Notice(
            Code.UNMATCHED_FLOORS,
            f"{strays:,} of {int(floors.tops.sum()):,} auctions ran under a floor that is no "
            f"arm's, and were left out: {_commonest_stray(matched, names)}. Give each run only the "
            "auctions since the table last changed.",
        )
    yield from _rounding_notices(matched.sales)
    by_probe = matched.counts[matched.cell[:, [LOW, HIGH]]]
    if blurred := int((matched.blurred & by_probe.any(axis=1)).sum()):
        yield Notice(
            Code.COARSE_FLOORS,
            f"The log rounds floors {matched.rounding}, which makes the two probes alike in "
            f"{blurred:,} segments, so those cannot step. Pass --tick 0.01, or log floors in full.",
        )
    # The probes have equal shares, so their sizes differ as a fair coin's sides do.
    low, high = by_probe.sum(axis=0).tolist()
    if abs(low - high) > max(6 * (low + high) ** 0.5, 0.02 * (low + high)):
        yield Notice(
            Code.UNEVEN_ARMS,
            f"The low probe has {low:,} auctions and the high one {high:,}, though their shares "
            "are equal. That does no harm if arms are drawn at random. If one loses auctions from "
            "the log, such as its unsold ones, the step is biased.",
        )


def step_notices(experiment: Experiment, tuner: Tuner, left_out: int) -> Iterator[Notice | None]:
    least, needed = tuner.min_auctions, tuner.learner.change_needed(experiment.lanes)
    yield held_notice(needed[experiment.idle == 0], "segments")
    seen = (experiment.idle == 0) & (~is_pooled(experiment))
    if thin := int((seen & ~experiment.stepped & (needed == 0)).sum()):
        yield Notice(
            Code.THIN_SEGMENTS,
            f"{thin:,} of {int(seen.sum()):,} segments stay put, for want of {least:,} auctions at "
            "each probe (--min-auctions).",
        )
    if left_out:
        yield Notice(
            Code.TOO_MANY_SEGMENTS,
            f"{left_out:,} new segments found no room and keep using the fallback. Raise "
            "--max-segments, or segment more coarsely.",
        )


def limits_notice(saved: Experiment, tuner: Tuner) -> Notice | None:
    """For reserves that this run's limits move further than `--max-change`."""
    most, before = tuner.learner.limits.max_change, saved.lanes.reserve
    change = np.abs(tuner.learner.allowed(before) / before - 1)
    if most is None or not (over := change > most + 1e-9).any():
        return None
    return Notice(
        Code.OVER_MAX_CHANGE,
        f"The new limits, tick or ladder move {int(over.sum()):,} of {len(saved):,} reserves "
        f"further than --max-change, by up to {change.max():.1%}.",
    )


def _rounding_notices(sales: Sales) -> Iterator[Notice]:
    step = np.format_float_positional(sales.step or 0.01, trim="-")
    remedy = f"Pass --tick {step}, so that no bid is rounded across a floor, or log bids in full."
    if sales.rounded:
        yield Notice(
            Code.ROUNDED_BIDS,
            f"Bids are logged in steps of {step}, and {sales.rounded:,} that lie less than a step "
            f"under their floor look like rounded winners, so they count as sales at it. {remedy}",
        )
    if sales.doubtful:
        yield Notice(
            Code.BIDS_UNDER_FLOOR,
            f"{sales.doubtful:,} bids crowd just under their floor, and count as unsold. If they "
            f"are winners whose bids were rounded, the reserves will go astray. {remedy}",
        )


def _commonest_stray(matched: Matched, names: Names) -> str:
    floors = matched.floors
    weight = np.where(matched.on_arm, -1, np.where(floors.price > 0, floors.tops, 0))
    entry = int(np.argmax(weight))
    segment = floors.group[entry]
    arms = matched.arms.floors[segment][matched.arms.shares > 0]
    served = ", ".join(f"{floor:.12g}" for floor in arms)
    commonest = f"{floors.price[entry]:.12g}{names.place(segment)}"
    return f"the commonest is {commonest}, where the arms are {served}"
