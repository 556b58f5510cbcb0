"""Digests decide which auctions are held out, so every way of computing one must agree."""

import polars as pl
import pytest

from reservekit.logs.parse.digests import digest_keys

WORD = 2**64 - 1


def mixed(word):
    word = (word + 0x9E3779B97F4A7C15) & WORD
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & WORD
    word = (word ^ word >> 27) * 0x94D049BB133111EB & WORD
    return word ^ word >> 31


def by_hand(key):
    if key.lstrip("-").isdigit() and str(int(key)) == key and -(2**63) <= int(key) < 2**63:
        return mixed(int(key) & WORD)
    data = key.encode()
    state = mixed(~len(data) & WORD)
    for at in range(0, max(len(data), 1), 8):
        state = mixed(state ^ int.from_bytes(data[at : at + 8], "little"))
    return state


@pytest.mark.parametrize(
    "keys",
    [
        ["a059058d-f438-48ff-6460-f52f7c782747", "b" * 36, "é" * 18],
        ["abcdefgh", "ABCDEFGH"],
        ["-9223372036854775808", "10000000000000000000", "x" * 20],
        ["7", "007", "", "a", "ü" * 40, "9" * 21],
        [""],
        [],
    ],
)
def test_keys_of_one_width_or_of_many_get_the_digest_of_each_alone(keys):
    assert digest_keys(pl.Series(keys, dtype=pl.String)).tolist() == [by_hand(key) for key in keys]
