"""What only shows past a log's first rows is settled from the rows in hand, with one plan."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.core.warnings import Code
from reservekit.logs import reader
from reservekit.logs.engines import local
from reservekit.logs.options import LogOptions
from reservekit.logs.spill.memory import Budget

ROWS = 24_000
row_number = pl.int_range(pl.len())
LOG = pl.DataFrame(
    {
        "auction_id": np.arange(ROWS) // 4,
        "bidder": list("abcd") * (ROWS // 4),
        "bid": np.random.default_rng(0).integers(1, 500, ROWS) / 100,
    }
)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(Budget, "block_rows", 4000)


@pytest.fixture
def read(monkeypatch):
    """Reads a log, checks that it was planned once, and also gives the passes over all files."""
    plans, passes, plan_log, each_block = [], [], reader.plan_log, local.each_block
    monkeypatch.setattr(reader, "plan_log", lambda *given: plans.append(1) or plan_log(*given))
    monkeypatch.setattr(
        local,
        "each_block",
        lambda plan, files, *rest: (
            passes.append(files is plan.files) or each_block(plan, files, *rest)
        ),
    )

    def reading(logs, **options):
        plans.clear(), passes.clear()
        result = reader.read_log(logs, LogOptions(**options))
        assert len(plans) == 1
        return result, sum(passes)

    return reading


def auctions(reading):
    found = reading.log.collect()
    columns = [found.key.cast(pl.String), found.digest, found.unit_or_own, found.top, found.second]
    return sorted(zip(*map(list, columns), strict=True))


def with_slots(first):
    """From this row on, each id has two bids for each of two slots."""
    is_side = (row_number >= first) & (row_number % 4 >= 2)
    return LOG.with_columns(slot=pl.when(is_side).then(pl.lit("side")).otherwise(pl.lit("top")))


@pytest.mark.parametrize("by", [(), ("slot",)])
@pytest.mark.parametrize(
    ("log", "passes"),
    [(with_slots(0), 1), (with_slots(20_000), 2), (with_slots(0).sort("bidder"), 2)],
    ids=["early", "late", "sorted by bidder"],
)
def test_ad_units_under_one_id_are_separate_sales(log, passes, by, read):
    reading, made = read(log, by=by)
    named, _ = read(log, by=by, auction_col=("auction_id", "slot"), unit_col="auction_id")
    assert (auctions(reading), made) == (auctions(named), passes)
    assert reading.log.count == log.n_unique(["auction_id", "slot"])
    assert reading.summary["auction_columns"] == ["auction_id", "slot"]
    assert reading.summary["unit_columns"] == ["auction_id"]


def test_ad_units_that_where_leaves_out_split_nothing(read):
    reading, _ = read(with_slots(0), where="slot = 'top'")
    assert (reading.summary["auction_columns"], reading.log.count) == (["auction_id"], ROWS // 4)


@pytest.mark.parametrize("first", [0, 20_000])
def test_a_named_key_keeps_its_ad_units_together_with_a_warning(first, read):
    reading, _ = read(with_slots(first), auction_col="auction_id")
    assert auctions(reading) == auctions(read(LOG)[0])
    assert [notice.code for notice in reading.notices] == [Code.SEVERAL_SALES]


@pytest.mark.parametrize("by", [(), ("slot",)])
def test_a_row_with_no_ad_unit_is_a_bad_row_once_ad_units_differ(by, read, tmp_path):
    log = with_slots(20_000).with_columns(
        slot=pl.when(row_number % 3000 != 2999).then("slot"),
        bid=pl.when(row_number % 5000 == 4000).then(-1).otherwise("bid"),
    )
    files = [tmp_path / "b", tmp_path / "a"]
    for path, part in zip(files, log.iter_slices(ROWS // 2), strict=True):
        part.write_csv(path)
    reading, _ = read(files, by=by, on_bad_rows="skip")
    key = {"auction_col": ("auction_id", "slot"), "unit_col": "auction_id"}
    named, _ = read(files, by=by, on_bad_rows="skip", **key)
    assert (auctions(reading), reading.stats) == (auctions(named), named.stats)
    assert (reading.stats.rejected_rows, reading.notices) == (8 + 4, named.notices)
    with pytest.raises(reservekit.InputError, match=r"row 3000: '' in column 'slot'.*rows skip"):
        read(log.filter(pl.col("bid") > 0), by=by)


def test_ad_units_that_differ_only_before_the_period_split_nothing(read):
    is_old = row_number < 400
    log = with_slots(0).with_columns(
        slot=pl.when(is_old).then("slot").otherwise(pl.lit("top")),
        time=pl.when(is_old).then(pl.lit("2026-01-01")).otherwise(pl.lit("2026-01-09")),
    )
    reading, _ = read(log, since="2026-01-05")
    assert (reading.summary["auction_columns"], reading.log.count) == (["auction_id"], 5900)


@pytest.mark.parametrize(
    ("row", "order"), [(21_001, row_number), (ROWS - 1, row_number), (21_001, row_number % 4)]
)
def test_a_guessed_user_that_varies_late_is_dropped(row, order, read):
    log = LOG.with_columns(user_id=pl.col("auction_id") // 3)
    assert read(log)[0].summary["unit_columns"] == ["user_id"]
    log = log.with_columns(user_id=pl.when(row_number == row).then(-1).otherwise("user_id"))
    reading, _ = read(log.sort(order, maintain_order=True))
    assert (auctions(reading), reading.summary["unit_columns"]) == (auctions(read(LOG)[0]), [])


def test_dropping_a_user_takes_no_second_pass(read):
    user = pl.when(row_number == 21_001).then(-1).otherwise(pl.col("auction_id") // 3)
    assert read(LOG.with_columns(user_id=user))[1] == 1


def test_a_copied_file_leaves_no_trace_in_the_counts(read, tmp_path):
    status = pl.when(row_number % 50 == 7).then(pl.lit("blocked")).otherwise(pl.lit("ok"))
    log = LOG.with_columns(
        status=status, bid=pl.when(row_number % 999 == 5).then(-1).otherwise("bid")
    )
    for name, part in {"a": log[:8000], "b": log[:8000], "c": log[8000:]}.items():
        part.write_csv(tmp_path / name)
    options = {"on_bad_rows": "skip", "where": "auction_id <> 3"}
    reading, _ = read(tmp_path, **options)
    clean, _ = read([tmp_path / "a", tmp_path / "c"], **options)
    assert (reading.stats.repeated_files, auctions(reading)) == (
        (f"{tmp_path}/b",),
        auctions(clean),
    )
    assert replace(reading.stats, repeated_files=(), repeated_auctions=0) == clean.stats


@pytest.mark.parametrize("ending", ["", "\n"])
@pytest.mark.parametrize("total", [",Subtotal,,{:.2f}", "Subtotal,,,{:.2f}"])
def test_totals_are_left_out_of_a_file_of_many_blocks(total, ending, read, tmp_path):
    log = LOG.select(pl.lit("x").alias("note"), pl.all())
    text = ",".join(log.columns) + "\n"
    has_subtotals = total.startswith(",")
    for part in log.iter_slices(5000):
        text += part.write_csv(include_header=False)
        text += (total.format(part["bid"].sum()) + "\n") * has_subtotals
    (path := tmp_path / "log").write_text(text + total.format(log["bid"].sum()) + ending)
    reading, passes = read(path)
    assert (auctions(reading), passes) == (auctions(read(LOG)[0]), 1)
    assert (reading.stats.rows, len(reading.stats.total_rows)) == (ROWS, 1 + 5 * has_subtotals)


def test_a_winner_named_total_is_no_total(read):
    winner = pl.col("bidder").replace("d", "Total")
    log = LOG.select(winner=winner, top_bid="bid", second_bid=pl.col("bid") / 2)
    assert read(pl.concat([log, log[-1].with_columns(top_bid=900.0)]))[0].log.count == ROWS + 1
