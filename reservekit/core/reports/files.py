"""The reports of `inspect`, `evaluate`, `apply`, `publish` and `generate`."""

from typing import NotRequired, TypedDict

from reservekit.core.reports.shared import Input, ReplayReport, Report, RowCounts

Dialect = dict[str, str | int]
"""How a file is written: its `format`, and the rest under the names of the options."""


class ColumnsFound(TypedDict):
    auction: tuple[str, ...]
    prices: tuple[str, ...]
    bidder: str | None
    by: tuple[str, ...]
    weight: str | None
    floor: str | None
    time: str | None
    currency: str | None


class Meaning(TypedDict):
    """A report section that tells people how the log was read. Programs should read `input`."""

    preset: str
    auction_type: str
    eligible_bids: str
    floors: str
    currency: str
    unsold_auctions: str
    period: str
    segments: list[str]
    notes: list[str]
    next_commands: list[str]


class InspectReport(Report):
    input: Input
    meaning: NotRequired[Meaning]
    dialect: Dialect
    dialects: list[Dialect]
    form: str
    columns: ColumnsFound
    quantiles: dict[str, dict[str, float] | None]
    unsold_auctions: int
    pin_options: list[str]


class UnseenShare(TypedDict):
    feature: str
    share: float
    expected: float


class LevelsMet(TypedDict, total=False):
    unseen_levels: list[UnseenShare]


class ReplayedRow(TypedDict):
    auctions: int
    baseline: float
    optimized: float
    lift: float | None
    sell_through: float | None
    welfare: float
    fallback_share: float | None


class EvaluateReport(ReplayReport, LevelsMet):
    fallback_share: float
    segments: list[ReplayedRow]
    bidders: list[ReplayedRow]


class Applied(TypedDict):
    """Counts of the rows to which `apply` gave a reserve.

    `own_floor_rows` counts rows that kept the floor in `floor_column`, since it beat the reserve.
    """

    rows: int
    fallback_rows: int
    unmatched_rows: int
    floor_column: NotRequired[str]
    own_floor_rows: NotRequired[int]


class ApplyReport(Report, LevelsMet):
    input: RowCounts
    output: Applied


class Published(TypedDict):
    file: str
    destination: str
    bytes: int


class PublishReport(Report):
    output: list[Published]


class Generated(TypedDict):
    synthetic: bool
    rows: int
    auctions: int


class GenerateReport(Report):
    output: Generated
