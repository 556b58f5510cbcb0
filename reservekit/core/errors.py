"""Every failure that is not a bug. Each carries its remedy and its exit code."""

import re
from collections.abc import Iterable
from typing import Any

from reservekit.core.redaction import without_credentials


class ReservekitError(Exception):
    """The root of reservekit's errors."""

    exit_code = 1

    def __init__(self, cause: str, remedy: str = "") -> None:
        self.cause, self.remedy = without_credentials(cause), without_credentials(remedy)
        super().__init__(self.cause, self.remedy)

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}".rstrip()


class UsageError(ReservekitError):
    """Options that are wrong or contradict each other, or a missing optional dependency."""

    exit_code = 2


class InputError(ReservekitError):
    """A log, table, model or state file that cannot be used."""

    exit_code = 3


class MissingColumnError(InputError):
    """A file lacks `column`. `near` is the one of its columns that may have been meant."""

    def __init__(
        self, cause: str, remedy: str = "", column: str = "", near: str | None = None
    ) -> None:
        super().__init__(cause, did_you_mean(near) + remedy)
        self.column, self.near = column, near


class ModelTableError(InputError):
    """A table that only describes a model was given as reserves. `command` wrote it."""

    def __init__(self, cause: str, remedy: str = "", command: str = "") -> None:
        super().__init__(cause, remedy)
        self.command = command


class StoreError(InputError):
    """A request to a bucket failed. `kind` is keys, denied, bucket, passing or other."""

    def __init__(self, cause: str, remedy: str = "", kind: str = "other") -> None:
        super().__init__(cause, remedy)
        self.kind = kind


class MemoryLimitError(InputError):
    """Work that would not fit in the memory limit."""


class GuardrailError(ReservekitError):
    """A guardrail refused the new table. `report` says what was found.

    Under `--fail-on`, `result` is what the job would have returned.
    """

    exit_code = 4
    result: Any = None

    def __init__(self, cause: str, remedy: str = "", report: dict[str, Any] | None = None) -> None:
        super().__init__(cause, remedy)
        self.report = report


class OutputError(ReservekitError):
    """An output that cannot be written, or a state file that another run holds."""

    exit_code = 5


def require(holds: bool, cause: str, remedy: str = "") -> None:
    """Raise `UsageError` unless the condition holds."""
    if not holds:
        raise UsageError(cause, remedy)


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Raise `UsageError` unless the value is one of the choices."""
    known = list(choices)
    require(value in known, f"{option} cannot be {value!r}", f"Choose from {', '.join(known)}.")


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that this one may be a misspelling of."""
    from difflib import get_close_matches

    by_folded = {name.casefold(): name for name in known}
    found = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.6)
    return by_folded[found[0]] if found else None


def did_you_mean(word: str | None) -> str:
    """A sentence that offers the word, with a space after it, or nothing."""
    return "" if word is None else f"Did you mean {word!r}? "


def suggestion(word: str, known: Iterable[str]) -> str:
    return did_you_mean(nearest(word, known))


def quoted(value: object, width: int = 60) -> str:
    """A user's value as it should appear in a message: quoted, escaped and short."""
    text = "" if value is None else str(value)
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def shell_word(text: str) -> str:
    """A user's text in a command that may be pasted. SQL reads best between double quotes."""
    from shlex import quote

    is_plain_sql = "'" in text and re.fullmatch(r"[\w '(),.=<>/:-]*", text)
    return f'"{text}"' if is_plain_sql else quote(text)
