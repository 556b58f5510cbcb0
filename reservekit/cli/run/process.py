"""Settings of the whole process, most made before the libraries load. The API makes none."""

import gc
import os
import resource
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_FEW_CORES = 4


def tune() -> None:
    # Work is spread over threads already, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing polars makes objects by the hundred thousand, and none of them is garbage.
    gc.set_threshold(100_000)
    settings, variables = _allocator_settings()
    for name, value in variables.items():
        os.environ.setdefault(name, value)
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            for setting in settings:
                mallopt(*setting)


def _allocator_settings() -> tuple[list[tuple[int, int]], dict[str, str]]:
    """Those for glibc, and the environment variables of the other allocators."""
    arrow_on_malloc = {"ARROW_DEFAULT_MEMORY_POOL": "system"}
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        # Under `ulimit -v`, what allocators reserve counts as much as what they use.
        lean_polars = {"_RJEM_MALLOC_CONF": "narenas:1,retain:false"}
        return [(_M_ARENA_MAX, 1)], arrow_on_malloc | lean_polars
    # Freed blocks are kept for the next batch, which saves faulting their pages in again.
    settings = [(_M_MMAP_THRESHOLD, 2**24), (_M_TRIM_THRESHOLD, 2**26)]
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) <= _FEW_CORES:
        # Few threads seldom wait for one heap's lock, and Arrow and numpy then share its pages.
        # An old glibc refuses the higher threshold, and keeps the one above.
        settings += [(_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 2**26), (_M_TRIM_THRESHOLD, 2**27)]
        return settings, arrow_on_malloc
    return settings, {}


def wind_down() -> None:
    """The collector's last passes over the libraries' objects would take a fifth of a second."""
    gc.freeze()
