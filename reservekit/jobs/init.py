"""The `init` command, which makes the config and the Makefile of a nightly job."""

import io
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import polars as pl

from reservekit.artifacts.prebid.targets import TARGETS
from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.saved.tables import write_table
from reservekit.artifacts.write.atomic import check_writable
from reservekit.core.buckets.urls import is_url
from reservekit.core.errors import InputError, quoted, require, shell_line, shell_word
from reservekit.core.redaction import without_credentials
from reservekit.core.reports.live import InitReport
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import InitOptions
from reservekit.jobs.result import Result
from reservekit.jobs.steps.currency import with_currency
from reservekit.jobs.steps.inputs import url_that_reads
from reservekit.jobs.steps.load_reserves import (
    Loaded,
    columns_for,
    load_reserves,
    read_with_own_floors,
)
from reservekit.jobs.steps.own_floors import OwnFloors, logged_floors
from reservekit.jobs.steps.serving import load_minimums
from reservekit.live.job import choices, texts
from reservekit.logs.doubts import missing_bids
from reservekit.logs.meaning import sample_top_bids
from reservekit.logs.next_steps import log_arguments, offered_segments
from reservekit.logs.options import AUTO, AuctionType, DailyLogOptions, FullLogOptions
from reservekit.logs.parse.column_names import folded
from reservekit.logs.reader import Reading, read_log
from reservekit.market.limits import Limits
from reservekit.market.log import is_currency
from reservekit.market.policies.policy import OnTop
from reservekit.market.policies.table import ReserveTable

# Spark's settings may hold secrets, and the job sets its own segments and period.
_NOT_COPIED = ("by", "since", "until", "spark_conf")
_NOT_REPEATED = ("logs", "spark_conf", "spark_master")
_NOT_PREBID = ("ad-manager", "xandr")


@job(InitOptions)
def init(options: InitOptions) -> Result:
    """Make the Makefile and config of a nightly job that updates floors from a log.

    The log must be a path or URL, since the job will look there each night. The command writes the
    files to `dir`, and this function only returns them.

    Returns
    -------
    Result
        `table` has the name of each `file` and its `content`. `report["job"]` has the cron line,
        and says what the ad server must serve and log.

    Examples
    --------
    >>> import tempfile
    >>> import reservekit
    >>> with tempfile.TemporaryDirectory() as logs:
    ...     reservekit.generate(auctions=500).table.write_parquet(f"{logs}/monday.parquet")
    ...     job = reservekit.init(logs, by="slot", dir="job", auction_type="second-price")
    >>> sorted(job.table["file"])
    ['Makefile', 'before.csv', 'overrides.csv', 'reservekit.toml']
    """
    require(
        not is_url(options.dir or ""),
        "--dir must be on a disk, where make can run and the job's state can be locked",
        "Name a local folder, and send the floors to the bucket with "
        f"--publish {shell_word(str(options.dir))}.",
    )
    folder = Path(choices.absolute_path(options.dir or "."))
    is_printable = str(folder).isprintable()
    require(is_printable, f"--dir cannot be {quoted(folder)}", "cron could not run it.")
    logs, notes = choices.nightly_logs(options.logs, folder, options.engine)
    publish = _place_to_publish(options.publish, logs)
    if any(map(is_url, [*logs, publish or ""])):
        notes.append(texts.CREDENTIALS)
    if _holds_a_token(options.spark_master):
        notes.append(texts.SPARK_TOKEN)
    reading, previous = _read(options)
    log, tick = reading.log, choices.tick_for(reading.log)
    _require_auction_type(options, reading)
    load_minimums(options.min_reserves, reading.plan.options, Limits(tick=tick))
    is_marked = previous is not None and previous.on_top is not None
    own_floors = logged_floors(reading) if choices.has_own_floors(reading, is_marked) else None
    before = _floors_in_use(reading, previous, own_floors)
    settings, export = _reading_settings(options, reading), _export(options, reading)
    files = texts.job_files(
        {
            "first_price": log.first_price,
            "logs": logs,
            "reading": settings,
            "time_col": settings["time-col"],
            "tick": tick,
            "min_reserves": _path_of(options.min_reserves),
            "own_floors": own_floors is not None,
            "export": export,
            "publish": publish,
            "published": texts.files_to_publish(reading, export is not None),
        },
        log.names.by,
        "floors.csv" if log.first_price else "arms.csv",
    )
    mechanism = pl.lit("first-price" if log.first_price else "single")
    frame = with_currency(before.frame.with_columns(mechanism=mechanism), reading.currency)
    write_table([OwnFloors(own_floors).table(frame)], "before.csv", stream := io.BytesIO())
    files["before.csv"] = stream.getvalue().decode()
    from_log = previous is None and bool(before.reserves.any())
    report: InitReport = {
        **heading("init", options.values(), reading.notices),
        "input": reading.summary,
        "job": {
            "dir": str(folder),
            "auction_type": reading.rule.kind,
            "files": list(files),
            "serve": f"{publish or str(folder).rstrip('/')}/{texts.file_to_serve(reading)}",
            "cron": texts.cron_line(folder),
            "to_log": texts.to_log(reading, own_floors),
            "notes": [*texts.notes_on(reading, from_log, export, own_floors), *notes],
        },
    }
    table = pl.DataFrame({"file": list(files), "content": list(files.values())})
    return Result(table, public_report(report), frames={"rejects": reading.rejects})


