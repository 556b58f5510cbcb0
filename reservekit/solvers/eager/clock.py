"""The deadline behind `--time-limit`, which searches check between their steps."""

import math
import time
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Clock:
    """A deadline on the monotonic clock. `cut_short` lists the stages that it has stopped."""

    deadline: float = math.inf
    cut_short: list[str] = field(default_factory=list)

    @staticmethod
    def after(seconds: float | None) -> "Clock":
        return Clock(math.inf if seconds is None else time.monotonic() + seconds)

    @property
    def left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def share(self, fraction: float) -> "Clock":
        """Make a clock with a fraction of the time left. It shares this one's `cut_short` list."""
        return Clock(time.monotonic() + fraction * self.left, self.cut_short)

    def stops(self, stage: str) -> bool:
        """Say whether time is up. If so, `stage` is recorded as stopped with work left to do."""
        if self.left > 0:
            return False
        self.record(stage)
        return True

    def record(self, stage: str) -> None:
        if stage not in self.cut_short:
            self.cut_short.append(stage)
