import subprocess
from pathlib import Path

import pytest

import reservekit
from tests.support.process import SAMPLES


@pytest.fixture
def files(tmp_path):
    for folder in ("site", "other"):
        (tmp_path / folder).mkdir()
    for name in ("a.csv", "b.json", "other/a.csv", "site/a.csv"):
        (tmp_path / name).write_bytes(f"{name}\r\n\0".encode())


def test_each_file_keeps_its_name_and_its_bytes(cli, files):
    result = reservekit.publish("a.csv", to="site/")
    assert result.table.rows() == [("a.csv", "site/a.csv", b"a.csv\r\n\0")]
    assert Path("site/a.csv").read_bytes() == b"site/a.csv\r\n\0"
    ran = cli("publish", "a.csv", "b.json", "--to", "site")
    assert (ran.code, ran.out) == (0, "")
    assert "Copied b.json to site/b.json" in ran.err
    for name in ("a.csv", "b.json"):
        assert Path("site", name).read_bytes() == Path(name).read_bytes()


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["a.csv", "gone.csv", "--to", "site"], 3, "no file matches gone.csv"),
        (["a.csv", "other/a.csv", "--to", "site"], 2, "would both become site/a.csv"),
        (["a.csv", "--to", "nowhere"], 5, "its folder does not exist"),
        (["a.csv"], 2, "needs --to"),
        (["--to", "site"], 2, "needs a file"),
    ],
)
def test_a_failure_copies_nothing(cli, files, arguments, code, words):
    ran = cli("publish", *arguments)
    assert (ran.code, words in ran.err) == (code, True), ran.err
    assert Path("site/a.csv").read_bytes() == b"site/a.csv\r\n\0"


def test_a_nightly_job_publishes_to_a_folder(cli, tmp_path):
    (site := tmp_path / "the $(site)'s").mkdir()
    job = ("--dir", "job", "--auction-type", "second-price", "--publish", site)
    assert cli("init", SAMPLES / "exchange.parquet", *job).code == 0
    subprocess.run(["make", "-C", "job", "nightly"], check=True, capture_output=True)
    assert (site / "arms.csv").read_bytes() == Path("job/arms.csv").read_bytes()
