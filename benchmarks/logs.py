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
KEYS = ["slot", "country", "device"]
_AUCTIONS_A_BUCKET = 1_000_000
_REALISTIC_SLOTS = 320


def exchange_log(auctions: int, form: str = "grouped", slots: int = 200) -> Path:
    """50 bidders, five bids an auction, whole cents. `form`: grouped, shuffled, text-ids or csv."""
    path = WORK / f"{auctions}-{slots}-{form}.{'csv' if form == 'csv' else 'parquet'}"
    if not path.exists():
        made = reservekit.generate_batches(auctions=auctions, bidders=50, slots=slots).batches
        batches = (batch.select(COLUMNS) for batch in made)
        if form == "shuffled":
            batches = _shuffled(batches, -(-auctions // _AUCTIONS_A_BUCKET))
        if form == "text-ids":
            batches = (batch.with_columns(auction_id=_hex_ids(batch)) for batch in batches)
        write(batches, path)
    return path


def realistic_log(auctions: int) -> Path:
    """As an ad server writes it: UUIDs, prices to six places, 4,800 segments and a week's times."""
    path = WORK / f"{auctions}-realistic.parquet"
    if not path.exists():
        market = {"auctions": auctions, "bidders": 50, "slots": _REALISTIC_SLOTS}
        random = np.random.default_rng(0)
        made = reservekit.generate_batches(**market).batches
        write((_as_logged(batch, random) for batch in made), path)
    return path


def with_floors_and_users(auctions: int) -> Path:
    """The realistic log, with a floor for each slot and a UUID user for every ten auctions."""
    path = WORK / f"{auctions}-floors-and-users.parquet"
    if not path.exists():
        batches = pl.scan_parquet(realistic_log(auctions)).collect_batches()
        write((_floored(batch, auctions // 10) for batch in batches), path)
    return path


def _floored(batch: pl.DataFrame, users: int) -> pl.DataFrame:
    user = batch.select(auction_id=pl.col("auction_id").hash(3) % users)
    floor = (pl.col("slot").cast(pl.String).hash(4) % 40 + 10) / 100
    return batch.with_columns(floor=floor, user_id=_uuids(user))


def in_files(log: Path, files: int) -> Path:
    """A folder that holds the log's rows in so many files of its own format."""
    folder = WORK / f"{log.name}-in-{files}".replace(".", "-")
    if not folder.exists():
        rows = pl.read_csv(log) if log.suffix == ".csv" else pl.read_parquet(log)
        with tempfile.TemporaryDirectory(dir=WORK) as scratch:
            (made := Path(scratch, "log")).mkdir()
            for number in range(files):
                part = rows[number * rows.height // files : (number + 1) * rows.height // files]
                write = part.write_csv if log.suffix == ".csv" else part.write_parquet
                write(made / f"part-{number:05}{log.suffix}")
            made.rename(folder)
    return folder


def table_of_rules(rules: int) -> Path:
    """Reserves by ad unit and country, with a fallback row for each ad unit."""
    path, random = WORK / f"{rules}-rules.csv", np.random.default_rng(0)
    if not path.exists():
        unit, country = np.divmod(np.arange(rules), 10)
        table = pl.DataFrame(
            {
                "gptSlot": np.char.add("/1234/site/unit-", unit.astype(str)),
                "country": np.array(
                    ["*", "USA", "GBR", "DEU", "FRA", "BRA", "JPN", "IND", "CAN", "ESP"]
                )[country],
                "reserve": random.lognormal(0, 0.7, rules).round(2),
                "mechanism": "first-price",
                "auctions": np.where(country, random.integers(1, 1_000, rules), 10_000),
            }
        )
        write(iter([table]), path)
    return path


def write(batches: Iterator[pl.DataFrame], path: Path) -> None:
    WORK.mkdir(parents=True, exist_ok=True)
    with Outputs() as outputs:
        outputs.stage(str(path), lambda handle: write_table(batches, str(path), handle))
        outputs.commit()


def _as_logged(batch: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    micros = np.rint(batch["bid"].to_numpy() * 1e6) + random.integers(-5000, 5000, batch.height)
    return batch.select(
        auction_id=_uuids(batch),
        time=pl.col("time") + pl.duration(milliseconds=pl.col("auction_id") * 151 % 1000),
        **{key: key for key in KEYS},
        bidder="bidder",
        bid=pl.Series(micros / 1e6, nan_to_null=True),
    )


def _uuids(batch: pl.DataFrame) -> pl.Expr:
    digits = _hex_ids(batch)
    parts = [digits.str.slice(*part) for part in ((0, 8), (8, 4), (12, 4), (16, 4), (20, 12))]
    return pl.concat_str(parts, separator="-")


def _hex_ids(batch: pl.DataFrame) -> pl.Series:
    """Ids of 32 hexadecimal digits, in no order."""
    halves = [pl.col("auction_id").hash(seed).reinterpret(signed=True) for seed in (1, 2)]
    words = batch.select(first=halves[0], second=halves[1]).to_numpy(order="c")
    return pl.Series(np.frombuffer(words.tobytes().hex().encode(), "S32")).cast(pl.String)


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
