"""Running reservekit as a process of its own."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "sample_data"
CASES = ROOT / "tests/logs/cases"
PROGRAM = [sys.executable, "-m", "reservekit"]


def run_process(*arguments, **details):
    details = {"capture_output": True, "timeout": 120, "check": False} | details
    return subprocess.run([*PROGRAM, *map(str, arguments)], **details)
