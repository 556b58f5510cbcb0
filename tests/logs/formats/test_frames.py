"""Any frame gives the answer of the same rows in a polars frame."""

import subprocess
import sys
import uuid
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from polars.testing import assert_frame_equal

import reservekit
from reservekit import InputError, UsageError


def synthetic_log(auctions=300):
    """Three rows an auction. Some have no bid, and some auctions have no slot."""
    random, ids = np.random.default_rng(0), np.arange(auctions).repeat(3)
    bids = (random.lognormal(size=len(ids)) * (1 + ids % 3)).round(2)
    start = datetime(2026, 3, 1, tzinfo=UTC)
    return pl.DataFrame(
        {
            "auction_id": ids + 1000,
            "slot": [None if n % 7 == 0 else int(n % 3) for n in ids],
            "at_time": [start + timedelta(minutes=int(n * 37 % auctions)) for n in ids],
            "bidder": ["a", "b", "c"] * auctions,
            "bid": pl.Series(np.where(random.random(len(ids)) < 0.1, np.nan, bids)).fill_nan(None),
        }
    )


LOG = synthetic_log()
ARROW = LOG.to_arrow()
DATABASE, OPEN = duckdb.connect(), []  # A relation does not always keep its connection open.


def answer(log, **options):
    table, report = reservekit.optimize_lazy(log, **{"by": "slot", "min_auctions": 5} | options)
    del report["input"]["files"]
    return table.rows(), report


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    LOG.write_parquet(path := tmp_path_factory.mktemp("frames") / "log.parquet")
    found = answer(LOG)
    assert answer(path) == found
    assert found[1]["holdout"]["auctions"] > 30
    return found


def connection():
    OPEN.append(made := DATABASE.cursor())
    made.register("log", ARROW)
    return made


def query(columns="*"):
    return connection().sql(f"select {columns} from log")


def glanced_at(relation):
    """DuckDB 1 fetches from a relation bit by bit, and DuckDB 2 only whole."""
    (relation.fetchone if duckdb.__version__.startswith("1.") else relation.fetchall)()
    return relation


def changed(**columns):
    return LOG.to_pandas().assign(**columns)


def objects(cells):
    return pd.Series(list(cells), dtype=object)


class OnlyAStream:
    def __init__(self, table):
        self._reader = table.to_reader()

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


