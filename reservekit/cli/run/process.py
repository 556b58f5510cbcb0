"""Settings of the whole process, most made before the libraries load. The API makes none."""

import gc
import os
import resource
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune() -> None:
    # Work is spread over threads already, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing polars makes objects by the hundred thousand, and none of them is garbage.
    gc.set_threshold(100_000)
    # Freed blocks are kept for the next batch, on any thread, which saves faulting in new pages.
    # Threads gain nothing from an arena each, since numpy allocates while it holds the GIL.
    settings = {_M_MMAP_THRESHOLD: 2**24, _M_TRIM_THRESHOLD: 2**26, _M_ARENA_MAX: 1}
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


def wind_down() -> None:
    """The collector's last passes over the libraries' objects would take a fifth of a second."""
    gc.freeze()
