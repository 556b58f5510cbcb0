"""The options of `export-prebid`, the type of its report, and the description of the command."""

from collections.abc import Mapping, Sequence
from typing import Literal, NotRequired, TypedDict

from reservekit.core.options import CURRENCY, POSITIVE, Check, Section, Texts, option
from reservekit.core.reports.shared import Report
from reservekit.exporters.exporter import Exporter, ExportOptions

_LIMIT = Check(lambda most: most >= 1, "at least 1")
_PERCENT = Check(
    lambda rate: 0 <= rate <= 100 and rate == int(rate),
    "a whole percentage from 0 to 100",
    "For one auction in twenty, pass 5.",
)

limit = Section("Limits (each is the target's default unless given)")


class PrebidOptions(ExportOptions):
    target: Literal["js", "go", "java"] = option(
        "js", "", "Prebid.js, or Prebid Server in Go or Java."
    )
    field: Mapping[str, str] | Sequence[str] = option(
        (), "COL=FIELD", "The Prebid field for a key column whose name differs."
    )
    custom_field: Texts = option(
        (), "FIELD", "A field that the page defines in additionalSchemaFields."
    )
    skip_rate: float | None = option(
        None,
        "PERCENT",
        "Serve this much with no floor, as a control. Default the page's own rate.",
        _PERCENT,
    )
    imp_floor_min: bool = option(
        False,
        "",
        "Each ad unit or impression brings its own floor, as ext.prebid.floors.floorMin. A table "
        "with on_top_of needs that.",
    )
    currency: str | None = option(
        None, "CODE", "The floors' currency. Default the table's own, or else USD.", CURRENCY
    )
    price_scale: float = option(
        1.0, "X", "Multiply the reserves, if they are not CPM.", POSITIVE, shared=False
    )
    model_version: str | None = option(
        None,
        "NAME",
        "The name that Prebid logs, in which {arm} and {round} are filled in from the table. "
        "Default the arm's name, or else a hash.",
    )
    mechanism: Literal["single", "lazy", "eager", "first-price"] | None = option(
        None, "single|eager|first-price", "Supply or override the table's rule."
    )
    max_rules: int | None = limit(None, "N", "Rules in a model group.", _LIMIT)
    max_kb: int | None = limit(None, "N", "Size of the file.", _LIMIT)
    max_fields: int | None = limit(None, "N", "Fields of a rule.", _LIMIT)


class ModelGroup(TypedDict):
    version: str
    weight: int
    catch_all: float


class Exported(TypedDict):
    """What the floors file holds.

    `skipped_share` is the share of auctions that the target really serves with no floor.
    """

    fields: list[str]
    delimiter: str
    rules: int
    dropped_rules: int
    bytes: int
    model_groups: list[ModelGroup]
    skipped_share: NotRequired[float]


class DroppedRow(TypedDict):
    arm: NotRequired[str]
    floor: float
    served: float
    status: str


class PrebidReport(Report):
    output: Exported
    dropped: list[DroppedRow]


EXPORTER = Exporter(
    PrebidOptions,
    PrebidReport,
    writes="floors file",
    help="""Write a reserve table as a Prebid price floors file.

    Floors are rounded down, there is always a catch-all rule, and the arms of tune-fpa become
    model groups. Over the target's limits, the rules worth most are kept.""",
    example="reservekit export-prebid floors.csv --target js --field slot=adUnitCode "
    "--skip-rate 5 -o floors.json\n"
    "reservekit export-prebid arms.csv --model-version '{arm}-{round}' -o floors.json",
    main_flags="--target --field --model-version --output",
)
