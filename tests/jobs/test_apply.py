import gzip
from datetime import date
from pathlib import Path

import polars as pl
import pytest

import reservekit
from reservekit import InputError, UsageError
from tests.support import brute
from tests.support.process import SAMPLES

TABLE = pl.DataFrame({"slot": ["007", "7", "", "*"], "reserve": [1.0, 2.0, 3.0, 0.5]})


def codes(result):
    return [warning["code"] for warning in result.report["warnings"]]


def test_rows_and_cells_stay_as_they_were(cli, tmp_path):
    (tmp_path / "in.csv").write_text(
        'id,Slot,note\n12e3,007,"a,b"\n1.50,7,NA\n3,, x \n3,*,\n3,new,0010\n3,new,0010\n'
    )
    TABLE.write_csv(tmp_path / "floors.csv")
    ran = cli("apply", "in.csv", "--reserves", "floors.csv")
    assert ran.out.splitlines() == [
        "id,Slot,note,reserve",
        '12e3,007,"a,b",1.0',
        "1.50,7,NA,2.0",
        "3,, x ,3.0",
        "3,*,,0.5",
        "3,new,0010,0.5",
        "3,new,0010,0.5",
    ]
    assert "6 rows a reserve; 3 used a fallback" in ran.err


def test_types_are_kept_and_a_number_is_matched_as_text():
    rows = pl.DataFrame({"slot": [7, 8], "*": [[1], []], "^day$": [date(2026, 1, 1), None]})
    table = reservekit.apply(rows, TABLE).table
    assert table[:, :3].equals(rows)
    assert table["reserve"].to_list() == [2.0, 0.5]


@pytest.mark.parametrize("mechanism", ["lazy", "eager"])
def test_each_bid_gets_the_reserve_that_evaluate_uses(mechanism):
    log = pl.read_csv(SAMPLES / "exchange.csv")
    table = reservekit.optimize_lazy(log.head(900), by="slot", holdout=0).table
    priced = reservekit.apply(log, table).table
    earned = 0.0
    for _, rows in priced.group_by("auction_id"):
        reserve = dict(zip(rows["bidder"], rows["reserve"], strict=True))
        sale = brute.Sale(list(zip(rows["bidder"], rows["bid"], strict=True)))
        earned += brute.revenue([sale], reserve.get, mechanism)
    replayed = reservekit.evaluate(log, table, mechanism=mechanism).report
    assert earned == pytest.approx(replayed["revenue"]["optimized"])


def test_a_table_by_bidder_needs_no_bids_and_no_mechanism():
    table = pl.DataFrame({"bidder": ["a", "", "*"], "reserve": [1.0, 9.0, 2.0]})
    rows = pl.DataFrame({"bidderCode": ["a", None, "b"]})
    assert reservekit.apply(rows, table).table["reserve"].to_list() == [1, 2, 2]
    lists = pl.DataFrame({"auction_id": [1], "bids": [[2.0, 1.0]], "bidders": [["a", "b"]]})
    with pytest.raises(InputError, match="several bids in a row"):
        reservekit.apply(lists, table)


def test_an_existing_reserve_column_is_kept():
    rows = pl.DataFrame({"slot": ["7"], "reserve": ["old"], "input_reserve": ["older"]})
    result = reservekit.apply(rows, TABLE)
    assert result.table.to_dicts() == [
        {"slot": "7", "input_input_reserve": "old", "input_reserve": "older", "reserve": 2.0}
    ]
    assert codes(result) == ["renamed-column"]
    assert reservekit.apply(rows, TABLE, reserve_col="new").table.columns == [*rows.columns, "new"]


def test_rows_that_match_nothing_get_zero_and_a_warning():
    result = reservekit.apply(pl.DataFrame({"slot": ["7", "8"]}), TABLE.head(2))
    assert result.table["reserve"].to_list() == [2, 0]
    assert codes(result) == ["unmatched-rows"]
    assert codes(reservekit.apply(pl.DataFrame({"slot": ["8"]}), TABLE)) == ["no-match"]


def test_files_of_several_kinds_share_one_schema(tmp_path):
    for name in ("slot=007", "slot=7"):
        (tmp_path / name).mkdir()
    (tmp_path / "slot=007" / "a.csv.gz").write_bytes(gzip.compress(b"id;n\n01;x\n"))
    pl.DataFrame({"extra": [True], "id": [2]}).write_parquet(tmp_path / "slot=7" / "b.parquet")
    assert reservekit.apply(tmp_path, TABLE).table.to_dicts() == [
        {"id": "01", "n": "x", "slot": "007", "extra": None, "reserve": 1.0},
        {"id": "2", "n": None, "slot": "7", "extra": True, "reserve": 2.0},
    ]


