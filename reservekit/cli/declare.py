"""How a job's declared options become a click command, with its flags and its help.

Each command has two helps: `-h` fits on one screen, and `--help` explains every option.
"""

import inspect
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import click

from reservekit.cli.config import load_config
from reservekit.core.options import SHARED_SECTIONS, Option, Options, bad_rows

FILE = click.Path(allow_dash=True, readable=False)


class Flag(click.Option):
    """A click option that is listed under a section of the help.

    Its default is None, so that the job's own default applies. If it is `shared`, it can also be
    set by a `RESERVEKIT_*` variable or by a top-level key of the config file.
    """

    def __init__(
        self, names: str, help: str, section: str, shared: bool = True, **details: Any
    ) -> None:
        help += " Repeatable." if details.get("multiple") else ""
        super().__init__(names.split(), help=help, **details)
        self.section, self.shared = section, shared
        self.envvar = f"RESERVEKIT_{self.name}".upper() if shared else None

    def value_from_envvar(self, ctx: click.Context) -> Any:
        """Read the environment variable. Lists split at commas, as names may hold spaces."""
        if self.multiple and (text := self.resolve_envvar_value(ctx)):
            return [part.strip() for part in text.split(",")]
        return super().value_from_envvar(ctx)


def parameter_of(option: Option) -> click.Parameter:
    """The click argument or flag for a declared option."""
    name, metavar, required = option.name, option.metavar, option.default is ...
    if metavar == "ACTION":
        return click.Argument([name], type=click.Choice(option.words), metavar=metavar)
    if name in ("logs", "files") or metavar in ("TABLE", "OLD", "NEW", "[DIR]"):
        count = -1 if "..." in metavar else 1
        return click.Argument([name], nargs=count, required=required, type=FILE, metavar=metavar)
    common = option.explanation, option.section, option.shared
    if option.accepts is bool:
        return Flag(f"{option.flag}/--no-{option.flag[2:]}", *common, default=None)
    repeats = option.default == () and not option.takes_commas
    kind, shown = _type_of(option), metavar or None
    return Flag(option.flag, *common, type=kind, metavar=shown, multiple=repeats, required=required)


def _type_of(option: Option) -> object:
    if option.words:
        return click.Choice(option.words)
    if option.metavar in ("FILE", "DIR"):
        return FILE
    if option.takes_commas:
        return _prices
    if "auto" in option.types:
        return _count_or_auto
    return next(kind for kind in (str, float, int) if kind in option.types)


def _prices(text: object) -> tuple[float, ...]:
    try:
        return tuple(map(float, text if isinstance(text, tuple) else str(text).split(",")))
    except ValueError:
        raise ValueError("expected prices with commas between them, as in 0.5,1,2.5") from None


def _count_or_auto(text: object) -> int | str:
    if str(text) != "auto" and not str(text).isdecimal():
        raise ValueError("expected a whole number or auto")
    return "auto" if text == "auto" else int(str(text))


def output(names: str, help: str, section: str = "Output", required: bool = False) -> Flag:
    """Declare a flag for an output file. The command line writes it, and the job never does."""
    return Flag(names, help, section, type=FILE, metavar="FILE", required=required)


