"""Starts a live first-price experiment, and moves its floors from one round to the next.

The experiment has one *row* for each row of the table that it serves. A segment of the log with no
row of its own is served by a `*` row for one round, and then gets a row that starts from the `*`
row's floors. With `auto`, the rows pool their data, unless there is one row with few auctions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, order_by, round_sig, sum_by, without_name
from reservekit.live.arms.assignment import EARLIER, Arms
from reservekit.live.arms.matching import Matched, MatchedLog
from reservekit.live.tuning.safeguards import Watch, last_good
from reservekit.live.tuning.state import Experiment
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW
from reservekit.market.auctions import Names
from reservekit.market.policies.matching import match_rows
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.pooled import Pool, Traits, pooled_start, pooled_step
from reservekit.solvers.first_price.learners.state import Sample, SegmentStates
from reservekit.solvers.guardrails import held_to_minimums

REMEMBERED_LOGS = 256

_IDLE_ROUNDS = 50
"""When the table is full, a segment unseen for this long gives way to a new one."""

_THICK_ROUND = 1000
"""With fewer auctions a round, a sole lane learns more from how winners bunch at its floor."""

_PAST_VALUES = 50
"""What a lane knew of its unsold auctions' value counts as this many new ones."""


@dataclass(frozen=True)
class Tuner:
    """A lane steps once each probe has `min_auctions`. `max_segments` bounds the state.

    One that `watches` goes back to the control's floors when buyers seem to be leaving. No arm goes
    under the `minimums`.
    """

    learner: Learner
    control_share: float
    min_auctions: int
    max_segments: int
    watches: bool = True
    minimums: ReserveTable | None = None

    def start(
        self,
        settings: Mapping[str, object],
        keys: pl.DataFrame,
        reserves: Floats,
        control: Floats | None = None,
    ) -> Experiment:
        """The paper starts at half its unit, so the unit is twice the starting reserve."""
        reserves = self.learner.allowed(reserves)
        lanes, count = self.learner.start(reserves, 2 * reserves), len(reserves)
        pool = None
        if self.learner.is_auto and keys.width:
            lanes, pool = pooled_start(lanes)
        control = reserves if control is None else self.learner.allowed(control)
        arms = Arms(np.column_stack([reserves, reserves, control]), np.zeros(len(ARMS)))
        return self.serving(
            Experiment(
                settings=settings,
                keys=keys,
                lanes=lanes,
                arms=arms,
                earlier=(arms,) * EARLIER,
                auctions=np.zeros(count, np.int64),
                waiting=np.zeros((count, 2), np.int64),
                idle=np.zeros(count, np.int64),
                stepped=np.zeros(count, bool),
                value=np.full(count, np.nan),
                pool=pool,
            )
        )

    def serving(self, experiment: Experiment) -> Experiment:
        """With the arms that its lanes call for, within the limits as they now are."""
        experiment, least = self._under_contract(experiment)
        lanes = self.learner.within_limits(experiment.lanes)
        raised = {name: np.maximum(getattr(lanes, name), least) for name in ("position", "reserve")}
        lanes = replace(lanes, **raised)
        control = self.learner.allowed(experiment.arms.floors[:, CONTROL])
        watch = experiment.watch if self.watches else Watch()
        probes = self.learner.probes(lanes).T
        if watch.paused or experiment.brake.left(experiment.round):
            probes = np.array([control if watch.paused else lanes.reserve] * 2)
        probe_share = (1 - self.control_share) / 2
        arms = Arms(
            np.maximum(np.column_stack([*probes, control]), least[:, None]),
            round_sig(np.array([probe_share, probe_share, self.control_share], float)),
        )
        return replace(experiment, lanes=lanes, arms=arms, watch=watch)

    def _under_contract(self, experiment: Experiment) -> tuple[Experiment, Floats]:
        """With a lane for each key whose minimum is not its fallback's, and each lane's minimum."""
        if (minimums := self.minimums) is None:
            return experiment, np.zeros(len(experiment))
        keys = experiment.keys
        least = pl.Series("reserve", minimums.reserves_for(keys, len(experiment)))
        held = held_to_minimums(ReserveTable(pl.DataFrame([*keys, least]), "first-price"), minimums)
        if held.frame.height > len(experiment):
            source = match_rows(keys, held.key_frame, held.frame.height)
            is_new = np.any(
                [(keys[c.name][source] != c).to_numpy() for c in held.key_frame], axis=0
            )
            experiment = self._afresh(
                replace(_taken(experiment, source), keys=held.key_frame), is_new
            )
        return experiment, minimums.reserves_for(experiment.keys, len(experiment))

    def advance(
        self, experiment: Experiment, names: Names, matched: MatchedLog, fingerprint: str
    ) -> tuple[Experiment, int]:
        """The experiment after a log, and how many new segments found no room in it."""
        grown, segment, lane, left_out = self._with_new_segments(experiment, names, matched.sizes)
        grown = replace(grown, value=_values(grown, matched, segment, lane))
        # The main round comes last.
        rounds = sorted(matched.rounds, key=lambda each: each is matched.main)
        counts = np.sum([probe_counts(each, segment, lane, len(grown)) for each in rounds], axis=0)
        if self.learner.is_auto and grown.pool is None and counts.sum() >= _THICK_ROUND:
            grown = replace(grown, pool=Pool.empty(len(grown)))
        if grown.pool is not None:
            # A segment that has just joined teaches the pool through its own lane alone.
            own = len(segment) - 1 - np.unique(segment[::-1], return_index=True)[1]
            segment, lane = segment[own], lane[own]
        moves, waiting = self._ready(grown, counts)
        lanes, pool = grown.lanes, grown.pool
        if moves is not None:
            tables = grown.tables(grown.round)
            samples = [sample_of(each, segment, lane, tables[each.number]) for each in rounds]
            lanes, pool = self._learned(grown, samples, moves)
        held = (self.learner.change_needed(lanes) > 0) & (lanes.reserve == grown.lanes.reserve)
        if grown.brake.left(upcoming := grown.round + 1):
            is_new = grown.brake.since == upcoming
            kept = last_good(grown.brake, grown.arms) if is_new else grown.lanes.reserve
            lanes, moves = self.learner.placed(lanes, kept), None
        stepped = replace(
            grown,
            lanes=lanes,
            pool=pool,
            earlier=(grown.arms, *grown.earlier)[:EARLIER],
            auctions=grown.auctions + counts.sum(axis=1),
            waiting=waiting,
            stepped=~held & (False if moves is None else moves),
            rounds=experiment.rounds + 1,
            logs=(*experiment.logs, fingerprint)[-REMEMBERED_LOGS:],
        )
        return self.serving(in_key_order(stepped)), left_out

    def _ready(self, experiment: Experiment, counts: Ints) -> tuple[Flags | None, Ints]:
        """The lanes that may move, or None if nothing is learned, and what then stays waiting."""
        if not counts.any() or experiment.watch.paused:
            return None, experiment.waiting
        waiting = experiment.waiting + counts
        if experiment.pool is not None:
            # Once a lane has shown its prices, the others' auctions are news for it too.
            waiting = np.minimum(waiting, self.min_auctions)
            return waiting.min(axis=1) >= self.min_auctions, waiting
        # The paper's learners see only the latest round's bids, so earlier ones are no help.
        evidence = waiting if self.learner.is_auto else counts
        moves: Flags = (evidence.min(axis=1) >= self.min_auctions) & (counts.sum(axis=1) > 0)
        return moves, np.where(moves[:, None], 0, waiting)

    def _learned(
        self, experiment: Experiment, samples: Sequence[Sample], moves: Flags
    ) -> tuple[SegmentStates, Pool | None]:
        lanes, keys = experiment.lanes, experiment.keys
        value = np.where(np.isnan(experiment.value), self.learner.seller_value, experiment.value)
        if experiment.pool is not None:
            codes = [without_name(key).rank("dense").to_numpy().astype(np.int64) for key in keys]
            traits = Traits(lanes.unit / 2, value, codes * (len(codes) > 1))
            return pooled_step(self.learner, lanes, experiment.pool, samples, traits, moves)
        for sample in samples:
            now = moves & (sample is samples[-1])
            lanes = self.learner.step(lanes, sample, now, value, experiment.round)
        return lanes, None

    def _with_new_segments(
        self, experiment: Experiment, names: Names, sizes: Ints
    ) -> tuple[Experiment, Ints, Ints, int]:
        """Also which segments teach which lanes, and the number that found no room."""
        served_by = serving_lanes(experiment, names)
        is_new = is_fallback(experiment)[served_by]
        new = np.flatnonzero(is_new & names.may_have_row(np.arange(len(sizes))) & (sizes > 0))
        idle = np.where(sum_by(served_by, sizes, len(experiment)) > 0, 0, experiment.idle + 1)
        experiment = replace(experiment, idle=idle)
        staying, joining = self._make_room(experiment, names, new, sizes)

        source = np.concatenate([staying, served_by[joining]])
        lane_of = np.full(len(experiment), -1)
        lane_of[staying] = np.arange(len(staying))
        segment = np.concatenate([np.arange(len(sizes)), joining])
        lane = np.concatenate([lane_of[served_by], np.arange(len(staying), len(source))])
        grown = experiment if len(staying) == len(experiment) else _taken(experiment, staying)
        if len(joining):
            keys = pl.concat([grown.keys, pl.DataFrame(names.keys(joining))])
            grown = replace(_taken(experiment, source), keys=keys)
            grown = self._afresh(grown, np.arange(len(source)) >= len(staying))
        return grown, segment[lane >= 0], lane[lane >= 0], len(new) - len(joining)

    def _make_room(
        self, experiment: Experiment, names: Names, new: Ints, sizes: Ints
    ) -> tuple[Ints, Ints]:
        """The lanes that stay, and the new segments that join them: the busiest first."""
        fallback = is_fallback(experiment)
        room = self.max_segments - int((~fallback).sum())
        stale = np.flatnonzero((experiment.idle >= _IDLE_ROUNDS) & ~fallback)
        leaving = stale[np.argsort(-experiment.idle[stale], kind="stable")]
        leaving = leaving[: max(len(new) - room, 0)]
        if len(new) > (room := max(room + len(leaving), 0)):
            new = new[_key_order(pl.DataFrame(names.keys(new)))]
            new = new[np.argsort(-sizes[new], kind="stable")][:room]
        return np.setdiff1d(np.arange(len(experiment)), leaving), new

    def _afresh(self, experiment: Experiment, new: Flags) -> Experiment:
        """New lanes keep their place, and nothing that was learned from other segments."""
        lanes = experiment.lanes
        blank = self.learner.start(lanes.position[:1], lanes.unit[:1]).network
        return replace(
            experiment,
            lanes=replace(
                lanes,
                network=np.where(new[:, None], blank, lanes.network),
                history=np.where(new[:, None, None], 0.0, lanes.history),
            ),
            auctions=np.where(new, 0, experiment.auctions),
            waiting=np.where(new[:, None], 0, experiment.waiting),
            value=np.where(new, np.nan, experiment.value),
            pool=experiment.pool and experiment.pool.without(new),
        )


