"""A job's public function, made from its declared options."""

import functools
import inspect
import os
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar, cast

from reservekit.core.options import KeywordError, Option, Options
from reservekit.jobs.result import Reserves, Result, State, Stream
from reservekit.jobs.steps.fail_on import enforce_fail_on
from reservekit.jobs.steps.inputs import ready
from reservekit.logs.look import Logs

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
# What stands in for each flag that a function has no keyword for, or none that takes a path.
_OUTPUTS = {
    "output": "The table is result.table, so save it with result.table.write_csv(path).",
    "report": "The report is result.report, a dictionary for json.dump.",
    "model": "A model is result.model, a dictionary for json.dump.",
    "html": "result.html() returns the page as a string.",
    "rejects": 'The skipped rows are result.frames["rejects"].',
    "trace": 'A trace is result.frames["trace"].',
    "curve": 'A curve is result.frames["curve"].',
    "arms": 'Arms are result.frames["arms"].',
}
_OF_THE_TERMINAL = {
    "config": "Read the file with tomllib, and pass its values as keywords, with _ for -.",
    "quiet": "A function prints nothing.",
    "mute": 'A function prints nothing. Its warnings are in result.report["warnings"].',
    "debug": "A function raises its errors, with their tracebacks.",
}
_IN_PYTHON = {
    "Exit 4 and write no table": "Raise `GuardrailError`",
    " and exit 0": " and raise nothing",
    "; repeatable": "; one or a list",
    "Repeat it, or write a,b, for several": "Give a list, or write a,b, for several",
    "repeat for": "give a list for",
    "Default on.": "Default True.",
}


def job(kind: Callable[P, Declared]) -> Callable[[Callable[[Declared], R]], Callable[P, R]]:
    """Turn a function of checked options into one that takes each as an argument or keyword.

    Type checkers see the class's fields through `P`, and `help` through the signature.
    """
    by_name = cast(type[Options], kind).declared
    declared = by_name.values()

    def publish(function: Callable[[Declared], R]) -> Callable[P, R]:
        @functools.wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> R:
            _refuse_flags(function.__name__, keywords, by_name)
            with ready(kind(*arguments, **keywords)) as options:
                return cast(R, enforce_fail_on(cast(Result | Stream, function(options)), options))

        returns = function.__annotations__["return"]
        signature = inspect.Signature([*map(_parameter, declared)], return_annotation=returns)
        vars(call)["__signature__"] = signature
        call.__annotations__ = {o.name: _HEAVY.get(o.accepts, o.accepts) for o in declared}
        call.__annotations__["return"] = returns
        about, heading, rest = (inspect.getdoc(function) or "").partition("\n\nReturns\n-------\n")
        parameters = [_explained(each, by_name) for each in declared]
        call.__doc__ = "\n".join([about, "\nParameters\n----------", *parameters]) + heading + rest
        return call

    return publish


def _refuse_flags(
    function: str, keywords: Mapping[str, object], declared: Mapping[str, Option]
) -> None:
    """`curve` and `arms` ask for a frame, so a path would pass for True and nothing be written."""
    for name, value in keywords.items():
        if name in _OUTPUTS and name not in declared:
            cause = f"{function}() has no keyword {name!r}, since it writes no files"
            needs_charts = name in ("html", "curve") and "charts" in declared
            raise KeywordError(cause, "Pass charts=True. " * needs_charts + _OUTPUTS[name])
        if name in _OUTPUTS and isinstance(value, str | os.PathLike):
            cause = f"{function}() writes no files, so {name!r} cannot be a path"
            raise KeywordError(cause, f"Pass {name}=True. {_OUTPUTS[name]}")
        if name in _OF_THE_TERMINAL:
            raise KeywordError(f"{function}() has no keyword {name!r}", _OF_THE_TERMINAL[name])


def _parameter(option: Option) -> inspect.Parameter:
    kinds = inspect.Parameter
    return inspect.Parameter(
        option.name,
        kinds.POSITIONAL_OR_KEYWORD if option.positional else kinds.KEYWORD_ONLY,
        default=kinds.empty if option.default is ... else option.default,
        annotation=option.accepts,
    )


def _explained(option: Option, declared: Mapping[str, Option]) -> str:
    """The option's help, with keywords where it names flags."""

    def keyword(flag: re.Match[str]) -> str:
        return f"`{name}`" if (name := flag[1].replace("-", "_")) in declared else flag[0]

    text = re.sub(r"--([a-z]+(?:-[a-z]+)*)", keyword, option.explanation)
    for at_a_terminal, in_python in _IN_PYTHON.items():
        text = text.replace(at_a_terminal, in_python)
    choices = f" : {{{', '.join(map(repr, option.words))}}}" if option.words else ""
    lines = textwrap.wrap(text, 92, break_on_hyphens=False)
    return "\n    ".join([option.name + choices, *lines])
