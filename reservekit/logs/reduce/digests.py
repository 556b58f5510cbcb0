"""Hashes of keys that are the same in every format, on every machine and in every release.

They decide which auctions are held out, sampled and trimmed, so a change here changes results.
"""

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, Floats, nameless, scramble

_WORD_MASKS = np.array([2 ** (8 * length) - 1 for length in range(9)], np.uint64)


def digest_keys(keys: pl.Series) -> Digests:
    """The integer 7 and the text `7` have one digest; `007` has another."""
    if keys.dtype == pl.Int64:
        return scramble(keys.to_numpy().view(np.uint64))
    keys = nameless(keys)
    numbers = keys.cast(pl.Int64, strict=False)
    if numbers.null_count() == len(keys):
        return _digest_text(keys)
    digests = scramble(numbers.fill_null(0).to_numpy().view(np.uint64))
    texts = np.flatnonzero(numbers.cast(pl.String).ne_missing(keys).to_numpy())
    if len(texts):
        digests[texts] = _digest_text(keys.gather(texts))
    return digests


def digest_numbers(values: Floats) -> Digests:
    return scramble(np.nan_to_num(values + 0.0, nan=-1.0).view(np.uint64))


def _digest_text(keys: pl.Series) -> Digests:
    """Eight bytes of every key at a time."""
    left = keys.str.len_bytes().to_numpy().astype(np.int64)
    joined = keys.str.join("").cast(pl.Binary).item() + bytes(8)
    words = np.ndarray(len(joined) - 7, "<u8", joined, strides=(1,))
    digests = scramble(~left.view(np.uint64))
    rows, position, state = np.arange(len(keys)), np.cumsum(left) - left, digests.copy()
    while len(rows):
        state = scramble(state ^ (words[position] & _WORD_MASKS[np.minimum(left, 8)]))
        position, left = position + 8, left - 8
        if not (going := left > 0).all():
            digests[rows] = state
            rows, position, left, state = rows[going], position[going], left[going], state[going]
    return digests