def with_odd_columns():
    odd = [1, "two", 3.5, None, object(), {"a": 1}, [1, "x"], b"\xff", "\ud800", 2**80]
    return changed(
        mixed=objects(odd * (LOG.height // len(odd))),
        records=objects([{"a": 1}, {"a": "x"}] * (LOG.height // 2)),
        huge=objects([2**80] * LOG.height),
        wave=1j,
        nothing=None,
        span=pd.Timedelta(1, "s"),
        month=pd.Period("2026-03"),
        sparse=pd.arrays.SparseArray(np.zeros(LOG.height)),
        empty=pd.Categorical([None] * LOG.height),
    ).rename(columns={"wave": 7, "nothing": ("x", 1), "span": "^.*$", "month": ""})


KINDS = {
    "pandas, whose gaps make floats of the slots": LOG.to_pandas,
    "named index": lambda: LOG.to_pandas().set_index("auction_id"),
    "index and column": lambda: LOG.to_pandas().set_index("auction_id", drop=False),
    "MultiIndex": lambda: LOG.to_pandas().set_index(["auction_id", "bidder"], append=True),
    "shuffled": lambda: LOG.to_pandas().sample(frac=1, random_state=0).sort_values("auction_id"),
    "categoricals": lambda: LOG.to_pandas().astype("category"),
    "nullable": lambda: LOG.to_pandas().convert_dtypes(),
    "Arrow dtypes": lambda: ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda: LOG.to_pandas().astype(object),
    "float ids": lambda: LOG.to_pandas().astype({"auction_id": float, "bid": "float32"}),
    "mixed keys": lambda: changed(
        slot=objects(
            pd.NA if slot is None else (slot, str(slot), float(slot))[at % 3]
            for at, slot in enumerate(LOG["slot"])
        )
    ),
    "mixed bids": lambda: changed(bid=objects("no bid" if b is None else b for b in LOG["bid"])),
    "Decimal": lambda: changed(bid=[Decimal(str(b or "NaN")) for b in LOG["bid"]]),
    "odd unused columns": with_odd_columns,
    "Arrow table": lambda: pa.concat_tables([ARROW[:100], ARROW[100:]]),
    "Arrow batch": lambda: ARROW.combine_chunks().to_batches()[0],
    "Arrow reader": lambda: ARROW.to_reader(max_chunksize=100),
    "Arrow dataset": lambda: pyarrow.dataset.dataset(ARROW),
    "Arrow scanner": lambda: pyarrow.dataset.dataset(ARROW).scanner(),
    "only a stream": lambda: OnlyAStream(ARROW),
    "DuckDB relation": query,
    "DuckDB relation that was fetched from": lambda: glanced_at(query()),
    "DuckDB result": lambda: connection().execute("select * from log"),
    "DuckDB arrow": lambda: query().arrow(),
    "DuckDB types": lambda: query(
        "auction_id::hugeint auction_id, slot, bidder::enum('c', 'b', 'a') bidder, "
        "bid::decimal(9, 3) bid, uuid() tag, interval 1 month wait, union_value(n := 1) either, "
        "map {'a': 1} pairs, {'a': [interval 1 day]} deep, '101'::bit bits, null gap"
    ),
    "a list that parts an auction": lambda: [
        LOG[:100].to_pandas(),
        ARROW[100:500].to_reader(),
        LOG[:0].to_pandas(),
        LOG[500:].lazy(),
    ],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_frame_gives_the_same_table_and_report(kind, expected):
    assert answer(KINDS[kind]()) == expected


def test_the_caller_s_frame_is_left_as_it_was():
    frame = with_odd_columns().drop(columns="mixed").set_index("auction_id")
    before = frame.copy(deep=True)
    answer(frame, price_scale=2)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("zone", ["Asia/Kolkata", timezone(timedelta(hours=5, minutes=45)), None])
def test_a_time_means_the_same_in_any_zone(zone):
    frame = changed(at_time=lambda frame: frame["at_time"].dt.tz_convert(zone))
    options = {"time_col": "at_time", "since": "2026-03-01 01:00"}
    assert answer(frame.set_index("at_time"), **options) == answer(LOG, **options)


def test_a_time_among_dates_keeps_its_hour():
    times = objects([date(2026, 3, 1), datetime(2026, 3, 2, 15)])
    frame = pd.DataFrame({"top_bid": [1.0, 2.0], "when": times})
    period = reservekit.inspect(frame, time_col="when").report["input"]["period"]
    assert period["end"].startswith("2026-03-02T15:00")


def test_a_uuid_is_the_same_key_as_its_text():
    ids = [uuid.UUID(int=n) for n in LOG["auction_id"]]
    texts = LOG.with_columns(auction_id=pl.Series(map(str, ids)))
    typed = (
        connection()
        .from_arrow(texts.to_arrow())
        .select("* replace (auction_id::uuid as auction_id)")
    )
    assert answer(changed(auction_id=ids)) == answer(typed) == answer(texts)


def test_large_whole_ids_that_became_floats_are_held_out_as_the_integers_are():
    log = LOG.with_columns(pl.col("auction_id") + 2**52)
    assert answer(log.to_pandas().astype({"auction_id": float})) == answer(log)


def test_bins_are_keys_as_pandas_shows_them():
    frame = changed(size=lambda frame: pd.cut(frame["auction_id"], [0, 1100, 2000]))
    table = reservekit.optimize_single(frame, by="size").table
    assert set(table["size"]) == {"(0, 1100]", "(1100, 2000]", "*"}


def test_labels_that_are_not_text_are_named_by_their_text():
    wide = pd.DataFrame([[1.0, 3.0], [2.0, np.nan], [4.0, 1.0]])
    assert reservekit.inspect(wide, bid_col=[0, 1]).report["input"]["bids"] == 5
    wide.columns = pd.MultiIndex.from_tuples([("bid", "a"), ("bid", "b")])
    assert reservekit.inspect(wide, bid_col=["bid.a", "bid.b"]).report["input"]["bids"] == 5


def test_nested_records_have_their_paths(expected):
    nested = LOG.group_by("auction_id", "slot", maintain_order=True).agg(
        bids=pl.struct("bidder", "bid")
    )
    relation = connection().from_arrow(nested.to_arrow())
    for frame in (nested.to_pandas(), pd.DataFrame(nested.to_dicts()), relation):
        assert answer(frame)[0] == expected[0]


def test_apply_returns_the_rows_with_their_index_and_odd_cells_as_text():
    rows = pd.DataFrame({"note": [1.0, "x", True]}, pd.Index([1, 2, 3], name="slot"))
    table = pd.DataFrame({"reserve": [0.5, 0.1]}, pd.Index([2, "*"], name="slot"))
    applied = reservekit.apply(rows, table).table
    assert applied.rows() == [(1, "1", 0.1), (2, "x", 0.5), (3, "true", 0.1)]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: LOG.to_pandas()["bid"], UsageError, "is a Series, which is one column"),
        (lambda: LOG["bid"], UsageError, "is a Series, which is one column"),
        (lambda: ARROW["bid"], UsageError, "is one column"),
        (lambda: {"bid": [1]}, UsageError, "cannot read a log from builtins.dict"),
        (lambda: [LOG, 5], UsageError, "cannot read a log from builtins.int"),
        (lambda: [LOG, "log.csv"], UsageError, "part frames and part files"),
        (lambda: reservekit.inspect(LOG), UsageError, r"Pass its table, as in result\.table"),
        (pd.DataFrame, InputError, "the log has no auctions"),
        (lambda: LOG.to_pandas()[:0], InputError, "the log has no auctions"),
        (lambda: ARROW[:0], InputError, "the log has no auctions"),
        (lambda: query().limit(0), InputError, "the log has no auctions"),
        (lambda: pd.concat([LOG.to_pandas()] * 2, axis=1), InputError, "two columns named"),
        (lambda: ARROW.append_column("bid", ARROW["bid"]), InputError, "two columns named 'bid'"),
        (lambda: [LOG, changed(bid=True)], InputError, "frame 2, row 1: 'True' in column 'bid'"),
        (
            lambda: changed(bid=objects([1.5, True] * 450)),
            InputError,
            "the frame, row 2: 'true' in column 'bid' is not a readable price",
        ),
        (lambda: query("bidder::int bid"), InputError, "could not be read.*Check the query"),
        (duckdb.connect, InputError, "can be read only once"),
    ],
)
def test_what_is_no_log_is_refused_in_plain_words(make, error, message):
    with pytest.raises(error, match=message):
        answer(make())


@pytest.mark.parametrize("kind", ["Arrow reader", "only a stream", "DuckDB result"])
def test_a_stream_serves_every_pass_of_one_job_and_is_then_refused(kind, expected):
    stream = KINDS[kind]()
    with pytest.raises(UsageError):
        answer(stream, tick=-1)
    assert answer(stream, by="slot,")[0] == expected[0]
    with pytest.raises(InputError, match="can be read only once"):
        answer(stream)


def test_a_stream_and_a_relation_may_share_a_connection():
    made, table = connection(), pl.DataFrame({"reserve": [1.5]})
    lift = reservekit.evaluate(LOG, table).report["revenue"]
    log, reserves = "select * from log", "select 1.5 reserve"
    relation = made.sql(reserves)
    assert reservekit.evaluate(made.execute(log), relation).report["revenue"] == lift
    relation = made.sql(log)
    assert reservekit.evaluate(relation, made.execute(reserves)).report["revenue"] == lift


TABLE = pl.DataFrame({"slot": ["1", "2", "*"], "reserve": [1.0, 2.0, 0.5]})
TAKE_A_TABLE = {
    "reserves": lambda make: reservekit.evaluate(LOG, make()),
    "previous": lambda make: reservekit.optimize_single(
        LOG, by="slot", previous=make(), max_change=0.1
    ),
    "min_reserves": lambda make: reservekit.compare(
        LOG, by="slot", min_reserves=make(), policy="segment"
    ),
    "old and new": lambda make: reservekit.diff(make(), make()),
    "export": lambda make: reservekit.export_prebid(make(), field={"slot": "adUnitCode"}),
    "tuner": lambda make: reservekit.tune_fpa(reserves=make(), min_reserves=make()),
}


@pytest.mark.parametrize("use", TAKE_A_TABLE)
def test_any_frame_is_a_table(use):
    usual = TAKE_A_TABLE[use](lambda: TABLE)
    assert "┌" not in str(usual.report)
    for make in (lambda: TABLE.to_pandas().set_index("slot"), TABLE.to_arrow().to_reader):
        result = TAKE_A_TABLE[use](make)
        assert_frame_equal(result.table, usual.table)
        assert (result.report, result.model) == (usual.report, usual.model)


def test_what_is_no_table_is_refused():
    with pytest.raises(UsageError, match="the table is a Series"):
        reservekit.evaluate(LOG, TABLE.to_pandas().set_index("slot")["reserve"])
    with pytest.raises(UsageError, match=r"cannot read a table from builtins\.float"):
        reservekit.evaluate(LOG, 1.5)


@pytest.mark.parametrize(
    ("job", "options", "message"),
    [
        ("init", {}, "which a pipe or a frame is not"),
        ("inspect", {"engine": "spark"}, "cannot read a frame"),
    ],
)
def test_what_needs_files_says_so(job, options, message):
    with pytest.raises(UsageError, match=message):
        getattr(reservekit, job)([LOG.to_pandas(), LOG], **options)


def test_an_arrow_table_needs_neither_pandas_nor_duckdb():
    program = """
import sys
class Absent:
    def find_spec(name, *rest):
        if name in ("pandas", "duckdb"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
import pyarrow, reservekit
print(reservekit.optimize_single(pyarrow.table({"top_bid": [2.0]})).table["reserve"][0])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "2.0\n", done.stderr
