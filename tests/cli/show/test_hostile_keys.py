import csv
import json
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reservekit.artifacts.write.spreadsheet_escape import escape, unescape

KEYS = [
    "=1+1",
    "<script>",
    "[bold]",
    "a|b",
    "'x",
    "*",
    "'=1",
    "''@a",
    "-5",
    "-5x",
    "+1",
    "\tt",
    "\rr",
]
KEYS += [
    "@SUM(A1)",
    'q"',
    "a,b",
    "a\nb",
    "",
    "NA",
    "007",
    "\x1b[2J",
    "'); DROP TABLE log; --",
    "日本",
]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "json"])
@pytest.mark.parametrize("column", ["slot", "=cmd", "^.*$", "*", 'a" OR "b'])
def test_keys_survive_fit_save_load_and_replay(column, suffix, cli):
    rows = [
        (key, KEYS[at - turn], at + turn / 4 + 1) for at, key in enumerate(KEYS) for turn in (0, 1)
    ]
    pl.DataFrame(rows, [column, "bidder", "top_bid"], orient="row").with_columns(
        second_bid=0.0
    ).write_parquet("log.parquet")
    name = f"table.{suffix}"
    fit = cli("optimize-lazy", "log.parquet", "--by", column, "-o", name, "--report", "-")
    replay = cli("evaluate", "log.parquet", "--reserves", name, "--report", "-", "-o", "parts.csv")
    assert (
        json.loads(replay.out)["revenue"]["optimized"]
        == json.loads(fit.out)["revenue"]["optimized"]
    )
    assert json.loads(replay.out)["fallback_share"] == pytest.approx(5 / len(rows))
    assert "\x1b" not in fit.out + fit.err + replay.out + replay.err
    assert ("escaped-keys" in fit.err) == (suffix == "csv")
    if suffix == "csv":
        with Path(name).open(newline="") as table:
            cells = {cell for row in csv.reader(table) for cell in row}
        assert {cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))} == {"-5", "+1"}
        assert {"'=1+1", "'x", "''=1"} <= cells
    else:
        assert set(getattr(pl, f"read_{suffix}")(name).get_column(column)) == set(KEYS)


@given(st.lists(st.text("'=-+@1.ex\t", max_size=5), min_size=1))
def test_unescape_is_the_exact_inverse(keys):
    assert unescape(escape(pl.Series(keys))).to_list() == keys
