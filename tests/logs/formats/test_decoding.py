"""Bytes that are not UTF-8 stop a run where they would change it, and nowhere else."""

import codecs
import gzip
import json
import re
import shutil
import subprocess

import polars as pl
import pytest

import reservekit
from tests.support.process import CASES

NAMES = {
    "cp1250": ["Łódź", "Gdańsk"],
    "cp1251": ["Яндекс", "Реклама"],
    "cp1252": ["café", "cafè"],
    "cp1254": ["Muğla", "Eskişehir"],
    "cp932": ["広告の配信会社", "サイバー入札者"],
}
ROWS = [
    {"auction_id": n // 2, "bid": bid, "city": city, "note": "déjà vu"}
    for n, (bid, city) in enumerate([(5, "Köln"), (2, "Köln"), (7, "Kiel"), (3, "Kiel")])
]
FORMS = {
    "csv": pl.DataFrame(ROWS).write_csv(),
    "csv, quoted": "Résumé\n" + pl.DataFrame(ROWS).write_csv(quote_style="always"),
    "jsonl": pl.DataFrame(ROWS).write_ndjson(),
    "json": json.dumps(ROWS, indent=1, ensure_ascii=False),
}


def fit(log, **options):
    return reservekit.optimize_single(log, holdout=0, pooling="none", **options)


@pytest.mark.parametrize("encoding", NAMES)
def test_the_choice_that_shows_a_key_rightly_reads_it(encoding, tmp_path):
    rows = "".join(f"{n},{name},1\n" for n, name in enumerate(NAMES[encoding]))
    (path := tmp_path / "log").write_bytes(f"auction_id,city,bid\n{rows}".encode(encoding))
    with pytest.raises(reservekit.InputError, match=r"line 2: the bytes are not UTF-8") as error:
        fit(path, by="city")
    assert f"`--encoding {encoding}` gives {NAMES[encoding][0]!r}" in error.value.remedy
    assert set(fit(path, by="city", encoding=encoding).table["city"]) == {"*", *NAMES[encoding]}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("form", FORMS)
def test_only_a_column_that_is_used_must_be_text(form, pack, tmp_path):
    (path := tmp_path / "log").write_bytes(pack(FORMS[form].encode("cp1252")))
    assert fit(path).table["reserve"].to_list() == [5]
    for options in ({"by": "city"}, {"where": "city = 'Köln'"}, {"bidder_col": "city"}):
        with pytest.raises(reservekit.InputError, match="of column 'city'"):
            fit(path, on_bad_rows="skip", **options)


@pytest.mark.parametrize("name", ["state", "reason", "placement", "auction_type"])
def test_a_column_that_is_only_searched_for_signs_need_not_be_text(name, tmp_path):
    (path := tmp_path / "log").write_bytes(FORMS["csv"].replace("city", name).encode("cp1252"))
    assert fit(path).table["reserve"].to_list() == [5]


def test_a_first_column_and_a_user_s_id_need_not_be_text(tmp_path):
    text = "titre é,user,top_bid,second_bid\né,é,5,2\nè,è,7,3\nTotal,,12,5\n"
    (path := tmp_path / "log").write_bytes(text.encode("cp1252"))
    report = fit(path, unit_col="user").report
    assert (report["input"]["auctions"], report["revenue"]["optimized"]) == (2, 10)


@pytest.mark.parametrize(
    ("text", "options", "reading"),
    [
        ("auction_id,bid\n1,£5\n1,£2\n", {}, "£5"),
        ("auction_id,bid,floor\n1,5,£1\n1,2,£1\n", {}, "£1"),
        ("auction_id,bid,région\n1,5,a\n1,2,a\n", {"by": "région"}, "région"),
        ("enchère,offre\n1,5\n1,2\n", {}, "enchère"),
    ],
)
def test_a_price_or_a_column_s_name_is_named(text, options, reading, tmp_path):
    (path := tmp_path / "log").write_bytes(text.encode("cp1252"))
    with pytest.raises(reservekit.InputError, match=f"`--encoding cp1252` gives '{reading}'"):
        fit(path, **options)


def test_one_small_file_among_many_is_named(tmp_path):
    for n in range(12):
        city = b"K\xf6ln" if n == 7 else "Köln\ufffd".encode()
        (tmp_path / f"{n:02}.csv").write_bytes(
            b"auction_id,bid,city\n%da,5,x\n%db,2,%s\n%da,1,x\n" % (n, n, city, n)
        )
    with pytest.raises(reservekit.InputError, match=r"07\.csv, line 3: the bytes"):
        fit(tmp_path, by="city")
    (tmp_path / "07.csv").unlink()
    assert set(fit(tmp_path, by="city").table["city"]) == {"*", "x", "Köln\ufffd"}


def test_a_byte_order_mark_beats_the_option(tmp_path):
    (path := tmp_path / "log").write_bytes(codecs.BOM_UTF8 + FORMS["csv"].encode())
    assert "Köln" in fit(path, by="city", encoding="cp1252").table["city"]


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_apply_writes_no_garbled_cell(form, cli, tmp_path):
    (tmp_path / "log").write_bytes(FORMS[form].replace("ö", "o").encode("cp1252"))
    (tmp_path / "table.csv").write_text("city,reserve\n*,1\n")
    command = ["apply", "log", "--reserves", "table.csv", "-o", "out.csv"]
    assert (cli(*command).code, (tmp_path / "out.csv").exists()) == (3, False)
    assert cli(*command, "--encoding", "cp1252").code == 0
    assert pl.read_csv(tmp_path / "out.csv")["note"].to_list() == ["déjà vu"] * 4


@pytest.mark.skipif(not shutil.which("iconv"), reason="needs iconv")
def test_minimums_in_a_code_page_stop_the_run_and_the_copy_holds(cli, tmp_path):
    shutil.copy(CASES / "cities-minimums.csv", tmp_path / "my minimums.csv")
    command = ["optimize-single", CASES / "cities.csv", "--by", "miasto", "--holdout", "0"]
    refused = cli(*command, "--min-reserves", "my minimums.csv")
    assert (refused.code, "my minimums.csv, line 2" in refused.err) == (3, True)
    convert = re.search("`([^`]*)` gives 'Łódź'", refused.err)[1]
    subprocess.run(f"{convert} 'my minimums.csv' > 'my minimums-utf8.csv'", shell=True, check=True)
    table = pl.read_csv(cli(*command, "--min-reserves", "my minimums-utf8.csv").out.encode())
    reserves = dict(table.select("miasto", "reserve").rows())
    assert [reserves[city] for city in ("Łódź", "Gdańsk", "Śląsk żółty")] == [8.5] * 3


def test_a_table_s_title_and_notes_need_not_be_text(tmp_path):
    text = "Prix de réserve\ncity,reserve,note\n*,4,validé\n"
    (path := tmp_path / "table.csv").write_bytes(text.encode("cp1252"))
    report = reservekit.evaluate(pl.DataFrame(ROWS), reserves=path).report
    assert report["revenue"]["optimized"] == 8
