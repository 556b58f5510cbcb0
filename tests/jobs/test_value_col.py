"""`--value-col` in the second-price commands, against brute force."""

import numpy as np
import polars as pl
import pytest

import reservekit

FITS = {
    "single": reservekit.optimize_single,
    "lazy": reservekit.optimize_lazy,
}


def make_log(seed, auctions=40):
    random = np.random.default_rng(seed)
    each = {
        "auction_id": np.arange(auctions),
        "slot": random.choice(["a", "b", "c"], auctions),
        "weight": random.integers(1, 4, auctions),
        "worth": random.integers(0, random.integers(2, 30), auctions) / 7,
    }
    bids = {
        "bidder": ["x", "y"] * auctions,
        "bid": random.permutation(2 * auctions) / auctions + 0.1,
    }
    return pl.DataFrame({name: values.repeat(2) for name, values in each.items()} | bids)


def auctions_of(log):
    top = [pl.col(name).sort_by("bid").last() for name in ("slot", "bidder", "weight", "worth")]
    return log.group_by("auction_id").agg(*top, top=pl.max("bid"), second=pl.min("bid"))


def earned(rows, reserve):
    paid = np.where(
        rows["top"].to_numpy() >= reserve, np.maximum(rows["second"], reserve), rows["worth"]
    )
    return paid @ rows["weight"].to_numpy()


@pytest.mark.parametrize("tick", [None, 0.25])
@pytest.mark.parametrize("kind", FITS)
def test_each_row_earns_the_most_that_any_reserve_can(kind, tick):
    keys = ["slot", "bidder"] if kind == "lazy" else ["slot"]
    for seed in range(8):
        log, options = make_log(seed), {"value_col": "worth", "weight_col": "weight"}
        result = FITS[kind](log, by="slot", tick=tick, holdout=0, pooling="none", **options)
        rows, best = auctions_of(log), 0
        for _, part in rows.group_by(keys):
            tried = np.arange(0, 6, tick) if tick else [0, *part["top"], 9]
            best += max(earned(part, reserve) for reserve in tried)
        revenue = result.report["revenue"]
        assert revenue["optimized"] == pytest.approx(best)
        assert revenue["baseline"] == pytest.approx(earned(rows, rows["worth"].to_numpy()))
        replayed = reservekit.evaluate(log, result.table, **options).report["revenue"]
        assert (replayed["baseline"], replayed["optimized"]) == (
            revenue["baseline"],
            revenue["optimized"],
        )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("single", {"curve": True, "charts": True, "confidence": 0.9}),
        ("single", {"min_auctions": "auto", "min_sell_through": 0.7}),
        ("lazy", {"tick": 0.1, "shrink": 0.5}),
        ("lazy", {"method": "monopoly"}),
    ],
)
def test_one_value_throughout_is_the_seller_value(kind, options):
    log = make_log(0, 1500).with_columns(worth=pl.when(pl.col("auction_id") % 2 == 0).then(0.75))
    plain, valued = (
        FITS[kind](log, by="slot", seller_value=0.75, value_col=column, **options)
        for column in (None, "worth")
    )
    assert valued.table.equals(plain.table)
    for section in ("revenue", "welfare", "holdout", "confidence"):
        assert valued.report.get(section) == plain.report.get(section)
    for name, frame in plain.frames.items():
        assert valued.frames[name].equals(frame)
