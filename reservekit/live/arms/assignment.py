"""Works out which round and arm of a tuner's experiment each logged auction was in.

A label such as `low-7` gives both. In a log without labels, the logged floor identifies the arm.
That floor may have been rounded, to four places in a Prebid file or to cents by the logger, and one
rounding rule is assumed for the whole log.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import InputError, quoted
from reservekit.live.arms.prices import TOLERANCE, meets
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

ROUNDS_KEPT = 8
"""The number of earlier rounds whose arms are remembered, for logs that arrive late."""

TOLERATED_SHARE = 0.01
"""The share of a log's auctions that may be unmatched or late without a warning."""

_CLEARLY_UNDER = 0.9
"""The share of its floor under which a bid surely lost. A higher one may be a rounded winner."""

_ROUNDS_AHEAD = 100
"""A number in a label that is further than this past the current round is not a round."""

HOW_TO_NAME_ROUNDS = "Export with --model-version '{arm}-{round}', so that logs name each round."
MOST_LABELS = 1000
_NO_FLOOR = ("", SKIPPED, NO_FLOORS)
_MOST_MIXED = 0.25  # A log is refused if a larger share of it is from unnamed other rounds.
_NEARLY_ALL = 0.98  # A named round is preferred if it fits this share of what the best round fits.
_ERRORS = 4  # The standard errors by which auctions with no arm must lack bids to show a bias.


@dataclass(frozen=True, eq=False)
class Arms:
    """The floors that the low, high and control arms serve in one round, and their shares."""

    floors: Floats  # (segments, arms), in the order of `ARMS`.
    shares: Floats  # Each arm's share of the traffic.

    @property
    def in_use(self) -> Ints:
        return np.flatnonzero(self.shares > 0)

    def take(self, rows: Ints) -> "Arms":
        return Arms(self.floors[rows], self.shares)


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
    """Return the arms' floors as rounded in a log, with NaN for a 0 or an arm with no traffic."""
    logged = ROUNDINGS[rounding](arms.floors)
    return np.where((arms.shares > 0) & (logged > 0), logged, np.nan)


def same_floor(logged: Floats, expected: Floats) -> Flags:
    return np.abs(expected - logged) <= TOLERANCE * logged


def arm_of(floor: Floats, segment: Ints, logged: Floats) -> Ints:
    """Match each floor to the first arm with that floor in the same segment, or to -1 if none."""
    arm = np.full(len(floor), -1)
    for each in reversed(range(len(ARMS))):
        arm[same_floor(floor, logged[:, each][segment])] = each
    return arm


def _best_rounding(matches: Callable[[str], Flags], count: Floats) -> tuple[float, str]:
    """Find the rounding rule that matches the most auctions. Return their share and its name."""
    found = []
    for name in ROUNDINGS:
        found.append((float(count[matches(name)].sum() / count.sum()), name))
        if found[-1][0] == 1:
            break
    return max(found, key=lambda each: each[0])


def label_codes(batch: Auctions, codes: Mapping[str, int], other: int) -> Ints:
    """Look up each auction's arm label in `codes`, giving `other` for a label that is not there."""
    assert batch.arm is not None
    return batch.arm.replace_strict(dict(codes), default=other, return_dtype=pl.Int64).to_numpy()


