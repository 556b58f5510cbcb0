"""The limits on blank text, of which a small compressed file can hold gigabytes."""

import numpy as np

from reservekit.core.errors import InputError

MOST_LINES = 2_000_000
"""A spreadsheet may export a million empty rows below its data."""

MOST_BYTES = 64 * 2**20
_PAGE = 2**12
_GLANCE = 16
_IS_BLANK = np.zeros(256, bool)
_IS_BLANK[list(' \t\r\n\v\f\x1a\x1e\u00a0\u202f\ufeff,;|^"'.encode())] = True


class Blanks:
    """Counts the pages of a text that hold only spaces, line ends and delimiters.

    A glance at its first bytes clears nearly any other page, so this costs a log next to nothing.
    `stretch` is the length of the blank text that was last met, if nothing has followed it.
    """

    def __init__(self, name: str) -> None:
        self._name, self._lines, self.stretch = name, 0, 0

    def count(self, data: bytes) -> None:
        pages = np.frombuffer(data, np.uint8, len(data) // _PAGE * _PAGE).reshape(-1, _PAGE)
        is_blank = np.asarray(_IS_BLANK[pages[:, :_GLANCE]].all(axis=1))
        if is_blank.any():
            is_blank[is_blank] = _IS_BLANK[pages[is_blank]].all(axis=1)
            self._lines += int(np.count_nonzero(pages[is_blank] == ord("\n")))
        if is_blank.all():
            self.stretch += pages.size
        else:
            self.stretch = int(is_blank[::-1].argmin()) * _PAGE
        if self._lines > MOST_LINES or self.stretch > MOST_BYTES:
            limit = f"{MOST_BYTES // 2**20} MB of blank text in a row"
            raise InputError(
                f"{self._name} has more than the limit of "
                + (f"{MOST_LINES:,} empty lines" if self._lines > MOST_LINES else limit),
                "Check that this is the file meant, and remove the blank text.",
            )
