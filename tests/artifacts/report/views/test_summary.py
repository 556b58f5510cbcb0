import html

import polars as pl
import pytest

import reservekit
from reservekit.cli.commands import COMMANDS
from tests.support.pages import write_market

FLOOR = pl.DataFrame({"reserve": [1.0]})
_QUICK = {
    "init": {"dir": "job", "auction_type": "second-price"},
    "optimize-eager-lp": {"method": "lazy"},
    "cluster-reserves": {"feature": "quality", "predictor": "linear", "method": "offset"},
    "simulate-fpa": {"rounds": 3, "trials": 2},
    "tune-fpa": {"initial_reserve": 2},
    "evaluate": {"reserves": "floors.parquet"},
    "apply": {"reserves": "floors.parquet"},
    "simulate-ab": {"reserves": "floors.parquet", "groups": 2},
    "sample-size": {"sequences": 5, "length": 10},
    "publish": {"to": "site"},
    "generate": {"auctions": 10},
}
_ARGUMENTS = {
    "tune-fpa": [],
    "generate": [],
    "job": ["pause", "job"],
    "diff": ["slots.csv", "other.csv", "log.parquet"],
    "export-prebid": ["slots.csv"],
    "publish": ["slots.csv"],
    "monitor": ["live.parquet"],
    "compare": ["unnamed.parquet"],
}
_ONLY_FLAGS = {"tune-fpa": ["--state", "state.json"], "cluster-reserves": ["--model", "model.json"]}
_NOT_WRITTEN = {
    "init": "Nothing was written. The table holds reservekit.toml, Makefile, overrides.csv, ",
    "publish": "The command line would copy slots.csv to site/slots.csv",
}


@pytest.mark.parametrize("command", COMMANDS)
def test_python_says_what_the_command_line_prints(cli, tmp_path, command):
    write_market(tmp_path, ["top", "side"], ["a", "b", "c"], 300)
    live = pl.read_parquet("log.parquet").with_columns(floor=(pl.col("auction_id") % 3 > 0) * 1.5)
    live.with_columns(at=2).write_parquet("live.parquet")
    live.drop("bidder", "floor").write_parquet("unnamed.parquet")
    (tmp_path / "site").mkdir()
    for name, reserve in (("slots.csv", 1), ("other.csv", 2)):
        (tmp_path / name).write_text(f"reserve,mechanism\n{reserve},single\n")
    if command == "job":
        cli("init", "log.parquet", "--dir", "job", "--auction-type", "second-price")
    arguments, keywords = _ARGUMENTS.get(command, ["log.parquet"]), _QUICK.get(command, {})
    result = getattr(reservekit, command.replace("-", "_"))(*arguments, **keywords)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in keywords.items()]
    ran = cli(command, *arguments, *flags, *_ONLY_FLAGS.get(command, []))
    assert ran.code == 0, ran.err

    printed = [line for line in ran.err.splitlines() if not line.startswith(("Wrote ", "Copied "))]
    said = result.summary().splitlines()
    if command in _NOT_WRITTEN:
        (line,) = [line for line in said if line.startswith(_NOT_WRITTEN[command])]
        said.remove(line)
    if command == "inspect":
        printed = [f"{item}: {value}" for item, value in result.table.rows()] + printed
    assert said == printed
    assert said or command == "publish"
    assert repr(result).startswith(f"<Result of {command}: ") and len(repr(result)) < 300
    shown = html.unescape(result._repr_html_())
    assert all(each["message"] in shown for each in result.report["warnings"])


def test_a_first_price_log_is_named_before_any_figure():
    log = pl.DataFrame({"top_bid": [2.0] * 50, "second_bid": 1.0})
    result = reservekit.evaluate(log, FLOOR, auction_type="first-price")
    assert result.summary().startswith("warning [first-price-log]: ")


