"""What to predict bids from, and how to turn a prediction into a reserve."""

from typing import Literal

from reservekit.core.errors import quoted, require
from reservekit.core.options import Options, Texts, option, whole


class FeatureOptions(Options):
    feature: Texts = option((), "COL", "A number or category known before the auction; repeatable.")
    category: Texts = option((), "COL", "A feature whose numbers are only labels; repeatable.")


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
