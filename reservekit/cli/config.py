"""`--config`: defaults from a TOML file, for every command or under one command's name."""

import os
import re
import tomllib
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path

import click
from click.core import ParameterSource

from reservekit.core.errors import UsageError, suggestion

_MOST_CHARACTERS = 10**6
_DEEP_KEY = r"""(?m)(?:^|[{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){100}"""

_ByCommand = dict[str, dict[str, click.Parameter]]


def load_config(ctx: click.Context, _: click.Parameter, path: str | None) -> str | None:
    """Load `--config` as the command's defaults. Also refuse misspelt `RESERVEKIT_*` variables."""
    if ctx.resilient_parsing:
        return path
    if variables := [name for name in os.environ if name.startswith("RESERVEKIT_")]:
        _check_variables(variables, _options(ctx))
    if path is not None:
        ctx.default_map = _defaults(_read(path), path, _options(ctx), ctx.command.name or "")
    return path


def sections_of(path: str) -> list[str]:
    """List the commands that have a section in a config file."""
    return [
        name.replace("_", "-") for name, value in _read(path).items() if isinstance(value, dict)
    ]


def _options(ctx: click.Context) -> _ByCommand:
    """Map each command to its click parameters, each listed under its name and long flags."""
    program = ctx.find_root().command
    assert isinstance(program, click.Group)
    return {
        name: {
            key.lstrip("-").replace("-", "_"): parameter
            for parameter in command.params
            for key in (parameter.name or "", *parameter.opts)
            if len(key) != 2 or key[0] != "-"
        }
        for name, command in sorted(program.commands.items())
    }


def _check_variables(variables: list[str], options: _ByCommand) -> None:
    """Refuse a `RESERVEKIT_*` variable that looks like a misspelt option.

    Other names pass, since scripts keep variables of their own under that prefix.
    """
    known = {key.upper() for keys in options.values() for key in keys}
    for variable in variables:
        name = variable.removeprefix("RESERVEKIT_")
        if name not in known and (near := get_close_matches(name.upper(), known, 1, 0.8)):
            raise UsageError(f"unknown variable {variable}", f"Did you mean RESERVEKIT_{near[0]}?")


def _read(path: str) -> dict[str, object]:
    try:
        with Path(path).open(encoding="utf-8-sig") as file:
            text = file.read(_MOST_CHARACTERS + 1)
        # The parser takes the square of a dotted key's length, and recurses into lists and tables.
        if len(text) > _MOST_CHARACTERS or re.search(_DEEP_KEY, text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise UsageError(
            f"{path} is past the limit for a config file: 1 MB, and nested 100 deep",
            "It needs only keys, and a section for each command.",
        ) from None
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}", "Check --config.") from None
    except ValueError as error:
        raise UsageError(f"{path} is not valid TOML: {error}", "Put text in quotes.") from None


def _defaults(
    config: dict[str, object], path: str, options: _ByCommand, command: str
) -> dict[str, object]:
    """Check every key of a config file, and return the values that apply to one command."""
    everywhere = dict.fromkeys(key for keys in options.values() for key in keys)
    tables = {name: value for name, value in config.items() if isinstance(value, dict)}
    shared = {name: value for name, value in config.items() if name not in tables}
    own = options[command]
    takes = {key for key, parameter in own.items() if getattr(parameter, "shared", True)}
    chosen = {k: value for k, value in _checked(shared, everywhere, path).items() if k in takes}
    for title, table in tables.items():
        if (name := title.replace("_", "-")) not in options:
            raise UsageError(
                f"{path} has an unknown section [{title}]", suggestion(title, options).strip()
            )
        checked = _checked(table, options[name], f"[{title}] in {path}")
        chosen |= checked if name == command else {}
    return {own[k].name or k: _as_flag_text(own[k], value, path) for k, value in chosen.items()}


def drop_outranked(keywords: dict[str, object], *rivals: str) -> None:
    """Among mutually exclusive options, keep only those from the highest-priority source.

    A flag beats an environment variable, which beats the config file.
    """
    context, kinds = click.get_current_context(), ParameterSource
    ranks = [kinds.COMMANDLINE, kinds.ENVIRONMENT, kinds.DEFAULT_MAP]
    sources = {name: context.get_parameter_source(name) for name in rivals if name in keywords}
    strongest = next((source for source in ranks if source in sources.values()), None)
    for name, source in sources.items():
        if source != strongest:
            del keywords[name]


def _checked(table: dict[str, object], known: Collection[str], place: str) -> dict[str, object]:
    """Return a TOML table with `-` replaced by `_` in its keys. An unknown key is an error."""
    for key in table:
        if key.replace("-", "_") not in known:
            flags = [name.replace("_", "-") if "_" not in key else name for name in known]
            raise UsageError(f"{place} has an unknown key {key!r}", suggestion(key, flags).strip())
    return {key.replace("-", "_"): value for key, value in table.items()}


def _as_flag_text(parameter: click.Parameter, value: object, path: str) -> object:
    """Turn a TOML value into command-line text, so that click checks it as it would a flag."""
    values = value if isinstance(value, list) else [value]
    if any(isinstance(each, dict | list) for each in values):
        raise UsageError(f"{parameter.name} in {path} cannot hold a table or nested lists")
    if parameter.multiple or parameter.nargs == -1:
        return [str(each) for each in values]
    if isinstance(value, list) and parameter.name != "ladder":
        raise UsageError(f"{parameter.name} in {path} takes one value, not a list")
    return ",".join(map(str, values))
