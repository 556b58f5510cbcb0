"""Starts a live first-price experiment, and moves its floors from one round to the next.

The experiment keeps its state by *row* of the floor table. A new segment uses a wildcard (`*`) row
for one round, and then gets a row that starts from the same floors. With the `auto` algorithm, the
rows pool their data, unless there is only one row and it has few auctions.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Flags,
    Floats,
    Ints,
    expand_ranges,
    order_by,
    round_sig,
    sum_by,
    without_name,
)
from reservekit.core.progress import announce
from reservekit.live.arms.assignment import ROUNDS_KEPT, Arms
from reservekit.live.arms.prices import effective_counts
from reservekit.live.options import TunerOptions
from reservekit.live.overrides import Overrides
from reservekit.live.saved import as_stored
from reservekit.live.tuning.matching import MatchedLog, MatchedRound
from reservekit.live.tuning.safeguards import (
    Brake,
    Signal,
    Status,
    Watch,
    updated_brake,
    updated_watch,
)
from reservekit.live.tuning.state import Experiment
from reservekit.live.tuning.totals import PROBES, bucket_mean
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW
from reservekit.market.auctions import Auctions, Names
from reservekit.market.policies.matching import count_stars, match_rows, overlaps, widened
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.pooled import Pool, pooled_start, pooled_step
from reservekit.solvers.first_price.learners.state import Sample, SegmentStates
from reservekit.solvers.guardrails import held_to_minimums

_IDLE_ROUNDS = 50
"""The rounds without auctions after which a segment gives up its row, if the table is full."""

_AUCTIONS_TO_POOL = 1000
"""The auctions per round from which a one-row experiment switches to the pooled learner."""

_PAST_VALUES = 50
"""The weight, in auctions, of a row's earlier estimate of what its unsold auctions earn."""

_FEWEST_TO_BRAKE = 30
"""The brake needs more users or auctions than this on each side to trust a standard error."""


