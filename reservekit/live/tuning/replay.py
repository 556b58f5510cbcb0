"""Learns from a ledger, one round after another, so that it does not matter how the logs came.

The experiment is a fold over its rounds. Each round begins from a checkpoint, learns from the
auctions that it served, and hands on to the next, whose arms stay what they really were. When a
day of the ledger changes, the fold is run again from the first round whose evidence has changed.

This module knows nothing of the learner but `Tuner.learn`, `Tuner.as_served` and its best guess.
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from reservekit.core.errors import InputError
from reservekit.live.ledger.days import LedgerDay
from reservekit.live.ledger.ledger import Ledger
from reservekit.live.ledger.rows import Dating
from reservekit.live.measurement.fingerprints import SAMPLED_HASHES, fingerprints
from reservekit.live.tuning.evidence import PlacedDay, gathered, placed_day
from reservekit.live.tuning.journal import Checkpoints, DayEvidence, Journal, Round
from reservekit.live.tuning.matching import MatchedLog, match_log
from reservekit.live.tuning.safeguards import Status
from reservekit.live.tuning.state import ArmTable, Experiment, experiment_body, parse_experiment
from reservekit.live.tuning.tuner import Tuner
from reservekit.logs.spill.memory import Budget
from reservekit.market.arm_labels import HIGH, LOW
from reservekit.market.log import AuctionLog

_ROUNDS_REPORTED = 3


@dataclass(frozen=True, eq=False)
class Replayed:
    """An experiment after a run, with what that run found in the ledger."""

    experiment: Experiment
    journal: Journal
    stepped: bool = False  # Whether any evidence was new.
    matched: Sequence[MatchedLog] = ()  # The evidence of the last few rounds for which that is so.
    no_room: int = 0  # The number of new segments that did not fit in the table.
    refusals: Sequence[InputError] = ()  # Why some days were left out as biased.


class RoundFold:
    """One run of the tuner over a journal. `tuner_of` makes the tuner for a round's settings."""

    def __init__(
        self,
        current: Experiment,
        journal: Journal,
        checkpoints: Checkpoints,
        tuner_of: Callable[[Mapping[str, object]], Tuner],
        read: Callable[[float], AuctionLog],
        budget: Budget,
    ) -> None:
        self._current, self._checkpoints, self._tuner_of = current, checkpoints, tuner_of
        self._load, self._budget = cache(self._loaded), budget
        self._read, self.placed = read, cache(self._placed)
        self._timed = {e.day: e.last_hour is not None for r in journal.rounds for e in r.evidence}
        past = [each for each in journal.rounds[:-1] if each.number >= journal.replayable]
        lost = [r.number for r in past if not all(map(checkpoints.has, (r.served, r.start)))]
        self._journal = journal.settled_before(max(lost, default=0) + 1)

    def _loaded(self, name: str) -> Experiment | None:
        body = self._checkpoints.get(name)
        return None if body is None else parse_experiment(body)

    def _served(self, number: int) -> Experiment | None:
        """Return the experiment as it was when a round was served, if that is still known."""
        if number == self._current.round:
            return self._current
        names = [each.served for each in self._journal.rounds if each.number == number]
        return self._load(names[0]) if names else None

    def _table(self, number: int) -> ArmTable | None:
        if (served := self._served(number)) is not None:
            return ArmTable(served.keys, served.arms)
        return self._current.tables(self._current.round).get(number)

    def _placed(self, day: float) -> PlacedDay:
        return placed_day(self._read(day), day, self._timed[day], self._journal, self._table)

    def since_start(self, day: LedgerDay, log: AuctionLog) -> AuctionLog:
        """Return a day's `log` without the auctions that ran before the journal began."""
        if day.start not in self._timed:
            return log.where(lambda batch: np.zeros(len(batch), bool))
        return self.placed(day.start).since_start(log)

    def changed_days(self, ledger: Ledger, days: Sequence[LedgerDay]) -> list[float]:
        """Return those of a ledger's `days` that the journal has not seen as they now are."""
        self._journal = self._journal.closed(ledger.closed_before)
        edge, seen = self._journal.closed_before, {digest for _, digest in self._journal.days}
        days = [day for day in days if edge is None or day.start >= edge]
        self._timed = {day.start: day.clock <= Dating.PATH for day in days}
        last_day = self._journal.doubt.last_day
        digests = {
            d: own for d, own in self._journal.days if last_day is not None and d <= last_day
        }
        digests |= {day.start: day.digest for day in days}
        seen_now = tuple(sorted(digests.items()))
        self._journal = replace(self._journal, days=seen_now, deliveries=ledger.deliveries)
        return [day.start for day in days if day.digest not in seen]

    def run(
        self, changed: Sequence[float], tuner: Tuner, following: Experiment, live_round: int | None
    ) -> Replayed:
        """Learn from the `changed` days, and serve a new round if there is any reason to.

        `following` is the current experiment with this run's keys and settings. `live_round` is the
        round whose table is really being served, if that is known.
        """
        before = self._journal.rounds
        found = [self._evidence_on(day, tuner) for day in changed]
        refusals = [refusal for _, refusal in found if refusal]
        rounds = self._with_evidence(changed, [part for own, _ in found for part in own])
        altered = [new for old, new in zip(before, rounds, strict=True) if new != old]
        if altered and not self._can_replay(altered[0].number):
            return self.run(changed, tuner, following, live_round)
        known = {part for each in before for part in each.evidence}
        fresh = {part for each in altered for part in each.evidence} - known
        newest = rounds[-1]
        is_restored = live_round is not None and live_round < newest.number
        origin = self._origin(live_round, tuner) if live_round and is_restored else None
        if refusals and not fresh:
            raise refusals[-1]
        if not altered and (origin is None or newest.restored == live_round):
            renewed = tuner.renewed(following)
            if renewed.round == following.round:
                return Replayed(renewed, self._journal)
        news = deque[MatchedLog](maxlen=_ROUNDS_REPORTED)

        def lesson(own: Round) -> MatchedLog | None:
            matched, biased, refusal = self._matched(own, tuner)
            refusals.extend([refusal] if refusal and fresh & biased else [])
            fresh.difference_update(biased)
            news.extend([matched] if matched and own.number in numbers else [])
            return matched

        numbers = [each.number for each in altered]
        served_name = self._checkpoints.put(experiment_body(self._current))
        rounds[-1] = replace(newest, served=served_name, start=served_name)
        first = min(numbers, default=newest.number)
        learned, no_room = self._fold(rounds, first, lesson, tuner, origin or self._current)
        if refusals and not fresh:
            raise refusals[-1]
        learned = replace(learned.segmented_by(following.keys.columns), settings=following.settings)
        learned = self._marked(learned, sorted({part.day for part in fresh}))
        experiment = tuner.serving(learned)
        has_news = any(part.round == live_round for part in fresh)
        if origin is not None and (not has_news or experiment.serves_as(self._current)):
            experiment = tuner.serving(_with_guess(learned, origin))
        restored = live_round if live_round and origin else 0
        rounds.append(Round(experiment.round, self._journal.deliveries, restored))
        journal = replace(self._journal, rounds=tuple(rounds))
        return Replayed(experiment, journal, bool(altered), news, no_room, refusals)

    def _evidence_on(self, day: float, tuner: Tuner) -> tuple[list[DayEvidence], InputError | None]:
        """Return a day's evidence, or else the reason why that day is biased."""
        evidence, refusal = (placed := self.placed(day)).evidence, placed.refusal
        if evidence and not any(each.has_unsold for each in evidence):
            refusal = self._matched(Round(self._current.round, evidence=tuple(evidence)), tuner)[2]
        return [] if refusal else evidence, refusal

    def _with_evidence(self, changed: Sequence[float], found: Iterable[DayEvidence]) -> list[Round]:
        """Return the journal's rounds with the evidence of the `changed` days replaced."""
        rounds, first = self._journal.rounds, self._journal.replayable
        owner = {(e.day, e.round): each.number for each in rounds for e in each.evidence}
        evidence = {
            each.number: [e for e in each.evidence if e.day in self._timed and e.day not in changed]
            for each in rounds
        }
        for each in found:
            # What comes for a settled round is learned now, as it cannot be learned in its place.
            own = each.round if each.round >= first else rounds[-1].number
            evidence[owner.get((each.day, each.round), own)].append(each)
        return [replace(each, evidence=tuple(sorted(evidence[each.number]))) for each in rounds]

    def _can_replay(self, first: int) -> bool:
        """Test whether the checkpoints from a round on are whole, and settle any that is not."""
        past = [each for each in self._journal.rounds[:-1] if each.number >= first]
        names = [(each.number, each.served) for each in past] + [(first, e.start) for e in past[:1]]
        if damaged := [number for number, name in names if self._load(name) is None]:
            self._journal = self._journal.settled_before(max(damaged) + 1)
            self.placed.cache_clear()
        return not damaged

    def _matched(
        self, own: Round, tuner: Tuner
    ) -> tuple[MatchedLog | None, set[DayEvidence], InputError | None]:
        """Match a round's evidence to its arms. Also return any that is biased, and the reason."""
        served = self._served(own.number)
        assert served is not None
        following = self._served(own.number + 1)
        value = (self._tuner_of(following.settings) if following else tuner).learner.seller_value

        @cache
        def match(evidence: tuple[DayEvidence, ...]) -> MatchedLog:
            log = gathered(evidence, self.placed, self._read, served.keys.columns, self._budget)
            numbers = sorted({each.round for each in evidence}, reverse=True)
            tables = {n: table for n in numbers if (table := self._table(n)) is not None}
            return match_log(log, served, tables, value, by_arm=False)

        evidence = tuple(each for each in own.evidence if self._table(each.round) is not None)
        refusal, sales_only = None, tuple(each for each in evidence if not each.has_unsold)
        try:
            # Days that are each too small to show a bias may show it together.
            if sales_only and (refusal := match(sales_only).without_unsold()):
                evidence = tuple(each for each in evidence if each.has_unsold)
            matched = match(evidence) if evidence else None
        except InputError as error:
            matched, evidence, refusal = None, (), error
        return matched, set(own.evidence) - set(evidence), refusal

    def _fold(
        self,
        rounds: list[Round],
        first: int,
        lesson: Callable[[Round], MatchedLog | None],
        tuner: Tuner,
        origin: Experiment,
    ) -> tuple[Experiment, int]:
        """Run the rounds from number `first` again, and give each in `rounds` its new checkpoint.

        The last round is learned from by `tuner`, and ends within a step of `origin`.
        """
        first -= rounds[0].number
        start = self._load(rounds[first].start)
        for at in range(first, len(rounds) - 1):
            served, following = (self._served(each.number) for each in rounds[at : at + 2])
            assert start is not None
            assert served is not None
            assert following is not None
            own = self._tuner_of(following.settings)
            learned, _ = _step(own, start, served, served, lesson(rounds[at]))
            learned = _with_guess(learned, following) if rounds[at + 1].restored else learned
            name = self._checkpoints.put(experiment_body(own.as_served(learned, following)))
            # Going on from the stored form gives what a later replay from this checkpoint would.
            rounds[at + 1], start = replace(rounds[at + 1], start=name), self._load(name)
        assert start is not None
        return _step(tuner, start, self._current, origin, lesson(rounds[-1]))

    def _origin(self, number: int, tuner: Tuner) -> Experiment | None:
        """Return an experiment whose best guess is that of an earlier round, if that is known."""
        if (served := self._served(number)) is not None or (table := self._table(number)) is None:
            return served
        centre = self._current.unpinned(table.arms).floors[:, [LOW, HIGH]].mean(axis=1)
        return replace(self._current, states=tuner.learner.reset_to(self._current.states, centre))

    def _marked(self, experiment: Experiment, days: Sequence[float]) -> Experiment:
        """Note some days as logs, so that a run without `--new-only` does not learn them again."""
        marks = [fingerprints(self._read(day), ())[0] for day in days]
        sampled = [each.sampled for each in marks if len(each.sampled) == SAMPLED_HASHES]
        marked = replace(experiment, logs=self._current.logs)
        marked = marked.with_logs([*(each.text for each in marks), "ledger" if days else ""])
        return replace(marked, sampled=[self._current.sampled, *sampled][-1])


