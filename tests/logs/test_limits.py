"""Each stated limit is refused by a process that may have no more than 1 GB."""

import gzip
import io
import resource
import zipfile

import fastavro
import polars as pl
import pytest

from tests.support.containers import CONTAINERS, as_parquet, as_workbook, as_zip
from tests.support.process import SAMPLES, run_process

pytestmark = pytest.mark.limits

LOG = SAMPLES / "exchange.csv"
HEADER = b"auction_id,bidder,bid\n"
MEGABYTE = gzip.compress(b"7" * 2**20)
DEEP = b'{"auction_id": 1, "bid": 2, "x": %s}\n'


def repacked(archive, name, parts):
    """A zip archive with one file added or replaced, which is never whole in memory."""
    old = zipfile.ZipFile(io.BytesIO(archive))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for other in set(old.namelist()) - {name}:
            new.writestr(other, old.read(other))
        with new.open(name, "w") as file:
            file.writelines(parts)
    return buffer.getvalue()


def sheet(*rows):
    start = b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
    parts = [start, b"<sheetData>", *rows, b"</sheetData></worksheet>"]
    return repacked(as_workbook(Bids=[]), "xl/worksheets/sheet1.xml", parts)


def deep_parquet():
    value = 1
    for _ in range(110):
        value = {"x": value}
    return as_parquet(pl.DataFrame([{"auction_id": 1, "bid": 2.0, **value}]))


def deep_avro():
    schema = {"type": "record", "name": "r", "fields": [{"name": "x", "type": ["null", "r"]}]}
    fastavro.writer(buffer := io.BytesIO(), schema, [{"x": None}])
    return buffer.getvalue()


CASES = {
    "deep json": (lambda: DEEP % (b"[" * 101 + b"]" * 101), "limit of 100 levels"),
    "bottomless json": (lambda: DEEP % b"1" + DEEP % (b"[" * 10**6), "line 2 is nested deeper"),
    "bottomless array": (lambda: b"[" + DEEP % (b'{"x":' * 10**6), "limit of 100 levels"),
    "deep parquet": (deep_parquet, "limit of 100 levels"),
    "deep avro": (deep_avro, "limit of 100 levels"),
    "endless record": (lambda: gzip.compress(b'[{"bid": "') + MEGABYTE * 5000, "limit of 16 MB"),
    "endless json line": (
        lambda: gzip.compress(DEEP % b"1" + b'{"bid": "') + MEGABYTE * 5000,
        "limit of 16 MB",
    ),
    "zip bomb": (
        lambda: repacked(as_zip({}), "a.csv", [HEADER, *[b"1,a,2\n" * 10**5] * 300]),
        "200 times its own size",
    ),
    "crowded zip": (lambda: as_zip({f"{n}.csv": HEADER for n in range(10_001)}), "10,000 files"),
    "sparse workbook": (
        lambda: sheet(
            b'<row r="1"><c r="A1"><v>1</v></c></row>',
            b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>',
        ),
        "limit for a workbook",
    ),
    "workbook of one huge cell": (
        lambda: sheet(b'<row><c t="str"><v>', *[b"x" * 10**6] * 1000, b"</v></c></row>"),
        "limit for a workbook",
    ),
    "long line": (
        lambda: HEADER + b"1,a,2\n2," + b"a" * 3_000_000 + b",2\n",
        "line 3: the line is longer",
    ),
    "endless gzip": (lambda: gzip.compress(HEADER + b"1,a,2\n") + MEGABYTE * 5000, "limit of 2 MB"),
    "blank lines": (
        lambda: gzip.compress(HEADER + b"1,a,2\n") + gzip.compress(b"\n" * 2**20) * 4000,
        "2,000,000 empty lines",
    ),
    "endless header": (lambda: MEGABYTE * 5000, "limit of 2 MB"),
    "endless quote": (
        lambda: gzip.compress(HEADER + b'1,"') + gzip.compress(b"7\n" * 2**19) * 5000,
        "not closed",
    ),
    "columns": (
        lambda: HEADER[:-1] + b"".join(b",c%d" % n for n in range(10_000)) + b"\n",
        "10,000 columns",
    ),
    "bidders": (
        lambda: HEADER + b"".join(b"1,%d,2\n" % n for n in range(100_001)),
        "over 100,000 bidders",
    ),
    "endless auction": (
        lambda: gzip.compress(HEADER) + gzip.compress(b"1,,2\n" * 2**18) * 4000,
        "100,000 bidders",
    ),
}


def capped(kind):
    return lambda: resource.setrlimit(kind, (10**9, 10**9))


@pytest.fixture(params=[resource.RLIMIT_DATA, resource.RLIMIT_AS], ids=["data", "address"])
def kind(request):
    return request.param


@pytest.mark.parametrize("name", CASES)
def test_refused_under_a_memory_cap(name, kind, tmp_path):
    content, words = CASES[name]
    (path := tmp_path / "log").write_bytes(content())
    done = run_process("optimize-single", path, preexec_fn=capped(kind), text=True)
    assert (done.returncode, words in done.stderr) == (3, True), done.stderr


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "nested 100 deep"),
        ("a" + ".a" * 5000 + " = 1", "nested 100 deep"),
        ('where = "' + "bid > 1 OR " * 80_000 + 'bid > 1"', "500 operators"),
    ],
    ids=["lists", "keys", "where"],
)
def test_a_config_past_its_limits(text, words, kind, tmp_path):
    (path := tmp_path / "c.toml").write_text(text)
    done = run_process("inspect", LOG, "--config", path, preexec_fn=capped(kind), text=True)
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("name", ["table", "model", "packed table"])
def test_a_table_or_model_of_a_gigabyte(name, kind, tmp_path):
    with (path := tmp_path / "reserves").open("wb") as file:
        if name == "packed table":
            file.write(gzip.compress(b"slot,reserve\n") + gzip.compress(b"a,1\n" * 2**18) * 1000)
        else:
            file.write(b"slot,reserve\n" if name == "table" else b'{"format": "reservekit-model"')
            file.truncate(10**9)
    done = run_process("evaluate", LOG, "--reserves", path, preexec_fn=capped(kind), text=True)
    assert (done.returncode, "limit for a table or model" in done.stderr) == (3, True), done.stderr


@pytest.mark.parametrize("name", ["workbook", "zip", "avro, snappy", "nested json"])
def test_an_ordinary_file_is_read_under_the_same_cap(name, kind, tmp_path):
    writer, options = CONTAINERS[name]
    log = pl.DataFrame({"auction_id": "r", "bidder": list("abc"), "bid": [5, 2, 1], "segment": "s"})
    (path := tmp_path / "log").write_bytes(writer(log))
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    done = run_process("optimize-single", path, *flags, preexec_fn=capped(kind), text=True)
    assert "5.0,single,1" in done.stdout, done.stderr


def test_a_hundred_levels_are_allowed(cli, tmp_path):
    (tmp_path / "log").write_bytes(DEEP % (b"[" * 99 + b"]" * 99))
    assert cli("optimize-single", "log").out == "reserve,mechanism,auctions\n2.0,single,1\n"


def test_the_limits_themselves_are_allowed(cli, tmp_path):
    rows = b"".join(b"1,%d,2\n" % n for n in range(100_000)) + b"2," + b"a" * 1_900_000 + b",2\n"
    (tmp_path / "log").write_bytes(HEADER + rows + b"1,5,1\n")
    assert cli("optimize-single", "log").out == "reserve,mechanism,auctions\n2.0,single,2\n"