def _read(options: InitOptions) -> tuple[Reading, Loaded | None]:
    """Read the log and `--previous`. With no segments from that or `--by`, pick a likely column."""
    asked, given = DailyLogOptions.within(options), options.previous
    previous = None if given is None else load_reserves(given, asked)
    # If the log does not show its auction type, the floors in use suggest it.
    is_first = previous and (previous.from_prebid or previous.policy.mechanism == "first-price")
    kind: AuctionType = "first-price" if is_first else "second-price"
    read = partial(read_log, options.logs, assumed=kind, either_kind=True)
    reading = read_with_own_floors([previous], asked, read)
    asked = asked.changed(floor_col=reading.plan.options.floor_col)
    offered = offered_segments(reading.plan)
    by = list(options.by) or offered[:1]
    if previous is not None:
        previous = previous.spelt_as([*options.by, *offered])
        table = previous.table("init --previous")
        require(
            not table.personalised, f"{previous.name} has floors by bidder, and the job has none"
        )
        by = list(dict.fromkeys([*options.by, *table.keys])) or by
    if by != list(options.by):
        with previous.explaining_missing_columns(options.by) if previous else nullcontext():
            reading = read(asked.changed(by=by))
    return reading, previous


def _floors_in_use(
    reading: Reading, previous: Loaded | None, own_floors: OnTop | None
) -> ReserveTable:
    """Return the floors now in use as a table, from `--previous` or else from the log."""
    if previous is None:
        return choices.floors_in(reading, are_replaced=own_floors is None)
    table = previous.for_log(reading).table("init --previous")
    return replace(table, frame=pl.DataFrame([*table.key_frame, table.frame["reserve"]]))


def _reading_settings(options: InitOptions, reading: Reading) -> dict[str, object]:
    """Return the log options for the nightly config: the user's, and guesses that are fixed now."""
    settings: dict[str, object] = {
        name: [f"{c}={x}" for c, x in value.items()] if isinstance(value, Mapping) else value
        for name, value in options.given.items()
        if name in (*FullLogOptions.declared, "seller_value") and name not in _NOT_COPIED
    }
    settings["floor_col"] = reading.plan.options.floor_col or AUTO
    settings.setdefault("time_col", AUTO)
    # A second-price job must notice a log that turns first price, so that kind is pinned only
    # where a fit would stop without it.
    if reading.log.first_price:
        settings["auction_type"] = "first-price"
    elif "auction_type" in settings and _passes_without_type(options, reading):
        del settings["auction_type"]
    if _holds_a_token(options.spark_master):
        del settings["spark_master"]
    if "temp_dir" in settings:
        settings["temp_dir"] = _path_of(settings["temp_dir"])
    if reading.log.first_price and is_currency(reading.currency):
        settings["to_currency"] = reading.currency
    return {name.replace("_", "-"): value for name, value in settings.items()}


def _holds_a_token(master: str | None) -> bool:
    return master is not None and without_credentials(master) != master


