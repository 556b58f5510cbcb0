"""A job's public function, made from its declared options."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

from reservekit.core.options import Option, Options
from reservekit.jobs.result import Reserves, Result, State, Stream
from reservekit.jobs.steps.fail_on import vetted
from reservekit.logs.formats.detect import Logs

P = ParamSpec("P")
R = TypeVar("R")
Declared = TypeVar("Declared", bound=Options)

# Declarations name these types as text, since they need polars.
_HEAVY: dict[object, object] = {
    "Logs": Logs,
    "Logs | None": Logs | None,
    "Reserves": Reserves,
    "Reserves | None": Reserves | None,
    "State | None": State | None,
}


def job(kind: Callable[P, Declared]) -> Callable[[Callable[[Declared], R]], Callable[P, R]]:
    """Turn a function of checked options into one that takes each as an argument or keyword.

    Type checkers see the class's fields through `P`, and `help` through the signature.
    """
    declared = cast(type[Options], kind).declared.values()

    def publish(function: Callable[[Declared], R]) -> Callable[P, R]:
        @functools.wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> R:
            options = kind(*arguments, **keywords)
            return cast(R, vetted(cast(Result | Stream, function(options)), options))

        returns = function.__annotations__["return"]
        signature = inspect.Signature([*map(_parameter, declared)], return_annotation=returns)
        vars(call)["__signature__"] = signature
        call.__annotations__ = {o.name: _HEAVY.get(o.accepts, o.accepts) for o in declared}
        call.__annotations__["return"] = returns
        heading = f"{inspect.getdoc(function)}\n\nParameters\n----------"
        call.__doc__ = "\n".join([heading, *map(_explained, declared)])
        return call

    return publish


def _parameter(option: Option) -> inspect.Parameter:
    kinds = inspect.Parameter
    return inspect.Parameter(
        option.name,
        kinds.POSITIONAL_OR_KEYWORD if option.positional else kinds.KEYWORD_ONLY,
        default=kinds.empty if option.default is ... else option.default,
        annotation=option.accepts,
    )


def _explained(option: Option) -> str:
    choices = f" : {{{', '.join(map(repr, option.words))}}}" if option.words else ""
    lines = textwrap.wrap(option.explanation, 92, break_on_hyphens=False)
    return "\n    ".join([option.name + choices, *lines])