def serving_lanes(experiment: Experiment, names: Names) -> Ints:
    """The lane whose arms each of a log's segments meets."""
    return match_rows(experiment.keys, names.segments, names.segment_count)


def is_fallback(experiment: Experiment) -> Flags:
    """Which lanes have a `*` among their keys."""
    names = Names(experiment.keys, pl.Series(dtype=pl.String))
    return ~names.may_have_row(np.arange(len(experiment)))


def in_key_order(experiment: Experiment) -> Experiment:
    return _taken(experiment, _key_order(experiment.keys)) if experiment.keys.width else experiment


def _key_order(keys: pl.DataFrame) -> Ints:
    places = pl.int_range(pl.len()).sort_by(keys.get_columns())
    return keys.select(places).to_series().to_numpy()


def _taken(experiment: Experiment, lanes: Ints) -> Experiment:
    return replace(
        experiment,
        keys=experiment.keys[lanes] if experiment.keys.width else experiment.keys,
        lanes=experiment.lanes.take(lanes),
        arms=experiment.arms.take(lanes),
        earlier=tuple(arms.take(lanes) for arms in experiment.earlier),
        auctions=experiment.auctions[lanes],
        waiting=experiment.waiting[lanes],
        idle=experiment.idle[lanes],
        stepped=experiment.stepped[lanes],
        value=experiment.value[lanes],
        pool=experiment.pool and experiment.pool.take(lanes),
        brake=experiment.brake.take(lanes),
    )


