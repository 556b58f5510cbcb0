import html
import pickle
import re
import warnings
from dataclasses import fields
from html.parser import HTMLParser

import polars as pl
import pytest

import reservekit
from tests.support.pages import COLUMN, HOSTILE, SPELT, write_market

_FEW = pl.DataFrame({"top_bid": [2.0, 3.0], "second_bid": [1.0, 1.0]})


def test_a_repr_is_one_line_whatever_the_size():
    log = pl.DataFrame({"slot": range(3000), "top_bid": 2.0, "second_bid": 1.0})
    result = reservekit.optimize_single(log, by="slot")
    assert repr(result).startswith(
        "<Result of optimize-single: 3,001 rows of 4 columns, held-out lift +100.00% (95% "
    )
    result.report["warnings"] = [{"code": f"{n}\n" * 99, "message": "m"} for n in range(50)]
    assert "50 warnings" in repr(result)
    assert len(repr(result)) < 300 and repr(result).isprintable()
    assert len(result._repr_html_()) < 40_000


def test_a_repr_does_not_call_a_fitted_lift_held_out():
    assert "lift on this log +100.00%" in repr(reservekit.optimize_single(_FEW))


def test_a_stream_is_shown_without_being_read():
    stream = reservekit.generate_batches("uniform", auctions=5, bidders=2)
    assert repr(stream).startswith("<Stream") and len(repr(stream)) < 100
    assert stream.collect().table.height == 10


def test_a_result_with_no_report_can_be_shown():
    result = reservekit.optimize_single(_FEW)
    names = ["table", "report", "model", "frames", "ledger", "checkpoints"]
    assert [each.name for each in fields(result)] == names
    result.report.clear()  # The tests' own constructor would refuse an empty one.
    assert repr(result) == "<Result: 1 row of 3 columns>"
    assert result.summary() == "A table of 1 row of 3 columns"
    assert "<th" in result._repr_html_()
    result.warn()
    for method in (result.plot, result.html):
        with pytest.raises(reservekit.UsageError, match="without a command's report"):
            method()


def _tags(fragment):
    found, parser = set(), HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.update([tag, *dict(attributes)])
    parser.feed(fragment)
    return found


def test_users_text_stays_text(tmp_path):
    write_market(tmp_path, HOSTILE, ["a", "b"], 200, COLUMN)
    log = (tmp_path / "log.parquet").rename(tmp_path / "<i>\x1b.parquet")
    result = reservekit.optimize_single(log, by=COLUMN)
    result.report["warnings"].append({"code": "<u>", "message": HOSTILE[0] + HOSTILE[6]})
    fragment, summary = result._repr_html_(), result.summary()
    ours = {"div", "b", "table", "thead", "tbody", "tr", "th", "td", "class", "style"}
    assert _tags(fragment) == ours
    assert "<b>slot" not in fragment and "<style" not in fragment
    for text in (*SPELT[:7], COLUMN, r"<i>\x1b.parquet", "<u>"):
        assert text in html.unescape(fragment)
    assert not re.search("[\x00-\x09\x1b\u202e]", fragment + summary)
    assert summary.endswith(f"warning [<u>]: {SPELT[0]}{SPELT[6]}")


def test_the_view_of_a_wide_table_keeps_the_reserve_and_counts_what_it_leaves_out():
    rows = pl.DataFrame({f"c{n}": range(30) for n in range(20)})
    fragment = reservekit.apply(rows, pl.DataFrame({"reserve": [1.25]}))._repr_html_()
    assert fragment.count("<tr>") == 11 and fragment.count(">1.25<") == 10
    assert "30 rows of 21 columns. The whole is in .table." in fragment


def test_html_is_the_page_that_the_command_line_writes(cli, tmp_path):
    write_market(tmp_path, ["top", "side"], ["a", "b"], 200)
    assert cli("optimize-single", "log.parquet", "--by", "slot", "--html", "page.html").code == 0
    page = reservekit.optimize_single("log.parquet", by="slot", charts=True).html()
    assert page == (tmp_path / "page.html").read_text("utf-8")
    plain = reservekit.optimize_single("log.parquet", by="slot").html()
    assert "Held-out lift" in plain and "<svg" not in plain
    with pytest.raises(reservekit.UsageError, match="inspect has no page"):
        reservekit.inspect("log.parquet").html()


def test_warnings_come_only_when_asked_for_and_point_at_the_caller():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = reservekit.optimize_single(_FEW)
        assert caught == []
        assert result.warn() is None
    expected = result.report["warnings"]
    assert expected
    assert [(each.category, each.filename) for each in caught] == [
        (reservekit.ReservekitWarning, __file__)
    ] * len(expected)
    for each, record in zip(caught, expected, strict=True):
        copy = pickle.loads(pickle.dumps(each.message))
        assert isinstance(copy, UserWarning) and isinstance(
            copy, reservekit.errors.ReservekitWarning
        )
        assert (copy.code, str(copy)) == (record["code"], f"[{record['code']}] {record['message']}")
