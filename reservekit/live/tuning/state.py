"""The state of a `tune-fpa` experiment, and the file that stores it between runs.

The file's size depends on the number of segments, not on the rounds or auctions. What a person may
want to read is plain JSON. The rest is little-endian floats in base64: 64 bits for what decides or
records a floor, and 32 for what has been learned.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from reservekit.artifacts.saved.envelope import (
    Document,
    damaged,
    packed,
    seal,
    stored_bytes,
    unpacked,
    unseal,
)
from reservekit.core.arrays import Flags, Floats, Ints, without_name
from reservekit.core.errors import OutputError
from reservekit.live.arms.assignment import EARLIER, Arms
from reservekit.live.measurement.rounds import CumulativeGain
from reservekit.live.measurement.sums import UNIT_BUCKETS
from reservekit.live.tuning.safeguards import WATCHED, Brake, Signal, Status, Watch
from reservekit.market.arm_labels import ARMS
from reservekit.market.auctions import ANY
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.first_price.learners.pooled import COMPARISONS, POOLED_ROUNDS, Pool, Slope
from reservekit.solvers.first_price.learners.state import HIDDEN, SLOTS, WEEK, Field, SegmentStates


@dataclass(frozen=True, eq=False)
class Experiment:
    """`keys` has the `--by` columns and a row for each lane, an all-`*` one among them.

    `arms` are being served, and the `earlier` ones were in the rounds before, the latest first. For
    each lane, `auctions` counts all that it has learned from, `waiting` (lanes, 2) those at each
    probe since it last stepped, and `idle` the rounds since it had any; `stepped` is for the latest
    round. `value` is what its unsold auctions earn by the logs, and NaN where they do not say.
    There is a `pool` if the lanes learn together. `logs` has the fingerprints of the latest logs,
    the newest last, and `marks` those of a few auctions in the newest. `files` has the ids of those
    that `--new-only` has met, and `minimums` the least reserves by key.
    """

    settings: Mapping[str, object]
    keys: pl.DataFrame
    lanes: SegmentStates
    arms: Arms
    earlier: tuple[Arms, ...]
    auctions: Ints
    waiting: Ints
    idle: Ints
    stepped: Flags
    value: Floats
    pool: Pool | None = None
    rounds: int = 0
    logs: tuple[str, ...] = ()
    marks: str = ""
    files: tuple[str, ...] = ()
    minimums: ReserveTable | None = None
    ledger: CumulativeGain = field(default_factory=CumulativeGain)
    watch: Watch = field(default_factory=Watch)
    brake: Brake = field(default_factory=Brake)

    def __len__(self) -> int:
        return len(self.auctions)

    @property
    def round(self) -> int:
        """The number of the round that is being served. The first is 1."""
        return self.rounds + 1

    def tables(self, newest: int) -> dict[int, Arms]:
        """The arms of each round that a log may be of, from this one back."""
        known = dict(zip(range(self.round, 0, -1), (self.arms, *self.earlier), strict=False))
        return {n: arms for n, arms in known.items() if newest - EARLIER < n <= newest}


FORMAT = "reservekit-tuner-state"
VERSION = 2

_PLACE = ("unit", "position", "width", "volatility")
_WATCH_COUNTS = ("logs", "seen", "newest", "since", "left")
_WATCH_SHARES = ("fall", "overall", "rise", "recovery")
_LEDGER = ("gain", "baseline", "scale", "rounds", "newest", "counted")


def state_document(experiment: Experiment) -> Document:
    lanes, pool, earlier = experiment.lanes, experiment.pool, experiment.earlier
    brake = experiment.brake
    body = {
        "rounds": experiment.rounds,
        "settings": experiment.settings,
        "logs": experiment.logs,
        "marks": experiment.marks,
        "by": experiment.keys.columns,
        "keys": [column.to_list() for column in experiment.keys],
        "arms": _arms_body(experiment.arms),
        "earlier": {
            "shares": packed(np.array([arms.shares for arms in earlier]), "<f8"),
            "floors": packed(np.array([arms.floors for arms in earlier]), "<f8"),
        },
        "reserve": lanes.reserve,
        **{name: packed(getattr(lanes, name), "<f8") for name in _PLACE},
        **{name: getattr(experiment, name) for name in ("auctions", "idle", "stepped")},
        "waiting": experiment.waiting.T,
        "network": packed(lanes.network),
        "history": packed(lanes.history),
        "value": packed(np.nan_to_num(experiment.value, nan=-1.0)),
        "pool": pool and {name: packed(array) for name, array in vars(pool).items()},
        "ledger": _ledger_body(experiment.ledger),
        "watch": _watch_body(experiment.watch),
    }
    if brake.good is not None or brake.excess or brake.since:
        body["brake"] = {
            **vars(brake),
            "good": None if brake.good is None else packed(brake.good, "<f8"),
        }
    if experiment.files:
        body["files"] = experiment.files
    if experiment.minimums is not None:
        body["minimums"] = [[column.name, column.to_list()] for column in experiment.minimums.frame]
    return seal(FORMAT, VERSION, body)


def load_state(document: bytes | Mapping[str, Any], name: str) -> Experiment:
    body = unseal(document, FORMAT, VERSION, name)
    try:
        return _experiment(body)
    except (KeyError, IndexError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise damaged(name, f"{type(error).__name__}: {error}") from None


def read_state(path: str) -> Experiment | None:
    """None where there is no file yet."""
    stored = stored_bytes(path, "state")
    return None if stored is None else load_state(stored, path)


@contextmanager
def locked(state: str) -> Iterator[None]:
    """The system lets go of the lock when its process ends, however that happens."""
    from filelock import FileLock, Timeout

    path = os.path.realpath(state) + ".lock"
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise OutputError(
            f"another run holds {state}", "Nothing was changed. Run again when it has finished."
        ) from None
    except OSError as error:
        raise OutputError(
            f"cannot lock {path}: {error.strerror}", "Check the file's and folder's permissions."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _experiment(body: Document) -> Experiment:
    count = len(body["reserve"])
    by = zip(body["by"], body["keys"], strict=True)
    keys = pl.DataFrame([pl.Series(name, values, pl.String) for name, values in by])
    starred = np.all([(without_name(column) == ANY).to_numpy() for column in keys], axis=0)
    if not starred.any() or count != (keys.height or 1):
        raise ValueError("the keys do not fit the segments")
    is_first = body["version"] == 1
    place = {n: body[n] if is_first else unpacked(body[n], (count,), kind="<f8") for n in _PLACE}
    lanes = SegmentStates(
        **{name: _positive(values, count) for name, values in place.items()},
        reserve=_positive(body["reserve"], count),
        network=unpacked(body["network"], (count, -1), 3 * HIDDEN + 1),
        history=unpacked(body["history"], (len(Field), count, -1, 2), SLOTS),
    )
    arms = _arms(body["arms"], count)
    experiment = Experiment(
        settings=dict(body["settings"]),
        keys=keys,
        lanes=lanes,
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
    return (_from_version_1 if is_first else _from_version_2)(experiment, body)


def _from_version_1(experiment: Experiment, body: Document) -> Experiment:
    """It knew one earlier round, and no totals. Its histories join the pool at the next step."""
    last = _arms(body["last_arms"], len(experiment))
    unknown = Arms(last.floors, np.zeros(len(ARMS)))
    pools = experiment.settings["algorithm"] == "auto" and experiment.keys.width > 0
    pool = Pool.empty(len(experiment)) if pools else None
    return replace(experiment, earlier=(last, *[unknown] * (EARLIER - 1)), pool=pool)


def _from_version_2(experiment: Experiment, body: Document) -> Experiment:
    count = len(experiment)
    floors = unpacked(body["earlier"]["floors"], (EARLIER, count, len(ARMS)), kind="<f8")
    shares = unpacked(body["earlier"]["shares"], (EARLIER, len(ARMS)), kind="<f8")
    value = unpacked(body["value"], (count,))
    return replace(
        experiment,
        earlier=tuple(map(Arms, floors, shares)),
        value=np.where(value < 0, np.nan, value),
        pool=body["pool"] and _pool(body["pool"], count),
        marks=bytes.fromhex(body["marks"]).hex(),
        files=tuple(map(str, body.get("files", ()))),
        minimums=_minimums(body["minimums"]) if "minimums" in body else None,
        ledger=_ledger(body["ledger"]),
        watch=_watch(body["watch"]),
        brake=_brake(body["brake"], count) if "brake" in body else Brake(),
    )


def _minimums(columns: list[tuple[str, list[object]]]) -> ReserveTable:
    kinds = [pl.String] * (len(columns) - 1)
    typed = zip(columns, [*kinds, pl.Float64], strict=True)
    return ReserveTable(
        pl.DataFrame([pl.Series(*each, kind) for each, kind in typed]), "first-price"
    )


def _pool(body: Document, count: int) -> Pool:
    shapes = {
        "days": (POOLED_ROUNDS,),
        "counts": (4, count),
        "slopes": (len(Slope), count, COMPARISONS),
    }
    return Pool(**{name: unpacked(text, shapes.get(name, (count,))) for name, text in body.items()})


def _ledger_body(ledger: CumulativeGain) -> Document:
    return {**vars(ledger), "buckets": packed(ledger.buckets)}


def _ledger(body: Document) -> CumulativeGain:
    gain, baseline, scale = (float(body[name]) for name in _LEDGER[:3])
    rounds, newest, counted = (int(body[name]) for name in _LEDGER[3:])
    buckets = unpacked(body["buckets"], (4, UNIT_BUCKETS))
    return CumulativeGain(
        gain, baseline, scale, rounds, newest, counted, buckets, bool(body["overstated"])
    )


def _watch_body(watch: Watch) -> Document:
    return {
        "status": str(watch.status),
        **{name: getattr(watch, name) for name in (*_WATCH_COUNTS, *_WATCH_SHARES)},
        "recent": packed(watch.recent),
        "start": packed(watch.start),
    }


def _watch(body: Document) -> Watch:
    numbers: Document = {name: int(body[name]) for name in _WATCH_COUNTS}
    numbers |= {name: None if body[name] is None else float(body[name]) for name in _WATCH_SHARES}
    recent = unpacked(body["recent"], (len(Signal), WATCHED))
    start = unpacked(body["start"], (len(Signal), WEEK))
    return Watch(Status(body["status"]), recent, start, **numbers)


def _brake(body: Document, count: int) -> Brake:
    numbers: Document = {name: float(body[name]) for name in ("excess", "variance", "lift")}
    numbers |= {name: int(body[name]) for name in ("since", "rounds")}
    if body["good"] is None:
        return Brake(**numbers)
    return Brake(_positive(unpacked(body["good"], (count,), kind="<f8"), count), **numbers)


def _arms_body(arms: Arms) -> Document:
    return {
        name: {"share": arms.shares[at], "reserve": arms.floors[:, at]}
        for at, name in enumerate(ARMS)
    }


def _arms(body: Document, count: int) -> Arms:
    floors = np.column_stack([_positive(body[name]["reserve"], count) for name in ARMS])
    return Arms(floors, np.array([float(body[name]["share"]) for name in ARMS]))


def _positive(values: Any, count: int) -> Floats:
    array = np.array(values, np.float64).reshape(count)
    if not ((array > 0) & np.isfinite(array)).all():
        raise ValueError("a number is not positive")
    return array
