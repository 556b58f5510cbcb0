"""Hashes ids so that the result is the same in every file format, machine and release.

The hashes decide which auctions are held out, sampled and trimmed, so a change alters results.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, Floats, mix_bits, without_name
from reservekit.core.deferred_column import PackedText

_WORD_MASKS = np.array([2 ** (8 * length) - 1 for length in range(9)], np.uint64)
_LONGEST_NUMBER = len(str(-(2**63)))


def digest_keys(keys: pl.Series, packed: PackedText | None = None) -> Digests:
    """Return a stable 64-bit hash of each key.

    7 and "7" hash alike, but "007" differs. `packed` is the same keys as bytes, if already at hand.
    """
    if keys.dtype == pl.Int64:
        return mix_bits(keys.to_numpy().view(np.uint64))
    keys = without_name(keys)
    too_long = (keys.str.len_bytes() > _LONGEST_NUMBER).all()
    if too_long or (numbers := keys.cast(pl.Int64, strict=False)).null_count() == len(keys):
        return _digest_text(packed or PackedText.of(keys))
    digests = mix_bits(numbers.fill_null(0).to_numpy().view(np.uint64))
    texts = np.flatnonzero(numbers.cast(pl.String).ne_missing(keys).to_numpy())
    if len(texts):
        digests[texts] = _digest_text(PackedText.of(keys.gather(texts)))
    return digests


def digest_numbers(values: Floats) -> Digests:
    return mix_bits(np.nan_to_num(values + 0.0, nan=-1.0).view(np.uint64))


def combine_digests(parts: Iterable[Digests]) -> Digests:
    """Combine the hashes of several columns into one per row. The columns' order matters."""
    return reduce(lambda mixed, part: mix_bits(mixed) ^ part, parts)


def _digest_text(keys: PackedText) -> Digests:
    """Return a 64-bit hash of each text. All are hashed together, eight bytes at a time."""
    position, left = keys.starts[:-1].astype(np.int64), np.diff(keys.starts).astype(np.int64)
    words = np.ndarray(len(keys.octets) - 7, "<u8", keys.octets, strides=(1,))
    digests = mix_bits(~left.view(np.uint64))
    if len(left) and (width := int(left[0])) and (left == width).all():
        for at in range(0, width, 8):
            digests ^= words[at::width][: len(left)] & _WORD_MASKS[min(width - at, 8)]
            digests = mix_bits(digests)
        return digests
    rows, state = np.arange(len(left)), digests.copy()
    while len(rows):
        state = mix_bits(state ^ (words[position] & _WORD_MASKS[np.minimum(left, 8)]))
        position, left = position + 8, left - 8
        if not (going := left > 0).all():
            digests[rows] = state
            rows, position, left, state = rows[going], position[going], left[going], state[going]
    return digests
