"""Reads reserve tables, both those that reservekit writes and those that people write by hand."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.core.errors import InputError, ModelTableError, quoted
from reservekit.logs.columns.lookup import find_column, missing_column
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.decoding import (
    first_undecoded_row,
    has_undecoded_bytes,
    require_utf8_cells,
    require_utf8_names,
    with_stray_bytes_marked,
)
from reservekit.logs.formats.detect import open_file
from reservekit.logs.formats.frames import FrameSource
from reservekit.logs.formats.source import Request, Source
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import flatten, folded
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import NumberStyle, currency_code, decide_style
from reservekit.logs.rows.cell_reader import CellReader
from reservekit.logs.stores.files import LogFile
from reservekit.market.auctions import ANY
from reservekit.market.log import is_currency
from reservekit.market.policies.policy import ON_TOP_NOTES, OnTop
from reservekit.market.policies.table import MECHANISMS

_LEAST_BYTES_PER_CELL = 6
_RESERVE = [["reserve"], ["reserve_price", "floor", "floor_price"]]
_MODEL_TABLES = {
    ("prediction_from", "slope"): "cluster-reserves",
    ("marginal_revenue",): "optimize-myerson",
}
_SHAPE = "A table has its keys and a reserve column."
_STANDARD = ("bidder", "mechanism", "auctions", "arm", "share", "currency", *ON_TOP_NOTES)


@dataclass(frozen=True)
class TableFile:
    """The contents of a reserve table file, with its mechanism and currency if it states them."""

    name: str
    frame: pl.DataFrame  # The keys, then `reserve`, then any other columns.
    mechanism: str | None
    ignored: tuple[str, ...]  # Unused columns that the user may have meant as keys.
    currency: str | None
    on_top: OnTop | None = None


def read_table(
    table: LogFile | pl.DataFrame,
    decimal: str | None,
    limit: float,
    unescape: Callable[[pl.Series], pl.Series],
) -> TableFile:
    """Read and check a reserve table of at most `limit` bytes, once decompressed.

    `decimal` is only used if the table's own decimal mark is ambiguous. `unescape` undoes the
    quoting that keeps a spreadsheet from running a name or key as a formula.
    """
    if (source := _open(table, flatten(_RESERVE, [_STANDARD]))) is None:
        raise InputError(f"{getattr(table, 'name', '')} is empty", _SHAPE)
    for signature, command in _MODEL_TABLES.items():
        if set(signature) <= set(source.flat_columns):
            raise ModelTableError(
                f"{source.name} only describes a model, and cannot be applied",
                f"Pass the file that {command} --model saves.",
                command,
            )
    reserve = find_column(source, _RESERVE, "a header of `reserve`")
    if reserve is None:
        raise missing_column(source, "reserve", "A table has its keys and then a reserve column.")
    block = _read_whole(source, limit if isinstance(table, LogFile) else np.inf)
    if block is None:
        raise InputError(f"{source.name} has no rows", "Add a row with a reserve.")
    require_utf8_cells(block, [reserve], source.place, table=source.name)
    logged = block.frame.get_column(reserve)
    cells = CellReader(block, {reserve: _style(source, logged, decimal)})
    numbers = cells.amounts(logged, "reserve")
    cells.refuse(np.isnan(numbers.values), logged, "is no reserve", "Write 0 for none.")
    cells.stop_at_fault(source)

    plain = unescape if source.dialect["format"] == "csv" else lambda text: text
    names = dict(zip(source.flat_columns, plain(pl.Series(source.flat_columns)), strict=True))
    for name in _STANDARD:
        if (column := find_column(source, [[name]], f"a header of `{name}`")) is not None:
            is_key = name == "currency" and list(names).index(column) < list(names).index(reserve)
            names[column] = names[column] if is_key else name
    notes = _provenance_columns(names, reserve, block.frame)
    names |= notes
    known = {*_STANDARD, *notes.values()}
    keys, others = _split_columns(names, reserve, known)
    used = [*keys, *(other for other in others if names[other] in known)]
    require_utf8_names(used, source.name, table=source.name)
    require_utf8_cells(block, used, source.place, table=source.name)
    # Other columns that are not UTF-8 are dropped, so that they are never written out garbled.
    others = [c for c in others if not has_undecoded_bytes(c)]
    others = [c for c in others if first_undecoded_row(cells.column(c)) is None]
    texts = [*keys, *(c for c in others if names[c] in ON_TOP_NOTES)]
    columns = {c: plain(as_text(cells.column(c))) for c in texts}
    columns[reserve], names[reserve] = pl.Series(numbers.values), "reserve"
    order = [*keys, reserve, *others]
    frame = pl.DataFrame([columns.get(c, cells.column(c)).alias(names[c]) for c in order])
    frame = _without_repeats(source, frame, len(keys), block.lines)
    is_handwritten = "mechanism" not in frame.columns
    ignored = tuple(names[c] for c in others if is_handwritten and names[c] not in known)
    currency = _currency(source, frame, numbers.currencies)
    mechanism, on_top = _mechanism(source, frame), _own_floor_note(source, frame, len(keys))
    return TableFile(source.name, frame, mechanism, ignored, currency, on_top)


def read_prices_by_key(
    table: LogFile | pl.DataFrame,
    names: Sequence[Sequence[str]],
    notes: Sequence[str],
    limit: float,
    unescape: Callable[[pl.Series], pl.Series],
) -> pl.DataFrame:
    """Read a handwritten table of keys and optional prices, which may have no rows.

    `names` has the spellings of each price column, and the result uses the first. An empty price is
    NaN. Every other column that has a name is returned as text. The columns in `notes` may have
    bytes that are not UTF-8.
    """
    if (source := _open(table, flatten(names))) is None or not source.own_columns:
        return pl.DataFrame()
    if (block := _read_whole(source, limit)) is None:
        return pl.DataFrame()
    found = {find_column(source, [each], f"a header of `{each[0]}`"): each[0] for each in names}
    named = [name for at, name in enumerate(block.frame.columns, 1) if name != f"column {at}"]
    used = [name for name in named if folded(name) not in notes]
    require_utf8_cells(block, used, source.place, table=source.name)
    prices = [column for column in block.frame if column.name in found]
    cells = CellReader(block, {each.name: _style(source, each, None, prices) for each in prices})
    columns = [
        pl.Series(found[column.name], cells.amounts(column, "limit").values)
        if column.name in found
        else with_stray_bytes_marked(unescape(as_text(column))).alias(column.name)
        for column in map(block.frame.get_column, named)
    ]
    cells.stop_at_fault(source)
    return pl.DataFrame(columns)


def _own_floor_note(source: Source, frame: pl.DataFrame, keys: int) -> OnTop | None:
    """Read a table's `on_top` columns, which say its reserves may only raise existing floors."""
    stated = [frame[name] if name in frame.columns[keys:] else None for name in ON_TOP_NOTES]
    texts = ["" if column is None else _sole_value(source, column) for column in stated]
    try:
        return OnTop.of(*texts)
    except ValueError:
        raise InputError(
            f"in {source.name}, on_top_scale or on_top_rates is not as a fit writes it",
            "Write a positive number for the first, and rates as in 'USD=1 EUR=1.08'.",
        ) from None


