"""What is settled about a URL before any connection is made. No test here makes one."""

import os
import pickle
import sys
from types import SimpleNamespace

import pytest
from pyarrow import fs

import reservekit
from reservekit.core.buckets import client as bucket_client
from reservekit.core.buckets.client import Bucket
from reservekit.core.buckets.urls import Url
from reservekit.core.redaction import without_credentials
from reservekit.logs.stores import delta
from reservekit.logs.stores.buckets import would_read
from tests.support import s3
from tests.support.places import LOG, answer, by_day
from tests.support.process import SAMPLES

SAMPLE = SAMPLES / "exchange.csv"


@pytest.fixture(autouse=True)
def made(monkeypatch, tmp_path):
    """Every client is a folder on this disk. These are the arguments that each was given."""
    calls, disk = [], fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())

    def client(*arguments, **keywords):
        calls.append((arguments, keywords))
        return disk

    for name in ("S3", "Gcs", "Azure"):
        monkeypatch.setattr(fs, f"{name}FileSystem", client)
    monkeypatch.setattr(fs, "HadoopFileSystem", lambda *a: client(*a) and fs.LocalFileSystem())
    monkeypatch.setattr(fs, "resolve_s3_region", lambda bucket: f"region-of-{bucket}")
    for name in [n for n in os.environ if n.startswith(("AWS_", "AZURE_", "STORAGE_"))]:
        monkeypatch.delenv(name)
    return calls


@pytest.mark.parametrize(
    "url",
    [
        "s3://AKIAX:hunter2@bucket/logs",
        "s3://AKIAX:hun/ter2@bucket/logs",
        "az://box/logs?sv=1&sig=hunter2",
        "https://me:hunter2@host.invalid/log.csv",
        "https://host.invalid/log.csv?X-Amz-Signature=hunter2",
    ],
)
@pytest.mark.parametrize("option", ["", "-o", "--report", "--previous", "--config"])
def test_a_url_with_a_secret_is_refused_without_showing_it(cli, made, url, option):
    ran = cli("optimize-single", *([SAMPLE, option, url] if option else [url]))
    assert (ran.code, made) == (2, [])
    assert "ter2" not in ran.err


@pytest.mark.parametrize(
    "text",
    ["hdfs://node:8020/a@b", "abfss://box@me.dfs.core.windows.net/a", "s3://b/date=1/x?.csv"],
)
def test_what_only_looks_like_a_secret_is_left_alone(text):
    assert without_credentials(text) == str(Url.of(text)) == text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            ["tune-fpa", "--initial-reserve", "1", "--state", "s3://b/t.json"],
            "a disk that can lock",
        ),
        (["monitor", SAMPLE, "--history", "gs://b/h.json"], "a disk that can lock"),
        (["init", SAMPLE, "--dir", "s3://b/job"], "--publish s3://b/job"),
        (["init", "s3://b/logs", "--publish", "s3://b/logs/out"], "read as part of the log"),
        (["optimize-single", SAMPLE, "-o", "hdfs://node/floors.csv"], "hdfs:// is only read"),
        (["optimize-single", "s3://b/logs", "-o", "s3://b/logs/f.csv"], "s3://b/logs is an input"),
        (["optimize-single", SAMPLE, "-o", "s3://b/f", "--report", "s3a://b/f"], "both name"),
    ],
)
def test_what_cannot_be_in_a_bucket_says_so(cli, tmp_path, arguments, words):
    ran = cli(*arguments)
    assert (ran.code, words in ran.err) == (2, True), ran.err
    assert list(tmp_path.iterdir()) == []


def test_the_state_stays_on_a_disk_in_python_too():
    with pytest.raises(reservekit.UsageError, match="a disk that can lock"):
        reservekit.tune_fpa(initial_reserve=1, state="s3://b/state.json")


@pytest.mark.parametrize(
    ("log", "output", "is_read"),
    [
        ("s3://b", "s3://b/floors.csv", True),
        ("s3://b", "s3://b/_out/floors.csv", False),
        ("s3://b", "gs://b/floors.csv", False),
        ("s3://b/logs", "s3://b/logs-floors.csv", False),
        ("s3://b/logs/*.parquet", "s3://b/logs/floors.csv", False),
        ("s3://b/logs/*.csv", "s3://b/logs/floors.csv", True),
        ("s3://b/**/*.csv", "s3://b/x/y/floors.csv", True),
        ("s3://b/_in/a.csv", "s3://b/_in/a.csv", True),
    ],
)
def test_whether_an_output_would_be_read_as_the_log(log, output, is_read):
    assert would_read(Url.of(log), Url.of(output)) == is_read


@pytest.mark.parametrize("scheme", ["s3", "gs", "az", "hdfs"])
def test_each_store_s_paths_reach_its_client(cli, tmp_path, monkeypatch, scheme):
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT", "me")
    by_day(tmp_path / "box/logs")
    root = f"hdfs://node:8020{tmp_path}/box" if scheme == "hdfs" else f"{scheme}://box"
    assert answer(f"{root}/logs") == answer(f"{root}/*/date=*") == answer(LOG)


