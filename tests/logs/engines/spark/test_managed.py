"""Buckets, lakehouse tables and catalog tables, on classic Spark and through Spark Connect."""

import json
import os
import sys
from datetime import timedelta
from types import SimpleNamespace

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import reservekit
from reservekit.logs.engines.spark import cluster, engine, pieces
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from tests.support import lakes, s3
from tests.support.ad_servers import SERVERS, make_offers
from tests.support.live_logs import live_log
from tests.support.places import DAILY, DAYS, LOG, answer, by_day
from tests.support.process import SAMPLES, run_process
from tests.support.spark import connect_server

pytestmark = pytest.mark.spark

BOTH = ["slot", "device"]
TOKEN = "the-token-of-these-tests"


@pytest.fixture(scope="module")
def server(s3_server, tmp_path_factory):
    with connect_server(folder := tmp_path_factory.mktemp("connect"), TOKEN) as url:
        yield url, folder


@pytest.fixture(scope="class", params=["classic", "connect"])
def spark(request, s3_server, tmp_path_factory):
    """The caller's own session, which `engine="spark"` then finds."""
    from pyspark.sql import SparkSession

    with pytest.MonkeyPatch.context() as patch:
        if request.param == "connect":
            patch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")  # PySpark would set it and leave it.
            builder = SparkSession.builder.remote(request.getfixturevalue("server")[0])
        else:
            patch.setenv("SPARK_LOCAL_IP", s3.HOST)
            patch.setenv("PYSPARK_PYTHON", sys.executable)
            builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
            builder.config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
            # An earlier test's JVM may still be running, with the environment of its time.
            for name, value in s3.variables(s3_server.port).items():
                builder.config(f"spark.executorEnv.{name}", value)
        session = builder.getOrCreate()
        # A small log gets the shape of a large one: cut files, and several partitions.
        patch.setattr(pieces, "LEAST_ROWS", 12_000)
        patch.setattr(pieces, "MOST_ROWS", 12_000)
        patch.setattr(engine, "PARTITION_ROWS", 20_000)
        yield session
        session.stop()


def as_table(spark, name, folder, *keys):
    writer = spark.read.parquet(str(folder)).write.mode("overwrite")
    (writer.partitionBy(*keys) if keys else writer).saveAsTable(name)
    return f"table:{name}"


