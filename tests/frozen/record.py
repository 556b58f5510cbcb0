"""Record what a release promises: `python -m tests.frozen.record FOLDER`.

The folder has `runs.txt` and `inputs/`. Run this once, at the released commit. What it writes is
never edited or recorded again.
"""

import inspect
import json
import shlex
import shutil
import sys
import tempfile
import typing
from contextlib import chdir
from dataclasses import fields, is_dataclass
from pathlib import Path

import click

import reservekit
from reservekit.cli.main import program, run


def command_lines(release):
    lines = (release / "runs.txt").read_text().splitlines()
    return {words[0]: words[1:] for line in lines if (words := shlex.split(line, comments=True))}


def play(release, words, folder):
    """The exit code, report and table of a command line. A refusal leaves no table."""
    shutil.copytree(release / "inputs", folder, dirs_exist_ok=True)
    with chdir(folder):
        code = run([*words, "-q", "-o", "out.csv", "--report", "report.json"])
    table = folder / "out.csv"
    report = json.loads((folder / "report.json").read_text())
    return code, report, table.read_bytes() if table.exists() else None


def flags():
    """By command, how each flag and argument is given."""
    context = click.Context(program)
    commands = {name: program.get_command(context, name) for name in program.list_commands(context)}
    return {
        name: {
            flag: {
                "key": parameter.name,
                "type": parameter.type.name,
                "choices": list(getattr(parameter.type, "choices", [])),
                "repeats": parameter.multiple or parameter.nargs == -1,
                "required": parameter.required,
                "variable": parameter.envvar,
            }
            for parameter in command.params
            for flag in parameter.opts + parameter.secondary_opts
        }
        for name, command in {"reservekit": program, **commands}.items()
    }


def signatures():
    """By function, the arguments that may go by position, the needed ones, and every keyword."""
    found = {}
    for name in reservekit.__all__:
        if not inspect.isfunction(function := getattr(reservekit, name)):
            continue
        parameters = inspect.signature(function).parameters.values()
        named = [each for each in parameters if each.kind != each.VAR_KEYWORD]
        keywords = {each.name for each in named}
        for hint in typing.get_type_hints(function).values():
            if typing.get_origin(hint) is typing.Unpack:
                keywords |= set(typing.get_args(hint)[0].__annotations__)
        found[name] = {
            "positional": [each.name for each in named if each.kind == each.POSITIONAL_OR_KEYWORD],
            "required": [each.name for each in named if each.default is each.empty],
            "keywords": sorted(keywords),
        }
    return found


def classes():
    """By class, its fields, the classes that catch it, and its exit code."""
    return {
        name: {
            "fields": [each.name for each in fields(kind)] if is_dataclass(kind) else [],
            "bases": [base.__name__ for base in kind.__mro__[1:]],
            "exit_code": getattr(kind, "exit_code", None),
        }
        for name in reservekit.__all__
        if inspect.isclass(kind := getattr(reservekit, name))
    }


def _one_a_line(entries, depth):
    """JSON with a line for each entry at that depth."""
    if depth == 0:
        return json.dumps(entries)
    lines = (f"{json.dumps(key)}: {_one_a_line(each, depth - 1)}" for key, each in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def record(release):
    (release / "tables").mkdir()
    runs = {}
    for name, words in command_lines(release).items():
        with tempfile.TemporaryDirectory() as folder:
            code, report, table = play(release, words, Path(folder))
        runs[name] = {"exit_code": code, "report": report}
        if name.startswith("exact"):
            (release / "tables" / f"{name}.csv").write_bytes(table)
        elif table and not table.startswith(b"{"):
            runs[name]["header"] = table.decode().splitlines()[0].split(",")
    recorded = {"flags": flags(), "functions": signatures(), "classes": classes(), "runs": runs}
    for name, entries in recorded.items():
        (release / f"{name}.json").write_text(_one_a_line(entries, 2) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
