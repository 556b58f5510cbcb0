"""Settings of the whole process, most made before the libraries load. The API makes none."""

import gc
import os
import resource
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune() -> None:
    # Work is spread over threads already, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing polars makes objects by the hundred thousand, and none of them is garbage.
    gc.set_threshold(100_000)
    # Freed blocks are kept for the next batch, which saves faulting their pages in again.
    settings = {_M_MMAP_THRESHOLD: 2**24, _M_TRIM_THRESHOLD: 2**26}
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        # Under `ulimit -v`, what allocators reserve counts as much as what they use.
        settings = {_M_ARENA_MAX: 1}
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        os.environ.setdefault("_RJEM_MALLOC_CONF", "narenas:1,retain:false")
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            for setting in settings.items():
                mallopt(*setting)
    if _sorts_slowly() and "NPY_ENABLE_CPU_FEATURES" not in os.environ:
        os.environ.setdefault("NPY_DISABLE_CPU_FEATURES", "X86_V4 AVX512_ICL AVX512_SPR")


def wind_down() -> None:
    """The collector's last passes over the libraries' objects would take a fifth of a second."""
    gc.freeze()


def _sorts_slowly() -> bool:
    """On AMD's Zen 4, numpy's AVX-512 sort takes three times as long as its AVX2 one.

    Only a wheel, which has `numpy.libs` beside it, is sure to run with AVX-512 switched off.
    """
    with suppress(OSError), Path("/proc/cpuinfo").open() as processors:
        first = processors.read(4096)
        if all(sign in first for sign in ("AuthenticAMD", "cpu family\t: 25\n", "avx512f")):
            numpy = find_spec("numpy")
            return Path((numpy and numpy.origin) or "").parent.with_suffix(".libs").is_dir()
    return False