@dataclass(frozen=True)
class Tuner:
    """Runs a live first-price experiment: it chooses each round's arms and learns from each log."""

    learner: Learner
    options: TunerOptions
    minimums: ReserveTable | None = None  # Contractual floors, under which no arm may go.
    overrides: Overrides | None = None  # An operator's limits on the probes.

    @property
    def watches(self) -> bool:
        """Whether the tuner checks if higher floors drive buyers away. That needs a control."""
        return self.options.spillover == "auto" and self.options.control_share > 0

    def start(
        self,
        settings: Mapping[str, object],
        keys: pl.DataFrame,
        reserves: Floats,
        control: Floats | None = None,
    ) -> Experiment:
        """Start an experiment at `reserves`. They are the control's floors too, by default."""
        reserves = self.learner.allowed(reserves)
        # The paper starts at half its unit price.
        states, count = self.learner.start(reserves, 2 * reserves), len(reserves)
        pool = None
        if self.learner.is_auto and keys.width:
            states, pool = pooled_start(states)
        control = reserves if control is None else self.learner.allowed(control)
        arms = Arms(np.column_stack([reserves, reserves, control]), np.zeros(len(ARMS)))
        experiment = Experiment(
            settings=settings,
            keys=keys,
            states=states,
            arms=arms,
            earlier=(arms,) * ROUNDS_KEPT,
            auctions=np.zeros(count, np.int64),
            waiting=np.zeros((count, 2), np.int64),
            idle=np.zeros(count, np.int64),
            stepped=np.zeros(count, bool),
            value=np.full(count, np.nan),
            pool=pool,
        )
        return self.serving(experiment)

    def serving(self, experiment: Experiment) -> Experiment:
        """Return the experiment with the arms to serve next, within the current limits."""
        experiment = self._with_limited_rows(self._without_unused_rows(experiment))
        least, low, high = self._limits(experiment)
        states = self.learner.within_limits(experiment.states)
        states = _clipped(states, least, np.inf)
        # Overrides move the probes and not the guess, so the floors come back when one is removed.
        centred = _clipped(states, low, np.where(low == high, np.inf, high))
        control = self.learner.allowed(experiment.arms.floors[:, CONTROL])
        watch = experiment.watch if self.watches else Watch()
        probes = self.learner.probes(centred).T
        if watch.paused or experiment.brake.left(experiment.round):
            probes = np.array([control if watch.paused else centred.reserve] * 2)
        elif self.overrides:
            probes = self.learner.apart(probes.clip(low, high), low, high)
        share = self.options.control_share
        shares = round_sig(np.array([(1 - share) / 2, (1 - share) / 2, share]))
        arms = Arms(np.column_stack([*probes.clip(low, high), np.maximum(control, least)]), shares)
        bounds = np.column_stack([low, high]) if self.overrides else None
        return replace(
            experiment, states=states, arms=arms, watch=watch, bounds=bounds, minimums=self.minimums
        )

    def renewed(self, experiment: Experiment) -> Experiment:
        """Return the experiment within the current limits, in a new round if its arms change."""
        served = self.serving(experiment)
        if served.serves_as(experiment):
            return served
        # The blank keeps the last log from being taken for one of the round before this.
        return self.serving(experiment.next_round().with_logs([""]))

    def as_served(self, experiment: Experiment, served: Experiment) -> Experiment:
        """Give a replayed experiment the rows, limits and arms that its round really had."""
        experiment = experiment.segmented_by(served.keys.columns)
        if served.keys.width:
            experiment = self.with_rows(experiment, overlaps(experiment.keys, served.keys))
        overrides = None if served.bounds is None else Overrides(served.keys, *served.bounds.T)
        tuner = replace(self, minimums=served.minimums, overrides=overrides)
        experiment = tuner.serving(replace(experiment, settings=served.settings))
        return replace(experiment, arms=served.arms.take(experiment.rows_in(served)))

    def _limits(self, experiment: Experiment) -> tuple[Floats, Floats, Floats]:
        """Return each row's contractual minimum, and the least and the most for its probes."""
        keys, count = experiment.keys, len(experiment)
        least = self.minimums.reserves_for(keys, count) if self.minimums else np.zeros(count)
        low, high = self.overrides.bounds(keys, count) if self.overrides else (0.0, np.inf)
        return least, np.maximum(low, least), np.maximum(high, least)

    def _without_unused_rows(self, experiment: Experiment) -> Experiment:
        """Drop the rows that a former override added for keys that no auction has had."""
        if experiment.bounds is None or not experiment.keys.width:
            return experiment
        keys, limits = experiment.keys, np.column_stack(self._limits(experiment))
        may_go = (limits[:, 1:] != experiment.bounds).any(axis=1) & (experiment.auctions == 0)
        kept = np.flatnonzero(~may_go | (count_stars(keys) == keys.width))
        parent = kept[match_rows(keys[kept], keys, keys.height)]
        own = np.column_stack([limits, experiment.arms.floors[:, CONTROL]])
        guess = experiment.states.reserve
        goes = (parent != np.arange(keys.height)) & (own == own[parent]).all(axis=1)
        goes &= (experiment.idle > 0) | (guess == guess[parent])
        return experiment.take(np.flatnonzero(~goes)) if goes.any() else experiment

    def _with_limited_rows(self, experiment: Experiment) -> Experiment:
        """Add the table rows that contractual minimums and overrides need."""
        if (minimums := self.minimums) is not None:
            least = pl.Series("reserve", minimums.reserves_for(experiment.keys, len(experiment)))
            table = ReserveTable(pl.DataFrame([*experiment.keys, least]), "first-price")
            held = held_to_minimums(table, minimums).frame
            experiment = self.with_rows(experiment, widened(held, experiment.keys.columns))
        if self.overrides:
            experiment = self.with_rows(experiment, self.overrides.rows_for(experiment.keys)[0])
        return experiment

    def with_rows(self, experiment: Experiment, keys: pl.DataFrame) -> Experiment:
        """Grow the table to `keys`. A new row starts from the floors of the row that served it."""
        if keys.height <= len(experiment):
            return experiment
        source = match_rows(experiment.keys, keys, keys.height)
        differs = [(experiment.keys[c.name][source] != c).to_numpy() for c in keys]
        grown = replace(experiment.take(source), keys=keys)
        return in_key_order(self._cleared(grown, np.any(differs, axis=0)))

    def advance(
        self, experiment: Experiment, matched: MatchedLog, fingerprint: str
    ) -> tuple[Experiment, int]:
        """Learn from a log. Return the next state, and how many new segments did not fit."""
        learned, no_room = self.learn(experiment, matched)
        return self.serving(learned.with_logs([fingerprint])), no_room

    def learn(self, experiment: Experiment, matched: MatchedLog) -> tuple[Experiment, int]:
        """Move on a round by a log, as `advance` does, but leave the next arms to be chosen."""
        announce("Learning")
        experiment = self._with_safeguards(experiment, matched)
        grown, segment, row, no_room = self._with_new_segments(experiment, matched)
        grown = replace(grown, value=_unsold_values(grown, matched, segment, row))
        # The learner expects the main round last.
        rounds = sorted(matched.rounds, key=lambda each: each is matched.main)
        counts = np.sum([probe_counts(each, segment, row, len(grown)) for each in rounds], axis=0)
        if self.learner.is_auto and grown.pool is None and counts.sum() >= _AUCTIONS_TO_POOL:
            grown = replace(grown, pool=Pool.empty(len(grown)))
        if grown.pool is not None:
            # A segment that has just joined enters the pool only through its own row.
            own = len(segment) - 1 - np.unique(segment[::-1], return_index=True)[1]
            segment, row = segment[own], row[own]
        moves, waiting = self._ready(grown, counts)
        states, pool = grown.states, grown.pool
        if moves is not None:
            tables = [grown.unpinned(each.arms_of(grown)) for each in rounds]
            samples = [sample_of(e, segment, row, t) for e, t in zip(rounds, tables, strict=True)]
            moves &= ~grown.is_pinned
            states, pool = self._learned(grown, samples, moves)
            if grown.bounds is not None:  # Nothing is known of floors that overrides rule out.
                (low, high), guess = grown.bounds.T, grown.states.position
                states = _clipped(states, np.minimum(low, guess), np.maximum(high, guess))
        held = (self.learner.change_needed(states) > 0) & (states.reserve == grown.states.reserve)
        if grown.brake.left(upcoming := grown.round + 1):
            is_new = grown.brake.since == upcoming
            kept = grown.brake.last_good(grown.arms) if is_new else grown.states.reserve
            kept = np.where(grown.is_pinned, grown.states.reserve, kept)
            states, moves = self.learner.reset_to(states, kept), None
        stepped = replace(
            grown.next_round(),
            states=states,
            pool=pool,
            auctions=grown.auctions + counts.sum(axis=1),
            waiting=waiting,
            stepped=~held & (False if moves is None else moves),
        )
        return in_key_order(stepped), no_room

    def _with_safeguards(self, experiment: Experiment, matched: MatchedLog) -> Experiment:
        """Update the checks for losses and departing buyers, and count the rounds with a lift."""
        watch, lately = experiment.watch, set(experiment.lately_scored)
        scored = {each.number for each in matched.rounds if each.totals.units > 1} - lately
        scored = set() if matched.left_out.mixes_rounds else scored
        if self.watches and (signals := _signals(matched)) is not None:
            watch = updated_watch(watch, signals, matched.main.number, experiment.round + 1)
        return replace(
            experiment,
            scored=experiment.scored + len(scored),
            lately_scored=tuple(sorted(lately | scored)[-ROUNDS_KEPT:]),
            overstated=experiment.overstated or watch.status == Status.HOLDING,
            watch=watch,
            brake=_brake(experiment, matched),
        )

    def _ready(self, experiment: Experiment, counts: Ints) -> tuple[Flags | None, Ints]:
        """Flag the table rows with enough auctions to move, and return the counts to carry over.

        The flags are None if nothing at all is to be learned from this log.
        """
        if not counts.any() or experiment.watch.paused:
            return None, experiment.waiting
        waiting, enough = experiment.waiting + counts, self.options.min_auctions
        if experiment.pool is not None:
            # Once a row's price level is known, it can move on the other rows' auctions.
            waiting = np.minimum(waiting, enough)
            return waiting.min(axis=1) >= enough, waiting
        # The paper's learners see only the latest round's bids, so earlier ones are no help.
        evidence = waiting if self.learner.is_auto else counts
        moves: Flags = (evidence.min(axis=1) >= enough) & (counts.sum(axis=1) > 0)
        return moves, np.where(moves[:, None], 0, waiting)

    def _learned(
        self, experiment: Experiment, samples: Sequence[Sample], moves: Flags
    ) -> tuple[SegmentStates, Pool | None]:
        states, keys = experiment.states, experiment.keys
        value = np.where(np.isnan(experiment.value), self.learner.seller_value, experiment.value)
        if experiment.pool is not None:
            codes = [without_name(key).rank("dense").to_numpy().astype(np.int64) for key in keys]
            codes = codes if len(codes) > 1 else []
            return pooled_step(self.learner, states, experiment.pool, samples, codes, value, moves)
        for sample in samples:
            now = moves & (sample is samples[-1])
            states = self.learner.step(states, sample, now, value, experiment.round)
        return states, None

    def _with_new_segments(
        self, experiment: Experiment, matched: MatchedLog
    ) -> tuple[Experiment, Ints, Ints, int]:
        """Add a log's new segments to the floor table, as far as there is room.

        Return the experiment, two arrays that pair the log's segments with the table rows that
        learn from them, and the number of segments that found no room.
        """
        names, sizes = matched.log.names, matched.sizes
        served_by = experiment.rows_for(names)
        is_new = experiment.is_fallback[served_by]
        new = np.flatnonzero(is_new & names.may_have_row(np.arange(len(sizes))) & (sizes > 0))
        idle = np.where(sum_by(served_by, sizes, len(experiment)) > 0, 0, experiment.idle + 1)
        experiment = replace(experiment, idle=idle)
        staying, joining = self._make_room(experiment, names, new, sizes)

        source = np.concatenate([staying, served_by[joining]])
        row_of = np.full(len(experiment), -1)
        row_of[staying] = np.arange(len(staying))
        segment = np.concatenate([np.arange(len(sizes)), joining])
        row = np.concatenate([row_of[served_by], np.arange(len(staying), len(source))])
        grown = experiment if len(staying) == len(experiment) else experiment.take(staying)
        if len(joining):
            keys = pl.concat([grown.keys, pl.DataFrame(names.keys(joining))])
            grown = replace(experiment.take(source), keys=keys)
            grown = self._cleared(grown, np.arange(len(source)) >= len(staying))
        return grown, segment[row >= 0], row[row >= 0], len(new) - len(joining)

    def _make_room(
        self, experiment: Experiment, names: Names, new: Ints, sizes: Ints
    ) -> tuple[Ints, Ints]:
        """Return the rows that stay in the table, and the busiest new segments that fit in it."""
        fallback = experiment.is_fallback
        room = self.options.max_segments - int((~fallback).sum())
        stale = np.flatnonzero((experiment.idle >= _IDLE_ROUNDS) & ~fallback)
        leaving = stale[np.argsort(-experiment.idle[stale], kind="stable")]
        leaving = leaving[: max(len(new) - room, 0)]
        if len(new) > (room := max(room + len(leaving), 0)):
            new = new[_key_order(pl.DataFrame(names.keys(new)))]
            new = new[np.argsort(-sizes[new], kind="stable")][:room]
        return np.setdiff1d(np.arange(len(experiment)), leaving), new

    def _cleared(self, experiment: Experiment, new: Flags) -> Experiment:
        """Erase the data that `new` table rows copied from older rows, but keep the floors."""
        states = experiment.states
        blank = self.learner.start(states.position[:1], states.unit[:1]).network
        network = np.where(new[:, None], blank, states.network)
        history = np.where(new[:, None, None], 0.0, states.history)
        return replace(
            experiment,
            states=replace(states, network=network, history=history),
            auctions=np.where(new, 0, experiment.auctions),
            waiting=np.where(new[:, None], 0, experiment.waiting),
            value=np.where(new, np.nan, experiment.value),
            pool=experiment.pool and experiment.pool.without(new),
        )


