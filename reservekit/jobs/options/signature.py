"""The decorator that turns a job into a public function, with keywords from its options."""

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

# Options give these types by name, since importing them would load polars for --help.
_HEAVY: dict[object, object] = {
    "Logs": Logs,
    "Logs | None": Logs | None,
    "Reserves": Reserves,
    "Reserves | None": Reserves | None,
    "State | None": State | None,
}
# What to tell a Python caller who passes a keyword that only the command line has.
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


def job(kind: Callable[P, Declared]) -> Callable[[Callable[[Declared], R]], Callable[P, R]]:
    """Turn a function of one `Options` object into a public one, with a keyword for each option.

    The new function has a full signature and docstring, for `help` and for type checkers.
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
    """Refuse a keyword that only the command line has, and say what to use instead.

    `curve` and `arms` are switches in Python, so a path given for either would write nothing.
    """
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
    """An option's entry in a docstring: its help, with any flag in it written as a keyword."""

    def keyword(flag: re.Match[str]) -> str:
        return f"`{name}`" if (name := flag[1].replace("-", "_")) in declared else flag[0]

    text = re.sub(r"--([a-z]+(?:-[a-z]+)*)", keyword, option.explanation)
    text += " Give one or a list." if option.default == () else ""
    choices = f" : {{{', '.join(map(repr, option.words))}}}" if option.words else ""
    lines = textwrap.wrap(text, 92, break_on_hyphens=False)
    return "\n    ".join([option.name + choices, *lines])
