"""The jobs that `init` writes, run through make. benchmarks/nightly.py plays sixty nights."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from tests.support.ad_servers import make_offers, pages_of, prebid_event
from tests.support.containers import as_lines
from tests.support.nights import AdServer, FirstPrice, SecondPrice, make
from tests.support.process import CASES, SAMPLES

ODD = """it's "odd" $(touch x) $HOME `touch x` 100% #1 [a]; é"""


def read(path):
    """Polars would take the path for a glob."""
    return pl.read_csv(path.read_bytes())


def names_in(folder):
    return [path.name for path in Path(folder).iterdir()]


def start(cli, market, folder, auctions):
    server = AdServer(market, folder, auctions, 0)
    server.deliver(server.serve(1)[0], 1)
    by = [word for key in market.by for word in ("--by", key)]
    ran = cli("init", server.logs, "--dir", server.job, *by, *market.options)
    assert ran.code == 0, ran.err
    return server, ran.out.splitlines()[-1].split(maxsplit=5)[5]


def night(server, day=None, prices=1.0, **more):
    """The codes that the job prints, after a day's log if there is one, and that day's truth."""
    served = None
    if day is not None:
        log, served = server.serve(day, prices)
        server.deliver(log, day)
    ran = make(server.job, **more)
    assert (ran.returncode, ran.stdout) == (0, ""), ran.stderr
    return [
        line.split("]")[0].removeprefix("warning [") for line in ran.stderr.splitlines()
    ], served


@pytest.mark.slow
def test_the_second_price_job_starts_bare_keeps_quiet_follows_a_fall_and_rolls_back(cli, tmp_path):
    server, cron = start(cli, SecondPrice(1), tmp_path / ODD, 30_000)
    floors = server.job / "floors.csv"
    subprocess.run(cron, shell=True, env={"PATH": "/usr/bin:/bin"}, check=True, capture_output=True)
    said, served = night(server, 2)
    assert (said, served.overall > 0.98 * served.best) == ([], True)
    before = floors.read_bytes()
    shutil.copy(server.logs / "bids-2025-01-08.parquet", server.logs / "sent again.parquet")
    assert night(server, 3, 0.6)[0] == ["losing", "drift"]
    after = server.serve(4, 0.6)[1]
    assert after.overall > 0.98 * after.best
    assert read(server.job / "changes.csv")["relative"].median() == pytest.approx(-0.4, abs=0.1)
    periods = json.loads((server.job / "monitor.json").read_text())["live"]["periods"]
    assert [each["auctions"] + each["control_auctions"] for each in periods] == [0, 30_000, 30_000]

    elsewhere = ["make", "-f", str(server.job / "Makefile"), "rollback"]
    subprocess.run(elsewhere, cwd="/", check=True, capture_output=True)
    assert floors.read_bytes() == before != (server.job / "undone/floors.csv").read_bytes()
    arms = read(server.job / "arms.csv").filter(arm="floors")
    assert arms["reserve"].equals(read(floors)["reserve"])
    assert not list(tmp_path.rglob("x"))

    assert make(server.job, "resume").returncode == make(server.job, "monitor").returncode == 0
    assert "The job is running" in make(server.job, "status").stdout
    turned = server.serve(4, 0.6)[0].with_columns(auction_type=pl.lit("first price"))
    server.deliver(turned, 4)
    ran = make(server.job)
    assert (ran.returncode, "error:" in ran.stderr, floors.read_bytes()) == (2, True, before)


@pytest.mark.slow
def test_the_first_price_job_survives_a_kill_a_missing_log_and_a_rollback(cli, tmp_path):
    server, _ = start(cli, FirstPrice(1, slots=5), tmp_path, 8000)
    state, published = server.job / "tuner.json", server.job / "floors.json"
    night(server)
    first = published.read_bytes()
    early = server.serve(3)[0].head(1000)
    assert night(server, 2)[0] == []

    # The day began under the last round. The run dies after its step, before it has exported.
    server.deliver(pl.concat([early, server.serve(3)[0].tail(7000)]), 3)
    (dying := tmp_path / "dying.py").write_text(
        "import os\nfrom reservekit.cli.main import main\nfrom reservekit.nightly import serving\n"
        "serving.export_prebid = lambda *table, **options: os.kill(0, 9)\nmain()"
    )
    killed = make(server.job, "nightly", f"RUN={sys.executable} {dying}", start_new_session=True)
    assert (killed.returncode, killed.stderr) == (-9, "")
    assert '"low-2"' in published.read_text()
    assert night(server)[0] == ["stale-log"]
    assert (json.loads(state.read_text())["rounds"], '"low-3"' in published.read_text()) == (
        2,
        True,
    )
    live = json.loads((server.job / "monitor.json").read_text())["live"]
    assert [each["auctions"] + each["control_auctions"] for each in live["periods"]] == [
        0,
        8000,
        8000,
    ]

    assert [make(server.job, "rollback").returncode for _ in range(3)] == [0, 0, 2]
    assert published.read_bytes() == first


def job_for(log, tmp_path, **options):
    found = reservekit.init(log, dir=tmp_path / "job", auction_type="second-price", **options)
    files = dict(found.table.iter_rows())
    return tomllib.loads(files["reservekit.toml"]), files, found.report["job"]