class WithShortHelp(click.Command):
    """A click command for which `-h` prints a short help, and `--help` the whole one.

    A subclass writes the body of the short help in `format_brief`. The `epilog` holds examples, one
    on each line, and the short help shows only the first.
    """

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*self.params, *self._help_flags]

    @cached_property
    def _help_flags(self) -> list[click.Option]:
        def show(ctx: click.Context, flag: click.Parameter, asked: bool) -> None:
            if asked and not ctx.resilient_parsing:
                click.echo(self.get_help(ctx) if flag.name == "help" else self.get_brief(ctx))
                ctx.exit()

        texts = {"-h": "Show the short help.", "--help": "Show the whole help."}
        return [
            click.Option(
                [name], is_flag=True, is_eager=True, expose_value=False, callback=show, help=text
            )
            for name, text in texts.items()
        ]

    @property
    def purpose(self) -> str:
        """The first sentence of the help."""
        return (self.help or "").partition("\n")[0]

    @property
    def examples(self) -> list[str]:
        return (self.epilog or "").splitlines()

    def get_brief(self, ctx: click.Context) -> str:
        formatter = ctx.make_formatter()
        self.format_usage(ctx, formatter)
        with formatter.indentation():
            formatter.write_text(self.purpose)
        self.format_brief(ctx, formatter)
        return formatter.getvalue().rstrip("\n")

    def format_brief(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        raise NotImplementedError

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        write_examples(formatter, self.examples)


def write_examples(formatter: click.HelpFormatter, examples: Sequence[str]) -> None:
    with formatter.section("Example"):
        for example in examples:
            formatter.write("  " + " \\\n      ".join(_lines(example, formatter.width - 8)) + "\n")


def _lines(example: str, width: int) -> Iterator[str]:
    """Wrap an example command to this width, breaking only before a flag."""
    line, *parts = re.split(" (?=-)", example)
    for part in parts:
        if len(line) + len(part) >= width:
            yield line
            line = part
        else:
            line += f" {part}"
    yield line


SHARED_TITLES = ["Output", *(section.title for section in SHARED_SECTIONS), "General"]
_REPORT = output("--report", "The JSON report; - for standard output.")
_REJECTS = output("--rejects", "List the skipped rows here.", bad_rows.title)
_GENERAL = [
    Flag(
        "--config",
        "TOML defaults. Flags beat RESERVEKIT_* variables, which beat the file.",
        "General",
        type=FILE,
        metavar="FILE",
        is_eager=True,
        callback=load_config,
    ),
    Flag("-q --quiet", "Show only warnings and errors.", "General", is_flag=True),
    Flag(
        "--mute",
        "Leave this warning in the report, and do not print it.",
        "General",
        metavar="CODE",
        multiple=True,
    ),
    Flag("--debug", "Show the traceback of an error.", "General", is_flag=True),
]


class Command(WithShortHelp):
    """A click command that runs the job of the same name, and writes what the job returns.

    `outputs` are its flags for files to write, and `main_flags` are the flags that `-h` shows.
    """

    def __init__(
        self,
        name: str,
        options: type[Options],
        help: str,
        example: str,
        main_flags: str,
        outputs: Sequence[Flag] = (),
    ) -> None:
        super().__init__(name, callback=self._call, help=inspect.cleandoc(help), epilog=example)
        self.options, self.main_flags, self._outputs = options, main_flags.split(), outputs
        del self.params  # The property below makes them, and only for the command that runs.

    @cached_property
    def params(self) -> list[click.Parameter]:  # type: ignore[override]
        declared = self.options.declared
        own = [parameter_of(each) for each in declared.values() if not each.python_only]
        rejects = [_REJECTS] if "on_bad_rows" in declared else []
        return [*own, *self._outputs, _REPORT, *rejects, *_GENERAL]

    def _call(self, **given: object) -> None:
        from reservekit.cli.runner import Run

        Run(str(self.name), self.options, given).perform()

    def sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """Group the flags' help by heading. Headings that all commands share come last."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "General"), []).append(record)
        own = [title for title in sections if title not in SHARED_TITLES]
        return {title: sections[title] for title in filter(sections.get, [*own, *SHARED_TITLES])}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, records in self.sections(ctx).items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)

    def format_brief(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = {name: each for each in self.params for name in each.opts}
        records = [flags[name].get_help_record(ctx) for name in self.main_flags]
        with formatter.section("Main options"):
            formatter.write_dl([*filter(None, records)], col_max=22)
        write_examples(formatter, self.examples[:1])
        formatter.write_paragraph()
        formatter.write_text(f"`{ctx.command_path} --help` explains every option.")
