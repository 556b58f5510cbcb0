"""The state of a `tune-fpa` experiment, and the file that stores it between runs.

The file's size depends on the number of segments, and is bounded however many rounds have run.
 What a person may
want to read is plain JSON. The rest is little-endian floats in base64: 64 bits for what decides or
records a floor, and 32 for what has been learned.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import msgspec
import numpy as np
import polars as pl

from reservekit.artifacts.report.document import json_values
from reservekit.artifacts.saved.envelope import Document, packed, seal, unpacked
from reservekit.core.arrays import Flags, Floats, Ints, without_name
from reservekit.core.reports.live import Prices
from reservekit.live.arms.assignment import ROUNDS_KEPT, Arms
from reservekit.live.measurement.history import LiveHistory
from reservekit.live.measurement.lifts import UNIT_BUCKETS
from reservekit.live.measurement.records import DayRecord
from reservekit.live.saved import Saved, T, load_saved, restore, stored
from reservekit.live.tuning.journal import Journal
from reservekit.live.tuning.safeguards import Brake, Status, Watch
from reservekit.market.arm_labels import ARMS, CONTROL
from reservekit.market.auctions import ANY, NO_NAMES, Names
from reservekit.market.policies.matching import match_rows
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.first_price.learners.pooled import Pool
from reservekit.solvers.first_price.learners.state import HIDDEN, SLOTS, Field, SegmentStates

FORMAT = "reservekit-tuner-state"
VERSION = 3

_REMEMBERED_LOGS = 256
_EXACT = ("unit", "position", "width", "volatility")


@dataclass(frozen=True, eq=False)
class ArmTable:
    """The floor table of one round: its keys, and the arms of each row."""

    keys: pl.DataFrame
    arms: Arms

    def frame(self, **columns: Ints) -> pl.DataFrame:
        """Return the table as it is served, with a row for each segment and arm."""
        arms, served, count = self.arms, self.arms.in_use, len(self.arms.floors)
        row, arm = np.arange(count).repeat(len(served)), np.tile(served, count)
        return pl.DataFrame(
            [
                *(column[row] for column in self.keys),
                pl.Series("reserve", arms.floors[row, arm]),
                pl.Series("mechanism", ["first-price"] * len(row)),
                *(pl.Series(name, values[row]) for name, values in columns.items()),
                pl.Series("arm", ARMS).gather(arm),
                pl.Series("share", arms.shares[arm]),
            ]
        )

    def arms_for(self, keys: pl.DataFrame, count: int) -> Arms:
        """Look up the arms for `count` rows of keys, which have at least this table's columns."""
        return (
            self.arms if keys is self.keys else self.arms.take(match_rows(self.keys, keys, count))
        )


