"""Tables 1 and 2 of Paes Leme, Pál and Vassilvitskii (2016), section 7.2, on synthetic logs.

    python -m benchmarks.field_guide [--auctions 200000]

The paper's five ad slots are private, so five `exchange` markets of one slot stand in for them.
As in the paper, reserves are fitted and replayed on the same auctions, and each change from no
reserve is divided by that of the best lazy reserves, applied lazily.

Only the orderings can be compared. The paper does not say how many bids its auctions have, and
the figures for monopoly reserves depend on that greatly, so each market is run with two and with
the scenario's usual five.
"""

import argparse
from collections.abc import Iterable

import polars as pl

import reservekit
from benchmarks.timing import print_table

SLOTS = range(1, 6)
BIDS_PER_AUCTION = (2, 5)

# A change from no reserve, for each pair of the reserves and the rule that applies them.
Changes = dict[tuple[str, str], float]
UNIT = ("lazy", "lazy")
LABELS = {
    ("lazy", "eager"): "Best lazy, applied eagerly",
    ("monopoly", "lazy"): "Monopoly, applied lazily",
    ("monopoly", "eager"): "Monopoly, applied eagerly",
    ("searched", "eager"): "`optimize-eager-lp`",
}
TITLES = {"revenue": "Revenue gained (Table 1)", "welfare": "Welfare lost (Table 2)"}
PAPER = {
    "revenue": {
        ("lazy", "eager"): (1.13204, 1.24867, 1.16233, 1.19286, 1.14805),
        ("monopoly", "lazy"): (0.892116, 0.958164, 0.942408, 0.886347, 0.942208),
        ("monopoly", "eager"): (1.18965, 1.28977, 1.09623, 1.11872, 1.08097),
    },
    "welfare": {
        ("lazy", "eager"): (0.689856, 0.70264, 0.602512, 0.616777, 0.636252),
        ("monopoly", "lazy"): (1.34808, 1.16671, 1.046, 1.0458, 0.995548),
        ("monopoly", "eager"): (0.896388, 0.814005, 0.695923, 0.647172, 0.671452),
    },
}


def slot(number: int, auctions: int, bids: int) -> pl.DataFrame:
    market = {"market_seed": number, "seed": number, "slots": 1, "auctions": auctions}
    return reservekit.generate("exchange", bids_per_auction=bids, **market).table


def fitted(log: pl.DataFrame) -> dict[str, reservekit.Result]:
    """The paper's two sets of reserves."""
    return {
        "lazy": reservekit.optimize_lazy(log, holdout=0, pooling="none"),
        "monopoly": reservekit.optimize_lazy(log, method="monopoly", holdout=0),
    }


def normalised(log: pl.DataFrame, fits: dict[str, reservekit.Result]) -> dict[str, Changes]:
    """One slot's line of each table."""
    pairs = [pair for pair in LABELS if pair[0] in fits]
    reports = {
        (reserves, rule): reservekit.evaluate(log, fits[reserves], mechanism=rule).report
        for reserves, rule in (UNIT, *pairs)
    }

    def change(pair: tuple[str, str], measure: str) -> float:
        return reports[pair][measure]["optimized"] - reports[pair][measure]["baseline"]

    return {
        measure: {pair: change(pair, measure) / change(UNIT, measure) for pair in pairs}
        for measure in TITLES
    }


def listed(figures: Iterable[float]) -> str:
    return ", ".join(f"{figure:.2f}" for figure in figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--auctions", type=int, default=200_000, help="in each slot")
    auctions = parser.parse_args().auctions
    columns, lifts = {}, []
    for bids in BIDS_PER_AUCTION:
        columns[bids] = []
        for number in SLOTS:
            log = slot(number, auctions, bids)
            fits = fitted(log) | {
                "searched": reservekit.optimize_eager_lp(log, holdout=0, pooling="none")
            }
            columns[bids].append(normalised(log, fits))
            lifts.append([bids, number, f"{fits['lazy'].report['revenue']['lift']:.2%}"])
    for measure, title in TITLES.items():
        print_table(
            [title, "The paper's five slots", *(f"Synthetic, {bids} bids" for bids in columns)],
            (
                [
                    label,
                    listed(PAPER[measure].get(pair, ())),
                    *(listed(each[measure][pair] for each in found) for found in columns.values()),
                ]
                for pair, label in LABELS.items()
            ),
        )
    print_table(["Bids", "Slot", "Lift of the best lazy reserves, the unit of Table 1"], lifts)


if __name__ == "__main__":
    main()
