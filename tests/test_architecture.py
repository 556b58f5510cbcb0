"""Imports go one way, and the command line and the Python API offer the same things."""

import ast
import inspect
import typing

import click
import pytest

import reservekit
from reservekit.cli.main import COMMANDS, program
from tests.support.process import ROOT, SAMPLES

BASE = {"market", "core", "version"}
MIDDLE = {"logs", "solvers", "measure", "artifacts", "synthetic"}
MAY_IMPORT = {
    "cli": {"jobs", "artifacts", "core", "version"},
    "jobs": MIDDLE | BASE,
    **dict.fromkeys(MIDDLE | {"market"}, BASE),
}
OF_THE_COMMAND_LINE = {
    "output",
    "report",
    "model",
    "html",
    "rejects",
    "curve",
    "trace",
    "config",
    "quiet",
    "debug",
}


@pytest.mark.parametrize("package", sorted(MAY_IMPORT))
def test_import_direction(package):
    files = list((ROOT / "reservekit" / package).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module] if isinstance(node, ast.ImportFrom) else []
            used = {module.split(".")[1] for module in modules if module.startswith("reservekit.")}
            assert used <= MAY_IMPORT[package] | {package}, file


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_is_a_typed_keyword_of_the_command_s_function(name):
    function = getattr(reservekit, name.replace("-", "_"))
    hints = typing.get_type_hints(function)
    keywords = set(inspect.signature(function).parameters)
    assert keywords <= set(hints)
    for hint in hints.values():
        if typing.get_origin(hint) is typing.Unpack:
            keywords |= set(typing.get_args(hint)[0].__annotations__)
    command = program.get_command(click.Context(program), name)
    assert {parameter.name for parameter in command.params} - OF_THE_COMMAND_LINE <= keywords


def test_the_api_prints_and_writes_nothing(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, report = reservekit.optimize_lazy(SAMPLES / "exchange.csv", by="slot")
    assert (table.height > 1, report["command"]) == (True, "optimize-lazy")
    assert (capfd.readouterr(), list(tmp_path.iterdir())) == (("", ""), [])


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(reservekit.UsageError, match="Did you mean 'seller_value'"):
        reservekit.optimize_single(SAMPLES / "exchange.csv", seler_value=1)
