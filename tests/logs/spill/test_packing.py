import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from reservekit.logs.spill.partitions import pack, unpack

CENTS = st.integers(0, 10**9).map(lambda cents: cents / 100)
COLUMNS = {
    "key": (pl.Int64, st.integers(-(2**63), 2**63 - 1)),
    "bidder": (pl.Int32, st.integers(-(2**31), 2**31 - 1)),
    "segment": (pl.Int32, st.integers(-1, 300)),
    "price": (pl.Float64, CENTS),
    "floor": (pl.Float64, CENTS | st.floats() | st.none()),
    "feature 0": (pl.String, st.text()),
}


@given(st.lists(st.tuples(*(values for _, values in COLUMNS.values())), min_size=1))
def test_packing_loses_nothing(rows):
    frame = pl.DataFrame(rows, {name: kind for name, (kind, _) in COLUMNS.items()}, orient="row")
    again = unpack(pack(frame))
    assert again.schema == frame.schema
    assert again.equals(frame)