def _week(times):
    return pl.DataFrame({"top_bid": 2.0, "second_bid": 1.0, "time": times, "currency": "EUR"})


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (["2026-03-09T23:59:00Z", "2026-03-02T00:00:00Z"], "2026-03-02 to 2026-03-09"),
        (["2026-03-02T01:00:00Z", "2026-03-02T09:00:00Z"], "2026-03-02"),
        ([20260302, 20260309], "2026-03-02 to 2026-03-09"),
        ([1, 7], "times 1 to 7"),
    ],
)
def test_summaries_and_pages_give_the_period_and_the_currency(times, period):
    result = reservekit.optimize_single(_week(times), time_col="time", holdout=0)
    lines = result.summary().splitlines()
    assert "Revenue on this log: 2.00 -> 4.00 EUR, +100.00%" in lines
    assert f"Read 2 auctions, 4 bids from the frame (in EUR), {period}" in lines
    assert f"<bdi>{period}</bdi> · <bdi>prices in EUR</bdi>" in result.html()
    assert "2.00 to 4.00 EUR" in result.html()


def test_no_period_or_currency_is_given_that_was_not_read():
    result = reservekit.optimize_single(_week([1, 7]).drop("currency"), holdout=0)
    lines = result.summary().splitlines()
    assert "Revenue on this log: 2.00 -> 4.00, +100.00%" in lines
    assert "Read 2 auctions, 4 bids from the frame" in lines
    assert "prices in" not in result.html()


def test_a_file_s_date_is_not_passed_off_as_the_time_of_its_auctions(tmp_path):
    _week([1, 7]).drop("time").write_csv(log := tmp_path / "2026-03-01.csv")
    found = reservekit.inspect(log, since="last-7d")
    assert found.summary().splitlines()[-1].endswith("(in EUR), files dated 2026-03-01")
    assert found.report["meaning"]["period"].endswith("by the dates of the files")


def test_inspect_says_how_to_see_the_period():
    def said(log, **options):
        return dict(reservekit.inspect(log, **options).table.rows())["period"]

    log = _week(["2026-03-02T01:00:00Z", "2026-03-04T09:00:00Z"])
    assert said(log) == "2026-03-02T01:00:00Z to 2026-03-04T09:00:00Z"
    assert said(log.drop("time")).startswith("not known")


def test_a_page_of_several_days_says_which_day_its_sell_through_is_of():
    floors = reservekit.export_prebid(pl.DataFrame({"reserve": [1.0]}), skip_rate=50)
    days = [
        reservekit.generate("prebid", auctions=800, date=day, reserves=floors).table
        for day in ("2026-03-01", "2026-03-02")
    ]
    both, one = (reservekit.monitor(log).html() for log in (days, days[0]))
    assert "Sell-through on 2026-03-02" in both and "this log taken whole" in both
    assert "Sell-through on" not in one and "this log taken whole" not in one


def test_a_sum_of_cpms_is_not_passed_off_as_money():
    events = reservekit.generate("prebid", auctions=100).table
    bids = pl.DataFrame({"top_cpm": [4000.0, 3000.0] * 50, "second_cpm": 2500.0})
    named = reservekit.evaluate(bids, FLOOR, top_col="top_cpm", second_col="second_cpm")
    assert "Revenue on this log: 250.00 -> 250.00, " in named.summary()
    result = reservekit.evaluate(events, FLOOR)
    money = f"{result.report['revenue']['optimized'] / 1000:.4g} USD"
    assert f" -> {money}, " in result.summary() and money in result.html()


@pytest.mark.parametrize(
    "words", [["optimize-eager-lp"], ["optimize-myerson"], ["cluster-reserves", "--feature", "x"]]
)
def test_a_fit_that_no_reserve_can_satisfy_is_refused_and_is_no_bug(cli, tmp_path, words):
    rows = [f"{n},a,{n % 4 or ''},{n % 2}" for n in range(200)]
    (tmp_path / "log.csv").write_text("\n".join(["auction_id,bidder,bid,x", *rows]))
    ran = cli(*words, "log.csv", "--min-sell-through", "1")
    assert ran.code == 4, ran.err
    assert ran.err.startswith("Read 200 auctions")


def test_the_tuner_does_not_count_the_fallback_row_as_a_segment():
    started = reservekit.tune_fpa(initial_reserve=1.0, by="adUnitCode")
    day = reservekit.generate("prebid", auctions=4000, reserves=started.table).table
    summary = reservekit.tune_fpa(day, state=started.model).summary()
    assert "4 segments from" in summary and " 4 segments changed" in summary
