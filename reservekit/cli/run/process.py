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
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            for setting in _allocator_settings():
                mallopt(*setting)


def _allocator_settings() -> list[tuple[int, int]]:
    """Those for glibc. The other allocators' go into the environment."""
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        # Under `ulimit -v`, what allocators reserve counts as much as what they use.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        os.environ.setdefault("_RJEM_MALLOC_CONF", "narenas:1,retain:false")
        return [(_M_ARENA_MAX, 1)]
    # Freed blocks are kept for the next batch, which saves faulting their pages in again.
    settings = [(_M_MMAP_THRESHOLD, 2**24), (_M_TRIM_THRESHOLD, 2**26)]
    if len(os.sched_getaffinity(0)) <= _FEW_CORES:
        # Few threads seldom wait for one heap's lock, and Arrow and numpy then share its pages.
        # An old glibc refuses the higher threshold, and keeps the one above.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        settings += [(_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 2**26), (_M_TRIM_THRESHOLD, 2**27)]
    return settings


def wind_down() -> None:
    """The collector's last passes over the libraries' objects would take a fifth of a second."""
    gc.freeze()
