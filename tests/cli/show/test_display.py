"""What a narrow terminal shows."""

import sys

import polars as pl
import pytest

import reservekit
from reservekit.artifacts.report.formatting import lift
from reservekit.cli.runner import ranking_as_shown
from reservekit.cli.show.display import show_table
from reservekit.cli.show.terminal import say, say_warning, wrapped
from tests.support.process import SAMPLES

ROW = {
    "slot": ("top", "top"),
    "id": ("1234567890123456789012345678", "1234567890123456789012345678"),
    "baseline": (204395965652.0, "204,395,965,652.00"),
    "lift": (0.06117422958, "+6.12%"),
    "sell_through": (0.6765001, "67.7%"),
    "slope": (0.603521234567, "0.60352"),
    "fallback_share": (0.0, "0.0%"),
    "reserve": (1.53544612345, "1.535446"),
}


@pytest.fixture
def shown(capsys, monkeypatch):
    def show(frame, width):
        monkeypatch.setenv("COLUMNS", str(width))
        show_table(frame)
        lines = capsys.readouterr().out.splitlines()
        assert max(map(len, lines)) <= width
        return lines

    return show


@pytest.mark.parametrize("width", range(20, 125, 4))
def test_no_number_or_header_is_split(shown, width):
    head, _, row, *note = shown(pl.DataFrame({name: [ROW[name][0]] for name in ROW}), width)
    names, note = head.split(), " ".join(note)
    assert names == [*list(ROW)[: len(names) - 1], "reserve"]
    assert row.split() == [ROW[name][1] for name in names]
    assert all((name in note) != (name in names) for name in list(ROW)[:-1])
    assert "rounded" in note


def test_long_text_folds_and_a_short_reserve_is_whole(shown):
    lines = shown(pl.DataFrame({"key": ["w" * 100], "reserve": [202389.125]}), 60)
    assert "".join(lines).count("w") == 100
    assert lines[2].endswith(" 202389.125")


@pytest.mark.parametrize(
    ("line", "lines"),
    [
        ("one two thin-segments", ["one two", "  thin-segments"]),
        ("  one two three four", ["  one two three", "  four"]),
        ("leave out --trim 0.01", ["leave out", "  --trim 0.01"]),
        ("no column 'ad  unit'.", ["no column", "  'ad  unit'."]),
        ("广告位广告位 广告位", ["广告位广告位", "  广告位"]),
        ("Fit: reservekit apply 'a  b' -o x", ["Fit:", "  reservekit apply 'a  b' -o x"]),
    ],
)
def test_messages_break_only_between_words(line, lines):
    assert wrapped(line, 16).split("\n") == lines


def test_only_a_terminal_is_wrapped(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    monkeypatch.setenv("NO_COLOR", "1")
    say("word " * 9 + "end")
    assert capsys.readouterr().err == "word " * 9 + "end\n"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    say_warning("code", "one two three")
    assert capsys.readouterr().err == "warning [code]: one\n  two three\n"


def test_the_read_line_counts_what_was_dropped(cli):
    pl.DataFrame({"auction_id": [1], "bid": [2]}).write_csv("one.csv")
    assert "Read 1 auction, 1 bid from one.csv\n" in cli("optimize-single", "one.csv").err
    pl.DataFrame({"auction_id": range(100), "bid": range(1, 101)}).write_csv("log.csv")
    assert (
        "Read 100 auctions, 100 bids from log.csv; --trim dropped 3 auctions, leaving 97\n"
        in cli("optimize-single", "log.csv", "--trim", 0.03, "--auction-type", "second-price").err
    )


def test_a_missing_lift_is_given_no_cause():
    assert lift(None) == "no lift can be given"


@pytest.mark.parametrize("width", [40, 80])
def test_compare_shows_what_to_ship_on_any_terminal(shown, width):
    log = SAMPLES / "exchange.parquet"
    table = reservekit.compare(log, policy=["single", "myerson"]).table
    head, _, *rows = shown(ranking_as_shown(table), width)
    assert head.split()[:3] == ["policy", "recommended", "lift"]
    assert [row.split()[:2] for row in rows[:2]] == [["myerson", "ceiling"], ["single", "yes"]]
    assert table["recommended"].to_list() == [True, False, False]
