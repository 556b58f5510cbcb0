"""Works out which round and arm of a tuner's experiment each logged auction was in.

A label such as `low-7` gives both. In a log without labels, the logged floor identifies the arm.
That floor may have been rounded, to four places in a Prebid file or to cents by the logger, and one
rounding rule is assumed for the whole log.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import InputError, quoted
from reservekit.live.arms.prices import TOLERANCE
from reservekit.market.arm_labels import (
    ARMS,
    CONTROL,
    HIGH,
    LOW,
    NO_FLOORS,
    SKIPPED,
    ArmLabel,
    had_no_floors,
    read_label,
)
from reservekit.market.auctions import Auctions, Names
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log

EARLIER = 8
"""How many earlier rounds' arms are kept, for logs that come late."""


@dataclass(frozen=True, eq=False)
class Arms:
    """`floors` is (lanes, 3) and `shares` is (3,), in the order of `ARMS`."""

    floors: Floats
    shares: Floats

    def take(self, lanes: Ints) -> "Arms":
        return Arms(self.floors[lanes], self.shares)


def _down(floors: Floats, scale: float) -> Floats:
    return np.floor(floors * scale * (1 + 1e-12)) / scale


ROUNDINGS: dict[str, Callable[[Floats], Floats]] = {
    "none": lambda floors: floors,
    "down to 4 places": lambda floors: _down(floors, 1e4),
    "up to 4 places": lambda floors: np.ceil(floors * 1e4 * (1 - 1e-12)) / 1e4,
    "to 4 places": lambda floors: _down(floors + 5e-5, 1e4),
    "to cents": lambda floors: _down(floors + 0.005, 100),
    "to cents, halves to even": lambda floors: np.round(floors, 2),
    "to cents, as printed": lambda floors: np.strings.mod("%.2f", floors).astype(float),
    "down to cents": lambda floors: _down(floors, 100),
    "up to cents": lambda floors: np.ceil(floors * 100 * (1 - 1e-12)) / 100,
}


def as_logged(arms: Arms, rounding: str) -> Floats:
    """NaN for an arm that no logged floor can match: a floor of 0 is traffic with no floor."""
    logged = ROUNDINGS[rounding](arms.floors)
    return np.where((arms.shares > 0) & (logged > 0), logged, np.nan)


def same_floor(logged: Floats, expected: Floats) -> Flags:
    return np.abs(expected - logged) <= TOLERANCE * logged


def arm_of(floor: Floats, segment: Ints, logged: Floats) -> Ints:
    """The first arm of its segment that each floor matches, or -1."""
    arm = np.full(len(floor), -1)
    for each in reversed(range(len(ARMS))):
        arm[same_floor(floor, logged[:, each][segment])] = each
    return arm


def label_codes(batch: Auctions, codes: Mapping[str, int], other: int) -> Ints:
    assert batch.arm is not None
    return batch.arm.replace_strict(dict(codes), default=other, return_dtype=pl.Int64).to_numpy()


