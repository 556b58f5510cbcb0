"""Loading the table, model or Prebid floors file that an option names, and reading a log for it.

Prebid has its own names for fields and ignores case, so a floors file's keys are matched to the
spelling of the log.
"""

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from reservekit.artifacts.prebid.floors import FloorsRead, may_be_floors, read_floors
from reservekit.artifacts.saved.envelope import damaged
from reservekit.artifacts.saved.models import load_model
from reservekit.artifacts.write.spreadsheet_escape import unescape
from reservekit.core.arrays import without_name
from reservekit.core.errors import InputError, MissingColumnError, UsageError, quoted, require
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.result import Reserves, Result
from reservekit.jobs.steps.inputs import one_file
from reservekit.logs.columns.guesses import SeveralFloorsError, is_named_as_a_floor
from reservekit.logs.formats.frames import as_polars, is_frame, not_readable
from reservekit.logs.look import Logs
from reservekit.logs.options import AUTO, LogOptions
from reservekit.logs.parse.column_names import AD_UNIT, SLOT, folded
from reservekit.logs.reader import Reading, read_log
from reservekit.logs.reserve_tables import TableFile, read_table
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.files import LogFile
from reservekit.market.log import require_one_currency
from reservekit.market.policies.policy import ON_TOP_NOTES, Needs, OnTop, Policy
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.unmatched_keys import MisspeltKeys

_NOTHING = Needs()
# The start of a table in JSON Lines, whose first object has a key such as "reserve" or "floor".
_TABLE_RECORD = rb'[^\n{]*\{[^\n{\[]*"(?:reserve|floor(?!s|Min|Provider))\w*"\s*:'


@dataclass(frozen=True)
class Loaded:
    """A reserve table or model that was loaded, with the other facts that its file holds.

    `document` is a model's JSON. `from_prebid` marks a Prebid floors file, and `skipped` is how
    often each of its arms is served with no floor. `on_top` names a column of logged floors that
    the reserves must not undercut when served. `is_binding` marks a table of contracted minimums.
    """

    name: str
    policy: Policy
    currency: str | None
    notices: tuple[Notice, ...] = ()
    document: bytes | Mapping[str, object] | None = None
    from_prebid: bool = False
    skipped: Mapping[str | None, float] | None = None
    on_top: OnTop | None = None
    states_mechanism: bool = False
    is_binding: bool = False

    def table(self, needed_by: str) -> ReserveTable:
        """Return the table. If this is a model, raise an error that `needed_by` needs a table."""
        if (table := self.policy.table) is None:
            raise UsageError(f"{needed_by} takes a reserve table, and {self.name} is a model")
        return table

    def require_currency(self, logged: str | None) -> None:
        require_one_currency(self.name, self.currency, logged)

    def for_log(self, reading: Reading) -> "Loaded":
        """Check that the reserves suit a log, and match Prebid keys to its letter case."""
        self.require_currency(reading.currency)
        require(
            reading.log.random_floors is None or self.policy.mechanism != "myerson",
            f"--random-floors is for floors, and {self.name} is Myerson's auction",
            "Replay it on the auctions with no floor, as in --where 'floor = 0'.",
        )
        loaded = self.in_letter_case_of([*reading.log.names.segments, reading.log.names.bidders])
        # A contracted minimum with a misspelt key would be ignored without a word.
        misspelt = MisspeltKeys.in_log(reading.log, loaded.policy) if self.is_binding else None
        if slips := misspelt and misspelt.notice(self.name):
            raise InputError(
                slips.message.rstrip("."), "If they do differ, add a row for the log's key too."
            )
        return loaded

    def in_letter_case_of(self, columns: Iterable[pl.Series]) -> "Loaded":
        """Copy each Prebid rule for every capitalisation of its key that `columns` contain."""
        if not self.from_prebid:
            return self
        table = self.table(self.name)
        frame = table.frame
        for column in (column for column in columns if column.name in table.keys):
            spelt = without_name(column).unique().sort()
            known = pl.DataFrame({"lower": spelt.str.to_lowercase(), "spelt": spelt})
            own = without_name(frame.get_column(column.name))
            rows = pl.DataFrame({"own": own, "lower": own.str.to_lowercase()}).with_row_index()
            rows = rows.join(known, on="lower", how="left", maintain_order="left_right")
            keys = rows["spelt"].fill_null(rows["own"]).alias(column.name)
            frame = pl.DataFrame([keys if c.name == keys.name else c for c in frame[rows["index"]]])
        return replace(self, policy=replace(table, frame=frame))

    @contextmanager
    def explaining_missing_columns(self, by: Sequence[str] = ()) -> Iterator[None]:
        """If a log lacks a column that only these reserves need, make the error say so."""
        try:
            yield
        except MissingColumnError as error:
            needs, column = self.policy.needs, error.column
            if column in by or column not in (*needs.by, *(each.name for each in needs.features)):
                raise
            why = self._why_needed(column)
            raise MissingColumnError(error.cause, why, column, error.near) from None

    def _why_needed(self, column: str) -> str:
        if self.policy.table is None:
            return f"The reserves of {self.name} depend on that column."
        if self.from_prebid:
            return (
                f"{self.name} has floors by that field. If the log calls it by a usual name, such "
                "as slot, pass that with --by. Otherwise rename the field in a copy of the file."
            )
        return (
            f"In {self.name}, {quoted(column)} is read as a key. If it is only a note, remove it "
            "or move it right of the reserve, with the keys on the left. If it holds bidders, name "
            "it 'bidder'."
        )

    def spelt_as(self, by: Sequence[str]) -> "Loaded":
        """Rename key columns to the names in `by` that match them but for case or spacing."""
        if (table := self.policy.table) is None:
            return self
        spelling = {folded(name): name for name in by if name not in table.frame.columns}
        renamed = {key: spelling.pop(folded(key), key) for key in table.needs.by if key not in by}
        table = replace(table, frame=table.frame.rename(renamed))
        if self.from_prebid:
            table = replace(table, frame=table.frame.rename(columns_for(table.needs.by, by)))
        return replace(self, policy=table)


