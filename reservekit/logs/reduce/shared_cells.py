"""An auction's value, arm and unit, which any of its rows may give and no two may dispute."""

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.core.errors import InputError, quoted
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.rows.check import NO_UNIT, Rows
from reservekit.logs.second_look import NoUserError
from reservekit.market.auctions import key_label

_REMEDIES = {
    "value": "Give --value-col a column that describes the whole auction, in one currency. If the "
    "key covers several sales, add the column that tells them apart as a second --auction-col.",
    "arm": "An auction has only one arm. Prebid Server's Java version can draw a model group "
    "for each bidder, so there, draw the arm once a request and log that. If the key covers "
    "several auctions, add the column that tells them apart as a second --auction-col.",
    "unit": "Give --unit-col a column that describes the whole auction, such as its user.",
}


def shared_cell(
    plan: LogPlan, rows: Rows, name: str, starts: Ints, auction: Ints
) -> pl.Series | None:
    """Each auction's cell of a column, which is empty only if it is in all of its rows."""
    if name not in rows.frame.columns:
        return None
    column, chosen = rows.frame[name], starts.copy()
    if plan.layout.form == "bids":
        has = (
            column.is_not_nan() if name == "value" else column != ("" if name == "arm" else NO_UNIT)
        )
        filled = np.flatnonzero(has.to_numpy())
        cells, owner = column.gather(filled), auction[filled]
        differs = (cells[1:] != cells[:-1]).to_numpy() & (owner[1:] == owner[:-1])
        if differs.any():
            if name == "unit" and any(file.layout.has_guessed_user for file in plan.files):
                raise NoUserError("the user changes inside an auction")
            at = int(differs.argmax())
            raise _disputed(plan, rows, name, filled[at : at + 2].tolist())
        chosen[owner] = filled
    return column.gather(chosen)


def _disputed(plan: LogPlan, rows: Rows, name: str, pair: list[int]) -> InputError:
    frame = rows.frame
    earlier, later = sorted(pair, key=lambda at: frame["origin"][at])
    cells = f", from {quoted(frame[name][earlier])} to {quoted(frame[name][later])}"
    return InputError(
        f"{plan.place(frame['origin'][later])}: the {name} changes inside an auction "
        f"({key_label(frame['key'].alias(plan.key_name), later)}){cells * (name != 'unit')}",
        _REMEDIES[name],
    )
