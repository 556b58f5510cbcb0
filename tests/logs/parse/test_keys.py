import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import reservekit
from reservekit.logs.engines.local import count_repeats
from reservekit.logs.parse.digests import digest_keys
from reservekit.logs.parse.keys import encode

MASK = 2**64 - 1


def mix(word):
    word = (word + 0x9E3779B97F4A7C15) & MASK
    word = ((word ^ word >> 30) * 0xBF58476D1CE4E5B9) & MASK
    word = ((word ^ word >> 27) * 0x94D049BB133111EB) & MASK
    return word ^ word >> 31


def text_digest(text):
    data = text.encode()
    state = mix(~len(data) & MASK)
    for start in range(0, max(len(data), 1), 8):
        state = mix(state ^ int.from_bytes(data[start : start + 8], "little"))
    return state


def test_digests_are_fixed_since_they_choose_the_holdout():
    assert mix(0) == 0xE220A8397B1DCDAF  # SplitMix64's first output from seed 0
    texts = ["007", "+7", "-0", "", "é" * 9, "12345678x", "a" * 40]
    digests = digest_keys(pl.Series(["7", "-3", *texts])).tolist()
    assert digests == [mix(7), mix(-3 & MASK), *map(text_digest, texts)]
    assert digest_keys(pl.Series([7, -3])).tolist() == digests[:2]


@pytest.mark.parametrize("distinct", [0, 3, 400, 30_000])
@pytest.mark.parametrize("dtype", [pl.Int64, pl.String, pl.Categorical, pl.Float64])
def test_codes_stand_for_sorted_texts(distinct, dtype):
    numbers = pl.Series([*range(distinct), *range(distinct), None][: 3 * distinct], dtype=pl.Int64)
    codes, texts = encode(numbers.cast(pl.String).cast(dtype))
    assert texts.to_list() == sorted(set(texts))
    assert texts.gather(codes).to_list() == numbers.cast(pl.String).fill_null("").to_list()


@pytest.mark.parametrize("places", [pa.int8(), pa.int32()])
def test_a_parquet_dictionary_gives_the_same_table_as_plain_text(tmp_path, places):
    names = ["never", "b", " b ", "a", "", *map(str, range(122))]
    coded = pa.DictionaryArray.from_arrays(pa.array([3, 1, 2, None, 4, 126], places), names)
    columns = {"auction_id": range(6), "bid": [1.0, 2.0, 3.0, 4.0, 5.0, None]}
    log = pa.table({**columns, "bidder": coded, "slot": coded})
    pq.write_table(log, tmp_path / "log.parquet")
    plain = pl.DataFrame(log.to_pydict())
    first, second = (
        reservekit.optimize_lazy(each, by="slot") for each in (tmp_path / "log.parquet", plain)
    )
    assert first.table.equals(second.table)
    assert first.table["bidder"].unique().sort().to_list() == ["*", "a", "b"]


@pytest.mark.parametrize("shuffled", [False, True])
def test_repeats_are_counted_in_order_or_out_of_it(shuffled):
    words = np.concatenate([np.arange(5000), [17, 4999, 6000], np.arange(4998, 5003)]).astype(
        np.uint64
    )
    assert count_repeats(np.random.default_rng(0).permutation(words) if shuffled else words) == 4
