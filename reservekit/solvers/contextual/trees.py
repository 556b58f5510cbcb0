"""Boosted trees that correct the linear predictor, trained by LightGBM.

The trees learn what the linear score leaves, from the features and that score. The linear part
carries trends beyond the range of the log, and categories with very many levels; the trees find
thresholds and interactions.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reservekit.core.arrays import Flags, Floats
from reservekit.core.errors import UsageError
from reservekit.market.policies.predictors import MOST_LEAVES, Branch, Forest, Tree

MOST_TREES = 300
_PATIENCE = 15
_LEAST_ROWS = 40
_LEVELS_SPLIT = 250
_ROWS_FOR_THREADS = 200_000


def import_lightgbm() -> Any:
    """LightGBM, or a `UsageError` that says what to install."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        remedy = "Install it with `pip install lightgbm`."
        if isinstance(error, OSError):
            remedy = (
                "It needs the OpenMP runtime: `apt install libgomp1`, `dnf install libgomp` or "
                "`brew install libomp`."
            )
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise UsageError(f"trees need LightGBM, which cannot be loaded ({cause})", remedy) from None
    return lightgbm


class Booster:
    """Trains forests on any rows of one table, which is binned once.

    The same table and seed give the same trees, with any number of threads.
    """

    def __init__(
        self,
        inputs: Sequence[Floats],
        categories: list[int],
        residual: Floats,
        weight: Floats,
        seed: int,
    ) -> None:
        self._lightgbm, self._usable = import_lightgbm(), weight > 0
        self._scale = float(residual[self._usable].std()) if self._usable.any() else 0.0
        self._settings = {
            "objective": "l2",
            "boost_from_average": False,
            "learning_rate": 0.1,
            "num_leaves": MOST_LEAVES - 1,
            "min_data_in_leaf": 20,
            "lambda_l2": 1.0,
            "feature_pre_filter": False,
            "deterministic": True,
            "force_col_wise": True,
            "seed": seed % 2**31,
            "num_threads": 0 if len(residual) >= _ROWS_FOR_THREADS else 1,
            "verbosity": -1,
        }
        if self._can_train(self._usable):
            matrix = np.column_stack(inputs)
            for at in categories:
                matrix[matrix[:, at] >= _LEVELS_SPLIT, at] = np.nan
            self._table = self._lightgbm.Dataset(
                matrix,
                residual / self._scale,
                weight=weight / weight[self._usable].mean(),
                categorical_feature=categories,
                params=self._settings,
            ).construct()

    def train(self, rows: Flags, trees: int) -> Forest:
        if trees == 0 or not self._can_train(rows):
            return Forest(())
        return self._forest(self._lightgbm.train(self._settings, self._part(rows), trees))

    def train_while_improving(self, rows: Flags) -> Forest:
        """With as many trees as serve the other rows best."""
        if not self._can_train(rows) or not (~rows & self._usable).any():
            return Forest(())
        stop = self._lightgbm.early_stopping(_PATIENCE, verbose=False)
        return self._forest(
            self._lightgbm.train(
                self._settings, self._part(rows), MOST_TREES, [self._part(~rows)], callbacks=[stop]
            )
        )

    def _can_train(self, rows: Flags) -> bool:
        return self._scale > 0 and int((rows & self._usable).sum()) >= _LEAST_ROWS

    def _part(self, rows: Flags) -> Any:
        return self._table.subset(np.flatnonzero(rows & self._usable).tolist())

    def _forest(self, model: Any) -> Forest:
        return forest_of(model, self._scale)


def forest_of(model: Any, scale: float = 1.0) -> Forest:
    """A LightGBM booster's trees, with their leaves multiplied by `scale`."""
    return Forest(
        tuple(_tree(each["tree_structure"], scale) for each in model.dump_model()["tree_info"])
    )


def _tree(root: dict[str, Any], scale: float) -> Tree:
    branches: list[Branch] = []
    leaves: list[float] = []

    def walk(node: dict[str, Any]) -> None:
        if "left_child" not in node:
            leaves.append(node["leaf_value"] * scale)
            return
        first = len(leaves)
        walk(node["left_child"])
        branches.append(Branch(node["split_feature"], *_test(node), first, len(leaves)))
        walk(node["right_child"])

    walk(root)
    return Tree(tuple(branches), tuple(leaves))


def _test(node: dict[str, Any]) -> tuple[float | tuple[int, ...], bool]:
    """Where training had no missing value, one goes the way of most rows, and not of zero."""
    if node["decision_type"] == "==":
        return tuple(int(code) for code in str(node["threshold"]).split("||")), False
    left, right = (
        node[side].get("internal_count", node[side].get("leaf_count"))
        for side in ("left_child", "right_child")
    )
    seen = node["missing_type"] == "NaN"
    return float(node["threshold"]), bool(node["default_left"] if seen else left >= right)
