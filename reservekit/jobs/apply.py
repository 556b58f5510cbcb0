"""The job `apply`, which gives each row of a file its reserve."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.saved.envelope import Document
from reservekit.core.arrays import Floats, without_name
from reservekit.core.errors import InputError, ModelTableError, UsageError, quoted
from reservekit.core.progress import announce
from reservekit.core.reports.files import ApplyReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import ApplyOptions
from reservekit.jobs.result import Result, Stream
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves
from reservekit.logs.options import AUTO, NONE, LogOptions
from reservekit.logs.parse.column_names import CURRENCY, folded
from reservekit.logs.records import OwnFloorRequest, RecordReader
from reservekit.logs.rows.stats import ReadStats
from reservekit.market.log import is_currency
from reservekit.market.policies.policy import OnTop, RowPricer
from reservekit.measure.diagnostics.unmatched_keys import MisspeltKeys, UnseenLevels

_NOT_MYERSON = (
    "apply takes neither the model nor the curves of optimize-myerson. Replay the model with "
    "evaluate, or fit reserves by bidder with optimize-eager-lp or optimize-lazy and apply those."
)


@job(ApplyOptions)
def apply(options: ApplyOptions) -> Result:
    """Give each row of a file or frame the reserve that a table or model sets for it.

    It is the reserve that `evaluate` uses, and 0 where no row of a table matches. The rows need the
    keys or features of the reserves, and no bids. If the reserves were fitted to rely on a column
    of existing floors, each row needs that column too, and gets the greater of floor and reserve.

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
    return _Pricing(options).stream().collect()


