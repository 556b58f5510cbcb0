"""Overrides against a brute-force look-up, and as people type them."""

import itertools

import numpy as np
import polars as pl
import pytest

from reservekit.errors import InputError
from reservekit.live.overrides import load_overrides
from reservekit.market.limits import Limits
from reservekit.market.policies.table import ReserveTable

BY = ["site", "slot", "device"]


def most_specific(rows, key):
    matching = [row for row in rows if all(own in ("*", k) for own, k in zip(row, key))]  # noqa: B905
    return min(matching, key=lambda r: (r[:3].count("*"), [k == "*" for k in r[:3]]), default=None)


@pytest.mark.parametrize("seed", range(25))
def test_every_key_gets_its_table_s_floor_within_its_limits(seed):
    random = np.random.default_rng(seed)
    patterns = list(itertools.product("ab*", repeat=3))
    exact = [key for key in itertools.product("ab", repeat=3) if random.random() < 0.5]
    fitted = [(*key, random.integers(1, 9) * 1.0) for key in [*exact, ("a", "*", "*"), ("*",) * 3]]
    rules = []
    for at in random.choice(len(patterns), 4, replace=False):
        prices = [None] * 3
        prices[random.integers(3)] = random.integers(9) * 1.0
        rules.append((*patterns[at], *prices))
    schema = dict.fromkeys(BY, pl.String) | dict.fromkeys(["min", "max", "pin"], pl.Float64)
    overrides = load_overrides(pl.DataFrame(rules, schema, orient="row"), BY, Limits())
    table = ReserveTable(pl.DataFrame(fitted, [*BY, "reserve"], orient="row"), "single")
    keys = list(itertools.product("abc", repeat=3))
    served = overrides.applied_to(table).reserves_for(pl.DataFrame(keys, BY, orient="row"), 27)
    for key, floor in zip(keys, served, strict=True):
        lows, highs = (
            [
                (*r[:3], r[at] if r[5] is None else r[5])
                for r in rules
                if (r[at], r[5]) != (None,) * 2
            ]
            for at in (3, 4)
        )
        low, high, expected = (
            most_specific(lows, key),
            most_specific(highs, key),
            most_specific(fitted, key)[3],
        )
        steps = [(max, low), (min, high)]
        if low and high and low.count("*") < high.count("*"):
            steps.reverse()
        for choose, row in steps:
            expected = choose(expected, row[3]) if row else expected
        assert floor == expected, key


def limits_of(text, tmp_path, by=("slot",)):
    (path := tmp_path / "overrides.csv").write_bytes(text.encode())
    overrides = load_overrides(path, by, Limits(tick=0.01))
    keys = pl.DataFrame({"slot": ["top", "side"]})
    return np.array(overrides.bounds(keys, 2)).T.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "slot,min,max,pin\ntop,,,0\n*,0.251,2.509,\n",
        "\ufeffSlot;Min;Max;PIN;Note\r\ntop;;;0;house ads\r\n\r\n;0,251;2,509;;\r\n",
        "My overrides\n\npin,slot,bidder,maximum,minimum,\n0, top ,*,,,\n,,,$2.50,$0.26,\n",
    ],
)
def test_a_file_as_people_type_it(text, tmp_path):
    assert limits_of(text, tmp_path) == [[0, 0], [0.26, 2.5]]


@pytest.mark.parametrize("text", ["", "slot,min,max,pin\n", "slot,min,max,pin\n,,,\n"])
def test_a_file_with_no_rows_limits_nothing(text, tmp_path):
    assert limits_of(text, tmp_path) == [[0, np.inf]] * 2


def test_one_floor_for_everything_can_be_limited(tmp_path):
    assert limits_of("min,max\n1,\n,2\n", tmp_path, ()) == [[1, 2]] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("slot,min,max\ntop,2,1\n", "a min over its max for 'top'"),
        ("slot,pin\ntop,1\ntop,2\n", "two different limits for 'top'"),
        ("slot,pin\ntop,cheap\n", "'cheap' in column 'pin'"),
        ("slot,pin\ntop,-1\n", "negative"),
        ("slot,floor\ntop,1\n", "no column min, max or pin"),
        ("slots,pin\ntop,1\n", "'slots', which is not a key"),
        ("slot,bidder,pin\ntop,acme,0\n", "the bidder 'acme'"),
    ],
)
def test_a_mistake_is_named(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        limits_of(text, tmp_path)


def test_a_byte_that_is_not_utf8_is_harmless_only_in_a_note(tmp_path):
    (path := tmp_path / "o.csv").write_text("site,pin,Note,\na,2,Zoë asked,é\n", "cp1252")
    assert load_overrides(path, BY, Limits()).low.tolist() == [2]
    path.write_text("site,pin,note\nZoë,2,asked\n", "cp1252")
    with pytest.raises(InputError, match="not UTF-8"):
        load_overrides(path, BY, Limits())
