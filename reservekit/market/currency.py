"""Checks that decide whether a table's currency is known well enough to be recorded."""

import math

from reservekit.core.options import CURRENCY


def is_currency(text: str | None) -> bool:
    """Whether the text is a three-letter currency code. A sign such as `kr` is ambiguous."""
    return text is not None and CURRENCY.holds(text)


def changes_currency(scale: float) -> bool:
    """Whether a price scale may be an exchange rate. A power of ten only changes the unit."""
    return not math.isclose(scale, 10.0 ** round(math.log10(scale)), rel_tol=1e-9)
