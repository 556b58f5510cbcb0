"""Warnings, and the one registry of their codes. The manual's table is made from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum


class Code(Enum):
    """What each warning means, and what to do. Users see `NO_LIFT` as `no-lift`."""

    # What a log means
    FIRST_PRICE_LOG = (
        "Winners pay their bids, so a replay cannot show a lift.",
        "Use `optimize-fpa` and `tune-fpa`.",
    )
    SECOND_PRICE_LOG = "A first-price command got a second-price log.", "Use `optimize-single`."
    BID_STATUS = (
        "A column of statuses has values whose meaning is not known.",
        "Say which with `--eligible`.",
    )
    NO_REQUEST = "Prebid Server logged responses with no request.", "Log the request too."
    CEILING = (
        "The lowest bid seems to win, as in a tender. Only `inspect` goes on.",
        "If the highest bid wins, pass `--winner highest`.",
    )
    CURRENCY_DROPPED = "`--price-scale` may have changed the currency.", "Convert with `--rate`."

    # Reading a log
    TOTAL_ROW = "A row that sums the others was left out.", "None is needed."
    LOOKALIKE_KEYS = "Keys differ only in how they are encoded.", "Spell them alike."
    REJECTED_ROWS = "Bad rows were skipped.", "List them with `--rejects`."
    RUINED_IDS = "Auction ids look like `3.1066E+11`.", "Export the log again with the ids as text."
    SUSPECT_IDS = "An auction id is a word such as `NULL`.", "Leave its rows out with `--where`."
    REPEATED_AUCTIONS = "Keys repeat in a file with one row an auction.", "Remove any copies."
    SEVERAL_SALES = (
        "The key that you named covers several sales, or several bids win an auction.",
        "Add the ad unit as an `--auction-col`.",
    )
    CASE_DIFFERS = "Keys differ only in case.", "If they are one key, spell them alike."
    NO_BIDS = "No auction has a bid.", "Check `--bid-col`."
    ONE_BID = "No auction has two bids.", "Check the columns of keys, bidders and second bids."
    NOTHING_TRIMMED = "`--trim` rounds down to no auction in every segment.", "Raise it."
    SPARK_UNUSED = "Spark options were given to the local engine.", "Add `--engine spark`."
    CENSORED = (
        "The log hides bids: those under its floors, or the winners' maxima.",
        "Serve some traffic with no floor, or export each bidder's maximum.",
    )
    OWN_FLOORS = (
        "Reserves go on top of each auction's own floor, and a table does not say so.",
        "Serve them with `apply --floor-col`.",
    )
    FLOORS_NOT_RANDOM = (
        "Under `--random-floors`, the floors do not vary, or they move with the bids.",
        "Serve them by a coin toss, log unsold auctions too, or leave the option out.",
    )

    # Intervals
    FEW_DAYS = "The log is too short to show how days differ.", "Give five days or more."
    HEAVY_TAIL = (
        "A few auctions hold much of the revenue, so the interval is wider.",
        "See the lift without them with `--trim`.",
    )

    # Fitting
    OUTLIER = (
        "A reserve sells at most 5 auctions, and at most a tenth of those it could. Or a bid is "
        "far above its peers.",
        "If those bids are mistakes, leave them out with `--trim` or `--where`.",
    )
    OVERFIT = (
        "The held-out lift is under half the fitted one, and its interval is under the fitted one.",
        "Expect the held-out figure. Try fewer segments or a longer log, and no `--pooling none`.",
    )
    DRIFT = (
        "Prices have moved: before the held-out auctions of a fit, or on the last days of a live "
        "log.",
        "Fit on a shorter window, and fit again often.",
    )
    UNTESTED = "The table is far from the fit that the holdout tested.", "Look for mistyped bids."
    NO_LIFT = "No gain over the baseline is shown.", "Keep the baseline, or use a longer log."
    NO_HOLDOUT = "The log is too small to hold auctions out.", "Use a longer log."
    THIN_SEGMENTS = (
        "Some rows rest on too few auctions: in a fit, under 30.",
        "Leave out `--pooling none`, or use fewer segments or a longer log.",
    )
    NO_INTERVAL = "A row has too few auctions for an interval.", "Do not rely on its reserve."
    OVER_MAX_CHANGE = "Other limits move a reserve past `--max-change`.", "Check those limits."
    PREVIOUS_NOT_BEATEN = "The table in use is not clearly beaten.", "Keep it."
    PREVIOUS_MOVED = (
        "The table in use breaks a bound or a minimum, and was moved to it.",
        "None is needed.",
    )
    TIME_LIMIT = "The eager search stopped early.", "For a repeatable table, raise `--time-limit`."
    LP_FAILED = "HiGHS could not solve the LP.", "None is needed: other methods gave the table."
    CORRELATED_BIDS = "Bids in one auction move together.", "Add a `--by`, or use eager reserves."
    BEHIND_SINGLE_RESERVE = "Myerson's auction earns less than one reserve.", "Use `compare`."
    NO_REPLAY = "The log has only the top two bids.", "To replay this rule, give every bid."

    # Reserves from features
    NO_FEATURE_LIFT = "The features are not shown to beat one reserve.", "Use `optimize-single`."
    METHODS_DIFFER = (
        "Only one of the saved model and the held-out fit is a single reserve.",
        "Set `--method`, so that the held-out figures describe the model.",
    )
    LEAKAGE = "A feature gives the top or second bid away.", "Leave that feature out."
    FEWER_CLUSTERS = "The model has fewer clusters than was asked.", "Lower `--clusters`."
    NO_TREES = "LightGBM could not be loaded.", "Install the system's OpenMP runtime."

    # Using a table or model
    NO_MATCH = "No auction met a row of its own in the table.", "Check how the keys are spelt."
    MISSPELT_KEYS = "An unused row looks like a key that met a fallback.", "Spell the two alike."
    UNMATCHED_ROWS = "Some rows match nothing, and got a reserve of 0.", "Add a row of `*` keys."
    IGNORED_COLUMNS = "A column right of `reserve` was not used as a key.", "Move any key left."
    ESCAPED_KEYS = "Keys got a leading `'` in CSV.", "For other programs, write Parquet or JSON."
    RENAMED_COLUMN = "The input already has the new column's name.", "Set `--reserve-col`."
    UNSEEN_LEVELS = "Many rows have a level unknown to the model.", "Check spelling, or fit again."
    PRICE_SCALE = "The model was fitted with another `--price-scale`.", "Pass the same one."
    HOLDOUT_UNCHECKED = "The table may have seen the held-out auctions.", "Use a later log."

    # Planning a test
    ROLLOUT_DIP = "A test on some bidders can show a false loss.", "Split the test by auction."
    NO_ROLLOUT = "A model, or a log with no names, has no rollout.", "Use the split by auction."
    VACUOUS_BOUND = "The bound is no less than the highest value.", "Use a log's learning curve."
    SEGMENTS_LEFT_OUT = "Only the largest segments have a curve.", "Raise `--max-segments`."
    NO_BREAK_EVEN = "A fitted reserve does not pay within the sequences.", "Raise `--length`."

    # First price
    ASSUMED_RESPONSE = (
        "The floors rest on an assumed response of bidders, and may lose money on real ones.",
        "Use them only to start `tune-fpa`.",
    )
    UNUSED_OPTIONS = "The algorithm or response does not read an option.", "Leave it out."
    HELD_BY_MAX_CHANGE = "No tick or rung is within `--max-change`.", "Raise it, or use more rungs."
    NO_UNSOLD = (
        "The log has only sales, or lacks the auctions with no bid, so floors look too good.",
        "Log unsold auctions too.",
    )
    UNMATCHED_FLOORS = (
        "Auctions ran under floors that are not those of the table or its arms.",
        "Check that the table is deployed, and give each run of the tuner only its own period.",
    )
    COARSE_FLOORS = "Rounding makes two probes alike, so they cannot step.", "Pass `--tick 0.01`."
    ROUNDED_BIDS = "Bids just under their floor count as sales at it.", "Pass the log's `--tick`."
    BIDS_UNDER_FLOOR = (
        "Bids crowd just under their floor, and count as unsold.",
        "If they were rounded, reserves go astray: pass the log's step as `--tick`.",
    )
    UNEVEN_ARMS = "The arms are not of their shares' sizes.", "Check that none loses auctions."
    LATE_LOG = "Auctions were served by an earlier round.", "Check that new floors are deployed."
    MIXED_ROUNDS = (
        "The log mixes rounds that it does not name, so it is left out of the running total.",
        "Export with `--model-version '{arm}-{round}'`, and log that name.",
    )
    SPILLOVER = (
        "The control arm's own revenue falls as the floors rise.",
        "Keep running the tuner, which finds the cause at the starting floors.",
    )
    NO_VALUES = (
        "Earlier logs said what unsold auctions earn, and this does not.",
        "Pass `--value-col`.",
    )
    REPEATED_LOG = "The log was learned from already, so no step is taken.", "Give the next log."
    ALREADY_STARTED = "The state exists, so nothing starts.", "To restart, name a new `--state`."
    TOO_MANY_SEGMENTS = "New segments keep the fallback.", "Raise `--max-segments`."

    # Live floors
    LOSING = (
        "The floors earn less than the control: in all, lately, or in some segments.",
        "Fit again on the latest auctions, or roll back. `tune-fpa` goes back by itself.",
    )
    STALE_LOG = "The log is old.", "Check that new logs still arrive."
    NO_CONTROL = (
        "Nothing ran without the floors at random, or the log does not show what did.",
        "Serve a control arm, and log each auction's arm.",
    )
    NO_ARMS = (
        "The log has no arms and no floors, so the tuner took no step.",
        "Serve its table, and log each auction's arm.",
    )

    # Prebid floors
    SECOND_PRICE_TABLE = "Prebid is first price, and this table is not.", "Use `tune-fpa`."
    PAGE_FUNCTION = "The page must define a field.", "Add it to `floors.additionalSchemaFields`."
    UNMATCHED_VALUES = "Rules have values that Prebid never sends.", "Spell them as it does."
    NOT_CPM = "Floors round down to 0 or pass 1,000.", "Pass `--price-scale`."
    OTHER_CURRENCY = (
        "Reserves went, unconverted, under another currency.",
        "Convert with `--rate` in the fit.",
    )
    ARM_SHARES = "An arm's weight is off by over half a point.", "Use whole percentages."
    ARM_LABELS = "`tune-fpa` would misread a model version.", "Use `{arm}-{round}`."
    MIXED_ARMS = (
        "The server draws an arm for each bidder.",
        "Run the experiment in Prebid.js or Go.",
    )
    SEVERAL_GROUPS = (
        "A floors file has several model groups, and only the heaviest was used.",
        "To use another, give a file with only that one.",
    )
    UNUSABLE_KEY = "Rules with keys that Prebid cannot match were dropped.", "Rename those keys."
    CASE_COLLISION = "Rules that differ only in case were merged.", "Spell them alike in the log."
    OVER_LIMIT = "Rules past the target's limits were dropped.", "Raise them if your host has."

    def __init__(self, meaning: str, remedy: str) -> None:
        self.meaning, self.remedy = meaning, remedy

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


FORMER_CODES: dict[str, Code | None] = dict.fromkeys(
    ["guessed-encoding", "reused-ids", "shared-units"]
)
"""Codes that no warning has any more, each with its successor, or None if the default is mended.

`--mute` and `--fail-on` still take them.
"""


def current_codes(codes: Iterable[str]) -> list[str]:
    """Replace each warning code that was removed by its successor, if it has one."""
    return [str(FORMER_CODES.get(code) or code) for code in codes]


@dataclass(frozen=True)
class Notice:
    """One warning: a stable `code` for programs, and a `message` about this run for people."""

    code: Code
    message: str
