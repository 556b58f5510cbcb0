"""`apply`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import Report, build_report
from reservekit.core.arrays import Flags, Floats
from reservekit.core.errors import InputError, UsageError, quoted, require
from reservekit.core.progress import announce
from reservekit.core.warnings import Notice
from reservekit.jobs.options.signature import RowKeywords, options_from, settings_of
from reservekit.jobs.result import Result, Stream
from reservekit.jobs.steps.load_reserves import Loaded, Reserves, load_reserves
from reservekit.logs.formats.detect import Logs
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.census import Census
from reservekit.logs.records import RecordReader, Records
from reservekit.market.policies.contextual import ContextualPolicy
from reservekit.market.policies.matching import NO_ROW, match_rows
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.misspelt_keys import MisspeltKeys
from reservekit.measure.diagnostics.unseen_levels import UnseenLevels

_NOT_MYERSON = (
    "apply takes neither the model nor the curves of optimize-myerson. Replay the model with "
    "evaluate, or fit reserves by bidder with optimize-eager-lp or optimize-lazy and apply those."
)


def apply(
    logs: Logs,
    reserves: Reserves,
    *,
    reserve_col: str = "reserve",
    **options: Unpack[RowKeywords],
) -> Result:
    """The input's rows, in order and as they were, with the reserve of each as a last column.

    It is the reserve that `evaluate` uses, and 0 where no row of a table matches. An input
    column that already has the name is kept, with `input_` before its name.
    """
    return apply_batches(logs, reserves, reserve_col=reserve_col, **options).collect()


def apply_batches(
    logs: Logs,
    reserves: Reserves,
    *,
    reserve_col: str = "reserve",
    **options: Unpack[RowKeywords],
) -> Stream:
    """`apply`, a batch at a time, for input of any size."""
    log_options = options_from(LogOptions, options)
    for name in options:
        require(name in RowKeywords.__annotations__, f"apply has no option {name!r}")
    require(reserve_col != "", "--reserve-col needs a name")
    loaded, policy = _applicable(reserves, log_options)
    with loaded.naming_its_columns():
        reader = RecordReader.open(logs, log_options, policy.needs)
    kept_as = _free_name(reserve_col, reader.schema)
    counts, misspelt = _Counts(UnseenLevels.none(policy)), MisspeltKeys.of(policy)

    def with_reserves(rows: pl.DataFrame, reserve: Floats) -> pl.DataFrame:
        columns = [each.alias(kept_as) if each.name == reserve_col else each for each in rows]
        return pl.DataFrame([*columns, pl.Series(reserve_col, reserve, pl.Float64)])

    def batches() -> Iterator[pl.DataFrame]:
        for records in reader:
            announce("Applying", records.done)
            counts.census.add(records.census)
            if records.rows.height:
                reserve, fallback, unmatched = _priced(policy, records)
                counts.rows += len(reserve)
                counts.fallback += int(fallback.sum())
                counts.unmatched += unmatched
                counts.unseen = counts.unseen.plus(records.features)
                misspelt.see(records.keys)
                yield with_reserves(records.rows, reserve)
        if counts.rows == 0:
            yield with_reserves(pl.DataFrame(schema=reader.schema), np.zeros(0))

    def report() -> Report:
        read = settings_of(log_options)
        settings = {name: read[name] for name in RowKeywords.__annotations__}
        return build_report(
            "apply",
            {**settings, "reserves": loaded.name, "reserve_col": reserve_col},
            counts.sections([file.source.name for file in reader.files]),
            counts.unseen.sections(),
            notices=[
                *loaded.notices,
                *counts.notices(policy),
                misspelt.notice(loaded.name),
                *counts.unseen.notices("rows"),
                _renamed(reserve_col, kept_as) if kept_as != reserve_col else None,
            ],
        )

    return Stream(batches(), report, lambda: {"rejects": counts.census.reject_table})


def _applicable(
    reserves: Reserves, options: LogOptions
) -> tuple[Loaded, ReserveTable | ContextualPolicy]:
    try:
        # A bidder's reserve is the same whenever it is checked, so the table need not say when.
        loaded = load_reserves(reserves, options, assumed="lazy", bids=False)
    except InputError as error:
        # A table of curves is usually answered by its model, which apply cannot take either.
        if "optimize-myerson --model" in error.remedy:
            raise InputError(error.cause, _NOT_MYERSON) from None
        raise
    if not isinstance(loaded.policy, ReserveTable | ContextualPolicy):
        raise UsageError(
            f"{loaded.name} ranks bids as well as setting reserves, so no one column describes it",
            _NOT_MYERSON,
        )
    return loaded, loaded.policy


def _priced(policy: ReserveTable | ContextualPolicy, records: Records) -> tuple[Floats, Flags, int]:
    """Each row's reserve, whether it is a fallback, and how many rows match nothing at all."""
    if isinstance(policy, ContextualPolicy):
        prediction = policy.predictor(records.features)
        return policy.reserves_for(records.keys, prediction), np.isnan(prediction), 0
    row = match_rows(policy.key_frame, records.keys, records.rows.height)
    reserve, fallback = np.append(policy.reserves, 0.0), np.append(policy.is_fallback, True)
    return reserve[row], fallback[row], int((row == NO_ROW).sum())


def _free_name(name: str, taken: pl.Schema) -> str:
    while name in taken:
        name = f"input_{name}"
    return name


def _renamed(name: str, kept_as: str) -> Notice:
    return Notice(
        "renamed-column",
        f"The input has a column {quoted(name)}, which is kept as {quoted(kept_as)}. To leave its "
        "name alone, give the new column another with --reserve-col.",
    )


@dataclass
class _Counts:
    unseen: UnseenLevels
    census: Census = field(default_factory=Census)
    rows: int = 0
    fallback: int = 0
    unmatched: int = 0

    def sections(self, files: list[str]) -> Report:
        return {
            "input": {
                "files": files,
                "rows": self.census.rows,
                "rejected_rows": self.census.rejected_rows,
                "filtered_rows": self.census.filtered_rows,
            },
            "output": {
                "rows": self.rows,
                "fallback_rows": self.fallback,
                "unmatched_rows": self.unmatched,
            },
        }

    def notices(self, policy: ReserveTable | ContextualPolicy) -> Iterator[Notice]:
        if self.census.rejected_rows:
            name, line, cause = self.census.rejects[0]
            yield Notice(
                "rejected-rows",
                f"Left out {self.census.rejected_rows:,} of {self.census.rows:,} rows as bad, so "
                f"they have no reserve. The first is {name}, line {line}: {cause}.",
            )
        keyed = isinstance(policy, ReserveTable) and not policy.is_fallback.all()
        if keyed and self.fallback == self.rows > 0:
            yield Notice(
                "no-match",
                "No row of the input has a row of its own in the table. Keys are compared as "
                "text: check their spelling, case and leading zeros.",
            )
        elif self.unmatched:
            yield Notice(
                "unmatched-rows",
                f"{self.unmatched:,} of {self.rows:,} rows match nothing in the table, and got a "
                "reserve of 0. A table row whose keys are all * would cover them.",
            )
