"""Detects ad slot names that a page makes up anew on each view, such as `div-1772359200977`.

A fixed name may look the same, as Ad Manager's `div-gpt-ad-1460505748561-0` does. So a name must
both look generated and fail to recur.
"""

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, without_name

_LEAST_KEYS = 8
_NEARLY_ALL = 0.8
_MOST_REFRESHES = 5
_MUCH_OF_THE_TRAFFIC = 0.25


def looks_generated(keys: pl.Series) -> Flags:
    """Flag keys with a long number or a jumble of letters and digits, except plain numeric ids."""
    text = without_name(keys).cast(pl.String).fill_null("")
    text = text.str.replace_all(r"\b\d{1,4}x\d{1,4}\b", "")  # Ad sizes, such as 300x250.
    jumbled = text.str.contains(r"(?i)\d{5,}|\d[a-z]+\d+[a-z]|[a-z]\d+[a-z]+\d")
    return (jumbled & ~text.str.contains(r"^\d{1,12}$")).to_numpy()


def seen_once(keys: pl.Series, auctions: Floats) -> Flags:
    """Flag the table rows whose key looks machine-made and occurred in only one auction.

    No row is flagged unless nearly all the keys that look machine-made occurred only once.
    """
    generated, codes = looks_generated(keys), without_name(keys).rank("dense").to_numpy()
    counted = generated & (auctions > 0)
    most = np.zeros(len(keys) + 1)
    np.maximum.at(most, codes, auctions)
    once = counted & (most[codes] == 1)
    is_pattern = len(set(codes[once])) >= _LEAST_KEYS and once.sum() >= _NEARLY_ALL * counted.sum()
    return once & is_pattern


def never_recur(keys: pl.Series, pages: pl.Series) -> bool:
    """Whether many slot names look machine-made, and later rows seldom repeat earlier names.

    `pages` identifies each row's page view or request. A name may last for a few ad refreshes.
    """
    rows = pl.DataFrame({"key": keys.cast(pl.String), "page": pages}).unique(maintain_order=True)
    generated = looks_generated(rows["key"])
    rows = rows.filter(generated)
    if rows["page"].n_unique() < _LEAST_KEYS or generated.mean() < _MUCH_OF_THE_TRAFFIC:
        return False
    earlier, later = rows["key"][: rows.height // 2], rows["key"][rows.height // 2 :]
    is_new = ~later.is_in(earlier.implode()).to_numpy()
    is_brief = later.n_unique() * _MOST_REFRESHES >= len(later)
    return is_brief and bool(is_new.mean() >= _NEARLY_ALL)