def load_reserves(
    reserves: Reserves,
    options: LogOptions,
    mechanism: str | None = None,
    *,
    assumed: str | None = "eager",
    arms: bool = False,
    bids: bool = True,
) -> Loaded:
    """Load a table, model or floors file from a path, a frame, parsed JSON or a `Result`.

    `mechanism` (such as lazy or eager) overrides the table's, and `assumed` is the default for a
    table by bidder. A table with several arms is refused unless `arms` is true. Set `bids` if the
    reserves will be replayed, to be warned of a model fitted under another `--price-scale`.
    """
    if isinstance(reserves, Result):
        reserves = reserves.table if reserves.model is None else reserves.model

    def model(document: bytes | Mapping[str, object], name: str) -> Loaded:
        is_worth_a_look = not isinstance(document, bytes) or may_be_floors(document)
        if is_worth_a_look and (floors := read_floors(document, name)):
            return _floors_as_table(floors, name, mechanism, arms)
        require(mechanism is None, f"--mechanism applies to tables, and {name} is a model")
        loaded = Loaded(name, *load_model(document, name), document=document)
        loaded = replace(loaded, on_top=_model_on_top(document, name))
        return loaded if arms else _at_scale(loaded, options.price_scale, bids)

    if isinstance(reserves, Mapping):
        return model(reserves, "the model" if "format" in reserves else "the document")
    source: LogFile | pl.DataFrame
    limit = Budget.of(options.memory_limit, options.temp_dir).saved_file
    if isinstance(reserves, str | os.PathLike):
        source = one_file(reserves, options.temp_dir, limit)
        if (document := _model_bytes(source)) is not None:
            return model(document, source.name)
    elif is_frame(reserves):
        source = as_polars(reserves, "the table")
    else:
        raise not_readable(reserves, "a table")
    read = read_table(source, options.decimal_mark, limit, unescape)
    table = _with_mechanism(read, mechanism, assumed)
    if not arms and table.frame.height > (table.key_frame.n_unique() if table.keys else 1):
        raise InputError(
            f"{read.name} has several arms for a key, so it gives no one reserve",
            "Keep the rows of one arm. export-prebid takes the arms as they are.",
        )
    notices: tuple[Notice, ...] = ()
    if read.ignored:
        message = (
            f"In {read.name}, {', '.join(map(quoted, read.ignored))} stands right of the reserve "
            "and was not used as a key. If it is one, move it to the left."
        )
        notices = (Notice(Code.IGNORED_COLUMNS, message),)
    loaded = Loaded(read.name, table, read.currency, notices, on_top=read.on_top)
    return replace(loaded, states_mechanism=read.mechanism is not None)


def _model_on_top(document: bytes | Mapping[str, object], name: str) -> OnTop | None:
    """Return the column of logged floors that a saved model must not undercut, if it has one."""
    if isinstance(document, bytes):
        document = json.loads(document) if b'"on_top_of"' in document else {}
    try:
        return OnTop.of(*(str(dict(document).get(key, "")) for key in ON_TOP_NOTES))
    except ValueError as error:
        raise damaged(name, str(error)) from None


def _floors_as_table(floors: FloorsRead, name: str, mechanism: str | None, arms: bool) -> Loaded:
    """Convert a floors file to a table. Floors by bidder are eager, as Prebid applies them."""
    frame, notices = floors.frame, floors.notices
    if "arm" in frame.columns and not arms:
        heaviest = frame.row(int(frame["share"].arg_max() or 0), named=True)
        frame = frame.filter(frame["arm"] == heaviest["arm"])
        frame = frame.drop("arm", "share", "round", strict=False)
        message = (
            f"{name} has several model groups. Only the heaviest was used: "
            f"{quoted(heaviest['arm'])}, with {heaviest['share']:.0%} of the traffic."
        )
        notices += (Notice(Code.SEVERAL_GROUPS, message),)
    read = TableFile(name, frame, None, (), floors.currency)
    table = _with_mechanism(read, mechanism, "eager")
    return Loaded(name, table, floors.currency, notices, from_prebid=True, skipped=floors.skipped)