def _step(
    tuner: Tuner,
    start: Experiment,
    served: Experiment,
    origin: Experiment,
    matched: MatchedLog | None,
) -> tuple[Experiment, int]:
    """Learn from one round, which began as `start` and was `served`. End near `origin`'s floors."""
    # A late log may call for a hold or a check that the round's table did not make.
    upcoming = start.round + 1
    if start.brake.left(start.round) and not served.brake.left(start.round):
        lift = float(matched.judged_record.ratio.value) - 1 if matched else np.nan
        start = replace(start, brake=start.brake.put_off(lift, upcoming))
    if start.watch.status == Status.CHECKING and not served.watch.paused:
        start = replace(start, watch=replace(start.watch, since=upcoming))
    learned, no_room = tuner.learn(start, matched) if matched else (start.next_round(), 0)
    if learned.brake.left(upcoming):
        return learned, no_room
    near = origin.states.take(learned.rows_in(origin))
    return replace(learned, states=tuner.learner.within_a_step(learned.states, near)), no_room


def _with_guess(experiment: Experiment, other: Experiment) -> Experiment:
    """Return the experiment with all that it has learned, but with another's best guess."""
    if other.keys.width > experiment.keys.width:
        experiment = experiment.segmented_by(other.keys.columns)
    own = other.states.take(experiment.rows_in(other))
    guess = {name: getattr(own, name) for name in ("position", "reserve", "width")}
    return replace(experiment, states=replace(experiment.states, **guess))
