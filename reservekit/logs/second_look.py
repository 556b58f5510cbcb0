"""What a reading can find that changes its own plan. `read_log` then plans again and starts over.

Each is rare, and looking for it beforehand would cost every log a pass.
"""

from collections.abc import Collection

from reservekit.core.errors import InputError


class LateKeyError(InputError):
    """A JSON key that matters first appears after the part that the columns were taken from."""


class SeveralSalesError(InputError):
    """The ad unit changes inside what was taken for one auction."""


class NoUserError(InputError):
    """The column that was taken for the user changes inside an auction."""


class TotalRowError(InputError):
    """A row may be a total of the others."""


class UnlikeFilesError(InputError):
    """Some small files may not be written as the file is whose plan they were given."""

    def __init__(self, names: Collection[str]) -> None:
        super().__init__("the log's small files are not all written alike")
        self.names = names
