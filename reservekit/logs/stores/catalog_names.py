"""Whether a log names a table in Spark's catalog. Nothing here loads Spark."""

import os
import re
from collections.abc import Sequence
from typing import Any

from reservekit.core.errors import require

PREFIX = "table:"

_BARE_NAME = r"[^\W\d]\w*(\.\w+){0,2}"
_FILE_ENDING = r"(?i)\.(csv|tsv|txt|log|parquet|pq|jsonl?|ndjson|avro|xls[xb]?|zip|gz|zst|bz2|xz)$"


def catalog_table(logs: object, engine: str) -> Any:
    """The table's name, or a Spark DataFrame. None for any other log.

    On Spark the prefix may be left out of a plain name that no file has.
    """
    given = logs if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
    tables = [table for each in given if (table := _table(each, engine)) is not None]
    if not tables or (len(given) > 1 and all(map(_is_bare, given, [engine] * len(given)))):
        return None
    name = f"{PREFIX}{tables[0]}" if isinstance(tables[0], str) else "a Spark DataFrame"
    require(
        engine == "spark",
        f"{name} can be read only with --engine spark",
        "Add that option where the command has it, or name the table's folder.",
    )
    require(len(given) == 1, f"{name} must be the whole log", "Join the tables in a view.")
    return tables[0]


def _table(given: object, engine: str) -> Any:
    if type(given).__module__.startswith("pyspark.") and hasattr(given, "sparkSession"):
        return given
    if not isinstance(given, str) or os.path.lexists(given):
        return None
    if given.startswith(PREFIX):
        return given.removeprefix(PREFIX)
    is_name = re.fullmatch(_BARE_NAME, given) and not re.search(_FILE_ENDING, given)
    return given if is_name and engine == "spark" else None


def _is_bare(given: object, engine: str) -> bool:
    """Among several files, a plain name is one of them that was mistyped."""
    return _table(given, engine) is None or (
        isinstance(given, str) and not given.startswith(PREFIX)
    )