def test_a_large_input_comes_in_batches_in_order():
    rows = pl.select(slot=pl.int_range(600_000) % 9)
    batches = list(reservekit.apply_batches(rows, TABLE).batches)
    assert len(batches) > 1
    expected = rows.with_columns(reserve=pl.when(pl.col("slot") == 7).then(2.0).otherwise(0.5))
    assert pl.concat(batches).equals(expected)


def test_a_header_alone_gives_a_header(cli, tmp_path):
    (tmp_path / "in.csv").write_text("id,slot\n")
    TABLE.write_csv(tmp_path / "floors.csv")
    assert cli("apply", "in.csv", "--reserves", "floors.csv").out == "id,slot,reserve\n"


def test_a_bad_row_leaves_the_old_output_unless_it_is_skipped(cli, tmp_path):
    (tmp_path / "in.csv").write_text("id,slot\n1,7\n2,7,7\n3,007\n4,7\n")
    (tmp_path / "out.csv").write_text("old")
    TABLE.write_csv(tmp_path / "floors.csv")
    command = ("apply", "in.csv", "--reserves", "floors.csv", "-o", "out.csv")
    ran = cli(*command)
    assert (ran.code, (tmp_path / "out.csv").read_text()) == (3, "old")
    assert "line 3" in ran.err
    assert "rejected-rows" in cli(*command, "--on-bad-rows", "skip", "--where", "id < 4").err
    assert (tmp_path / "out.csv").read_text() == "id,slot,reserve\n1,7,2.0\n3,007,1.0\n"


def test_a_models_features_are_read_as_a_replay_reads_them(tmp_path):
    log = pl.DataFrame({"top_bid": [100, 200, 300], "guess": [200, 300, 400]})
    model = reservekit.cluster_reserves(
        log, prediction_col="guess", method="offset", holdout=0, price_scale=0.01
    )
    (tmp_path / "in.csv").write_text("id;Guess\n1;250,5\n2;NA\n3;soon\n")
    options = {"price_scale": 0.01, "on_bad_rows": "skip"}
    table = reservekit.apply(tmp_path / "in.csv", model, **options).table
    assert table["Guess"].to_list() == ["250,5", "NA"]
    assert table["reserve"].to_list() == pytest.approx([1.505, 2.0])
    with pytest.raises(InputError, match=r"line 4: 'soon' .* not a readable number"):
        reservekit.apply(tmp_path / "in.csv", model, price_scale=0.01)


def test_what_is_missing_or_meaningless_is_named():
    with pytest.raises(InputError, match="no column 'slot'"):
        reservekit.apply(pl.DataFrame({"site": ["a"]}), TABLE)
    with pytest.raises(UsageError, match="no option 'trim'"):
        reservekit.apply(pl.DataFrame({"slot": ["a"]}), TABLE, trim=0.1)


def test_a_json_key_that_first_comes_late_is_kept(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text(f'{{"slot": "{"a" * 500}"}}\n' * 3000 + '{"slot": "b", "note": "late"}\n')
    rows = reservekit.apply(path, pl.DataFrame({"slot": ["b"], "reserve": [2.0]})).table
    assert rows.row(-1, named=True) == {"slot": "b", "note": "late", "reserve": 2.0}


def test_rejects_lists_the_rows_that_got_no_reserve(cli):
    Path("rows.csv").write_text("slot,size\na,1\nb\na,3\n")
    Path("table.csv").write_text("slot,reserve\na,2\n")
    skip = ["--on-bad-rows", "skip", "--rejects", "bad.csv"]
    ran = cli("apply", "rows.csv", "--reserves", "table.csv", *skip)
    assert ran.out == "slot,size,reserve\na,1,2.0\na,3,2.0\n"
    assert pl.read_csv("bad.csv").select("file", "line").rows() == [("rows.csv", 3)]


def test_neither_form_of_a_myerson_auction_is_answered_with_the_other():
    log = SAMPLES / "exchange.csv"
    fitted = reservekit.optimize_myerson(log, holdout=0)
    for form in (fitted.model, fitted.table):
        with pytest.raises((InputError, UsageError), match="neither the model nor the curves"):
            reservekit.apply(log, form)