def test_prebid_events_and_today_s_floors_file_need_no_option(cli, tmp_path):
    events = [prebid_event(*page) for page in pages_of(make_offers(0, 200))]
    Path("events.jsonl").write_bytes(as_lines(events))
    Path("live.json").write_text(
        json.dumps({"schema": {"fields": ["adUnitCode"]}, "values": {"TOP": 0.8, "side": 0.4}})
    )
    ran = cli("init", "events.jsonl", "--dir", "job", "--previous", "live.json")
    assert (ran.code, "auctionEnd" in ran.out) == (0, True)
    ran = make(tmp_path / "job")
    assert ran.returncode == 0, ran.stderr
    control = json.loads(Path("job/floors.json").read_text())["modelGroups"][2]
    assert (control["modelVersion"], control["values"]) == (
        "control-1",
        {"*": 0.01, "side": 0.4, "top": 0.8},
    )


def test_the_floors_in_a_log_are_the_ones_to_beat(tmp_path):
    floors = {"slot": ["a"] * 3 + ["b"] * 4, "floor": [1, 1, 0, 2, 2, 2, 9], "top_bid": 10.0}
    pl.concat([pl.DataFrame(floors)] * 100).write_csv(tmp_path / "log.csv")
    config, files, _ = job_for(tmp_path / "log.csv", tmp_path)
    assert (config["by"], files["before.csv"]) == (
        ["slot"],
        "slot,reserve,mechanism\n*,2.0,single\na,1.0,single\n",
    )
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    reservekit.job("run", tmp_path)
    assert (
        json.loads((tmp_path / "report.json").read_text())["settings"]["previous"] == "before.csv"
    )


def test_floors_that_are_not_beaten_go_live_as_arms(cli, tmp_path):
    log = reservekit.generate(auctions=3000, slots=2).table
    log.write_parquet("log.parquet")
    best = reservekit.optimize_single(log, by="slot", tick=0.01, to_currency="EUR").table
    best.write_csv("today.csv")
    given = ("--previous", "today.csv", "--to-currency", "EUR", "--auction-type", "second-price")
    assert cli("init", "log.parquet", "--dir", "job", *given).code == 0
    assert make(tmp_path / "job").returncode == 0
    assert Path("job/floors.csv").read_bytes() == Path("job/before.csv").read_bytes()
    assert read(Path("job/arms.csv")).filter(arm="floors")["reserve"].equals(best["reserve"])


def test_what_was_given_is_in_the_config_and_paths_are_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("logs").mkdir()
    for name in ("a.csv", "b.csv"):
        shutil.copy(SAMPLES / "exchange.csv", Path("logs", name))
    Path("least.csv").write_text("reserve\n0.1\n")
    given = {"where": "device <> 'a\"\\b'", "price_scale": 0.001, "min_reserves": "least.csv"}
    config, _, _ = job_for(["logs/a.csv", "logs/b.csv"], tmp_path, **given)
    assert config["logs"] == [str(tmp_path / "logs/*.csv")]
    assert (config["where"], config["price-scale"], config["tick"]) == (given["where"], 0.001, 1e-5)
    assert config["min-reserves"] == str(tmp_path / "least.csv")


def test_it_overwrites_nothing_and_keeps_out_of_the_log_s_folder(cli):
    Path("logs").mkdir()
    shutil.copy(SAMPLES / "exchange.csv", "logs")
    Path("job").mkdir()
    Path("job/reservekit.toml").write_text("mine")
    assert cli("init", "logs", "--dir", "job").code == 5
    assert (names_in("job"), Path("job/reservekit.toml").read_text()) == (
        ["reservekit.toml"],
        "mine",
    )
    for log, folder in (("logs", "logs/job"), ("logs/*.csv", "logs"), ("-", "new")):
        assert cli("init", log, "--dir", folder).code == 2
    assert (names_in("logs"), Path("new").exists()) == (["exchange.csv"], False)


def choices_in(message):
    return [shlex.split(line)[1:] for line in re.findall(r"`reservekit [^`]*", message)]


def test_a_log_that_does_not_show_its_kind_is_asked_and_both_answers_run_as_pasted(cli):
    reservekit.generate(auctions=300, slots=2).table.write_csv("my log.csv")
    ran = cli("init", "my log.csv", "--dir", "job", "--by", "slot")
    assert (ran.code, Path("job").exists()) == (3, False)
    kinds = []
    for words in choices_in(ran.err):
        assert cli(*words).code == 0
        config = tomllib.loads(Path("job/reservekit.toml").read_text())
        kinds.append((config["by"], config.get("auction-type"), "tune-fpa" in config))
        shutil.rmtree("job")
    assert kinds == [(["slot"], "first-price", True), (["slot"], None, False)]


