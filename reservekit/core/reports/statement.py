"""The statement of a nightly job: the money that its floors gained, for someone who pays for it."""

from typing import Literal, TypedDict

from reservekit.core.reports.shared import Interval

Certainty = Literal["gain", "loss", "unclear", "doubtful", "unmeasured"]
"""How sure a figure is. It is a `gain` or a `loss` only if its whole range is on that side of zero,
and `doubtful` if a warning says that the measurement cannot be trusted."""

Action = Literal["keep", "wait", "look", "rollback", "pause", "resume"]


class Hold(TypedDict):
    """Why a job has stopped changing its floors. `since` is a date or a time in ISO 8601."""

    kind: Literal["paused", "paused-itself", "rolled-back", "edited"]
    since: str


class Earned(TypedDict):
    """The money that the floors gained over the control in some days. A loss is negative."""

    money: float | None
    money_ci95: Interval | None
    lift: float | None
    certainty: Certainty
    days_measured: int


class Month(Earned):
    """What the floors gained in one calendar month, such as "2026-03", which has `days` days.

    One entry, whose `month` and `days` are null, holds all the logs that have no dates.
    """

    month: str | None
    days: int | None


class Statement(TypedDict):
    """What the floors gained in a period, in all and by month, and what to do now.

    `first_day` and `last_day` are the ends of the history within the period, or null if it has no
    dates there. `days_unmeasured` counts the days that lacked either the floors or the control.
    The `headline` is about the period. The `advice` is about the present, whatever the period is.
    """

    first_day: str | None
    last_day: str | None
    currency: str | None
    total: Earned
    months: list[Month]
    days_unmeasured: int
    headline: str
    action: Action
    advice: str
    command: str | None
