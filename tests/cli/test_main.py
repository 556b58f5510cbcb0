import os
import pty
import re
import subprocess
import sys

import pytest

import reservekit
from reservekit.cli.commands import COMMANDS
from reservekit.cli.main import program
from tests.support.process import PROGRAM, SAMPLES, run_process

LOG = SAMPLES / "exchange.csv"


@pytest.mark.parametrize("flag", ["-h", "--help"])
@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_ends_with_an_example(command, flag, cli):
    ran = cli(command, flag)
    assert ran.code == 0
    assert f"reservekit {command}" in ran.out.split("Example:")[1]


@pytest.mark.parametrize("command", [(), *zip(COMMANDS)])
def test_the_short_help_fits_a_screen_and_points_to_the_whole(command, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    lines = cli(*command, "-h").out.splitlines()
    assert len(lines) <= 23  # The prompt takes the last.
    assert max(map(len, lines)) <= 80
    assert f"`{' '.join(['reservekit', *command])} --help`" in "".join(lines)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_whole_help_has_every_flag_and_the_short_one_every_required_flag(name, cli):
    short, whole = (set(re.findall(r"--[a-z-]+", cli(name, h).out)) for h in ("-h", "--help"))
    flags = [p for p in program.get_command(None, name).params if p.opts[-1].startswith("--")]
    assert {flag.opts[-1] for flag in flags} <= whole
    assert {flag.opts[-1] for flag in flags if flag.required} <= short < whole


@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_every_command_is_listed_once_under_its_task(flag, cli):
    listed = cli(flag).out.split("Start here:")[1].split("Example:")[0]
    named = re.findall(r"(?:^  |, )([a-z][a-z-]+)(?=,|$|  )", listed, re.MULTILINE)
    functions = [name for name in reservekit.__all__ if name.islower() and name[0] != "_"]
    commands = [name.replace("_", "-") for name in functions if not name.endswith("_batches")]
    assert sorted(named) == sorted(commands)
    assert "..." not in listed
    assert listed.index("first-price auctions") < listed.index("tune-fpa") < listed.index("Serve")


def test_a_long_example_is_broken_into_lines_that_a_shell_joins_again(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    shown = cli("tune-fpa", "-h").out.split("Example:")[1].split("\n\n")[0]
    assert "\\\n" in shown
    example = program.get_command(None, "tune-fpa").examples[0]
    assert shown.replace("\\\n", "").split() == example.split()


def test_version(cli):
    assert cli("--version").out == f"reservekit {reservekit.__version__}\n"


def test_help_imports_no_heavy_library():
    script = "import sys; from reservekit.cli.main import run; run(['--help']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert {"click", "reservekit.cli.commands"} <= set(loaded.stdout.split())
    assert not {"numpy", "polars", "pyarrow", "scipy", "rich"} & set(loaded.stdout.split())


@pytest.mark.parametrize(
    "options",
    [
        "--holdout 1",
        "--holdout nan",
        "--seller-value -1",
        "--seller-value inf",
        "--min-auctions 0",
        "--min-auctions some",
        "--price-scale 0",
        "--trim 1",
        "--sample 0",
        "--by reserve",
        "--by slot --by slot",
        "--bid-col bid --top-col bid",
        "--decimal x",
        "--delimiter ab",
        "--encoding hex",
        "--memory-limit lots",
        "--memory-limit 1MB",
        "--temp-dir nowhere",
        "--min-reserve 2 --max-reserve 1",
        "--tick 0",
        "--tick 1 --ladder 1,2",
        "--ladder a,b",
        "--max-change 0.1",
        "--shrink 2",
        "--require-lift 0 --holdout 0",
        "--no-such-option",
    ],
)
def test_wrong_usage_names_the_option(options, cli):
    refused = cli("optimize-single", LOG, *options.split())
    assert (refused.code, refused.out) == (2, "")
    assert options.split()[0] in refused.err


def test_a_misspelt_command_gets_a_suggestion(cli):
    refused = cli("optimise-single", LOG)
    assert (refused.code, "optimize-single" in refused.err) == (2, True)


@pytest.mark.parametrize("error", [ZeroDivisionError, EOFError])
def test_a_bug_exits_1_and_shows_its_traceback_only_on_request(error, cli, monkeypatch):
    def broken(*_):
        raise error("oops")

    monkeypatch.setattr("reservekit.jobs.steps.fitting.score", broken)
    plain, debug = (cli("optimize-single", LOG, *extra) for extra in ([], ["--debug"]))
    assert (plain.code, "Traceback" in plain.err, error.__name__ in plain.err) == (1, False, True)
    assert (debug.code, "Traceback" in debug.err) == (1, True)


def test_the_summary_leads_with_the_held_out_lift_and_quiet_leaves_warnings(cli):
    assert cli("optimize-single", LOG, "--time-col", "none").err.startswith("Held-out lift: +")
    lines = cli("-q", "optimize-lazy", LOG, "--by", "slot").err.splitlines()
    assert lines
    assert all(line.startswith("warning [") for line in lines)


def test_shell_completion():
    words = {
        "_RESERVEKIT_COMPLETE": "bash_complete",
        "COMP_WORDS": "reservekit evaluate --res",
        "COMP_CWORD": "2",
    }
    assert run_process(env=os.environ | words, text=True).stdout == "plain,--reserves\n"


def on_terminal(*arguments, **environment):
    screen, terminal = pty.openpty()
    environment = {"TERM": "xterm", "COLUMNS": "100", "LANG": "C.UTF-8"} | environment
    with subprocess.Popen(
        [*PROGRAM, *map(str, arguments)], stdout=terminal, stderr=terminal, env=environment
    ):
        os.close(terminal)
        shown = b""
        try:
            while data := os.read(screen, 65536):
                shown += data
        except OSError:
            os.close(screen)
    return shown.decode()


def test_a_terminal_gets_a_table_progress_and_keys_as_text(tmp_path):
    (log := tmp_path / "log.csv").write_text("top_bid,bidder\n2,[bold]x\n3,\x1b]0;owned\x07\n")
    shown = on_terminal("optimize-lazy", log)
    assert all(
        part in shown for part in ("[bold]x", "\\x1b]0;owned\\x07", "──", "Reading", "\x1b[33m")
    )
    assert "\x07" not in shown
    assert "\x1b[33m" not in on_terminal("optimize-lazy", log, NO_COLOR="1")
