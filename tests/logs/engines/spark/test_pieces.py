"""The executors' work, run in this process: cutting files, and both sides of the shuffle."""

import pickle
from collections import defaultdict

import numpy as np
import polars as pl
import pytest

from reservekit.core.errors import InputError
from reservekit.logs.engines.spark import engine, pieces
from reservekit.logs.engines.spark.pieces import count_lines
from reservekit.logs.identity.grouping import Grouping
from reservekit.logs.look import look_at_log
from reservekit.logs.options import LogOptions
from reservekit.logs.plan.planner import plan_log
from reservekit.market.auctions import Names
from reservekit.market.policies.policy import Needs

ROWS = [f"{row // 3},b{row % 5},{row % 17}.5" for row in range(600)]
HEADER = "auction_id,bidder,bid"


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "LEAST_ROWS", 20)
    monkeypatch.setattr(pieces, "MOST_ROWS", 20)


def divided(path, **options):
    options = LogOptions(**options)
    plan = pieces.for_executors(plan_log(look_at_log(path, options, Needs())))
    tasks = pieces.divide(plan, 2, lambda ranges: [count_lines(each) for each in ranges])
    return pickle.loads(pickle.dumps((plan, tasks)))


def records(files):
    blocks = [task.parse() for file in files for task in file.source.tasks(file.request(2**16))]
    return [
        (line, *row)
        for block in blocks
        for line, row in zip(block.lines.tolist(), block.frame.rows(), strict=True)
    ]


def shuffled(plan, tasks):
    partitions = defaultdict(list)
    for number, task in reversed(list(enumerate(tasks))):
        for partition, item in engine.read_pieces(plan, 3, number, task):
            partitions[partition].append(item)
    return partitions


def with_name(name, every):
    return [f"{at},{name},1" if at % every == 0 else row for at, row in enumerate(ROWS)]


@pytest.mark.parametrize(
    ("text", "encoding", "is_cut"),
    [
        ("\n".join([HEADER, *ROWS]), "utf-8", True),
        ("\r\n".join(["Bids of May", "", HEADER, *ROWS, ""]), "utf-8-sig", True),
        ("\n\n".join([HEADER, *ROWS]), "utf-8", True),
        ("\n".join([HEADER, *with_name('"two\n1,lines,2\n"', 23)]), "utf-8", True),
        ("\n".join([HEADER, *with_name('5" wide', 7)]), "utf-8", True),
        ("\n".join([HEADER, *with_name('"' + "9,x,9\n" * 300 + '"', 400)]), "utf-8", None),
        ("\n".join([HEADER, *(f"\ufeff{row}" for row in ROWS)]), "utf-8", False),
        ("\r".join([HEADER, *ROWS]), "utf-8", False),
        ("\n".join([HEADER, *ROWS]), "utf-16", False),
        ("\n".join(f'{{"auction_id": {n}, "bid": 1}}' for n in range(300)), "utf-8", True),
    ],
    ids=range(10),
)
def test_pieces_hold_the_files_records_on_their_lines(tmp_path, text, encoding, is_cut):
    (tmp_path / "log").write_bytes(text.encode(encoding))
    plan, tasks = divided(tmp_path / "log")
    assert records(piece for task in tasks for piece in task) == records(plan.files)
    assert is_cut in (None, len(tasks) > 1)


def test_parquet_is_cut_between_row_groups_and_small_files_share_a_task(tmp_path):
    frame = pl.DataFrame({"auction_id": range(100), "bid": 1.0})
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=10)
    for name in "bcde":
        frame.head(5).write_parquet(tmp_path / f"{name}.parquet")
    plan, tasks = divided(tmp_path)
    assert [len(task) for task in tasks] == [1, 1, 1, 1, 1, 4]
    assert records(piece for task in tasks for piece in task) == records(plan.files)


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({300: "1,b,-1", 500: "1,b,-2"}, "line 302: '-1'"),
        ({590: '1,"b,1'}, "line 592: a quoted cell is not closed"),
    ],
)
def test_the_first_fault_in_the_log_is_the_error(tmp_path, faults, message):
    rows = [faults.get(at, row) for at, row in enumerate(ROWS)]
    (tmp_path / "log").write_text("\n".join([HEADER, *rows]))
    plan, tasks = divided(tmp_path / "log")
    with pytest.raises(InputError, match=message):
        list(engine.merge_summaries(plan, shuffled(plan, tasks)[3]))


def test_the_earliest_rejects_are_the_ones_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "MOST_REJECTS_LISTED", 3)
    rows = ["1,b,-1" if at % 100 == 0 else row for at, row in enumerate(ROWS)]
    (tmp_path / "log").write_text("\n".join([HEADER, *rows]))
    plan, tasks = divided(tmp_path / "log", on_bad_rows="skip")
    [(census, _)] = engine.merge_summaries(plan, shuffled(plan, tasks)[3])
    assert (census.rows, census.rejected_rows) == (600, 6)
    assert [line for _, line, _ in census.rejects] == [2, 102, 202]


@pytest.mark.parametrize("change", [lambda path: path.unlink(), lambda path: path.write_text("x")])
def test_a_file_that_an_executor_cannot_see_fails_every_partition(tmp_path, change):
    (tmp_path / "log").write_text("\n".join([HEADER, *ROWS]))
    plan, tasks = divided(tmp_path / "log")
    [(_, names)] = engine.merge_summaries(plan, shuffled(plan, tasks)[3])
    change(tmp_path / "log")
    partitions = shuffled(plan, tasks)
    for number in range(3):
        with pytest.raises(InputError, match="same paths as the driver"):
            list(
                engine.reduce_partition(
                    Grouping(plan), engine.Codebook.of(names), 1e9, partitions[number]
                )
            )


def test_names_that_share_a_digest_are_refused(monkeypatch):
    monkeypatch.setattr(engine, "digest_keys", lambda keys: np.zeros(len(keys), np.uint64))
    with pytest.raises(InputError, match="two bidder names"):
        engine.Codebook.of(Names(pl.DataFrame(), pl.Series("bidder", ["a", "b"])))


def test_a_partition_s_rows_carry_only_their_own_text():
    keys = pl.Series("key", [f"{row:040}" for row in range(10_000)])
    frame = pl.DataFrame([keys, pl.Series("partition", np.arange(10_000) % 100)])
    sent = sum(len(pickle.dumps(rows)) for rows in engine._by_partition(frame))
    assert sent < 2 * len(pickle.dumps(frame))
