"""What every report has, and the sections about reading and replaying a log."""

from typing import NotRequired, TypedDict

Interval = tuple[float, float]


class Settings(TypedDict, total=False):
    """The options of the run. Only the keys that reservekit itself looks up are typed here."""

    sample: float
    trim: float
    seller_value: float
    min_auctions: int | str
    mechanism: str | None
    rounds: int
    samples: int
    trials: int
    skip_rate: int
    target: str
    currency: str
    history: str | None


class WarningRecord(TypedDict):
    code: str
    message: str


class Guardrails(TypedDict, total=False):
    """What the guardrails decided. `kept` means that --allow-keep kept the previous table."""

    sell_through_gap: float
    refused: bool
    kept: bool
    reason: str | None


class Heading(TypedDict):
    schema_version: int
    command: str
    version: str
    settings: Settings
    warnings: list[WarningRecord]


class Report(Heading):
    guardrails: NotRequired[Guardrails]


class RowCounts(TypedDict):
    files: list[str]
    rows: int
    rejected_rows: int
    filtered_rows: int


class PeriodRead(TypedDict):
    """The times of the first and last auction read, the bounds asked for, and files left out."""

    start: str
    end: str
    since: str | None
    until: str | None
    time_column: str | None
    skipped_files: int
    repeated_files: list[str]


class Input(RowCounts):
    """What was read. `auctions` leaves out the `dropped_auctions` of --trim and --sample.

    `findings` has a sentence for each thing that the run detected in the log by itself and used.
    """

    bids: int
    auctions: int
    dropped_auctions: int
    bidders: int
    segments: int
    currency: str | None
    # Older reports of the same schema version lack these.
    preset: NotRequired[str | None]
    auction_type: NotRequired[str]
    ineligible_bids: NotRequired[int]
    floor_column: NotRequired[str | None]
    time_column: NotRequired[str | None]
    unit_columns: NotRequired[list[str]]
    auction_columns: NotRequired[list[str]]
    value_column: NotRequired[str | None]
    random_floors: NotRequired[bool]
    period: NotRequired[PeriodRead | None]
    repeated_files: NotRequired[list[str]]
    repeated_auctions: NotRequired[int]
    reused_ids: NotRequired[int]
    findings: NotRequired[list[str]]


class Change(TypedDict):
    """One figure, such as sell-through, under the baseline and under the new reserves."""

    baseline: float
    optimized: float


class Lift(TypedDict):
    """A relative gain in revenue and its 95% interval, or null if the baseline earns nothing."""

    lift: float | None
    lift_ci95: Interval | None


class Revenue(Change):
    """Revenue under the baseline and under the new reserves.

    Eager reserves also have `upper_bound`, the most that any could earn, and `certified_ratio`, the
    share of that which they earn.
    """

    lift: float | None
    lift_ci95: NotRequired[Interval | None]
    upper_bound: NotRequired[float]
    certified_ratio: NotRequired[float]


class AgainstPrevious(Lift):
    previous: float


class AgainstSingle(Lift):
    single: float


class Holdout(Change, Lift):
    """The replay of the auctions that were held out of the fit.

    Only `cluster-reserves` has `method`, `clusters` and `against_single`.
    """

    auctions: int
    units: NotRequired[int | None]
    gain_ci95: Interval
    sell_through: Change
    welfare: Change
    fallback_share: float
    split: str
    against_previous: NotRequired[AgainstPrevious]
    method: NotRequired[str]
    clusters: NotRequired[int]
    against_single: NotRequired[AgainstSingle]


class Replay(TypedDict):
    revenue: Revenue
    sell_through: Change
    welfare: Change


class ReplayReport(Report, Replay):
    input: Input
    holdout: Holdout | None
