"""The solvers' own options. `--help` reads this module, so it imports nothing heavy."""

from typing import Literal

from reservekit.core.errors import quoted, require
from reservekit.core.options import Check, Options, Section, Texts, option, whole

_SECONDS = Check(lambda seconds: seconds >= 0, "a number of seconds, 0 or more")

search = Section("Search")


class SearchOptions(Options):
    method: Literal["auto", "lp", "dual", "greedy", "lazy", "monopoly"] = search(
        "auto",
        "",
        "auto takes the best of all that the log's size allows; lp rounds the Profile-LP; dual "
        "rounds the bound, at any size; the last three are baselines.",
    )
    grid: int = search(30, "N", "Prices for each bidder in the LP.", whole(2, 100_000))
    grid_spacing: Literal["quantile", "even"] = search(
        "quantile", "", "The bidder's own bids, or even steps up to the segment's highest."
    )
    draws: int | None = search(
        None, "N", "Roundings to try. Default 200, or fewer on a large log.", whole(1, 100_000)
    )
    polish: bool = search(True, "", "Improve the method's reserves by exact best responses.")
    time_limit: float | None = search(
        None, "SECONDS", "Stop with the best table so far; the bound still holds.", _SECONDS
    )


class FeatureOptions(Options):
    feature: Texts = option((), "COL", "A number or category known before the auction.")
    category: Texts = option((), "COL", "A feature whose numbers are only labels.")


class RecipeOptions(FeatureOptions):
    prediction_col: str | None = option(
        None, "COL", "Your own prediction of the top bid, in place of features."
    )
    predictor: Literal["auto", "linear", "trees"] = option(
        "auto", "", "What to train; auto takes the best."
    )
    method: Literal["auto", "ric", "offset", "lines", "dc"] = option(
        "auto", "", "How to price; auto takes the best."
    )
    clusters: int | Literal["auto"] = option(
        "auto", "N|auto", "For ric and lines; auto asks validation data.", whole(1, 500, True)
    )

    def check_together(self) -> None:
        super().check_together()
        require(
            self.prediction_col is None or not (self.feature or self.category),
            "--prediction-col cannot go with --feature or --category",
            f"To use that prediction beside other features, pass {quoted(self.prediction_col)} as "
            "a --feature.",
        )
        require(
            self.predictor == "auto" or self.prediction_col is None,
            "--predictor cannot go with --prediction-col, which leaves nothing to train",
        )
        require(
            (self.method, self.predictor) != ("dc", "trees"),
            "--method dc is linear in the features, and cannot go with --predictor trees",
        )
        require(
            self.clusters == "auto" or self.method not in ("offset", "dc"),
            f"--method {self.method} has no clusters",
            "Leave out --clusters, or use --method ric or lines.",
        )

    @property
    def fixed_clusters(self) -> int | None:
        return None if self.clusters == "auto" else self.clusters


LEAST_WINS = 30
"""The default `--min-auctions` of Myerson's auction. A curve needs more data than one price."""
