"""What makes a currency worth naming in a table."""

import math

from reservekit.core.options import CURRENCY


def is_currency(text: str | None) -> bool:
    """A code of three letters. A sign such as `kr` could be any of several."""
    return text is not None and CURRENCY.holds(text)


def changes_currency(scale: float) -> bool:
    """A power of ten changes only the unit, as from micros. Any other may be an exchange rate."""
    return not math.isclose(scale, 10.0 ** round(math.log10(scale)), rel_tol=1e-9)