@dataclass(frozen=True, eq=False)
class Placement:
    """`tables` has the rounds in the log, each with a row of arms for each of the log's segments.

    A *cell* is one arm of one segment in one round, and they are numbered in that order from the
    right. `labels` gives the place of each label among the rounds' arms. Without labels there is
    one round, and floors tell its arms apart. Those that are logged alike share the first's cell.
    """

    tables: Mapping[int, Arms]
    rounding: str
    labels: Mapping[str, int] | None = None

    @cached_property
    def served(self) -> Floats:
        """Each cell's floor."""
        return np.concatenate([arms.floors for arms in self.tables.values()]).ravel()

    @cached_property
    def logged(self) -> Floats:
        """Each cell's floor as the log spells it."""
        each = [as_logged(arms, self.rounding) for arms in self.tables.values()]
        return np.concatenate(each).ravel()

    @cached_property
    def hurdles(self) -> Floats:
        """A bid that met the floor as it was served or as it was logged has won."""
        if self.rounding == "none":
            return self.served
        return np.fmin(self.logged, _down(self.served, 1e4))

    @cached_property
    def shared(self) -> Ints:
        """(rounds, segments, arms): the cell that holds each arm's auctions."""
        cell = np.arange(len(self.served))
        if self.labels is None:
            first = arm_of(self.logged, cell // len(ARMS), self.logged.reshape(-1, len(ARMS)))
            cell = np.where(first < 0, cell, cell - cell % len(ARMS) + first)
        return cell.reshape(len(self.tables), -1, len(ARMS))

    def cells(self, batch: Auctions) -> Ints:
        """Each auction's cell, or -1."""
        segment = batch.segment.astype(np.int64)
        if self.labels is None:
            arm = arm_of(batch.floor, segment, self.logged.reshape(-1, len(ARMS)))
            place = np.where(had_no_floors(batch), -1, arm)
        else:
            place = label_codes(batch, self.labels, -1)
            part, arm = np.divmod(place, len(ARMS))
            segment += part * batch.names.segment_count
        return np.where((place >= 0) & (batch.weight > 0), segment * len(ARMS) + arm, -1)

    def astray(self, batch: Auctions, cell: Ints) -> Flags:
        """The auctions that were logged with a floor which is not their arm's."""
        if self.labels is None:
            return np.zeros(len(batch), bool)
        return (batch.floor > 0) & ~same_floor(batch.floor, self.logged[cell])

    def settled(self, batch: Auctions, cell: Ints) -> Floats:
        """What was paid where the arm's floor did not decide it, and otherwise NaN.

        That is where a deal was let in under the floor, or the auction had another floor.
        """
        deal = np.zeros(len(batch)) if batch.let_in is None else batch.let_in
        astray = self.astray(batch, cell)
        met = batch.top >= np.where(astray, batch.floor, self.hurdles[cell]) * (1 - TOLERANCE)
        return np.where(astray | (~met & (deal > 0)), np.where(met, batch.top, deal), np.nan)


STRAYS = 0.01
"""The share of a log that may be out of place without a word."""

_ERRORS = 4


@dataclass(frozen=True)
class LeftOut:
    """`unmatched` auctions had a floor or label that is no arm's, such as the `example`.

    `has_unsold` says whether any of them went unsold. `unnamed_rounds` is the share of the log
    whose floors show another round than it was taken for.
    """

    no_floor: int
    unmatched: int
    example: str
    unnamed_rounds: float
    has_unsold: bool = False

    @property
    def mixes_rounds(self) -> bool:
        return self.unnamed_rounds > STRAYS


def require_no_bias(
    log: AuctionLog, is_blank: Callable[[Auctions], Flags], placement: Placement
) -> None:
    """Refuse a log whose blank auctions are mostly those that drew no bid.

    Traffic that really had no floor draws as many bids as the rest of its segment, or more.
    """

    def count(batch: Auctions) -> Floats:
        kinds = (is_blank(batch) & (batch.weight > 0), placement.cells(batch) >= 0)
        each = [flags & also for flags in kinds for also in (True, batch.top == 0)]
        return np.array([sum_by(batch.segment, flags, batch.names.segment_count) for flags in each])

    if found := mostly_bidless(*log.total(count)):
        raise InputError(
            f"{found} They seem to be the arms' unsold auctions, and without them the higher floor "
            "would always look the better",
            "No step was taken. Log the floor of every auction, or its arm for --arm-col. If these "
            "really ran with no floor, leave them out with --where.",
        )


def mostly_bidless(
    blank: Floats, blank_bidless: Floats, placed: Floats, placed_bidless: Floats
) -> str | None:
    """A sentence, if by these counts for each segment the blank auctions draw far fewer bids."""
    both = np.maximum(blank + placed, 2)
    share = (blank_bidless + placed_bidless) / both
    # The test of Cochran, Mantel and Haenszel, with the segments as strata.
    excess = (blank_bidless - blank * share).sum()
    variance = (blank * placed * share * (1 - share) / (both - 1)).sum()
    missing = (blank_bidless - blank * placed_bidless / np.maximum(placed, 1))[placed > 0].sum()
    if not (excess > _ERRORS * variance**0.5 and missing > STRAYS * placed.sum()):
        return None
    return (
        f"{int(blank.sum()):,} auctions have no floor and no arm, and "
        f"{blank_bidless.sum() / blank.sum():.0%} of them drew no bid, against "
        f"{placed_bidless.sum() / placed.sum():.0%} of the rest."
    )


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


NAME_THE_ROUND = "Export with --model-version '{arm}-{round}', so that the log names each round."

_NO_FLOOR = ("", SKIPPED, NO_FLOORS)
MOST_LABELS = 1000
_MOST_MIXED = 0.25
_NEARLY_ALL = 0.98
_ROUNDS_AHEAD = 100
"""A number further beyond the current round is something else, such as a year."""


def distinct_labels(log: AuctionLog) -> list[str]:
    """In order, and none if the log has no arm column."""

    def labels(batch: Auctions) -> set[str]:
        return set() if batch.arm is None else set(batch.arm.unique().sort().head(MOST_LABELS))

    def merge(parts: list[set[str]]) -> set[str]:
        return set(sorted(set().union(*parts))[:MOST_LABELS])

    return sorted(log.fold(labels, merge))


def are_arms(labels: list[str]) -> bool:
    """Whether they are the tuner's. Another test may have a `control` too, but has no probes."""
    read = [read_label(text) for text in labels if text not in _NO_FLOOR]
    return any(each and each.arm != CONTROL for each in read) or (bool(read) and all(read))


@dataclass(frozen=True, eq=False)
class _Floors:
    """How many auctions had each logged floor, by label and segment."""

    label: Ints
    segment: Ints
    arm: Ints
    floor: Floats
    count: Floats

    def where(self, keep: Flags) -> "_Floors":
        return _Floors(*(each[keep] for each in vars(self).values()))

    def agree(self, arms: Arms, rounding: str) -> Flags:
        return same_floor(self.floor, as_logged(arms, rounding)[self.segment, self.arm])

    def agreement(self, arms: Arms) -> tuple[float, str]:
        """The greatest share that any rounding explains, and the first that does."""
        found = []
        for name in ROUNDINGS:
            found.append((float(self.count[self.agree(arms, name)].sum() / self.count.sum()), name))
            if found[-1][0] == 1:
                break
        return max(found, key=lambda each: each[0])


def place_by_labels(
    log: AuctionLog, tables: Mapping[int, Arms], texts: list[str]
) -> tuple[Placement, LeftOut]:
    """The first of the `tables` is the current one, and `texts` is from `distinct_labels`."""
    read = {at: named for at, text in enumerate(texts) if (named := read_label(text))}
    if not read or len(texts) == MOST_LABELS:
        raise InputError(
            f"the log's arms, such as {quoted(texts[-1])}, are not those of the experiment",
            "Check --arm-col. Its cells should be low, high or control, and may add the round, as "
            "in low-7.",
        )
    tally = tally_log(log, partial(_floors_by_label, {text: at for at, text in enumerate(texts)}))
    label, segment = np.divmod(tally.group, log.names.segment_count)
    arm = np.array([read[at].arm if at in read else -1 for at in range(len(texts))])[label]
    sizes = sum_by(label, tally.tops, len(texts))
    logged = _Floors(label, segment, arm, tally.price, tally.tops)
    logged = logged.where((arm >= 0) & (tally.price > 0) & (tally.tops > 0))

    rounds: dict[int, int] = {}
    roundings, unnamed = dict.fromkeys(ROUNDINGS, 0.0), 0.0
    for numbers in dict.fromkeys(each.numbers for each in read.values()):
        own = [at for at, each in read.items() if each.numbers == numbers]
        floors = logged.where(np.isin(logged.label, own))
        if not (telling := floors.where(floors.arm != CONTROL)).count.any():
            number = _named_round(texts[own[0]], read[own[0]], tables)
        else:
            number, rounding, mixed = _shown_round(telling, numbers, tables)
            roundings[rounding] += telling.count.sum()
            unnamed += mixed * sizes[own].sum() / sizes.sum()
        if number in tables:
            rounds |= {at: number for at in own if tables[number].shares[read[at].arm] > 0}

    blank = [at for at, text in enumerate(texts) if text in _NO_FLOOR]
    strays = [at for at in range(len(texts)) if at not in rounds and at not in blank]
    commonest = max(strays or blank, key=sizes.__getitem__, default=None)
    example = "" if commonest is None else f"the commonest is {quoted(texts[commonest])}"
    has_probes = bool(sizes[[at for at in rounds if read[at].arm != CONTROL]].any())
    _require_rounds(has_probes or (bool(rounds) and not strays), unnamed, example, tables)
    found = sorted(set(rounds.values()))
    placement = Placement(
        {number: tables[number] for number in found},
        max(roundings, key=roundings.__getitem__),
        {texts[at]: found.index(n) * len(ARMS) + read[at].arm for at, n in rounds.items()},
    )
    if "" in texts:
        require_no_bias(log, lambda batch: label_codes(batch, {"": 1}, 0) == 1, placement)
    return placement, LeftOut(int(sizes[blank].sum()), int(sizes[strays].sum()), example, unnamed)


def _floors_by_label(codes: Mapping[str, int], batch: Auctions) -> Tally:
    group = label_codes(batch, codes, 0) * batch.names.segment_count + batch.segment
    counted = (batch.weight > 0).astype(np.float64)
    return Tally.of(group, batch.floor, counted, counted)


def _named_round(text: str, label: ArmLabel, tables: Iterable[int]) -> int:
    """For a label that no floor vouches for."""
    current = max(tables)
    number = next((n for n in label.numbers if n <= current + _ROUNDS_AHEAD), current)
    if number != current and not label.is_plain:
        raise InputError(
            f"the {number} in the arm {quoted(text)} may or may not be its round, and the log has "
            "no floors to tell by",
            "Name the floors with --floor-col, or write arms as in low-7, or with no number.",
        )
    return number


def _shown_round(
    floors: _Floors, numbers: tuple[int, ...], tables: Mapping[int, Arms]
) -> tuple[int, str, float]:
    """The round that explains these floors, or 0. Its rounding, and the share of other rounds."""
    found = {}
    for number in dict.fromkeys([*(n for n in numbers if n in tables), *tables]):
        found[number] = floors.agreement(tables[number])
        if found[number][0] == 1:
            break
    most = max(share for share, _ in found.values())
    number = next(n for n, (share, _) in found.items() if share >= _NEARLY_ALL * most)
    share, rounding = found[number]
    rest = floors.where(~floors.agree(tables[number], rounding))
    of_others = np.any(
        [rest.agree(arms, rounding) for arms in tables.values() if share < 1], axis=0
    )
    mixed = float((rest.count * of_others).sum() / floors.count.sum())
    return (number, rounding, mixed) if share + mixed > 0.5 else (0, rounding, 0.0)


def _require_rounds(has_probes: bool, unnamed: float, example: str, tables: Iterable[int]) -> None:
    if not has_probes:
        first, last = min(tables), max(tables)
        known = f"round {last}" if first == last else f"rounds {first} to {last}"
        raise InputError(
            f"the log's arms and floors match no arm of {known}: {example}",
            "The log may be older than that, or of another experiment. Check --state and "
            "--price-scale, and that this experiment's table is served. If the column of floors is "
            "not what was served, pass --floor-col none.",
        )
    if unnamed > _MOST_MIXED:
        raise InputError(
            f"the log mixes rounds that its arms do not name: by their floors, {unnamed:.0%} of "
            "its auctions are of other rounds than the rest",
            f"No step was taken. Give each run one round's auctions. {NAME_THE_ROUND}",
        )
