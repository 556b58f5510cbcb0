"""A night parses each new log once, wherever the logs are and whatever reads them."""

import sys

import pytest

from reservekit.logs.engines import local


def test_a_night_parses_the_rows_of_its_new_log_once_and_no_others(job, monkeypatch):
    parsed, check = [], local.check_block

    def counting(plan, file, block):
        parsed.append(block.frame.height)
        return check(plan, file, block)

    monkeypatch.setattr(local, "check_block", counting)
    job.night(3)
    job.do()
    assert sum(parsed) == job.days[3].height


@pytest.mark.stores
@pytest.mark.parametrize("started", ["second-price", "first-price"], indirect=True)
def test_from_a_bucket_to_a_bucket(job, twin, s3_server):
    logs, site = s3_server.folder(), s3_server.folder()
    job.configure("../logs", logs)
    job.configure("[diff]", f'[publish]\nto = "{site}"\n[diff]')
    job.send(3)
    for day in range(4):
        s3_server.put(f"{logs}/{job.path(day).name}", job.path(day).read_bytes())
    assert job.do() == twin.night(3)
    assert (job.served, job.measured) == (twin.served, twin.measured)
    job.do("pause")
    assert (
        s3_server.get(f"{site}/floors.csv") == job.served["floors.csv"] != twin.served["floors.csv"]
    )


@pytest.mark.spark
@pytest.mark.parametrize("started", ["second-price", "first-price"], indirect=True)
def test_spark_may_do_the_reading(job, twin, monkeypatch):
    from pyspark.sql import SparkSession

    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable)
    said = twin.night(3)
    job.configure("by = ", 'engine = "spark"\nby = ')
    monkeypatch.setattr(local, "check_block", None)
    with SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate():
        assert job.night(3) == said
    assert (job.served, job.measured) == (twin.served, twin.measured)