@dataclass(frozen=True, eq=False)
class Assignment:
    """A rule that gives each auction of a log its *cell*: its round, segment and arm.

    Cells are numbered with the arm varying fastest. Without labels there is only one round, the
    logged floor gives the arm, and arms whose floors are logged alike share one cell.
    """

    tables: Mapping[int, Arms]  # The arms of each round in the log, by round number.
    rounding: str  # A key of `ROUNDINGS`.
    labels: Mapping[str, int] | None = None  # Each label's index among all those rounds' arms.

    @cached_property
    def served(self) -> Floats:
        """The exact floor that the tuner set for each round, segment and arm, flattened."""
        return np.concatenate([arms.floors for arms in self.tables.values()]).ravel()

    @cached_property
    def logged(self) -> Floats:
        """The floor of each round, segment and arm as the log rounds it, flattened."""
        each = [as_logged(arms, self.rounding) for arms in self.tables.values()]
        return np.concatenate(each).ravel()

    @cached_property
    def least_to_win(self) -> Floats:
        """The lowest bid that wins in each round, segment and arm, given rounded floors."""
        if self.rounding == "none":
            return self.served
        return np.fmin(self.logged, _down(self.served, 1e4))

    @cached_property
    def shared(self) -> Ints:
        """A number for each (round, segment, arm). Arms that look alike in the log share one."""
        cell = np.arange(len(self.served))
        if self.labels is None:
            first = arm_of(self.logged, cell // len(ARMS), self.logged.reshape(-1, len(ARMS)))
            cell = np.where(first < 0, cell, cell - cell % len(ARMS) + first)
        return cell.reshape(len(self.tables), -1, len(ARMS))

    def cells(self, batch: Auctions) -> Ints:
        """Return one number for each auction's round, segment and arm, or -1 if in no arm."""
        segment = batch.segment.astype(np.int64)
        if self.labels is None:
            arm = arm_of(batch.floor, segment, self.logged.reshape(-1, len(ARMS)))
            place = np.where(had_no_floors(batch), -1, arm)
        else:
            place = label_codes(batch, self.labels, -1)
            part, arm = np.divmod(place, len(ARMS))
            segment += part * batch.names.segment_count
        return np.where((place >= 0) & (batch.weight > 0), segment * len(ARMS) + arm, -1)

    def wrong_floor(self, batch: Auctions, cell: Ints) -> Flags:
        """Flag each auction whose logged floor differs from that of the arm in its label."""
        if self.labels is None:
            return np.zeros(len(batch), bool)
        return (batch.floor > 0) & ~same_floor(batch.floor, self.logged[cell])

    def fixed_price(self, batch: Auctions, cell: Ints) -> Floats:
        """Return the price of each auction to which its arm's floor did not apply, or else NaN.

        Those are auctions that ran under another floor, or that a private deal won below the floor.
        """
        deal = np.zeros(len(batch)) if batch.exempt_bid is None else batch.exempt_bid
        wrong_floor = self.wrong_floor(batch, cell)
        met = meets(batch.top, np.where(wrong_floor, batch.floor, self.least_to_win[cell]))
        return np.where(wrong_floor | (~met & (deal > 0)), np.where(met, batch.top, deal), np.nan)

    def price(self, batch: Auctions, cell: Ints, rounded_bid: Floats) -> Floats:
        """Return each auction's price, or 0 if unsold. Winners rounded down pay the floor."""
        paid = np.where(meets(batch.top, self.least_to_win[cell]), batch.top, 0.0)
        rounded = np.abs(batch.top - rounded_bid[cell]) <= 2 * TOLERANCE * batch.top
        paid = np.where(rounded & (paid == 0), self.served[cell], paid)
        fixed_price = self.fixed_price(batch, cell)
        return np.where(np.isnan(fixed_price), paid, fixed_price)


@dataclass(frozen=True)
class LeftOut:
    """Counts of the auctions in a log that could not be assigned to any arm."""

    no_floor: int  # Auctions with neither a floor nor a label.
    unmatched: int  # Auctions whose floor or label belongs to no arm.
    example: str  # The commonest such floor or label, in words.
    unnamed_rounds: float  # The share whose floors are of another round than the one assumed.
    has_unsold: bool = False  # Whether any unmatched auction went unsold.

    @property
    def mixes_rounds(self) -> bool:
        return self.unnamed_rounds > TOLERATED_SHARE


def assign_arms(
    log: AuctionLog, tables: Mapping[int, Arms], by_arm: bool
) -> tuple[Assignment, LeftOut]:
    """Work out each auction's arm from its label or its floor, and count those that fit no arm.

    Labels are used if they look like `low-7`, or if `by_arm`. `tables` has the current round first.
    """
    labels = distinct_labels(log)
    read = [read_label(text) for text in labels if text not in _NO_FLOOR]
    # Another experiment may have a `control` too, but it has no probes.
    has_probes = any(each and each.arm != CONTROL for each in read)
    if (labels and by_arm) or has_probes or (read and all(read)):
        return _assign_by_labels(log, tables, labels)
    return _assign_by_floors(log, tables)


def _require_no_bias(
    log: AuctionLog, is_blank: Callable[[Auctions], Flags], assignment: Assignment
) -> None:
    """Refuse a log in which the auctions with no arm are mostly those that drew no bid.

    Such a log has dropped the arm from its unsold auctions. Traffic that really had no floor draws
    at least as many bids as the rest of its segment.
    """

    def count(batch: Auctions) -> Floats:
        kinds = (is_blank(batch) & (batch.weight > 0), assignment.cells(batch) >= 0)
        each = [flags & also for flags in kinds for also in (True, batch.top == 0)]
        return np.array([sum_by(batch.segment, flags, batch.names.segment_count) for flags in each])

    if found := mostly_bidless(*log.total(count)):
        raise bidless_refusal(found)


def bidless_refusal(found: str) -> InputError:
    """Return the refusal of a log in which `mostly_bidless` has `found` a bias."""
    return InputError(
        f"{found} They seem to be the arms' unsold auctions, and without them the higher floor "
        "would always look better",
        "No step was taken. Log the floor of every auction, or its arm for --arm-col. If these "
        "really ran with no floor, leave them out with --where.",
    )


def mostly_bidless(
    blank: Floats, blank_bidless: Floats, placed: Floats, placed_bidless: Floats
) -> str | None:
    """Test whether auctions with no arm draw far fewer bids than others, and if so describe it.

    The arguments are counts per segment: auctions with no arm, those of them with no bid, auctions
    in an arm, and those of them with no bid.
    """
    both = np.maximum(blank + placed, 2)
    share = (blank_bidless + placed_bidless) / both
    # The test of Cochran, Mantel and Haenszel, with the segments as strata.
    excess = (blank_bidless - blank * share).sum()
    variance = (blank * placed * share * (1 - share) / (both - 1)).sum()
    missing = (blank_bidless - blank * placed_bidless / np.maximum(placed, 1))[placed > 0].sum()
    if not (excess > _ERRORS * variance**0.5 and missing > TOLERATED_SHARE * placed.sum()):
        return None
    return (
        f"{int(blank.sum()):,} auctions have no floor and no arm, and "
        f"{blank_bidless.sum() / blank.sum():.0%} of them drew no bid, against "
        f"{placed_bidless.sum() / placed.sum():.0%} of the rest."
    )


def _assign_by_floors(log: AuctionLog, tables: Mapping[int, Arms]) -> tuple[Assignment, LeftOut]:
    """Assign auctions to arms by their logged floors, in a log that has no arm labels.

    Only the current round, the first of `tables`, is matched. The control's floor never changes, so
    its auctions could not be divided among rounds.
    """
    (number, arms), *earlier = tables.items()
    floors = tally_log(log, _floors_of)
    rounding, arm = _arms_by_floor(floors, arms)
    assignment = Assignment({number: arms}, rounding)
    unmatched = (arm < 0) & (floors.price > 0) & (floors.tops > 0)
    cell = (floors.group * len(ARMS) + arm)[arm >= 0]
    counts = sum_by(cell, floors.tops[arm >= 0], arms.floors.size)
    example = _commonest(floors, arm, arms, log.names)
    if not _fits(assignment.shared[0], counts, floors.tops[unmatched].sum()):
        before = earlier and (_arms_by_floor(floors, earlier[0][1])[1][unmatched] >= 0).any()
        raise _no_arm_matches(example, bool(counts.any()), bool(before))
    if floors.tops[floors.price == 0].any():
        _require_no_bias(log, lambda batch: (batch.floor == 0) & ~had_no_floors(batch), assignment)
    of_old, others = np.zeros_like(unmatched), np.flatnonzero(unmatched)
    for _, old in earlier if len(others) else ():
        found = arm_of(floors.price[others], floors.group[others], as_logged(old, rounding))
        of_old[others] |= found >= 0
    return assignment, LeftOut(
        no_floor=int(floors.tops[floors.price == 0].sum()),
        unmatched=int(floors.tops[unmatched].sum()),
        example=example,
        unnamed_rounds=float(floors.tops[of_old].sum() / floors.tops.sum()),
        has_unsold=bool(floors.seconds[unmatched].any()),
    )


def _floors_of(batch: Auctions) -> Tally:
    """Count all auctions (as `tops`) and unsold ones (as `seconds`), by segment and floor."""
    counted = (batch.weight > 0).astype(np.float64)
    floor = np.where(had_no_floors(batch), 0.0, batch.floor)
    unsold = batch.top < _CLEARLY_UNDER * floor
    return Tally.of(batch.segment, floor, counted, counted * unsold)


def _arms_by_floor(floors: Tally, arms: Arms) -> tuple[str, Ints]:
    """Return the rounding rule that best explains the logged floors, and each floor's arm."""
    arm = cache(lambda name: arm_of(floors.price, floors.group, as_logged(arms, name)))
    _, rounding = _best_rounding(lambda name: (arm(name) >= 0) | (floors.price == 0), floors.tops)
    return rounding, arm(rounding)


def _fits(cell: Ints, counts: Floats, unmatched: float) -> bool:
    """Test whether a log is of this round, by whether it shows the low or high arm's floors."""
    probes = cell[:, [LOW, HIGH]]
    distinct: Flags = probes != cell[:, [CONTROL]]
    if not distinct.any():
        return bool(counts.sum() > unmatched)
    return bool(counts[probes[distinct] if unmatched else cell].any())


def _no_arm_matches(example: str, has_control: bool, is_last_round: bool) -> InputError:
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
    return InputError(f"the log's floors match no arm{but}: {example}", remedy)


def _commonest(floors: Tally, arm: Ints, arms: Arms, names: Names) -> str:
    entry = int(np.argmax(np.where(arm >= 0, -1, np.where(floors.price > 0, floors.tops, 0))))
    segment = floors.group[entry]
    served = ", ".join(f"{floor:.12g}" for floor in arms.floors[segment, arms.in_use])
    commonest = f"{floors.price[entry]:.12g}{names.place(segment)}"
    return f"the commonest is {commonest}, where the arms are {served}"


def distinct_labels(log: AuctionLog) -> list[str]:
    """Return the log's distinct arm labels, sorted, up to `MOST_LABELS` of them."""

    def labels(batch: Auctions) -> set[str]:
        return set() if batch.arm is None else set(batch.arm.unique().sort().head(MOST_LABELS))

    def merge(parts: list[set[str]]) -> set[str]:
        return set(sorted(set().union(*parts))[:MOST_LABELS])

    return sorted(log.fold(labels, merge))


@dataclass(frozen=True, eq=False)
class _LabelledFloors:
    """The number of auctions with each combination of label, segment and logged floor."""

    label: Ints
    segment: Ints
    arm: Ints
    floor: Floats
    count: Floats

    def where(self, keep: Flags) -> "_LabelledFloors":
        return _LabelledFloors(*(each[keep] for each in vars(self).values()))

    def agree(self, arms: Arms, rounding: str) -> Flags:
        return same_floor(self.floor, as_logged(arms, rounding)[self.segment, self.arm])


def _assign_by_labels(
    log: AuctionLog, tables: Mapping[int, Arms], texts: list[str]
) -> tuple[Assignment, LeftOut]:
    """Assign auctions to rounds and arms by their labels, such as `low-7`.

    Labels with the same numbers share a round. The logged floors decide which round it is. Failing
    that, the label's number does, and a label with no number means the current round.
    """
    read = {at: named for at, text in enumerate(texts) if (named := read_label(text))}
    if not read or len(texts) == MOST_LABELS:
        raise InputError(
            f"the log's arms, such as {quoted(texts[-1])}, are not those of the experiment",
            "Check --arm-col. Its values should be low, high or control, and may add the round, as "
            "in low-7.",
        )
    tally = tally_log(log, partial(_floors_by_label, {text: at for at, text in enumerate(texts)}))
    label, segment = np.divmod(tally.group, log.names.segment_count)
    arm = np.array([read[at].arm if at in read else -1 for at in range(len(texts))])[label]
    sizes = sum_by(label, tally.tops, len(texts))
    logged = _LabelledFloors(label, segment, arm, tally.price, tally.tops)
    logged = logged.where((arm >= 0) & (tally.price > 0) & (tally.tops > 0))

    rounds: dict[int, int] = {}
    roundings, unnamed = dict.fromkeys(ROUNDINGS, 0.0), 0.0
    for numbers in dict.fromkeys(each.numbers for each in read.values()):
        own = [at for at, each in read.items() if each.numbers == numbers]
        floors = logged.where(np.isin(logged.label, own))
        if not (probes_only := floors.where(floors.arm != CONTROL)).count.any():
            number = _named_round(texts[own[0]], read[own[0]], tables)
        else:
            number, rounding, mixed = _shown_round(probes_only, numbers, tables)
            roundings[rounding] += probes_only.count.sum()
            unnamed += mixed * sizes[own].sum() / sizes.sum()
        if number in tables:
            rounds |= {at: number for at in own if tables[number].shares[read[at].arm] > 0}

    blank = [at for at, text in enumerate(texts) if text in _NO_FLOOR]
    unmatched = [at for at in range(len(texts)) if at not in rounds and at not in blank]
    commonest = max(unmatched or blank, key=sizes.__getitem__, default=None)
    example = "" if commonest is None else f"the commonest is {quoted(texts[commonest])}"
    has_probes = bool(sizes[[at for at in rounds if read[at].arm != CONTROL]].any())
    if not has_probes and (unmatched or not rounds):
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
            f"No step was taken. Give each run one round's auctions. {HOW_TO_NAME_ROUNDS}",
        )
    found = sorted(set(rounds.values()))
    assignment = Assignment(
        {number: tables[number] for number in found},
        max(roundings, key=roundings.__getitem__),
        {texts[at]: found.index(n) * len(ARMS) + read[at].arm for at, n in rounds.items()},
    )
    if "" in texts:
        _require_no_bias(log, lambda batch: label_codes(batch, {"": 1}, 0) == 1, assignment)
    left_out = LeftOut(int(sizes[blank].sum()), int(sizes[unmatched].sum()), example, unnamed)
    return assignment, left_out


