"""How an option is declared: once, as a field of an `Options` class.

The field gives the name, type, default, help and check. The flag, config key, environment variable,
Python keyword and reference docs are all made from it. Modules that declare options import nothing
heavy, since `--help` reads them.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Generic,
    NamedTuple,
    Self,
    TypeVar,
    dataclass_transform,
    get_args,
)

from reservekit.core.errors import UsageError, quoted, require, require_choice, suggestion

In = TypeVar("In")
Out = TypeVar("Out")


class KeywordError(UsageError, TypeError):
    """A wrong or missing keyword in a call. It is also a `TypeError`, as in any Python function."""


class Converted(Generic[In, Out]):
    """Annotates an option that callers pass as type `In`, and that is read back as type `Out`."""

    if TYPE_CHECKING:

        def __get__(self, options: object, kind: object) -> Out: ...
        def __set__(self, options: object, value: In) -> None: ...


Texts = Converted[str | Sequence[str], tuple[str, ...]]
"""A repeatable option, which may be given as one value."""


class Check(NamedTuple):
    """A test that an option's value must pass. `must_be` ends the message "--flag must be ..."."""

    holds: Callable[[Any], bool]
    must_be: str
    remedy: str = ""


PRICE = Check(lambda x: 0 <= x <= 1e50, "a price of 0 or more")
POSITIVE = Check(lambda x: 0 < x < math.inf, "a positive number")
UNDER_ONE = Check(lambda x: 0 <= x < 1, "at least 0 and under 1")
UP_TO_ONE = Check(lambda x: 0 < x <= 1, "above 0 and at most 1")
CURRENCY = Check(
    lambda x: len(x) == 3 and x.isascii() and x.isalpha(), "three letters, such as EUR"
)


def between(least: float, most: float) -> Check:
    return Check(lambda x: least <= x <= most, f"from {least:,} to {most:,}")


def whole(least: int, most: float = math.inf, or_auto: bool = False) -> Check:
    span = "up" if most == math.inf else f"to {most:,}"
    return Check(
        lambda x: least <= x <= most if isinstance(x, int) else or_auto and x == "auto",
        f"a whole number from {least} {span}" + ", or auto" * or_auto,
    )


