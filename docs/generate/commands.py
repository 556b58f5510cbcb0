"""The reference of commands and of their shared options, from the help texts."""

import inspect
import re
from collections import Counter
from functools import cache

import click

from docs.generate.markdown import anchor, fenced, joined, paragraph, prose, table
from reservekit.cli.commands import COMMANDS, TASKS
from reservekit.cli.declare import SHARED_TITLES
from reservekit.cli.main import program

_COMMANDS = """\
# Commands

This page gives each command's own options. Those that several commands share are explained once,
under [Shared options](options.md). In a terminal, `reservekit COMMAND -h` shows the main options,
and `reservekit COMMAND --help` shows them all."""
_OPTIONS = """\
# Shared options

These options mean the same in every command that takes them. The [command reference](commands.md)
says which ones each command takes. An option can also be set in a `--config` file or by a
`RESERVEKIT_*` variable, as [Run unattended](operations.md) explains. A switch such as
`--random-floors` has an opposite, `--no-random-floors`, that overrides those settings."""


@cache
def loaded(name):
    root = click.Context(program, info_name="reservekit")
    return COMMANDS[name], click.Context(COMMANDS[name], root, name)


def _sections(name):
    command, context = loaded(name)
    return command.sections(context)


@cache
def _shared():
    """Under each heading, each flag's commonest help, if more than one command has it."""
    shared = {}
    for title in SHARED_TITLES:
        counts = Counter(row for name in COMMANDS for row in _sections(name).get(title, ()))
        best = {_flag(row): row for row, count in reversed(counts.most_common()) if count > 1}
        shared[title] = [row for row in counts if best.get(_flag(row)) == row]
    return shared


def _flag(row):
    return re.search(r"--[a-z-]+|-h", row[0])[0]


def _short(title):
    return title.partition(" (")[0]


def _options(rows):
    def cells(names, text):
        names, _, choices = re.sub(r" / --no-\S+", "", names).partition(" [")
        words = [f"`{word}`" for word in choices.rstrip("]").split("|") if word]
        text = prose(text.replace("  [required]", " Required."))
        text += f" The choices are {joined(words)}." if words else ""
        return f"`{names.replace('|', ' or ')}`", text.replace("|", "\\|")

    return table(["Option", "Meaning"], [cells(*row) for row in rows])


def _taken(title, rows):
    """Which of a heading's shared options a command has, in the fewest words."""
    flags, own = [_flag(row) for row in _shared()[title]], {_flag(row) for row in rows}
    has, lacks = ([f"`{f}`" for f in flags if (f in own) == wanted] for wanted in (True, False))
    link = f"[{_short(title)}](options.md#{anchor(_short(title))})"
    if not has or not lacks:
        return has and link
    return (
        f"{link} (only {joined(has)})"
        if len(has) <= len(lacks)
        else f"{link} (all but {joined(lacks)})"
    )


def _command(name):
    (command, context), sections = loaded(name), _sections(name)
    yield f"### {name}"
    for text in inspect.cleandoc(command.help).split("\n\n"):
        yield fenced("text", text[2:]) if text.startswith("\b") else paragraph(prose(text))
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    yield fenced("text", "\n".join([f"Usage: {usage}", "", *command.examples]))
    everywhere = [row for rows in _shared().values() for row in rows]
    if own := [row for rows in sections.values() for row in rows if row not in everywhere]:
        yield _options(own)
    taken = [_taken(title, sections[title]) for title in SHARED_TITLES if title in sections]
    yield paragraph(f"It takes these shared options: {', '.join(filter(None, taken))}.")


def commands_page():
    tasks = {task: [each.name for each in commands] for task, commands in TASKS.items()}
    rows = [[task, ", ".join(f"[`{n}`](#{n})" for n in names)] for task, names in tasks.items()]
    parts = [_COMMANDS, table(["Task", "Commands"], rows)]
    for task, names in tasks.items():
        parts += [f"## {task}", *(part for name in names for part in _command(name))]
    return "\n\n".join(parts) + "\n"


def options_page():
    parts = [_OPTIONS]
    for title, rows in _shared().items():
        note = [f"{found[1].capitalize()}."] if (found := re.search(r"\((.*)\)", title)) else []
        parts += [f"## {_short(title)}", *note, _options(rows)]
    return "\n\n".join(parts) + "\n"
