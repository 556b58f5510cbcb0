"""The tight instance of Derakhshan, Golrezaei and Paes Leme (2022), section 6.

    python -m benchmarks.eager_tight

Three weighted auctions have a crowd of k bidders, a pair, and a loner. The LP has many optima
here. The paper picks one whose rounding earns 0.684 of the LP as k grows. Its share is replayed
exactly, beside what `optimize-eager-lp` earns from the optimum that HiGHS finds.
"""

import math

import polars as pl

import reservekit
from benchmarks.timing import print_table

THETA = math.sqrt(2) - 1
C = (1 - THETA**2) * math.exp(THETA - 1)
EPSILON = 1e-6
HIGH = 1 + EPSILON
PAIR, LONER = ("pair-1", "pair-2"), "loner"
CROWDS = (2, 5, 20, 100, 400)

# More of the crowd than this draw the low reserve with a chance under 1e-15.
_MOST_LOW = 14


def crowd(k: int) -> list[str]:
    return [f"crowd-{number}" for number in range(k)]


def instance(k: int) -> pl.DataFrame:
    rivals = [*crowd(k), *PAIR]
    auctions = [(rivals, 1.0, 1 / (C + 1)), ([LONER], HIGH, C / (C + 1)), (rivals, HIGH, EPSILON)]
    rows = [
        (number, bidder, bid, weight)
        for number, (bidders, bid, weight) in enumerate(auctions)
        for bidder in bidders
    ]
    return pl.DataFrame(rows, ["auction_id", "bidder", "bid", "weight"], orient="row")


def lottery(k: int) -> dict[str, dict[float, float]]:
    """The paper's q: each bidder's chance of each reserve."""
    low = (1 - THETA) / k
    return {
        **{bidder: {1.0: low, HIGH: 1 - low} for bidder in crowd(k)},
        **{bidder: {0.0: THETA, HIGH: 1 - THETA} for bidder in PAIR},
        LONER: {HIGH: 1.0},
    }


def expected_rounding(k: int) -> float:
    """The mean revenue of reserves drawn from `lottery`, by one replay of all that can be drawn.

    Only the numbers of low reserves in the crowd and in the pair matter. Each such outcome is a
    segment, with its own reserves and a copy of the auctions weighted by its chance.
    """
    q, reserves, outcomes = lottery(k), [], []

    def lows(group: list[str]) -> list[tuple[float, dict[str, float]]]:
        (low, chance), size = min(q[group[0]].items()), len(group)
        return [
            (
                math.comb(size, count) * chance**count * (1 - chance) ** (size - count),
                {bidder: low if at < count else HIGH for at, bidder in enumerate(group)},
            )
            for count in range(min(size, _MOST_LOW) + 1)
        ]

    for first, in_crowd in lows(crowd(k)):
        for second, in_pair in lows([*PAIR]):
            name = str(len(outcomes))
            outcomes.append((name, first * second))
            reserves += [(name, *row) for row in (in_crowd | in_pair | {LONER: HIGH}).items()]
    chances = pl.DataFrame(outcomes, ["outcome", "chance"], orient="row")
    log = chances.join(instance(k), how="cross").with_columns(
        auction_id=pl.format("{}-{}", "outcome", "auction_id"),
        weight=pl.col("weight") * pl.col("chance"),
    )
    table = pl.DataFrame(reserves, ["outcome", "bidder", "reserve"], orient="row")
    replayed = reservekit.evaluate(log, table, mechanism="eager", weight_col="weight")
    return replayed.report["revenue"]["optimized"]


def optimize(k: int, **options) -> dict:
    return reservekit.optimize_eager_lp(
        instance(k), weight_col="weight", holdout=0, pooling="none", **options
    ).report


def row(k: int) -> list[str]:
    published, auto = optimize(k, method="lp", polish=False), optimize(k)
    value = published["lp"]["value"]
    earned = (
        published["baselines"]["zero"],
        expected_rounding(k),
        published["lp"]["mean_draw_revenue"],
        auto["revenue"]["optimized"],
    )
    figures = (value, *(each / value for each in earned), auto["revenue"]["certified_ratio"])
    return [str(k), *(f"{figure:.4f}" for figure in figures)]


def main() -> None:
    shares = ["Zero reserves", "The paper's optimum, rounded", "`--method lp`, mean draw", "`auto`"]
    print_table(["k", "LP value", *shares, "Certified ratio"], map(row, CROWDS))
    print(f"The paper's limit is {1 / (C + 1):.4f}.")


if __name__ == "__main__":
    main()
