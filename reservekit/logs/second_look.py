"""An error of the JSON formats."""

from reservekit.core.errors import InputError


class LateKeyError(InputError):
    """A JSON key that matters first appears after the part that the columns were taken from."""
