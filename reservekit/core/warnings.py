"""The warning type, and every warning code. The manual's table of warnings is made from here."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum


class Code(Enum):
    """Every warning code, with its meaning and remedy. Users see `NO_LIFT` as `no-lift`."""

    # What a log means
    FIRST_PRICE_LOG = (
        "Winners pay their bids, so a replay cannot show a lift.",
        "Use `optimize-fpa` and `tune-fpa`.",
    )
    SECOND_PRICE_LOG = "A first-price command got a second-price log.", "Use `optimize-single`."
    BID_STATUS = "A bid's status has an unknown meaning.", "Say which count with `--eligible`."
    NO_REQUEST = "Prebid Server logged responses with no request.", "Log the request too."
    CEILING = (
        "The lowest bid seems to win, as in a tender. Only `inspect` runs on such a log.",
        "If the highest bid wins, pass `--winner highest`.",
    )
    CURRENCY_DROPPED = "`--price-scale` may have changed the currency.", "Convert with `--rate`."

    # Reading a log
    TOTAL_ROW = "A row that sums the others was left out.", "None is needed."
    LOOKALIKE_KEYS = "Keys differ only in how they are encoded.", "Spell them alike."
    REJECTED_ROWS = "Bad rows were skipped.", "List them with `--rejects`."
    RUINED_IDS = "Auction ids look like `3.1066E+11`.", "Export the log again with the ids as text."
    SUSPECT_IDS = "An auction id is a word such as `NULL`.", "Leave its rows out with `--where`."
    REPEATED_AUCTIONS = "Ids repeat in a file with one row per auction.", "Remove any copies."
    SEVERAL_SALES = (
        "One auction id covers several sales, or several bids win an auction.",
        "Add the ad unit as an `--auction-col`.",
    )
    CASE_DIFFERS = "Keys differ only in case.", "If they are one key, spell them alike."
    NO_BIDS = "No auction has a bid.", "Check `--bid-col`."
    ONE_BID = "No auction has two bids.", "Check the id, bidder and second-bid columns."
    NOTHING_TRIMMED = "`--trim` is too small to drop an auction from any segment.", "Raise it."
    SPARK_UNUSED = "Spark options were given to the local engine.", "Add `--engine spark`."
    CENSORED = (
        "The log does not show bids under its floors, or the most that winners would have paid.",
        "Serve some traffic with no floor, or export each bidder's maximum.",
    )
    OWN_FLOORS = (
        "Each auction needs the higher of its reserve and its own floor, but the table holds only"
        " the reserve.",
        "Serve the table with `apply --floor-col`.",
    )
    FLOORS_NOT_RANDOM = (
        "Under `--random-floors`, the floors do not vary, or they move with the bids.",
        "Assign floors at random, log unsold auctions too, or leave the option out.",
    )

    # Intervals
    FEW_DAYS = "The log is too short to show how days differ.", "Give five days or more."
    HEAVY_TAIL = (
        "A few auctions hold much of the revenue, so the interval is wider.",
        "Use `--trim` to see the lift without them.",
    )

    # Fitting
    OUTLIER = (
        "A reserve sells at most 5 auctions, and at most a tenth of those that could sell. Or one"
        " bid is far above the others.",
        "If those bids are mistakes, leave them out with `--trim` or `--where`.",
    )
    OVERFIT = (
        "The lift on held-out auctions is clearly lower than on the fitted ones, and under half.",
        "Expect the held-out lift. Try fewer segments or a longer log, and drop `--pooling none`.",
    )
    DRIFT = (
        "Prices have changed lately: in a fit's held-out auctions, or in a live log's last days.",
        "Fit on a shorter window, and fit again often.",
    )
    UNTESTED = "The final table differs greatly from the one tested.", "Look for mistyped bids."
    NO_LIFT = "No gain over the baseline is shown.", "Keep the baseline, or use a longer log."
    NO_HOLDOUT = "The log is too small to hold auctions out.", "Use a longer log."
    THIN_SEGMENTS = (
        "Some reserves are based on too few auctions (in a fit, under 30).",
        "Leave out `--pooling none`, or use fewer segments or a longer log.",
    )
    NO_INTERVAL = "A row has too few auctions for an interval.", "Do not rely on its reserve."
    OVER_MAX_CHANGE = "Other limits moved a reserve by more than `--max-change`.", "Check them."
    PREVIOUS_NOT_BEATEN = "The new table does not clearly beat the one in use.", "Keep the old one."
    PREVIOUS_MOVED = (
        "Some reserves in use lie outside this run's limits, and were moved inside them.",
        "None is needed.",
    )
    TIME_LIMIT = "The eager search stopped early.", "For a repeatable table, raise `--time-limit`."
    LP_FAILED = "The linear program could not be solved.", "None: other methods gave the table."
    CORRELATED_BIDS = "Bids in one auction move together.", "Add a `--by`, or use eager reserves."
    BEHIND_SINGLE_RESERVE = "Myerson's auction earns less than one reserve.", "Use `compare`."
    NO_REPLAY = "The log has only the top two bids.", "To replay this rule, give every bid."

    # Reserves from features
    NO_FEATURE_LIFT = "The features are not shown to beat one reserve.", "Use `optimize-single`."
    METHODS_DIFFER = (
        "Only one of the saved model and the held-out fit is a single reserve.",
        "Set `--method`, so that the held-out figures describe the model.",
    )
    LEAKAGE = "A feature seems to reveal the top or second bid.", "Leave that feature out."
    FEWER_CLUSTERS = "The model has fewer clusters than you asked for.", "Lower `--clusters`."
    NO_TREES = "LightGBM could not be loaded.", "Install the system's OpenMP runtime."

    # Using a table or model
    NO_MATCH = "The input matches no row of the table except `*` rows.", "Check how keys are spelt."
    MISSPELT_KEYS = "An unused table key looks like an unmatched input key.", "Spell them alike."
    UNMATCHED_ROWS = "Input rows match no table row, and got a reserve of 0.", "Add a `*` row."
    IGNORED_COLUMNS = "A column right of `reserve` was ignored.", "If it is a key, move it left."
    ESCAPED_KEYS = (
        "Cells that a spreadsheet would run as formulas got a leading `'` in the CSV.",
        "For other programs, write Parquet or JSON.",
    )
    RENAMED_COLUMN = "An input column was renamed to make way for reserves.", "Set `--reserve-col`."
    UNSEEN_LEVELS = "Many rows have a category new to the model.", "Check spelling, or fit again."
    PRICE_SCALE = "The model was fitted with another `--price-scale`.", "Pass the same one."
    HOLDOUT_UNCHECKED = "The table may have been fitted on held-out auctions.", "Use a later log."

    # Planning a test
    ROLLOUT_DIP = "A test on some bidders can show a false loss.", "Split the test by auction."
    NO_ROLLOUT = "A rollout by bidder needs a table and bidder names.", "Split the test by auction."
    VACUOUS_BOUND = "The worst-case bound is too loose to be useful.", "Give a log to measure on."
    SEGMENTS_LEFT_OUT = "Only the largest segments got a learning curve.", "Raise `--max-segments`."
    NO_BREAK_EVEN = "A reserve fitted on `--length` auctions gains nothing.", "Raise `--length`."

    # First price
    ASSUMED_RESPONSE = (
        "The floors rely on a guess at how bidders react to them, and may lose money.",
        "Use them only to start `tune-fpa`.",
    )
    UNUSED_OPTIONS = "An option has no effect with this algorithm or response.", "Leave it out."
    HELD_BY_MAX_CHANGE = (
        "A reserve cannot move, as the next allowed price is further off than `--max-change`.",
        "Raise it, or use a finer `--tick` or `--ladder`.",
    )
    NO_UNSOLD = (
        "The log has only sales, or lacks the auctions with no bid, so floors look too good.",
        "Log unsold auctions too.",
    )
    UNMATCHED_FLOORS = (
        "Some logged floors are not those of the table or its experiment arms.",
        "Check that the table is deployed, and give each run of the tuner only its own period.",
    )
    COARSE_FLOORS = "The low and high test floors round to the same price.", "Pass `--tick 0.01`."
    ROUNDED_BIDS = "Bids rounded to just under their floor count as sales.", "Pass `--tick`."
    BIDS_UNDER_FLOOR = (
        "Many bids lie just under their floor, and count as unsold.",
        "If they are rounded winning bids, pass the log's rounding step as `--tick`.",
    )
    UNEVEN_ARMS = "The arms missed their planned shares.", "Check that every auction is logged."
    LATE_LOG = "Auctions ran under an earlier round's floors.", "Check that new ones are deployed."
    MIXED_ROUNDS = (
        "The log mixes several rounds without labelling them, so the running total leaves it out.",
        "Export with `--model-version '{arm}-{round}'`, and log that name.",
    )
    SPILLOVER = (
        "Revenue falls even in the control arm as the floors rise, so buyers may be leaving.",
        "Keep running the tuner, which goes back to the starting floors to find the cause.",
    )
    NO_VALUES = "Earlier logs had a value for unsold auctions, but not this.", "Pass `--value-col`."
    REPEATED_LOG = "The tuner has seen this log before, so no floor moved.", "Give the next log."
    ALREADY_STARTED = "The state already holds an experiment.", "To restart, use a new `--state`."
    TOO_MANY_SEGMENTS = "The tuner is full, so new segments use `*`.", "Raise `--max-segments`."

    # Live floors
    LOSING = (
        "The floors earn less than the control: overall, lately, or in some segments.",
        "Fit again on the latest auctions, or roll back. `tune-fpa` rolls back by itself.",
    )
    TOO_LATE = (
        "Auctions arrived for a day that the ledger has closed, and were not added.",
        "Deliver each log within 35 days.",
    )
    STRAY_DAY = (
        "Auctions are dated far from the rest of the log, and were set aside.",
        "Check the clock of whatever wrote them.",
    )
    STALE_LOG = "The log is old.", "Check that new logs still arrive."
    NO_CONTROL = (
        "No random share of the traffic ran without the floors, or the log does not show which.",
        "Serve a control arm, and log each auction's arm.",
    )
    NO_FLOORS = (
        "Over a tenth of the latest auctions ran with no floors and in no arm.",
        "Check that the floors file can be fetched, and arrives in time.",
    )
    NO_ARMS = (
        "The log shows neither arms nor floors, so the tuner moved no floor.",
        "Serve its table, and log each auction's arm.",
    )
    JOB_HELD = (
        "The nightly job is paused, rolled back or edited by hand, and makes no new tables.",
        "Run `reservekit job resume` when it may set the floors again.",
    )
    JOB_FILES = (
        "The nightly job took in a hand edit of its floors, or replaced its Makefile.",
        "Check that it did what you meant.",
    )

    # Prebid floors
    SECOND_PRICE_TABLE = "A second-price table does not suit Prebid's auctions.", "Use `tune-fpa`."
    PAGE_FUNCTION = (
        "The floors use a custom field, and Prebid.js rejects them unless the page defines it.",
        "Add it to `floors.additionalSchemaFields`.",
    )
    UNMATCHED_VALUES = "Rules have values that Prebid never sends.", "Spell them as it does."
    NOT_CPM = "Floors round to 0 or pass 1,000, so they may not be CPM.", "Pass `--price-scale`."
    OTHER_CURRENCY = "Reserves were used in another currency, unconverted.", "Fit with `--rate`."
    ARM_SHARES = "Rounding moved an arm's share by over half a point.", "Use whole percentages."
    ARM_LABELS = "`tune-fpa` would misread a model version.", "Use `{arm}-{round}`."
    MIXED_ARMS = (
        "The server picks an arm for each bidder, so one auction mixes arms.",
        "Run the experiment in Prebid.js or in Prebid Server for Go.",
    )
    SEVERAL_GROUPS = (
        "A floors file has several model groups, and only the one with most weight was used.",
        "To use another, give a file with only that one.",
    )
    UNUSABLE_KEY = "Rules with keys that Prebid cannot match were dropped.", "Rename those keys."
    CASE_COLLISION = "Rules that differ only in case were merged.", "Spell them alike in the log."
    OVER_LIMIT = "Rules over the target's size limits were dropped.", "Raise any that you can."

    def __init__(self, meaning: str, remedy: str) -> None:
        self.meaning, self.remedy = meaning, remedy

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


FORMER_CODES: dict[str, Code | None] = dict.fromkeys(
    ["guessed-encoding", "reused-ids", "shared-units"]
)
"""Warning codes that were removed, each with its replacement, or None if nothing replaced it.

`--mute` and `--fail-on` still accept these codes.
"""


def current_codes(codes: Iterable[str]) -> list[str]:
    """Replace each warning code that was removed by its successor, if it has one."""
    return [str(FORMER_CODES.get(code) or code) for code in codes]


@dataclass(frozen=True)
class Notice:
    """One warning: a stable `code` for programs, and a `message` about this run for people."""

    code: Code
    message: str
