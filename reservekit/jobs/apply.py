"""The job `apply`, which gives each row of a file its reserve."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.saved.envelope import Document
from reservekit.core.arrays import Floats
from reservekit.core.errors import InputError, ModelTableError, UsageError, quoted
from reservekit.core.progress import announce
from reservekit.core.reports.files import ApplyReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import ApplyOptions
from reservekit.jobs.result import Result, Stream
from reservekit.jobs.steps.currency import currencies_in, unconverted_notice
from reservekit.jobs.steps.load_reserves import Loaded, in_lower_case, load_reserves
from reservekit.logs.options import AUTO, NONE, LogOptions
from reservekit.logs.records import FloorsWanted, RecordReader
from reservekit.logs.rows.stats import ReadStats
from reservekit.market.policies.policy import OnTop, Policy, RowPricer
from reservekit.measure.diagnostics.unmatched_keys import MisspeltKeys, UnseenLevels

_NOT_MYERSON = (
    "apply takes neither the model nor the curves of optimize-myerson. Replay the model with "
    "evaluate, or fit reserves by bidder with optimize-eager-lp or optimize-lazy and apply those."
)


@job(ApplyOptions)
def apply(options: ApplyOptions) -> Result:
    """Give each row of a file or frame the reserve that it meets.

    It is the reserve that `evaluate` uses, and 0 where no row of a table matches. The rows need the
    keys or features of the reserves, and no bids. Where the reserves go on top of each auction's
    own floor, the rows need that column too, and get the greater of the two.

    Returns
    -------
    Result
        `table` has the input's rows, in order and as they were, with the reserve as a last column.
        An input column that already has that name is kept, with `input_` before its name.

        `report["output"]` counts the rows, those that took a fallback and those that matched
        nothing.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> table = pl.DataFrame({"slot": ["top", "*"], "reserve": [2.0, 0.5]})
    >>> rows = pl.DataFrame({"slot": ["top", "side"]})
    >>> reservekit.apply(rows, table).table.rows()
    [('top', 2.0), ('side', 0.5)]
    """
    return _applied(options).collect()


@job(ApplyOptions)
def apply_batches(options: ApplyOptions) -> Stream:
    """`apply`, a batch at a time, for files of any size.

    Returns
    -------
    Stream
        `batches` yields the rows of `apply` as polars frames. Call `report()` after the last of
        them.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> table = pl.DataFrame({"slot": ["top", "*"], "reserve": [2.0, 0.5]})
    >>> stream = reservekit.apply_batches(pl.DataFrame({"slot": ["top", "side"]}), table)
    >>> [batch["reserve"].to_list() for batch in stream.batches]
    [[2.0, 0.5]]
    >>> stream.report()["output"]["fallback_rows"]
    1
    """
    return _applied(options)


def _applied(options: ApplyOptions) -> Stream:
    log_options = LogOptions.within(options).changed(floor_col=NONE)
    reserve_col = options.reserve_col
    loaded, price = _applicable(options, log_options)
    policy = loaded.policy
    with loaded.naming_its_columns():
        reader = RecordReader.open(
            options.logs, log_options, policy.needs, _floors(options, loaded)
        )
    kept_as = _free_name(reserve_col, reader.schema)
    counts, misspelt = _Counts(UnseenLevels.none(policy)), MisspeltKeys.of(policy)

    def with_reserves(rows: pl.DataFrame, reserve: Floats) -> pl.DataFrame:
        columns = [each.alias(kept_as) if each.name == reserve_col else each for each in rows]
        return pl.DataFrame([*columns, pl.Series(reserve_col, reserve, pl.Float64)])

    def batches() -> Iterator[pl.DataFrame]:
        for records in reader:
            announce("Applying", records.done)
            counts.census.add(records.stats)
            if count := records.rows.height:
                keys = records.keys
                keys = in_lower_case(keys, keys.columns) if loaded.from_prebid else keys
                reserve, fallback, unmatched = price(keys, records.key_of, records.features)
                if records.floors is not None:
                    counts.raised += int(np.count_nonzero(records.floors > reserve))
                    reserve = np.fmax(reserve, records.floors)
                counts.rows += count
                counts.fallback += int(fallback.sum())
                counts.unmatched += unmatched
                counts.unseen = counts.unseen.plus(records.features)
                misspelt.see(keys)
                if loaded.currency is not None:
                    counts.currencies |= currencies_in(records.rows)
                yield with_reserves(records.rows, reserve)
        if counts.rows == 0:
            yield with_reserves(pl.DataFrame(schema=reader.schema), np.zeros(0))

    def report() -> Document:
        notices = [
            *loaded.notices,
            *counts.notices(policy),
            misspelt.notice(loaded.name),
            unconverted_notice(loaded.name, loaded.currency, counts.currencies),
            *counts.unseen.notices("rows"),
            _renamed(reserve_col, kept_as) if kept_as != reserve_col else None,
        ]
        report: ApplyReport = {
            **heading("apply", {**options.values(), "reserves": loaded.name}, notices),
            "input": counts.census.section([file.source.name for file in reader.files]),
            "output": {
                "rows": counts.rows,
                "fallback_rows": counts.fallback,
                "unmatched_rows": counts.unmatched,
            },
            **counts.unseen.sections(),
        }
        if column := reader.floor_column:
            report["output"] |= {"floor_column": column, "own_floor_rows": counts.raised}
        return public_report(report)

    return Stream(batches(), report, lambda: {"rejects": counts.census.reject_table})


def _applicable(options: ApplyOptions, reading: LogOptions) -> tuple[Loaded, RowPricer]:
    try:
        # A bidder's reserve is the same whenever it is checked, so the table need not say when.
        loaded = load_reserves(options.reserves, reading, assumed="lazy", bids=False)
    except ModelTableError as error:
        # A table of curves is usually answered by its model, which apply cannot take either.
        if error.command == "optimize-myerson":
            raise InputError(error.cause, _NOT_MYERSON) from None
        raise
    if loaded.from_prebid:
        table = loaded.table("apply")
        loaded = replace(
            loaded, policy=replace(table, frame=in_lower_case(table.frame, table.keys))
        )
    if (price := loaded.policy.row_pricer) is None:
        raise UsageError(
            f"{loaded.name} ranks bids as well as setting reserves, so no one column describes it",
            _NOT_MYERSON,
        )
    return loaded, price


def _floors(options: ApplyOptions, loaded: Loaded) -> FloorsWanted | None:
    """How to read each row's own floor, in the same units as the fit read the log's, or None."""
    asked, marked = options.floor_col, loaded.on_top
    if asked == NONE or not (asked or marked):
        return None
    own = marked or OnTop(AUTO, loaded.policy.price_scale or 1.0)
    reading = LogOptions(
        price_scale=options.price_scale if "price_scale" in options.given else own.scale,
        to_currency=next(iter(own.rates), loaded.currency),
        rate=own.rates,
    )
    remedy = None if asked == AUTO else "Check --floor-col."
    if marked and asked in (None, AUTO):
        remedy = (
            f"{loaded.name} earns what was claimed only on top of each row's own floor. Name those "
            "with --floor-col COL, or pass --floor-col none if your server keeps to them itself."
        )
    return FloorsWanted(asked or own.column, reading, remedy, own.column)


def _free_name(name: str, taken: pl.Schema) -> str:
    while name in taken:
        name = f"input_{name}"
    return name


def _renamed(name: str, kept_as: str) -> Notice:
    return Notice(
        Code.RENAMED_COLUMN,
        f"The input has a column {quoted(name)}, which is kept as {quoted(kept_as)}. To leave its "
        "name alone, give the new column another with --reserve-col.",
    )


@dataclass
class _Counts:
    unseen: UnseenLevels
    census: ReadStats = field(default_factory=ReadStats)
    currencies: set[str] = field(default_factory=set)
    rows: int = 0
    fallback: int = 0
    unmatched: int = 0
    raised: int = 0

    def notices(self, policy: Policy) -> Iterator[Notice]:
        if self.census.rejected_rows:
            name, line, cause = self.census.rejects[0]
            yield Notice(
                Code.REJECTED_ROWS,
                f"Left out {self.census.rejected_rows:,} of {self.census.rows:,} rows as bad, so "
                f"they have no reserve. The first is {name}, line {line}: {cause}.",
            )
        if policy.has_exact_rows and self.fallback == self.rows > 0:
            yield Notice(
                Code.NO_MATCH,
                "No row of the input has a row of its own in the table. Keys are compared as "
                "text: check their spelling, case and leading zeros.",
            )
        elif self.unmatched:
            yield Notice(
                Code.UNMATCHED_ROWS,
                f"{self.unmatched:,} of {self.rows:,} rows match nothing in the table, and got a "
                "reserve of 0. A table row whose keys are all * would cover them.",
            )
