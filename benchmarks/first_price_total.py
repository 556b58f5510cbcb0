"""How often the running total's interval holds on every night at once, on synthetic pages.

python -m benchmarks.first_price_total
"""

import numpy as np
import polars as pl

import reservekit
from benchmarks import timing
from tests.support.live_market import SHADING

RUNS, NIGHTS, PAGES = 100, 30, 2000
SLOTS = {"foot": 0.5, "side": 1.0, "top": 2.0, "wall": 1.5}
SCALES, PAGE_SIGMA = np.array([*SLOTS.values()]), 0.8


def true_revenue(floors, prices):
    """Of a page in each arm. Bids are uniform up to the slot's scale times the page's worth."""
    normal = np.linspace(-6, 6, 601)
    chance = np.exp(-(normal**2) / 2)
    scale = prices * SCALES[:, None, None] * np.exp(PAGE_SIGMA * normal)
    r = floors[..., None] / scale
    earned = np.where(r <= 1, 0.5 + (0.5 - SHADING) * r**2, np.maximum(r * (1 - SHADING * r), 0))
    return ((earned * scale) @ chance / chance.sum()).sum(axis=0)


def night(table, prices, random):
    """A log whose arms are drawn once a page, its true gain, and its true baseline."""
    rows = table["reserve"].to_numpy().reshape(-1, 3)
    floors = rows[1:] if len(rows) > 1 else rows.repeat(len(SLOTS), axis=0)
    arm = random.choice(3, PAGES, p=table["share"][:3].to_numpy())
    floor = floors[:, arm]
    base = prices * SCALES[:, None] * random.lognormal(0, PAGE_SIGMA, PAGES)
    base *= random.random(floor.shape)
    log = {
        "page": np.tile(random.integers(2**62, size=PAGES), len(SLOTS)),
        "slot": pl.Series([*SLOTS]).gather(np.arange(len(SLOTS)).repeat(PAGES)),
        "floor": floor.ravel(),
        "bid": (np.maximum(base, floor) * (base / SHADING >= floor)).ravel(),
    }
    pages, truth = np.bincount(arm)[:2], true_revenue(floors, prices)
    gain, baseline = pages @ (truth[:2] - truth[2]), pages.sum() * truth[2]
    return pl.DataFrame(log).with_row_index("auction_id"), np.array([gain, baseline])


def run(seed, unit):
    """Whether it always held, and its last half width."""
    random, total, held = np.random.default_rng(seed), np.zeros(2), True
    result = reservekit.tune_fpa(initial_reserve=0.3, by="slot", control_share=0.15)
    for number in range(NIGHTS):
        log, truth = night(result.table, 0.5 if number % 7 > 4 else 1.0, random)
        result = reservekit.tune_fpa(log, state=result, floor_col="floor", unit_col=unit)
        low, high = result.report["learning"]["cumulative"]["lift_ci95"]
        total += truth
        held &= low <= total[0] / total[1] <= high
    return held, (high - low) / 2


def main():
    timing.print_machine()
    rows = []
    for name, unit in (("The page", "page"), ("Not named", None)):
        held, width = np.array([run(seed, unit) for seed in range(RUNS)]).T
        rows.append([name, f"{held.sum():.0f} of {RUNS}", f"{width.mean():.1%}"])
    timing.print_table(["Unit", "Held on every night", "Last half width"], rows)


if __name__ == "__main__":
    main()