def _clipped(states: SegmentStates, low: Floats, high: Floats | float) -> SegmentStates:
    position, reserve = np.array([states.position, states.reserve]).clip(low, high)
    return replace(states, position=position, reserve=reserve)


def in_key_order(experiment: Experiment) -> Experiment:
    return experiment.take(_key_order(experiment.keys)) if experiment.keys.width else experiment


def _key_order(keys: pl.DataFrame) -> Ints:
    places = pl.int_range(pl.len()).sort_by(keys.get_columns())
    return keys.select(places).to_series().to_numpy()


def _unsold_values(experiment: Experiment, matched: MatchedLog, segment: Ints, row: Ints) -> Floats:
    """Update, from a log, the estimate of what an unsold auction earns in each table row."""
    if not matched.log.has_values:
        return np.full(len(experiment), np.nan)

    def measure(batch: Auctions) -> Floats:
        terms = (batch.weight, batch.weight * batch.unsold_value(0))
        return np.array([sum_by(batch.segment, term, batch.names.segment_count) for term in terms])

    by_segment = (*matched.log.total(measure), matched.sizes)
    weight, total, count = (sum_by(row, each[segment], len(experiment)) for each in by_segment)
    past = experiment.value
    seen = np.divide(total, weight, out=past.copy(), where=weight > 0)
    value = np.where(np.isnan(past), seen, past + (seen - past) * count / (count + _PAST_VALUES))
    return as_stored(value)


