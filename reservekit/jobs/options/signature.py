"""The `@job` decorator, which turns a job into a public function.

It gives the function a keyword for each option, prepares the inputs, and enforces `--fail-on`.
"""

import functools
import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import ParamSpec, TypeVar, cast

from reservekit.artifacts.saved.envelope import Document
from reservekit.core.errors import GuardrailError
from reservekit.core.options import KeywordError, Option, Options
from reservekit.core.warnings import current_codes
from reservekit.jobs.result import Reserves, Result, State, Stream
from reservekit.logs.formats.frames import FrameLog, is_frame, read_if_stream
from reservekit.logs.look import KeptLog, Logs
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import split_names
from reservekit.logs.reader import peek_columns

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
            with _prepared(kind(*arguments, **keywords)) as options:
                return cast(R, _enforce_fail_on(cast(Result | Stream, function(options)), options))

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


@contextmanager
def _prepared(options: Declared) -> Iterator[Declared]:
    """Prepare a job's options: make input frames rereadable, and split column lists like `a,b`."""
    given, changes = options.given, dict[str, object]()
    for name, value in given.items():
        if name != "logs" and is_frame(value):
            changes[name] = read_if_stream(value, "the table")
    logs = cast("Logs | None", given.get("logs"))
    if isinstance(logs, list | tuple) and not logs and options.declared["logs"].default is None:
        changes["logs"] = logs = None
    elif logs is not None and (frames := FrameLog.of(logs)):
        changes["logs"] = logs = frames
    lists = {n: getattr(options, n) for n in given if options.declared[n].names_columns}
    if joined := [name for names in lists.values() for name in names if "," in name]:
        columns: Sequence[str] = ()
        if isinstance(logs, KeptLog):
            columns = logs.keys
        elif logs is not None:
            look, columns = peek_columns(logs, LogOptions.within(options), joined)
            changes["logs"] = look.logs
        changes |= {option: split_names(names, columns) for option, names in lists.items()}
    # The look is kept until the job ends, and with it any Spark session that it started.
    yield options.changed(**changes) if changes else options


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
    """Format an option's help for a docstring, with `--some-flag` written as `some_flag`."""

    def keyword(flag: re.Match[str]) -> str:
        return f"`{name}`" if (name := flag[1].replace("-", "_")) in declared else flag[0]

    text = re.sub(r"--([a-z]+(?:-[a-z]+)*)", keyword, option.explanation)
    text += " Give one or a list." if option.default == () else ""
    choices = f" : {{{', '.join(map(repr, option.words))}}}" if option.words else ""
    lines = textwrap.wrap(text, 92, break_on_hyphens=False)
    return "\n    ".join([option.name + choices, *lines])


def _enforce_fail_on(result: Result | Stream, options: Options) -> Result | Stream:
    """Raise if a result has a warning named by `--fail-on`. A stream raises from `report()`."""
    if not (codes := current_codes(getattr(options, "fail_on", ()))):
        return result
    if isinstance(result, Stream):
        report = result.report
        return replace(result, report=lambda: refuse_if_warned(report(), codes))
    try:
        refuse_if_warned(result.report, codes)
    except GuardrailError as refusal:
        refusal.result = result
        raise
    return result


def refuse_if_warned(report: Document, codes: Sequence[str]) -> Document:
    """Return the report, or raise `GuardrailError` if it has a warning with one of the codes."""
    if (code := next((w["code"] for w in report["warnings"] if w["code"] in codes), None)) is None:
        return report
    cause = f"the warning {code} was given, and --fail-on names it"
    warnings = report.pop("warnings")  # They are put back as the last key.
    guardrails = {key: each for key, each in report.get("guardrails", {}).items() if key != "kept"}
    report |= {"guardrails": guardrails | {"refused": True, "reason": cause}, "warnings": warnings}
    raise GuardrailError(cause, "No table was written, and any earlier one stands.", report)
