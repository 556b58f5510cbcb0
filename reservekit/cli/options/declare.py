"""Declaring commands: options in sections, each with its `RESERVEKIT_*` variable."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import click

from reservekit.cli.run.config import load_config

FILE = click.Path(allow_dash=True, readable=False)


class Option(click.Option):
    """An option whose default, `None`, leaves the choice to the job.

    One that is not `shared` means something else in other commands, so it takes no variable and no
    top-level key of the config.
    """

    def __init__(
        self, names: str, help: str, section: str = "Options", shared: bool = True, **details: Any
    ) -> None:
        super().__init__(names.split(), help=help, **details)
        self.section, self.shared = section, shared
        self.envvar = f"RESERVEKIT_{self.name}".upper() if shared else None

    def value_from_envvar(self, ctx: click.Context) -> Any:
        """A repeatable option's variable is split at commas, since column names hold spaces."""
        if self.multiple and (text := self.resolve_envvar_value(ctx)):
            return [part.strip() for part in text.split(",")]
        return super().value_from_envvar(ctx)


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "General"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)


def command(
    name: str, *groups: Iterable[click.Parameter], example: str
) -> Callable[[Callable[..., None]], Command]:
    """Make a command of a function. Its docstring is the help, which ends with the example."""

    def declare(function: Callable[..., None]) -> Command:
        return Command(
            name,
            callback=function,
            params=[parameter for group in (*groups, _GENERAL) for parameter in group],
            help=function.__doc__,
            epilog="\b\nExample:\n" + "\n".join(f"  {line}" for line in example.splitlines()),
        )

    return declare


def section(title: str, *options: Option) -> list[Option]:
    for option in options:
        option.section = title
    return list(options)


def only(options: Sequence[Option], *names: str) -> list[Option]:
    """Some of a shared group, by their keyword names."""
    return [option for option in options if option.name in names]


def without(options: Sequence[Option], *names: str) -> list[Option]:
    return [option for option in options if option.name not in names]


def file_option(names: str, help: str, required: bool = False) -> Option:
    return Option(names, help, type=FILE, metavar="FILE", required=required)


def number(names: str, metavar: str, help: str) -> Option:
    return Option(names, help, type=float, metavar=metavar)


def count(names: str, help: str) -> Option:
    return Option(names, help, type=int, metavar="N")


def choice(names: str, choices: str, help: str) -> Option:
    """`choices` is separated by `|`."""
    return Option(names, help, type=click.Choice(choices.split("|")))


def column(names: str, help: str, multiple: bool = False) -> Option:
    return Option(names, help, metavar="COL", multiple=multiple)


def _count_or_auto(text: object) -> int | str:
    if str(text) != "auto" and not str(text).isdecimal():
        raise ValueError("expected a whole number or auto")
    return "auto" if text == "auto" else int(str(text))


def count_or_auto(names: str, help: str) -> Option:
    return Option(names, help, type=_count_or_auto, metavar="N|auto")


_GENERAL = section(
    "General",
    Option(
        "--config",
        "TOML defaults. Flags beat RESERVEKIT_* variables, which beat the file.",
        type=FILE,
        metavar="FILE",
        is_eager=True,
        callback=load_config,
    ),
    Option("-q --quiet", "Show only warnings and errors.", is_flag=True),
    Option("--debug", "Show the traceback of an error.", is_flag=True),
)
