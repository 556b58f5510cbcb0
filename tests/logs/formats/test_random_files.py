"""Seeded random dialects give the clean result or a named error, and damage never a crash."""

import bz2
import csv
import gzip
import io
import random

import polars as pl
import pyarrow as pa
import pytest

import reservekit
from reservekit.logs.spill.memory import Budget
from tests.support.samples import HEADER, as_csv, fitted

NAMES = ["a", "B", "café", "x,y", "p;q", 'say "hi"', "two\nlines", "007", "NA", "a|b", "1,5", ""]
PACKERS = [
    bytes,
    bytes,
    gzip.compress,
    bz2.compress,
    lambda b: pa.compress(b, "zstd", asbytes=True),
]


def random_rows(draw):
    scale, digits = draw.choice([2, 50, 5000, 3e6]), draw.choice([0, 2, 3])
    rows = []
    for number in range(draw.choice([1, 3, 40, 400])):
        slot = draw.choice(NAMES)
        for _ in range(draw.randint(1, 4)):
            price = None if draw.random() < 0.1 else round(draw.random() * scale, digits)
            rows.append([f"{number:03}", draw.choice(NAMES), price, slot])
    if draw.random() < 0.5:
        draw.shuffle(rows)
    return rows, digits


def random_file(draw, rows, digits):
    decimal, sign = draw.choice(".,"), draw.choice(["{}", "{}", "${}", "{} EUR", " {} "])
    thousands = draw.choice(["", "", " ", "," if decimal == "." else "."])
    marks = str.maketrans({".": decimal, ",": thousands})
    columns = draw.sample(range(4), 4)
    case = draw.choice([str, str.upper, lambda name: name.replace("_", " ").title()])
    # With a decimal comma, "1.250" in a file of commas is the one thing that no reader could know.
    delimiters = ";" if thousands == "." and digits == 0 else ",;\t|^"
    text = as_csv(
        [[row[at] for at in columns] for row in rows],
        [case(HEADER[at]) for at in columns],
        price=lambda price: sign.format(f"{price:,.{digits}f}".translate(marks)),
        delimiter=draw.choice(delimiters),
        quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=draw.choice(["\n", "\r\n"]),
    )
    text = draw.choice(["", "", "Daily export\n\n"]) + text + draw.choice(["", "\n"])
    return draw.choice(PACKERS)(
        text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_random_dialects(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "block_rows", 256)
    draw, refusals = random.Random(seed), []
    for _ in range(30):
        rows, digits = random_rows(draw)
        (path := tmp_path / "log").write_bytes(random_file(draw, rows, digits))
        clean = fitted(pl.DataFrame(rows, HEADER, orient="row", infer_schema_length=None))
        try:
            assert fitted(path) == clean
        except reservekit.InputError as error:
            refusals.append(str(error))
    assert all("could have a decimal mark or a thousands separator" in text for text in refusals)
    assert len(refusals) < 10


@pytest.mark.parametrize("kind", ["csv", "parquet", "ndjson", "dialect"])
@pytest.mark.slow
def test_damaged_bytes_are_read_or_refused(kind, cli, tmp_path):
    draw, exits = random.Random(kind), set()
    log = reservekit.generate(auctions=30).table
    for _ in range(100):
        if kind == "dialect":
            data = bytearray(random_file(draw, *random_rows(draw)))
        else:
            getattr(log, f"write_{kind}")(buffer := io.BytesIO())
            data = bytearray(buffer.getvalue())
        for _ in range(draw.choice([1, 1, 3, 20])):
            at = draw.randrange(len(data))
            data[at : at + draw.choice([0, 1, 1, 1, 9])] = draw.choice(
                [draw.randbytes(1), b'"', b"\n", b"\0"]
            )
        (tmp_path / "log").write_bytes(data)
        ran = cli(
            "optimize-lazy", "log", "--by", "slot", "--on-bad-rows", draw.choice(["error", "skip"])
        )
        assert ran.code in (0, 3), ran.err
        exits.add(ran.code)
    assert 3 in exits
