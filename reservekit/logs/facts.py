"""`LogFacts`, which says in plain values what a log's columns were found to be."""

from dataclasses import dataclass

from reservekit.logs.columns.layout import Form
from reservekit.logs.columns.preset import Preset, all_presets
from reservekit.logs.options import AUTO, NONE
from reservekit.logs.parse.column_names import folded
from reservekit.logs.plan.plans import LogPlan


def has_users(plan: LogPlan) -> bool:
    """Whether a log's units are users or the like, and not the pages that its auction ids name."""
    is_named = plan.options.unit_col not in (None, AUTO, NONE)
    return is_named or any(file.layout.has_guessed_user for file in plan.files)


@dataclass(frozen=True)
class LogFacts:
    """The names and meanings of a log's columns. They can be stored, and used without its files."""

    form: Form
    auction_columns: tuple[str, ...]
    price_columns: tuple[str, ...]
    has_bidders: bool
    preset_name: str | None = None
    floor_column: str | None = None
    time_column: str | None = None
    arm_column: str | None = None
    value_column: str | None = None
    weight_column: str | None = None
    paid_column: str | None = None
    rule_columns: tuple[str, ...] = ()  # They say whether each auction is first or second price.
    unit_columns: tuple[str, ...] = ()
    guessed_sale: str | None = None  # A column that was added to the auction key by a guess.
    floor_scale: float = 1.0  # What the floors were multiplied by, to match the bids.
    has_paid: bool = False  # Whether every file has the prices paid.
    has_guessed_floor: bool = False
    has_replay_units: bool = False  # Whether replays use the users or pages too.

    @staticmethod
    def of(plan: LogPlan) -> "LogFacts":
        first, layouts = plan.layout, [file.layout for file in plan.files]
        presets = [each.preset for each in layouts if each.preset]
        preset = next((each for each in presets if each.first_price), first.preset)
        return LogFacts(
            form=first.form,
            auction_columns=first.auction,
            price_columns=first.prices,
            has_bidders=first.has_bidders,
            preset_name=preset.name if preset else None,
            floor_column=plan.floor_column,
            time_column=plan.time_column,
            arm_column=next((each.arm for each in layouts if each.arm), None),
            value_column=first.value,
            weight_column=first.weight,
            paid_column=next((each.hints.paid for each in layouts if each.hints.paid), None),
            rule_columns=tuple(dict.fromkeys(filter(None, (each.hints.rule for each in layouts)))),
            unit_columns=first.unit,
            guessed_sale=first.guessed_sale,
            floor_scale=first.floor_scale,
            has_paid=all(each.hints.paid for each in layouts),
            has_guessed_floor=any(each.floor in each.guessed for each in layouts),
            has_replay_units=plan.options.unit_col != NONE
            and (has_users(plan) or not (preset and preset.first_price)),
        )

    @property
    def preset(self) -> Preset | None:
        """The description of the ad server that wrote the log, if it is a known one."""
        if self.preset_name is None:
            return None
        return next((each for each in all_presets() if each.name == self.preset_name), None)

    @property
    def has_floors(self) -> bool:
        return self.floor_column is not None

    @property
    def has_arms(self) -> bool:
        return self.arm_column is not None

    @property
    def is_cpm(self) -> bool:
        """Whether the prices seem to be for a thousand impressions."""
        return self.preset_name is not None or "cpm" in folded(self.price_columns[0])
