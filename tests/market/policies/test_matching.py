import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reservekit.market.auctions import Names
from reservekit.market.policies import matching

RULES = st.lists(st.tuples(*[st.sampled_from("xy*")] * 3), min_size=1, unique=True)
COLUMNS = ["site", "^size$", "bidder"]


def best_row(rules, key):
    fits = [
        (rule.count("*"), [part == "*" for part in rule], row)
        for row, rule in enumerate(rules)
        if all(part in ("*", value) for part, value in zip(rule, key, strict=True))
    ]
    return min(fits)[2] if fits else matching.NO_ROW


@pytest.mark.parametrize("cached", [10**6, 0])
@given(rules=RULES)
def test_fewest_stars_win_and_then_the_left_most_exact(cached, rules):
    frame = pl.DataFrame(rules, COLUMNS, orient="row")
    keys = list(itertools.product("xyz*", "xyz*", "xyz*"))
    expected = [best_row(rules, key) for key in keys]
    segments = pl.DataFrame([key[:2] for key in keys[::4]], COLUMNS[:2], orient="row")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matching, "_MOST_PAIRS_CACHED", cached)
        matched = matching.match_rows(frame, pl.DataFrame(keys, COLUMNS, orient="row"), 64)
        find = matching.RowFinder(frame, Names(segments, pl.Series("bidder", list("xyz"))))
    assert matched.tolist() == expected
    assert find(np.repeat(np.arange(16), 4), np.tile([0, 1, 2, -1], 16)).tolist() == expected