def _currency(source: Source, frame: pl.DataFrame, signs: Iterable[str]) -> str | None:
    """Return a table's currency, from its `currency` column or the signs beside its reserves."""
    column = frame.get_column("currency", default=pl.Series(dtype=pl.String))
    named = set(as_text(column).unique()) - {"", ANY}
    is_key = "currency" in frame.columns[: frame.get_column_index("reserve")]
    found = set(map(currency_code, named or signs))
    if len(found) > 1 and not (is_key and named):
        raise InputError(f"{source.name} has more than one currency", "Convert to one.")
    currency = found.pop() if len(found) == 1 else None
    return currency if is_currency(currency) else None


def _open(table: LogFile | pl.DataFrame, header: Iterable[str]) -> Source | None:
    """Open a table whose header should have some of these names. An empty file gives None."""
    if isinstance(table, pl.DataFrame):
        return FrameSource.of(table, "the table")
    if not (sources := list(open_file(table, LogOptions(), set(map(folded, header))))):
        return None
    if len(sources) > 1:
        raise InputError(f"{table.name} holds several files", _SHAPE)
    source = sources[0].with_late_keys()
    source.partition = {}
    return source


def too_large(name: str, limit: float) -> InputError:
    return InputError(
        f"{name} is over the limit for a table or model, which is {limit / 1e6:,.0f} MB here",
        "Check the path. The limit is an eighth of the memory limit, and at most 800 MB.",
    )


