"""What the manual shows is what the product does."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import reservekit
from docs import generate
from tests.support.process import ROOT, SAMPLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Spark has a suite of its own, and the reference shows examples on logs that are not here.
RUNNABLE = [page for page in PAGES if page.stem not in ("spark", "commands")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [
        line for line in lines if line.startswith(("reservekit ", "printf ", "mkdir ", "make -C "))
    ]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(SAMPLES)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [*filter(commands, RUNNABLE)], ids=lambda page: page.name)
def test_every_command_shown_runs(page, cli, checkout):
    for line in commands(page):
        if not line.startswith("reservekit"):
            subprocess.run(line, shell=True, check=True)
        else:
            ran = cli(*shlex.split(line, comments=True)[1:])
            assert ran.code == 0, f"{line}\n{ran.err}"


def test_the_readme_shows_what_its_first_command_prints(cli, checkout):
    ran = cli(*shlex.split(commands(PAGES[0])[0])[1:])
    assert ran.err == blocks(PAGES[0], "text")[0]


def test_the_readme_s_make_targets_exist():
    targets = re.findall(r"^make (\S+)", blocks(PAGES[0], "sh")[0], re.MULTILINE)
    assert targets == ["demo", "test"]
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


def test_the_python_example_runs(checkout, capsys):
    exec(blocks(ROOT / "docs/python.md", "python")[0])
    assert "does not clear --require-lift" in capsys.readouterr().out


def test_the_example_config_is_valid(cli):
    Path("c.toml").write_text(blocks(ROOT / "docs/operations.md", "toml")[0])
    assert cli("optimize-single", SAMPLES / "exchange.csv", "--config", "c.toml").code == 0


@pytest.mark.parametrize("name", generate.PAGES)
def test_the_pages_made_from_the_code_are_current(name):
    assert (ROOT / "docs" / name).read_text() == generate.PAGES[name](), "run `make docs`"


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
            text = (page.parent / (name or page.name)).read_text()
            titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
            ]
    assert [page for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_sample_logs_can_be_made_again(tmp_path):
    subprocess.run([sys.executable, SAMPLES / "regenerate.py", tmp_path], check=True)
    for made in tmp_path.iterdir():
        tables = [
            reservekit.optimize_lazy(log, by="slot").table for log in (made, SAMPLES / made.name)
        ]
        assert tables[0].equals(tables[1])
    assert len(list(tmp_path.iterdir())) == 3
