"""A live experiment, from one round to the next.

Each row of the table is a lane. A segment with no row of its own is served by a `*` row, which
learns from it for that round. It then joins as a lane, starting from where that row stood.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, as_typed, order_by, sum_by
from reservekit.market.auctions import Names
from reservekit.market.experiment import ARMS, CONTROL, HIGH, LOW, Arms, Experiment
from reservekit.market.policies.matching import match_rows
from reservekit.market.tally import Tally
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.sample import Sample
from reservekit.solvers.first_price.live.arm_matching import Matched

REMEMBERED_LOGS = 256

_IDLE_ROUNDS = 50
"""When the table is full, a segment unseen for this long gives way to a new one."""


@dataclass(frozen=True)
class Tuner:
    """A lane steps once each probe has `min_auctions`. `max_segments` bounds the state."""

    learner: Learner
    control_share: float
    min_auctions: int
    max_segments: int

    def start(
        self, settings: Mapping[str, object], keys: pl.DataFrame, reserves: Floats
    ) -> Experiment:
        """The paper starts at half its unit, so the unit is twice the starting reserve."""
        reserves = self.learner.allowed(reserves)
        lanes, count = self.learner.start(reserves, 2 * reserves), len(reserves)
        arms = Arms(np.column_stack([reserves] * len(ARMS)), np.zeros(len(ARMS)))
        zeros = np.zeros(count, np.int64)
        waiting = np.zeros((count, 2), np.int64)
        return self.serving(
            Experiment(settings, keys, lanes, arms, arms, zeros, waiting, zeros, zeros > 0)
        )

    def serving(self, experiment: Experiment) -> Experiment:
        """With the arms that its lanes call for, within the limits as they now are."""
        lanes = self.learner.within_limits(experiment.lanes)
        control = self.learner.allowed(experiment.arms.floors[:, CONTROL])
        probe_share = (1 - self.control_share) / 2
        arms = Arms(
            np.column_stack([self.learner.probes(lanes), control]),
            as_typed(np.array([probe_share, probe_share, self.control_share], float)),
        )
        return replace(experiment, lanes=lanes, arms=arms)

    def advance(
        self, experiment: Experiment, names: Names, matched: Matched, fingerprint: str
    ) -> tuple[Experiment, int]:
        """The experiment after a round, and how many new segments found no room in it."""
        served_by = serving_lanes(experiment, names)
        sizes = matched.counts.reshape(-1, len(ARMS)).sum(axis=1)
        is_new = is_pooled(experiment)[served_by]
        new = np.flatnonzero(is_new & names.may_have_row(np.arange(len(sizes))) & (sizes > 0))
        idle = np.where(sum_by(served_by, sizes, len(experiment)) > 0, 0, experiment.idle + 1)
        experiment = replace(experiment, idle=idle)
        staying, joining = self._make_room(experiment, names, new, sizes)

        source = np.concatenate([staying, served_by[joining]])
        lane_of = np.full(len(experiment), -1)
        lane_of[staying] = np.arange(len(staying))
        segment = np.concatenate([np.arange(len(sizes)), joining])
        lane = np.concatenate([lane_of[served_by], np.arange(len(staying), len(source))])
        grown = _taken(experiment, source)
        grown = self._afresh(grown, np.arange(len(source)) >= len(staying))
        if len(joining):
            keys = pl.concat([experiment.keys[staying], pl.DataFrame(names.keys(joining))])
            grown = replace(grown, keys=keys)

        useful = (lane >= 0) & ~matched.blurred[segment]
        sample, counts = _sample(matched, segment[useful], lane[useful], grown.arms)
        waiting = grown.waiting + counts
        # The paper's learners see only the latest round's bids, so earlier ones are no help.
        evidence = waiting if self.learner.is_auto else counts
        moves: Flags = (evidence.min(axis=1) >= self.min_auctions) & (counts.sum(axis=1) > 0)
        lanes = self.learner.step(grown.lanes, sample, moves)
        held = (self.learner.change_needed(lanes) > 0) & (lanes.reserve == grown.lanes.reserve)
        stepped = replace(
            grown,
            lanes=lanes,
            last_arms=grown.arms,
            auctions=grown.auctions + counts.sum(axis=1),
            waiting=np.where(moves[:, None], 0, waiting),
            stepped=moves & ~held,
            rounds=experiment.rounds + 1,
            logs=(*experiment.logs, fingerprint)[-REMEMBERED_LOGS:],
        )
        return self.serving(in_key_order(stepped)), len(new) - len(joining)

    def _make_room(
        self, experiment: Experiment, names: Names, new: Ints, sizes: Ints
    ) -> tuple[Ints, Ints]:
        """The lanes that stay, and the new segments that join them: the busiest first."""
        pooled = is_pooled(experiment)
        room = self.max_segments - int((~pooled).sum())
        stale = np.flatnonzero((experiment.idle >= _IDLE_ROUNDS) & ~pooled)
        leaving = stale[np.argsort(-experiment.idle[stale], kind="stable")]
        leaving = leaving[: max(len(new) - room, 0)]
        if len(new) > (room := max(room + len(leaving), 0)):
            new = new[_key_order(pl.DataFrame(names.keys(new)))]
            new = new[np.argsort(-sizes[new], kind="stable")][:room]
        return np.setdiff1d(np.arange(len(experiment)), leaving), new

    def _afresh(self, experiment: Experiment, new: Flags) -> Experiment:
        """New lanes keep their place, and nothing that was learned from other segments."""
        lanes = experiment.lanes
        blank = self.learner.start(lanes.position[:1], lanes.unit[:1])
        return replace(
            experiment,
            lanes=replace(
                lanes,
                network=np.where(new[:, None], blank.network, lanes.network),
                history=np.where(new[:, None, None], blank.history, lanes.history),
            ),
            auctions=np.where(new, 0, experiment.auctions),
            waiting=np.where(new[:, None], 0, experiment.waiting),
        )


def serving_lanes(experiment: Experiment, names: Names) -> Ints:
    """The lane whose arms each of a log's segments meets."""
    return match_rows(experiment.keys, names.segments, names.segment_count)


def is_pooled(experiment: Experiment) -> Flags:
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
        last_arms=experiment.last_arms.take(lanes),
        auctions=experiment.auctions[lanes],
        waiting=experiment.waiting[lanes],
        idle=experiment.idle[lanes],
        stepped=experiment.stepped[lanes],
    )


def _sample(matched: Matched, segment: Ints, lane: Ints, arms: Arms) -> tuple[Sample, Ints]:
    """What each lane saw, where `lane[i]` learns from `segment[i]`, and the auctions by probe."""
    paid, cells = matched.paid, 2 * len(arms.floors)
    source = matched.cell[segment][:, [LOW, HIGH]].ravel()
    target = (2 * lane[:, None] + np.array([LOW, HIGH])).ravel()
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
    sample = Sample(
        floors=arms.floors[:, [LOW, HIGH]],
        auctions=effective.reshape(-1, 2),
        starts=np.searchsorted(tally.group, np.arange(cells)),
        paid=tally.price,
        share=tally.tops / np.where(weight > 0, weight, 1.0)[tally.group],
    )
    return sample, sum_by(target, matched.counts[source], cells).astype(np.int64).reshape(-1, 2)
