"""The ledger takes logs from pipes, buckets, tables and Spark, and counts each auction once."""

import gzip
import io
import sys

import polars as pl
import pytest

from reservekit.live.ledger.ledger import Ledger
from reservekit.logs.spill.memory import Budget
from tests.support.containers import as_zip
from tests.support.deliveries import Courier, encoded
from tests.support.ledgers import added, bids, held, night, true_auctions

DAYS, EMPTY = [bids(day) for day in range(3)], Ledger.open(None)
CLEAN = added(EMPTY, DAYS).digest


def test_a_pipe_and_an_archive(tmp_path, monkeypatch):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(encoded(pl.concat(DAYS[:2]), "csv")))
    )
    (tmp_path / "a.zip").write_bytes(as_zip({f"{n}.csv": encoded(DAYS[n], "csv") for n in (1, 2)}))
    ledger = added(added(EMPTY, "-"), tmp_path)
    assert (ledger.digest, ledger.last_delivery.new) == (CLEAN, 60)
    assert added(ledger, tmp_path).last_delivery.files == ()


def test_rows_that_wait_on_disk(monkeypatch):
    monkeypatch.setattr(Budget, "partitions", 0)
    monkeypatch.setattr(Budget, "auctions", 0)
    assert held(added(added(EMPTY, DAYS[:2]), DAYS[1:])) == true_auctions(DAYS)


@pytest.mark.stores
def test_a_bucket(s3_server, tmp_path):
    url = s3_server.folder()
    s3_server.put(f"{url}/a.csv", encoded(DAYS[0], "csv"))
    s3_server.put(f"{url}/b.parquet", encoded(DAYS[1][:50], "parquet"))
    night(tmp_path / "ledger", url)
    s3_server.put(f"{url}/a.csv.gz", gzip.compress(encoded(DAYS[0], "csv")))
    s3_server.put(f"{url}/b.parquet", encoded(pl.concat(DAYS[1:]), "parquet"))
    ledger = night(tmp_path / "ledger", url)
    assert (ledger.digest, len(ledger.last_delivery.files)) == (CLEAN, 2)
    assert night(tmp_path / "ledger", url).last_delivery.files == ()


@pytest.mark.stores
def test_the_compaction_of_a_delta_table_counts_nothing_twice(tmp_path):
    import deltalake

    for day in DAYS:
        day.write_delta(tmp_path / "table", mode="append")
        night(tmp_path / "ledger", tmp_path / "table")
    deltalake.DeltaTable(tmp_path / "table").optimize.compact()
    ledger = night(tmp_path / "ledger", tmp_path / "table")
    assert (ledger.digest, ledger.last_delivery.repeated) == (CLEAN, 180)


@pytest.mark.spark
def test_spark_parses_files_and_tables(tmp_path, monkeypatch):
    from pyspark.sql import SparkSession

    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable)
    monkeypatch.setattr(Budget, "block_rows", 300)  # The rows then come in several partitions.
    builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    with builder.config("spark.sql.warehouse.dir", str(tmp_path)).getOrCreate() as spark:
        courier, days = (
            Courier(
                tmp_path / "logs", 1, longest=2, ways=("split", "overlap", "correct", "cut", "join")
            ),
            DAYS[:],
        )
        while days or courier.owes:
            courier.night(days.pop(0) if days else None)
            ledger = night(tmp_path / "ledger", courier.folder, engine="spark", few_bad_rows=True)
        assert ledger.digest == CLEAN
        pl.concat([*DAYS, bids(3)]).write_parquet(tmp_path / "all.parquet")
        spark.read.parquet(str(tmp_path / "all.parquet")).createTempView("bids")
        assert held(added(ledger, "table:bids", engine="spark")) == true_auctions([*DAYS, bids(3)])