def _read_whole(source: Source, limit: float) -> Block | None:
    blocks, size = [], 0.0
    columns = tuple(source.flat_columns)
    for task in source.tasks(Request(columns, unchecked=frozenset(columns))):
        blocks.append(task.parse())
        frame = blocks[-1].frame
        size += max(frame.estimated_size(), _LEAST_BYTES_PER_CELL * frame.height * frame.width)
        if size > limit:
            raise too_large(source.name, limit)
    if not any(block.frame.height or block.faults for block in blocks):
        return None
    return Block(
        pl.concat([block.frame for block in blocks]),
        np.concatenate([block.lines for block in blocks]),
        [fault for block in blocks for fault in block.faults],
    )


def _style(
    source: Source, reserves: pl.Series, decimal: str | None, beside: Sequence[pl.Series] = ()
) -> NumberStyle:
    try:
        return decide_style(reserves, beside, None, source.dialect.get("delimiter"), source.name)
    except InputError:
        if decimal is None:
            raise
    return NumberStyle(decimal, grouped=True)


def _provenance_columns(names: dict[str, str], reserve: str, frame: pl.DataFrame) -> dict[str, str]:
    """Find the `round` and `assumed_response` columns, which record how a reserve table was made.

    A handwritten table might look up reserves by `round`. So that column is taken as a record only
    if it is constant, and the table has an `arm` column or does not start with `reserve`.
    """
    place = list(names).index(reserve)
    found = {}
    for name in ("round", "assumed_response"):
        spelt = [c for c in list(names)[place + 1 :] if folded(names[c]) == folded(name)]
        if name in names.values():
            spelt = [column for column in spelt if names[column] == name]
        if spelt and name == "round":
            is_plain = place > 0 or "arm" in names.values()
            spelt = spelt if is_plain and frame.get_column(spelt[0]).n_unique() == 1 else []
        if spelt:
            found[spelt[0]] = name
    return found


def _split_columns(
    names: dict[str, str], reserve: str, known: set[str]
) -> tuple[list[str], list[str]]:
    """Return a reserve table's lookup columns, usually those left of `reserve`, and the rest."""
    columns = [column for column in names if column != reserve]
    place = list(names).index(reserve)
    # A column with no name is a row number from R or pandas, or a trailing delimiter.
    unnamed = {column for at, column in enumerate(names, 1) if column == f"column {at}"}
    keys = [c for c in columns[:place] if c not in unnamed and names[c] not in _STANDARD[:3]]
    if not keys and "mechanism" not in names.values():
        keys = [c for c in columns if c not in unnamed and names[c] not in known]
    keys += [column for column in columns if names[column] == "bidder"]
    return keys, [column for column in columns if column not in keys and column not in unnamed]


def _without_repeats(source: Source, frame: pl.DataFrame, keys: int, lines: Ints) -> pl.DataFrame:
    """Drop duplicate rows, and raise an error if one key and arm has two different reserves."""
    parts = [*frame.columns[:keys], *(["arm"] if "arm" in frame.columns[keys:] else [])]
    cells = {str(at): frame[name] for at, name in enumerate(parts)}
    identity = pl.DataFrame(cells or {"0": lines * 0})
    first = identity.select(pl.struct(pl.all()).is_first_distinct()).to_series()
    priced = identity.with_columns(reserve=frame["reserve"])
    clash = priced.select(pl.struct(pl.all()).is_first_distinct()).to_series() & ~first
    if clash.any():
        row = int(clash.arg_true()[0])
        key = quoted(" / ".join(frame[name][row] for name in frame.columns[:keys]) or "*")
        place = source.place(int(lines[row]))
        raise InputError(f"{place}: a second reserve for {key}", "Keep one of them.")
    return frame.filter(first)


def _mechanism(source: Source, frame: pl.DataFrame) -> str | None:
    column = frame.get_column("mechanism", default=pl.Series(dtype=pl.String))
    stated = _sole_value(source, as_text(column).str.to_lowercase())
    if stated and stated not in MECHANISMS:
        choices = f"Give every row the same one of {', '.join(MECHANISMS)}."
        raise InputError(f"{source.name} has the mechanism {quoted(stated)}", choices)
    return stated or None


def _sole_value(source: Source, column: pl.Series) -> str:
    """Return the one value in a column, ignoring empty cells. Two values are an error."""
    if len(values := sorted(set(column) - {""})) > 1:
        both = " and ".join(map(quoted, values[:2]))
        raise InputError(f"{source.name} has both {both} under {column.name}", "Make them equal.")
    return "".join(values)
