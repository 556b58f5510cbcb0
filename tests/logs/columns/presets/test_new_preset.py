"""A preset is added by putting one module in the presets folder, and editing nothing else."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support.process import ROOT

MODULE = """
from reservekit.logs.columns.preset import BidStanding, Preset


def by_fate(fate):
    return BidStanding.OUT if fate == "x" else BidStanding.OPEN


PRESET = Preset(
    title="Acme",
    priority=10,
    signatures=(("acme_sale", "acme_offer"),),
    first_price=True,
    key=("acme_sale",),
    bid=("acme_offer",),
    bidder=("acme_house",),
    floor=("acme_least",),
    standing_columns={("acme_fate",): by_fate},
    segments=(),
    eligible_bids="bids whose fate is not x",
)
"""
LOG = """acme_sale,acme_house,acme_offer,acme_least,acme_fate
1,a,5,1,
1,b,40,1,x
2,a,2,1,
2,c,3,1,
"""


@pytest.fixture
def run(tmp_path):
    package = shutil.copytree(ROOT / "reservekit", tmp_path / "reservekit")
    (package / "logs/columns/presets/acme_ads.py").write_text(MODULE)

    def run(*arguments):
        command = [sys.executable, "-X", "importtime", "-m", "reservekit", *arguments]
        variables = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.run(
            command, cwd=tmp_path, env=variables, capture_output=True, text=True, check=True
        )

    return run


def test_the_help_lists_it_without_importing_polars(run):
    shown = run("inspect", "--help")
    assert "|acme-ads|" in shown.stdout
    assert "polars" not in shown.stderr


def test_its_log_is_recognized_and_read(run, tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    (tmp_path / "table.csv").write_text("reserve\n4\n")
    run("evaluate", "log.csv", "--reserves", "table.csv", "--report", "report.json")
    report = json.loads((tmp_path / "report.json").read_text())
    read = report["input"]
    assert (read["preset"], read["floor_column"], read["bidders"]) == ("acme-ads", "acme_least", 2)
    assert (report["revenue"]["baseline"], report["revenue"]["optimized"]) == (8, 5)
