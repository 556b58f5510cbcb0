"""Outputs in a real S3 server appear whole or not at all."""

import gc
import json
import signal
import subprocess
import threading
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.artifacts.write.atomic import Outputs
from reservekit.core.buckets import client as bucket_client
from tests.support import s3
from tests.support.ad_servers import SERVERS, make_offers
from tests.support.places import LOG, by_day
from tests.support.process import PROGRAM, SAMPLES

pytestmark = pytest.mark.stores

OLD = b"slot,reserve\n*,7\n"
SAMPLE = SAMPLES / "exchange.parquet"
LONG = np.random.default_rng(0).bytes(25 * 2**20)


@pytest.fixture
def url(s3_server):
    s3_server.put(f"{(url := s3_server.folder())}/floors.csv", OLD)
    return url


def test_objects_have_the_bytes_of_local_files_and_their_own_types(s3_server, url, cli):
    types = {
        "floors.csv": "text/csv; charset=utf-8",
        "arms.csv.gz": "application/gzip",
        "page.html": "text/html; charset=utf-8",
        "floors.json": "application/json",
        "latest": "application/json",
        "priced.parquet": "application/vnd.apache.parquet",
    }
    for at in (url, "."):
        outputs = ["-o", f"{at}/floors.csv", "--arms", f"{at}/arms.csv.gz"]
        outputs += ["--html", f"{at}/page.html", "--report", f"{at}/report.json"]
        assert cli("optimize-single", SAMPLE, "--by", "slot", *outputs).code == 0
        for name in ("floors.json", "latest"):
            field = ["--field", "slot=adUnitCode"]
            assert cli("export-prebid", f"{at}/floors.csv", *field, "-o", f"{at}/{name}").code == 0
        reserves = ["--reserves", f"{at}/floors.csv"]
        assert cli("apply", SAMPLE, *reserves, "-o", f"{at}/priced.parquet").code == 0
        assert cli("diff", f"{at}/floors.json", f"{at}/latest").code == 0
    for name, kind in types.items():
        assert s3_server.get(f"{url}/{name}") == Path(name).read_bytes()
        assert s3_server.content_type(f"{url}/{name}") == kind
    assert s3_server.names(url) == sorted([*types, "report.json"])


def test_the_table_in_use_may_be_its_own_successor(s3_server, url, cli):
    table = ["--by", "slot", "--previous", f"{url}/floors.csv", "--max-change", "0.1"]
    assert cli("optimize-single", SAMPLE, *table, "-o", f"{url}/floors.csv").code == 0
    Path("old.csv").write_bytes(OLD)
    local = cli("optimize-single", SAMPLE, *table, "--previous", "old.csv").out
    assert s3_server.get(f"{url}/floors.csv").decode() == local
    assert pl.read_csv(local.encode())["reserve"].min() == pytest.approx(6.3)
    ran = cli("optimize-single", SAMPLE, *table, "--report", f"s3a{url[2:]}/floors.csv")
    assert (ran.code, "which is --previous" in ran.err) == (2, True)


