"""The state file of `tune-fpa`.

Its size depends on the number of segments, not on the rounds or auctions. What a person may want
to read is plain JSON. Each history is 32-bit floats, little-endian, in base64.
"""

import base64
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from reservekit.artifacts.saved.envelope import Document, damaged, seal, unseal
from reservekit.core.arrays import Floats
from reservekit.core.errors import InputError, OutputError
from reservekit.market.auctions import ANY
from reservekit.market.experiment import ARMS, HIDDEN, SLOTS, Arms, Experiment, Field, Lanes

FORMAT = "reservekit-tuner-state"
VERSION = 1

_MOST_BYTES = 800e6
_POSITIVE = ("unit", "position", "reserve", "width", "volatility")


def state_document(experiment: Experiment) -> Document:
    lanes = experiment.lanes
    body = {
        "rounds": experiment.rounds,
        "settings": experiment.settings,
        "logs": experiment.logs,
        "by": experiment.keys.columns,
        "keys": [column.to_list() for column in experiment.keys],
        "arms": _arms_body(experiment.arms),
        "last_arms": _arms_body(experiment.last_arms),
        **{name: getattr(lanes, name) for name in _POSITIVE},
        **{name: getattr(experiment, name) for name in ("auctions", "idle", "stepped")},
        "waiting": experiment.waiting.T,
        "network": _packed(lanes.network),
        "history": _packed(lanes.history),
    }
    return seal(FORMAT, VERSION, body)


def load_state(document: bytes | Mapping[str, Any], name: str) -> Experiment:
    body = unseal(document, FORMAT, VERSION, name)
    try:
        return _experiment(body)
    except (KeyError, IndexError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise damaged(name, f"{type(error).__name__}: {error}") from None


def read_state(path: str) -> Experiment | None:
    """None where there is no file yet."""
    try:
        if Path(path).stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is over the limit of 800 MB for a state", "Check --state.")
        return load_state(Path(path).read_bytes(), path)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", "Check --state.") from None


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
    if (ANY,) * keys.width not in (keys.rows() or [()]) or count != (keys.height or 1):
        raise ValueError("the keys do not fit the segments")
    lanes = Lanes(
        **{name: _positive(body[name], count) for name in _POSITIVE},
        network=_unpacked(body["network"], (count, -1), 3 * HIDDEN + 1),
        history=_unpacked(body["history"], (len(Field), count, -1, 2), SLOTS),
    )
    return Experiment(
        settings=dict(body["settings"]),
        keys=keys,
        lanes=lanes,
        arms=_arms(body["arms"], count),
        last_arms=_arms(body["last_arms"], count),
        auctions=np.array(body["auctions"], np.int64).reshape(count),
        waiting=np.array(body["waiting"], np.int64).reshape(2, count).T,
        idle=np.array(body["idle"], np.int64).reshape(count),
        stepped=np.array(body["stepped"], bool).reshape(count),
        rounds=int(body["rounds"]),
        logs=tuple(map(str, body["logs"])),
    )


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


def _packed(values: Floats) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _unpacked(text: str, shape: tuple[int, ...], size: int) -> Floats:
    """The axis of `shape` that is -1 has the `size`, or is empty if the algorithm needs none."""
    values = np.frombuffer(base64.b64decode(text, validate=True), "<f4").astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError("a number is not finite")
    return values.reshape([size * bool(text) if axis < 0 else axis for axis in shape])