def _path_of(given: object) -> str | None:
    if given is None:
        return None
    require(isinstance(given, str), "init takes the path of a table, which the job will read")
    return choices.absolute_path(str(given))


def _export(options: InitOptions, reading: Reading) -> dict[str, object] | None:
    """Return the settings of the job's Prebid export, or None if the job needs no floors file."""
    preset = reading.summary["preset"]
    if not reading.log.first_price or preset in _NOT_PREBID:
        return None
    target = "go" if preset == "prebid-server" else "js"
    field, custom = _prebid_fields(reading.log.names.by, target)
    require(
        target == "js" or not custom,
        f"Prebid Server has no field for {quoted(custom[0] if custom else '')}",
        "Choose other --by columns.",
    )
    if cause := choices.why_no_rule_matches(reading, field, target):
        if not texts.is_prebid(reading):
            return None
        raise InputError(cause, _other_segments(options, reading))
    return {"target": target, "field": field, "custom": custom}


def _place_to_publish(given: str | None, logs: Sequence[str]) -> str | None:
    if given is None:
        return None
    place = choices.absolute_path(given).rstrip("/")
    for output in (f"{place}/{name}" for name in ("floors.csv", "floors.json", "arms.csv")):
        if is_url(place):
            log = url_that_reads(logs, output)
        else:
            log = next((p for p in logs if fnmatch(output, p) or output.startswith(f"{p}/")), None)
        require(
            log is None,
            f"{output} would be read as part of the log {log}",
            "Give --publish a place of its own.",
        )
    check_writable(f"{place}/floors.csv")
    return place


def _prebid_fields(by: Sequence[str], target: str) -> tuple[list[str], list[str]]:
    """Return the `--field` and `--custom-field` values that export these keys to Prebid."""
    known = TARGETS[target].fields
    others = [name for name in by if folded(name) not in set(map(folded, known))]
    free = [field for field in known if folded(field) not in set(map(folded, by))]
    found = columns_for(sorted(free, key=lambda field: field != "adUnitCode"), others)
    custom = [name for name in others if name not in found.values()]
    return [f"{column}={field}" for field, column in found.items()], custom


def _require_auction_type(options: InitOptions, reading: Reading) -> None:
    """Refuse a log that may be first or second price, since the wrong kind of job loses money."""
    if reading.log.first_price:
        return
    tops = sample_top_bids(reading.log)
    lacking = missing_bids(
        reading.facts, reading.options, reading.stats, reading.log, reading.rule, tops
    )
    if reading.rule.stated:
        if lacking:
            raise lacking.error
        return
    first, second = (
        _command_with(options, "auction_type", ["--auction-type", kind])
        for kind in ("first-price", "second-price")
    )
    if_second = f"no job can be fitted yet: {lacking.cause}." if lacking else f"run `{second}`."
    raise InputError(
        "the log does not show what the winner of an auction pays, and each kind needs its own job",
        f"If it pays its own bid, as on most ad exchanges, run `{first}`. If it pays the second "
        f"bid or the floor, {if_second}",
    )


def _passes_without_type(options: InitOptions, reading: Reading) -> bool:
    """Test whether a second-price fit would accept the log without `--auction-type`."""
    unaided = reading.plan.options.changed(auction_type="auto")
    try:
        return read_log(options.logs, unaided).unfit is None
    except InputError:
        return False


def _other_segments(options: InitOptions, reading: Reading) -> str:
    """Suggest other `--by` columns to a user whose choice Prebid could never match."""
    offered = [name for name in offered_segments(reading.plan) if name not in reading.log.names.by]
    lines = [_command_with(options, "by", ["--by", name]) for name in offered[:2]]
    if not lines:
        return "Leave that column out of --by, or log one whose values come again, such as gptSlot."
    return f"Run {' or '.join(f'`{line}`' for line in lines)}."


def _command_with(options: InitOptions, changed: str, words: Sequence[str]) -> str:
    """Rebuild the user's `init` command line, with `words` in place of the option `changed`."""
    given = options.words(name for name in options.given if name not in (*_NOT_REPEATED, changed))
    return shell_line(["reservekit", "init", *log_arguments(options.logs), *given, *words])
