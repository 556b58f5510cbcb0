import gc
import os
import resource
import sys

import pytest

from reservekit.cli import process

UNDER_A_LIMIT = {
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "_RJEM_MALLOC_CONF": "narenas:1,retain:false",
}


@pytest.mark.parametrize(
    ("limit", "expected"), [(2**31, UNDER_A_LIMIT), (resource.RLIM_INFINITY, {})]
)
def test_an_address_limit_is_heeded_where_there_is_no_glibc(limit, expected, monkeypatch):
    environment = {}
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", environment)
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(gc, "set_threshold", lambda _: None)
        patch.setattr(resource, "getrlimit", lambda _: (limit, limit))
        process.tune()
    assert environment == {"OPENBLAS_NUM_THREADS": "1", **expected}
