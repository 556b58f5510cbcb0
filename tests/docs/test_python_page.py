"""docs/python.md prints what it shows, and is right about which flags are keywords."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
from matplotlib.image import imread

import reservekit
from reservekit.cli.commands import COMMANDS
from tests.support.manual import DOCS, blocks

PAGE = DOCS / "python.md"


def function_of(command):
    return getattr(reservekit, command.replace("-", "_"))


def said_not_to_be_keywords():
    table = PAGE.read_text().partition("| Not a keyword |")[2].partition("\n\n")[0]
    first_cells = " ".join(row.split("|")[1] for row in table.splitlines()[1:])
    return set(re.findall(r"`--([a-z-]+)", first_cells))


def test_the_examples_print_what_is_shown(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "\n".join(block for _, block in blocks(PAGE, "pycon"))
    examples = doctest.DocTestParser().get_doctest(text, {}, PAGE.name, None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.failed == 0 and outcome.attempted == text.count(">>> ")
    assert imread("floors.png").std() > 0.05
    assert Path("floors.csv").read_text().startswith("slot,reserve")


def test_every_flag_is_a_keyword_but_those_listed(cli):
    lacking = set()
    for command in COMMANDS:
        flags = re.findall(r"^  (?:-\w, )?--([a-z-]+)", cli(command, "--help").out, re.MULTILINE)
        keywords = inspect.signature(function_of(command)).parameters
        lacking |= {flag for flag in flags if flag.replace("-", "_") not in keywords}
    assert lacking == said_not_to_be_keywords()


@pytest.mark.parametrize("name", sorted(said_not_to_be_keywords() - {"help"}))
def test_a_flag_that_is_no_keyword_says_what_to_do(name):
    with pytest.raises(reservekit.UsageError, match=f"has no keyword '{name}'") as refusal:
        reservekit.sample_size(**{name: "out"})
    assert isinstance(refusal.value, TypeError) and refusal.value.remedy


@pytest.mark.parametrize(("arguments", "keywords"), [((), {}), (("a.csv",), {"logs": "b.csv"})])
def test_arguments_that_do_not_fit_are_an_error_of_reservekit_and_of_python(arguments, keywords):
    with pytest.raises(reservekit.UsageError, match="logs") as refusal:
        reservekit.optimize_single(*arguments, **keywords)
    assert isinstance(refusal.value, TypeError)
