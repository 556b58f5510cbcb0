"""An exporter is one folder, which nothing else lists."""

import json
import shutil
import subprocess
import sys

from tests.support.process import PROGRAM, ROOT

OPTIONS = """
from reservekit.core.options import option
from reservekit.core.reports.shared import Report
from reservekit.exporters.exporter import Exporter, ExportOptions

class CentsOptions(ExportOptions):
    prefix: str = option("", "TEXT", "Write this before each floor.")

EXPORTER = Exporter(
    CentsOptions, Report, "list", "Write cents.", "reservekit export-in-cents a", "--prefix"
)
"""
EXPORT = """
from reservekit.artifacts.report.document import heading, public_report
from reservekit.exporters.in_cents.options import CentsOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import load_reserves
from reservekit.logs.options import LogOptions

@job(CentsOptions)
def export_in_cents(options: CentsOptions) -> Result:
    table = load_reserves(options.reserves, LogOptions.within(options)).table("export-in-cents")
    return Result(table.frame, public_report(heading("export-in-cents", options.values(), [])))

def file_bytes(result):
    prefix = result.report["settings"]["prefix"]
    return " ".join(f"{prefix}{100 * each:.0f}" for each in result.table["reserve"]).encode()
"""


def test_a_new_folder_is_a_command_and_a_function(tmp_path):
    shutil.copytree(ROOT / "reservekit", tmp_path / "reservekit")
    (folder := tmp_path / "reservekit/exporters/in_cents").mkdir()
    for name, text in {"__init__": "", "options": OPTIONS, "export": EXPORT}.items():
        (folder / f"{name}.py").write_text(text)
    (tmp_path / "floors.csv").write_text("slot,reserve\ntop,1.5\n*,0.25\n")

    def printed(*command):
        return subprocess.check_output(command, cwd=tmp_path, env={}, text=True)

    assert "export-in-cents" in printed(*PROGRAM, "--help")
    export = ["export-in-cents", "floors.csv", "--prefix", "c", "--report", "report.json"]
    assert printed(*PROGRAM, *export) == "c150 c25"
    assert json.loads((tmp_path / "report.json").read_text())["command"] == "export-in-cents"
    script = "import reservekit; print(reservekit.export_in_cents('floors.csv').table.height)"
    assert printed(sys.executable, "-c", script) == "2\n"