@dataclass(frozen=True, eq=False)
class Experiment:
    """The state of a live first-price experiment. Arrays have an entry per floor table row."""

    settings: Mapping[str, object]
    keys: pl.DataFrame  # The `--by` columns. One row is `*` in all of them.
    states: SegmentStates
    arms: Arms  # The arms that are being served,
    earlier: tuple[Arms, ...]  # and those of the rounds before, the latest first.
    auctions: Ints  # The number that a row has learned from.
    waiting: Ints  # (rows, 2): the auctions at each probe since a row last moved.
    idle: Ints  # The rounds since a row had any auctions.
    stepped: Flags  # Whether a row moved in the latest round.
    value: Floats  # What a row's unsold auctions earn, or NaN if the logs do not say.
    pool: Pool | None = None  # None if the rows learn alone.
    rounds: int = 0  # The number of completed rounds.
    logs: tuple[str, ...] = ()  # The fingerprints of the latest logs, the newest last.
    sampled: tuple[int, ...] = ()  # `Fingerprint.sampled` of the newest log.
    minimums: ReserveTable | None = None
    bounds: Floats | None = None  # (rows, 2): the overrides under which `arms` were chosen.
    scored: int = 0  # The number of rounds that were compared with a control,
    lately_scored: tuple[int, ...] = ()  # and the latest of them.
    overstated: bool = False  # Set for good once floors are found to drive buyers away.
    watch: Watch = field(default_factory=Watch)
    brake: Brake = field(default_factory=Brake)

    def __len__(self) -> int:
        return len(self.auctions)

    @property
    def round(self) -> int:
        """The number of the round that is being served, counting from 1."""
        return self.rounds + 1

    @property
    def currency(self) -> str | None:
        return cast(str | None, self.settings.get("currency"))

    @property
    def is_braking(self) -> bool:
        return self.brake.left(self.round) > 0 and not self.watch.paused

    @property
    def best_reserves(self) -> Floats:
        """The learned reserves, or the starting ones if higher floors drove buyers away."""
        is_holding = self.watch.status == Status.HOLDING
        best = self.arms.floors[:, CONTROL] if is_holding else self.states.reserve
        return best if self.bounds is None else best.clip(*self.bounds.T)

    @property
    def is_pinned(self) -> Flags:
        """Flags for the floor table's rows whose probes an override fixes at one price."""
        if self.bounds is None:
            return np.zeros(len(self), bool)
        return np.equal(*self.bounds.T)

    @property
    def is_held(self) -> Flags:
        """Flags for the rows whose best guess is as near the control's floor as overrides allow."""
        control = self.arms.floors[:, CONTROL]
        nearest = control if self.bounds is None else control.clip(*self.bounds.T)
        held: Flags = (nearest != control) & (nearest == self.best_reserves)
        return held

    def unpinned(self, arms: Arms) -> Arms:
        """Return the arms with the learner's own reserves in place of pins, which may be 0."""
        is_pin = (self.is_pinned[:, None] | (arms.floors == 0)) & (np.arange(len(ARMS)) != CONTROL)
        return Arms(np.where(is_pin, self.states.reserve[:, None], arms.floors), arms.shares)

    @property
    def is_fallback(self) -> Flags:
        """Flags for the floor table's rows that have the wildcard `*` in any key column."""
        return ~Names(self.keys, NO_NAMES.bidders).may_have_row(np.arange(len(self)))

    def rows_for(self, names: Names) -> Ints:
        """Return, for each segment of a log, the row of the floor table that applies to it."""
        return match_rows(self.keys, names.segments, names.segment_count)

    def tables(self, newest: int) -> dict[int, ArmTable]:
        """Map round numbers to their tables, for round `newest` and the stored ones before it."""
        known = dict(zip(range(self.round, 0, -1), (self.arms, *self.earlier), strict=False))
        return {
            n: ArmTable(self.keys, known[n]) for n in known if newest - ROUNDS_KEPT < n <= newest
        }

    def rows_in(self, other: "Experiment") -> Ints:
        """Return, for each row of this floor table, the row of `other` that applies to it."""
        return match_rows(other.keys, self.keys, len(self))

    def serves_as(self, earlier: "Experiment") -> bool:
        """Test whether every auction gets the same arms as from an earlier, coarser table."""
        arms = earlier.arms.take(self.rows_in(earlier))
        return all(map(np.array_equal, vars(arms).values(), vars(self.arms).values()))

    def segmented_by(self, by: Sequence[str]) -> "Experiment":
        """Return the experiment with the key columns `by`. Its rows get `*` in any new one."""
        stars = pl.repeat(ANY, len(self), eager=True)
        keys = {name: self.keys.get_column(name, default=stars) for name in by}
        return replace(self, keys=pl.DataFrame(keys))

    def next_round(self) -> "Experiment":
        """Return the experiment one round on, with its arms remembered as the last round's."""
        earlier = (self.arms, *self.earlier)[:ROUNDS_KEPT]
        return replace(self, rounds=self.rounds + 1, earlier=earlier)

    def with_logs(self, fingerprints: Sequence[str]) -> "Experiment":
        """Return the experiment with some more logs noted as learned from."""
        return replace(self, logs=(*self.logs, *fingerprints)[-_REMEMBERED_LOGS:])

    def take(self, rows: Ints) -> "Experiment":
        arrays = ("auctions", "waiting", "idle", "stepped", "value")
        return replace(
            self,
            keys=self.keys[rows] if self.keys.width else self.keys,
            states=self.states.take(rows),
            arms=self.arms.take(rows),
            earlier=tuple(arms.take(rows) for arms in self.earlier),
            pool=self.pool and self.pool.take(rows),
            brake=self.brake.take(rows),
            bounds=None if self.bounds is None else self.bounds[rows],
            **{name: getattr(self, name)[rows] for name in arrays},
        )


