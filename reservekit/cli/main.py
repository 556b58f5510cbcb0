"""The `reservekit` program: finding the command, and turning failures into exit codes."""

import io
import os
import sys
import textwrap
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import click

from reservekit.cli import process
from reservekit.cli.commands import COMMANDS, TASKS
from reservekit.cli.declare import WithShortHelp, write_examples
from reservekit.cli.show.terminal import say, say_error
from reservekit.core.errors import ReservekitError
from reservekit.version import __version__


class _Program(WithShortHelp, click.Group):
    """The top-level command, whose help lists the commands by task."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for task, commands in TASKS.items():
            with formatter.section(task):
                formatter.write_dl([(f"{each.name:{width}}", each.purpose) for each in commands])

    def format_brief(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_paragraph()
        for task, commands in TASKS.items():
            names = ", ".join(str(command.name) for command in commands)
            formatter.write_heading(task)
            with formatter.indentation():
                for line in textwrap.wrap(names, formatter.width - 2, break_on_hyphens=False):
                    formatter.write_text(line)
        write_examples(formatter, self.examples[:1])
        formatter.write_paragraph()
        formatter.write_text(
            "`reservekit --help` says what each command does, and `reservekit COMMAND -h` shows "
            "its main options."
        )


@click.group(
    "reservekit",
    cls=_Program,
    commands=COMMANDS,
    context_settings={"max_content_width": 100},
    epilog="reservekit inspect bids.parquet\n"
    "reservekit optimize-single bids.parquet --by slot -o floors.csv\n"
    "reservekit init prebid-events/ --dir job --by adUnitCode",
)
@click.version_option(__version__, "--version", message="reservekit %(version)s")
@click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
def program(quiet: bool, debug: bool) -> None:
    """Reserve prices from auction bid logs, with an honest report of what they earn."""


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit code."""
    variable = os.environ.get("RESERVEKIT_DEBUG", "")
    debug = "--debug" in arguments or variable not in ("", "0", "false")
    try:
        process.accept_signals()
        return program.main(list(arguments), "reservekit", standalone_mode=False) or 0
    except click.ClickException as error:
        shown = io.StringIO()
        error.show(shown)
        say(shown.getvalue().rstrip(), keep="\n")
        return error.exit_code
    except SystemExit:
        raise
    except BaseException as error:  # A panic inside polars is not an Exception.
        if stop := process.received_signal():
            say_error(stop.message)
            return stop.exit_code
        if debug:
            say(traceback.format_exc(), keep="\n")
        return _explain(error.__cause__ or error if isinstance(error, click.Abort) else error)


def _explain(error: BaseException) -> int:
    """Print an error in a line or two, and return the exit code for it."""
    if isinstance(error, ReservekitError):
        say_error(f"{error.cause}.", error.remedy)
        return error.exit_code
    if isinstance(error, KeyboardInterrupt):
        say_error("interrupted.")
        return 130
    if isinstance(error, MemoryError):
        say_error("out of memory.", "Set --memory-limit to what is free, or fit on a --sample.")
        return 3
    say_error(
        f"a bug in reservekit: {type(error).__name__}: {str(error)[:500]}",
        "Run it again with --debug, and report the traceback.",
    )
    return 1


def main() -> NoReturn:
    """Set up the process, run the command line that it was started with, and exit."""
    process.handle_signals()
    if {"-h", "--help"}.isdisjoint(sys.argv):
        process.tune()
    code = run(sys.argv[1:])
    process.ignore_signals()
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (OSError, AttributeError):
            # The reader has closed the pipe. Python would try to flush it again at exit.
            with suppress(OSError, AttributeError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    process.wind_down()
    sys.exit(code)
