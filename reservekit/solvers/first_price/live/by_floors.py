"""Telling each auction's arm by its floor, in a log that names no arms."""

from collections.abc import Mapping

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import InputError
from reservekit.market.arm_labels import had_no_floors
from reservekit.market.auctions import Auctions, Names
from reservekit.market.experiment import ARMS, CONTROL, HIGH, LOW, Arms
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.first_price.live.left_out import LeftOut, require_no_bias
from reservekit.solvers.first_price.live.placement import ROUNDINGS, Placement, arm_of, as_logged

_CLEARLY_UNDER = 0.9
"""Of a floor. A bid nearer to it may be a rounded winner."""


def place_by_floors(log: AuctionLog, tables: Mapping[int, Arms]) -> tuple[Placement, LeftOut]:
    """Only the first of the `tables` is placed. The control's floor is the same in all of them."""
    (number, arms), *earlier = tables.items()
    floors = tally_log(log, _floors_of)
    rounding, arm = _best_rounding(floors, arms)
    placement = Placement({number: arms}, rounding)
    strays = (arm < 0) & (floors.price > 0) & (floors.tops > 0)
    cell = (floors.group * len(ARMS) + arm)[arm >= 0]
    counts = sum_by(cell, floors.tops[arm >= 0], arms.floors.size)
    if not _fits(placement.shared[0], counts, floors.tops[strays].sum()):
        before = earlier and (_best_rounding(floors, earlier[0][1])[1][strays] >= 0).any()
        raise _no_arm_matches(
            _commonest(floors, arm, arms, log.names), bool(counts.any()), bool(before)
        )
    if floors.tops[floors.price == 0].any():
        require_no_bias(log, lambda batch: (batch.floor == 0) & ~had_no_floors(batch), placement)
    of_old, others = np.zeros_like(strays), np.flatnonzero(strays)
    for _, old in earlier if len(others) else ():
        found = arm_of(floors.price[others], floors.group[others], as_logged(old, rounding))
        of_old[others] |= found >= 0
    return placement, LeftOut(
        no_floor=int(floors.tops[floors.price == 0].sum()),
        unmatched=int(floors.tops[strays].sum()),
        example=_commonest(floors, arm, arms, log.names) if len(others) else "",
        unnamed_rounds=float(floors.tops[of_old].sum() / floors.tops.sum()),
        has_unsold=bool(floors.seconds[strays].any()),
    )


def _floors_of(batch: Auctions) -> Tally:
    """The number of auctions at each floor of each segment, with the unsold in `seconds`."""
    counted = (batch.weight > 0).astype(np.float64)
    floor = np.where(had_no_floors(batch), 0.0, batch.floor)
    unsold = batch.top < _CLEARLY_UNDER * floor
    return Tally.of(batch.segment, floor, counted, counted * unsold)


def _best_rounding(floors: Tally, arms: Arms) -> tuple[str, Ints]:
    """The first rounding that matches the most auctions, and each entry's arm under it."""
    found = []
    for name in ROUNDINGS:
        found.append((name, arm_of(floors.price, floors.group, as_logged(arms, name))))
        if ((found[-1][1] >= 0) | (floors.price == 0)).all():
            break
    return max(found, key=lambda each: floors.tops[each[1] >= 0].sum())


def _fits(cell: Ints, counts: Floats, strays: float) -> bool:
    """Whether the log can be of these arms. The control never moves, so it is no proof."""
    probes = cell[:, [LOW, HIGH]]
    telling: Flags = probes != cell[:, [CONTROL]]
    if not telling.any():
        return bool(counts.sum() > strays)
    return bool(counts[probes[telling] if strays else cell].any())


def _no_arm_matches(stray: str, has_control: bool, is_last_round: bool) -> InputError:
    undeployed = (
        "the latest table may not have been deployed. Run tune-fpa with no log to write it again."
    )
    if is_last_round:
        remedy = (
            f"They match the round before, so {undeployed} A late log is learned from if it names "
            "each auction's arm and round (--arm-col)."
        )
    elif has_control:
        remedy = f"The log may be an old one, or {undeployed}"
    else:
        remedy = "Check --floor-col and --price-scale, and that this experiment's table is served."
    but = " but the control" if has_control else ""
    return InputError(f"the log's floors match no arm{but}: {stray}", remedy)


def _commonest(floors: Tally, arm: Ints, arms: Arms, names: Names) -> str:
    entry = int(np.argmax(np.where(arm >= 0, -1, np.where(floors.price > 0, floors.tops, 0))))
    segment = floors.group[entry]
    served = ", ".join(f"{floor:.12g}" for floor in arms.floors[segment][arms.shares > 0])
    commonest = f"{floors.price[entry]:.12g}{names.place(segment)}"
    return f"the commonest is {commonest}, where the arms are {served}"
