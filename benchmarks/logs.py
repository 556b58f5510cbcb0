"""The synthetic logs of the speed benchmarks. Each is made once and kept under build/bench."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import reservekit
from benchmarks.timing import WORK
from reservekit.artifacts.saved.tables import write_table
from reservekit.artifacts.write.atomic import Outputs

COLUMNS = ["auction_id", "bidder", "bid", "slot"]
_AUCTIONS_A_BUCKET = 1_000_000


def exchange_log(auctions: int, form: str = "grouped", slots: int = 200) -> Path:
    """50 bidders, five bids an auction, whole cents. `form`: grouped, shuffled, text-ids or csv."""
    path = WORK / f"{auctions}-{slots}-{form}.{'csv' if form == 'csv' else 'parquet'}"
    if not path.exists():
        WORK.mkdir(parents=True, exist_ok=True)
        made = reservekit.generate_batches(auctions=auctions, bidders=50, slots=slots).batches
        batches = (batch.select(COLUMNS) for batch in made)
        if form == "shuffled":
            batches = _shuffled(batches, -(-auctions // _AUCTIONS_A_BUCKET))
        if form == "text-ids":
            batches = map(_with_text_ids, batches)
        with Outputs() as outputs:
            outputs.stage(str(path), lambda handle: write_table(batches, str(path), handle))
            outputs.commit()
    return path


def _with_text_ids(batch: pl.DataFrame) -> pl.DataFrame:
    """Ids of 32 hexadecimal digits, in no order."""
    halves = [pl.col("auction_id").hash(seed).reinterpret(signed=True) for seed in (1, 2)]
    words = batch.select(first=halves[0], second=halves[1]).to_numpy(order="c")
    ids = pl.Series(np.frombuffer(words.tobytes().hex().encode(), "S32")).cast(pl.String)
    return batch.with_columns(auction_id=ids)


def _shuffled(batches: Iterator[pl.DataFrame], buckets: int) -> Iterator[pl.DataFrame]:
    """Every row goes to a random bucket on disk, and each bucket is then shuffled."""
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        for number, batch in enumerate(batches):
            dealt = batch.with_columns(bucket=random.integers(0, buckets, batch.height))
            for (bucket,), rows in dealt.partition_by("bucket", as_dict=True).items():
                rows.select(COLUMNS).write_parquet(f"{folder}/{bucket}-{number}", compression="lz4")
        for bucket in range(buckets):
            rows = pl.read_parquet(sorted(Path(folder).glob(f"{bucket}-*"))).rechunk()
            yield rows[random.permutation(rows.height)]