def _model_bytes(file: LogFile) -> bytes | None:
    """The file's content if it is one JSON object, such as a model, and None if it is a table."""
    with file.open() as handle:
        start = handle.read(4096)
        is_object = start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        is_record = re.match(_TABLE_RECORD, start, re.IGNORECASE)
        if is_object and (b"reservekit-" in start or may_be_floors(start) or not is_record):
            return start + handle.read()
    return None


def _at_scale(loaded: Loaded, scale: float, bids: bool) -> Loaded:
    """Check a model's `--price-scale`. A mismatch is an error if it takes prices as features."""
    policy = loaded.policy
    if policy.price_scale is None or math.isclose(policy.price_scale, scale):
        return loaded
    fitted = f"--price-scale {policy.price_scale:.12g}"
    cause = f"{loaded.name} was fitted with {fitted}, and this run has {scale:.12g}"
    if prices := [each.name for each in policy.needs.features if each.kind == "price"]:
        raise UsageError(
            cause,
            f"Pass {fitted}, with column {quoted(prices[0])} and any bids in the "
            "units of the fitted log. For other units, fit the model again.",
        )
    if not bids:
        return loaded
    message = (
        f"The model's prices may not be in the units of these bids: {cause}. Unless this log is "
        f"written in other units than the fitted one, pass {fitted}."
    )
    return replace(loaded, notices=(Notice(Code.PRICE_SCALE, message),))


def _with_mechanism(read: TableFile, given: str | None, assumed: str | None) -> ReserveTable:
    """Build a reserve table. Its mechanism is `given`, or else the file's, or else `assumed`."""
    personalised = "bidder" in read.frame.columns
    mechanism = given or read.mechanism or (assumed if personalised else "single")
    if mechanism is None or (personalised and mechanism == "single"):
        raise UsageError(
            f"{read.name} has a reserve for each bidder, and does not say when it applies",
            "Pass --mechanism eager if bids are filtered before the winner is chosen, or "
            "--mechanism lazy if only the winner is checked.",
        )
    return ReserveTable(
        read.frame.with_columns(mechanism=pl.lit(mechanism)), mechanism, read.currency
    )


_SLOT = (*SLOT, *AD_UNIT, "ad_unit_code")
_SITE = ("site", "domain", "site_domain", "host", "hostname")
_COLUMNS = {
    "adUnitCode": _SLOT,
    "gptSlot": _SLOT,
    "domain": _SITE,
    "siteDomain": _SITE,
    "pubDomain": ("publisher", "publisher_domain"),
    "mediaType": ("format", "ad_format", "media"),
    "size": ("ad_size",),
    "deviceType": ("device", "device_category"),
    "country": ("geo", "geo_country"),
}
"""For each Prebid field, the names that logs commonly give to its column."""


def columns_for(fields: Iterable[str], by: Sequence[str]) -> dict[str, str]:
    """Map each Prebid field to the column of `by` that means the same, as `size` to `ad_size`."""
    fields = list(fields)
    free, found = [name for name in by if name not in fields], {}
    for field in (field for field in fields if field not in by):
        usual = set(map(folded, _COLUMNS.get(field, ())))
        if len(names := [name for name in free if folded(name) in usual]) == 1:
            found[field] = names[0]
            free.remove(names[0])
    return found


def read_for_replay(
    reserves: Sequence[Loaded],
    logs: Logs,
    options: LogOptions,
    needs: Needs = _NOTHING,
    prefer_all_bids: bool = False,
    either_kind: bool = False,
) -> Reading:
    """Read a log, with every column that is needed to replay these reserves.

    If they depend on different columns of logged floors, the last in the list decides.
    """
    with ExitStack() as stack:
        for each in reserves:
            needs |= each.policy.needs
            stack.enter_context(each.explaining_missing_columns(options.by))
        read = partial(read_log, logs, either_kind=either_kind, prefer_all_bids=prefer_all_bids)
        return read_with_own_floors(reserves[::-1], options, partial(read, needs=needs))


def read_with_own_floors(
    reserves: Sequence[Loaded | None], options: LogOptions, read: Callable[[LogOptions], Reading]
) -> Reading:
    """Read a log, with the column of logged floors that these reserves must not undercut.

    `--floor-col` overrides that column. If the log lacks it, any other floor column is used.
    """
    named = [(each.name, each.on_top) for each in reserves if each and each.on_top]
    if not named or options.floor_col not in (None, AUTO):
        return read(options)
    name, on_top = named[0]
    column = on_top.column
    try:
        # A column that is found is read as the fit read it: in its own units, and bid by bid.
        if is_named_as_a_floor(column):
            with suppress(SeveralFloorsError):
                if folded((found := read(options)).facts.floor_column or "") == folded(column):
                    return found
        return read(options.changed(floor_col=column))
    except MissingColumnError as error:
        if error.column != column:
            raise
    if not (reading := read(options)).facts.has_floors:
        raise InputError(
            f"{name} goes on top of each auction's own floor in {quoted(column)}, and the log has "
            "no such column",
            "Name the log's floors with --floor-col COL, or pass --floor-col none if its auctions "
            "had none.",
        )
    return reading