@job(ApplyOptions)
def apply_batches(options: ApplyOptions) -> Stream:
    """Give each row its reserve as `apply` does, but in batches, for files of any size.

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
    return _Pricing(options).stream()


class _Pricing:
    """Adds a reserve to each input row for `apply`, and keeps the counts for its report."""

    def __init__(self, options: ApplyOptions) -> None:
        log_options = LogOptions.within(options).changed(floor_col=NONE)
        self.options = options
        self.loaded, self.price = _applicable(options, log_options)
        policy, floors = self.loaded.policy, _floors(options, self.loaded)
        with self.loaded.explaining_missing_columns():
            self.reader = RecordReader.open(options.logs, log_options, policy.needs, floors)
        self.kept_as = options.reserve_col  # The name for an input column that has this one.
        while self.kept_as in self.reader.schema:
            self.kept_as = f"input_{self.kept_as}"
        self.unseen, self.misspelt = UnseenLevels.none(policy), MisspeltKeys.of(policy)
        self.stats, self.currencies = ReadStats(), set[str]()
        self.rows = self.fallback = self.unmatched = self.raised = 0

    def stream(self) -> Stream:
        return Stream(self._batches(), self._report, lambda: {"rejects": self.stats.reject_table})

    def _batches(self) -> Iterator[pl.DataFrame]:
        for records in self.reader:
            announce("Applying", records.done)
            self.stats.add(records.stats)
            if not records.rows.height:
                continue
            keys = records.keys
            keys = _in_lower_case(keys, keys.columns) if self.loaded.from_prebid else keys
            reserve, fallback, unmatched = self.price(keys, records.key_of, records.features)
            if records.floors is not None:
                self.raised += int(np.count_nonzero(records.floors > reserve))
                reserve = np.fmax(reserve, records.floors)
            self.rows += records.rows.height
            self.fallback += int(fallback.sum())
            self.unmatched += unmatched
            self.unseen = self.unseen.plus(records.features)
            self.misspelt.see(keys)
            if self.loaded.currency is not None:
                self.currencies |= _currencies_in(records.rows)
            yield self._with_reserves(records.rows, reserve)
        if self.rows == 0:
            yield self._with_reserves(pl.DataFrame(schema=self.reader.schema), np.zeros(0))

    def _with_reserves(self, rows: pl.DataFrame, reserve: Floats) -> pl.DataFrame:
        name = self.options.reserve_col
        columns = [each.alias(self.kept_as) if each.name == name else each for each in rows]
        return pl.DataFrame([*columns, pl.Series(name, reserve, pl.Float64)])

    def _report(self) -> Document:
        settings = {**self.options.values(), "reserves": self.loaded.name}
        report: ApplyReport = {
            **heading("apply", settings, self._notices()),
            "input": self.stats.section([file.source.name for file in self.reader.files]),
            "output": {
                "rows": self.rows,
                "fallback_rows": self.fallback,
                "unmatched_rows": self.unmatched,
            },
            **self.unseen.sections(),
        }
        if column := self.reader.floor_column:
            report["output"] |= {"floor_column": column, "own_floor_rows": self.raised}
        return public_report(report)

    def _notices(self) -> Iterator[Notice | None]:
        loaded, stats = self.loaded, self.stats
        yield from loaded.notices
        if stats.rejected_rows:
            name, line, cause = stats.rejects[0]
            yield Notice(
                Code.REJECTED_ROWS,
                f"Left out {stats.rejected_rows:,} of {stats.rows:,} rows as bad, so they have no "
                f"reserve. The first is {name}, line {line}: {cause}.",
            )
        if loaded.policy.has_exact_rows and self.fallback == self.rows > 0:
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
        yield self.misspelt.notice(loaded.name)
        if others := sorted(self.currencies - {loaded.currency}):
            yield Notice(
                Code.OTHER_CURRENCY,
                f"{loaded.name} is in {loaded.currency}, and some rows are in "
                f"{', '.join(others[:5])}. Every reserve was written in {loaded.currency}, "
                "unconverted.",
            )
        yield from self.unseen.notices("rows")
        if self.kept_as != (name := self.options.reserve_col):
            yield Notice(
                Code.RENAMED_COLUMN,
                f"The input has a column {quoted(name)}, which is kept as {quoted(self.kept_as)}. "
                "To leave its name alone, give the new column another with --reserve-col.",
            )


def _applicable(options: ApplyOptions, reading: LogOptions) -> tuple[Loaded, RowPricer]:
    """Load a policy, and a function that gives rows their reserves. Refuse Myerson's auction."""
    try:
        # A bidder's reserve is the same whenever it is checked, so the table need not say when.
        loaded = load_reserves(options.reserves, reading, assumed="lazy", bids=False)
    except ModelTableError as error:
        # The usual remedy is to pass the model instead, but apply cannot take that either.
        if error.command == "optimize-myerson":
            raise InputError(error.cause, _NOT_MYERSON) from None
        raise
    if loaded.from_prebid:
        table = loaded.table("apply")
        lowered = replace(table, frame=_in_lower_case(table.frame, table.keys))
        loaded = replace(loaded, policy=lowered)
    if (price := loaded.policy.row_pricer) is None:
        raise UsageError(
            f"{loaded.name} ranks bids as well as setting reserves, so no one column describes it",
            _NOT_MYERSON,
        )
    return loaded, price


def _floors(options: ApplyOptions, loaded: Loaded) -> OwnFloorRequest | None:
    """Say how to read the input's column of existing floors, or return None if it is not needed."""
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
    return OwnFloorRequest(asked or own.column, reading, remedy, own.column)


def _in_lower_case(frame: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame(
        [without_name(c).str.to_lowercase().alias(c.name) if c.name in keys else c for c in frame]
    )


def _currencies_in(rows: pl.DataFrame) -> set[str]:
    """The currency codes in the rows' currency column. With no such column, the set is empty."""
    names = set(map(folded, CURRENCY))
    column = next((each for each in rows if folded(each.name) in names), None)
    if column is None or column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return set()
    codes = without_name(column).unique().cast(pl.String).str.strip_chars().str.to_uppercase()
    return set(filter(is_currency, codes))