class Option(NamedTuple):
    """The declaration of one option. `Options` fills in `name`, `accepts` and `positional`.

    A `default` of `...` makes the option required, and a tuple makes it repeatable. If it is not
    `shared`, its name means something else in other commands, so no environment variable or
    top-level config key sets it.
    """

    default: object
    metavar: str
    help: str
    check: Check | None = None
    choices: Sequence[str] = ()
    section: str = "Options"
    shared: bool = True
    python_only: bool = False
    name: str = ""
    accepts: object = None
    positional: bool = False

    @property
    def flag(self) -> str:
        return flag(self.name)

    @property
    def types(self) -> list[object]:
        """The types and `Literal` values that the option's type annotation allows."""
        return [] if isinstance(self.accepts, str) else _leaves(self.accepts)

    @property
    def words(self) -> Sequence[str]:
        """The option's fixed choices, or an empty list if it is not limited to any."""
        literals = [each for each in self.types if isinstance(each, str)]
        return self.choices or ([] if int in self.types else literals)

    @property
    def takes_commas(self) -> bool:
        """Whether the option is a list of numbers, given in one flag with commas."""
        return self.default == () and self.types == [float]

    @property
    def names_columns(self) -> bool:
        """Whether the option names several columns, which may be written as `a,b`."""
        return self.default == () and self.metavar == "COL"

    @property
    def explanation(self) -> str:
        """The help text, followed by the default where that is worth showing."""
        default = self.default
        if default in (None, (), ..., math.inf) or default is False or self.python_only:
            return self.help
        shown = "on" if default is True else f"{default:g}" if type(default) is float else default
        return f"{self.help} Default {shown}."

    def checked(self, value: Any) -> object:
        """Validate a caller's value for this option, and return it in its standard form."""
        if self.default != () or isinstance(value, Mapping):
            return self._checked_one(value, self.flag)
        values = [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
        name = f"each price of {self.flag}" if self.takes_commas else self.flag
        return tuple(self._checked_one(each, name) for each in values)

    def _checked_one(self, value: Any, name: str) -> object:
        types = set(self.types) - {type(None)}
        if isinstance(value, str) and types in ({int}, {float}):
            raise UsageError(f"{self.name} must be a number, and is the text {quoted(value)}")
        if int in types and issubclass(type(value), Real) and value % 1 == 0:
            value = int(value)
        if self.metavar == "COL" and isinstance(value, Integral):  # pandas may number its columns.
            value = str(value)
        if self.words:
            require_choice(name, value, self.words)
        if check := self.check:
            require(check.holds(value), f"{name} must be {check.must_be}", check.remedy)
        return os.fspath(value) if isinstance(value, os.PathLike) else value


class Section(NamedTuple):
    """A heading in `--help`. Calling it declares an option that is listed under that heading."""

    title: str

    def __call__(
        self, default: object, metavar: str, help: str, check: Check | None = None, **more: Any
    ) -> Any:
        return Option(default, metavar, help, check, section=self.title, **more)


option, fitting, guardrail = Section("Options"), Section("Fitting"), Section("Guardrails")
column, selection = Section("Columns"), Section("Choosing auctions")
meaning = Section("What the log means (each is found unless given)")
dialect = Section("Reading text (each is guessed unless given)")
bad_rows, scale = Section("Bad rows"), Section("Scale")
SHARED_SECTIONS = (fitting, guardrail, column, meaning, selection, dialect, bad_rows, scale)


def argument(metavar: str, help: str, *, default: object = ..., **more: Any) -> Any:
    """Declare a positional argument, in an `Options` subclass defined with `kw_only=False`."""
    return Option(default, metavar, help, **more)


def override(**changes: object) -> Any:
    """Redeclare an inherited option with another default or help text, for one command."""
    return changes


@dataclass_transform(kw_only_default=True, field_specifiers=(argument,))
class Options:
    """The base class for a set of options. An instance holds a validated value for each option.

    Passing None asks for the default, and `given` has only what the caller set. Type checkers treat
    a subclass as a dataclass, and so check the keywords of each public function.
    """

    declared: ClassVar[Mapping[str, Option]] = {}

    def __init_subclass__(cls, kw_only: bool = True) -> None:
        bases = [getattr(base, "declared", {}) for base in cls.__bases__]
        inherited: dict[str, Option] = {}
        for base in [*bases, *reversed(bases)]:  # In the order of the bases, and the first wins.
            inherited |= base
        own = {}
        for name, annotation in cls.__annotations__.items():
            converts = getattr(annotation, "__origin__", None) is Converted
            accepts = get_args(annotation)[0] if converts else annotation
            made = vars(cls)[name]
            made = inherited[name]._replace(**made) if isinstance(made, dict) else made
            own[name] = made._replace(name=name, accepts=accepts, positional=not kw_only)
        # Arguments come first and in the order of inheritance, and then a class's own keywords.
        arguments = {name: each for name, each in (inherited | own).items() if each.positional}
        cls.declared = arguments | own | inherited | own

    def __init__(self, *arguments: object, **keywords: object) -> None:
        names = [name for name, each in self.declared.items() if each.positional]
        if len(arguments) > len(names) or keywords.keys() & names[: len(arguments)]:
            raise KeywordError(
                f"only {', '.join(names) or 'nothing'} can be given by position, once"
            )
        keywords = dict(zip(names, arguments, strict=False)) | keywords
        for name in keywords:
            if name not in self.declared:
                raise self.unknown(name)
        self.given = {n: self.declared[n].checked(v) for n, v in keywords.items() if v is not None}
        for name, each in self.declared.items():
            if each.default is ... and name not in keywords:
                raise KeywordError(f"the argument {name!r} is missing")
            setattr(self, name, self.given.get(name, None if each.default is ... else each.default))
        self.check_together()

    def unknown(self, name: str) -> UsageError:
        return KeywordError(f"unknown option {name!r}", suggestion(name, self.declared).strip())

    def check_together(self) -> None:
        """Refuse options that contradict each other."""

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        return cls(**values)

    @classmethod
    def within(cls, options: "Options") -> Self:
        """Build this set of options from the larger set that a whole command takes.

        A value is copied only if the caller set it, or if the command has a different default.
        """
        shared = {n: getattr(options, n) for n in cls.declared if n in options.declared}
        return cls(
            **{
                name: value
                for name, value in shared.items()
                if name in options.given or value is not cls.declared[name].default
            }
        )

    def changed(self, **changes: object) -> Self:
        return self.of(self.given | changes)

    def values(self, *left_out: str) -> dict[str, object]:
        """Each option's value by name, except positional arguments and those in `left_out`."""
        kept = [n for n, each in self.declared.items() if not (each.positional or n in left_out)]
        return {name: getattr(self, name) for name in kept}

    def words(self, names: Iterable[str]) -> Iterator[str]:
        """Yield the named options as command-line arguments. A data frame is shown as FILE."""
        for name in names:
            value = getattr(self, name)
            if isinstance(value, bool):
                yield from [flag(name)] * value
                continue
            if self.declared[name].metavar == "FILE" and not isinstance(value, str):
                value = "FILE"
            if isinstance(value, Mapping):
                value = tuple(f"{key}={each}" for key, each in value.items())
            texts = [
                str(each).removesuffix(".0") if isinstance(each, float) else str(each)
                for each in (value if isinstance(value, tuple) else [value])
            ]
            for text in [",".join(texts)] if self.declared[name].takes_commas and texts else texts:
                yield from (flag(name), text)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _leaves(annotation: object) -> list[object]:
    return [leaf for part in get_args(annotation) for leaf in _leaves(part)] or [annotation]
