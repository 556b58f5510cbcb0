"""Chooses a nightly job's settings from a sample log: paths, price step and current floors."""

import glob
import math
import os
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import polars as pl

from reservekit.artifacts.prebid.targets import TARGETS
from reservekit.core.arrays import Floats, run_lengths, run_starts
from reservekit.core.buckets.urls import is_url
from reservekit.core.errors import quoted, require
from reservekit.logs.columns.layout import has_one_off_values
from reservekit.logs.look import Logs, paths_in_log
from reservekit.logs.parse.column_names import folded
from reservekit.logs.reader import Reading
from reservekit.logs.stores.files import Child
from reservekit.logs.stores.search import TABLE_PREFIX, FileSearch, catalog_table, local_files
from reservekit.market.auctions import ANY, UNNAMED, Auctions
from reservekit.market.calendar import Calendar
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally, tally_log
from reservekit.measure.diagnostics.assumptions import floors_follow_bids
from reservekit.measure.sampling import sorted_sample

_WRITTEN = ("floors.csv", "floors.json", "arms.csv", "report.json", "monitor.json", "before.csv")
_TICKS_IN_A_TOP_BID = 25
_MOST_SERVED_FLOORS = 12


def nightly_logs(logs: Logs, folder: Path, engine: str) -> tuple[list[str], list[str]]:
    """Return the absolute paths or globs of the nightly job's logs, and notes for the user."""
    if isinstance(table := catalog_table(logs, engine), str):
        return [f"{TABLE_PREFIX}{table}"], []
    names = [os.fspath(each) for each in paths_in_log(logs) or ()]
    require(
        bool(names) and all(_is_rereadable(name) for name in names),
        "init needs the place where the logs will arrive, which a pipe or a frame is not",
        "Name their folder.",
    )
    paths = [
        absolute_path(name)
        if is_url(name) or os.path.lexists(name)
        else os.path.normpath(Path(glob.escape(str(Path.cwd()))) / name)
        for name in names
    ]
    for path in paths:
        is_inside = Path(path).is_dir() and folder.resolve().is_relative_to(Path(path).resolve())
        matches = any(fnmatch(str(folder / name), path) for name in _WRITTEN)
        require(
            not is_inside and (os.path.lexists(path) or not matches),
            f"the job's own files in {folder} would be read as part of the log {path}",
            "Give --dir a folder of its own.",
        )
    if not all(map(_is_one_file, paths)):
        return paths, []
    if len(paths) > 1 and not any(map(is_url, paths)) and (pattern := _pattern_of(paths, folder)):
        return [pattern], [f"The job reads {pattern}, so that it finds later files too."]
    return paths, [
        "The job reads only the files that you named, so replace them each night. For a rolling "
        "window over several nights, set logs in reservekit.toml to their folder."
    ]


def absolute_path(name: str) -> str:
    """Make a path absolute without resolving links, so a link to the latest log keeps working."""
    return name if is_url(name) else os.path.abspath(name)  # noqa: PTH100


def _is_one_file(name: str) -> bool:
    if not is_url(name):
        return Path(name).is_file()
    return FileSearch().folders_of(name).matches(name) == [Child(name, is_folder=False)]


def _is_rereadable(name: str) -> bool:
    """Test whether a log can be read every night, which standard input or a pipe cannot."""
    path = Path(name)
    return name != "-" and (path.is_file() or path.is_dir() or not path.exists())


def _pattern_of(paths: Sequence[str], folder: Path) -> str | None:
    """Return the glob that a shell probably expanded into exactly these files, or None."""
    first = Path(paths[0])
    pattern = str(Path(glob.escape(str(first.parent))) / f"*{glob.escape(first.suffix)}")
    return pattern if first.parent != folder and set(local_files(pattern)) == set(paths) else None


def tick_for(log: AuctionLog) -> float:
    """Choose the step for floors: a power of ten, well under the median top bid, often a cent."""
    tops = sorted_sample(log, lambda batch: batch.top)
    require(bool((tops := tops[tops > 0]).size), "no auction has a bid", "Check --bid-col.")
    power = math.floor(math.log10(float(np.median(tops)) / _TICKS_IN_A_TOP_BID))
    is_in_cents = power < -2 and np.allclose(tops * 100, np.rint(tops * 100), rtol=0, atol=1e-4)
    # Cents are the usual step, unless prices run to thousands.
    return float(f"1e{-2 if is_in_cents or -2 <= power < 1 else max(power, -12)}")


def has_own_floors(reading: Reading, is_marked: bool) -> bool:
    """Whether a second-price log has floors set auction by auction, like sellers' opening bids.

    The nightly job must keep such floors. They show by rising with the bids within a segment, or by
    taking more values than an experiment would. `is_marked` means the current table declares them.
    """
    if reading.log.first_price or not reading.plan.has_floors:
        return False
    if is_marked or reading.plan.has_arms:
        return is_marked
    return _takes_many_values(reading.log) or floors_follow_bids(reading.log)


def _takes_many_values(log: AuctionLog) -> bool:
    """Test whether most auctions with a bid are in segments that had many floors in one day."""
    tally = _floors_with_bids(log, log.calendar if log.has_times else None)
    starts = run_starts(tally.group)
    is_many = run_lengths(starts, len(tally.group)) > _MOST_SERVED_FLOORS
    return bool(2 * np.add.reduceat(tally.tops, starts)[is_many].sum() > tally.tops.sum())


def _floors_with_bids(log: AuctionLog, calendar: Calendar | None) -> Tally:
    """Count the auctions with a bid by floor and segment, and by day if given a `calendar`."""

    def floors(batch: Auctions) -> Tally:
        group, has_bid = batch.segment.astype(np.int64), (batch.top > 0).astype(np.float64)
        group = group * len(calendar) + calendar.day(batch) if calendar else group
        return Tally.of(group, batch.floor, has_bid, has_bid)

    return tally_log(log, floors)


def floors_in(reading: Reading, are_replaced: bool) -> ReserveTable:
    """Infer the floors in use, as each segment's median logged floor among auctions with a bid.

    If `are_replaced` is false, the logged floors will stay in force, so the table has only zeros.
    """
    log, count = reading.log, reading.log.names.segment_count
    floors = np.zeros(count + 1)
    if reading.plan.has_floors and are_replaced:
        tally = _floors_with_bids(log, None)
        floors = np.append(_medians(tally, count), _medians(tally.regrouped(tally.group * 0), 1))
    own = np.arange(count if log.names.by else 0)
    rows = np.append(own[log.names.may_have_row(own) & (floors[own] != floors[-1])], UNNAMED)
    frame = pl.DataFrame([*log.names.keys(rows), pl.Series("reserve", floors[rows])])
    return ReserveTable(frame, "single").sorted()


def _medians(tally: Tally, count: int) -> Floats:
    medians, below = np.zeros(count), np.cumsum(tally.tops)
    starts = run_starts(tally.group)
    halves = below[starts] - tally.tops[starts] + np.add.reduceat(tally.tops, starts) / 2
    medians[tally.group[starts]] = tally.price[np.maximum(np.searchsorted(below, halves), starts)]
    return medians


def why_no_rule_matches(reading: Reading, mapped: Sequence[str], target: str) -> str | None:
    """Explain why Prebid could never match floors to one of the segment columns, or return None.

    `mapped` has the `--field` options, each of which maps a column to a Prebid field.
    """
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
