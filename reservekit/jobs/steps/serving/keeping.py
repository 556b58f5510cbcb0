"""`--allow-keep`: the policy in use, as it is kept if the new one does not beat it."""

import json
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.artifacts.saved.envelope import Document
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.steps.currency import with_currency
from reservekit.jobs.steps.load_reserves import Loaded
from reservekit.market.limits import Limits
from reservekit.solvers.guardrails import held_to_minimums


def within_bounds(previous: Loaded, limits: Limits) -> Loaded:
    """A table that may be kept must first meet the bounds and contracts that the new one meets.

    Otherwise one that breaks them would never be beaten, and would stay for good.
    """
    if (table := previous.policy.table) is None:
        return previous
    bounded = table.reserves.clip(limits.min_reserve, limits.max_reserve)
    held = table
    if not np.array_equal(bounded, table.reserves):
        held = replace(table, frame=table.frame.with_columns(reserve=pl.Series(bounded)))
    if (held := held_to_minimums(held, limits.minimums)) is table:
        return previous
    notice = Notice(
        Code.PREVIOUS_MOVED,
        f"Some reserves of {previous.name} break --min-reserve, --max-reserve or --min-reserves. "
        "They were moved to those limits before the comparison, and a kept table has them so.",
    )
    return replace(previous, policy=held, notices=(*previous.notices, notice))


def as_kept(previous: Loaded, currency: str | None) -> tuple[pl.DataFrame, Document | None]:
    """The result's table and model. A model that is kept has no table."""
    if (table := previous.policy.table) is not None:
        return with_currency(table.frame, previous.currency or currency), None
    document = previous.document or {}
    return pl.DataFrame(), json.loads(document) if isinstance(document, bytes) else dict(document)
