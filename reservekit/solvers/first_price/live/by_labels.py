"""Telling each auction's round and arm by its label, such as `low-7`.

Labels with the same numbers in them are of one round. That is the round which they name, or the
current one if they name none, unless the floors that were logged beside them show another.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import InputError, quoted
from reservekit.market.arm_labels import NO_FLOORS, SKIPPED, ArmLabel, read_label
from reservekit.market.auctions import Auctions
from reservekit.market.experiment import ARMS, CONTROL, Arms
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.first_price.live.left_out import LeftOut, require_no_bias
from reservekit.solvers.first_price.live.placement import (
    ROUNDINGS,
    Placement,
    as_logged,
    label_codes,
    same_floor,
)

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
    tally = tally_log(log, partial(_floors_of, {text: at for at, text in enumerate(texts)}))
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


def _floors_of(codes: Mapping[str, int], batch: Auctions) -> Tally:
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
