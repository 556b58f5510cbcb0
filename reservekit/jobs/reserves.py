"""Loading the table or model that `--reserves` or `--previous` names."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from reservekit.artifacts.formulas import unescape
from reservekit.artifacts.models import load_model
from reservekit.errors import InputError, UsageError, quoted, require, require_choice
from reservekit.jobs.result import Result
from reservekit.logs.files import LogFile, find_files
from reservekit.logs.formats import PathLike
from reservekit.logs.names import folded
from reservekit.logs.options import LogOptions
from reservekit.logs.tables import TableFile, read_table
from reservekit.market.notices import Notice
from reservekit.market.policy import Policy
from reservekit.market.table import MECHANISMS, ReserveTable

Reserves = PathLike | pl.DataFrame | Result | Mapping[str, Any]
"""A table or model: its path, its frame, its JSON document, or the result that holds it."""


@dataclass(frozen=True)
class Loaded:
    name: str
    policy: Policy
    notices: tuple[Notice, ...] = ()

    def table(self, user: str) -> ReserveTable:
        """The policy, for a `user` that takes no model."""
        if not isinstance(self.policy, ReserveTable):
            raise UsageError(f"{user} takes a reserve table, and {self.name} is a model")
        return self.policy

    def spelt_as(self, by: Sequence[str]) -> "Loaded":
        """With a table's keys renamed to those of `by` that differ only in case and spacing."""
        if not isinstance(table := self.policy, ReserveTable):
            return self
        spelling = {folded(name): name for name in by if name not in table.frame.columns}
        renamed = {key: spelling.pop(folded(key), key) for key in table.needs.by if key not in by}
        return replace(self, policy=replace(table, frame=table.frame.rename(renamed)))


def load_reserves(
    reserves: Reserves,
    options: LogOptions,
    mechanism: str | None = None,
    *,
    assumed: str | None = None,
    arms: bool = False,
) -> Loaded:
    """`mechanism` overrides a table's own; `assumed` serves a table by bidder that has none.

    A table with several arms for a key is refused unless `arms` is set.
    """
    if mechanism is not None:
        require_choice("--mechanism", mechanism, MECHANISMS)
    if isinstance(reserves, Result):
        reserves = reserves.table if reserves.model is None else reserves.model
    if isinstance(reserves, Mapping):
        return _model(reserves, "the model", mechanism)
    source = reserves if isinstance(reserves, pl.DataFrame) else _one_file(reserves, options)
    if isinstance(source, LogFile) and (document := _model_bytes(source)) is not None:
        return _model(document, source.name, mechanism)
    read = read_table(source, options.decimal_mark, unescape)
    table = _with_mechanism(read, mechanism, assumed)
    if not arms and table.frame.height > (table.key_frame.n_unique() if table.keys else 1):
        raise InputError(
            f"{read.name} has several arms for a key, so it gives no one reserve",
            "Keep the rows of one arm. export-prebid takes the arms as they are.",
        )
    if not read.ignored:
        return Loaded(read.name, table)
    notice = Notice(
        "ignored-columns",
        f"In {read.name}, {', '.join(map(quoted, read.ignored))} stands right of the reserve and "
        "was not used as a key. If it is one, move it to the left.",
    )
    return Loaded(read.name, table, (notice,))


def _one_file(path: PathLike, options: LogOptions) -> LogFile:
    files = find_files([os.fspath(path)], options.temp_dir)
    require(len(files) == 1, f"{os.fspath(path)} is {len(files)} files", "Name one table or model.")
    return files[0]


def _model_bytes(file: LogFile) -> bytes | None:
    """The file, if it is a JSON object and not the first record of a table."""
    with file.open() as handle:
        start = handle.read(4096)
        is_object = start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        is_record = re.match(rb'[^\n{]*\{[^\n{\[]*"(?:reserve|floor)\w*"\s*:', start, re.IGNORECASE)
        if is_object and (b"reservekit-" in start or not is_record):
            return start + handle.read()
    return None


def _model(document: bytes | Mapping[str, Any], name: str, mechanism: str | None) -> Loaded:
    require(mechanism is None, f"--mechanism applies to tables, and {name} is a model")
    return Loaded(name, load_model(document, name))


def _with_mechanism(read: TableFile, given: str | None, assumed: str | None) -> ReserveTable:
    personalised = "bidder" in read.frame.columns
    mechanism = given or read.mechanism or (assumed if personalised else "single")
    if mechanism is None or (personalised and mechanism == "single"):
        raise UsageError(
            f"{read.name} has a reserve for each bidder, and does not say when it applies",
            "Pass --mechanism eager if bids are filtered before the winner is chosen, or "
            "--mechanism lazy if only the winner is checked.",
        )
    return ReserveTable(read.frame.with_columns(mechanism=pl.lit(mechanism)), mechanism)
