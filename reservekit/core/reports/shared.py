"""What every report has, and the sections about reading and replaying a log."""

from typing import Literal, NotRequired, TypedDict

Interval = tuple[float, float]


class Settings(TypedDict, total=False):
    """The options that a command was run with. Only those that reservekit reads back are typed."""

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
    """The result of the safety checks on new reserves. `kept` means that the old table stays."""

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
    """The time span of the auctions read, the span asked for, and the files that were skipped."""

    start: str
    end: str
    since: str | None
    until: str | None
    time_column: str | None
    skipped_files: int
    repeated_files: list[str]


class Input(RowCounts):
    """The report section on the log that was read.

    `auctions` excludes those dropped by --trim and --sample. `findings` has a sentence for each
    fact about the log that was detected automatically and then relied on. `prices` is `cpm` if the
    log shows that its prices are for a thousand auctions.

    If the auctions come from a ledger, `new_auctions` is how many this run added to it, and `files`
    and the counts of rows are for the files that this run parsed.
    """

    bids: int
    auctions: int
    dropped_auctions: int
    bidders: int
    segments: int
    currency: str | None
    # Older reports of the same schema version lack these.
    prices: NotRequired[Literal["cpm", "each"]]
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
    new_auctions: NotRequired[int]
    findings: NotRequired[list[str]]


class Change(TypedDict):
    """One figure, such as sell-through, under the baseline and under the new reserves."""

    baseline: float
    optimized: float


class Lift(TypedDict):
    """A relative gain in revenue and its 95% interval. Both are null if the baseline earns 0."""

    lift: float | None
    lift_ci95: Interval | None


class Revenue(Change):
    """Revenue under the baseline and under the new reserves.

    For eager reserves, `upper_bound` is the most that any eager reserves could earn, and
    `certified_ratio` is the new revenue divided by that bound.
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
