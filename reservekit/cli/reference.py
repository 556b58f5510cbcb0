"""The command reference, made from the help texts: `python -m reservekit.cli.reference`."""

import click

from reservekit.cli.main import program

_INTRODUCTION = """\
# Command reference

`make docs` writes this page from the help texts. Each option can also be set in a `--config` file
or a `RESERVEKIT_*` variable; see [Running unattended](operations.md).
"""


def reference() -> str:
    root = click.Context(
        program, info_name="reservekit", terminal_width=100, **program.context_settings
    )
    pages = [_INTRODUCTION, _block(program.get_help(root))]
    for name in program.list_commands(root):
        if command := program.get_command(root, name):
            context = click.Context(command, root, name)
            pages += [f"## {name}\n", _block(command.get_help(context))]
    return "\n".join(pages)


def _block(text: str) -> str:
    return f"```text\n{text}\n```\n"


if __name__ == "__main__":
    print(reference(), end="")