def test_the_log_or_the_floors_in_use_may_show_the_kind(tmp_path):
    def config(rule, **options):
        log = pl.DataFrame({"top_bid": [2.0, 3.0], "second_bid": 1.0, **rule})
        log.write_csv(tmp_path / "log.csv")
        files = reservekit.init(tmp_path / "log.csv", dir=tmp_path / "job", **options).table
        return tomllib.loads(dict(files.iter_rows())["reservekit.toml"])

    assert "optimize-single" in config({"auction_type": "second price"})
    today = pl.DataFrame({"reserve": [1.0], "mechanism": "first-price"})
    assert config({}, previous=today)["auction-type"] == "first-price"
    overruled = config({"auction_type": "first price"}, auction_type="second-price")
    assert overruled["auction-type"] == "second-price"


def test_a_log_of_winners_alone_is_offered_only_the_first_price_job(cli):
    pl.DataFrame({"auction_id": range(9), "winning_bid": range(1, 10)}).write_csv("log.csv")
    ran = cli("init", "log.csv", "--dir", "job", "--bid-col", "winning_bid")
    assert (ran.code, [words[-1] for words in choices_in(ran.err)]) == (3, ["first-price"])


@pytest.mark.parametrize(("levels", "are_own"), [(3, False), (40, True)])
def test_many_floors_in_one_segment_are_the_sellers_own(tmp_path, levels, are_own):
    floors = np.arange(200) % levels + 1.0
    pl.DataFrame({"top_bid": 50.0, "second_bid": 45.0, "floor": floors}).write_csv(
        tmp_path / "a.csv"
    )
    config, files, _ = job_for(tmp_path / "a.csv", tmp_path)
    assert config["optimize-single"]["random-floors"] != are_own
    assert ("on_top_of" in files["before.csv"]) == are_own


def write_events(codes_of_pages, sizes=((300, 250),)):
    events = [
        {
            "auctionId": f"page {at}",
            "adUnitCodes": codes,
            "adUnits": [{"code": code, "sizes": sizes} for code in codes],
            "bidsReceived": [{"adUnitCode": code, "bidderCode": "a", "cpm": 1} for code in codes],
        }
        for at, codes in enumerate(codes_of_pages)
    ]
    Path("events.jsonl").write_bytes(as_lines(events))


@pytest.mark.parametrize(
    ("codes_of_pages", "recur"),
    [
        ([[f"div-{1772359200000 + 977 * at}"] for at in range(24)], False),
        ([["top", f"ad_{7919**3 * at % 16**8:08x}-9f3c2b"] for at in range(24)], False),
        ([[f"Slot-{1772359200000 + at // 3}"] for at in range(60)], False),
        ([[f"div-gpt-ad-1460505748561-{at}" for at in range(20)]], True),
        ([[f"div-gpt-ad-1460505748561-{at % 6}"] for at in range(24)], True),
        ([[f"div-gpt-ad-1460505748561-{at // 12}"] for at in range(48)], True),
        ([[f"slot_{at}_300x250"] for at in range(24)], True),
        ([[str(13144370 + at)] for at in range(24)], True),
    ],
)
def test_only_ad_unit_codes_that_come_again_are_advised(cli, codes_of_pages, recur):
    write_events(codes_of_pages)
    assert (
        reservekit.init("events.jsonl", dir="job")
        .report["job"]["notes"][1]
        .startswith("Floors are by adUnitCode" if recur else "There is one floor")
    )
    assert ("--by adUnitCode" in cli("inspect", "events.jsonl").out) == recur


def test_made_up_codes_are_refused_by_name_with_a_way_out(cli):
    ran = cli("init", CASES / "made-up-codes.jsonl", "--dir", "job", "--by", "adUnitCode")
    assert (ran.code, "made up for each page view" in ran.err) == (3, True)
    assert cli(*choices_in(ran.err)[0]).code == 0
    assert tomllib.loads(Path("job/reservekit.toml").read_text())["by"] == ["domain"]


def test_no_job_is_written_whose_export_would_drop_every_rule(cli):
    write_events([["top"]] * 5, sizes=((300, 250), (728, 90)))
    ran = cli("init", "events.jsonl", "--dir", "job", "--by", "size")
    assert (ran.code, "every rule would be dropped" in ran.err) == (3, True)
    assert cli(*choices_in(ran.err)[0]).code == 0


@pytest.mark.slow
def test_the_job_keeps_the_floors_that_sellers_set_themselves(cli, tmp_path):
    random = np.random.default_rng(0)
    opening = random.choice([5.0, 100.0], 3000)
    values = np.sort(2 * opening[:, None] * random.random((3000, 2))).round(2)
    second, top = (values * (values >= opening[:, None])).T
    log = pl.DataFrame({"top_bid": top, "second_bid": second, "opening_bid": opening})
    log.write_csv("log.csv")
    assert cli("init", "log.csv", "--dir", "job", "--auction-type", "second-price").code == 0
    for _ in range(2):
        ran = make(tmp_path / "job")
        assert ran.returncode == 0, ran.stderr
        assert set(read(Path("job/arms.csv"))["on_top_of"]) == {"opening_bid"}
        served = reservekit.apply(log, "job/floors.csv").table["reserve"].to_numpy()
        earned = (np.maximum(values[:, 0], served) * (values[:, 1] >= served)).sum()
        assert earned >= 0.99 * (np.maximum(second, opening) * (top > 0)).sum()
