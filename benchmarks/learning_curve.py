"""The learning-curve study of Coey et al., section 4, timed against optimize-single on one log.

    python -m benchmarks.learning_curve [LOG [OPTION...]]

The study is 1,000 sequences of 250 auctions for each segment and for the whole log. The options
go to both commands. Without a log, it is 600 synthetic auctions by their three slots.
"""

import sys

from benchmarks.timing import WORK, in_turn, measure, print_machine, print_table, reservekit


def main():
    WORK.mkdir(parents=True, exist_ok=True)
    if not (log := sys.argv[1:]):
        log = [WORK / "learning.csv", "--by", "slot"]
        measure(reservekit("generate", "--auctions", 600, "--slots", 3, "-o", log[0]))
    study = ["--sequences", 1000, "--length", 250, "--curve", WORK / "learning-curve.csv"]
    costs = in_turn(
        {
            "optimize-single": reservekit("optimize-single", *log, "--pooling", "none"),
            "sample-size": reservekit("sample-size", *log, *study),
        },
        rounds=5,
    )
    print_machine()
    print_table(
        ["Command", "Seconds", "Peak MB"],
        ([name, f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}"] for name, cost in costs.items()),
    )
    print("Ratio:", f"{costs['sample-size'].seconds / costs['optimize-single'].seconds:.2f}")


if __name__ == "__main__":
    main()
