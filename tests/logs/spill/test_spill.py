"""A log that does not fit gives the answer of one that does."""

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.logs.reduce.top_bids import group_by_key
from reservekit.logs.rows.check import Rows
from reservekit.logs.spill import partitions
from reservekit.logs.spill.memory import Budget, parse_size
from reservekit.logs.spill.scratch import ScratchFile
from tests.support.samples import fitted, message

LOG = reservekit.generate(auctions=3000, slots=30).table
ARRANGED = {
    "grouped": LOG,
    "shuffled": LOG.sample(fraction=1, shuffle=True, seed=0),
    "one row astray": pl.concat([LOG[1:], LOG[:1]]),
    "text keys": LOG.sample(fraction=1, shuffle=True, seed=1).cast({"auction_id": pl.String}),
}


@pytest.fixture
def cramped(monkeypatch):
    """Budgets so small that everything goes to disk. Gives the list of what was put there."""
    put, spilled = ScratchFile.put, []

    def squeeze():
        for name, value in {"block_rows": 512, "auctions": 20_000, "partitions": 50_000}.items():
            monkeypatch.setattr(Budget, name, value)
        monkeypatch.setattr(partitions, "_PARTS", 4)
        monkeypatch.setattr(
            ScratchFile, "put", lambda self, value: spilled.append(1) or put(self, value)
        )
        return spilled

    return squeeze


@pytest.mark.parametrize("name", ARRANGED)
@pytest.mark.parametrize("options", [{}, {"method": "monopoly", "trim": 0.02, "time_col": "time"}])
def test_spilling_changes_nothing(name, options, cramped, tmp_path):
    rows, revenue, _, held, counts = fitted(LOG, **options)
    spilled = cramped()
    again = fitted(ARRANGED[name], temp_dir=tmp_path, **options)
    assert (again[0], again[4], again[3]["auctions"]) == (rows, counts, held["auctions"])
    assert again[1] == pytest.approx(revenue)
    assert again[3]["lift_ci95"] == pytest.approx(held["lift_ci95"])
    assert spilled
    assert list(tmp_path.iterdir()) == []


def test_a_keyless_log_spills_too(cramped):
    log = pl.DataFrame(
        {"top_bid": np.arange(5000) % 7, "second_bid": 0, "bidder": "a", "slot": "s"}
    )
    expected = fitted(log)
    spilled = cramped()
    assert fitted(log.reverse())[3]["optimized"] == expected[3]["optimized"]
    assert spilled


def test_keys_that_share_a_hash_are_still_grouped_apart(monkeypatch):
    monkeypatch.setattr(
        pl.Series, "hash", lambda self, seed: pl.zeros(len(self), pl.UInt64, eager=True)
    )
    rows, starts = group_by_key(Rows(pl.DataFrame({"key": list("abab")}), None))
    assert (rows.frame["key"].to_list(), starts.tolist()) == (list("aabb"), [0, 2])


def test_work_past_the_limit_is_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr(Budget, "solver", 100_000)
    log = reservekit.generate("uniform", auctions=3000).table
    with pytest.raises(reservekit.MemoryLimitError, match=r"--sample 0\.1"):
        reservekit.optimize_single(log, pooling="none")
    assert (
        reservekit.optimize_single(log, sample=0.1, pooling="none").report["input"]["auctions"]
        > 250
    )


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), ("512MiB", 2**29), ("1.5g", 1.5e9), (7, 7)]
)
def test_sizes(text, size):
    assert parse_size(text) == size


def test_text_keys_on_disk_still_name_their_auctions(cramped):
    named = pl.when(pl.col("auction_id") == 2500).then(pl.lit("NULL"))
    log = LOG.with_columns(
        auction_id=named.otherwise(pl.format("id-{}", "auction_id")),
        bid=pl.when(pl.col("auction_id") == 2900).then(pl.col("bid") * 1e6).otherwise("bid"),
    )
    spilled = cramped()
    result = reservekit.optimize_single(log, sample=0.999, pooling="none", auction_col="auction_id")
    assert spilled
    assert "auction_id 'id-2900' pays" in message(result, "outlier")
    assert "the id 'NULL'" in message(result, "suspect-ids")
