"""What `init` must settle before it writes a job: the kind of auction, and keys that can match."""

from collections.abc import Sequence

from reservekit.core.errors import InputError, quoted, shell_line
from reservekit.exporters.prebid.targets import TARGETS
from reservekit.jobs.options.live import InitOptions
from reservekit.jobs.steps.load_reserves import Loaded
from reservekit.logs.columns.layout import has_one_off_values
from reservekit.logs.doubts import missing_bids
from reservekit.logs.meaning import sample_top_bids
from reservekit.logs.next_steps import log_arguments, offered_segments
from reservekit.logs.options import AuctionType
from reservekit.logs.parse.column_names import folded
from reservekit.logs.reader import Reading, read_log
from reservekit.market.auctions import ANY

# Spark's settings may hold secrets.
_NOT_REPEATED = ("logs", "spark_conf", "spark_master")


def kind_of(previous: Loaded | None) -> AuctionType:
    """Floors in use that are Prebid's, or first price, speak for a log that does not say."""
    is_first = previous and (previous.from_prebid or previous.policy.mechanism == "first-price")
    return "first-price" if is_first else "second-price"


def require_auction_type(options: InitOptions, reading: Reading) -> None:
    """The two kinds get different jobs, and either loses money on the other's auctions."""
    if reading.log.first_price:
        return
    lacking = missing_bids(
        reading.plan, reading.census, reading.log, reading.rule, sample_top_bids(reading.log)
    )
    if reading.rule.stated:
        if lacking:
            raise lacking.error
        return
    first, second = (
        _again(options, "auction_type", ["--auction-type", kind])
        for kind in ("first-price", "second-price")
    )
    if_second = f"no job can be fitted yet: {lacking.cause}." if lacking else f"run `{second}`."
    raise InputError(
        "the log does not show what the winner of an auction pays, and each kind needs its own job",
        f"If it pays its own bid, as on most ad exchanges, run `{first}`. If it pays the second "
        f"bid or the floor, {if_second}",
    )


def passes_unaided(options: InitOptions, reading: Reading) -> bool:
    """Whether a second-price fit would take the log without `--auction-type`."""
    unaided = reading.plan.options.changed(auction_type="auto")
    try:
        return read_log(options.logs, unaided).unfit is None
    except InputError:
        return False


def why_no_rule_matches(reading: Reading, mapped: Sequence[str], target: str) -> str | None:
    """The cause, if one key would leave the export no rule of use. `mapped` is its `--field`."""
    host, plan = TARGETS[target], reading.plan
    fields = {folded(field): field for field in host.fields}
    fields |= {folded(pair.rpartition("=")[0]): pair.rpartition("=")[2] for pair in mapped}
    for keys, column in zip(reading.log.names.segments, plan.layout.by, strict=False):
        field, name = fields.get(folded(keys.name), keys.name), quoted(keys.name)
        if not any(key not in ("", ANY) and host.can_send(field, key) for key in keys.unique()):
            return (
                f"no auction has one value of {name} that {host.name} could look up, so every rule "
                "would be dropped"
            )
        if has_one_off_values(plan.files[0].source, plan.layout, column):
            return (
                f"the values of {name}, such as {quoted(keys.max())}, are made up for each page "
                "view, so no rule for them would ever match again"
            )
    return None


def other_segments(options: InitOptions, reading: Reading) -> str:
    """The remedy for a key that is of no use."""
    offered = [name for name in offered_segments(reading.plan) if name not in reading.log.names.by]
    lines = [_again(options, "by", ["--by", name]) for name in offered[:2]]
    if not lines:
        return "Leave that column out of --by, or log one whose values come again, such as gptSlot."
    return f"Run {' or '.join(f'`{line}`' for line in lines)}."


def _again(options: InitOptions, changed: str, words: Sequence[str]) -> str:
    given = options.words(name for name in options.given if name not in (*_NOT_REPEATED, changed))
    return shell_line(["reservekit", "init", *log_arguments(options.logs), *given, *words])