def _values(experiment: Experiment, matched: MatchedLog, segment: Ints, lane: Ints) -> Floats:
    """What each lane's unsold auctions earn, with this log."""
    if matched.values is None:
        return np.full(len(experiment), np.nan)
    weight, total, count = (
        sum_by(lane, each[segment], len(experiment)) for each in (*matched.values, matched.sizes)
    )
    past = experiment.value
    seen = np.divide(total, weight, out=past.copy(), where=weight > 0)
    value = np.where(np.isnan(past), seen, past + (seen - past) * count / (count + _PAST_VALUES))
    return value.astype(np.float32).astype(np.float64)


def probe_counts(matched: Matched, segment: Ints, lane: Ints, lanes: int) -> Ints:
    """(lanes, 2): the auctions that each lane can learn from."""
    source, target = _cells(matched, segment, lane)
    return sum_by(target, matched.counts[source], 2 * lanes).astype(np.int64).reshape(-1, 2)


def sample_of(matched: Matched, segment: Ints, lane: Ints, arms: Arms) -> Sample:
    """`arms` has what each lane was serving in that round."""
    paid, cells = matched.paid, 2 * len(arms.floors)
    source, target = _cells(matched, segment, lane)
    order = order_by(target)
    source, target = source[order], target[order]
    first = np.searchsorted(paid.group, source)
    lengths = np.searchsorted(paid.group, source, side="right") - first
    entry = np.repeat(first - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    # An entry of no weight leaves no cell empty.
    nothing = np.zeros(cells)
    tally = Tally.of(
        np.concatenate([np.arange(cells), np.repeat(target, lengths)]),
        *(np.concatenate([nothing, each[entry]]) for each in (paid.price, paid.tops, paid.seconds)),
    )
    weight, squares = (sum_by(tally.group, each, cells) for each in (tally.tops, tally.seconds))
    effective = np.divide(weight**2, squares, out=np.zeros(cells), where=squares > 0)
    return Sample(
        floors=arms.floors[:, [LOW, HIGH]],
        auctions=effective.reshape(-1, 2),
        starts=np.searchsorted(tally.group, np.arange(cells)),
        paid=tally.price,
        share=tally.tops / np.where(weight > 0, weight, 1.0)[tally.group],
    )


def _cells(matched: Matched, segment: Ints, lane: Ints) -> tuple[Ints, Ints]:
    """The probes' cells in the log, and in the sample."""
    useful = matched.telling[segment]
    source = matched.cell[segment[useful]][:, [LOW, HIGH]].ravel()
    return source, (2 * lane[useful, None] + np.array([LOW, HIGH])).ravel()
