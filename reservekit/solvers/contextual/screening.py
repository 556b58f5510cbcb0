"""Checks for data that would mislead a model: mistyped bids, and features that reveal the bid."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, order_of
from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions
from reservekit.market.policies.predictors import numbers_of

_MOST_OUTLIERS = 5
_OUTLIER_FACTOR = 10
_LEAST_PEERS = 50
_BAND = 500
_MOST_BANDS = 32
_MOST_COMPARED = 50_000
_MOST_FITTED = 2_000
_MOST_COMBINED = 60
_MOST_LEAKING_TOGETHER = 3
_LEAST_DISTINCT = 20
_SAME_ORDER = 0.9995


def outlier_bids(top: Floats, prediction: Floats | None = None) -> Flags:
    """Mark the top bids that are over ten times the sixth highest among comparable auctions.

    If the top bids have been predicted, an auction is compared only with those predicted alike.
    """
    bid = np.flatnonzero(top > 0)
    bands = [bid]
    if prediction is not None:
        ranked = bid[order_of(prediction[bid])]
        bands = np.array_split(ranked, min(max(len(bid) // _BAND, 1), _MOST_BANDS))
    outlier = np.zeros(len(top), bool)
    for band in bands:
        if len(band) >= _LEAST_PEERS:
            usual = np.partition(top[band], -_MOST_OUTLIERS - 1)[-_MOST_OUTLIERS - 1]
            outlier[band] = top[band] > _OUTLIER_FACTOR * usual
    return outlier


def outlier_notice(auctions: Auctions, outlier: Flags) -> Notice | None:
    if not outlier.any():
        return None
    worst, others = int(np.argmax(auctions.top * outlier)), int(outlier.sum()) - 1
    more = {0: "", 1: " The same is true of one other auction."}.get(
        others, f" The same is true of {others:,} other auctions."
    )
    return Notice(
        Code.OUTLIER,
        f"The top bid of {auctions.label(worst)}, {auctions.top[worst]:,.14g}, is over "
        f"{_OUTLIER_FACTOR} times the top bid of nearly every similar auction.{more} Such auctions "
        "had no say in the reserves, but count in the revenue reported. If they are mistakes, "
        "leave them out with --trim or --where.",
    )


def leakage_notices(auctions: Auctions, features: pl.DataFrame) -> Iterator[Notice]:
    """A `leakage` warning for each feature, or small set of them, that reveals a bid."""
    rows = slice(None, None, len(auctions) // _MOST_COMPARED + 1)
    prices = {"top": auctions.top[rows], "second": auctions.second[rows]}
    unflagged = {}
    for column in features:
        values = numbers_of(column[rows].cast(pl.Float64, strict=False))
        for what, bids in prices.items():
            if _nearly_equal(values, bids):
                finding = f"all but equals the {what} bid, or a fixed multiple of it"
            elif _same_order(values, bids):
                finding = f"follows the order of the {what} bid all but exactly, as its log would"
            else:
                continue
            yield _leakage(f"Column {quoted(column.name)} {finding}", "it is", "it")
            break
        else:
            unflagged[column.name] = values
    for what, bids in prices.items():
        if names := _leaking_together(unflagged, bids):
            listed = " and ".join(map(quoted, names))
            finding = f"together all but equal the {what} bid, by a sum, product or ratio"
            yield _leakage(f"Columns {listed} {finding}", "all are", "one")
            break


def _leakage(finding: str, subject: str, left_out: str) -> Notice:
    return Notice(
        Code.LEAKAGE,
        f"{finding}. Unless {subject} known before the auction runs, the lift reported here, "
        f"held-out lift included, cannot be had: leave {left_out} out.",
    )


def _leaking_together(features: dict[str, Floats], bids: Floats) -> list[str]:
    """Two or three features whose weighted sum nearly equals the bid, in prices or in logs."""
    made = np.flatnonzero(bids > 0)
    made = made[:: len(made) // _MOST_FITTED + 1]
    if len(np.unique(bids[made])) < _LEAST_DISTINCT:
        return []
    for logs in (False, True):
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {n: np.log(v[made]) if logs else v[made] for n, v in features.items()}
        usable = [name for name, each in columns.items() if np.isfinite(each).mean() > 0.5]
        chosen = usable[:_MOST_COMBINED]
        if len(chosen) < 2 or not _explain(columns, chosen, bids[made], logs):
            continue
        for name in list(chosen):
            if _explain(columns, others := [n for n in chosen if n != name], bids[made], logs):
                chosen = others
        if 2 <= len(chosen) <= _MOST_LEAKING_TOGETHER:
            return chosen
    return []


def _explain(columns: dict[str, Floats], names: list[str], bids: Floats, logs: bool) -> bool:
    inputs = np.column_stack([np.ones(len(bids)), *(columns[name] for name in names)])
    known = np.isfinite(inputs).all(axis=1)
    if known.sum() < max(_LEAST_DISTINCT, 5 * len(names)):
        return False
    inputs, bids = inputs[known], bids[known]
    inputs /= np.maximum(np.abs(inputs).max(axis=0), 1e-300)
    fitted = inputs @ np.linalg.lstsq(inputs, np.log(bids) if logs else bids)[0]
    return _nearly_equal(np.exp(fitted.clip(-200, 200)) if logs else fitted, bids)


def _same_order(values: Floats, bids: Floats) -> bool:
    """Whether a feature's rank correlation with the bid is nearly 1 or -1, on many values."""
    known = (bids > 0) & ~np.isnan(values)
    pair = [pl.Series(each[known]) for each in (values, bids)]
    if known.sum() < 0.2 * np.count_nonzero(bids):
        return False
    if min(each.n_unique() for each in pair) < _LEAST_DISTINCT:
        return False
    return bool(abs(np.corrcoef([each.rank().to_numpy() for each in pair])[0, 1]) >= _SAME_ORDER)


def _nearly_equal(values: Floats, bids: Floats) -> bool:
    """Whether a feature, once rescaled, is nearly equal to the bid in nine auctions out of ten."""
    known = (bids > 0) & (values > 0)
    if known.sum() < max(10, 0.2 * np.count_nonzero(bids)):
        return False
    values, bids = values[known], bids[known]
    miss = np.abs(values * np.median(bids / values) - bids)
    away = np.abs(bids - np.median(bids))
    if np.quantile(miss / bids, 0.9) <= min(0.02, 0.2 * np.quantile(away / bids, 0.9)):
        return bool(np.quantile(away, 0.9) > 0)
    return bool(np.quantile(miss, 0.9) < 0.03 * np.quantile(away, 0.75))