def _floors_by_label(codes: Mapping[str, int], batch: Auctions) -> Tally:
    group = label_codes(batch, codes, 0) * batch.names.segment_count + batch.segment
    counted = (batch.weight > 0).astype(np.float64)
    return Tally.of(group, batch.floor, counted, counted)


def _named_round(text: str, label: ArmLabel, tables: Iterable[int]) -> int:
    """Return the round that a label names, when there are no logged floors to confirm it."""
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
    floors: _LabelledFloors, numbers: tuple[int, ...], tables: Mapping[int, Arms]
) -> tuple[int, str, float]:
    """Find the round whose arms best explain these logged floors.

    Return the round (0 if none fits), the rounding rule, and the share of auctions in other rounds.
    """
    found = {}
    for number in dict.fromkeys([*(n for n in numbers if n in tables), *tables]):
        found[number] = _best_rounding(partial(floors.agree, tables[number]), floors.count)
        if found[number][0] == 1:
            break
    most = max(share for share, _ in found.values())
    number = next(n for n, (share, _) in found.items() if share >= _NEARLY_ALL * most)
    share, rounding = found[number]
    rest = floors.where(~floors.agree(tables[number], rounding))
    of_others = [rest.agree(arms, rounding) for arms in tables.values() if share < 1]
    mixed = float((rest.count * np.any(of_others, axis=0)).sum() / floors.count.sum())
    return (number, rounding, mixed) if share + mixed > 0.5 else (0, rounding, 0.0)