def probe_counts(matched: MatchedRound, segment: Ints, row: Ints, count: int) -> Ints:
    """Count usable auctions by table row and test floor. `segment[i]` counts towards `row[i]`."""
    source, target = _cells(matched, segment, row)
    return sum_by(target, matched.counts[source], 2 * count).astype(np.int64).reshape(-1, 2)


def sample_of(matched: MatchedRound, segment: Ints, row: Ints, arms: Arms) -> Sample:
    """Collect one round's prices at each table row's low and high floor, for the learner."""
    paid, cells = matched.sales.paid, 2 * len(arms.floors)
    source, target = _cells(matched, segment, row)
    order = order_by(target)
    source, target = source[order], target[order]
    ends = (np.searchsorted(paid.group, source, side) for side in ("left", "right"))
    which, entry = expand_ranges(*ends)
    # A sample needs an entry for every probe, so each gets one of no weight.
    nothing = np.zeros(cells)
    tally = Tally.of(
        np.concatenate([np.arange(cells), target[which]]),
        *(np.concatenate([nothing, each[entry]]) for each in (paid.price, paid.tops, paid.seconds)),
    )
    weight = sum_by(tally.group, tally.tops, cells)
    return Sample(
        floors=arms.floors[:, [LOW, HIGH]],
        auctions=effective_counts(tally, tally.price >= 0, cells).reshape(-1, 2),
        starts=np.searchsorted(tally.group, np.arange(cells)),
        paid=tally.price,
        share=tally.tops / np.where(weight > 0, weight, 1.0)[tally.group],
    )


