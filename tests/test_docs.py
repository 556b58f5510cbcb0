"""What the manual shows is what the product does."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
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
    return [line for line in lines if line.startswith(("reservekit ", "printf "))]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(SAMPLES)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [*filter(commands, RUNNABLE)], ids=lambda page: page.name)
def test_every_command_shown_runs(page, cli, checkout):
    for line in commands(page):
        if line.startswith("printf"):
            subprocess.run(line, shell=True, check=True)
        else:
            ran = cli(*shlex.split(line, comments=True)[1:])
            assert ran.code == 0, f"{line}\n{ran.err}"


def test_the_readme_shows_what_its_first_command_prints(cli, checkout):
    ran = cli(*shlex.split(commands(PAGES[0])[0])[1:])
    assert ran.err == blocks(PAGES[0], "text")[0]


def test_the_readme_s_make_targets_exist():
    targets = re.findall(r"^make (\S+)", "".join(blocks(PAGES[0], "sh")), re.MULTILINE)
    assert targets == ["demo", "test"]
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


def test_the_python_example_runs(checkout, capsys):
    exec(blocks(ROOT / "docs/python.md", "python")[0])
    assert "does not clear --require-lift" in capsys.readouterr().out


def test_the_example_config_is_valid(cli):
    Path("c.toml").write_text(blocks(ROOT / "docs/operations.md", "toml")[0])
    assert cli("optimize-single", SAMPLES / "exchange.csv", "--config", "c.toml").code == 0


@pytest.fixture
def nightly(tmp_path, monkeypatch):
    """Lay out a recipe's files, and give a function that runs its cron line."""
    page = ROOT / "docs/recipes.md"
    for text in blocks(page, "(?:toml|make)"):
        path = tmp_path / text.splitlines()[0].removeprefix("# ")
        (path.parent / "logs").mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def run(recipe):
        line = next(line for line in blocks(page, "text") if recipe in line).split(maxsplit=5)[5]
        line = line.replace(
            "/opt/reservekit/bin", f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        )
        done = subprocess.run(
            line.replace("/srv", str(tmp_path)), shell=True, env={}, capture_output=True
        )
        assert (done.returncode, done.stdout) == (0, b""), done.stderr
        return json.loads((tmp_path / recipe / "report.json").read_text())

    return run


def test_the_second_price_recipe_ships_holds_and_follows(nightly, tmp_path):
    """The log is long enough to show the gain from one step of 20% after prices halve."""
    folder = tmp_path / "second-price"
    log = reservekit.generate(auctions=100_000, slots=6, bidders=8, bids_per_auction=3).table
    log.write_parquet(folder / "logs/week.parquet")
    assert nightly("second-price")["guardrails"]["refused"] is False
    first = pl.read_csv(folder / "floors.csv")
    assert nightly("second-price")["guardrails"]["refused"] is True
    assert pl.read_csv(folder / "floors.csv").equals(first)
    log.with_columns(pl.col("bid") / 2).write_parquet(folder / "logs/week.parquet")
    assert nightly("second-price")["guardrails"]["refused"] is False
    moved = pl.read_csv(folder / "floors.csv").join(first, on="slot")
    assert (moved["reserve"] / moved["reserve_right"]).is_between(0.8 - 1e-9, 0.9).all()


def test_the_first_price_recipe_starts_steps_and_publishes(nightly, tmp_path):
    folder = tmp_path / "first-price"
    nightly("first-price")
    arms, start = pl.read_csv(folder / "arms.csv"), (folder / "floors.json").read_text()
    random = np.random.default_rng(0)
    floor = random.choice(arms["reserve"], 4000, p=arms["share"])
    value = random.uniform(0, 2.5, 4000)
    bid = pl.Series(
        np.where(value >= floor, np.maximum(0.4 * value, floor), np.nan), nan_to_null=True
    )
    log = pl.DataFrame({"auction_id": range(4000), "slot": "top", "floor": floor, "bid": bid})
    log.write_parquet(folder / "logs/latest.parquet")
    nightly("first-price")
    stepped = pl.read_csv(folder / "arms.csv").filter(slot="top", arm="high")["reserve"].item()
    assert stepped > arms["reserve"].max()
    assert '"top"' in (folder / "floors.json").read_text() != start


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
