"""A table is never read as loose files, and nor is a job's output before it is whole."""

import pytest

import reservekit
from reservekit.logs.stores import table_formats as kinds
from tests.support.places import DAYS, LOG, answer, by_day

MARKS = {"delta": "_delta_log/0.json", "iceberg": "metadata/00001-a.metadata.json"}


def touch(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{}")


@pytest.mark.parametrize("extra", MARKS)
@pytest.mark.parametrize(
    "log",
    [
        "lake/bids",
        "lake/bids/",
        "lake",
        "lake/*",
        "lake/bids/*",
        "lake/**/*.parquet",
        "lake/bids/data",
        f"lake/bids/data/date={DAYS[0]}",
        f"lake/bids/data/date={DAYS[0]}/part-0.parquet",
    ],
)
def test_without_its_extra_a_table_is_refused_however_it_is_named(
    cli, tmp_path, monkeypatch, extra, log
):
    monkeypatch.setattr(kinds, "find_spec", lambda _: None)
    by_day(tmp_path / "lake/bids/data")
    touch(tmp_path / "lake/bids" / MARKS[extra])
    ran = cli("optimize-single", log, "-o", "floors.csv")
    assert ran.code == 2
    assert f"pip install 'reservekit[{extra}]'" in ran.err
    assert not (tmp_path / "floors.csv").exists()


def test_a_hudi_table_is_refused(cli, tmp_path):
    touch(by_day(tmp_path / "bids") / ".hoodie/hoodie.properties")
    ran = cli("optimize-single", "bids")
    assert (ran.code, "Hudi" in ran.err) == (3, True)


def test_an_empty_folder_is_refused_after_a_table_too(cli, tmp_path):
    touch(tmp_path / "bids" / MARKS["delta"])
    (tmp_path / "late").mkdir()
    ran = cli("optimize-single", "bids", "late")
    assert (ran.code, "late has no files to read" in ran.err) == (3, True)


def test_what_only_lies_beside_a_table_is_read_as_it_is(tmp_path):
    touch(tmp_path / MARKS["delta"])
    LOG.write_csv(tmp_path / "bids.csv")
    assert answer(tmp_path / "bids.csv") == answer(LOG)


def test_a_file_or_a_folder_called_metadata_makes_no_table(tmp_path):
    (tmp_path / "a/metadata").mkdir(parents=True)
    (tmp_path / "b").mkdir()
    LOG.write_csv(tmp_path / "a/metadata/bids.csv")
    LOG.write_csv(tmp_path / "b/metadata")
    assert answer(tmp_path / "a") == answer(tmp_path / "b") == answer(LOG)


@pytest.mark.parametrize(
    "log", ["out", ".", "out/*", "out/*/*.parquet", f"out/date={DAYS[0]}/part-0.parquet"]
)
def test_an_unfinished_job_is_refused_until_it_succeeds_or_the_user_insists(cli, tmp_path, log):
    folder = by_day(tmp_path / "out")
    expected = cli("optimize-single", log).out
    touch(folder / "_temporary/0/task/part-1.parquet")
    ran = cli("optimize-single", log)
    assert (ran.code, ran.out) == (3, "")
    assert "out has _temporary and no _SUCCESS" in ran.err
    assert cli("optimize-single", log, "--allow-unfinished").out == expected != ""
    (folder / "_SUCCESS").touch()
    assert cli("optimize-single", log).out == expected


def test_a_job_that_has_written_nothing_yet_is_named(cli, tmp_path):
    (tmp_path / "out/_temporary/0").mkdir(parents=True)
    assert "still running or has failed" in cli("inspect", "out").err


def test_an_unfinished_partition_matters_only_inside_the_period(tmp_path):
    (by_day(tmp_path) / f"date={DAYS[1]}/_temporary").mkdir()
    for since in (DAYS[2], "last-2d"):
        options = {"time_col": "time", "since": since}
        assert answer(tmp_path, **options) == answer(LOG, **options)
    with pytest.raises(reservekit.InputError, match=f"date={DAYS[1]} has _temporary"):
        answer(tmp_path, time_col="time", since=DAYS[1])
