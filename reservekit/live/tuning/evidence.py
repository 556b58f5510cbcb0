"""Decides which round of an experiment served each auction on one of the ledger's days.

A label such as `low-7` names the round, unless the logged floors clearly show another. Other
auctions are judged an hour at a time: the round is the one whose probes best explain that hour's
floors, and the latest on a tie. No auction can be of a round that began after it was delivered.

Whatever cannot be placed is left out, and is no error. So are segments whose floors were not those
of their arms, and stretches in which nearly everyone had the control.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, Flags, Floats, Ints, mix_bits, sum_by
from reservekit.core.errors import InputError
from reservekit.live.arms.assignment import (
    ROUNDINGS,
    TOLERATED_SHARE,
    Arms,
    arm_of,
    as_logged,
    bidless_refusal,
    mostly_bidless,
    same_floor,
)
from reservekit.live.tuning.journal import DayEvidence, Journal
from reservekit.live.tuning.matching import MOST_WRONG_FLOORS
from reservekit.live.tuning.state import ArmTable
from reservekit.logs.parse.digests import combine_digests, digest_keys, digest_numbers
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW, NO_FLOORS, read_label
from reservekit.market.auctions import NO_NAMES, Auctions, Names
from reservekit.market.calendar import in_seconds
from reservekit.market.log import AuctionLog
from reservekit.market.policies.matching import match_rows, numbered_keys

_KEY = ("delivery", "hour", "label", "segment", "floor")
_HOUR = 3600
_ROUNDS_AHEAD = 100  # A number in a label that is further past the current round is no round.
_NEARLY_ALL = 0.98  # A named round is believed if it fits this share of what the best round fits.
_MOST = 0.9
_PAUSED = 0.2
"""The share of the probes' traffic that must have gone to the control to show a pause."""


@dataclass(frozen=True, eq=False)
class PlacedDay:
    """The round and the arm of those of a ledger day's auctions that are evidence."""

    names: Names
    timed: bool
    places: pl.DataFrame  # The columns of `_KEY`, then `round` and `arm`.
    early: pl.DataFrame  # Those of the auctions that ran before the journal began.
    evidence: list[DayEvidence]
    no_floor: int  # The numbers of auctions with neither a floor nor an arm,
    unmatched: int  # of those that fit no arm of any round,
    auctions: int  # and of all but those that were learned from before, or ran before the start.
    refusal: InputError | None  # Why the day cannot be trusted, in which case it has no evidence.

    def since_start(self, log: AuctionLog) -> AuctionLog:
        """Return this day's `log` without the auctions that ran before the journal began."""
        early, timed = self.early, self.timed

        def is_later(batch: Auctions) -> Flags:
            return _looked_up(batch, timed, early).is_null().to_numpy()

        return log.where(is_later) if early.height else log

    def chosen(self, rounds: Sequence[int], names: Names) -> Callable[[Auctions], Auctions]:
        """Return a function that keeps and labels a batch's auctions of some rounds.

        It codes their segments by `names`, which may have fewer keys than this day's own.
        """
        label = pl.format("{}-{}", pl.lit(pl.Series(ARMS)).gather("arm"), "round").alias("found")
        places = self.places.filter(pl.col("round").is_in(rounds)).select(*_KEY, label)
        # A key with `*` matches other keys too, but each finds its own row first.
        codes = match_rows(names.segments, self.names.segments, self.names.segment_count)

        def choose(batch: Auctions) -> Auctions:
            found = _looked_up(batch, self.timed, places)
            own = replace(batch, names=names, segment=codes[batch.segment], arm=found)
            return own.take(found.is_not_null().to_numpy() & (batch.weight > 0))

        return choose


def gathered(
    evidence: Sequence[DayEvidence],
    placed: Callable[[float], PlacedDay],
    read: Callable[[float], AuctionLog],
    by: Sequence[str],
    budget: Budget,
) -> AuctionLog:
    """Return the auctions that some evidence stands for, as one log with the keys `by`."""
    days = sorted({each.day for each in evidence})
    keys = pl.concat([numbered_keys(placed(day).names.segments, by) for day in days])
    keys = keys.unique().sort(keys.columns) if by else keys
    names = Names(pl.DataFrame(dict(zip(by, keys, strict=True))), NO_NAMES.bidders)
    log = StoredLog(budget, has_floors=True)
    log.has_times = True

    def keep(batches: list[Auctions | None]) -> None:
        """Store batches as they come, which a ledger's log allows, since it merges in order."""
        for batch in batches:
            if batch is not None:
                log.add(batch)

    for day in days:
        own = read(day)
        own.fold(placed(day).chosen([e.round for e in evidence if e.day == day], names), keep)
        log.flush()
        log.rule, log.has_times = own.rule, log.has_times and own.has_times
        log.has_values, log.has_units = (
            log.has_values or own.has_values,
            log.has_units or own.has_units,
        )
    # Floors alone tell the arms of one round better than labels that were made from them.
    if not any(each.labelled or each.round != evidence[0].round for each in evidence):
        log.change(lambda _, batch: replace(batch, arm=None))
    log.close(names)
    return log


