"""Auctions that share a digest."""

import math
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import polars as pl

from reservekit.core.arrays import Digests, mix_bits, run_numbers, run_starts, sorted_words
from reservekit.core.errors import MemoryLimitError
from reservekit.logs.parse.digests import digest_keys, digest_numbers
from reservekit.logs.spill.stored_log import StoredLog
from reservekit.market.auctions import Auctions

_BYTES_TO_NUMBER_ONE = 56
_LONG_RUN = 1000


def count_repeats(words: Digests) -> int:
    """How many words equal an earlier one. The array may be overwritten."""
    if np.count_nonzero(words[1:] < words[:-1]) * _LONG_RUN < len(words):
        words.sort(kind="stable")  # It merges rising runs, such as ids in order, in linear time.
    else:
        words = sorted_words(words)
    return int(np.count_nonzero(words[1:] == words[:-1]))


def count_repeats_in(log: StoredLog) -> int:
    """`count_repeats` for a whole log, in as many passes as the memory limit calls for."""
    passes = 2 ** max(0, math.ceil(math.log2(max(log.added, 1) * 48 / log.memory_limit)))
    mask, repeats = np.uint64(passes - 1), 0
    for part in range(passes):
        pieces = log.each(partial(_identities, mask, part))
        repeats += count_repeats(np.concatenate(list(pieces)))
    return repeats


def _identities(mask: np.uint64, bits: int, batch: Auctions) -> Digests:
    """The whole-number keys, or else the digests, of auctions whose digest ends in these bits."""
    words, key = batch.digest, batch.logged_key
    if isinstance(key, pl.Series) and key.dtype == pl.Int64:
        words = key.to_numpy().view(np.uint64)
    return words.compress(batch.digest & mask == bits) if mask else words


def numbered_apart(digests: Digests, ties: Digests | None = None) -> Digests:
    """Mix each digest with the number of equal ones before it, in the order of their `ties`."""
    order = np.argsort(digests) if ties is None else np.lexsort((ties, digests))
    starts = run_starts(digests[order])
    nth = np.empty(len(order), np.uint64)
    nth[order] = np.arange(len(order)) - starts[run_numbers(starts, len(order))]
    return mix_bits(digests + mix_bits(nth))


def make_digests_unique(log: StoredLog) -> None:
    """Give the auctions of a keyless log distinct digests, whatever the order of its rows.

    Auctions with the same content can stand in for each other, so it does not matter which of
    them gets which number. A value, arm or unit is no part of the content, and only settles that.
    """
    if log.added * _BYTES_TO_NUMBER_ONE > log.memory_limit:
        raise MemoryLimitError(
            f"{log.added:,} auctions with no key are too many to tell apart within --memory-limit",
            "Give the log an auction_id column, or raise --memory-limit.",
        )
    parts, extras = zip(*log.each(lambda b: (b.digest, _beside_content(b))), strict=True)
    ends = np.cumsum([len(part) for part in parts])
    ties = None if extras[0] is None else np.concatenate(extras)
    del extras
    digests = np.split(numbered_apart(np.concatenate(parts), ties), ends[:-1])
    log.change(lambda number, batch: _with_digests(batch, digests[number]))


def _beside_content(batch: Auctions) -> Digests | None:
    parts = [] if batch.unit is None else [batch.unit]
    parts += [] if batch.logged_value is None else [digest_numbers(batch.logged_value)]
    parts += [] if batch.arm is None else [digest_keys(batch.arm)]
    return reduce(lambda mixed, part: mix_bits(mixed) ^ part, parts) if parts else None


def _with_digests(batch: Auctions, digest: Digests) -> Auctions:
    """An auction that was its own unit stays so."""
    unit = None if batch.unit is None else np.where(batch.unit == batch.digest, digest, batch.unit)
    return replace(batch, digest=digest, unit=unit)