def _cells(matched: MatchedRound, segment: Ints, row: Ints) -> tuple[Ints, Ints]:
    """Return two indices per usable test floor: in the log's tallies, and in the learner's."""
    useful = matched.usable[segment]
    source = matched.cell[segment[useful]][:, [LOW, HIGH]].ravel()
    return source, (2 * row[useful, None] + np.array([LOW, HIGH])).ravel()


def _brake(experiment: Experiment, matched: MatchedLog) -> Brake:
    """Update the check for losing floors, unless the log is stale or cannot measure their lift."""
    brake, main = experiment.brake, matched.main
    floors = main.arms.floors
    is_relevant = main.number >= brake.since and (floors != floors[:, [CONTROL]]).any()
    if not is_relevant or matched.left_out.mixes_rounds:
        return brake
    ratio = matched.judged_record.ratio
    if ratio.units <= _FEWEST_TO_BRAKE or not np.isfinite(error := float(ratio.standard_error)):
        return brake
    rows = experiment.rows_for(matched.log.names)
    sizes = sum_by(rows, main.sizes * ~matched.is_exempt, len(experiment)).astype(np.int64)
    arms = experiment.unpinned(main.arms_of(experiment))
    return updated_brake(brake, arms, sizes, float(ratio.value) - 1, error, experiment.round + 1)


def _signals(matched: MatchedLog) -> Floats | None:
    """Summarise a log for the check on departing buyers. Return None without control data."""
    at_start, rise = np.zeros_like(matched.main.totals.buckets[:, CONTROL]), 0.0
    for each in matched.rounds:
        ratio = each.arms.floors / each.arms.floors[:, [CONTROL]]
        over = np.log(np.where(each.sizes[:, None] > 0, ratio, 1.0))
        at_start += each.totals.buckets[:, ~over.any(axis=0)].sum(axis=1)
        rise += float(each.sizes @ np.maximum(over[:, PROBES].mean(axis=1), 0))
    control, auctions = bucket_mean(at_start), int(matched.sizes.sum())
    if not control.value > 0 or control.units < 2:
        return None
    signals = np.empty(len(Signal))
    signals[Signal.CONTROL] = math.log(control.value)
    signals[Signal.VARIANCE] = control.variance / control.value**2
    overall = bucket_mean(np.sum([r.totals.buckets.sum(axis=1) for r in matched.rounds], axis=0))
    signals[Signal.OVERALL] = math.log(overall.value)
    signals[Signal.RISE], signals[Signal.AUCTIONS] = rise / auctions, auctions
    return signals
