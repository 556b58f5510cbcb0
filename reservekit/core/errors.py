"""Errors, each with a remedy and an exit code, and the helpers that word every message."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from shlex import quote
from typing import Any

from reservekit.core.redaction import without_credentials


class ReservekitError(Exception):
    """The root of reservekit's errors.

    Attributes
    ----------
    cause : str
        What went wrong. Any credentials in it are masked.
    remedy : str
        What to do about it. It may be empty.
    exit_code : int
        The status with which the command line exits on this error.

    Examples
    --------
    >>> import reservekit
    >>> try:
    ...     reservekit.generate(auctions=-1)
    ... except reservekit.ReservekitError as error:
    ...     print(type(error).__name__, error.exit_code)
    UsageError 2
    """

    exit_code = 1

    def __init__(self, cause: str, remedy: str = "") -> None:
        self.cause, self.remedy = without_credentials(cause), without_credentials(remedy)
        super().__init__(self.cause, self.remedy)

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}".rstrip()


class UsageError(ReservekitError):
    """Options that are wrong or contradict each other, or a missing optional dependency.

    Its `exit_code` is 2.

    Examples
    --------
    >>> import reservekit
    >>> try:
    ...     reservekit.generate(auctions=10).plot()
    ... except reservekit.UsageError as error:
    ...     print(error.cause)
    a result of generate has no chart
    """

    exit_code = 2


class InputError(ReservekitError):
    """A log, table, model or state file that cannot be used.

    Its `exit_code` is 3.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("uniform", auctions=2000, bidders=2).table
    >>> try:
    ...     reservekit.optimize_single(log, by="country")
    ... except reservekit.InputError as error:
    ...     print(error.exit_code)
    3
    """

    exit_code = 3


class MissingColumnError(InputError):
    """A file or a frame lacks a column.

    Attributes
    ----------
    column : str
        The name that was looked for.
    near : str or None
        The most similar name that does exist, if any is close.
    """

    def __init__(
        self, cause: str, remedy: str = "", column: str = "", near: str | None = None
    ) -> None:
        super().__init__(cause, did_you_mean(near) + remedy)
        self.column, self.near = column, near


class EmptyLogError(InputError):
    """A log has no auctions at all, or none in the period that was asked for."""


class ModelTableError(InputError):
    """A model's summary table was passed in place of the saved model or a reserve table.

    Attributes
    ----------
    command : str
        The command that wrote the table.
    """

    def __init__(self, cause: str, remedy: str = "", command: str = "") -> None:
        super().__init__(cause, remedy)
        self.command = command


class StoreError(InputError):
    """A request to a bucket failed.

    Attributes
    ----------
    kind : {"keys", "denied", "bucket", "passing", "other"}
        What was at fault. `passing` means a temporary failure, which a retry may get past.
    """

    def __init__(self, cause: str, remedy: str = "", kind: str = "other") -> None:
        super().__init__(cause, remedy)
        self.kind = kind


class MemoryLimitError(InputError):
    """Work that would not fit in the memory limit.

    It is an `InputError`. Catch it first to try again on a sample.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("uniform", auctions=2000, bidders=2).table
    >>> try:
    ...     result = reservekit.optimize_single(log, memory_limit="1GB")
    ... except reservekit.MemoryLimitError:
    ...     result = reservekit.optimize_single(log, memory_limit="1GB", sample=0.1)
    """


class GuardrailError(ReservekitError):
    """A guardrail refused the new table.

    Its `exit_code` is 4.

    Attributes
    ----------
    report : dict or None
        The run's report. Its `guardrails` give the reason.
    result : Result or None
        Under `fail_on`, what the function would have returned.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("uniform", auctions=2000, bidders=2).table
    >>> try:
    ...     reservekit.optimize_single(log, require_lift=0.9)
    ... except reservekit.GuardrailError as error:
    ...     print(error.report["guardrails"]["refused"])
    True
    """

    exit_code = 4
    result: Any = None

    def __init__(self, cause: str, remedy: str = "", report: dict[str, Any] | None = None) -> None:
        super().__init__(cause, remedy)
        self.report = report


class OutputError(ReservekitError):
    """An output that cannot be written, or a state file that another run holds.

    Its `exit_code` is 5.

    Examples
    --------
    >>> import reservekit
    >>> error = reservekit.OutputError("cannot write floors.csv", "Check the folder.")
    >>> print(error.exit_code, error)
    5 cannot write floors.csv. Check the folder.
    """

    exit_code = 5


class ReservekitWarning(UserWarning):
    """The Python warning that `Result.warn` issues. Its text begins with `[code]`.

    Attributes
    ----------
    code : str
        The warning's code, such as `no-lift`.

    Examples
    --------
    >>> import warnings
    >>> import reservekit
    >>> log = reservekit.generate("uniform", auctions=20, bidders=2).table
    >>> with warnings.catch_warnings():
    ...     warnings.filterwarnings("ignore", category=reservekit.ReservekitWarning)
    ...     warnings.filterwarnings("error", ".no-holdout", reservekit.ReservekitWarning)
    ...     try:
    ...         reservekit.optimize_single(log).warn()
    ...     except reservekit.ReservekitWarning as warning:
    ...         print(warning.code)
    no-holdout
    """

    def __init__(self, message: str = "", code: str = "") -> None:
        super().__init__(message)
        self.code = code


def require(holds: bool, cause: str, remedy: str = "") -> None:
    """Raise `UsageError` unless the condition holds."""
    if not holds:
        raise UsageError(cause, remedy)


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Raise `UsageError` unless the value is one of the choices."""
    known = list(choices)
    require(value in known, f"{option} cannot be {value!r}", f"Choose from {', '.join(known)}.")


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a misspelling of, or None if none is close."""
    by_folded = {name.casefold(): name for name in known}
    found = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.6)
    return by_folded[found[0]] if found else None


def did_you_mean(word: str | None) -> str:
    """The sentence "Did you mean WORD?" with a space after it, or nothing if there is no word."""
    return "" if word is None else f"Did you mean {word!r}? "


def suggestion(word: str, known: Iterable[str]) -> str:
    return did_you_mean(nearest(word, known))


def quoted(value: object, width: int = 60) -> str:
    """A user's value as it should appear in a message: quoted, escaped and short."""
    text = "" if value is None else str(value)
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def counted(number: int, thing: str) -> str:
    """A count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def first_few(names: Sequence[str], most: int = 3, total: int = 0) -> str:
    """The first few names and a count of the rest, such as "a, b, c and 12 more".

    Pass the `total` if `names` is only the start of a longer list.
    """
    shown = names[:most]
    rest = (total or len(names)) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def shell_word(text: str) -> str:
    """Quote a user's text for a command that may be pasted into a shell.

    A SQL condition gets double quotes, where they are safe, since it then reads better.
    """
    is_plain_sql = "'" in text and re.fullmatch(r"[\w '(),.=<>/:-]*", text)
    return f'"{text}"' if is_plain_sql else quote(text)


def shell_line(words: Iterable[str]) -> str:
    return " ".join(map(shell_word, words))
