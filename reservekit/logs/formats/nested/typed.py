"""Columns from the structs and lists of a typed frame, such as Parquet's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, nameless
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.nested.paths import (
    DEPTH_LIMIT,
    ColumnPath,
    Extracted,
    Steps,
    assembled,
    paths_in,
    too_deep,
)


def paths_of(schema: Mapping[str, pl.DataType], name: str) -> dict[str, ColumnPath]:
    def example(dtype: Any, depth: int) -> object:
        if depth > DEPTH_LIMIT:
            raise too_deep(name)
        if isinstance(dtype, pl.Struct):
            return {field.name: example(field.dtype, depth + 1) for field in dtype.fields}
        return [example(dtype.inner, depth + 1)] if isinstance(dtype, pl.List | pl.Array) else None

    return paths_in([{column: example(dtype, 2) for column, dtype in schema.items()}])


def unnested(block: Block, wanted: Mapping[str, ColumnPath]) -> Block:
    """The first column's path decides which lists give a row for each element."""
    spine = next(iter(wanted.values())).lists
    sizes: dict[Steps, Ints] = {}
    columns = {}
    for name, path in wanted.items():
        cells, misshapen = nameless(block.frame.get_column(path.steps[0])), None
        for depth, key in enumerate(path.steps[1:], 1):
            if isinstance(cells.dtype, pl.List | pl.Array):
                cells = cells.cast(pl.List(cells.dtype.inner))
                size = cells.list.len().fill_null(1).clip(1).to_numpy().astype(np.int64)
                if path.steps[:depth] in spine:
                    sizes[path.steps[:depth]] = size
                    cells = cells.explode(empty_as_null=True, keep_nulls=True)
                else:
                    misshapen = size > 1 if misshapen is None else misshapen | (size > 1)
                    cells = cells.list.first()
            cells = nameless(cells.struct.unnest().get_column(key))
        columns[name] = Extracted(cells, path.level_on(spine), misshapen)
    return assembled(columns, [sizes[steps] for steps in spine], block)
