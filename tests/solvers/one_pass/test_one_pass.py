"""One tally for every fit gives what fitting each alone gives, and that equals brute force."""

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.logs.spill.memory import Budget
from reservekit.market.fit import Capabilities
from reservekit.market.limits import Window
from reservekit.solvers.one_pass import solve, sweep, terms
from reservekit.solvers.sweep import Terms

MINIMUMS = pl.DataFrame(
    {"slot": ["1", "*", "9", "99"], "device": ["*", "b", "a", "a"], "reserve": [2.5, 0.8, 3, 1]}
)
OPTIONS = [
    {"tick": 0.01, "time_col": "time"},
    {"weight_col": "weight", "seller_value": 0.3},
    {"tick": 0.25, "floor_col": "least", "shrink": 0.9, "max_reserve": 2.0},
    {"ladder": [0.2, 0.5, 1, 1.5, 4], "holdout": 0, "min_reserve": 0.4},
    {"tick": 0.05, "floor_col": "least", "max_change": 0.2, "unit_col": "user", "by": "slot"},
    {"tick": 0.1, "min_auctions": 4, "trim": 0.05},
    {"by": [], "floor_col": "least"},
    {"tick": 0.05, "min_reserves": MINIMUMS, "shrink": 0.9},
    {"floor_col": "least", "min_reserves": MINIMUMS, "max_change": 0.3},
]


def market(seed, auctions=900):
    """Thin and thick segments, one named `*`, unnamed bids, and prices that tie or nearly do."""
    random = np.random.default_rng(seed)
    slot = np.minimum(random.geometric(0.15, auctions), 25)
    own = pl.DataFrame(
        {
            "auction_id": np.arange(auctions),
            "slot": np.where(slot == 3, "*", slot.astype(str)),
            "device": random.choice(["a", "b"], auctions),
            "time": 1.7e9 + np.sort(random.integers(0, 9, auctions)) * 86_400,
            "weight": random.choice([0, 0.1, 1, 7.5], auctions),
            "least": random.choice([0.1, 0.3, 0.85, 1.4], auctions),
            "user": random.integers(0, auctions // 3, auctions),
            "level": np.exp(random.normal(0, 1, 26))[slot],
        }
    )
    rows = own[np.repeat(np.arange(auctions), random.integers(1, 4, auctions))]
    bid = (rows["level"].to_numpy() * random.lognormal(0, 0.5, len(rows))).round(1 + 5 * (seed % 2))
    bid = np.where(random.random(len(rows)) < 0.1, np.nextafter(bid, 0), bid)
    bid *= random.random(len(rows)) > 0.05
    return rows.drop("level").with_columns(bid=bid, bidder=random.choice([*"pqr", ""], len(rows)))


@pytest.mark.parametrize("seed", range(2 * len(OPTIONS)))
def test_the_table_and_the_report_are_those_of_one_fit_at_a_time(seed, monkeypatch):
    optimise = (reservekit.optimize_single, reservekit.optimize_lazy)[seed // len(OPTIONS)]
    log = market(seed)
    options = {
        "by": ["slot", "device"],
        "min_auctions": "auto",
        "pooling": "none",
        **OPTIONS[seed % len(OPTIONS)],
    }
    if "max_change" in options:
        options["previous"] = optimise(market(99), by="slot", holdout=0).table
    real, calls = solve.solve_in_one_pass, []
    with monkeypatch.context() as patch:
        patch.setattr(
            solve, "solve_in_one_pass", lambda *given: calls.append(real(*given)) or calls[-1]
        )
        if seed % 3:  # Many batches, pieces and passes, and rows that span several runs of prices.
            patch.setattr(Budget, "block_rows", 600)
            patch.setattr(terms, "_ENTRIES_PER_PIECE", 128)
            patch.setattr(terms, "_SALES_PER_CELL", 0 if seed % 3 == 1 else 4)
            patch.setattr(terms, "_SHARE_OF_MEMORY", 12_000 / Budget.of(None, None).solver)
            patch.setattr(sweep, "_PRICES_AT_ONCE", 37)
        table, report = optimise(log, **options)
        patch.setattr(Capabilities, "why_not_one_pass", lambda *_: "Off.")
        expected, same = optimise(log, **options)
    assert len(calls) == 1
    assert table.equals(expected)
    assert [each.pop("solver")["one_pass"] for each in (report, same)] == [True, False]
    assert report == same


def test_the_chosen_evidence_differs_among_those_markets():
    chosen = {
        reservekit.optimize_single(market(seed), by="slot", min_auctions="auto", holdout=0).report[
            "fit"
        ]["min_auctions"]
        for seed in range(6)
    }
    assert len(chosen) >= 3


def test_each_fit_gets_the_lowest_brute_force_optimum_with_cents_beside_billions():
    random, rows, count = np.random.default_rng(0), 6, 300
    row, part = random.integers(0, rows, count), random.integers(0, 3, count)
    unit = np.where(row % 2, 0.01, 1e12 / 7)
    top = random.integers(1, 9, count) * unit
    second = np.minimum(random.integers(0, 6, count) * unit, top)
    group = np.tile(row << terms.PART_BITS | part, 2)
    slope, constant = np.repeat([1.0, -1.0], count), np.append(0 * top, second)
    takes = np.array([[1, 1, 1], [1, 0, 1], [0, 1, 0]], bool)
    windows = [Window(np.zeros(rows), np.full(rows, np.inf))] * 2
    windows.append(Window(np.full(rows, 0.025), np.full(rows, 0.045)))
    best, _ = sweep.best_for_each(
        Terms(group, np.append(top, second), slope, constant), takes, windows
    )
    for fit, window in enumerate(windows):
        for at in range(rows):
            own = (row == at) & takes[fit][part]
            tried = np.unique(np.clip([0, *top[own]], window.low[at], window.high[at]))
            earned = np.array([np.maximum(second[own], r)[top[own] >= r].sum() for r in tried])
            assert best[fit, at] == tried[np.argmax(earned >= earned.max() * (1 - 1e-12))]