class TestInTheCallersSession:
    @pytest.mark.parametrize("kind", ["folder", "s3 parquet", "s3 csv", "delta", "iceberg"])
    def test_one_log_gives_one_table(self, spark, s3_server, tmp_path, kind):
        if kind == "delta":
            mapped = {
                "partition_by": ["date"],
                "configuration": {"delta.columnMapping.mode": "name"},
            }
            folder = lakes.delta_with_history(tmp_path, DAILY, **mapped)
        elif kind == "iceberg":
            folder = lakes.hinted(lakes.iceberg_with_history(tmp_path, LOG))
        elif kind == "s3 csv":
            LOG.sample(fraction=1, shuffle=True, seed=0).write_csv((folder := tmp_path) / "log")
        else:
            folder = by_day(tmp_path)
        place = folder if kind == "folder" else s3_server.upload(folder)
        assert answer(place, engine="spark") == answer(LOG)

    def test_executors_fetch_the_rows_and_the_driver_only_looks(self, spark, s3_server, relay):
        content = reservekit.generate(auctions=80_000).table.write_csv().encode()
        s3_server.put(url := f"{s3_server.folder()}/log.csv", content)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pieces, "MOST_ROWS", 400_000)
            patch.setattr(pieces, "LEAST_ROWS", 400_000)
            patch.setattr(engine, "PARTITION_ROWS", 400_000)
            assert read_log(url, LogOptions(engine="spark")).log.count == 80_000
        # Only this process goes through the relay. The executors have the server's own address.
        assert relay.sent < len(content) / 3

    def test_a_catalog_table_a_view_and_a_dataframe(self, spark, tmp_path):
        name = as_table(spark, "bids", by_day(tmp_path), "date")
        spark.sql("CREATE OR REPLACE TEMP VIEW odd AS SELECT *, slot AS `a.``b` FROM bids")
        assert answer(name, engine="spark") == answer(LOG)
        odd = LOG.rename({"slot": "a.`b"})
        assert answer("odd", engine="spark", by="a.`b") == answer(odd, by="a.`b")
        for place in (name, spark.table("bids"), tmp_path):
            assert answer(place, engine="spark", by="slot,device") == answer(LOG, by=BOTH)
        phones = spark.table("bids").where("device = 'mobile'").repartition(3)
        assert answer(phones, engine="spark") == answer(LOG.filter(device="mobile"))
        with pytest.raises(reservekit.InputError, match="catalog has no table of that name"):
            answer("table:bidz", engine="spark")

    def test_a_period_leaves_the_other_partitions_of_a_catalog_table_unread(self, spark, tmp_path):
        first = by_day(tmp_path) / f"date={DAYS[0]}/part-0.parquet"
        pl.read_parquet(first).with_columns(time=pl.lit(None, pl.Datetime)).write_parquet(first)
        name = as_table(spark, "days", tmp_path, "date")
        with pytest.raises(reservekit.InputError, match="time"):
            answer(name, engine="spark", time_col="time")
        for period in ({"since": DAYS[1], "until": DAYS[1] + timedelta(2)}, {"since": "last-3d"}):
            period["time_col"] = "time"
            assert answer(name, engine="spark", **period) == answer(LOG, **period)

    def test_pooling_through_a_tree_of_merges(self, spark, monkeypatch):
        monkeypatch.setattr(engine, "FAN_IN", 2)
        monkeypatch.setattr(engine, "PARTITION_ROWS", 25_000)
        options = {"by": ("slot", "device"), "pooling": "auto", "holdout": 0}
        path = SAMPLES / "exchange.parquet"
        assert answer(path, engine="spark", **options) == answer(path, **options)

    def test_monitor(self, spark, s3_server, tmp_path):
        for day in range(3):
            live_log(0, 1500, day=day, users=300).write_parquet(tmp_path / f"{day}.parquet")
        options = {"unit_col": "person", "since": "last-36h", "by": "slot"}
        local = reservekit.monitor(tmp_path, **options)
        for place in (s3_server.upload(tmp_path), as_table(spark, "live", tmp_path)):
            found = reservekit.monitor(place, engine="spark", **options)
            assert_frame_equal(found.table, local.table, rel_tol=1e-9)
            assert found.report["live"]["lift"] == pytest.approx(local.report["live"]["lift"])

    @pytest.mark.parametrize("name", ["prebid events", "openrtb", "ad manager", "xandr"])
    def test_presets_in_a_bucket(self, spark, s3_server, name):
        writer, preset, unit, _ = SERVERS[name]
        s3_server.put(url := f"{s3_server.folder()}/log", writer(make_offers(0, pages=200)))
        found = reservekit.optimize_fpa(url, by=unit, engine="spark")
        assert found.report["input"]["preset"] == preset
        assert_frame_equal(found.table, reservekit.optimize_fpa(url, by=unit).table, rel_tol=1e-9)

    def test_a_preset_on_nested_records_in_the_catalog(self, spark, tmp_path):
        writer, _, unit, _ = SERVERS["openrtb"]
        (path := tmp_path / "log.jsonl").write_bytes(writer(make_offers(0, pages=200)))
        records = spark.read.json(str(path))
        options = {"by": unit, "auction_type": "second-price"}
        assert answer(records, engine="spark", **options) == answer(path, **options)

    def test_a_bad_row_is_named_as_on_the_local_engine(self, spark, tmp_path):
        bad = LOG.with_columns(LOG["bid"].clone().scatter(20_000, -1.0))
        bad.write_parquet(tmp_path / "log.parquet", row_group_size=5000)
        for place, words in (
            (tmp_path, r"log\.parquet, row 20001: .*negative"),
            (spark.read.parquet(str(tmp_path)), r"DataFrame, row 20001: .*negative"),
        ):
            with pytest.raises(reservekit.InputError, match=words):
                answer(place, engine="spark")

    def test_each_part_gets_a_partition_of_its_own(self, spark):
        slots = cluster.FrameCluster(SimpleNamespace(spark=spark)).slots(7)
        rows = spark.createDataFrame([[slot] for slot in slots], "slot int")
        placed = rows.repartition(7, "slot").selectExpr("spark_partition_id()", "slot").collect()
        assert sorted(map(tuple, placed)) == list(enumerate(slots))

    def test_files_are_read_once_however_many_passes_follow(self, spark, tmp_path):
        read = read_log(by_day(tmp_path / "log"), LogOptions(engine="spark")).log
        (tmp_path / "log").rename(tmp_path / "gone")
        assert read.total(len) == read.total(len) == 6000


