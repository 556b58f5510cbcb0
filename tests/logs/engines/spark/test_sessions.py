"""What `--engine spark` refuses before it starts. None of this needs PySpark or Java."""

import gzip
import zipfile

import polars as pl
import pytest

import reservekit
from reservekit.core.errors import UsageError
from reservekit.logs.engines.spark import sessions
from tests.support.process import SAMPLES

LOG = SAMPLES / "exchange.parquet"


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Make PySpark and Java seem present or absent."""

    def having(pyspark, java):
        monkeypatch.setattr(sessions, "find_spec", lambda _: object() if pyspark else None)
        monkeypatch.delenv("JAVA_HOME", raising=False)
        monkeypatch.setenv("PATH", str(tmp_path))
        if java:
            (tmp_path / "java").touch(0o755)

    return having


@pytest.mark.parametrize(("pyspark", "java"), [(False, True), (True, False), (False, False)])
def test_the_error_says_what_to_install(cli, machine, tmp_path, pyspark, java):
    machine(pyspark, java)
    ran = cli("optimize-single", LOG, "--engine", "spark", "-o", "floors.csv")
    assert ran.code == 2
    assert ("pip install 'reservekit[spark]'" in ran.err) == (not pyspark)
    assert ("Install Java 17" in ran.err) == (not java)
    assert not (tmp_path / "floors.csv").exists()


def test_a_java_home_without_java_is_not_saved_by_the_path(cli, machine, monkeypatch, tmp_path):
    machine(pyspark=True, java=True)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path / "gone"))
    ran = cli("inspect", LOG, "--engine", "spark")
    assert ran.code == 2
    assert "JAVA_HOME" in ran.err


def test_standard_input_is_refused_unread(cli):
    ran = cli("optimize-single", "-", "--engine", "spark")
    assert ran.code == 2
    assert "cannot read standard input" in ran.err
    assert "same path" in ran.err


def test_a_frame_is_refused():
    with pytest.raises(UsageError, match="cannot read a frame"):
        reservekit.optimize_single(pl.scan_parquet(LOG), engine="spark")


@pytest.mark.parametrize("name", ["log.zip", "log.parquet.gz"])
def test_files_that_only_the_driver_can_unpack_are_refused(cli, machine, tmp_path, name):
    machine(pyspark=True, java=True)
    with zipfile.ZipFile(tmp_path / "log.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(LOG, "log.parquet")
    (tmp_path / "log.parquet.gz").write_bytes(gzip.compress(LOG.read_bytes()))
    ran = cli("optimize-single", name, "--engine", "spark")
    assert ran.code == 2
    assert f"cannot read {name}" in ran.err


@pytest.mark.parametrize("entry", ["hunter2", "password=hunter2", "spark.key:hunter2"])
def test_a_bad_setting_is_refused_without_being_shown(cli, entry):
    ran = cli("inspect", LOG, "--engine=spark", "--spark-conf=spark.a=b=c", "--spark-conf", entry)
    assert ran.code == 2
    assert "--spark-conf number 2" in ran.err
    assert "hunter2" not in ran.err


def test_spark_connect_needs_no_java(cli, machine):
    machine(pyspark=False, java=False)
    ran = cli("inspect", LOG, "--engine", "spark", "--spark-master", "sc://127.0.0.1")
    assert ran.code == 2
    assert "needs PySpark, which" in ran.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["inspect", "table:ads.bids"], "table:ads.bids can be read only with --engine spark"),
        (["apply", "table:bids", "--reserves", "t.csv"], "can be read only with --engine spark"),
        (["inspect", "table:a", LOG, "--engine", "spark"], "table:a must be the whole log"),
    ],
)
def test_a_catalog_table_is_for_spark_alone(cli, tmp_path, arguments, words):
    (tmp_path / "t.csv").write_text("reserve\n1\n")
    ran = cli(*arguments)
    assert ran.code == 2
    assert words in ran.err


def test_a_mistyped_file_is_not_taken_for_a_table(cli, machine):
    machine(pyspark=True, java=True)
    for logs in (["bids.parquet"], [LOG, "more"]):
        ran = cli("inspect", *logs, "--engine", "spark")
        assert (ran.code, f"no file matches {logs[-1]}." in ran.err) == (3, True)


def test_spark_options_without_the_engine_are_pointed_out():
    def codes(**options):
        return {each["code"] for each in reservekit.inspect(LOG, **options).report["warnings"]}

    assert codes(spark_master="local[1]") - codes() == {"spark-unused"}
