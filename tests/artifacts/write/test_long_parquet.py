import errno
import io

import polars as pl
import pytest

from reservekit.artifacts.saved.tables import write_table
from reservekit.core.errors import InputError

ROWS = pl.DataFrame({"^a$": ["x", None, "z"], "*": [[1], [], None], "kind": ["p", "q", "p"]})


def test_batches_come_back_in_order_with_their_types():
    rows = pl.DataFrame([*ROWS, ROWS["kind"].cast(pl.Categorical).alias("coded")])
    batches, handle = [rows, rows.clear(), rows.reverse(), rows[:1]], io.BytesIO()
    write_table(batches, "out.parquet", handle)
    written = pl.read_parquet(handle.getvalue())
    assert written.schema == rows.schema
    assert written.rows() == [row for batch in batches for row in batch.rows()]


@pytest.mark.parametrize("error", [InputError("line 9 is bad"), KeyboardInterrupt()])
def test_a_failure_in_making_a_batch_is_raised_as_it_was_and_leaves_no_whole_file(error):
    def batches():
        yield from [ROWS] * 3
        raise error

    handle = io.BytesIO()
    with pytest.raises(type(error)) as raised:
        write_table(batches(), "out.parquet", handle)
    assert raised.value is error
    assert not handle.getvalue()[4:].endswith(b"PAR1")


def test_a_full_disk_is_python_s_own_error():
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space") as raised:
        write_table([ROWS] * 50, "out.parquet", Full())
    assert raised.value.errno == errno.ENOSPC
