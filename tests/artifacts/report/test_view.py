"""One view of a result feeds the summary, the notebook, the page and the figure."""

import subprocess
import sys

import pytest
from matplotlib.text import Text

import reservekit
from reservekit.artifacts.report.view import VIEWS
from reservekit.cli.commands import COMMANDS


@pytest.fixture
def fit():
    return reservekit.optimize_single(reservekit.generate(auctions=300).table, by="slot")


def changed_by(monkeypatch, change):
    usual = VIEWS["optimize-single"]

    def changed(output):
        change(view := usual(output))
        return view

    monkeypatch.setitem(VIEWS, "optimize-single", changed)


def test_every_command_has_a_view():
    for command in COMMANDS:
        getattr(reservekit, command.replace("-", "_"))
    assert set(VIEWS) == set(COMMANDS)


def test_a_line_added_once_shows_everywhere_and_only_as_text(monkeypatch, cli, fit):
    changed_by(monkeypatch, lambda view: view.say("<b>$new$</b>\x1b"))
    plain, marked_up = r"<b>$new$</b>\x1b", r"&lt;b&gt;$new$&lt;/b&gt;\x1b"
    assert plain in fit.summary().splitlines()
    assert marked_up in fit.html() and marked_up in fit._repr_html_()
    assert any(plain in text.get_text() for text in fit.plot().findobj(Text))
    reservekit.generate(auctions=300).table.write_parquet("log.parquet")
    assert plain in cli("optimize-single", "log.parquet").err.splitlines()


def test_a_summary_builds_no_chart_or_table(monkeypatch, fit):
    built = []

    def watch(view):
        view.charts = view.tables = lambda: built.append(True) or ()

    changed_by(monkeypatch, watch)
    assert fit.summary() and repr(fit) and fit._repr_html_()
    assert built == []
    fit.html()
    assert built == [True, True]


_SUMMARISE = """
import sys, reservekit
fit = reservekit.optimize_single(reservekit.generate(auctions=300).table, charts=True)
assert fit.summary() and repr(fit) and fit._repr_html_()
assert not {"matplotlib", "jinja2"} & set(sys.modules)
"""


def test_a_summary_imports_no_library_for_pages_or_figures():
    subprocess.run([sys.executable, "-c", _SUMMARISE], check=True, timeout=120)
