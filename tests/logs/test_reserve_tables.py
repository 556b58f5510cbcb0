"""Reserve tables as people type them."""

import json
from pathlib import Path

import polars as pl
import pytest

import reservekit
from tests.support.samples import CLEAN, codes

FROZEN = Path(__file__).parents[1] / "frozen"


@pytest.mark.parametrize(
    "content",
    [
        b"slot,reserve\n007,2000.5\n*,0.5\n",
        'Floors for March\r\n\r\nSlot ;Reserve\r\n007;"2.000,50 €"\r\n*;0,50 €\r\n\r\n'.encode(),
        "sep=\t\nslot\tfloor\n007\t$2,000.50\n*\t$0.50\n".encode("utf-16"),
        b"reserve,slot\n2000.5,007\n.5,*\n.5,*\n",
        b'"",slot,reserve,\n1,007,2000.5,\n2,*,0.5,\n',
        b'{"slot": "007", "reserve": 2000.5}\n{"slot": "*", "reserve": 0.5}\n',
    ],
)
def test_typed_tables(content, tmp_path):
    (path := tmp_path / "table").write_bytes(content)
    report = reservekit.evaluate(CLEAN, path).report
    assert report["revenue"]["optimized"] == 980.25 + 0.5 + 2.25 + 2000.5
    assert report["fallback_share"] == 0.8


def test_a_currency_sign_in_a_code_page_is_refused_with_the_way_to_convert_it(tmp_path):
    (path := tmp_path / "table.csv").write_bytes("slot;reserve\n*;0,50 €\n".encode("cp1252"))
    with pytest.raises(reservekit.InputError, match=r"line 2: the bytes are not UTF-8.*iconv"):
        reservekit.evaluate(CLEAN, path)


def test_where_no_row_matches_there_is_no_reserve():
    report = reservekit.evaluate(CLEAN, pl.DataFrame({"slot": [7], "reserve": [9999]})).report
    assert report["revenue"]["optimized"] == report["revenue"]["baseline"]


def test_the_log_s_decimal_mark_does_not_misread_a_table(tmp_path):
    (log := tmp_path / "log").write_text("top_bid;x\n2,500;a\n")
    for text in ("reserve,mechanism\n1.125,single\n", "x;reserve\na;1,125\n"):
        (table := tmp_path / "table").write_text(text)
        assert reservekit.evaluate(log, table, decimal=",").report["revenue"]["optimized"] == 1.125


def test_a_column_that_might_be_a_key_is_pointed_out():
    table = pl.DataFrame({"slot": ["top"], "reserve": [1.0], "country": ["US"]})
    assert "ignored-columns" in codes(reservekit.evaluate(CLEAN, table))


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("slot,price\ntop,1\n", 3, "no column 'reserve'"),
        ("slot,reserve\n", 3, "no rows"),
        ("", 3, "is empty"),
        ("slot,reserve\ntop,-1\n", 3, "line 2: '-1' in column 'reserve' is a negative"),
        ("slot,reserve\ntop,\n", 3, "line 2"),
        ("slot,reserve\ntop,1\nNA,1\ntop,2\n", 3, "line 4: a second reserve for 'top'"),
        ("reserve\n1\n2\n", 3, "line 3: a second reserve"),
        ("slot,reserve,arm\ntop,1,a\ntop,2,b\n", 3, "several arms"),
        ("slot,reserve,mechanism\ntop,1,lazy\nNA,1,eager\n", 3, "'eager' and 'lazy'"),
        ("site,reserve\nx,1\n", 3, "no column 'site'"),
        ("bidder,reserve\nb,1\n", 2, "--mechanism eager"),
        ('{"format": "reservekit-model", "version": 99}', 3, "Upgrade reservekit"),
        ('{"format": "reservekit-model", "vers', 3, "damaged"),
        ('{"schema_version": 1}', 3, "not a reservekit-model file"),
    ],
)
def test_refusals(text, code, words, cli, tmp_path):
    CLEAN.write_csv("log.csv")
    (tmp_path / "table").write_text(text)
    refused = cli("evaluate", "log.csv", "--reserves", "table")
    assert (refused.code, words in refused.err) == (code, True), refused.err


@pytest.mark.parametrize("suffix", ["csv", "parquet", "json"])
def test_frozen_tables_open_whole(suffix):
    report = reservekit.evaluate(FROZEN / "log.csv", FROZEN / f"table.{suffix}").report
    assert report["revenue"]["optimized"] == 1250.5 + 0.7 + 2.25 + 3000
    assert report["fallback_share"] == 0.2


def test_the_frozen_report_s_keys_are_all_still_written():
    def keys(section):
        inner = {
            f"{name}.{key}"
            for name, part in section.items()
            if isinstance(part, dict)
            for key in part
        }
        return set(section) | inner

    frozen = json.loads((FROZEN / "report-v1.json").read_text())
    assert keys(frozen) <= keys(
        reservekit.optimize_lazy(reservekit.generate(auctions=300).table).report
    )
