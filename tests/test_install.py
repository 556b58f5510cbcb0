"""Installed outside the checkout, reservekit runs the main job."""

import shutil
import subprocess
import sys

import pytest

import reservekit
from tests.support.process import ROOT, SAMPLES

pytestmark = pytest.mark.install


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job(source, tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "venv", "venv")
    pip = tmp_path / "venv/bin/pip"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", ROOT)
        run(pip, "install", *tmp_path.glob("reservekit-*.whl"))
    else:
        run(pip, "install", f"git+{ROOT.as_uri()}")
    log = shutil.copy(SAMPLES / "exchange.csv", tmp_path)
    table = run(
        tmp_path / "venv/bin/reservekit",
        "optimize-single",
        log,
        "--by",
        "slot",
        "--html",
        "page.html",
    )
    assert table == reservekit.optimize_single(log, by="slot").table.write_csv()
    assert "<svg" in (tmp_path / "page.html").read_text()
    assert str(tmp_path) in run(
        tmp_path / "venv/bin/python", "-c", "import reservekit; print(reservekit)"
    )