def test_google_s_folders_are_seen_although_a_shallow_listing_has_none(cli, tmp_path, monkeypatch):
    disk = fs.GcsFileSystem()

    def listed(asked):
        found = disk.get_file_info(asked)
        return [each for each in found if each.is_file] if isinstance(found, list) else found

    client = SimpleNamespace(get_file_info=listed, open_input_file=disk.open_input_file)
    monkeypatch.setattr(fs, "GcsFileSystem", lambda **_: client)
    folder = by_day(tmp_path / "box/logs")
    assert answer("gs://box/logs") == answer(LOG)
    (folder / ".hoodie").mkdir()
    (folder / ".hoodie/hoodie.properties").touch()
    assert "is a Hudi table" in cli("inspect", "gs://box/logs").err


def test_on_azure_the_old_blob_is_not_opened_for_writing(cli, tmp_path, monkeypatch):
    """This client, like Azure's, empties a file as it opens it."""
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT", "me")
    (table := tmp_path / "box/floors.csv").parent.mkdir()
    table.write_text("old")
    outputs = ["-o", "az://box/floors.csv", "--report"]
    assert cli("optimize-single", SAMPLE, *outputs, "az://no-box/report.json").code == 5
    assert (table.read_text(), [*table.parent.iterdir()]) == ("old", [table])
    assert cli("optimize-single", SAMPLE, *outputs, "report.json").code == 0
    assert (table.read_text()[:7], [*table.parent.iterdir()]) == ("reserve", [table])


def keywords_for(text, made):
    bucket_client.new_client(url := Url.of(text), bucket_client.address_of(url), writes=False)
    return made[-1][0], made[-1][1]


def test_s3_goes_to_the_bucket_s_own_region_unless_there_is_an_endpoint(made, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "usual")
    assert keywords_for("s3://b/x", made)[1]["region"] == "region-of-b"
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9/")
    found = keywords_for("s3://b/x", made)[1]
    assert [found[key] for key in ("region", "scheme", "endpoint_override")] == [
        *("usual", "http", "127.0.0.1:9")
    ]


def test_azure_s_connection_string_and_hadoop_s_urls(made, monkeypatch):
    text = "AccountName=me;AccountKey=a2V5==;BlobEndpoint=http://127.0.0.1:9/me;"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", text)
    account, found = keywords_for("az://box/x", made)
    assert (account, found["account_key"]) == (("me",), "a2V5==")
    assert (found["blob_storage_scheme"], found["blob_storage_authority"]) == (
        "http",
        "127.0.0.1:9",
    )
    assert keywords_for("hdfs://node:8020/x", made)[0] == ("node", 8020)
    assert keywords_for("hdfs:///x", made)[0] == ("default", 0)


@pytest.mark.parametrize("suffix", ["core.chinacloudapi.cn", "core.usgovcloudapi.net"])
@pytest.mark.parametrize(
    ("url", "connection"),
    [
        ("abfss://box@me.dfs.{}/x", ""),
        ("wasbs://box@me.blob.{}/x", "AccountName=other;EndpointSuffix=core.windows.net"),
        ("az://box/x", "DefaultEndpointsProtocol=https;AccountName=me;EndpointSuffix={}"),
        ("abfs://box@me/x", "accountname=me;endpointsuffix={};"),
    ],
)
def test_a_sovereign_cloud_keeps_its_suffix(url, connection, suffix, made, monkeypatch):
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection.format(suffix))
    account, found = keywords_for(url := url.format(suffix), made)
    assert (account, found["blob_storage_scheme"]) == (("me",), "https")
    assert found["blob_storage_authority"] == f".blob.{suffix}"
    assert found["dfs_storage_authority"] == f".dfs.{suffix}"

    library = SimpleNamespace(DeltaTable=lambda root, storage_options: (root, storage_options))
    monkeypatch.setitem(sys.modules, "deltalake", library)
    root, options = delta._opened(url)
    assert (root, options["endpoint"]) == ("az://box/x", f"https://me.blob.{suffix}")


def test_azure_s_credentials_go_only_to_its_clouds_or_to_the_user_s_own(made, monkeypatch):
    assert keywords_for("abfss://box@me.dfs.core.windows.net/x", made) == (("me",), {})
    with pytest.raises(reservekit.UsageError, match="not in one of Azure's clouds"):
        keywords_for(url := "abfss://box@me.dfs.stack.invalid/x", made)
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", "EndpointSuffix=stack.invalid")
    assert keywords_for(url, made)[1]["blob_storage_authority"] == ".blob.stack.invalid"


def test_a_bucket_travels_with_its_address_and_no_key(monkeypatch):
    for name, value in s3.variables(9).items():
        monkeypatch.setenv(name, value)
    (bucket := Bucket(url := Url.of("s3://b/x"))).entry(url)
    sent = pickle.dumps(bucket)
    assert s3.SECRET.encode() not in sent
    assert s3.KEY.encode() not in sent
    assert pickle.loads(sent).address.endpoint == "http://127.0.0.1:9"
