"""Logs in a real S3 server give the answers of local ones, for few requests and bytes."""

import gzip
import io
import itertools
import os
import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.core.buckets import client as bucket_client
from reservekit.logs.stores import buckets
from reservekit.logs.stores.search import FileSearch
from tests.support import brute, s3
from tests.support.containers import CONTAINERS, as_zip
from tests.support.places import DAYS, LOG, answer, by_day
from tests.support.process import run_process

pytestmark = pytest.mark.stores

OLD = b"slot,reserve\n*,7\n"


@pytest.fixture(scope="module")
def days(s3_server, tmp_path_factory):
    folder = by_day(tmp_path_factory.mktemp("days"))
    (folder / "_SUCCESS").touch()
    (folder / "_scratch").mkdir()
    LOG.write_csv(folder / "_scratch/again.csv")
    return folder, s3_server.upload(folder)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(bucket_client, "PATIENCE_SECONDS", 1.0)
    monkeypatch.setattr(bucket_client, "TIMEOUT_SECONDS", 1)


def parquet_bytes(frame, **options):
    frame.write_parquet(stream := io.BytesIO(), **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "ending",
    [
        "",
        "/",
        "/*",
        "/**",
        "/*/*.parquet",
        "/**/part-?.parquet",
        "/date=*-0[67]",
        f"/date={DAYS[0]}",
    ],
)
def test_a_prefix_or_a_glob_means_what_it_does_on_a_disk(days, ending):
    folder, url = days
    options = {"by": ("slot", "date")}
    assert answer(f"{url}{ending}", **options) == answer(f"{folder}{ending}", **options)


def test_an_object_is_read_once_under_any_spelling_and_a_prefix_is_no_stem(s3_server):
    url = s3_server.folder()
    s3_server.put(f"{url}/logs/a [1] é+%20.csv", LOG.write_csv().encode())
    s3_server.put(f"{url}/logs-old/a.csv", LOG.write_csv().encode())
    logs = [f"{url}/logs", f"{url}/logs/a [1] é+%20.csv", f"s3a{url[2:]}/logs"]
    assert reservekit.inspect(logs).report["input"]["files"] == [logs[1]]


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_format(s3_server, tmp_path, name):
    rows = brute.frame(
        [brute.Sale([("a", 1.0 + n % 7), ("b", 2.0)], "st"[n % 2]) for n in range(90)]
    )
    rows = rows.drop("weight", "logged_floor")
    writer, options = CONTAINERS[name]
    data = as_zip({"a.csv": rows.write_csv()}) if name == "zip" else writer(rows)
    (tmp_path / "log").write_bytes(data)
    options = {"by": "segment", **options}
    assert answer(s3_server.upload(tmp_path), **options) == answer(tmp_path, **options)


