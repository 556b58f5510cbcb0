"""One declaration gives the flag, the variable, the config key, the keyword and their help."""

import inspect
import json
import pickle
import pydoc
import re
import shutil
import subprocess
import sys
import typing

import click
import pytest

import reservekit
from reservekit.cli.commands import COMMANDS
from reservekit.cli.main import program
from tests.support.process import PROGRAM, ROOT, SAMPLES

LOG = SAMPLES / "exchange.csv"
OF_THE_COMMAND_LINE = {"output", "report", "model", "html", "rejects", "curve", "trace"}
OF_THE_COMMAND_LINE |= {"config", "quiet", "mute", "debug"}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_is_a_typed_keyword_of_the_command_s_function(name):
    function = getattr(reservekit, name.replace("-", "_"))
    keywords = set(inspect.signature(function).parameters)
    assert keywords <= set(typing.get_type_hints(function))
    command = program.get_command(click.Context(program), name)
    assert {parameter.name for parameter in command.params} - OF_THE_COMMAND_LINE <= keywords


@pytest.mark.parametrize("name", [*COMMANDS, "apply-batches", "generate-batches"])
def test_help_explains_every_keyword(name):
    function = getattr(reservekit, name.replace("-", "_"))
    shown = pydoc.render_doc(function, renderer=pydoc.plaintext)
    parameters = shown.partition("    Returns\n")[0]
    explained = re.findall(r"^    (\w+)(?: : \{.*\})?\n        \S+ \S", parameters, re.MULTILINE)
    assert explained == list(inspect.signature(function).parameters)
    assert "**" not in shown


def test_the_api_prints_and_writes_nothing(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, report = reservekit.optimize_lazy(LOG, by="slot")
    assert (table.height > 1, report["command"]) == (True, "optimize-lazy")
    assert (capfd.readouterr(), list(tmp_path.iterdir())) == (("", ""), [])


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(reservekit.UsageError, match="Did you mean 'seller_value'"):
        reservekit.optimize_single(LOG, seler_value=1)


@pytest.mark.parametrize(
    ("arguments", "keywords"), [((), {}), ((LOG, "slot"), {}), ((LOG,), {"logs": LOG})]
)
def test_a_missing_or_surplus_argument_is_a_type_error_as_in_any_function(arguments, keywords):
    with pytest.raises(TypeError):
        reservekit.optimize_single(*arguments, **keywords)


def test_a_function_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(reservekit.optimize_single)) is reservekit.optimize_single


def test_the_option_that_the_manual_adds_in_one_line_is_offered_everywhere(tmp_path):
    page = (ROOT / "docs/development.md").read_text()
    file, anchor, line = re.search(r"```python\n# (\S+)\n(class .*)\n(.*\n)", page).groups()
    shutil.copytree(ROOT / "reservekit", tmp_path / "reservekit")
    source = (tmp_path / file).read_text()
    assert anchor in source
    (tmp_path / file).write_text(source.replace(f"{anchor}\n", f"{anchor}\n{line}"))
    (tmp_path / "c.toml").write_text("markup = 0.3")

    def run(*command, **variables):
        return subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)

    def markup(*options, **variables):
        done = run(*PROGRAM, "optimize-lazy", LOG, "--report", "-", *options, **variables)
        return json.loads(done.stdout)["settings"]["markup"]

    assert [markup(), markup("--markup", "0.1"), markup("--config", "c.toml")] == [0, 0.1, 0.3]
    assert markup(RESERVEKIT_MARKUP="0.2") == 0.2
    assert "--markup must be" in run(*PROGRAM, "optimize-single", LOG, "--markup", "2").stderr
    assert "--markup F" in run(*PROGRAM, "optimize-single", "--help").stdout
    helped = run(sys.executable, "-c", "import reservekit; help(reservekit.optimize_single)")
    assert "markup: float = 0.0" in helped.stdout


@pytest.mark.parametrize(
    ("keyword", "instead"),
    [
        ("html", r"result\.html\(\)"),
        ("output", r"result\.table"),
        ("report", r"result\.report"),
        ("model", r"result\.model"),
        ("rejects", r'result\.frames\["rejects"\]'),
        ("curve", "Pass curve=True"),
        ("arms", "Pass arms=True"),
        ("config", "pass its values as keywords"),
        ("tik", "Did you mean 'tick'"),
    ],
)
def test_a_flag_that_is_no_keyword_says_what_to_use(keyword, instead):
    with pytest.raises(TypeError, match=instead) as refused:
        reservekit.optimize_single(LOG, **{keyword: "out"})
    assert isinstance(refused.value, reservekit.UsageError)


def test_an_empty_list_of_logs_is_no_log_where_one_is_optional():
    assert "input" not in reservekit.sample_size([], auctions=100).report
    with pytest.raises(reservekit.ReservekitError, match="log"):
        reservekit.optimize_single([], by="site,slot")
