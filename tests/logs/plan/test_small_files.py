"""Many small files give the answers, errors and places that each would give by itself."""

import gzip

import polars as pl
import pytest

import reservekit
from reservekit.logs.look import FileLook
from tests.support.samples import codes, fitted

FILES = 15
LOG = reservekit.generate(auctions=150, slots=3).table.select(
    "auction_id", "slot", "bidder", "bid", time=pl.col("time").dt.epoch("s")
)
PARTS = list(LOG.iter_slices(-(-LOG.height // FILES)))
WRITERS = {
    "csv": lambda part, path: part.write_csv(path),
    "parquet": lambda part, path: part.write_parquet(path),
    "jsonl": lambda part, path: part.write_ndjson(path),
    "gzip": lambda part, path: path.write_bytes(gzip.compress(part.write_csv().encode())),
    "titled": lambda part, path: path.write_bytes(
        ("Report\n\n" + part.write_csv(separator=";", decimal_comma=True))
        .replace("\n", "\r\n")
        .rstrip()
        .encode("utf-8-sig")
    ),
}


def written(folder, parts=PARTS, kind="csv"):
    for number, part in enumerate(parts):
        WRITERS[kind](part, folder / f"{number:02}")
    return folder


def changed(number, **columns):
    return [part.with_columns(**columns) if at == number else part for at, part in enumerate(PARTS)]


@pytest.fixture
def planned(monkeypatch):
    """The names of the files whose first rows were looked at."""
    names, sample = [], FileLook.sample
    monkeypatch.setattr(
        FileLook, "sample", lambda file: names.append(file.stored.name) or sample(file)
    )
    return names


@pytest.mark.parametrize("kind", WRITERS)
def test_most_files_borrow_a_plan_and_nothing_changes(kind, tmp_path, planned):
    folder = written(tmp_path, [*PARTS[:10], LOG.clear(), *PARTS[10:]], kind)
    answer = fitted(folder, time_col="time")
    assert len(planned) == 8
    assert answer == fitted(LOG, time_col="time")


def test_nested_files_and_hive_keys_are_bundled_too(tmp_path, planned):
    for number in range(FILES):
        (folder := tmp_path / f"hour={number}").mkdir()
        part = LOG.filter(pl.col("auction_id") % FILES == number)
        sales = part.group_by("auction_id", "slot", "time").agg(bids=pl.struct("bidder", "bid"))
        sales.write_parquet(folder / "part")
    answer = fitted(tmp_path, by=["hour", "slot"], where="hour <> 11")
    assert len(planned) == 8
    log = LOG.with_columns(hour=pl.col("auction_id") % FILES)
    assert answer == fitted(log, by=["hour", "slot"], where="hour <> 11")


@pytest.mark.parametrize("kind", ["csv", "parquet", "jsonl"])
def test_a_bad_cell_is_named_by_its_own_file_and_line(kind, tmp_path):
    third = pl.when(pl.int_range(pl.len()) == 2).then(-1.0).otherwise("bid")
    folder, line = written(tmp_path, changed(12, bid=third), kind), 4 if kind == "csv" else 3
    with pytest.raises(reservekit.InputError, match=f"12, (line|row) {line}: .* negative"):
        fitted(folder)
    rejects = reservekit.optimize_single(folder, on_bad_rows="skip").frames["rejects"]
    assert rejects.select("file", "line").rows() == [(str(folder / "12"), line)]


def test_a_short_row_and_a_changing_segment_are_placed_too(tmp_path):
    folder = written(tmp_path)
    with (folder / "13").open("a") as file:
        file.write("1,2\n")
    rejects = reservekit.optimize_single(folder, on_bad_rows="skip").frames["rejects"]
    assert rejects.select("file", "line").rows() == [(str(folder / "13"), len(PARTS[13]) + 2)]
    written(tmp_path, [*PARTS[:14], pl.concat([LOG[:1].with_columns(slot=pl.lit("x")), PARTS[14]])])
    with pytest.raises(reservekit.InputError, match="14, line 2: the segment changes"):
        fitted(folder, auction_col="auction_id")


@pytest.mark.parametrize("on_bad_rows", ["error", "skip"])
def test_a_file_with_decimal_commas_among_points_is_read_its_own_way(on_bad_rows, tmp_path):
    commas = pl.col("bid").cast(pl.String).str.replace(".", ",", literal=True)
    folder = written(tmp_path, changed(11, bid=commas))
    assert fitted(folder, on_bad_rows=on_bad_rows) == fitted(LOG)


def test_a_thousands_separator_in_the_first_files_is_not_assumed_of_the_rest(tmp_path):
    for number in range(FILES):
        cells = ["1.250,50", "2,5"] if number < 10 else ["1.250", "2.5"]
        rows = "".join(f"{number};{cell}\n" for cell in cells)
        (tmp_path / f"{number:02}").write_text("auction_id;bid\n" + rows)
    report = reservekit.optimize_single(tmp_path, holdout=0).report
    assert report["revenue"]["baseline"] == 10 * 2.5 + 5 * 1.25


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("period", [{}, {"since": "last-6d"}])
def test_a_file_that_counts_seconds_among_milliseconds_keeps_its_times(kind, period, tmp_path):
    whole = [part for _, part in LOG.group_by(pl.col("auction_id") // 10, maintain_order=True)]
    parts = [
        p.with_columns(pl.col("time") * (1 if at == 13 else 1000)) for at, p in enumerate(whole)
    ]
    folder = written(tmp_path, parts, kind)
    assert fitted(folder, time_col="time", **period) == fitted(LOG, time_col="time", **period)


def test_a_total_at_the_foot_of_a_bundled_file_is_left_out(tmp_path):
    folder = written(tmp_path)
    with (folder / "10").open("a") as file:
        file.write(f"Total,,,{PARTS[10]['bid'].sum():.2f},\n")
    assert fitted(folder) == fitted(LOG)
    assert "total-row" in codes(reservekit.optimize_single(folder))


def test_a_damaged_file_in_a_bundle_is_named(tmp_path):
    folder = written(tmp_path)
    (folder / "09").write_bytes((folder / "09").read_bytes() + b'7,"open,a,1,1\n')
    with pytest.raises(reservekit.InputError, match=f"09, line {len(PARTS[9]) + 2}: a quoted cell"):
        fitted(folder)
