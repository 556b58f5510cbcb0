"""Each stated limit is refused by a process that may have no more than 1 GB."""

import gzip
import resource

import pytest

from tests.support.process import run_process

HEADER = b"auction_id,bidder,bid\n"
MEGABYTE = gzip.compress(b"7" * 2**20)
CASES = {
    "long line": (
        lambda: HEADER + b"1,a,2\n2," + b"a" * 3_000_000 + b",2\n",
        "line 3: the line is longer",
    ),
    "endless gzip": (lambda: gzip.compress(HEADER + b"1,a,2\n") + MEGABYTE * 5000, "limit of 2 MB"),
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


@pytest.mark.parametrize(
    "kind", [resource.RLIMIT_DATA, resource.RLIMIT_AS], ids=["data", "address"]
)
@pytest.mark.parametrize("name", CASES)
def test_refused_under_a_memory_cap(name, kind, tmp_path):
    content, words = CASES[name]
    (path := tmp_path / "log").write_bytes(content())
    done = run_process("optimize-single", path, preexec_fn=capped(kind), text=True)
    assert (done.returncode, words in done.stderr) == (3, True), done.stderr


def test_the_limits_themselves_are_allowed(cli, tmp_path):
    rows = b"".join(b"1,%d,2\n" % n for n in range(100_000)) + b"2," + b"a" * 1_900_000 + b",2\n"
    (tmp_path / "log").write_bytes(HEADER + rows + b"1,5,1\n")
    assert cli("optimize-single", "log").out == "reserve,mechanism,auctions\n2.0,single,2\n"