def _keys(batch: Auctions, timed: bool) -> pl.DataFrame:
    hours = in_seconds(batch.all_times) // _HOUR if timed else np.zeros(len(batch))
    label = pl.repeat("", len(batch), eager=True) if batch.arm is None else batch.arm
    assert batch.delivery is not None
    columns = (batch.delivery, hours.astype(np.int64), label, batch.segment, batch.floor + 0.0)
    return pl.DataFrame(dict(zip(_KEY, columns, strict=True)))


def _looked_up(batch: Auctions, timed: bool, entries: pl.DataFrame) -> pl.Series:
    key = [name for name in _KEY if name in entries.columns]
    return _keys(batch, timed).join(entries, key, "left", maintain_order="left")["found"]


def _counted(log: AuctionLog, timed: bool) -> pl.DataFrame:
    """Count and hash a day's auctions by each combination of the values in `_KEY`."""

    def summed(parts: list[pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(parts).group_by(_KEY).sum()

    def count(batch: Auctions) -> pl.DataFrame:
        batch = batch.take(batch.weight > 0)
        others = (batch.exempt_bid, batch.logged_paid)
        numbers = [np.zeros(len(batch)) if each is None else each for each in others]
        numbers += [batch.top, batch.floor, batch.weight, batch.unsold_value(0)]
        hashes = combine_digests([batch.digest, batch.unit_or_own, *map(digest_numbers, numbers)])
        sums = {
            "count": np.ones(len(batch)),
            "bidless": (batch.top == 0) * 1.0,
            "unsold": ((batch.top == 0) | (batch.top < 0.9 * batch.floor)) * 1.0,
            "hash": hashes >> np.uint64(32),  # Half the bits, so that their sum cannot overflow.
        }
        return summed([_keys(batch, timed).with_columns(pl.DataFrame(sums))])

    return log.fold(count, summed).sort(_KEY)


class _Placer:
    """Works out the round and arm of each *entry*, which is a row of a day's counted auctions."""

    def __init__(
        self,
        entries: pl.DataFrame,
        names: Names,
        timed: bool,
        journal: Journal,
        table: Callable[[int], ArmTable | None],
    ) -> None:
        self.delivery, self.hour, self.segment, self.floor, self.count = (
            entries[name].to_numpy() for name in ("delivery", "hour", "segment", "floor", "count")
        )
        texts = entries["label"].unique().sort().to_list()
        code = entries["label"].rank("dense").cast(pl.Int64).to_numpy() - 1
        read = [read_label(text) for text in texts]
        self.label_arm = np.array([each.arm if each else -1 for each in read], np.int64)[code]
        self.labelled = bool(np.isin(self.label_arm, [LOW, HIGH]).any())
        label = entries["label"]
        if self.labelled:
            self.in_arm, self.blank = self.label_arm >= 0, (label == "").to_numpy()
        else:
            had_floors = (label != NO_FLOORS).to_numpy()
            self.in_arm, self.blank = had_floors & (self.floor > 0), had_floors & (self.floor == 0)
        newest = journal.rounds[-1].number
        named = [
            next((n for n in each.numbers if n <= newest + _ROUNDS_AHEAD), 0)
            if each and each.is_plain
            else 0
            for each in read
        ]
        self.named = np.array(named, np.int64)[code] * self.labelled
        self.began = {each.number: each.delivery for each in reversed(journal.rounds)}
        self.telling = (
            self.in_arm & (self.floor > 0) & ~(self.labelled & (self.label_arm == CONTROL))
        )
        # A rule of rounding that the log plainly does not follow would match floors by chance.
        floored = self.count * (self.in_arm & (self.floor > 0))
        shares = {n: floored @ same_floor(self.floor, self.floor.round(n)) for n in (2, 4)}
        self._roundings = [
            name
            for name in ROUNDINGS
            if name == "none" or shares[2 if "cents" in name else 4] >= _MOST * floored.sum()
        ]
        self._names, self._table, self._timed = names, table, timed
        self.arms, self.fit = cache(self._arms), cache(self._fit)

    def _arms(self, number: int) -> Arms | None:
        table, names = self._table(number), self._names
        return None if table is None else table.arms_for(names.segments, names.segment_count)

    def could_be(self, number: int) -> Flags:
        """Flag the entries that were delivered after a round began."""
        return self.in_arm & (self.delivery > self.began.get(number, np.inf))

    def _fit(self, number: int) -> Ints:
        """Return each entry's arm in a round, or -1 where its floor is not that round's."""
        best = np.full(len(self.count), -1)
        if not (possible := self.could_be(number)).any() or (arms := self.arms(number)) is None:
            return best
        for rounding in self._roundings:
            logged = as_logged(arms, rounding)
            if self.labelled:
                agrees = same_floor(self.floor, logged[self.segment, self.label_arm])
                is_served = arms.shares[self.label_arm] > 0
                arm = np.where((agrees | (self.floor == 0)) & is_served, self.label_arm, -1)
            else:
                arm = arm_of(self.floor, self.segment, logged)
            arm = np.where(possible, arm, -1)
            best = arm if self.count @ (arm >= 0) > self.count @ (best >= 0) else best
            if (best >= 0)[possible].all():
                break
        return best

    def explains(self, number: int) -> Floats:
        """Count each entry's auctions if its floor is one of a round's probes."""
        return self.count * (self.telling & np.isin(self.fit(number), [LOW, HIGH]))

    def rounds(self, in_doubt: Flags) -> tuple[Ints, Flags]:
        """Return each entry's round, or 0, and flags for those whose labels gave it."""
        found, is_named = np.zeros(len(self.count), np.int64), np.zeros(len(self.count), bool)
        for number in np.unique(self.named[self.named > 0]).tolist():
            own = self.named == number
            fitted = self.explains(number)[own].sum()
            is_forgotten = in_doubt[own].any() and self.arms(number) is None
            if (
                is_forgotten
                or fitted >= _NEARLY_ALL * self.count[own & self.telling].sum()
                or all(
                    fitted >= _NEARLY_ALL * self.explains(other)[own].sum() for other in self.began
                )
            ):
                found[own & self.could_be(number)], is_named[own] = number, True
        if (rest := self.in_arm & ~is_named).any():
            found[rest] = self._by_floors(rest, in_doubt)[rest]
        return found, is_named

    def _by_floors(self, rest: Flags, in_doubt: Flags) -> Ints:
        numbers, unexplained = [], rest & self.telling & (self.delivery > min(self.began.values()))
        for number in self.began:
            numbers.append(number)
            unexplained &= self.fit(number) < 0
            has_round = self.could_be(number) | (self.delivery <= min(self.began.values()))
            if has_round[rest].all() and not (unexplained.any() or in_doubt[rest].any()):
                break
        hour = _groups(self.delivery, self.named, self.hour)
        whole = _groups(self.delivery, self.named)
        best, main = np.full((2, len(hour)), -1.0), np.zeros((2, len(hour)), np.int64)
        for number in numbers:
            own = self.explains(number) * rest
            score = _total(hour, own) + _total(whole, own) / (1 + self.count.sum())
            # The first row is for any round that could have served, the second for one that fits.
            allowed = np.array([self.could_be(number), self.fit(number) >= 0])
            wins = allowed & ((score > best) | (in_doubt & (score == best)))
            if not self._timed:  # Old and new auctions may then be in one group.
                wins[1] |= allowed[1] & in_doubt & (own > 0)
            best, main = np.where(wins, score, best), np.where(wins, number, main)
        # If unsold auctions have no floor, the sold ones must not go to another round without them.
        stays = (main[1] == 0) | (_total(hour, rest & (self.floor == 0)) > 0)
        found: Ints = np.where(stays, main[0], main[1])
        # Where rounds are mixed, there is no telling which of them the control's auctions ran in.
        is_mixed = _total(hour, self.count * rest * (found != main[0])) > TOLERATED_SHARE * _total(
            hour, self.count * rest
        )
        for number in np.unique(found[is_mixed & (found > 0)]).tolist():
            found[is_mixed & (found == number) & (self.fit(number) == CONTROL)] = -1
        return found

    def sound(self, own: Flags, number: int) -> Flags:
        """Flag a round's entries, except in segments whose floors were not the table's."""
        arm = self.fit(number)
        wrong = _total(self.segment, self.count * (own & (arm < 0)))
        if self.labelled:
            floored = _total(self.segment, self.count * (own & (self.floor > 0)))
            return own & (wrong <= MOST_WRONG_FLOORS * floored)
        low, high = (_total(self.segment, own & (arm == each)) > 0 for each in (LOW, HIGH))
        return own & (arm >= 0) & ((wrong == 0) | (low & high))

    def unpaused(self, own: Flags, number: int, arm: Ints) -> Flags:
        """Flag a round's entries, except the control's where it had far more than its share."""
        arms = self.arms(number)
        assert arms is not None
        alike = arms.floors == arms.floors[:, [CONTROL]]
        alike[:, [LOW, HIGH]] &= not self.labelled
        chance, in_control = (alike @ arms.shares)[self.segment], alike[self.segment, arm]
        for group in (_groups(self.hour), np.zeros_like(self.segment)):
            count = self.count * own
            excess = _total(group, count * (in_control - chance))
            noise = 4 * np.sqrt(_total(group, count * chance * (1 - chance)).clip(0)) + 5
            is_pause = excess > np.maximum(noise, _PAUSED * _total(group, count * (1 - chance)))
            own = own & ~(is_pause & in_control)
        return own & (arm[own] != CONTROL).any()


def _groups(*columns: Ints) -> Ints:
    frame = pl.DataFrame({str(at): column for at, column in enumerate(columns)})
    return frame.select(pl.struct(pl.all()).rank("dense").cast(pl.Int64)).to_series().to_numpy()


def _total(group: Ints, values: Floats | Flags) -> Floats:
    """Return, for each entry, the sum of `values` over its group."""
    return sum_by(group, values, int(group.max(initial=0)) + 1)[group]


def placed_day(
    log: AuctionLog,
    day: float,
    timed: bool,
    journal: Journal,
    table: Callable[[int], ArmTable | None],
) -> PlacedDay:
    """Place a ledger day's auctions in the journal's rounds. `table` gives each round's table."""
    entries, names, doubt = _counted(log, timed), log.names, journal.doubt
    placer = _Placer(entries, names, timed, journal, table)
    count, is_known = placer.count, doubt.last_day is not None and day <= doubt.last_day
    in_doubt = (placer.delivery <= doubt.delivery) & (is_known or not timed)
    found, is_named = placer.rounds(in_doubt)
    is_old = doubt.first_day is not None and day < doubt.first_day
    early = (placer.delivery <= journal.first_delivery) | (is_old & ~is_named)
    number_of = np.where(is_named, placer.named, found)
    spent = (early := early | ((number_of > 0) & (number_of < journal.counted_from))).copy()
    for number in np.unique(placer.named[is_named & in_doubt]).tolist():
        spent |= (placer.named == number) & in_doubt & (placer.arms(number) is None)
    arm, sound, kept = np.full(len(count), -1), found < 0, np.zeros(len(count), bool)
    for number in np.unique(found[found > 0]).tolist():
        own = found == number
        spent |= own & (placer.hour <= journal.last_settled_hour(day if timed else None, number))
        if (own := own & ~spent).any() and placer.arms(number) is not None:
            arm[own] = (placer.label_arm if placer.labelled else placer.fit(number))[own]
            sound |= (own := placer.sound(own, number))
            kept |= placer.unpaused(own, number, arm)

    def by_segment(flags: Flags) -> Iterator[Floats]:
        for values in (count, entries["bidless"].to_numpy()):
            yield sum_by(placer.segment, values * flags, names.segment_count)

    blank = placer.blank & ~spent
    bias = mostly_bidless(*by_segment(blank), *by_segment(kept)) if kept.any() else None
    places = entries.with_columns(round=pl.Series(found), arm=pl.Series(arm)).filter(kept)
    evidence = [] if bias else _evidence(places, names, day, timed, placer.labelled, table)
    unmatched = (placer.in_arm | (placer.floor > 0) & placer.blank) & ~sound & ~spent
    no_floor = int(count @ (~placer.in_arm & ~unmatched & ~spent))
    # With no segment in the key, it also serves for a part of the day, whose codes differ.
    early_keys = entries.filter(early).select(*_KEY, found=True).drop("segment").unique()
    counts = no_floor, int(count @ unmatched), int(count @ ~spent)
    return PlacedDay(
        names,
        timed,
        places,
        early_keys,
        list(evidence),
        *counts,
        bidless_refusal(bias) if bias else None,
    )


def _evidence(
    places: pl.DataFrame,
    names: Names,
    day: float,
    timed: bool,
    labelled: bool,
    table: Callable[[int], ArmTable | None],
) -> Iterator[DayEvidence]:
    for (number,), own in places.sort("round").group_by("round", maintain_order=True):
        served = table(number)
        assert served is not None
        # Only the round's own keys are hashed, so that a key added later changes no digest.
        keys = [digest_keys(names.segments[key])[own["segment"]] for key in served.keys.columns]
        place: Digests = combine_digests([*keys, digest_numbers(own["arm"].to_numpy() + 1.0)])
        digest = int((own["hash"].to_numpy() * (mix_bits(place) | np.uint64(1))).sum())
        count, last = int(own["count"].sum()), int(own["hour"].to_numpy().max())
        has_unsold = bool(own["unsold"].sum())
        yield DayEvidence(
            day, number, count, f"{digest:016x}", last if timed else None, labelled, has_unsold
        )
