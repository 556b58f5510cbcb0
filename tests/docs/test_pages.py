"""The manual is whole, and what it says without running anything is true."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import reservekit
from docs import generate
from reservekit.cli.commands import COMMANDS
from tests.support.manual import DOCS, PAGES, README, blocks, matches, name_of
from tests.support.process import ROOT, SAMPLES

CHANGELOG = ROOT / "CHANGELOG.md"


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_readme_s_make_targets_exist():
    targets = re.findall(r"^make (\S+)", blocks(README, "sh")[0][1], re.MULTILINE)
    assert targets == ["demo", "test"]
    subprocess.run(["make", "--dry-run", "test"], cwd=ROOT, check=True, capture_output=True)
    assert "\ndemo:" in (ROOT / "Makefile").read_text()


def test_the_example_config_is_valid(cli):
    Path("c.toml").write_text(blocks(DOCS / "operations.md", "toml")[0][1])
    assert cli("optimize-single", SAMPLES / "exchange.csv", "--config", "c.toml").code == 0


@pytest.mark.parametrize("name", generate.PAGES)
def test_the_pages_made_from_the_code_are_current(name):
    assert (DOCS / name).read_text() == generate.PAGES[name](), "run `make docs`"


def test_links_lead_somewhere():
    broken = []
    for page in [*PAGES, CHANGELOG]:
        for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", prose(page)):
            target = page.parent / (name or page.name)
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{name_of(page)}: {name}#{anchor}")
    assert broken == []


def test_the_readme_and_the_site_list_every_page():
    assert [page for page in PAGES[1:] if f"({name_of(page)})" not in README.read_text()] == []
    listed = re.findall(r"(\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert sorted(DOCS / name for name in listed) == PAGES[1:]


def test_every_flag_named_exists(cli):
    helps = "".join(cli(*words, "--help").out for words in ([], *([name] for name in COMMANDS)))
    for script in (ROOT / "benchmarks").glob("*.py"):
        helps += " ".join(re.findall(r'add_argument\(\s*"(--[\w-]+)', script.read_text())) + " "
    known = {*re.findall(r"--[a-z][\w-]*", helps), "--markup"}  # development.md adds that one.
    named = {
        (name_of(page), flag)
        for page in [*PAGES, CHANGELOG]
        for flag in re.findall(r"`(?:[a-z-]+ )?(--[a-z][\w-]*)", prose(page))
    }
    assert len(named) > 300
    assert {each for each in named if each[1] not in known} == set()


def test_every_file_and_benchmark_named_exists():
    text = "".join(page.read_text() for page in PAGES)
    files = re.findall(r"\b(?:tests|benchmarks|examples)/[\w/]+\.(?:py|ipynb)", text)
    files += [f"benchmarks/{name}.py" for name in re.findall(r"\bbenchmarks\.([a-z_]+)", text)]
    assert len(files) > 30
    assert {name for name in files if not (ROOT / name).exists()} == set()


def test_the_changelog_s_last_release_is_this_version():
    headings = re.findall(r"^## (.*)", CHANGELOG.read_text(), re.MULTILINE)
    assert headings[headings[0] == "Unreleased"] == reservekit.__version__


@pytest.mark.parametrize(
    ("shown", "is_true"),
    [
        ("a  1\nb 2\n", True),
        ("a 1 ...", True),
        ("a 1\n", False),
        ("...\nb 3\n", False),
        ("", False),
    ],
)
def test_an_output_that_is_shown_may_be_cut_but_not_wrong(shown, is_true):
    assert matches(shown, "a 1\nb 2\n") is is_true


def test_the_sample_logs_can_be_made_again(tmp_path):
    subprocess.run([sys.executable, SAMPLES / "regenerate.py", tmp_path], check=True)
    for made in tmp_path.iterdir():
        by = "adUnitCode" if made.name.startswith("prebid") else "slot"
        exact = {"by": by, "pooling": "none", "auction_type": "second-price"}
        tables = [
            reservekit.optimize_lazy(log, **exact).table for log in (made, SAMPLES / made.name)
        ]
        assert tables[0].equals(tables[1])
    assert len(list(tmp_path.iterdir())) == 4
