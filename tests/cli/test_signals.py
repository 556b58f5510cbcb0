"""Ctrl-C while the program loads gives one line, and as it ends changes nothing."""

import subprocess
import sys

import pytest

from tests.support.process import SAMPLES

# It signals itself as the named module is looked for, and then does as some libraries do.
PROGRAM = """
import os, sys
module, number, manner = sys.argv.pop(1).split()

class Interrupter:
    def find_spec(self, name, *_):
        if name == module:
            try:
                os.kill(os.getpid(), int(number))
                sum(range(9))
            except BaseException:
                if manner == "disguised":
                    raise ImportError("the library could not start") from None
                raise

sys.meta_path.insert(0, Interrupter())
from reservekit.__main__ import main
main()
"""
# Python clears the sys module after it has given up its signal handlers.
LATE = """
import os, sys

class Late:
    def __del__(self, kill=os.kill, write=os.write, pid=os.getpid()):
        kill(pid, %d)
        write(1, b"signalled")

sys.late = Late()
from reservekit.__main__ import main
main()
"""


@pytest.mark.parametrize(
    ("when", "code"),
    [
        ("click 2 plainly", 130),
        ("reservekit.core.errors 2 plainly", 130),
        ("ctypes 15 plainly", 143),
        ("polars 2 plainly", 130),
        ("numpy 2 disguised", 130),
    ],
)
def test_a_signal_while_loading(tmp_path, when, code):
    arguments = [when, "optimize-single", SAMPLES / "exchange.csv", "-o", tmp_path / "floors.csv"]
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *arguments], capture_output=True, text=True
    )
    assert done.returncode == code
    assert done.stderr.endswith("; no file was changed.\n")
    assert len(done.stderr.splitlines()) == 1
    assert list(tmp_path.iterdir()) == []


def test_only_the_standard_library_is_loaded_before_signals_are_held():
    script = (
        "import sys; a = set(sys.modules); import reservekit.__main__; print(*set(sys.modules) - a)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    others = [name for name in loaded if name.partition(".")[0] not in sys.stdlib_module_names]
    assert sorted(others) == ["reservekit", "reservekit.__main__"]


@pytest.mark.parametrize("number", [2, 15])
def test_a_signal_as_python_shuts_down_does_not_disown_the_new_table(tmp_path, number):
    arguments = ["optimize-single", SAMPLES / "exchange.csv", "-o", tmp_path / "floors.csv"]
    done = subprocess.run([sys.executable, "-c", LATE % number, *arguments], capture_output=True)
    assert (done.returncode, done.stdout) == (0, b"signalled")
    assert (tmp_path / "floors.csv").exists()