class TestAsACommand:
    def test_connect_from_a_bucket_to_a_bucket_with_no_java_and_no_secret_shown(
        self, server, s3_server, tmp_path
    ):
        url, out = s3_server.upload(by_day(tmp_path / "log")), s3_server.folder()
        command = ["optimize-lazy", url, "--by", "slot", "--engine", "spark"]
        command += ["--spark-master", server[0], "--spark-conf", "spark.sql.shuffle.partitions=7"]
        command += ["-o", f"{out}/floors.csv", "--report", f"{out}/report.json", "--html", "-"]
        ran = run_process(*command, env=os.environ | {"JAVA_HOME": os.devnull}, text=True)
        assert ran.returncode == 0, ran.stderr
        assert s3_server.get(f"{out}/floors.csv").decode() == answer(LOG)[0]
        report = s3_server.get(f"{out}/report.json").decode()
        assert json.loads(report)["settings"]["spark_master"].endswith(";token=***")
        said = report + ran.stdout + ran.stderr + (server[1] / "spark.log").read_text()
        assert [secret for secret in (TOKEN, s3.SECRET, s3.KEY) if secret in said] == []

    def test_classic_spark_s_own_log_has_no_secret(self, s3_server, tmp_path):
        url = s3_server.upload(by_day(tmp_path / "log"))
        command = ["optimize-lazy", url, "--by", "slot", "--engine", "spark"]
        command += ["--spark-master", "local[2]", "--spark-conf", "spark.log.level=DEBUG"]
        ran = run_process(*command, text=True, cwd=tmp_path, errors="replace")
        assert ran.stdout == answer(LOG)[0]
        assert " DEBUG " in ran.stderr
        assert s3.SECRET not in ran.stderr

    def test_executors_with_other_keys_are_named(self, s3_server, tmp_path):
        url = s3_server.upload(by_day(tmp_path / "log"))
        command = ["inspect", url, "--engine", "spark", "--spark-master", "local[1]"]
        command += ["--spark-conf", "spark.executorEnv.AWS_SECRET_ACCESS_KEY=a-wrong-one"]
        ran = run_process(*command, text=True, cwd=tmp_path)
        assert (ran.returncode, "on Spark's executors" in ran.stderr) == (3, True)
        assert "a-wrong-one" not in ran.stderr

    def test_a_table_on_a_session_of_the_command_s_own(self, tmp_path):
        (work := tmp_path / "work").mkdir()
        command = ["optimize-lazy", f"table:parquet.`{by_day(tmp_path / 'log')}`", "--by", "slot"]
        ran = run_process(
            *command, "--engine=spark", "--spark-master=local[2]", cwd=work, text=True
        )
        assert ran.stdout == answer(LOG)[0], ran.stderr
        assert "pyspark" not in ran.stderr
        assert list(work.iterdir()) == []

    @pytest.mark.parametrize("fault", ["no server", "wrong token"])
    def test_a_connect_server_that_cannot_be_used(self, server, fault):
        command = ["inspect", SAMPLES / "exchange.csv", "--engine", "spark"]
        with s3.reserved_ports(1) as [unused]:
            url = server[0].replace(TOKEN, "a-wrong-one")
            if fault == "no server":
                url = f"sc://localhost:{unused}/;token=a-wrong-one"
            variables = os.environ | {"SPARK_REMOTE": url}
            ran = run_process(*command, env=variables, text=True, timeout=60)
        assert (ran.returncode, len(ran.stderr.splitlines())) == (2, 2), ran.stderr
        assert "cannot use the Spark Connect server" in ran.stderr
        assert "a-wrong-one" not in ran.stderr
