"""What the live tuner earns on synthetic publishers, and whether it notices buyers who leave.

python -m benchmarks.first_price_live
"""

import numpy as np

import reservekit
from benchmarks import timing

SEEDS, MORE_SEEDS = 10, 20
TAILS = {
    "Long tail": {"market": "long-tail"},
    "Two peaks": {"market": "two-peaks"},
    "Weekends at half price": {"market": "weekends"},
    "3,000 slots": {"market": "long-tail", "slots": 3000},
    "A tenth of the traffic": {"market": "long-tail", "samples": 10_000},
    "Fallbacks, with `--value-col`": {"market": "fallbacks"},
}


def rehearsals(seeds, **options):
    """Each figure, for a publisher drawn from each seed."""
    results = (reservekit.simulate_fpa(seed=seed, trials=1, **options) for seed in range(seeds))
    runs = [result.report["learning"]["market"] for result in results]
    return {key: np.array([run[key] for run in runs]) for key in runs[0]}


def with_worst(values):
    return "" if None in values else f"{values.mean():.2f} ({values.min():.2f})"


def long_tails():
    for name, options in TAILS.items():
        found = rehearsals(SEEDS, **options)
        yield [
            name,
            f"{found['attainable_lift'].mean():.1%}",
            with_worst(found["served_share_of_lift"]),
            with_worst(found["final_share_of_lift"]),
            f"{found['collapsed'].max():.1%}",
        ]


def slow_buyers():
    for market in ("leaving", "sagging", "steady"):
        found = rehearsals(MORE_SEEDS, market=market)
        shares = [found[f"{when}_share_of_lift"] for when in ("served", "final")]
        yield [
            market,
            *(f"{found[key].sum():.0f} of {MORE_SEEDS}" for key in ("alarms", "holds")),
            f"{1 + found['final_lift'].mean():.3f} ({1 + found['final_lift'].min():.3f})",
            *("" if market == "leaving" else with_worst(each) for each in shares),
        ]


def main():
    timing.print_machine()
    print("Means over seeds, with the worst in brackets.\n")
    shares = ["Share while learning", "Share at the end"]
    timing.print_table(["Market", "Attainable lift", *shares, "Most collapsed"], long_tails())
    timing.print_table(["Market", "Alarms", "Holds", "End over start", *shares], slow_buyers())


if __name__ == "__main__":
    main()
