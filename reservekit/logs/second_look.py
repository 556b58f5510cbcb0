"""What a reading can find that changes its own plan. `read_log` then plans again and starts over.

Each is rare, and looking for it beforehand would cost every log a pass.
"""

from reservekit.core.errors import InputError


class LateKeyError(InputError):
    """A JSON key that matters first appears after the part that the columns were taken from."""


class SeveralSalesError(InputError):
    """The ad unit changes inside what was taken for one auction."""


class TotalRowError(InputError):
    """A row may be a total of the others."""
