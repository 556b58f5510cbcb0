"""Each command that the manual shows runs in a real shell, and prints what the manual says."""

import shutil
from functools import partial

import pytest

import reservekit
from tests.support.manual import DOCS, PAGES, follow, name_of, steps
from tests.support.process import SAMPLES

pytestmark = pytest.mark.docs

# Spark has a suite of its own, and the reference shows examples on logs that are not here.
NOT_RUN = ("spark", "commands")
WITHOUT_A_CHECKOUT = [DOCS / "tutorial.md", DOCS / "index.md"]
WITH_SAMPLES = [
    page
    for page in PAGES
    if any(steps(page)) and page.stem not in NOT_RUN and page not in WITHOUT_A_CHECKOUT
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_tutorial_needs_only_an_empty_folder(tmp_path):
    follow(DOCS / "tutorial.md")
    for name in ("publisher/job/floors.json", "publisher/job/monitor.html", "market/job/arms.csv"):
        assert (tmp_path / name).stat().st_size > 0


def test_the_sample_logs_can_be_made_without_a_checkout(tmp_path):
    follow(DOCS / "index.md")
    made = list((tmp_path / "sample_data").iterdir())
    assert len(made) == 3
    for log in made:
        fit = partial(reservekit.optimize_lazy, pooling="none", auction_type="second-price")
        ours, theirs = (fit(each).table for each in (log, SAMPLES / log.name))
        assert ours.equals(theirs)


@pytest.mark.parametrize("page", WITH_SAMPLES, ids=name_of)
def test_a_page(page):
    shutil.copytree(SAMPLES, "sample_data")
    follow(page)