def test_a_prefix_of_over_a_thousand_objects(s3_server, relay):
    url, parts = s3_server.folder(), list(LOG.iter_slices(LOG.height // 1100))
    with ThreadPoolExecutor(4) as pool:
        names = (f"{url}/part-{at:05}.csv" for at in itertools.count())
        list(pool.map(s3_server.put, names, [part.write_csv().encode() for part in parts]))
    assert len(parts) > 1100
    assert answer(url) == answer(LOG)
    assert any("continuation-token" in target for _, target in relay.requests)
    assert len(relay.requests) < 2 * len(parts) + 20


def test_only_the_needed_columns_are_fetched(s3_server, relay):
    draw = np.random.default_rng(0)
    wide = LOG.select(pl.Series("payload", [draw.bytes(500) for _ in range(LOG.height)]), pl.all())
    content = parquet_bytes(wide, row_group_size=5000)
    s3_server.put(url := f"{s3_server.folder()}/wide.parquet", content)
    assert answer(url) == answer(LOG)
    assert relay.sent < len(content) / 15


def test_since_fetches_only_the_partitions_in_its_range(days, relay):
    period = {"time_col": "time", "since": DAYS[3], "until": DAYS[5]}
    assert answer(days[1], **period) == answer(LOG, **period)
    assert relay.objects() == {f"{days[1][5:]}/date={day}/part-0.parquet" for day in DAYS[3:5]}


@pytest.mark.parametrize("seed", range(4))
def test_any_run_of_reads_and_seeks_gives_the_object_s_bytes(s3_server, monkeypatch, seed):
    small = 7000 if seed == 3 else 200
    for name, value in (("_END_BYTES", 50), ("_REQUEST_BYTES", 700), ("SMALL_OBJECT_BYTES", small)):
        monkeypatch.setattr(buckets, name, value)
    monkeypatch.setattr(buckets, "_TEXT_START_BYTES", 1500)
    draw = random.Random(seed)
    s3_server.put(url := f"{s3_server.folder()}/bytes", content := draw.randbytes(6000))
    [file] = FileSearch().files([url])
    file.prefetch()
    for _ in range(6):
        spans = [range(at, at + draw.randrange(1, 400)) for at in draw.sample(range(5600), 3)]
        ours, truth = (
            draw.choice([file.open, lambda s=spans: file.open_parts(s)])(),
            io.BytesIO(content),
        )
        for _ in range(25):
            step, *how = draw.choice(
                [("seek", draw.randrange(6100)), ("read", draw.randrange(1500)), ("readline",)]
            )
            assert getattr(ours, step)(*how) == getattr(truth, step)(*how)
        assert ours.read() == truth.read()


@pytest.mark.parametrize("form", ["parquet", "csv", "csv.gz"])
def test_throttling_errors_and_cut_answers_are_tried_again(s3_server, relay, form):
    text = LOG.write_csv().encode()
    content = {"parquet": parquet_bytes(LOG), "csv": text, "csv.gz": gzip.compress(text)}[form]
    s3_server.put(f"{(url := s3_server.folder())}/log.{form}", content)
    faults = [s3.refusal(503, "SlowDown"), s3.refusal(500, "InternalError"), "drop", 700]
    acts = itertools.cycle([act for fault in faults for act in (fault, None, None)])
    relay.meddle = lambda *_: next(acts)
    assert answer(url) == answer(LOG)
    assert len(relay.requests) >= 8


@pytest.mark.parametrize("how", ["closes", "hangs"])
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_server_that_goes_away_during_a_read(s3_server, relay, impatient, cli, how, form):
    log = reservekit.generate(auctions=90_000).table
    content = parquet_bytes(log) if form == "parquet" else log.write_csv().encode()
    s3_server.put(url := f"{s3_server.folder()}/log", content)
    Path("floors.csv").write_bytes(OLD)

    def go_away(*_):
        if [method for method, _ in relay.requests].count("GET") > 2:
            return "hang" if how == "hangs" else relay.close()
        return None

    relay.meddle = go_away
    ran = cli("optimize-single", url, "-o", "floors.csv")
    assert ran.code == 3
    assert f"cannot read {url}: the server at http://127.0.0.1:{relay.port} kept failing" in ran.err
    assert Path("floors.csv").read_bytes() == OLD


def test_ranges_that_are_fetched_together_do_not_each_wait_for_a_silent_server(
    s3_server, relay, impatient
):
    s3_server.put(url := f"{s3_server.folder()}/bytes", bytes(10**6))
    [file] = FileSearch().files([url])
    relay.requests, relay.meddle = [], lambda *_: "hang"
    with pytest.raises(reservekit.InputError, match="kept failing"):
        file.open_parts([range(at, at + 9) for at in range(0, 10**6, 10**5)])
    assert len(relay.requests) <= 2


def test_an_object_that_is_replaced_during_the_run_is_refused(s3_server):
    s3_server.put(url := f"{s3_server.folder()}/log.csv", LOG.write_csv().encode())
    files = FileSearch().files([url])
    s3_server.put(url, pl.concat([LOG, LOG]).write_csv().encode())
    with pytest.raises(reservekit.InputError, match=f"{url} changed while it was being read"):
        answer(files)


@pytest.mark.parametrize("wrong", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"])
@pytest.mark.parametrize("output", ["local", "bucket"])
def test_wrong_keys_are_named_and_not_shown_or_tried_again(
    s3_server, days, relay, tmp_path, wrong, output
):
    s3_server.put(table := f"{s3_server.folder()}/floors.csv", OLD)
    (tmp_path / "floors.csv").write_bytes(OLD)
    keys = os.environ | {wrong: "a-wrong-one-4711"}
    command = ["optimize-single", days[1], "--debug", "-o"]
    command += [table if output == "bucket" else tmp_path / "floors.csv"]
    ran = run_process(*command, env=keys, text=True)
    assert ran.returncode == (5 if output == "bucket" else 3)
    assert "the credentials were refused" in ran.stderr
    assert not any(keys[name] in ran.stderr for name in keys if "_KEY" in name and "AWS" in name)
    assert s3_server.get(table) == (tmp_path / "floors.csv").read_bytes() == OLD
    assert len(relay.requests) <= 2


def test_a_secret_that_the_server_repeats_is_hidden(days, relay, cli):
    relay.meddle = lambda *_: s3.refusal(403, "AccessDenied", f"{s3.KEY} signs with {s3.SECRET}")
    ran = cli("inspect", days[1])
    assert "*** signs with ***" in ran.err


def test_keys_may_come_from_a_profile(days, tmp_path):
    lines = ["[ads]", f"aws_access_key_id={s3.KEY}", f"aws_secret_access_key={s3.SECRET}"]
    (tmp_path / "credentials").write_text("\n".join(lines))
    keys = {k: v for k, v in os.environ.items() if not (k.startswith("AWS") and "_KEY" in k)}
    keys |= {"AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "credentials"), "AWS_PROFILE": "ads"}
    ran = run_process("optimize-single", days[1], env=keys, text=True)
    assert ran.stdout == reservekit.optimize_single(LOG).table.write_csv()


def test_what_is_not_there_is_named(days, cli):
    for log, words in (
        ("s3://no-such-bucket/logs", "has no such bucket"),
        (f"{days[1]}/data={DAYS[0]}", f"Did you mean 'date={DAYS[0]}'?"),
        (f"{days[1]}/*.csv", "no file matches"),
    ):
        ran = cli("inspect", log)
        assert (ran.code, words in ran.err) == (3, True), ran.err


def test_an_unfinished_job_in_a_bucket(s3_server, days, cli):
    url = s3_server.upload(days[0] / f"date={DAYS[0]}")
    s3_server.put(f"{url}/_temporary/0/part-1.parquet", b"PAR1")
    for log in (url, f"{url}/*.parquet", f"{url}/part-0.parquet"):
        assert "has _temporary and no _SUCCESS" in cli("inspect", log).err
        assert cli("inspect", log, "--allow-unfinished").code == 0


def test_objects_that_the_tuner_has_met_are_not_fetched_again(s3_server, days, relay):
    url = s3_server.upload(days[0])
    state = reservekit.tune_fpa(url, new_only=True, initial_reserve=1.0)
    first = f"date={DAYS[0]}/part-0.parquet"
    s3_server.put(f"{url}/sent-again.parquet", s3_server.get(f"{url}/{first}"))
    relay.requests.clear()
    assert reservekit.tune_fpa(url, state=state, new_only=True).model == state.model
    assert relay.objects() == {f"{url[5:]}/sent-again.parquet"}
