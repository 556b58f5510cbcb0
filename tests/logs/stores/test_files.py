import os
import threading

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reservekit
from tests.support import brute
from tests.support.process import run_process
from tests.support.samples import CLEAN, as_csv, fitted
from tests.support.strategies import logs


@given(sales=logs(floors=True), random=st.randoms(use_true_random=False), files=st.integers(1, 3))
@pytest.mark.slow
def test_row_order_file_splits_and_formats_change_nothing(sales, random, files, tmp_path_factory):
    log, folder = brute.frame(sales * 8), tmp_path_factory.mktemp("log")
    options = {"by": "segment", "weight_col": "weight", "floor_col": "logged_floor", "holdout": 0.4}
    order = list(range(log.height))
    if random.random() < 0.7:
        order.sort(key=lambda row: hash((row, files, 1.5)) % 1009)
    cuts = [0, *sorted(random.randint(0, log.height) for _ in range(files - 1)), log.height]
    for number in range(files):
        part = log[order[cuts[number] : cuts[number + 1]]].select(
            random.sample(log.columns, log.width)
        )
        random.choice([part.write_csv, part.write_parquet, part.write_ndjson])(folder / str(number))
    for optimise in (reservekit.optimize_single, reservekit.optimize_lazy):
        (table, report), (same_table, same) = optimise(log, **options), optimise(folder, **options)
        assert same_table.equals(table)
        for key in ("baseline", "optimized"):
            assert same["revenue"][key] == pytest.approx(report["revenue"][key], rel=1e-12)
        for key in ("auctions", "baseline", "optimized"):
            assert (same["holdout"] or {}).get(key) == pytest.approx(
                (report["holdout"] or {}).get(key)
            )


@pytest.mark.parametrize("keyed", [True, False])
def test_the_holdout_of_a_top_two_log_ignores_order_and_format(keyed, tmp_path):
    log = reservekit.generate(auctions=400).table.unique("auction_id").rename({"bid": "top_bid"})
    log = (log if keyed else log.drop("auction_id")).with_columns(
        pl.col("top_bid").round(0), second_bid=0
    )
    log.reverse().write_csv(tmp_path / "log.csv")
    assert fitted(tmp_path / "log.csv") == fitted(log)


def test_hive_keys_become_columns_and_clutter_is_harmless(tmp_path):
    for (slot,), part in CLEAN.partition_by("slot", as_dict=True, include_key=False).items():
        (folder := tmp_path / "logs" / f"slot={slot}").mkdir(parents=True)
        part.write_parquet(folder / "part-0.parquet")
        (folder / "header-only.csv").write_text("auction_id,bidder,bid\n")
        (folder / "empty.csv").touch()
        for name in ("_SUCCESS", ".part-0.parquet.crc", "part-0.parquet.md5", ".DS_Store"):
            (folder / name).write_bytes(b"\x00\x01junk")
    (tmp_path / "logs" / "_temporary").mkdir()
    CLEAN.write_parquet(tmp_path / "logs" / "_temporary" / "part-0.parquet")
    for pattern in ("logs", "logs/*", "logs/*/*.parquet", "logs/**/*"):
        assert fitted(tmp_path / pattern) == fitted(CLEAN)


def test_a_file_named_twice_is_read_once(tmp_path):
    (path := tmp_path / "log.csv").write_text("top_bid\n5\n")
    (tmp_path / "link.csv").symlink_to(path)
    report = reservekit.inspect([path, tmp_path, tmp_path / "*.csv"]).report
    assert (report["input"]["rows"], report["input"]["files"]) == (1, [str(path)])


def test_an_auction_may_span_files_of_different_number_types(tmp_path):
    pl.DataFrame({"auction_id": [1], "bidder": [7], "bid": [5]}).write_parquet(tmp_path / "a")
    pl.DataFrame({"bid": [4.5, 3.0], "auction_id": 1.0, "bidder": [7.0, None]}).write_parquet(
        tmp_path / "b"
    )
    (tmp_path / "c").write_text("Bidder;Auction ID;Bid\n7;1;4,75\n")
    report = reservekit.optimize_single(tmp_path).report
    assert (report["input"]["auctions"], report["revenue"]["baseline"]) == (1, 3)


def test_standard_input_takes_shuffled_parquet(tmp_path):
    CLEAN[[0, 3, 1, 4, 2, 5, 7, 6, 8, 9]].write_parquet(path := tmp_path / "log")
    done = run_process("optimize-single", "-", "-q", input=path.read_bytes())
    assert done.stdout.decode() == reservekit.optimize_single(CLEAN).table.write_csv()


def test_a_named_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=(as_csv(),), daemon=True).start()
    assert fitted(pipe) == fitted(CLEAN)


def test_a_lazy_frame_is_a_log():
    assert fitted(CLEAN.lazy()) == fitted(CLEAN)