def test_a_refused_table_leaves_the_old_one_and_its_report(s3_server, url, cli):
    outputs = ["-o", f"{url}/floors.csv", "--report", f"{url}/report.json"]
    assert cli("optimize-single", SAMPLE, "--require-lift", "5", *outputs).code == 4
    assert s3_server.get(f"{url}/floors.csv") == OLD
    assert json.loads(s3_server.get(f"{url}/report.json"))["command"] == "optimize-single"


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_kill_during_an_upload_leaves_the_old_table(s3_server, url, relay, number):
    reached, go_on = threading.Event(), threading.Event()

    def pause(_, target):
        if "partNumber=2" in target:
            reached.set()
            go_on.wait(60)

    relay.meddle = pause
    command = [*PROGRAM, "generate", "--auctions", "250000", "-o", f"{url}/floors.csv"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert reached.wait(60)
        process.send_signal(number)
        go_on.set()
        said = process.communicate(timeout=60)[1]
    assert process.returncode == (-9 if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in said
    assert s3_server.get(f"{url}/floors.csv") == OLD
    assert s3_server.names(url) == ["floors.csv"]


@pytest.mark.parametrize("content", [b"new", LONG], ids=["short", "long"])
def test_an_upload_that_is_not_committed_never_appears(s3_server, url, content):
    with Outputs() as outputs:
        outputs.stage_bytes(f"{url}/floors.csv", content)
    del outputs
    gc.collect()
    assert s3_server.get(f"{url}/floors.csv") == OLD


@pytest.mark.parametrize("request_part", ["partNumber=2", "partNumber=3", "POST"])
@pytest.mark.parametrize("failures", [3, 10**6])
def test_a_failed_upload_is_sent_again_or_leaves_the_old_table(
    s3_server, url, relay, monkeypatch, request_part, failures
):
    monkeypatch.setattr(bucket_client, "PATIENCE_SECONDS", 30 if failures == 3 else 1)
    left = iter(range(failures))

    def fail(method, target):
        is_due = "uploadId" in target and request_part in f"{method} {target}"
        return "drop" if is_due and next(left, None) is not None else None

    relay.meddle, error = fail, None
    try:
        with Outputs() as outputs:
            outputs.stage_bytes(f"{url}/floors.csv", LONG)
            outputs.commit()
    except reservekit.OutputError as caught:
        error = str(caught)
    gc.collect()
    assert (error is None) == (failures == 3), error
    assert s3_server.get(f"{url}/floors.csv") == (OLD if error else LONG)


def test_keys_need_the_right_to_write_and_no_other(s3_server, url, cli, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3.READER)
    ran = cli("optimize-single", SAMPLE, "-o", f"{url}/floors.csv")
    assert (ran.code, "access was denied" in ran.err) == (5, True)
    assert s3_server.get(f"{url}/floors.csv") == OLD
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3.WRITER)
    assert cli("optimize-single", SAMPLE, "-o", f"{url}/floors.csv").code == 0
    assert s3_server.get(f"{url}/floors.csv").decode() == cli("optimize-single", SAMPLE).out


def test_a_missing_bucket_is_found_before_the_log_is_opened(s3_server, cli):
    ran = cli("optimize-single", "no-such-log.csv", "-o", "s3://no-such-bucket/floors.csv")
    assert (ran.code, "has no such bucket" in ran.err) == (5, True)


def night(target="nightly"):
    done = subprocess.run(["make", "-C", "job", target], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_second_price_recipe_runs_from_a_bucket_to_a_bucket(s3_server, cli, tmp_path):
    logs, site = s3_server.upload(by_day(tmp_path / "logs")), s3_server.folder()
    given = ("--by", "slot", "--auction-type", "second-price")
    ran = cli("init", logs, "--dir", "job", *given, "--publish", site)
    assert f"{site}/arms.csv" in ran.out
    assert not any(s3.SECRET in path.read_text() for path in Path("job").iterdir())
    night()
    first = {name: s3_server.get(f"{site}/{name}") for name in s3_server.names(site)}
    assert first == {name: Path("job", name).read_bytes() for name in ("arms.csv", "floors.csv")}
    assert cli("init", "logs", "--dir", "local", *given).code == 0
    subprocess.run(["make", "-C", "local", "nightly"], check=True, capture_output=True)
    assert first["floors.csv"] == Path("local/floors.csv").read_bytes()

    later = LOG.with_columns(
        pl.col("bid") * 0.3, pl.col("auction_id") + 10**6, pl.col("time").dt.offset_by("30d")
    )
    s3_server.put(f"{logs}/later.csv", later.write_csv().encode())
    night()
    assert (
        first["arms.csv"] != s3_server.get(f"{site}/arms.csv") == Path("job/arms.csv").read_bytes()
    )
    night("rollback")
    assert first == {name: s3_server.get(f"{site}/{name}") for name in first}


def test_the_prebid_recipe_runs_from_a_bucket_to_a_bucket(s3_server, cli):
    logs, site = s3_server.folder(), s3_server.folder()
    s3_server.put(f"{logs}/events.jsonl", SERVERS["prebid events"][0](make_offers(0, pages=400)))
    assert cli("init", logs, "--dir", "job", "--publish", site).code == 0
    for _ in range(2):
        night()
        assert s3_server.names(site) == ["floors.json"]
        assert s3_server.get(f"{site}/floors.json") == Path("job/floors.json").read_bytes()
    assert s3_server.content_type(f"{site}/floors.json") == "application/json"