@dataclass(frozen=True, eq=False)
class TunerState:
    """All that a state file holds: the experiment, what it has gained, and its latest rounds."""

    experiment: Experiment
    history: LiveHistory = field(default_factory=LiveHistory)
    prices: Prices = "each"  # What the prices in the latest log were for.
    journal: Journal | None = None  # Only `--new-only` keeps one.


def state_document(state: TunerState) -> Document:
    own = {"total": state.history.body(), "prices": state.prices}
    journal = {"journal": msgspec.to_builtins(state.journal)}
    return seal(FORMAT, VERSION, {**experiment_body(state.experiment), **own, **journal})


def experiment_body(experiment: Experiment) -> Document:
    states, pool, earlier = experiment.states, experiment.pool, experiment.earlier
    brake = experiment.brake
    body = {
        "rounds": experiment.rounds,
        "settings": experiment.settings,
        "logs": experiment.logs,
        "marks": "".join(f"{each:016x}" for each in experiment.sampled),
        "by": experiment.keys.columns,
        "keys": [column.to_list() for column in experiment.keys],
        "arms": {
            name: {"share": experiment.arms.shares[at], "reserve": experiment.arms.floors[:, at]}
            for at, name in enumerate(ARMS)
        },
        "earlier": {
            "shares": packed(np.array([arms.shares for arms in earlier]), "<f8"),
            "floors": packed(np.array([arms.floors for arms in earlier]), "<f8"),
        },
        "reserve": states.reserve,
        **{name: packed(getattr(states, name), "<f8") for name in _EXACT},
        **{name: getattr(experiment, name) for name in ("auctions", "idle", "stepped")},
        "waiting": experiment.waiting.T,
        "network": packed(states.network),
        "history": packed(states.history),
        "value": packed(np.nan_to_num(experiment.value, nan=-1.0)),
        "pool": pool and stored(pool),
        **{name: getattr(experiment, name) for name in ("scored", "lately_scored", "overstated")},
        "watch": stored(experiment.watch),
    }
    if brake.good is not None or brake.excess or brake.since:
        body["brake"] = stored(brake, "<f8")
    if experiment.minimums is not None:
        body["minimums"] = [[column.name, column.to_list()] for column in experiment.minimums.frame]
    if experiment.bounds is not None:
        body["bounds"] = packed(np.nan_to_num(experiment.bounds, posinf=-1.0), "<f8")
    plain: Document = json_values(body)
    return plain


def load_state(source: Saved) -> TunerState | None:
    """Load a state from its path or its JSON, or return None if there is none yet."""
    return load_saved(source, "state", FORMAT, VERSION, _state)


def _state(body: Document) -> TunerState:
    if body["version"] == 1:
        return TunerState(parse_experiment(body))
    if body["version"] == 2:
        return _from_version_2(body)
    journal = msgspec.convert(body["journal"], Journal | None, strict=False)
    prices = msgspec.convert(body["prices"], Prices)
    return TunerState(parse_experiment(body), LiveHistory.parse(body["total"]), prices, journal)


def _from_version_2(body: Document) -> TunerState:
    """Load a version 2 state file, whose running total becomes the start of the history."""
    old = body["ledger"]
    buckets, newest = unpacked(old["buckets"], (4, UNIT_BUCKETS)), int(old["newest"])
    total = DayRecord(
        gain=float(old["gain"]),
        baseline=float(old["baseline"]),
        scale=float(old["scale"]),
        auctions=round(buckets[2].sum()),
        control_auctions=round(buckets[3].sum()),
        weight=float(buckets[2].sum()),
        errors=buckets[:2],
        units=int(np.count_nonzero(buckets[2:], axis=1).min()),
        periods=int(old["rounds"]),
    )
    lately = sorted(newest - age for age in range(ROUNDS_KEPT) if int(old["counted"]) >> age & 1)
    scores = {"scored": total.periods, "lately_scored": lately, "overstated": old["overstated"]}
    return TunerState(parse_experiment(body | scores), LiveHistory.carried(total))


