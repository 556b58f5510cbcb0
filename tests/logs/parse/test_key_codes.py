"""Every way of coding keys gives each row its own trimmed text."""

import numpy as np
import polars as pl
import pytest

from reservekit.logs.parse import keys

TEXTS = ["b", " b", "é", "", None, "A\u00a0", "unused", "\U0001f600", "\uff5e"]


@pytest.mark.parametrize("few", [0, 2_000])
@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("count", [0, 9, 500])
def test_rows_of_two_keys(few, coded, count, monkeypatch):
    monkeypatch.setattr(keys, "_FEW", few)
    places = np.random.default_rng(count).choice([0, 1, 2, 3, 4, 5, 7, 8, 9], (2, count))
    dictionary, cells = pl.Series(TEXTS), pl.Series([*TEXTS, None])
    columns = [
        (pl.Series(name, own), dictionary) if coded else (cells.gather(own).alias(name), None)
        for name, own in zip("xy", places, strict=True)
    ]
    codes, distinct = keys.encode_rows(columns, count)
    expected = [tuple((cells[int(at)] or "").strip() for at in row) for row in places.T]
    assert distinct[codes].rows() == expected
    assert distinct.rows() == sorted(set(expected))


@pytest.mark.parametrize("rare", [1, 2])
def test_a_value_or_a_gap_that_one_row_in_many_has_is_not_missed(rare):
    places = np.where(np.arange(1_000) == 13, rare, np.arange(1_000) // 500 * (rare - 1))
    codes, names = keys.encode(pl.Series("x", places), pl.Series(["a", "b"]))
    assert names[codes].to_list() == [["a", "b", ""][at] for at in places]
