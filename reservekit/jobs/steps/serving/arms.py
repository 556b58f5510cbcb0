"""`--arms`: a second-price table as the arms of an experiment whose log feeds `--random-floors`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, round_sig
from reservekit.core.errors import require
from reservekit.jobs.options.fitting import ArmShares
from reservekit.market.fit import FitSpec
from reservekit.market.policies.matching import widened
from reservekit.market.policies.table import ReserveTable, keys_of
from reservekit.solvers.guardrails import held_to_minimums

STEP_DOWN = 0.6
"""The low arm then shows at once what a reserve would earn after prices have fallen by 40%."""


def require_arm_columns_free(by: Sequence[str]) -> None:
    for name in by:
        require(name not in ("arm", "share"), f"--by cannot be {name!r}, a column of --arms")


def arms_table(table: ReserveTable, spec: FitSpec, shares: ArmShares) -> pl.DataFrame:
    """No arm goes under the seller value, `--min-reserve` or `--min-reserves`."""
    limits, reserves = spec.limits, table.reserves
    keys = table.key_frame
    if limits.minimums is not None:
        keys = widened(table.frame, keys_of(table, limits.minimums))
    least = np.array([max(spec.seller_value, limits.min_reserve)])
    least = np.where(least > 0, limits.round_up(least), 0.0)
    low = np.maximum(limits.round_down(round_sig(reserves * STEP_DOWN, 4)), least)
    auctions = table.frame.get_column("auctions", default=pl.Series([0] * len(reserves)))

    def arm(name: str, floors: Floats, share: float) -> pl.DataFrame:
        frame = pl.DataFrame([*keys, pl.Series("reserve", floors)]).with_columns(
            mechanism=pl.lit(table.mechanism),
            auctions=auctions.cast(pl.Int64, strict=False),
            arm=pl.lit(name),
            share=pl.lit(float(share)),
        )
        return held_to_minimums(replace(table, frame=frame), limits.minimums).frame

    arms = [
        ("floors", reserves, round(1 - shares.low_share - shares.control_share, 12)),
        ("low", low, shares.low_share),
        ("control", least.repeat(len(reserves)), shares.control_share),
    ]
    frame = pl.concat([arm(*each) for each in arms if each[2] > 0])
    return frame.sort(pl.nth(range(keys.width)), maintain_order=True) if keys.width else frame