def parse_experiment(body: Document) -> Experiment:
    count = len(body["reserve"])
    by = zip(body["by"], body["keys"], strict=True)
    keys = pl.DataFrame([pl.Series(name, values, pl.String) for name, values in by])
    starred = np.all([(without_name(column) == ANY).to_numpy() for column in keys], axis=0)
    if not starred.any() or count != (keys.height or 1):
        raise ValueError("the keys do not fit the segments")
    is_first = body.get("version") == 1
    place = {n: body[n] if is_first else unpacked(body[n], (count,), kind="<f8") for n in _EXACT}
    states = SegmentStates(
        **{name: _positive(values, count) for name, values in place.items()},
        reserve=_positive(body["reserve"], count),
        network=unpacked(body["network"], (count, -1), 3 * HIDDEN + 1),
        history=unpacked(body["history"], (len(Field), count, -1, 2), SLOTS),
    )
    arms = _arms(body["arms"], count)
    experiment = Experiment(
        settings=dict(body["settings"]),
        keys=keys,
        states=states,
        arms=arms,
        earlier=(),
        auctions=np.array(body["auctions"], np.int64).reshape(count),
        waiting=np.array(body["waiting"], np.int64).reshape(2, count).T,
        idle=np.array(body["idle"], np.int64).reshape(count),
        stepped=np.array(body["stepped"], bool).reshape(count),
        value=np.full(count, np.nan),
        rounds=int(body["rounds"]),
        logs=tuple(map(str, body["logs"])),
    )
    return (_from_version_1 if is_first else _with_the_rest)(experiment, body)


def _from_version_1(experiment: Experiment, body: Document) -> Experiment:
    """Finish loading a version 1 state file, with defaults for what that version lacked."""
    last = _arms(body["last_arms"], len(experiment))
    unknown = Arms(last.floors, np.zeros(len(ARMS)))
    pools = experiment.settings["algorithm"] == "auto" and experiment.keys.width > 0
    pool = Pool.empty(len(experiment)) if pools else None
    return replace(experiment, earlier=(last, *[unknown] * (ROUNDS_KEPT - 1)), pool=pool)


def _with_the_rest(experiment: Experiment, body: Document) -> Experiment:
    """Finish loading an experiment, with the parts that version 1 lacked."""
    count = len(experiment)
    floors = unpacked(body["earlier"]["floors"], (ROUNDS_KEPT, count, len(ARMS)), kind="<f8")
    shares = unpacked(body["earlier"]["shares"], (ROUNDS_KEPT, len(ARMS)), kind="<f8")
    value, brake = unpacked(body["value"], (count,)), body.get("brake", vars(Brake()))
    good = brake["good"] and _positive(unpacked(brake["good"], (count,), kind="<f8"), count)
    bounds = unpacked(body["bounds"], (count, 2), kind="<f8") if "bounds" in body else None
    return replace(
        experiment,
        bounds=None if bounds is None else np.where(bounds < 0, np.inf, bounds),
        earlier=tuple(map(Arms, floors, shares)),
        value=np.where(value < 0, np.nan, value),
        pool=body["pool"] and _like(Pool.empty(count), body["pool"]),
        sampled=tuple(np.frombuffer(bytes.fromhex(body["marks"]), ">u8").tolist()),
        minimums=_minimums(body["minimums"]) if "minimums" in body else None,
        scored=int(body["scored"]),
        lately_scored=tuple(map(int, body["lately_scored"])),
        overstated=bool(body["overstated"]),
        watch=_like(Watch(), body["watch"]),
        brake=restore(Brake, brake, good=good),
    )


def _like(blank: T, body: Document) -> T:
    """Restore a dataclass from JSON, giving its arrays the shapes that they have in `blank`."""
    arrays = {k: v.shape for k, v in vars(blank).items() if isinstance(v, np.ndarray)}
    return restore(type(blank), body, **{k: unpacked(body[k], arrays[k]) for k in arrays})


def _minimums(columns: list[tuple[str, list[object]]]) -> ReserveTable:
    *keys, reserves = columns
    typed = [*(pl.Series(*key, pl.String) for key in keys), pl.Series(*reserves, pl.Float64)]
    return ReserveTable(pl.DataFrame(typed), "first-price")


def _arms(body: Document, count: int) -> Arms:
    floors = np.array([body[name]["reserve"] for name in ARMS], np.float64).reshape(-1, count).T
    _positive(np.where(floors == 0, 1.0, floors), floors.size)  # A pin may be 0.
    _positive(floors[:, CONTROL], count)
    return Arms(floors, np.array([float(body[name]["share"]) for name in ARMS]))


def _positive(values: Any, count: int) -> Floats:
    array = np.array(values, np.float64).reshape(count)
    if not ((array > 0) & np.isfinite(array)).all():
        raise ValueError("a number is not positive")
    return array
