import pickle

import numpy as np
import polars as pl

from reservekit.core.deferred_column import PackedText, fetched, joined, take_deferred

TEXTS = pl.Series("^id$", ["é€", "", "a" * 300, "b"])


def test_packed_taken_and_joined_texts_come_back_as_they_were():
    late = PackedText.of(TEXTS).late()
    both = joined([take_deferred(late, np.array([3, 0])), TEXTS, late])
    expected = pl.concat([TEXTS[[3, 0]], TEXTS, TEXTS])
    rows = np.array([9, 0, 4, 4, 7])
    assert fetched(both).equals(expected, check_names=True)
    assert fetched(take_deferred(both, rows)).equals(expected[rows])
    assert fetched(both, rows[:0]).dtype == pl.String


def test_a_copy_for_another_process_holds_only_its_own_cells():
    copy = pickle.dumps(take_deferred(PackedText.of(TEXTS).late(), np.array([3])))
    assert b"aaa" not in copy
    assert pickle.loads(copy).to_list() == ["b"]
