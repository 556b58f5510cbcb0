"""The settings of a live experiment. The state keeps them, so later runs need not repeat them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from reservekit.core.errors import UsageError, require
from reservekit.jobs.options.signature import options_from, settings_of
from reservekit.jobs.steps.first_price import LearnerOptions, flag
from reservekit.logs.options import LogOptions
from reservekit.solvers.first_price.live.tuner import Tuner

_FIXED = ("initial_reserve", "algorithm", "demand_model")
_UNBOUNDED = ("half_life", "max_reserve")


@dataclass(frozen=True)
class TunerOptions(LearnerOptions):
    control_share: float = 0.0
    min_auctions: int = 20
    max_segments: int = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.control_share < 1, "--control-share must be at least 0 and under 1")
        for name in ("min_auctions", "max_segments"):
            count = getattr(self, name)
            require(
                isinstance(count, int) and count > 0,
                f"{flag(name)} must be a whole number from 1 up",
            )

    @staticmethod
    def of(keywords: Mapping[str, Any], saved: Mapping[str, Any]) -> "TunerOptions":
        """The keywords that were given, over the saved settings."""
        given = {name: value for name, value in keywords.items() if value is not None}
        kept = {each.name: saved[each.name] for each in fields(TunerOptions) if each.name in saved}
        # JSON has no infinity, and may spell a whole number either way.
        kept |= {name: math.inf for name in _UNBOUNDED if kept.get(name, 0) is None}
        kept |= {name: int(kept[name]) for name in ("min_auctions", "max_segments") if name in kept}
        for name in _FIXED:
            if name in given and name in kept and given[name] != kept[name]:
                raise another_experiment(flag(name), kept[name] or "none", given[name])
        if given.keys() & {"tick", "ladder"}:
            kept |= {"tick": None, "ladder": ()}
        return options_from(TunerOptions, kept | given, LogOptions)

    @property
    def settings(self) -> dict[str, Any]:
        return settings_of(self)

    def tuner(self) -> Tuner:
        return Tuner(self.learner(), self.control_share, self.min_auctions, self.max_segments)


def another_experiment(option: str, saved: object, given: object) -> UsageError:
    return UsageError(
        f"the experiment was started with {option} {saved}, which cannot change to {given}",
        "Leave the option out, or start another experiment with a new --state file.",
    )
