"""The saved form of a Myerson auction.

`keys` names the key columns, `bidder` last. `reserves` has a `key` and a `reserve` for each row,
and `curves` a `key` and the points of each curve, as `bid` and `marginal_revenue`.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from reservekit.artifacts.saved.envelope import Document
from reservekit.artifacts.saved.models import model_document
from reservekit.core.arrays import Floats
from reservekit.market.auctions import ANY
from reservekit.market.policies.myerson import Curves, MyersonAuction
from reservekit.market.policies.table import ReserveTable


def myerson_document(auction: MyersonAuction, seller_value: float) -> Document:
    """A Myerson auction as a saved model. `seller_value` only records what it was fitted for."""
    table, curves = auction.reserves, auction.curves
    return model_document(
        "myerson",
        {
            "seller_value": seller_value,
            "keys": table.keys,
            "reserves": [
                {"key": key, "reserve": reserve}
                for key, reserve in zip(table.key_frame.rows(), table.reserves, strict=True)
            ],
            "curves": [
                {
                    "key": key,
                    "bid": curves.bid[start:end],
                    "marginal_revenue": curves.marginal_revenue[start:end],
                }
                for key, (start, end) in zip(
                    auction.keys.rows(), pairwise(curves.start), strict=True
                )
            ],
        },
    )


def policy_from(body: Mapping[str, Any]) -> MyersonAuction:
    """Rebuild a Myerson auction from a saved model.

    Raises `ValueError` if it is not a valid one.
    """
    names = list(body["keys"])
    if names[-1] != "bidder" or len({*names, "reserve", "mechanism"}) != len(names) + 2:
        raise ValueError("the keys are not distinct columns that end with the bidder")
    reserves = _finite([row["reserve"] for row in body["reserves"]])
    if (reserves < 0).any():
        raise ValueError("a reserve is negative")
    frame = _keys(names, body["reserves"]).with_columns(reserve=reserves, mechanism=pl.lit("eager"))

    bids = [_rising(curve["bid"]) for curve in body["curves"]]
    revenues = [_rising(curve["marginal_revenue"]) for curve in body["curves"]]
    sizes = [len(each) for each in bids]
    if sizes != [len(each) for each in revenues]:
        raise ValueError("a curve has more of one coordinate than of the other")
    curves = Curves(np.cumsum([0, *sizes]), np.concatenate(bids), np.concatenate(revenues))
    return MyersonAuction(ReserveTable(frame, "eager"), _keys(names, body["curves"]), curves)


def _keys(names: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> pl.DataFrame:
    keys = [tuple(row["key"]) for row in rows]
    if any(len(key) != len(names) or not all(isinstance(k, str) for k in key) for key in keys):
        raise ValueError("a key does not have one text for each column")
    if len(set(keys)) < len(keys) or (ANY,) * len(names) not in keys:
        raise ValueError("a key is repeated, or the fallback is missing")
    return pl.DataFrame(keys, dict.fromkeys(names, pl.String), orient="row")


def _finite(values: Sequence[float]) -> Floats:
    array = np.array(values, np.float64)
    if array.ndim != 1 or len(array) == 0 or not np.isfinite(array).all():
        raise ValueError("a list of numbers is empty or has one missing")
    return array


def _rising(values: Sequence[float]) -> Floats:
    array = _finite(values)
    if (np.diff(array) < 0).any():
        raise ValueError("a curve falls")
    return array
